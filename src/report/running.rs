//! The running state, as the control thread publishes it to whoever reports on it.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use anyhow::{Context, Result, bail};
use arc_swap::ArcSwap;
use serde::{Deserialize, Serialize};

use super::Version;
use crate::config::{Loaded, Name, Source};
use crate::pool::Pool;
use crate::proxy::Listener;
use crate::store;
use crate::text::{quoted, suggest};

/// The latest [`Running`].
pub type Shared = Arc<ArcSwap<Running>>;

#[derive(Clone)]
pub struct Running {
    pub loaded: Arc<Loaded>,
    pub listeners: Registry<Listener>,
    pub pools: Registry<Pool>,
    pub store: Option<Arc<store::Report>>,
    pub workers: usize,
    pub is_stopping: bool,
    pub history: History,
}

/// What outlives an upgrade.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct History {
    /// Goes up with each configuration that is applied.
    pub generation: u64,
    /// In seconds since 1970.
    pub started_at: u64,
    pub upgrades: u64,
    pub reloads_applied: u64,
    pub reloads_rejected: u64,
    pub last_reload: LastReload,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LastReload {
    pub ok: bool,
    /// In seconds since 1970.
    pub at: u64,
    pub error: Option<String>,
}

pub type ByName<T> = BTreeMap<Arc<str>, Arc<T>>;

/// Listeners or pools by name.
pub struct Registry<T> {
    pub current: ByName<T>,
    removed: BTreeMap<Arc<str>, Removed<T>>,
}

/// One that has left the configuration. It lives as long as its connections do.
struct Removed<T> {
    item: Weak<T>,
    /// Its part of the file that last had it, from which an upgrade can make it again.
    source: Source,
}

impl<T> Clone for Removed<T> {
    fn clone(&self) -> Self {
        Self { item: self.item.clone(), source: self.source.clone() }
    }
}

impl<T> Default for Registry<T> {
    fn default() -> Self {
        Self { current: BTreeMap::new(), removed: BTreeMap::new() }
    }
}

impl<T> Clone for Registry<T> {
    fn clone(&self) -> Self {
        Self { current: self.current.clone(), removed: self.removed.clone() }
    }
}

impl<T> Registry<T> {
    pub fn get(&self, name: &str) -> Option<Arc<T>> {
        self.current.get(name).cloned().or_else(|| self.removed.get(name)?.item.upgrade())
    }

    /// `removed` is the text that it lives by, if it has left the configuration.
    pub fn insert(&mut self, name: Arc<str>, item: &Arc<T>, removed: Option<&Source>) {
        match removed {
            Some(source) => {
                let removed = Removed { item: Arc::downgrade(item), source: source.clone() };
                self.removed.insert(name, removed);
            }
            None => {
                self.current.insert(name, item.clone());
            }
        }
    }

    /// Each with the text that it lives by, if it has been removed.
    pub fn all(&self) -> impl Iterator<Item = (&Arc<str>, Arc<T>, Option<&Source>)> {
        let current = self.current.iter().map(|(name, item)| (name, item.clone(), None));
        let removed = self.removed.iter().filter_map(|(name, removed)| {
            Some((name, removed.item.upgrade()?, Some(&removed.source)))
        });
        current.chain(removed)
    }

    /// The state after a reload to these items. `source` has the settings of those that it removes.
    pub fn succeeded_by(&self, current: ByName<T>, source: &Source) -> Self {
        let mut next = Self { current, removed: BTreeMap::new() };
        for (name, item, last_source) in self.all() {
            if !next.current.contains_key(name) {
                next.insert(name.clone(), &item, Some(last_source.unwrap_or(source)));
            }
        }
        next
    }
}

impl Running {
    pub fn version(&self) -> Version {
        let pools = self.pools.current.iter();
        let specs = pools.map(|(name, pool)| (Name(name.clone()), pool.spec()));
        Version { loaded: self.loaded.clone(), specs: specs.collect() }
    }

    pub fn pool(&self, name: &str) -> Result<Arc<Pool>> {
        self.pools.get(name).with_context(|| {
            let known = self.pools.current.keys().map(|name| &**name);
            format!("unknown pool {}; {}", quoted(name), suggest(name, known))
        })
    }

    /// A pool that places by key.
    pub fn hashing_pool(&self, name: &str) -> Result<Arc<Pool>> {
        let pool = self.pool(name)?;
        let algorithm = pool.settings().algorithm;
        if !algorithm.has_order() {
            bail!("pool {} uses `{algorithm}`, which does not place by key", quoted(name));
        }
        Ok(pool)
    }

    pub fn connections(&self) -> usize {
        self.listeners.all().map(|(_, listener, _)| listener.active() as usize).sum()
    }
}
