//! Giving other instances time to object before a key leaves a backend.
//!
//! An instance knows only its own connections. When it reports that a key has left a backup, or
//! places a key anew, another instance may still have that key connected to the old backend. That
//! one objects as soon as it hears. Until it has had the time, clients keep going to the old backend.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::digest::Digest;
use crate::clock::Time;
use crate::pool::backends::Label;

/// A report and its objection take four exchanges with the store, and this allows for ten.
const WINDOW: Duration = Duration::from_secs(1);
/// No exchange counts for more, so a window stretches with a slow store, and waits for a frozen one.
const MAX_PER_EXCHANGE: Duration = Duration::from_millis(100);
/// After an outage, the other instances may need this long to find the store again.
const RECOVERY: Duration = Duration::from_secs(3);
/// A few megabytes. Any more keys leave their backends without waiting.
const MAX_OPEN: usize = 65_536;
/// Windows that are closed in one hold of the lock: under a millisecond's worth.
const MAX_CLOSED_AT_ONCE: usize = 2048;

#[derive(Default)]
pub struct Objections {
    /// For each key whose window is open, its old backend, and when the window closes.
    open: BTreeMap<Digest, (Label, Duration)>,
    by_age: VecDeque<(Digest, Duration)>,
    /// How long this instance has been talking to the store. Windows close by this clock.
    contact: Duration,
    /// The first exchange since this instance last had to catch up.
    back_at: Option<Time>,
    last_exchange: Time,
}

impl Objections {
    /// The backend that `key` is to stay on for now.
    pub fn old_backend(&self, key: Digest) -> Option<&Label> {
        self.open.get(&key).map(|(label, _)| label)
    }

    /// A key whose window is open already gets more time, and keeps its old backend.
    pub fn open(&mut self, key: Digest, old_backend: &Label) {
        if self.by_age.len() < MAX_OPEN {
            let closes_at = self.contact + WINDOW;
            self.open.entry(key).or_insert_with(|| (old_backend.clone(), closes_at)).1 = closes_at;
            self.by_age.push_back((key, closes_at));
        }
    }

    /// The key has been moved on purpose, or somebody has objected.
    pub fn close(&mut self, key: Digest) {
        self.open.remove(&key);
    }

    pub fn begin_recovery(&mut self) {
        self.back_at = None;
    }

    /// Whether other instances may not have been heard from since an outage, or since the start.
    pub fn is_recovering(&self) -> bool {
        self.back_at.is_none_or(|at| self.last_exchange < at + RECOVERY)
    }

    pub fn count_exchange(&mut self, now: Time) {
        self.contact += (now - self.last_exchange).min(MAX_PER_EXCHANGE);
        self.last_exchange = now;
        self.back_at.get_or_insert(now);
        if self.is_recovering() {
            return;
        }
        for _ in 0..MAX_CLOSED_AT_ONCE {
            let due = self.by_age.pop_front_if(|(_, closes_at)| *closes_at <= self.contact);
            let Some((key, closes_at)) = due else { return };
            if self.open.get(&key).is_some_and(|(_, latest)| *latest == closes_at) {
                self.close(key);
            }
        }
    }
}
