//! PEM files, as people have them.

use rustls::pki_types::pem::{PemObject, SectionKind};
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer};
use x509_parser::asn1_rs::{Any, Class, FromDer, Tag};
use zeroize::Zeroizing;

use super::x509::Peer;
use crate::text;

/// The first byte of anything in DER that is of use here.
const DER_SEQUENCE: u8 = 0x30;

/// The identifiers of the extended key usages, in DER (RFC 5280, 4.2.1.12).
const SERVER_AUTH: &[u8] = &[0x2B, 6, 1, 5, 5, 7, 3, 1];
const CLIENT_AUTH: &[u8] = &[0x2B, 6, 1, 5, 5, 7, 3, 2];
const ANY_USE: &[u8] = &[0x55, 0x1D, 0x25, 0];

/// Why a file cannot serve.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Unusable {
    /// It follows the file's name.
    pub reason: String,
    pub mend: &'static str,
}

impl Unusable {
    pub(super) fn new(reason: impl Into<String>, mend: &'static str) -> Self {
        Self { reason: reason.into(), mend }
    }
}

/// The blocks of a file. Text around them, and blocks of other kinds, are left out.
#[derive(Default)]
pub struct Pem {
    pub(super) certificates: Vec<CertificateDer<'static>>,
    /// Those that their trust settings rule out for one side of TLS.
    pub(super) distrusted: Vec<(CertificateDer<'static>, Peer)>,
    pub(super) keys: Vec<Zeroizing<PrivateKeyDer<'static>>>,
    pub(super) has_encrypted_key: bool,
    /// Of any kind.
    pub(super) has_blocks: bool,
    pub(super) revocations: Vec<CertificateRevocationListDer<'static>>,
}

impl Pem {
    pub fn read(bytes: &[u8]) -> Result<Self, Unusable> {
        let mut pem = Self::default();
        let text = Zeroizing::new(text::decode(bytes));
        for block in text.split("-----BEGIN ").skip(1) {
            pem.add(block)?;
            pem.has_blocks = true;
        }
        // Revocation lists are mostly published as DER.
        if bytes.first() == Some(&DER_SEQUENCE) && !text.contains("-----BEGIN ") {
            pem.revocations.push(bytes.to_vec().into());
        }
        Ok(pem)
    }

    /// `block` starts with its label.
    fn add(&mut self, block: &str) -> Result<(), Unusable> {
        let damaged =
            || Unusable::new("has a block that is damaged or cut short", "copy the file again");
        let (label, rest) = block.split_once("-----").ok_or_else(damaged)?;
        let (body, _) = rest.split_once(&format!("-----END {label}-----")).ok_or_else(damaged)?;
        if label.ends_with("PRIVATE KEY") && (label.contains("ENCRYPTED") || body.contains(':')) {
            self.has_encrypted_key = true;
            return Ok(());
        }
        let has_trust_settings = label == "TRUSTED CERTIFICATE";
        let label =
            if has_trust_settings || label == "X509 CERTIFICATE" { "CERTIFICATE" } else { label };
        // One line for the body, however it was indented or wrapped. With room for all, no copy
        // of a key is left behind.
        let mut tidy = Zeroizing::new(String::with_capacity(block.len() + 32));
        tidy.extend(["-----BEGIN ", label, "-----\n"]);
        tidy.extend(body.split_whitespace());
        tidy.extend(["\n-----END ", label, "-----\n"]);
        let section = <(SectionKind, Vec<u8>)>::pem_slice_iter(tidy.as_bytes()).next();
        match section.transpose().map_err(|_| damaged())? {
            Some((SectionKind::Certificate, der)) if has_trust_settings => {
                self.add_with_trust_settings(&der).ok_or_else(damaged)?;
            }
            Some((SectionKind::Certificate, der)) => self.certificates.push(der.into()),
            Some((SectionKind::Crl, der)) => self.revocations.push(der.into()),
            Some((kind, der)) => {
                self.keys.extend(PrivateKeyDer::from_pem(kind, der).map(Zeroizing::new));
            }
            None => {}
        }
        Ok(())
    }

    /// `openssl x509 -trustout` writes a certificate, and after it the uses that it is trusted for
    /// and those that it is rejected for.
    fn add_with_trust_settings(&mut self, der: &[u8]) -> Option<()> {
        let (settings, _) = Any::from_der(der).ok()?;
        let certificate = CertificateDer::from(der[..der.len() - settings.len()].to_vec());
        let fields = match items(settings)?.first() {
            Some(settings) => items(settings.data)?,
            None => Vec::new(),
        };
        for field in fields {
            let is_list_of_trusted = match (field.class(), field.tag()) {
                (Class::Universal, Tag::Sequence) => true,
                (Class::ContextSpecific, Tag(0)) => false,
                _ => continue,
            };
            let uses = items(field.data)?;
            for (peer, wanted) in [(Peer::Client, CLIENT_AUTH), (Peer::Backend, SERVER_AUTH)] {
                let is_named = uses.iter().any(|it| it.data == wanted || it.data == ANY_USE);
                if is_named != is_list_of_trusted {
                    self.distrusted.push((certificate.clone(), peer));
                }
            }
        }
        self.certificates.push(certificate);
        Some(())
    }

    pub(super) fn no_certificate() -> Unusable {
        let mend = "give a PEM file, with a line `-----BEGIN CERTIFICATE-----`";
        Unusable::new("holds no certificate", mend)
    }
}

/// The DER values that stand one after the other in `bytes`.
fn items(mut bytes: &[u8]) -> Option<Vec<Any<'_>>> {
    let mut items = Vec::new();
    while !bytes.is_empty() {
        let (rest, item) = Any::from_der(bytes).ok()?;
        items.push(item);
        bytes = rest;
    }
    Some(items)
}
