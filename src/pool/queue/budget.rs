//! Keeps retries to a share of recent connections, so that they cannot multiply load.

use std::time::Duration;

use crate::clock::Time;
use crate::pool::saved::SavedBudget;

/// "Recent" is this window and the one before it.
const WINDOW: Duration = Duration::from_secs(5);
/// Retries that a quiet pool may make regardless.
const ALLOWANCE: f64 = 10.0;

#[derive(Default)]
pub struct RetryBudget {
    window_start: Time,
    connections: Counts,
    retries: Counts,
    denied: u64,
}

#[derive(Clone, Copy, Default)]
struct Counts {
    this_window: u64,
    last_window: u64,
}

impl RetryBudget {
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
        self.denied += u64::from(!is_affordable);
        is_affordable
    }

    pub fn denied(&self) -> u64 {
        self.denied
    }

    pub fn save(&self) -> SavedBudget {
        let [connections, retries] =
            [self.connections, self.retries].map(|it| [it.this_window, it.last_window]);
        SavedBudget { window_start: self.window_start, connections, retries }
    }

    pub fn restore(saved: &SavedBudget, denied: u64) -> Self {
        let [connections, retries] = [saved.connections, saved.retries]
            .map(|[this_window, last_window]| Counts { this_window, last_window });
        Self { window_start: saved.window_start, connections, retries, denied }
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
