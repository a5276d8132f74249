//! The ways to place a key, by their names in the configuration.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::ring::Style;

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

    pub fn hashes(self) -> bool {
        Self::HASHING.contains(&self)
    }

    /// Whether it has points, and so takes `virtual_nodes`.
    pub fn is_ring(self) -> bool {
        Style::of(self).is_some()
    }
}

impl std::fmt::Display for Algorithm {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(f)
    }
}
