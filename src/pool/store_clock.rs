//! The store's clock, which is the only one that instances compare.

use std::time::Duration;

use crate::clock::Time;

/// A version that is further ahead is garbage, or from a clock that has been put right since.
/// Nothing could ever replace it, so it counts for nothing. The store's script has this rule too.
const MAX_AHEAD_MS: u64 = 86_400_000;

/// One moment by both clocks.
#[derive(Clone, Copy, Debug)]
pub struct StoreClock {
    pub here: Time,
    /// In milliseconds since 1970.
    pub there: u64,
}

impl StoreClock {
    pub fn to_store(self, time: Time) -> u64 {
        let millis = |span: Duration| span.as_millis() as u64;
        self.there.saturating_add(millis(time - self.here)).saturating_sub(millis(self.here - time))
    }

    pub fn to_local(self, millis: u64) -> Time {
        let ahead = Duration::from_millis(millis.saturating_sub(self.there));
        let behind = Duration::from_millis(self.there.saturating_sub(millis));
        (self.here + ahead).earlier_by(behind)
    }

    pub fn is_credible(self, version: u64) -> bool {
        version <= self.there.saturating_add(MAX_AHEAD_MS)
    }

    /// The version of what was decided `at` that time, in place of the version `replaced`.
    pub fn version(self, at: Time, replaced: u64) -> u64 {
        let least = if self.is_credible(replaced) { replaced + 1 } else { 0 };
        self.to_store(at).max(least)
    }
}
