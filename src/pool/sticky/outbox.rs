//! The routes that the store has yet to be told of.

use std::collections::VecDeque;

use super::digest::Digest;
use super::objections::Objections;
use super::stamp::{RouteReason, Stamp, SyncState};
use super::table::{Route, RouteTable};
use super::{PAGE, SharedRoute, Sticky};
use crate::clock::Time;
use crate::pool::backends::{Backends, Label};
use crate::pool::store_clock::StoreClock;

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
    fn take(&mut self, limit: usize, table: &mut RouteTable) -> Vec<Digest> {
        let mut keys: Vec<_> = self.keys.drain(..limit.min(self.keys.len())).collect();
        if keys.len() == limit {
            return keys;
        }
        if self.searched_to.is_none() {
            if !self.is_search_due {
                return keys;
            }
            self.is_search_due = false;
        }
        for (key, stamp) in table.stamps_after(self.searched_to.take()).take(8 * PAGE) {
            self.searched_to = Some(key);
            if stamp.sync != SyncState::Stored {
                keys.push(key);
            }
            if keys.len() == limit {
                break;
            }
        }
        keys
    }
}

impl Route {
    /// Gives a route that was chosen here its version.
    pub(super) fn assign_version(&mut self, clock: StoreClock, now: Time) {
        let Stamp { origin, sync, .. } = self.stamp;
        if sync == SyncState::Chosen || !clock.is_credible(self.stamp.version()) {
            let version = clock.version(self.touched.min(now), self.stamp.version());
            let sync = if self.stamp.is_waiting() { SyncState::Queued } else { sync };
            self.stamp = Stamp::new(version, origin, sync);
        }
    }
}

impl Sticky {
    /// Makes `label` the key's route, in place of the one that had the stamp `replaced`.
    pub(super) fn choose_route(
        &mut self,
        key: Digest,
        label: Label,
        origin: RouteReason,
        replaced: Option<Stamp>,
        now: Time,
    ) {
        if !replaced.is_some_and(Stamp::is_waiting) {
            self.note_for_store(key);
        }
        if origin != RouteReason::Placed {
            self.with_objections(|objections| objections.close(key));
        }
        let stamp = Stamp::new(replaced.map_or(0, Stamp::version), origin, SyncState::Chosen);
        self.table.put(key, Route { label, touched: now, stamp });
    }

    /// Keeps `route`, and has the store told of it.
    pub(super) fn put_and_send(&mut self, key: Digest, mut route: Route) {
        if !route.stamp.is_waiting() {
            route.stamp.sync = SyncState::Queued;
            self.note_for_store(key);
        }
        self.table.put(key, route);
    }

    pub(super) fn with_objections(&mut self, change: impl FnOnce(&mut Objections)) {
        if let Some(sharing) = &mut self.sharing {
            change(&mut sharing.objections);
        }
    }

    fn note_for_store(&mut self, key: Digest) {
        if let Some(sharing) = &mut self.sharing {
            sharing.outbox.push(key);
        }
    }

    /// Has a key's route written again.
    pub fn resend(&mut self, key: Digest) {
        if let Some(route) = self.table.get(key).cloned() {
            self.put_and_send(key, route);
        }
    }

    /// Marks a page of routes as perhaps lost by the store. Returns where the page ended.
    pub fn doubt_page(&mut self, after: Option<Digest>) -> Option<Digest> {
        self.with_objections(Objections::begin_recovery);
        let mut last = None;
        for (key, stamp) in self.table.stamps_after(after).take(8 * PAGE) {
            if stamp.sync == SyncState::Stored {
                stamp.sync = SyncState::Doubted;
            }
            last = Some(key);
        }
        last
    }

    pub fn resend_unstored(&mut self) {
        if let Some(sharing) = &mut self.sharing {
            sharing.outbox.search_table();
        }
    }

    pub fn has_outgoing(&self) -> bool {
        self.sharing.as_ref().is_some_and(|sharing| !sharing.outbox.is_empty())
    }

    /// Renews the leases that are due, and returns up to `limit` routes for the store.
    pub fn outgoing(
        &mut self,
        limit: usize,
        clock: StoreClock,
        backends: &Backends,
        now: Time,
    ) -> Vec<SharedRoute> {
        self.renew_some(backends, now);
        let Some(sharing) = &mut self.sharing else { return Vec::new() };
        sharing.clock = Some(clock);
        sharing.objections.count_exchange(now);
        let keys = sharing.outbox.take(limit, &mut self.table);
        keys.into_iter().filter_map(|key| self.send(key, clock, backends, now)).collect()
    }

    fn send(
        &mut self,
        key: Digest,
        clock: StoreClock,
        backends: &Backends,
        now: Time,
    ) -> Option<SharedRoute> {
        let linger = self.linger?;
        let mut route = self.table.get(key)?.clone();
        if route.stamp.sync == SyncState::Stored {
            return None;
        }
        route.assign_version(clock, now);
        route.stamp.sync = SyncState::Stored;
        if self.is_connected_to(key, &route.label, backends) {
            route.touched = route.touched.max(now + self.lease());
        } else if self.table.is_connected(key) {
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
        self.table.put(key, route);
        (expires_at > now).then_some(shared)
    }
}
