//! A peer's proof that it has the key of its certificate.
//!
//! rustls's usual check parses the certificate again with webpki, which refuses some that have
//! passed, such as those of X.509 version 1. So only the key is handed to it.

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::verify_tls13_signature_with_raw_key;
use rustls::pki_types::{CertificateDer, SubjectPublicKeyInfoDer};
use rustls::{CertificateError, DigitallySignedStruct, Error, SignatureScheme};
use webpki::RawPublicKeyEntity;

use super::{PROVIDER, certificate};

pub fn schemes() -> Vec<SignatureScheme> {
    PROVIDER.signature_verification_algorithms.supported_schemes()
}

pub fn verify_tls12(
    message: &[u8],
    leaf: &CertificateDer,
    signed: &DigitallySignedStruct,
) -> Result<HandshakeSignatureValid, Error> {
    let key = key_of(leaf)?;
    let key = RawPublicKeyEntity::try_from(&key).map_err(|_| CertificateError::BadEncoding)?;
    // In TLS 1.2 a scheme does not name the curve, and so stands for several algorithms.
    let schemes = PROVIDER.signature_verification_algorithms.mapping.iter();
    let mut algorithms = schemes.filter(|(scheme, _)| *scheme == signed.scheme).flat_map(|it| it.1);
    match algorithms.any(|it| key.verify_signature(*it, message, signed.signature()).is_ok()) {
        true => Ok(HandshakeSignatureValid::assertion()),
        false => Err(CertificateError::BadSignature.into()),
    }
}

pub fn verify_tls13(
    message: &[u8],
    leaf: &CertificateDer,
    signed: &DigitallySignedStruct,
) -> Result<HandshakeSignatureValid, Error> {
    let algorithms = &PROVIDER.signature_verification_algorithms;
    // The library's own error for a key of another kind is a dump of bytes.
    verify_tls13_signature_with_raw_key(message, &key_of(leaf)?, signed, algorithms)
        .map_err(|_| CertificateError::BadSignature.into())
}

fn key_of<'a>(leaf: &'a CertificateDer) -> Result<SubjectPublicKeyInfoDer<'a>, CertificateError> {
    let parsed = certificate::parse(leaf).map_err(|_| CertificateError::BadEncoding)?;
    Ok(parsed.tbs_certificate.subject_pki.raw.into())
}
