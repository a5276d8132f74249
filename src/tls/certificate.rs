//! What a certificate says of itself: its names and its dates.

use x509_parser::extensions::ParsedExtension;
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate};
use x509_parser::signature_algorithm::SignatureAlgorithm;

use super::pem::Unusable;
use crate::text::quoted;

/// In seconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Validity {
    pub from: i64,
    pub until: i64,
}

impl Validity {
    pub const ALWAYS: Self = Self { from: i64::MIN, until: i64::MAX };

    pub fn and(self, other: Self) -> Self {
        Self { from: self.from.max(other.from), until: self.until.min(other.until) }
    }

    pub fn includes(self, time: i64) -> bool {
        (self.from..=self.until).contains(&time)
    }
}

pub fn parse(der: &[u8]) -> Result<X509Certificate<'_>, Unusable> {
    let damaged = |_| Unusable::new("has a certificate that is damaged", "copy the file again");
    X509Certificate::from_der(der).map(|(_, certificate)| certificate).map_err(damaged)
}

pub fn validity(certificate: &X509Certificate) -> Validity {
    let validity = certificate.validity();
    Validity { from: validity.not_before.timestamp(), until: validity.not_after.timestamp() }
}

pub fn validity_of(der: &[u8]) -> Option<Validity> {
    parse(der).ok().as_ref().map(validity)
}

/// The names that a server with it answers to, in lower case.
pub fn server_names(certificate: &X509Certificate) -> Vec<String> {
    let dns_name = |name: &GeneralName| match name {
        GeneralName::DNSName(name) => Some(name.to_string()),
        _ => None,
    };
    let mut names: Vec<_> = alternative_names(certificate).iter().filter_map(dns_name).collect();
    if names.is_empty() {
        names.extend(common_name(certificate));
    }
    names.iter().map(|name| plain_name(name)).collect()
}

/// In lower case, without a final dot.
pub fn plain_name(name: &str) -> String {
    name.strip_suffix('.').unwrap_or(name).to_ascii_lowercase()
}

/// The subject's common name, and then the DNS and URI names.
pub fn client_names(der: &[u8]) -> Vec<String> {
    let Ok(certificate) = parse(der) else { return Vec::new() };
    let others = alternative_names(&certificate).iter().filter_map(|name| match name {
        GeneralName::DNSName(name) | GeneralName::URI(name) => Some(name.to_string()),
        _ => None,
    });
    common_name(&certificate).into_iter().chain(others).collect()
}

/// The one by which a client is placed and logged.
pub fn client_name(der: &[u8]) -> Option<String> {
    client_names(der).into_iter().next()
}

/// Of several, the last is the most specific: Active Directory puts `Users` first.
fn common_name(certificate: &X509Certificate) -> Option<String> {
    use x509_parser::asn1_rs::Tag;

    let value = certificate.subject().iter_common_name().last()?.attr_value();
    let name = match value.tag() {
        // Windows writes these, in UTF-16.
        Tag::BmpString => {
            let units = value.data.as_chunks().0.iter().map(|unit| u16::from_be_bytes(*unit));
            char::decode_utf16(units).collect::<Result<_, _>>().ok()?
        }
        // What is not UTF-8 is Latin-1, as old OpenSSL writes it.
        _ => match str::from_utf8(value.data) {
            Ok(name) => name.into(),
            Err(_) => value.data.iter().copied().map(char::from).collect(),
        },
    };
    Some(name).filter(|name: &String| !name.is_empty())
}

fn alternative_names<'a>(certificate: &'a X509Certificate) -> &'a [GeneralName<'a>] {
    let extension = certificate.subject_alternative_name().ok().flatten();
    extension.map_or(&[], |extension| &extension.value.general_names)
}

/// Its name and serial number, for a message. The number is written as OpenSSL prints it.
pub fn label(der: &[u8]) -> String {
    /// The longest that RFC 5280 allows. A peer may send anything.
    const MAX_SERIAL_BYTES: usize = 20;

    let Ok(certificate) = parse(der) else { return "of unknown name".into() };
    let name = client_name(der).unwrap_or_else(|| certificate.subject().to_string());
    let serial = certificate.serial.to_bytes_be();
    let digits = serial.iter().take(MAX_SERIAL_BYTES).map(|byte| format!("{byte:02X}"));
    format!("{} (serial {})", quoted(&name), digits.collect::<String>())
}

