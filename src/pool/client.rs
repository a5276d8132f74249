//! One client's search for a backend, from its first choice until one answers.

use std::sync::Arc;

use super::backends::{Backend, Record};
use super::spec::PoolSpec;
use super::sticky::Digest;
use super::tier::Tier;
use crate::clock::Time;
use crate::config;

#[derive(Clone)]
pub struct Client {
    /// Its rank in the queue.
    pub(super) arrived: Time,
    /// The backends that have failed it, each once. One that was only busy is not added, and so is
    /// retried until `queue.timeout`.
    pub(super) tried: Vec<TriedBackend>,
    /// Set at its first wait, in the queue or for a busy backend. All its waits share this time-out.
    pub(super) waits_until: Option<Time>,
    pub(super) has_queued: bool,
    pub(super) is_retrying: bool,
    /// It is not to ask for a backend before then.
    pub resumes_at: Time,
    /// Every backend has failed it, and it waits in the queue until then.
    pub(super) next_round_at: Time,
}

/// A backend that has failed this client.
#[derive(Clone)]
pub struct TriedBackend {
    pub(super) backend: Arc<Backend>,
    pub(super) tier: Tier,
}

/// A client with its key, as one choice sees it.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    /// Without a key, a hashing algorithm falls back to least connections.
    pub key: Option<&'a [u8]>,
    pub hashes: Hashes,
    pub tried: &'a [TriedBackend],
    pub is_retrying: bool,
    pub next_round_at: Time,
}

/// What has been worked out of a key before the pool is locked. A reload may come between, and
/// then it is worked out again.
#[derive(Clone, Copy, Default)]
pub struct Hashes {
    pub digest: Option<Digest>,
    pub home: Option<Home>,
}

/// Where a key stands among the primaries.
#[derive(Clone, Copy)]
pub struct Home {
    pub spec: u64,
    pub position: usize,
    /// The member of the layout that is first in its order.
    pub member: usize,
}

impl Hashes {
    /// All the work on a key that needs no lock.
    #[inline]
    pub fn of(key: Option<&[u8]>, spec: &PoolSpec) -> Self {
        let placing_key = spec.settings.algorithm.placing_key(key);
        let home = spec.layout().zip(placing_key).and_then(|(layout, key)| {
            let spot = layout.locate(key);
            let member = layout.find(spot, |_| true)?;
            Some(Home { spec: spec.id, position: spot.at, member })
        });
        Self { digest: spec.settings.sticky.and(key).map(Digest::of), home }
    }
}

impl Client {
    pub fn new(arrived: Time) -> Self {
        Self {
            arrived,
            tried: Vec::new(),
            waits_until: None,
            has_queued: false,
            is_retrying: false,
            resumes_at: Time::default(),
            next_round_at: Time::default(),
        }
    }

    #[inline]
    pub(super) fn request<'a>(&'a self, key: Option<&'a [u8]>, hashes: Hashes) -> Request<'a> {
        Request {
            key,
            hashes,
            tried: &self.tried,
            is_retrying: self.is_retrying,
            next_round_at: self.next_round_at,
        }
    }

    pub(super) fn has_tried(&self, backend: &Arc<Backend>) -> bool {
        self.tried.iter().any(|attempt| Arc::ptr_eq(&attempt.backend, backend))
    }

    /// Starts its time-out if this is its first wait. Returns when that runs out.
    pub(super) fn start_waiting(&mut self, queue: &config::Queue, now: Time) -> Time {
        *self.waits_until.get_or_insert(now + queue.timeout.0)
    }
}

impl<'a> Request<'a> {
    /// For a client that has just come.
    pub fn fresh(key: &'a [u8]) -> Self {
        Self {
            key: Some(key),
            hashes: Hashes::default(),
            tried: &[],
            is_retrying: false,
            next_round_at: Time::default(),
        }
    }

    #[inline]
    pub fn has_tried(&self, record: &Record) -> bool {
        self.tried.iter().any(|attempt| Arc::ptr_eq(&attempt.backend, &record.backend))
    }

    pub fn digest(&self) -> Option<Digest> {
        self.hashes.digest.or_else(|| self.key.map(Digest::of))
    }
}
