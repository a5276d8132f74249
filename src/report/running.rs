//! The running state, as the control thread publishes it to whoever reports on it.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use anyhow::{Context, Result, bail};
use arc_swap::ArcSwap;
use serde::{Deserialize, Serialize};

use crate::config::{Loaded, Source};
use crate::pool::Pool;
use crate::proxy::Listener;
use crate::text::{quoted, suggest};

/// The latest [`Running`].
pub type Shared = Arc<ArcSwap<Running>>;

#[derive(Clone)]
pub struct Running {
    pub loaded: Arc<Loaded>,
    pub listeners: Known<Listener>,
    pub pools: Known<Pool>,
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

/// Listeners or pools by name.
pub struct Known<T> {
    pub current: BTreeMap<Arc<str>, Arc<T>>,
    /// Those that have left the configuration live as long as their connections do. Each comes
    /// with the file that last had it, from which an upgrade can make it again.
    pub removed: BTreeMap<Arc<str>, (Weak<T>, Source)>,
}

impl<T> Default for Known<T> {
    fn default() -> Self {
        Self { current: BTreeMap::new(), removed: BTreeMap::new() }
    }
}

impl<T> Clone for Known<T> {
    fn clone(&self) -> Self {
        Self { current: self.current.clone(), removed: self.removed.clone() }
    }
}

impl<T> Known<T> {
    pub fn get(&self, name: &str) -> Option<Arc<T>> {
        self.current.get(name).cloned().or_else(|| self.removed.get(name)?.0.upgrade())
    }

    /// `removed` is its last file, if it has left the configuration.
    pub fn insert(&mut self, name: Arc<str>, item: &Arc<T>, removed: Option<&Source>) {
        match removed {
            Some(source) => drop(self.removed.insert(name, (Arc::downgrade(item), source.clone()))),
            None => drop(self.current.insert(name, item.clone())),
        }
    }

    /// Each with its last file if it has been removed.
    pub fn all(&self) -> impl Iterator<Item = (&Arc<str>, Arc<T>, Option<&Source>)> {
        let current = self.current.iter().map(|(name, item)| (name, item.clone(), None));
        let removed = self.removed.iter();
        current.chain(
            removed.filter_map(|(name, (item, file))| Some((name, item.upgrade()?, Some(file)))),
        )
    }

    /// The state after a reload away from `source` to these items.
    pub fn succeeded_by(&self, current: BTreeMap<Arc<str>, Arc<T>>, source: &Source) -> Self {
        let gone = self.all().filter(|(name, ..)| !current.contains_key(*name));
        let removed = gone.map(|(name, item, file)| {
            (name.clone(), (Arc::downgrade(&item), file.unwrap_or(source).clone()))
        });
        Self { removed: removed.collect(), current }
    }
}

impl Running {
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
        if !algorithm.hashes() {
            bail!("pool {} uses `{algorithm}`, which does not place by key", quoted(name));
        }
        Ok(pool)
    }

    pub fn connections(&self) -> usize {
        self.listeners.all().map(|(_, listener, _)| listener.active() as usize).sum()
    }
}
