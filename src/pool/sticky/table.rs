//! The route table: which backend each recent key is on.
//!
//! Trees, not hash maps: growing a large hash map would stall every worker behind the pool's lock.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::time::Duration;

use super::digest::Digest;
use super::stamp::Stamp;
use crate::clock::Time;
use crate::pool::backends::{Label, Slot};

/// About 150 MB. When full, the key that has been idle longest is forgotten.
pub const MAX_KEYS: usize = 1_000_000;

#[derive(Clone)]
pub struct Route {
    pub label: Label,
    /// The route expires `sticky` after this time, unless the key is connected. It is the time of
    /// the last change or, with a store, the end of the route's lease, which may lie in the future.
    pub touched: Time,
    pub stamp: Stamp,
}

#[derive(Default)]
pub struct RoutesByKey {
    by_key: BTreeMap<Digest, Route>,
    /// Those whose key has no connection, oldest first.
    idle: BTreeSet<(Time, Digest)>,
}

#[derive(Default)]
pub struct RouteTable {
    routes: RoutesByKey,
    /// Each key's connections on each backend. Leases keep these up, so unlike the routes they
    /// stay when `sticky` is turned off.
    connections: BTreeMap<(Digest, Slot), u32>,
}

impl RouteTable {
    pub fn len(&self) -> usize {
        self.routes.by_key.len()
    }

    /// The label of the backend that `key` is routed to.
    pub fn route(&self, key: Digest, linger: Duration, now: Time) -> Option<&Label> {
        let route = self.routes.by_key.get(&key)?;
        (now < route.touched + linger || self.is_connected(key)).then_some(&route.label)
    }

    /// The key's route, even if it has run out.
    pub fn get(&self, key: Digest) -> Option<&Route> {
        self.routes.by_key.get(&key)
    }

    pub fn routes_after(&self, after: Option<Digest>) -> impl Iterator<Item = (Digest, &Route)> {
        let from = after.map_or(Bound::Unbounded, Bound::Excluded);
        self.routes.by_key.range((from, Bound::Unbounded)).map(|(&key, route)| (key, route))
    }

    pub fn stamps_after(
        &mut self,
        after: Option<Digest>,
    ) -> impl Iterator<Item = (Digest, &mut Stamp)> {
        let from = after.map_or(Bound::Unbounded, Bound::Excluded);
        let routes = self.routes.by_key.range_mut((from, Bound::Unbounded));
        routes.map(|(&key, route)| (key, &mut route.stamp))
    }

    /// A key counts once for each backend that it has connections on.
    pub fn connected_keys(&self) -> usize {
        self.connections.len()
    }

    pub fn connected_after(&self, after: Option<Digest>) -> impl Iterator<Item = Digest> {
        let from = after.map_or(Bound::Unbounded, |key| Bound::Excluded((key, Slot::MAX)));
        self.connections.range((from, Bound::Unbounded)).map(|((key, _), _)| *key)
    }

    /// The backends on which `key` has connections.
    pub fn backends_of(&self, key: Digest) -> impl Iterator<Item = Slot> {
        self.connections.range((key, 0)..=(key, Slot::MAX)).map(|((_, slot), _)| *slot)
    }

    pub fn connections(&self, key: Digest, slot: Slot) -> u32 {
        self.connections.get(&(key, slot)).copied().unwrap_or(0)
    }

    pub fn is_connected(&self, key: Digest) -> bool {
        self.backends_of(key).next().is_some()
    }

    /// Counts a connection of `key`.
    pub fn hold(&mut self, key: Digest, slot: Slot) {
        *self.connections.entry((key, slot)).or_default() += 1;
        if let Some(route) = self.routes.by_key.get(&key) {
            self.routes.idle.remove(&(route.touched, key));
        }
    }

    pub fn release(&mut self, key: Digest, slot: Slot, now: Time) {
        if let Entry::Occupied(mut count) = self.connections.entry((key, slot)) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
        if !self.is_connected(key)
            && let Some(route) = self.routes.by_key.get_mut(&key)
        {
            route.touched = route.touched.max(now);
            self.routes.idle.insert((route.touched, key));
        }
    }

    pub fn set_route(&mut self, key: Digest, label: &Label, now: Time) {
        self.put(key, Route { label: label.clone(), touched: now, stamp: Stamp::default() });
    }

    /// A new key is left out if the table is full of keys that have connections.
    pub fn put(&mut self, key: Digest, route: Route) {
        let touched = route.touched;
        if let Some(old) = self.routes.by_key.insert(key, route) {
            if old.touched == touched {
                return;
            }
            self.routes.idle.remove(&(old.touched, key));
        }
        if !self.is_connected(key) {
            self.routes.idle.insert((touched, key));
        }
        if self.len() > MAX_KEYS {
            let oldest_idle = self.routes.idle.pop_first().map(|(_, key)| key);
            self.routes.by_key.remove(&oldest_idle.unwrap_or(key));
        }
    }

    /// Forgets up to `limit` keys that have lingered enough. Returns whether there may be more.
    pub fn expire(&mut self, linger: Duration, limit: usize, now: Time) -> bool {
        for _ in 0..limit {
            let Some(&(since, key)) = self.routes.idle.first() else { return false };
            if now < since + linger {
                return false;
            }
            self.routes.idle.pop_first();
            self.routes.by_key.remove(&key);
        }
        true
    }

    /// They take a while to free.
    pub fn take_routes(&mut self) -> RoutesByKey {
        std::mem::take(&mut self.routes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pool::tests::at;

    #[test]
    fn a_full_route_table_forgets_the_key_that_has_been_idle_longest() {
        let (mut table, label, hour) =
            (RouteTable::default(), Label::new("a"), Duration::from_secs(3600));
        let key = |number: usize| Digest::of(&number.to_le_bytes());
        let connect = |table: &mut RouteTable, number, now| {
            table.hold(key(number), 0);
            table.set_route(key(number), &label, at(now));
            table.route(key(number), hour, at(now)).is_some()
        };
        assert!((0..MAX_KEYS).all(|number| connect(&mut table, number, 0.0)));
        assert!(!connect(&mut table, MAX_KEYS, 0.0), "keys in use are never forgotten");

        table.release(key(7), 0, at(1.0));
        table.release(key(3), 0, at(2.0));
        assert!(connect(&mut table, MAX_KEYS, 3.0));
        assert_eq!(
            [7, 3].map(|number| table.route(key(number), hour, at(3.0)).is_some()),
            [false, true]
        );
        assert_eq!(table.len(), MAX_KEYS);
    }
}
