//! Sticky keys (session affinity): which backend each recent key is on.
//!
//! A *route* leads from a key to a backend's label. It lasts while the key has connections, and
//! for the pool's `sticky` after that, which the code calls the *linger*. With a store, routes are
//! merged with those of other instances. Whether a client follows its key's route is decided in
//! `choose/affinity.rs`.

mod digest;
mod merge;
mod objections;
mod outbox;
mod renew;
mod reservations;
mod save;
mod stamp;
mod table;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

pub use digest::Digest;
use objections::Objections;
use outbox::Outbox;
use renew::Sweep;
pub use reservations::{Reservation, Reservations};
pub use stamp::RouteReason;
#[cfg(test)]
pub use table::Route;
use table::{RouteTable, RoutesByKey};

use super::backends::{Backends, Label, Slot};
use super::store_clock::StoreClock;
use crate::clock::Time;
use crate::config;

/// Routes that are merged or sent in one hold of the lock: under a millisecond's worth.
pub const PAGE: usize = 512;
/// Routes that are forgotten in one hold of the lock: about a millisecond's worth.
const MAX_EXPIRED_AT_ONCE: usize = 2048;
const EXPIRY_INTERVAL: Duration = Duration::from_secs(1);

pub struct Sticky {
    /// `None` while `sticky` is off.
    linger: Option<Duration>,
    table: RouteTable,
    expire_at: Time,
    sharing: Option<Box<Sharing>>,
    reservations: Reservations,
    /// Keys that `rebalance` has moved, here or on another instance, and that may still have
    /// connections on their old backend.
    unfinished_moves: BTreeSet<Digest>,
}

/// What a pool has only while there is a store.
#[derive(Default)]
struct Sharing {
    outbox: Outbox,
    sweep: Sweep,
    objections: Objections,
    /// The backends that other instances' routes have named, and that this one did not have.
    foreign_labels: HashMap<Arc<str>, Label>,
    /// As it was last read.
    clock: Option<StoreClock>,
}

/// A route as the store has it. Times are milliseconds since 1970, by the store's clock.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SharedRoute {
    pub key: Digest,
    pub version: u64,
    pub expires: u64,
    pub origin: RouteReason,
    pub backend: Label,
}

impl Sticky {
    pub fn new(settings: &config::Pool) -> Self {
        Self {
            linger: settings.sticky.map(|span| span.0),
            table: RouteTable::default(),
            expire_at: Time::default(),
            sharing: None,
            reservations: Reservations::default(),
            unfinished_moves: BTreeSet::new(),
        }
    }

    /// If `sticky` is now off, returns the routes, to be freed after the lock is let go.
    pub fn set_settings(&mut self, settings: &config::Pool, now: Time) -> Option<RoutesByKey> {
        self.linger = settings.sticky.map(|span| span.0);
        self.expire_at = now;
        self.linger.is_none().then(|| self.table.take_routes())
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.linger.is_some()
    }

    /// The routes, and each key's connections.
    pub fn table(&self) -> &RouteTable {
        &self.table
    }

    #[inline]
    pub fn reservations(&self) -> &Reservations {
        &self.reservations
    }

    #[inline]
    pub fn reservations_mut(&mut self) -> &mut Reservations {
        &mut self.reservations
    }

    /// Starts to note changes for the store, unless it does already.
    pub fn share(&mut self) {
        self.sharing.get_or_insert_default();
    }

    pub fn stop_sharing(&mut self) {
        self.sharing = None;
    }

    pub fn is_shared(&self) -> bool {
        self.sharing.is_some()
    }

    /// The label that the key's route leads to. It may belong to a backend that has been removed,
    /// or that this instance does not know yet.
    pub fn routed_label(&self, key: Digest, now: Time) -> Option<&Label> {
        self.table.route(key, self.linger?, now)
    }

    /// The backend that a key is leaving, while other instances may still object to that.
    pub fn disputed_label(&self, key: Digest, now: Time) -> Option<&Label> {
        let label = self.sharing.as_ref()?.objections.old_backend(key)?;
        self.routed_label(key, now).and(Some(label))
    }

    pub fn add_unfinished_move(&mut self, key: Digest) {
        self.unfinished_moves.insert(key);
    }

    pub fn has_unfinished_moves(&self) -> bool {
        !self.unfinished_moves.is_empty()
    }

    pub fn take_unfinished_moves(&mut self) -> BTreeSet<Digest> {
        std::mem::take(&mut self.unfinished_moves)
    }

    /// Counts a connection of `key`.
    pub fn hold(&mut self, key: Digest, slot: Slot) {
        self.table.hold(key, slot);
    }

    pub fn release(&mut self, key: Digest, slot: Slot, backends: &Backends, now: Time) {
        self.table.release(key, slot, now);
        if self.is_shared() {
            self.end_lease_on_backup(key, &backends[slot], now);
        }
    }

    pub fn set_route(
        &mut self,
        key: Digest,
        slot: Slot,
        origin: RouteReason,
        backends: &Backends,
        now: Time,
    ) {
        match self.sharing {
            _ if !self.is_on() => {}
            Some(_) => self.share_route(key, &backends[slot], origin, now),
            None => self.table.set_route(key, &backends[slot].label, now),
        }
    }

    #[inline]
    pub fn next_timer(&self) -> Time {
        self.expire_at
    }

    pub fn run_timer(&mut self, now: Time) {
        if now >= self.expire_at {
            self.expire_at = match self.expire(MAX_EXPIRED_AT_ONCE, now) {
                true => now,
                false if self.is_on() => now + EXPIRY_INTERVAL,
                false => Time::NEVER,
            };
        }
    }

    /// Forgets up to `limit` routes that have run out. Returns whether there may be more.
    pub fn expire(&mut self, limit: usize, now: Time) -> bool {
        self.linger.is_some_and(|linger| self.table.expire(linger, limit, now))
    }
}
