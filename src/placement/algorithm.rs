//! The ways to place a key, by their names in the configuration.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// How a pool chooses a backend.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Algorithm {
    #[default]
    Ketama,
    Dubbo,
    Nginx,
    NginxModulo,
    Fnv,
    Murmur,
    Crc16,
    Jdk,
    Md5Fold,
    Jump,
    Rendezvous,
    Maglev,
    RoundRobin,
    LeastConn,
    Random,
    First,
}

impl Algorithm {
    /// Those that look at the key.
    pub const HASHING: [Self; 12] = [
        Self::Ketama,
        Self::Dubbo,
        Self::Nginx,
        Self::Fnv,
        Self::Murmur,
        Self::Crc16,
        Self::Jdk,
        Self::Md5Fold,
        Self::NginxModulo,
        Self::Jump,
        Self::Rendezvous,
        Self::Maglev,
    ];

    /// Whether every key has a fixed order of backends.
    pub fn has_order(self) -> bool {
        self == Self::First || Self::HASHING.contains(&self)
    }

    /// The key to hash, or `None` if there is none or the algorithm ignores keys. `first` gives
    /// every client the empty key, so all pick the same address of a host name, and move together
    /// in a slow start.
    #[inline]
    pub fn placing_key(self, key: Option<&[u8]>) -> Option<&[u8]> {
        match self {
            Self::First => Some(b""),
            Self::RoundRobin | Self::LeastConn | Self::Random => None,
            _ => key,
        }
    }
}

impl std::fmt::Display for Algorithm {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(f)
    }
}
