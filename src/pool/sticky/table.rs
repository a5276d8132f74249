//! The route table: which backend each recent key is on.
//!
//! Trees, not hash maps: growing a large hash map would stall every worker behind the pool's lock.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::stamp::Stamp;
use crate::clock::Time;
use crate::placement::md5;
use crate::pool::backends::handle::Slot;
use crate::pool::backends::label::Label;

/// About 150 MB. When full, the key that has been idle longest is forgotten.
pub const MAX_KEYS: usize = 1_000_000;

/// A key of any length in a fixed size; tokens may be secrets, and are not kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Digest(u64, u64);

impl Digest {
    pub fn of(key: &[u8]) -> Self {
        Self::from_md5(md5(key))
    }

    pub fn from_md5(md5: [u8; 16]) -> Self {
        let digest = u128::from_le_bytes(md5);
        Self((digest >> 64) as u64, digest as u64)
    }

    pub fn md5(self) -> [u8; 16] {
        (u128::from(self.0) << 64 | u128::from(self.1)).to_le_bytes()
    }
}

#[derive(Clone)]
pub struct Route {
    pub label: Label,
    /// When it, or its key's connections, last changed. With a store, when its lease ends.
    pub touched: Time,
    pub stamp: Stamp,
}

/// The key, the label, when it was touched, and its stamp if it has been shared.
#[derive(Debug, Serialize, Deserialize)]
pub struct SavedRoute(
    Digest,
    Arc<str>,
    Time,
    #[serde(default, skip_serializing_if = "Stamp::is_default")] Stamp,
);

/// Part of the table.
pub struct Page {
    pub routes: Vec<SavedRoute>,
    /// The next page starts after it; `None` at the end.
    pub last: Option<Digest>,
}

#[derive(Default)]
pub struct Routes {
    by_key: BTreeMap<Digest, Route>,
    /// Those whose key has no connection, oldest first.
    idle: BTreeSet<(Time, Digest)>,
}

#[derive(Default)]
pub struct Sticky {
    routes: Routes,
    /// Each key's connections on each backend. Leases keep these up, so unlike the routes they
    /// stay when `sticky` is turned off.
    connections: BTreeMap<(Digest, Slot), u32>,
}

impl Sticky {
    pub fn len(&self) -> usize {
        self.routes.by_key.len()
    }

    /// The label of the backend that `key` is routed to.
    pub fn route(&self, key: Digest, linger: Duration, now: Time) -> Option<&Label> {
        let route = self.routes.by_key.get(&key)?;
        (now < route.touched + linger || self.is_connected(key)).then_some(&route.label)
    }

    /// Even one that has lingered enough.
    pub fn get(&self, key: Digest) -> Option<&Route> {
        self.routes.by_key.get(&key)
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

    /// Forgets up to `most` keys that have lingered enough. Returns whether there may be more.
    pub fn expire(&mut self, linger: Duration, most: usize, now: Time) -> bool {
        for _ in 0..most {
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
    pub fn take_routes(&mut self) -> Routes {
        std::mem::take(&mut self.routes)
    }

    /// Of the next `count` routes `after` a key, those that are `wanted`.
    pub fn page(
        &self,
        after: Option<Digest>,
        count: usize,
        wanted: impl Fn(&Route) -> bool,
    ) -> Page {
        let from = after.map_or(Bound::Unbounded, Bound::Excluded);
        let mut page = Page { routes: Vec::new(), last: None };
        for (&key, route) in self.routes.by_key.range((from, Bound::Unbounded)).take(count) {
            page.last = Some(key);
            if wanted(route) {
                page.routes.push(SavedRoute(
                    key,
                    route.label.text().clone(),
                    route.touched,
                    route.stamp,
                ));
            }
        }
        page
    }

    /// A route starts idle; its connections hold it again as they are restored.
    pub fn restore(&mut self, routes: Vec<SavedRoute>) {
        let mut labels = HashMap::new();
        for SavedRoute(key, text, touched, stamp) in routes {
            let label = labels.entry(text.clone()).or_insert_with(|| Label::new(text));
            self.put(key, Route { label: label.clone(), touched, stamp });
        }
    }
}
