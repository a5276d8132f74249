//! A session's first datagrams: those that wait for a backend, and copies of those that have gone
//! to one that may yet refuse them.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use serde::{Deserialize, Serialize};

use crate::text::base64;

/// For one session. The largest datagram fits.
const MAX_DATAGRAMS: usize = 32;
const MAX_BYTES: usize = 128 << 10;
/// For all sessions together.
const MAX_TOTAL_BYTES: usize = 16 << 20;
/// About what a datagram costs beyond its bytes.
const OVERHEAD: usize = 32;

static TOTAL_BYTES: AtomicUsize = AtomicUsize::new(0);

#[derive(Default)]
pub struct HeldDatagrams {
    datagrams: Vec<Box<[u8]>>,
    /// How many of the first have been sent.
    sent: usize,
    /// How many more were sent, of which there was no room for a copy.
    uncopied: u64,
    bytes: usize,
}

#[derive(Serialize, Deserialize)]
struct SavedDatagram(#[serde(with = "base64")] Box<[u8]>);

#[derive(Serialize, Deserialize)]
pub struct SavedDatagrams {
    datagrams: Vec<SavedDatagram>,
    sent: usize,
    uncopied: u64,
}

impl HeldDatagrams {
    pub fn is_empty(&self) -> bool {
        self.datagrams.is_empty()
    }

    /// [`HeldDatagrams::trim`] must follow, once they have had their chance to be sent.
    pub fn extend<'a>(&mut self, datagrams: impl Iterator<Item = &'a [u8]>) {
        for datagram in datagrams {
            self.bytes += datagram.len() + OVERHEAD;
            TOTAL_BYTES.fetch_add(datagram.len() + OVERHEAD, Relaxed);
            self.datagrams.push(datagram.into());
        }
    }

    pub fn unsent(&self) -> impl ExactSizeIterator<Item = &[u8]> + Clone {
        self.datagrams[self.sent..].iter().map(|datagram| &**datagram)
    }

    pub fn mark_sent(&mut self) {
        self.sent = self.datagrams.len();
    }

    /// Lets go of the latest beyond the limits. Returns how many of them had not been sent.
    pub fn trim(&mut self) -> u64 {
        let mut lost = 0;
        while self.is_over_limit()
            && let Some(datagram) = self.datagrams.pop()
        {
            self.bytes -= datagram.len() + OVERHEAD;
            TOTAL_BYTES.fetch_sub(datagram.len() + OVERHEAD, Relaxed);
            if self.sent > self.datagrams.len() {
                self.sent -= 1;
                self.uncopied += 1;
            } else {
                lost += 1;
            }
        }
        lost
    }

    fn is_over_limit(&self) -> bool {
        self.datagrams.len() > MAX_DATAGRAMS
            || self.bytes > MAX_BYTES
            || TOTAL_BYTES.load(Relaxed) > MAX_TOTAL_BYTES
    }

    /// The backend has refused them, and all are to be sent again. Returns how many cannot be.
    pub fn rewind(&mut self) -> u64 {
        self.sent = 0;
        std::mem::take(&mut self.uncopied)
    }

    pub fn save(&self) -> SavedDatagrams {
        SavedDatagrams {
            datagrams: self.datagrams.iter().cloned().map(SavedDatagram).collect(),
            sent: self.sent,
            uncopied: self.uncopied,
        }
    }
}

impl SavedDatagrams {
    pub fn restore(self) -> HeldDatagrams {
        let mut held = HeldDatagrams::default();
        held.extend(self.datagrams.iter().map(|datagram| &*datagram.0));
        held.sent = self.sent.min(self.datagrams.len());
        held.uncopied = self.uncopied;
        held
    }
}

impl Drop for HeldDatagrams {
    fn drop(&mut self) {
        TOTAL_BYTES.fetch_sub(self.bytes, Relaxed);
    }
}
