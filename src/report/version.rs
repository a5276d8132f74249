//! A configuration with its layouts built: what a reload applies, and what a plan compares.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::config::{Loaded, Name};
use crate::pool::PoolSpec;

#[derive(Clone)]
pub struct Version {
    pub loaded: Arc<Loaded>,
    pub specs: BTreeMap<Name, PoolSpec>,
}

impl Version {
    /// `previous` gives the spec whose layouts a pool may keep.
    pub fn build(loaded: Loaded, previous: impl Fn(&str) -> Option<PoolSpec>) -> Self {
        let specs = loaded.config.pools.iter().map(|(name, settings)| {
            (name.clone(), PoolSpec::new(settings.clone(), previous(name).as_ref()))
        });
        Self { specs: specs.collect(), loaded: Arc::new(loaded) }
    }
}
