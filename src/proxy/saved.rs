//! The part of the hand-over's format that connections and sessions share.
//!
//! Other releases read the names in every `Saved` type, so none of those may change. The live types
//! are not part of the format, and can be renamed freely.

use serde::{Deserialize, Serialize};

use super::key::ClientKey;
use crate::config;

#[derive(Serialize, Deserialize)]
pub struct SavedKey {
    #[serde(with = "crate::text::base64")]
    bytes: Box<[u8]>,
    /// As the configuration file spells it.
    kind: config::Key,
}

impl SavedKey {
    pub fn of(key: &ClientKey) -> Self {
        Self { bytes: key.bytes.clone(), kind: key.kind }
    }

    pub fn restore(self) -> ClientKey {
        ClientKey { bytes: self.bytes, kind: self.kind }
    }
}
