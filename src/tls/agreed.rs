//! What a handshake has told of a client.

use rustls::CipherSuite;
use rustls::pki_types::DnsName;
use serde::{Deserialize, Serialize};

use super::suite::Version;

/// What the phases up to the connect go by.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "SavedAgreed", into = "SavedAgreed")]
pub struct Agreed {
    pub version: Version,
    pub is_resumed: bool,
    /// In lower case, without a final dot.
    pub server_name: Option<String>,
    /// By ALPN.
    pub protocol: Option<Box<str>>,
    /// Whether the client has shown a certificate, which has then passed.
    pub is_verified: bool,
    pub client_name: Option<String>,
}

/// What the access log shows. A failed handshake has as much of it as it had come to.
#[derive(Clone, Default)]
pub struct ClientInfo {
    pub server_name: Option<Box<str>>,
    /// That of its certificate. After a refusal it is only what the client has claimed.
    pub client_name: Option<Box<str>>,
    /// By its number in IANA's registry.
    pub(super) cipher_suite: Option<u16>,
}

impl Agreed {
    /// The server name, unless it is one that no hello may carry.
    pub fn host_name(&self) -> Option<&str> {
        self.server_name.as_deref().filter(|name| DnsName::try_from(*name).is_ok())
    }
}

impl ClientInfo {
    /// For a hello that is passed through, of which nothing more is known.
    pub fn asking_for(server_name: Option<&str>) -> Self {
        Self { server_name: server_name.map(Box::from), ..Self::default() }
    }

    /// As IANA names it, such as `TLS_AES_128_GCM_SHA256`.
    pub fn cipher(&self) -> Option<String> {
        Some(CipherSuite::from(self.cipher_suite?).as_str()?.replace("TLS13_", "TLS_"))
    }
}

/// The form in which an upgrade hands [`Agreed`] over. Its names must never change.
#[derive(Serialize, Deserialize)]
struct SavedAgreed {
    version: Version,
    is_resumed: bool,
    server_name: Option<String>,
    protocol: Option<Box<str>>,
    is_verified: bool,
    client_name: Option<String>,
}

impl From<Agreed> for SavedAgreed {
    fn from(live: Agreed) -> Self {
        let Agreed { version, is_resumed, server_name, protocol, is_verified, client_name } = live;
        Self { version, is_resumed, server_name, protocol, is_verified, client_name }
    }
}

impl From<SavedAgreed> for Agreed {
    fn from(saved: SavedAgreed) -> Self {
        let SavedAgreed { version, is_resumed, server_name, protocol, is_verified, client_name } =
            saved;
        Self { version, is_resumed, server_name, protocol, is_verified, client_name }
    }
}
