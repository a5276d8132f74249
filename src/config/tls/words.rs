//! The single values among the settings of TLS.

use std::net::IpAddr;
use std::path::PathBuf;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::config::address::ServerName;
use crate::config::deserialize::boolean;
use crate::config::value::scalar;
use crate::text::{self, quoted};
use crate::tls::{Group, NamePattern, Version};

/// If it is relative, then to the folder of the configuration.
#[derive(Clone, Debug, PartialEq)]
pub struct FilePath(pub PathBuf);

scalar!(FilePath, {"type": "string", "minLength": 1});

impl FromStr for FilePath {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // The text is not shown, as it may be a key.
        if text.trim().is_empty() || holds_pem(text) || text.contains(text::is_unsafe) {
            return Err("expected a path\nname the file, and leave its content there".into());
        }
        Ok(Self(text.into()))
    }
}

/// As it is, or in base64 as Kubernetes has it.
pub fn holds_pem(text: &str) -> bool {
    text.contains("-----BEGIN") || text.contains("LS0tLS1CRUdJT")
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TlsVersion(pub Version);

scalar!(TlsVersion, {"enum": ["1.2", "1.3", 1.2, 1.3]});

impl FromStr for TlsVersion {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_ascii_lowercase().trim_start_matches("tls").trim_start_matches('v') {
            "1.2" => Ok(Self(Version::Tls12)),
            "1.3" => Ok(Self(Version::Tls13)),
            _ => {
                Err(format!("{} is not a version that ringway has\nwrite 1.2 or 1.3", quoted(text)))
            }
        }
    }
}

/// A host name or an IP address.
#[derive(Clone, Debug, PartialEq)]
pub struct PeerName(pub String);

scalar!(PeerName, {"type": "string"});

impl FromStr for PeerName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match (text.parse::<IpAddr>(), text.parse::<ServerName>()) {
            (Ok(ip), _) => Ok(Self(ip.to_string())),
            (_, Ok(ServerName(name))) if !name.starts_with('*') => Ok(Self(name)),
            _ => Err(format!(
                "{} is not a server's name\nwrite it like `db.example.com`",
                quoted(text)
            )),
        }
    }
}

/// Whether a client must show a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ClientAuth {
    Required,
    Optional,
}

/// Whether a client's own certificate is refused once it has expired.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ClientExpiry {
    Enforce,
    Ignore,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ClientName(pub NamePattern);

scalar!(ClientName, {"type": "string", "minLength": 1});

impl FromStr for ClientName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mend = "write it like `sensor-7`, `sensor-*` or `*.devices.example`";
        let pattern = NamePattern::parse(text).filter(|_| !text.contains(text::is_unsafe));
        pattern.map(Self).ok_or_else(|| format!("{} is not a client's name\n{mend}", quoted(text)))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct GroupName(pub Group);

scalar!(GroupName, {"type": "string", "examples": ["X25519MLKEM768", "X25519", "P-256", "P-384"]});

impl FromStr for GroupName {
    type Err = String;

    /// The names that OpenSSL and the RFCs have for them work too.
    fn from_str(text: &str) -> Result<Self, String> {
        Ok(Self(match &*text.trim().to_ascii_lowercase().replace(['-', '_'], "") {
            "x25519mlkem768" => Group::X25519MlKem768,
            "x25519" => Group::X25519,
            "p256" | "secp256r1" | "prime256v1" => Group::P256,
            "p384" | "secp384r1" => Group::P384,
            _ => {
                let mend = "write a list of X25519MLKEM768, X25519, P-256 and P-384";
                return Err(format!("{} is not a group that ringway has\n{mend}", quoted(text)));
            }
        }))
    }
}

/// How much of a backend's certificate is verified.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verification {
    ChainAndName,
    Chain,
    Nothing,
}

scalar!(Verification, {"anyOf": [{"type": "boolean"}, {"enum": ["chain"]}]});

impl FromStr for Verification {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match boolean(text) {
            Some(true) => Ok(Self::ChainAndName),
            Some(false) => Ok(Self::Nothing),
            None if text.trim().eq_ignore_ascii_case("chain") => Ok(Self::Chain),
            None => Err(format!("expected `true`, `false` or `chain`, found {}", quoted(text))),
        }
    }
}
