//! A configuration with its layouts built: what a reload applies, and what a plan compares.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::config::{Loaded, Name};
use crate::pool::Blueprint;

#[derive(Clone)]
pub struct Version {
    pub loaded: Arc<Loaded>,
    pub blueprints: BTreeMap<Name, Blueprint>,
}

impl Version {
    /// `previous` gives the blueprint whose layouts a pool may keep.
    pub fn build(loaded: Loaded, previous: impl Fn(&str) -> Option<Blueprint>) -> Self {
        let blueprints = loaded.config.pools.iter().map(|(name, settings)| {
            (name.clone(), Blueprint::new(settings.clone(), previous(name).as_ref()))
        });
        Self { blueprints: blueprints.collect(), loaded: Arc::new(loaded) }
    }
}
