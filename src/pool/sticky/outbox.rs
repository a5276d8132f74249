//! The routes that the store has yet to be told of.

use std::collections::VecDeque;

use super::stamp::{Origin, Stamp, SyncState};
use super::table::{Digest, Route, Sticky};
use crate::clock::Time;
use crate::pool::backends::label::Label;
use crate::pool::shared::{PAGE, SharedRoute, StoreClock};
use crate::pool::state::State;

/// A megabyte. What does not fit is found later by a search of the table.
const MAX_QUEUED: usize = 65_536;

#[derive(Default)]
pub struct Outbox {
    keys: VecDeque<Digest>,
    /// The whole table is to be searched for routes that are not stored.
    is_search_due: bool,
    /// How far the search that is under way has come.
    searched_to: Option<Digest>,
}

impl Outbox {
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty() && !self.is_search_due && self.searched_to.is_none()
    }

    pub fn search_table(&mut self) {
        self.is_search_due = true;
    }

    fn push(&mut self, key: Digest) {
        match self.keys.len() < MAX_QUEUED {
            true => self.keys.push_back(key),
            false => self.search_table(),
        }
    }

    /// A search fills only the room that newer changes leave.
    fn take(&mut self, most: usize, sticky: &mut Sticky) -> Vec<Digest> {
        let mut keys: Vec<_> = self.keys.drain(..most.min(self.keys.len())).collect();
        if keys.len() == most {
            return keys;
        }
        if self.searched_to.is_none() {
            if !self.is_search_due {
                return keys;
            }
            self.is_search_due = false;
        }
        for (key, stamp) in sticky.stamps_after(self.searched_to.take()).take(8 * PAGE) {
            self.searched_to = Some(key);
            if stamp.sync != SyncState::Stored {
                keys.push(key);
            }
            if keys.len() == most {
                break;
            }
        }
        keys
    }
}

impl Route {
    /// Gives a route that was chosen here its version.
    pub(in crate::pool) fn assign_version(&mut self, clock: StoreClock, now: Time) {
        let Stamp { origin, sync, .. } = self.stamp;
        if sync == SyncState::Chosen || !clock.is_credible(self.stamp.version()) {
            let version = clock.version(self.touched.min(now), self.stamp.version());
            let sync = if self.stamp.is_waiting() { SyncState::Queued } else { sync };
            self.stamp = Stamp::new(version, origin, sync);
        }
    }
}

impl State {
    /// Makes `label` the key's route, in place of the one that had the stamp `replaced`.
    pub fn choose_route(
        &mut self,
        key: Digest,
        label: Label,
        origin: Origin,
        replaced: Option<Stamp>,
        now: Time,
    ) {
        if !replaced.is_some_and(Stamp::is_waiting) {
            self.note_for_store(key);
        }
        let stamp = Stamp::new(replaced.map_or(0, Stamp::version), origin, SyncState::Chosen);
        self.sticky.put(key, Route { label, touched: now, stamp });
    }

    /// Keeps `route`, and has the store told of it.
    pub(in crate::pool) fn put_and_send(&mut self, key: Digest, mut route: Route) {
        if !route.stamp.is_waiting() {
            route.stamp.sync = SyncState::Queued;
            self.note_for_store(key);
        }
        self.sticky.put(key, route);
    }

    fn note_for_store(&mut self, key: Digest) {
        if let Some(sharing) = &mut self.sharing {
            sharing.outbox.push(key);
        }
    }

    pub(in crate::pool) fn outgoing_routes(
        &mut self,
        most: usize,
        clock: StoreClock,
        now: Time,
    ) -> Vec<SharedRoute> {
        let Some(sharing) = &mut self.sharing else { return Vec::new() };
        let keys = sharing.outbox.take(most, &mut self.sticky);
        keys.into_iter().filter_map(|key| self.send(key, clock, now)).collect()
    }

    fn send(&mut self, key: Digest, clock: StoreClock, now: Time) -> Option<SharedRoute> {
        let linger = self.spec.settings.sticky.0?.0;
        let mut route = self.sticky.get(key)?.clone();
        if route.stamp.sync == SyncState::Stored {
            return None;
        }
        route.assign_version(clock, now);
        route.stamp.sync = SyncState::Stored;
        if self.is_connected_to(key, &route.label) {
            route.touched = route.touched.max(now + self.lease());
        } else if self.sticky.is_connected(key) {
            route.touched = route.touched.max(now);
        }
        let expires_at = route.touched + linger;
        let shared = SharedRoute {
            key,
            version: route.stamp.version(),
            expires: clock.to_store(expires_at),
            origin: route.stamp.origin,
            backend: route.label.clone(),
        };
        self.sticky.put(key, route);
        (expires_at > now).then_some(shared)
    }
}
