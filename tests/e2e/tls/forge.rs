//! Certificates and revocation lists of any shape, the wrong ones included. They are written byte
//! by byte (RFC 5280), since the usual libraries make only what they approve of.

use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use base64::prelude::{BASE64_STANDARD, Engine};
use rcgen::{KeyPair, PKCS_ECDSA_P256_SHA256, PublicKeyData, SigningKey};
use rustls::pki_types::PrivateKeyDer;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ServerConfig, SupportedProtocolVersion};

use crate::support::tls::Authority;

pub fn der(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let content = parts.concat();
    let [high, low] = u16::try_from(content.len()).unwrap().to_be_bytes();
    let header: &[u8] = match content.len() {
        0..128 => &[tag, low],
        128..256 => &[tag, 0x81, low],
        _ => &[tag, 0x82, high, low],
    };
    [header, &content].concat()
}

pub fn sequence(parts: &[&[u8]]) -> Vec<u8> {
    der(0x30, parts)
}

pub fn oid(dotted: &str) -> Vec<u8> {
    let arcs: Vec<u32> = dotted.split('.').map(|arc| arc.parse().unwrap()).collect();
    let mut bytes = vec![(arcs[0] * 40 + arcs[1]) as u8];
    for arc in &arcs[2..] {
        let higher = (1..5).rev().map(|place| arc >> (7 * place)).filter(|it| *it > 0);
        bytes.extend(higher.map(|it| it as u8 | 0x80).chain([*arc as u8 & 0x7F]));
    }
    der(6, &[&bytes])
}

fn integer(value: u32) -> Vec<u8> {
    let bytes = u64::from(value).to_be_bytes();
    let start = (0..7).find(|at| bytes[*at] != 0 || bytes[at + 1] >= 0x80).unwrap_or(7);
    der(2, &[&bytes[start..]])
}

/// This many days from now.
fn day(days: i64) -> Vec<u8> {
    let span = Duration::from_secs(days.unsigned_abs() * 86_400);
    let time = if days < 0 { SystemTime::now() - span } else { SystemTime::now() + span };
    let text = humantime::format_rfc3339_seconds(time).to_string().replace(['-', ':', 'T'], "");
    der(0x17, &[&text.as_bytes()[2..]])
}

fn distinguished(name: &str) -> Vec<u8> {
    let part =
        |id, text: &str| der(0x31, &[&sequence(&[&oid(id), &der(0x0C, &[text.as_bytes()])])]);
    sequence(&[&part("2.5.4.10", "tests"), &part("2.5.4.3", name)])
}

pub fn pem(label: &str, der: &[u8]) -> String {
    let text = BASE64_STANDARD.encode(der);
    let lines: Vec<_> = text.as_bytes().chunks(64).map(String::from_utf8_lossy).collect();
    format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", lines.join("\n"))
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    P256,
    P384,
    Rsa(u32),
    Ed25519,
}

/// What a signature hashes with. Ed25519 has no choice, and only RSA has PSS.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Hash {
    Sha1,
    Sha256,
    Sha512,
    Pss { has_longest_salt: bool },
}

pub struct Key {
    pub kind: Kind,
    private: Vec<u8>,
    public: Vec<u8>,
}

