//! Keeping the routes of keys that are in use here alive everywhere.
//!
//! Such a route is marked as touched some way into the future: it has a lease. So most connections
//! write nothing, and neither an end of one nor the death of an instance has to be announced.

use std::time::Duration;

use super::digest::Digest;
use super::stamp::{RouteReason, SyncState};
use super::table::{MAX_KEYS, Route};
use super::{PAGE, Sticky};
use crate::clock::Time;
use crate::pool::backends::{Backends, Label, Record};
use crate::pool::tier::Tier;

/// A lease is renewed half way. So the store may be late by half of this before a `sticky: 0s`
/// route lapses.
const MIN_LEASE: Duration = Duration::from_secs(3);
/// Leases are renewed half way, so this keeps renewals to 10,000 a second.
const LEASE_FOR_A_KEY: Duration = Duration::from_micros(200);
/// A route that ends within this time of its version has had no lease.
const LEASE_MARGIN: Duration = Duration::from_secs(1);
const SWEEPS_IN_A_LEASE: u32 = 8;

/// A slow walk over the keys that have connections.
#[derive(Default)]
pub struct Sweep {
    after: Option<Digest>,
    stepped_at: Time,
}

impl Sticky {
    pub(super) fn linger(&self) -> Duration {
        self.linger.unwrap_or_default()
    }

    pub(super) fn lease(&self) -> Duration {
        self.lease_among(self.table.connected_keys())
    }

    /// How long a route waits for a client that `rebalance` has closed.
    pub(super) fn time_to_return(&self) -> Duration {
        MIN_LEASE.min(self.linger() / 2)
    }

    /// Whether some instance's `rebalance` has moved this key `since` then.
    pub fn was_rebalanced(&self, key: Digest, since: Time) -> bool {
        let clock = self.sharing.as_ref().and_then(|sharing| sharing.clock);
        self.table.get(key).zip(clock).is_some_and(|(Route { stamp, .. }, clock)| {
            stamp.origin == RouteReason::Rebalanced && clock.to_local(stamp.version()) >= since
        })
    }

    pub(super) fn longest_lease(&self) -> Duration {
        self.lease_among(MAX_KEYS)
    }

    fn lease_among(&self, keys: usize) -> Duration {
        let for_load = LEASE_FOR_A_KEY * keys.min(MAX_KEYS) as u32;
        MIN_LEASE.max(self.linger() / 10).max(for_load)
    }

    pub(super) fn is_connected_to(&self, key: Digest, label: &Label, backends: &Backends) -> bool {
        self.connected_records(key, backends).any(|record| record.label == *label)
    }

