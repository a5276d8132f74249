//! Routes to and from the hand-over's types.

use std::collections::HashMap;
use std::time::Duration;

use super::Sticky;
use super::digest::Digest;
use super::stamp::{RouteReason, Stamp, SyncState};
use super::table::Route;
use crate::clock::Time;
use crate::pool::backends::Label;
use crate::pool::saved::{SavedOrigin, SavedRoute, SavedStamp, SavedStanding};

/// Routes that are copied in one hold of the lock.
const PAGE: usize = 8192;
/// How long another instance's route may take to come here.
const SHARING_DELAY: Duration = Duration::from_secs(1);

impl Sticky {
    /// Of the next page of routes, those that have changed `since`. It moves `after` on to the end
    /// of the page, and returns `None` at the end of the table.
    pub fn save(
        &self,
        after: &mut Option<Digest>,
        since: Time,
        now: Time,
    ) -> Option<Vec<SavedRoute>> {
        let clock = self.sharing.as_ref().and_then(|sharing| sharing.clock);
        let clock = clock.filter(|_| since > Time::default());
        let recent = clock.map(|clock| clock.to_store(since.earlier_by(SHARING_DELAY)));
        // A leased route is touched in the future, so only its version shows whether it is new.
        // The new process hears of renewals from the store.
        let has_changed = |route: &Route| match recent {
            Some(version) if route.touched > now => route.stamp.version() >= version,
            _ => route.touched >= since,
        };
        let mut saved = Vec::new();
        for (key, route) in self.table.routes_after(after.take()).take(PAGE) {
            *after = Some(key);
            if has_changed(route) {
                let stamp = (route.stamp != Stamp::default()).then(|| route.stamp.into());
                saved.push(SavedRoute(
                    key.into(),
                    route.label.text().clone(),
                    route.touched,
                    stamp,
                ));
            }
        }
        after.map(|_| saved)
    }

    /// A route starts idle. Its connections hold it again as they are restored.
    pub fn restore(&mut self, routes: Vec<SavedRoute>) {
        let mut labels = HashMap::new();
        for SavedRoute(key, text, touched, stamp) in routes {
            let label = labels.entry(text.clone()).or_insert_with(|| Label::new(text)).clone();
            let stamp = stamp.map(Stamp::from).unwrap_or_default();
            self.table.put(key.into(), Route { label, touched, stamp });
        }
    }
}

impl From<Stamp> for SavedStamp {
    fn from(stamp: Stamp) -> Self {
        let [version @ .., _, _] = stamp.version().to_le_bytes();
        let origin = match stamp.origin {
            RouteReason::Placed => SavedOrigin::Placed,
            RouteReason::Moved | RouteReason::Rebalanced => SavedOrigin::Moved,
        };
        let standing = match stamp.sync {
            SyncState::Chosen => SavedStanding::Chosen,
            SyncState::Queued => SavedStanding::Queued,
            SyncState::Doubted => SavedStanding::Doubted,
            SyncState::Stored => SavedStanding::Stored,
        };
        Self { version, origin, standing }
    }
}

impl From<SavedStamp> for Stamp {
    fn from(saved: SavedStamp) -> Self {
        let version = saved.version.iter().rfold(0, |high, &byte| high << 8 | u64::from(byte));
        let origin = match saved.origin {
            SavedOrigin::Placed => RouteReason::Placed,
            SavedOrigin::Moved => RouteReason::Moved,
        };
        let sync = match saved.standing {
            SavedStanding::Chosen => SyncState::Chosen,
            SavedStanding::Queued => SyncState::Queued,
            SavedStanding::Doubted => SyncState::Doubted,
            SavedStanding::Stored => SyncState::Stored,
        };
        Self::new(version, origin, sync)
    }
}
