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
    /// In the current window, then in the previous one.
    connections: [u64; 2],
    retries: [u64; 2],
}

impl Budget {
    #[inline]
    pub fn count_connection(&mut self, now: Time) {
        self.roll(now);
        self.connections[0] += 1;
    }

    /// Takes one retry from the budget, if it has one.
    pub fn spend(&mut self, share: f64, now: Time) -> bool {
        self.roll(now);
        let recent = |counts: [u64; 2]| (counts[0] + counts[1]) as f64;
        let affordable = recent(self.retries) + 1.0 <= ALLOWANCE + share * recent(self.connections);
        self.retries[0] += u64::from(affordable);
        affordable
    }

    #[inline]
    fn roll(&mut self, now: Time) {
        if now >= self.window_start + WINDOW {
            let adjoins = now < self.window_start + 2 * WINDOW;
            for counts in [&mut self.connections, &mut self.retries] {
                *counts = [0, if adjoins { counts[0] } else { 0 }];
            }
            self.window_start = now;
        }
    }
}