impl Key {
    /// Only P-256, and only its signatures with SHA-256, are made without the `openssl` command.
    pub fn new(kind: Kind) -> Arc<Self> {
        let choice = match kind {
            Kind::P256 => {
                let key = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256).unwrap();
                let public = key.subject_public_key_info();
                return Arc::new(Self { kind, private: key.serialize_der(), public });
            }
            Kind::P384 => "EC -pkeyopt ec_paramgen_curve:P-384".into(),
            Kind::Rsa(bits) => format!("RSA -pkeyopt rsa_keygen_bits:{bits}"),
            Kind::Ed25519 => "ED25519".into(),
        };
        let key = openssl(&format!("genpkey -algorithm {choice}"), &[], &[]);
        let private = openssl("pkcs8 -topk8 -nocrypt -in key -outform DER", &key, &[]);
        Arc::new(Self {
            kind,
            private,
            public: openssl("pkey -in key -pubout -outform DER", &key, &[]),
        })
    }

    fn identifier(&self) -> &[u8] {
        &self.public[self.public.len() - 24..][..16]
    }

    fn algorithm(&self, hash: Hash) -> Vec<u8> {
        let null = der(5, &[]);
        let rsa = |number| oid(&format!("1.2.840.113549.1.1.{number}"));
        match (self.kind, hash) {
            (Kind::Ed25519, _) => sequence(&[&oid("1.3.101.112")]),
            (Kind::Rsa(_), Hash::Sha1) => sequence(&[&rsa(5), &null]),
            (Kind::Rsa(_), Hash::Sha256) => sequence(&[&rsa(11), &null]),
            (Kind::Rsa(_), Hash::Sha512) => sequence(&[&rsa(13), &null]),
            (Kind::Rsa(bits), Hash::Pss { has_longest_salt }) => {
                let sha256 = sequence(&[&oid("2.16.840.1.101.3.4.2.1"), &null]);
                let mask = sequence(&[&rsa(8), &sha256]);
                let salt = integer(if has_longest_salt { bits / 8 - 34 } else { 32 });
                let choices = [der(0xA0, &[&sha256]), der(0xA1, &[&mask]), der(0xA2, &[&salt])];
                sequence(&[&rsa(10), &sequence(&[&choices.concat()])])
            }
            (_, Hash::Sha1) => sequence(&[&oid("1.2.840.10045.4.1")]),
            (_, Hash::Sha512) => sequence(&[&oid("1.2.840.10045.4.3.4")]),
            (_, _) => sequence(&[&oid("1.2.840.10045.4.3.2")]),
        }
    }

    fn signature(&self, hash: Hash, message: &[u8]) -> Vec<u8> {
        let pss = "-digest sha256 -pkeyopt rsa_padding_mode:pss -pkeyopt rsa_pss_saltlen";
        let choice = match (self.kind, hash) {
            (Kind::P256, Hash::Sha256) => {
                let key = self.private[..].into();
                let key = KeyPair::from_pkcs8_der_and_sign_algo(&key, &PKCS_ECDSA_P256_SHA256);
                return key.unwrap().sign(message).unwrap();
            }
            (Kind::Ed25519, _) => String::new(),
            (Kind::Rsa(_), Hash::Pss { has_longest_salt: true }) => format!("{pss}:max"),
            (Kind::Rsa(_), Hash::Pss { .. }) => format!("{pss}:digest"),
            (_, Hash::Sha1) => "-digest sha1".into(),
            (_, Hash::Sha512) => "-digest sha512".into(),
            (_, _) => "-digest sha256".into(),
        };
        let words = format!("pkeyutl -sign -rawin -in message -inkey key {choice}");
        openssl(&words, self.pem().as_bytes(), message)
    }

    /// A certificate or a list, from the part of it that is signed.
    fn sign(&self, hash: Hash, body: &[u8], is_spoilt: bool) -> Vec<u8> {
        let signature = self.signature(hash, if is_spoilt { b"something else" } else { body });
        sequence(&[body, &self.algorithm(hash), &der(3, &[&[0], &signature])])
    }

    pub fn pem(&self) -> String {
        pem("PRIVATE KEY", &self.private)
    }
}