/// The identifier of its own key.
pub fn key_identifier<'a>(certificate: &X509Certificate<'a>) -> Option<&'a [u8]> {
    certificate.extensions().iter().find_map(|extension| match extension.parsed_extension() {
        ParsedExtension::SubjectKeyIdentifier(identifier) => Some(identifier.0),
        _ => None,
    })
}

/// Whether its key identifiers say that another key than its own has signed it.
pub fn names_another_key(certificate: &X509Certificate) -> bool {
    let issuers = certificate.extensions().iter().find_map(|it| match it.parsed_extension() {
        ParsedExtension::AuthorityKeyIdentifier(it) => Some(it.key_identifier.as_ref()?.0),
        _ => None,
    });
    issuers.zip(key_identifier(certificate)).is_some_and(|(issuers, own)| issuers != own)
}

/// Whether its signature's hash is below OpenSSL's security level 2, as MD5 and SHA-1 are.
pub fn has_broken_hash(certificate: &X509Certificate) -> bool {
    const STRONG: &[&str] = &[
        // RSA with SHA-256, SHA-384, SHA-512 and SHA-224; then ECDSA with the same; then Ed25519.
        "1.2.840.113549.1.1.11",
        "1.2.840.113549.1.1.12",
        "1.2.840.113549.1.1.13",
        "1.2.840.113549.1.1.14",
        "1.2.840.10045.4.3.2",
        "1.2.840.10045.4.3.3",
        "1.2.840.10045.4.3.4",
        "1.2.840.10045.4.3.1",
        "1.3.101.112",
    ];
    /// Under this identifier stand NIST's newer algorithms: SHA-2, SHA-3 and ML-DSA.
    const STRONG_FAMILY: &str = "2.16.840.1.101.3.4.";

    let algorithm = &certificate.signature_algorithm;
    let id = match SignatureAlgorithm::try_from(algorithm) {
        Ok(SignatureAlgorithm::RSASSA_PSS(choices)) => choices.hash_algorithm_oid().to_id_string(),
        _ => algorithm.algorithm.to_id_string(),
    };
    !id.starts_with(STRONG_FAMILY) && !STRONG.contains(&&*id)
}

/// The identifier of an extension that must not be passed over: a critical one that OpenSSL does not
/// know, or one that it enforces and aws-lc does not.
pub fn unsupported_extension(certificate: &X509Certificate) -> Option<String> {
    const KNOWN: &[&str] = &[
        "2.5.29.15",             // keyUsage
        "2.5.29.17",             // subjectAltName
        "2.5.29.19",             // basicConstraints
        "2.5.29.30",             // nameConstraints
        "2.5.29.31",             // cRLDistributionPoints
        "2.5.29.32",             // certificatePolicies
        "2.5.29.33",             // policyMappings
        "2.5.29.36",             // policyConstraints
        "2.5.29.37",             // extKeyUsage
        "2.5.29.54",             // inhibitAnyPolicy
        "1.3.6.1.5.5.7.48.1.5",  // ocspNoCheck
        "2.16.840.1.113730.1.1", // nsCertType
    ];
    /// The blocks of addresses and of AS numbers (RFC 3779), and the mark of a proxy certificate.
    const UNENFORCED: &[&str] = &["1.3.6.1.5.5.7.1.7", "1.3.6.1.5.5.7.1.8", "1.3.6.1.5.5.7.1.14"];

    certificate.extensions().iter().find_map(|extension| {
        let id = extension.oid.to_id_string();
        let is_unknown = extension.critical && !KNOWN.contains(&&*id);
        (is_unknown || UNENFORCED.contains(&&*id)).then_some(id)
    })
}

/// Whether it has an email address in UTF-8 (RFC 8398), which aws-lc holds to no name constraint.
pub fn has_international_email(certificate: &X509Certificate) -> bool {
    alternative_names(certificate).iter().any(|name| {
        matches!(name, GeneralName::OtherName(kind, _) if kind.to_id_string() == "1.3.6.1.5.5.7.8.9")
    })
}

pub fn has_name_constraints(der: &[u8]) -> bool {
    parse(der).is_ok_and(|it| !matches!(it.name_constraints(), Ok(None)))
}
