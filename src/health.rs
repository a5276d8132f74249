//! The checks and name look-ups that feed a pool. They run on the control thread.

mod probe;
mod resolve;

use std::collections::{HashMap, HashSet};
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use tokio_util::task::AbortOnDropHandle;

use resolve::Resolver;
pub use resolve::first_answers;

use crate::config::Host;
use crate::pool::Pool;

/// Between the first checks of two backends: 5,000 are started within half a second.
const FIRST_CHECK_SPACING: Duration = Duration::from_micros(100);

/// Keeps one task checking each backend of the pool, and one following each host name.
pub async fn watch(pool: Arc<Pool>) {
    let mut checks = Tasks::default();
    let mut names = Tasks::default();
    let mut applied = pool.settings().clone();
    loop {
        let settings = pool.settings().clone();
        if settings.health_check != applied.health_check {
            checks = Tasks::default();
        }
        // A reload is also the way to have /etc/hosts and resolv.conf read again.
        if !Arc::ptr_eq(&settings, &applied) {
            names = Tasks::default();
        }

        let backends = settings.health_check.iter().flat_map(|_| pool.backends());
        let mut delay = Duration::ZERO;
        checks.keep(backends.map(|backend| (Arc::as_ptr(&backend).addr(), backend)), |backend| {
            delay += FIRST_CHECK_SPACING;
            probe::repeat(pool.clone(), backend, delay)
        });

        let hosts = settings.backends.iter().filter_map(|entry| entry.address.host().cloned());
        let resolver = Resolver::new(&settings.resolver);
        names.keep(hosts.map(|host: Host| (host.clone(), host)), |host| {
            resolve::follow(pool.clone(), resolver.clone(), host)
        });

        applied = settings;
        pool.changed.notified().await;
    }
}

/// A task for each key.
struct Tasks<K>(HashMap<K, AbortOnDropHandle<()>>);

impl<K> Default for Tasks<K> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<K: Clone + Eq + Hash> Tasks<K> {
    /// Starts the tasks that are missing, and ends those that are no longer wanted.
    fn keep<T, F>(&mut self, wanted: impl Iterator<Item = (K, T)>, mut start: impl FnMut(T) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let mut keys = HashSet::new();
        for (key, subject) in wanted {
            keys.insert(key.clone());
            self.0
                .entry(key)
                .or_insert_with(|| AbortOnDropHandle::new(tokio::spawn(start(subject))));
        }
        self.0.retain(|key, _| keys.contains(key));
    }
}
