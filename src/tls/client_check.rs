//! What a client's certificate must pass.

use std::fmt;
use std::sync::Arc;

use aws_lc_rs::digest::{Context, Digest, SHA256};
use rustls::client::danger::HandshakeSignatureValid;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};

use super::trust::Rules;
use super::x509::Peer;
use super::{Revocations, Roots, certificate, notes, signature};

/// The names of more authorities than this would make a larger request than clients take.
const MAX_HINTS: usize = 64;

pub struct ClientCheck {
    roots: Arc<Roots>,
    /// By which a client picks among its certificates.
    hints: Vec<DistinguishedName>,
    revocations: Option<Arc<Revocations>>,
    digest: Digest,
}

impl ClientCheck {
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

    /// Of all that decides, so that a change can end the tickets given before it.
    pub(super) fn digest(&self) -> &[u8] {
        self.digest.as_ref()
    }
}

impl fmt::Debug for ClientCheck {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ClientCheck")
    }
}

impl ClientCertVerifier for ClientCheck {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.hints
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer,
        issuers: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let lists = self.revocations.as_ref().map(|it| &it.lists[..]);
        let now = now.as_secs() as i64;
        let rules = Rules { peer: Peer::Client, name: None, lists, now, excused: &[] };
        let verdict = self.roots.verify(leaf, issuers, rules);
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
