//! Who a backend is, and its counters.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use serde::Serialize;

use crate::clock::Time;
use crate::config::Endpoint;
use crate::traffic::Traffic;

/// A backend's place among its pool's records.
pub type Slot = usize;

/// The upper ends, in seconds, of the histogram of connect times.
pub const CONNECT_BUCKETS: [f64; 8] = [0.00025, 0.001, 0.004, 0.016, 0.064, 0.25, 1.0, 4.0];

/// The part of a backend that connections and checks use without the pool's lock.
pub struct Backend {
    /// The name of its entry in the configuration, which has several backends if it is a host
    /// name with several addresses.
    pub entry: Arc<str>,
    pub address: Endpoint,
    pub traffic: Traffic,
    /// Another backend may have it once this one has been forgotten.
    slot: Slot,
    /// Goes up when all its connections are to be closed. Each lease remembers the value that it
    /// began with, so a worker can tell without the lock.
    epoch: AtomicU32,
    /// Whether it is down or ejected.
    is_out: AtomicBool,
    /// Whether it gets no new clients and no checks.
    is_unwatched: AtomicBool,
    /// When it last sent a datagram to any session.
    replied_at: AtomicU64,
}

impl Backend {
    pub(super) fn new(entry: Arc<str>, address: Endpoint, slot: Slot) -> Arc<Self> {
        Arc::new(Self {
            entry,
            address,
            traffic: Traffic::default(),
            slot,
            epoch: 0.into(),
            is_out: false.into(),
            is_unwatched: false.into(),
            replied_at: 0.into(),
        })
    }

    /// One that has no record any more, and so is never chosen.
    pub(in crate::pool) fn forgotten(entry: Arc<str>, address: Endpoint) -> Arc<Self> {
        Self::new(entry, address, Slot::MAX)
    }

    #[inline]
    pub(in crate::pool) fn slot(&self) -> Slot {
        self.slot
    }

    #[inline]
    pub(in crate::pool) fn is_out(&self) -> bool {
        self.is_out.load(Relaxed)
    }

    pub(super) fn set_out(&self, is_out: bool) {
        self.is_out.store(is_out, Relaxed);
    }

    #[inline]
    pub fn is_unwatched(&self) -> bool {
        self.is_unwatched.load(Relaxed)
    }

    pub(super) fn set_unwatched(&self, is_unwatched: bool) {
        self.is_unwatched.store(is_unwatched, Relaxed);
    }

    pub fn replied_at(&self) -> Time {
        Time(self.replied_at.load(Relaxed))
    }

    #[inline]
    pub fn note_reply(&self, now: Time) {
        self.replied_at.store(now.0, Relaxed);
    }

    pub(in crate::pool) fn epoch(&self) -> u32 {
        self.epoch.load(Relaxed)
    }

    pub(super) fn set_epoch(&self, epoch: u32) {
        self.epoch.store(epoch, Relaxed);
    }

    pub(super) fn evict(&self) {
        self.epoch.fetch_add(1, Relaxed);
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct BackendStats {
    pub connections: u64,
    /// Clients whose home it is, and who went elsewhere because of its load.
    pub spills: u64,
    pub connect_failures: u64,
    /// Connections that it ended without a byte, as a server does that turns clients away.
    pub empty_closes: u64,
    /// Connections that ended otherwise, with bytes to it and none from it, as on a frozen server.
    pub unanswered: u64,
    pub check_failures: u64,
    pub ejections: u64,
    pub connect_seconds: f64,
    /// Connects that took up to each of [`CONNECT_BUCKETS`], and more than the one before.
    pub connect_buckets: [u64; CONNECT_BUCKETS.len()],
}

impl BackendStats {
    pub fn count_connection(&mut self, took: Duration) {
        let seconds = took.as_secs_f64();
        self.connections += 1;
        self.connect_seconds += seconds;
        if let Some(bucket) = CONNECT_BUCKETS.iter().position(|end| seconds <= *end) {
            self.connect_buckets[bucket] += 1;
        }
    }
}
