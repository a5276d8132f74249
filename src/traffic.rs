//! Byte counts that workers add to as bytes flow.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bytes {
    pub from_client: u64,
    pub to_client: u64,
    /// The part of both that went through a pipe, uncopied.
    pub spliced: u64,
}

#[derive(Debug, Default)]
pub struct Traffic([AtomicU64; 3]);

impl Traffic {
    #[inline]
    pub fn add(&self, bytes: Bytes) {
        for (total, more) in self.0.iter().zip([bytes.from_client, bytes.to_client, bytes.spliced])
        {
            if more > 0 {
                total.fetch_add(more, Relaxed);
            }
        }
    }

    pub fn read(&self) -> Bytes {
        let [from_client, to_client, spliced] = self.0.each_ref().map(|total| total.load(Relaxed));
        Bytes { from_client, to_client, spliced }
    }
}
