//! The checks that feed a pool. They run on the control thread.
//!
//! `schedule` says when a backend is checked, and `probe` makes one check: it opens a
//! `connection`, and hands it to the file for that kind of check, such as `http` or `steps`. A
//! `failure` becomes a reason in one place, which keeps the check's `secrets` out of it.

mod connection;
mod failure;
mod http;
mod mysql;
mod postgres;
mod probe;
mod schedule;
mod secrets;
mod steps;
mod stream;
#[cfg(test)]
mod tests;
mod udp;

use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use crate::pool::{Backend, Pool};
use crate::tasks::Tasks;

/// Between the first checks of two backends: 5,000 are started within half a second.
const FIRST_CHECK_SPACING: Duration = Duration::from_micros(100);

/// Keeps one task checking each backend of the pool.
pub async fn watch(pool: Arc<Pool>) {
    let mut changes = pool.changes();
    let mut checks = Tasks::default();
    let lanes = schedule::Lanes::new();
    let mut applied = pool.settings().clone();
    loop {
        let settings = pool.settings().clone();
        if settings.health_check != applied.health_check {
            checks = Tasks::default();
        }
        let backends = if settings.health_check.is_some() { pool.backends() } else { Vec::new() };
        let mut delay = Duration::ZERO;
        checks.keep(backends.into_iter().map(ByIdentity), |backend| {
            delay += FIRST_CHECK_SPACING;
            schedule::repeat(pool.clone(), backend.0.clone(), lanes.clone(), delay)
        });

        applied = settings;
        changes.changed().await.ok();
    }
}

/// A backend that is equal only to itself, and not to a later one with its name and address.
struct ByIdentity(Arc<Backend>);

impl PartialEq for ByIdentity {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for ByIdentity {}

impl Hash for ByIdentity {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        Arc::as_ptr(&self.0).hash(hasher);
    }
}
