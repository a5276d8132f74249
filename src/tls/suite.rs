//! The versions and the ciphers that a session can have.
//!
//! An upgrade hands these over, as it does the enums of `record` and `fault`. So each variant's name
//! in that format is written out, and does not follow a renaming.

use aws_lc_rs::{aead, hkdf};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Version {
    #[serde(rename = "TLSv1.2")]
    Tls12,
    #[serde(rename = "TLSv1.3")]
    Tls13,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cipher {
    #[serde(rename = "aes128_gcm")]
    Aes128Gcm,
    #[serde(rename = "aes256_gcm")]
    Aes256Gcm,
    #[serde(rename = "chacha20_poly1305")]
    Chacha20Poly1305,
}

#[derive(Clone, Copy)]
pub struct Suite {
    pub version: Version,
    pub cipher: Cipher,
}

impl Cipher {
    pub fn aead(self) -> &'static aead::Algorithm {
        match self {
            Self::Aes128Gcm => &aead::AES_128_GCM,
            Self::Aes256Gcm => &aead::AES_256_GCM,
            Self::Chacha20Poly1305 => &aead::CHACHA20_POLY1305,
        }
    }

    /// RFC 8446, B.4: in TLS 1.3 each cipher comes with one hash.
    pub fn hkdf(self) -> hkdf::Algorithm {
        if self == Self::Aes256Gcm { hkdf::HKDF_SHA384 } else { hkdf::HKDF_SHA256 }
    }
}
