//! Making the old process's pools and listeners again, in the new one.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::Setup;
use crate::clock::Time;
use crate::config::Config;
use crate::control::Control;
use crate::pool::{Pool, PoolSpec};
use crate::proxy::{Listener, Routes};
use crate::report::Registry;

/// Everything by name, held so that what has been removed lives until its connections come.
pub struct Rebuilt {
    pub listeners: HashMap<Arc<str>, Arc<Listener>>,
    pub pools: HashMap<Arc<str>, Arc<Pool>>,
}

impl Rebuilt {
    pub fn listener(&self, name: &str) -> Result<&Arc<Listener>> {
        self.listeners.get(name).with_context(|| format!("listener `{name}` was not announced"))
    }

    pub fn pool(&self, name: &str) -> Result<&Arc<Pool>> {
        self.pools.get(name).with_context(|| format!("pool `{name}` was not announced"))
    }
}

impl Control {
    /// Makes the old process's pools and listeners, from the files that it made them from.
    pub(super) fn rebuild(&mut self, setup: Setup) -> Result<Rebuilt> {
        setup.ticket_keys.restore();
        let revive = |source| Config::revive(source, &self.options.file);
        let mut files = setup.sources.into_iter().map(revive).collect::<Result<Vec<_>, _>>()?;
        let file = |index: usize| files.get(index).context("a file is missing");
        let mut rebuilt = Rebuilt { listeners: HashMap::new(), pools: HashMap::new() };
        let mut listeners = Registry::default();
        let mut pools = Registry::default();

        // The first file is the running one. What lives by another has been removed.
        for (name, &index) in &setup.pools {
            let file = file(index)?;
            let settings = file.config.pools.get(&**name).context("a pool is missing")?;
            let spec = PoolSpec::new(settings.clone(), None);
            let pool = Pool::new(name.clone(), spec, Vec::new(), Time::now());
            let last_source = (index > 0).then_some(&file.source);
            if last_source.is_some() {
                pool.retire(Time::now());
            }
            pools.insert(name.clone(), &pool, last_source);
            rebuilt.pools.insert(name.clone(), pool);
        }
        for (name, &index) in &setup.listeners {
            let file = file(index)?;
            let settings = file.config.listeners.get(&**name).context("a listener is missing")?;
            let routes = Routes::new(settings.clone(), |name| rebuilt.pools.get(name).cloned());
            let listener = Listener::new(name.clone(), routes);
            let last_source = (index > 0).then_some(&file.source);
            listeners.insert(name.clone(), &listener, last_source);
            rebuilt.listeners.insert(name.clone(), listener);
        }

        let loaded = Arc::new(files.drain(..).next().context("the running file is missing")?);
        self.sockets.of_socket_unit = setup.of_socket_unit;
        self.sockets.owners = self.owners(&loaded);
        self.publish(|running| {
            running.loaded = loaded;
            running.listeners = listeners;
            running.pools = pools;
        });
        Ok(rebuilt)
    }
}