fn openssl(words: &str, key: &[u8], message: &[u8]) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("key"), key).unwrap();
    std::fs::write(folder.path().join("message"), message).unwrap();
    let mut command = Command::new("openssl");
    command.args(words.split_whitespace()).current_dir(&folder).env("OPENSSL_CONF", "/dev/null");
    let output = command.output().unwrap();
    assert!(output.status.success(), "{words}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

#[derive(Clone)]
pub struct Extension {
    pub id: &'static str,
    pub is_critical: bool,
    pub value: Vec<u8>,
}

pub const BASIC_CONSTRAINTS: &str = "2.5.29.19";
pub const KEY_USAGE: &str = "2.5.29.15";
pub const ALTERNATIVE_NAMES: &str = "2.5.29.17";
pub const NAME_CONSTRAINTS: &str = "2.5.29.30";
pub const CLIENT_AUTH: &str = "1.3.6.1.5.5.7.3.2";
pub const SERVER_AUTH: &str = "1.3.6.1.5.5.7.3.1";

/// The bits of a key usage.
pub const SIGNS_DATA: u8 = 0x80;
pub const ENCIPHERS: u8 = 0x20;
pub const SIGNS_CERTIFICATES: u8 = 0x04;
pub const SIGNS_LISTS: u8 = 0x02;

/// The tags of the kinds of name.
pub const EMAIL: u8 = 0x81;
pub const DNS: u8 = 0x82;
pub const URI: u8 = 0x86;
pub const IP: u8 = 0x87;

/// The tags of the two parts of name constraints.
pub const PERMITTED: u8 = 0xA0;
pub const EXCLUDED: u8 = 0xA1;

impl Extension {
    pub fn critical(id: &'static str, value: Vec<u8>) -> Self {
        Self { id, is_critical: true, value }
    }

    pub fn plain(id: &'static str, value: Vec<u8>) -> Self {
        Self { id, is_critical: false, value }
    }

    pub fn basic_constraints(is_authority: bool, path_length: Option<u32>) -> Self {
        let flag = if is_authority { der(1, &[&[0xFF]]) } else { Vec::new() };
        let length = path_length.map(integer).unwrap_or_default();
        Self::critical(BASIC_CONSTRAINTS, sequence(&[&flag, &length]))
    }

    pub fn key_usage(bits: u8) -> Self {
        Self::critical(KEY_USAGE, der(3, &[&[bits.trailing_zeros() as u8, bits]]))
    }

    pub fn extended_key_usage(uses: &[&str]) -> Self {
        Self::plain(
            "2.5.29.37",
            sequence(&[&uses.iter().flat_map(|it| oid(it)).collect::<Vec<_>>()]),
        )
    }

    pub fn names(names: &[(u8, &[u8])]) -> Self {
        let names: Vec<_> = names.iter().flat_map(|(kind, name)| der(*kind, &[name])).collect();
        Self::plain(ALTERNATIVE_NAMES, sequence(&[&names]))
    }

    pub fn name_constraint(part: u8, kind: u8, name: &[u8]) -> Self {
        Self::critical(
            NAME_CONSTRAINTS,
            sequence(&[&der(part, &[&sequence(&[&der(kind, &[name])])])]),
        )
    }

    pub fn critical_policy() -> Self {
        Self::critical("2.5.29.32", sequence(&[&sequence(&[&oid("1.2.3.4")])]))
    }

    fn signer(key: &Key) -> Self {
        Self::plain("2.5.29.35", sequence(&[&der(0x80, &[key.identifier()])]))
    }

    /// `None` makes it a version 1 certificate or list.
    fn all(tag: u8, extensions: Option<Vec<Self>>) -> Vec<u8> {
        let encode = |it: Self| {
            let flag = if it.is_critical { der(1, &[&[0xFF]]) } else { Vec::new() };
            sequence(&[&oid(it.id), &flag, &der(4, &[&it.value])])
        };
        let all: Vec<_> = extensions.into_iter().flatten().flat_map(encode).collect();
        if all.is_empty() { all } else { der(tag, &[&sequence(&[&all])]) }
    }
}

/// A certificate before it is signed.
#[derive(Clone)]
pub struct Draft {
    pub name: String,
    pub key: Arc<Key>,
    pub serial: u32,
    /// Its start and its end, in days from now.
    pub days: (i64, i64),
    pub is_version_1: bool,
    pub has_key_identifiers: bool,
    pub extensions: Vec<Extension>,
    pub hash: Hash,
    pub has_wrong_signature: bool,
}

#[derive(Clone)]
pub struct Signed {
    pub draft: Draft,
    pub issuer: String,
    pub der: Vec<u8>,
}

impl Draft {
    pub fn leaf(name: &str) -> Self {
        Self {
            name: name.into(),
            key: Key::new(Kind::P256),
            serial: fastrand::u32(0x1000_0000..0x7000_0000),
            days: (-30, 300),
            is_version_1: false,
            has_key_identifiers: true,
            extensions: vec![Extension::basic_constraints(false, None)],
            hash: Hash::Sha256,
            has_wrong_signature: false,
        }
    }

    pub fn authority(name: &str) -> Self {
        let usage = Extension::key_usage(SIGNS_CERTIFICATES | SIGNS_LISTS);
        Self::leaf(name).with(Extension::basic_constraints(true, None)).with(usage)
    }

    pub fn with(self, extension: Extension) -> Self {
        let mut draft = self.without(extension.id);
        draft.extensions.push(extension);
        draft
    }

    pub fn without(mut self, id: &str) -> Self {
        self.extensions.retain(|it| it.id != id);
        self
    }

    /// The value of one of its extensions.
    pub fn extension(&self, id: &str) -> Option<&[u8]> {
        let found = self.extensions.iter().find(|it| it.id == id && !self.is_version_1);
        found.map(|it| &it.value[..])
    }

    pub fn lasting(self, from: i64, until: i64) -> Self {
        Self { days: (from, until), ..self }
    }

    pub fn self_signed(self) -> Signed {
        self.clone().signed_by(&self)
    }

    pub fn signed_by(self, issuer: &Self) -> Signed {
        let mut extensions = self.extensions.clone();
        if self.has_key_identifiers {
            let own = Extension::plain("2.5.29.14", der(4, &[self.key.identifier()]));
            extensions.extend([own, Extension::signer(&issuer.key)]);
        }
        let version = if self.is_version_1 { Vec::new() } else { der(0xA0, &[&integer(2)]) };
        let body = sequence(&[
            &version,
            &integer(self.serial),
            &issuer.key.algorithm(self.hash),
            &distinguished(&issuer.name),
            &sequence(&[&day(self.days.0), &day(self.days.1)]),
            &distinguished(&self.name),
            &self.key.public,
            &Extension::all(0xA3, (!self.is_version_1).then_some(extensions)),
        ]);
        let der = issuer.key.sign(self.hash, &body, self.has_wrong_signature);
        Signed { draft: self, issuer: issuer.name.clone(), der }
    }
}

impl std::ops::Deref for Signed {
    type Target = Draft;

    fn deref(&self) -> &Draft {
        &self.draft
    }
}

impl Signed {
    pub fn pem(&self) -> String {
        pem("CERTIFICATE", &self.der)
    }

    /// With trust settings, as `openssl x509 -trustout` writes them.
    pub fn trusted_pem(&self, usage: &str, is_rejected: bool) -> String {
        let settings = sequence(&[&der(if is_rejected { 0xA0 } else { 0x30 }, &[&oid(usage)])]);
        pem("TRUSTED CERTIFICATE", &[&self.der[..], &settings].concat())
    }

    /// As ringway's messages name it.
    pub fn label(&self) -> String {
        format!("`{}` (serial {:08X})", self.name, self.serial)
    }

    /// Shows it and the certificates in `more`, whatever they are.
    fn shown_with(&self, more: &[&Self]) -> Arc<SingleCertAndKey> {
        let key = PrivateKeyDer::try_from(self.key.private.clone()).unwrap();
        let key = rustls::crypto::aws_lc_rs::sign::any_supported_type(&key).unwrap();
        let chain = [self].into_iter().chain(more.iter().copied()).map(|it| it.der.clone().into());
        Arc::new(CertifiedKey::new(chain.collect(), key).into())
    }

    /// A client that shows it and `more`, and trusts the servers of `servers`.
    pub fn client(
        &self,
        more: &[&Self],
        servers: &Authority,
        version: &'static SupportedProtocolVersion,
    ) -> ClientConfig {
        let mut config = servers.client_with(&[version], None);
        config.client_auth_cert_resolver = self.shown_with(more);
        config
    }

    pub fn server(
        &self,
        more: &[&Self],
        version: &'static SupportedProtocolVersion,
    ) -> Arc<ServerConfig> {
        let provider = rustls::crypto::aws_lc_rs::default_provider();
        let builder = ServerConfig::builder_with_provider(provider.into());
        let builder = builder.with_protocol_versions(&[version]).unwrap().with_no_client_auth();
        builder.with_cert_resolver(self.shown_with(more)).into()
    }
}

/// A revocation list before it is signed.
#[derive(Clone)]
pub struct List {
    pub revoked: Vec<u32>,
    /// When it was made and when the next is due, in days from now.
    pub days: (i64, Option<i64>),
    pub is_version_1: bool,
    pub extensions: Vec<Extension>,
    pub has_wrong_signature: bool,
}

impl List {
    pub fn empty() -> Self {
        Self {
            revoked: Vec::new(),
            days: (-2, Some(300)),
            is_version_1: false,
            extensions: Vec::new(),
            has_wrong_signature: false,
        }
    }

    /// In PEM.
    pub fn signed_by(&self, issuer: &Draft) -> String {
        let entry = |serial: &u32| sequence(&[&integer(*serial), &day(-3)]);
        let entries: Vec<_> = self.revoked.iter().flat_map(entry).collect();
        let extensions = [&self.extensions[..], &[Extension::signer(&issuer.key)]].concat();
        let body = sequence(&[
            &if self.is_version_1 { Vec::new() } else { integer(1) },
            &issuer.key.algorithm(Hash::Sha256),
            &distinguished(&issuer.name),
            &day(self.days.0),
            &self.days.1.map(day).unwrap_or_default(),
            &if entries.is_empty() { entries } else { sequence(&[&entries]) },
            &Extension::all(0xA0, (!self.is_version_1).then_some(extensions)),
        ]);
        pem("X509 CRL", &issuer.key.sign(Hash::Sha256, &body, self.has_wrong_signature))
    }
}