    /// The backends on which `key` has connections.
    pub(super) fn connected_records<'a>(
        &self,
        key: Digest,
        backends: &'a Backends,
    ) -> impl Iterator<Item = &'a Record> {
        self.table.backends_of(key).map(|slot| &backends[slot])
    }

    /// Whether some instance may have a connection of `key` on this backup. That is assumed until
    /// one reports that its last has ended, and nobody objects. A lease that merely runs out proves
    /// nothing, since its holder may be unable to reach the store.
    pub fn may_be_connected(&self, key: Digest, backup: &Record, now: Time) -> bool {
        let is_held = |route: &Route| {
            route.label == backup.label && (self.is_recovering() || self.was_leased(route))
        };
        self.disputed_label(key, now) == Some(&backup.label)
            || self.is_shared() && self.table.get(key).is_some_and(is_held)
    }

    /// Whether anybody has taken a lease on this version of a route.
    pub(super) fn was_leased(&self, route: &Route) -> bool {
        let clock = self.sharing.as_ref().and_then(|sharing| sharing.clock);
        let decided_at = clock.map(|clock| clock.to_local(route.stamp.version()));
        route.stamp.sync != SyncState::Chosen
            && decided_at.is_none_or(|at| route.touched > at + LEASE_MARGIN)
    }

    pub(super) fn is_recovering(&self) -> bool {
        self.sharing.as_ref().is_some_and(|sharing| sharing.objections.is_recovering())
    }

    /// A client of `key` is sent to this backend.
    pub(super) fn share_route(
        &mut self,
        key: Digest,
        record: &Record,
        origin: RouteReason,
        now: Time,
    ) {
        let known = self.table.get(key);
        // A client that follows its key to a disputed backend must not decide the dispute.
        if origin == RouteReason::Placed
            && self.disputed_label(key, now) == Some(&record.label)
            && known.is_some_and(|route| route.label != record.label)
        {
            return;
        }
        let is_announced =
            |it: &&Route| origin != RouteReason::Rebalanced || it.stamp.origin == origin;
        let is_kept = |it: &&Route| it.label == record.label && now < it.touched + self.linger();
        let Some(route) = known.filter(is_kept).filter(is_announced) else {
            let replaced = known.map(|route| route.stamp);
            // Another instance may still have this key connected to the old backend. Later clients
            // go there until that instance has had time to object. If it does, its route wins
            // despite this client's connection.
            if let Some(leased) =
                known.filter(|it| it.touched > now && it.label != record.label).cloned()
            {
                self.with_objections(|objections| objections.open(key, &leased.label));
            }
            return self.choose_route(key, record.label.clone(), origin, replaced, now);
        };
        let lease = self.lease();
        if route.touched < now + lease / 2 {
            // A lease on a backup stands for a connection, and is taken when the route is sent.
            let is_early = route.stamp.sync == SyncState::Chosen || record.tier == Tier::Backup;
            let touched = route.touched.max(if is_early { now } else { now + lease });
            self.put_and_send(key, Route { touched, ..route.clone() });
        }
    }

    /// A key leaves a backup once it has no connection there, so the end of this instance's last one
    /// is reported, by a new version without a lease. An instance that still has one objects, by
    /// taking a new lease.
    pub(super) fn end_lease_on_backup(&mut self, key: Digest, record: &Record, now: Time) {
        if record.tier == Tier::Backup
            && self.table.connections(key, record.backend.slot()) == 0
            && let Some(route) = self.table.get(key).filter(|it| it.label == record.label).cloned()
        {
            self.with_objections(|objections| objections.open(key, &route.label));
            self.choose_route(key, route.label, RouteReason::Placed, Some(route.stamp), now);
        }
    }

    /// Takes the sweep as far as the time since its last step calls for.
    pub(super) fn renew_some(&mut self, backends: &Backends, now: Time) {
        let period = self.lease() / SWEEPS_IN_A_LEASE;
        let Some(sharing) = &mut self.sharing else { return };
        let sweep = &mut sharing.sweep;
        let part = (now - sweep.stepped_at).div_duration_f64(period).min(1.0);
        let count = ((self.table.connected_keys() as f64 * part) as usize).min(8 * PAGE);
        if count == 0 {
            return;
        }
        let rest = self.table.connected_after(sweep.after);
        let keys: Vec<_> = rest.chain(self.table.connected_after(None)).take(count).collect();
        *sweep = Sweep { after: keys.last().copied(), stepped_at: now };
        for key in keys {
            self.renew(key, backends, now);
        }
    }

    /// For a key that has stayed connected while reloads turned `sticky` off and on.
    fn restore_route(&mut self, key: Digest, backends: &Backends, now: Time) {
        let serving = self.connected_records(key, backends).filter(|record| record.serves()).last();
        if let Some(record) = serving
            && self.is_on()
        {
            self.choose_route(key, record.label.clone(), RouteReason::Placed, None, now);
        }
    }

    fn renew(&mut self, key: Digest, backends: &Backends, now: Time) {
        if self.table.get(key).is_none() {
            return self.restore_route(key, backends, now);
        }
        let renew_before = now + self.lease() / 2;
        let is_due = |route: &&Route| route.touched < renew_before && !route.stamp.is_waiting();
        let Some(route) = self.table.get(key).filter(is_due).cloned() else { return };
        if self.is_connected_to(key, &route.label, backends) {
            return self.put_and_send(key, route);
        }
        // The key's connections here are on other backends. If no instance renews the route in
        // time, the key has no connection to the route's backend, and the route moves to one where
        // it has.
        if now < route.touched + self.time_to_return() {
            return;
        }
        let serving = self.connected_records(key, backends).filter(|record| record.serves());
        let heir = serving.min_by_key(|record| record.tier == Tier::Backup);
        match heir.map(|record| record.label.clone()) {
            Some(label) => {
                self.choose_route(key, label, RouteReason::Placed, Some(route.stamp), now)
            }
            // An instance that has a better backend for the route gets the first turn.
            None if now < route.touched + self.time_to_return() * 3 / 2 => {}
            None => self.put_and_send(key, Route { touched: now + self.lease(), ..route }),
        }
    }
}
