//! What a client's certificate must pass.

use std::fmt;
use std::sync::Arc;

use aws_lc_rs::digest::{Context, Digest, SHA256};
use aws_lc_sys::X509_V_ERR_CERT_HAS_EXPIRED;
use rustls::client::danger::HandshakeSignatureValid;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};

use super::refusal::BadCertificate;
use super::trust::ChainRules;
use super::x509::Peer;
use super::{NamePatterns, Revocations, Roots, audit, certificate, notes, signature};
use crate::clock::unix_seconds;

/// The names of more authorities than this would make a larger request than clients take.
const MAX_HINTS: usize = 64;
/// In bytes. Anybody can send a certificate, with a name of any length.
const MAX_LOGGED_NAME: usize = 256;

/// What is made of `client_ca` and `client_crl`. Listeners with the same files share it.
pub struct ClientTrust {
    roots: Arc<Roots>,
    revocations: Option<Arc<Revocations>>,
    /// By which a client picks among its certificates.
    hints: Vec<DistinguishedName>,
    digest: Digest,
}

pub struct ClientCheck {
    pub trust: Arc<ClientTrust>,
    /// Whether a client may show no certificate. One that it does show must still pass.
    pub is_optional: bool,
    pub ignores_expiry: bool,
    /// One of the certificate's names must be among these.
    pub names: Option<NamePatterns>,
}

impl ClientTrust {
    pub fn new(roots: Arc<Roots>, revocations: Option<Arc<Revocations>>) -> Self {
        let listed = roots.listed().iter().map(|it| it.der());
        let mut hints = Vec::new();
        if listed.len() <= MAX_HINTS {
            let parsed = listed.clone().filter_map(|der| certificate::parse(der).ok());
            hints.extend(parsed.map(|it| it.subject().as_raw().to_vec().into()));
        }
        let mut digest = Context::new(&SHA256);
        listed.for_each(|der| digest.update(der));
        revocations.iter().for_each(|lists| lists.add_to(&mut digest));
        Self { roots, hints, revocations, digest: digest.finish() }
    }

    /// A sentence for each listed certificate that lets nobody in.
    pub fn lockouts(&self, ignores_expiry: bool) -> Vec<String> {
        audit::lockouts(&self.roots, self.rules(ignores_expiry, unix_seconds() as i64))
    }

    pub fn devices_that_can_sign(&self) -> impl Iterator<Item = String> {
        audit::devices_that_can_sign(&self.roots)
    }

    fn rules(&self, ignores_expiry: bool, now: i64) -> ChainRules<'_> {
        let lists = self.revocations.as_ref().map(|it| &it.lists[..]);
        let excused: &[_] = if ignores_expiry { &[X509_V_ERR_CERT_HAS_EXPIRED] } else { &[] };
        ChainRules { peer: Peer::Client, name: None, lists, now, excused }
    }
}

impl ClientCheck {
    /// Of all that decides, so that a change ends the tickets that were given before it. With the
    /// default settings it must stay as it is, or tickets would not outlive an upgrade.
    pub(super) fn digest(&self) -> Vec<u8> {
        let mut bytes = self.trust.digest.as_ref().to_vec();
        if self.is_optional || self.ignores_expiry || self.names.is_some() {
            let mut settings = Context::new(&SHA256);
            settings.update(&[self.is_optional.into(), self.ignores_expiry.into()]);
            for name in self.names.iter().flat_map(NamePatterns::texts) {
                settings.update(format!("{name}\n").as_bytes());
            }
            bytes.extend(settings.finish().as_ref());
        }
        bytes
    }

    /// Returns when the first certificate of the chain ends.
    fn verify(
        &self,
        leaf: &CertificateDer,
        sent: &[CertificateDer],
        now: i64,
    ) -> Result<i64, BadCertificate> {
        let expiry =
            self.trust.roots.verify(leaf, sent, self.trust.rules(self.ignores_expiry, now))?;
        if let Some(allowed) = &self.names
            && !certificate::client_names(leaf).iter().any(|name| allowed.include(name))
        {
            let denied = CertificateError::ApplicationVerificationFailure;
            return Err(BadCertificate::of_leaf(
                leaf,
                "has no name that is in `client_names`",
                denied,
            ));
        }
        Ok(expiry)
    }
}

impl fmt::Debug for ClientCheck {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ClientCheck")
    }
}

impl ClientCertVerifier for ClientCheck {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.trust.hints
    }

    fn client_auth_mandatory(&self) -> bool {
        !self.is_optional
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer,
        issuers: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let mut name = certificate::client_name(leaf);
        name.iter_mut().for_each(|name| name.truncate(name.floor_char_boundary(MAX_LOGGED_NAME)));
        notes::CURRENT.with_borrow_mut(|notes| notes.client_name = name);

        let verdict = self.verify(leaf, issuers, now.as_secs() as i64);
        notes::CURRENT.with_borrow_mut(|notes| match verdict {
            Ok(expiry) => {
                notes.client_expiry = Some(expiry);
                Ok(ClientCertVerified::assertion())
            }
            Err(refusal) => Err(notes.refusal.insert(refusal).alert()),
        })
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        // In TLS 1.2 a client signs the handshake's messages themselves, and not their hash.
        let restored = notes::as_sent(message).map(|parts| parts.concat());
        signature::verify_tls12(restored.as_deref().unwrap_or(message), leaf, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        signature::verify_tls13(message, leaf, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        signature::schemes()
    }
}
