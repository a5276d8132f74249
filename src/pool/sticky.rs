//! The route table: which backend each recent key is on.
//!
//! Trees, not hash maps: growing a large hash map would stall every worker behind the pool's lock.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::Time;
use crate::placement::md5;

/// About 150 MB. When full, the key that has been idle longest is forgotten.
pub const MOST_KEYS: usize = 1_000_000;

/// A key of any length in a fixed size; tokens may be secrets, and are not kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Digest(u64, u64);

impl Digest {
    pub fn of(key: &[u8]) -> Self {
        let digest = u128::from_le_bytes(md5(key));
        Self((digest >> 64) as u64, digest as u64)
    }
}

pub struct Route {
    pub label: Arc<str>,
    pub connections: u32,
    /// When it last changed.
    touched: Time,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct SavedRoute(Digest, Arc<str>, Time);

#[derive(Default)]
pub struct Sticky {
    routes: BTreeMap<Digest, Route>,
    /// The routes without connections, oldest first.
    idle: BTreeSet<(Time, Digest)>,
}

impl Sticky {
    pub fn len(&self) -> usize {
        self.routes.len()
    }

    pub fn get(&self, key: Digest, linger: Duration, now: Time) -> Option<&Route> {
        self.routes.get(&key).filter(|route| route.connections > 0 || now < route.touched + linger)
    }

    /// Counts a connection of `key`, and routes the key to `label` if that is given. Returns
    /// whether the key is in the table.
    pub fn hold(&mut self, key: Digest, label: Option<&Arc<str>>, now: Time) -> bool {
        if let Some(label) = label
            && !self.routes.contains_key(&key)
            && (self.len() < MOST_KEYS || self.forget_oldest())
        {
            self.routes.insert(key, Route { label: label.clone(), connections: 1, touched: now });
            return true;
        }
        self.edit(key, now, |route| {
            route.connections += 1;
            route.label = label.unwrap_or(&route.label).clone();
        })
    }

    pub fn release(&mut self, key: Digest, now: Time) {
        self.edit(key, now, |route| route.connections = route.connections.saturating_sub(1));
    }

    pub fn reroute(&mut self, key: Digest, label: &Arc<str>, now: Time) {
        self.edit(key, now, |route| route.label = label.clone());
    }

    /// Forgets up to `most` keys that have lingered enough. Returns whether there may be more.
    pub fn expire(&mut self, linger: Duration, most: usize, now: Time) -> bool {
        (0..most).all(|_| {
            self.idle.first().is_some_and(|(since, _)| now >= *since + linger)
                && self.forget_oldest()
        })
    }

    /// Of the next `count` routes `after` a key, those that changed `since`; and the last key seen.
    pub fn page(
        &self,
        after: Option<Digest>,
        count: usize,
        since: Time,
    ) -> (Vec<SavedRoute>, Option<Digest>) {
        let from = after.map_or(Bound::Unbounded, Bound::Excluded);
        let (mut saved, mut last) = (Vec::new(), None);
        for (&key, route) in self.routes.range((from, Bound::Unbounded)).take(count) {
            last = Some(key);
            if route.touched >= since {
                saved.push(SavedRoute(key, route.label.clone(), route.touched));
            }
        }
        (saved, last)
    }

    /// The route starts idle; its connections hold it again as they are restored.
    pub fn restore(&mut self, SavedRoute(key, label, touched): SavedRoute) {
        if let Some(old) = self.routes.insert(key, Route { label, connections: 0, touched }) {
            self.idle.remove(&(old.touched, key));
        }
        self.idle.insert((touched, key));
        if self.len() > MOST_KEYS {
            self.forget_oldest();
        }
    }

    fn edit(&mut self, key: Digest, now: Time, edit: impl FnOnce(&mut Route)) -> bool {
        let Some(route) = self.routes.get_mut(&key) else { return false };
        if route.connections == 0 {
            self.idle.remove(&(route.touched, key));
        }
        edit(route);
        route.touched = route.touched.max(now);
        if route.connections == 0 {
            self.idle.insert((route.touched, key));
        }
        true
    }

    fn forget_oldest(&mut self) -> bool {
        self.idle.pop_first().and_then(|(_, key)| self.routes.remove(&key)).is_some()
    }
}
