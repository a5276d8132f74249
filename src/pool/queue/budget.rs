//! Keeps retries to a share of recent connections, so that they cannot multiply load.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::Time;

/// "Recent" is this window and the one before it.
const WINDOW: Duration = Duration::from_secs(5);
/// Retries that a quiet pool may make regardless.
const ALLOWANCE: f64 = 10.0;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Budget {
    window_start: Time,
    connections: Counts,
    retries: Counts,
}

/// The hand-over has it as a pair.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(from = "[u64; 2]", into = "[u64; 2]")]
struct Counts {
    this_window: u64,
    last_window: u64,
}

impl Budget {
    #[inline]
    pub fn count_connection(&mut self, now: Time) {
        self.roll(now);
        self.connections.this_window += 1;
    }

    /// Takes one retry from the budget, if it has one.
    pub fn spend(&mut self, share: f64, now: Time) -> bool {
        self.roll(now);
        let is_affordable =
            self.retries.recent() + 1.0 <= ALLOWANCE + share * self.connections.recent();
        self.retries.this_window += u64::from(is_affordable);
        is_affordable
    }

    #[inline]
    fn roll(&mut self, now: Time) {
        if now >= self.window_start + WINDOW {
            let adjoins = now < self.window_start + 2 * WINDOW;
            for counts in [&mut self.connections, &mut self.retries] {
                counts.last_window = if adjoins { counts.this_window } else { 0 };
                counts.this_window = 0;
            }
            self.window_start = now;
        }
    }
}

impl Counts {
    fn recent(self) -> f64 {
        (self.this_window + self.last_window) as f64
    }
}

impl From<[u64; 2]> for Counts {
    fn from([this_window, last_window]: [u64; 2]) -> Self {
        Self { this_window, last_window }
    }
}

impl From<Counts> for [u64; 2] {
    fn from(counts: Counts) -> Self {
        [counts.this_window, counts.last_window]
    }
}
