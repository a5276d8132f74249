//! Why a certificate is refused: in words for the log, and as an alert for the peer.

use std::fmt;
use std::sync::Arc;

use aws_lc_sys as sys;
use rustls::{CertificateError, OtherError};

use super::certificate;
use super::x509::{self, Certificate, Flaw, MAX_INTERMEDIATES};

#[derive(Clone, thiserror::Error)]
pub struct BadCertificate {
    /// The peer's own certificate, by its name and serial number.
    leaf: String,
    /// The same for the authority above it, if that one is at fault.
    authority: Option<String>,
    /// The place in the chain of the certificate that is at fault.
    depth: usize,
    /// What is wrong, as the rest of a sentence about the certificate that is at fault.
    reason: String,
    /// rustls chooses the alert by it.
    kind: Box<CertificateError>,
}

impl BadCertificate {
    /// `chain` starts with the peer's own certificate, and the one at `depth` is at fault.
    pub(super) fn new(
        chain: &[&Certificate],
        depth: usize,
        reason: impl Into<String>,
        kind: CertificateError,
    ) -> Self {
        let label = |depth: usize| chain.get(depth).map(|it| certificate::label(it.der()));
        let authority = label(depth).filter(|_| depth > 0);
        Self {
            leaf: label(0).unwrap_or_default(),
            authority,
            depth,
            reason: reason.into(),
            kind: kind.into(),
        }
    }

    pub(super) fn of_leaf(der: &[u8], reason: &str, kind: CertificateError) -> Self {
        Self {
            leaf: certificate::label(der),
            authority: None,
            depth: 0,
            reason: reason.into(),
            kind: kind.into(),
        }
    }

    pub(super) fn of_flaw(chain: &[&Certificate], flaw: Flaw, name: Option<&str>) -> Self {
        if let Some((reason, kind)) = about_list(flaw.code) {
            // A certificate is looked up in its issuer's list, and a root in its own.
            return Self::new(chain, (flaw.depth + 1).min(chain.len() - 1), reason, kind);
        }
        let (reason, kind) = match flaw.code {
            sys::X509_V_ERR_HOSTNAME_MISMATCH | sys::X509_V_ERR_IP_ADDRESS_MISMATCH => {
                let name = crate::text::quoted(name.unwrap_or_default());
                (format!("is not valid for name {name}"), CertificateError::NotValidForName)
            }
            code if lacks_issuer(code) && chain.len() > MAX_INTERMEDIATES + 1 => {
                let reason = format!("has more than {MAX_INTERMEDIATES} intermediates above it");
                return Self::new(chain, 0, reason, CertificateError::UnknownIssuer);
            }
            code => match about_certificate(code) {
                Some((reason, kind)) => (reason.into(), kind),
                None => (
                    format!("fails a check: {}", x509::describe(code)),
                    CertificateError::BadEncoding,
                ),
            },
        };
        Self::new(chain, flaw.depth, reason, kind)
    }

    /// The rest of a sentence about the certificate at `depth`, which is at fault or below the one
    /// that is.
    pub(super) fn told_of(&self, depth: usize) -> String {
        match self.authority.as_ref().filter(|_| self.depth > depth) {
            Some(authority) => format!("comes from {authority}, which {}", self.reason),
            None => self.reason.clone(),
        }
    }

    /// The error for which rustls sends the fitting alert. It has no room for the words.
    pub(super) fn alert(&self) -> rustls::Error {
        CertificateError::clone(&self.kind).into()
    }

    /// An error that carries the words, and for which rustls sends a general alert.
    pub(super) fn into_error(self) -> rustls::Error {
        CertificateError::Other(OtherError(Arc::new(self))).into()
    }

    /// Undoes [`Self::into_error`].
    pub(super) fn inside(error: &rustls::Error) -> Option<Self> {
        let rustls::Error::InvalidCertificate(CertificateError::Other(other)) = error else {
            return None;
        };
        other.0.downcast_ref().cloned()
    }
}

impl fmt::Display for BadCertificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "certificate {} {}", self.leaf, self.told_of(0))
    }
}

/// rustls prints an error that it carries in this form.
impl fmt::Debug for BadCertificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Whether the verifier has found no way from the certificate to a trusted root.
pub fn lacks_issuer(code: x509::Code) -> bool {
    matches!(
        code,
        sys::X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT
            | sys::X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT_LOCALLY
            | sys::X509_V_ERR_DEPTH_ZERO_SELF_SIGNED_CERT
            | sys::X509_V_ERR_SELF_SIGNED_CERT_IN_CHAIN
    )
}

/// Whether the fault lies with a revocation list, and not with the certificate that it should cover.
pub fn is_about_list(code: x509::Code) -> bool {
    about_list(code).is_some()
}

fn about_list(code: x509::Code) -> Option<(&'static str, CertificateError)> {
    let reason = match code {
        sys::X509_V_ERR_UNABLE_TO_GET_CRL => "has no revocation list in `client_crl`",
        sys::X509_V_ERR_CRL_HAS_EXPIRED => "has a revocation list that has expired",
        sys::X509_V_ERR_CRL_NOT_YET_VALID => "has a revocation list that is not valid yet",
        sys::X509_V_ERR_CRL_SIGNATURE_FAILURE => "has not signed the revocation list in its name",
        sys::X509_V_ERR_KEYUSAGE_NO_CRL_SIGN => "lacks the key usage cRLSign",
        sys::X509_V_ERR_DIFFERENT_CRL_SCOPE => "has only lists that cover other certificates",
        _ => return None,
    };
    Some((reason, CertificateError::UnknownRevocationStatus))
}

fn about_certificate(code: x509::Code) -> Option<(&'static str, CertificateError)> {
    use CertificateError::*;

    Some(match code {
        code if lacks_issuer(code) => ("is not from a trusted authority", UnknownIssuer),
        sys::X509_V_ERR_CERT_HAS_EXPIRED => ("has expired", Expired),
        sys::X509_V_ERR_CERT_NOT_YET_VALID => ("is not valid yet", NotValidYet),
        sys::X509_V_ERR_CERT_REVOKED => ("is revoked", Revoked),
        sys::X509_V_ERR_INVALID_CA => (NO_AUTHORITY, UnknownIssuer),
        sys::X509_V_ERR_PATH_LENGTH_EXCEEDED => (TOO_MANY_BELOW, UnknownIssuer),
        sys::X509_V_ERR_INVALID_PURPOSE => {
            ("has key usages that do not allow this side of TLS", InvalidPurpose)
        }
        sys::X509_V_ERR_CERT_SIGNATURE_FAILURE => {
            ("has a signature that is not its issuer's, or of an unsupported kind", BadSignature)
        }
        sys::X509_V_ERR_INVALID_EXTENSION => {
            ("has a malformed extension, such as a path length without CA:TRUE", BadEncoding)
        }
        sys::X509_V_ERR_PERMITTED_VIOLATION | sys::X509_V_ERR_EXCLUDED_VIOLATION => {
            ("has a name outside its issuer's name constraints", NotValidForName)
        }
        _ => return None,
    })
}

pub const NO_AUTHORITY: &str = "may not sign certificates, which takes CA:TRUE and keyCertSign";
pub const TOO_MANY_BELOW: &str = "allows fewer authorities below it, by its path length";
