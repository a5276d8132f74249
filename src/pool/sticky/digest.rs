//! What the pool keeps of a key.

use crate::placement::md5;
use crate::pool::saved::SavedDigest;

/// A key of any length in a fixed size; tokens may be secrets, and are not kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Digest(u64, u64);

impl Digest {
    pub fn of(key: &[u8]) -> Self {
        Self::from_md5(md5(key))
    }

    pub fn from_md5(md5: [u8; 16]) -> Self {
        let digest = u128::from_le_bytes(md5);
        Self((digest >> 64) as u64, digest as u64)
    }

    pub fn md5(self) -> [u8; 16] {
        (u128::from(self.0) << 64 | u128::from(self.1)).to_le_bytes()
    }
}

impl From<Digest> for SavedDigest {
    fn from(Digest(high, low): Digest) -> Self {
        (high, low)
    }
}

impl From<SavedDigest> for Digest {
    fn from((high, low): SavedDigest) -> Self {
        Self(high, low)
    }
}
