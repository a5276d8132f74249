//! The lease of a connection that is still in the process before an upgrade.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::config::Endpoint;
use crate::pool::backends::handle::Backend;
use crate::pool::grant::{Grant, Why};
use crate::pool::sticky::table::Digest;
use crate::pool::{Lease, Pool};
use crate::traffic::Bytes;

/// A backend by what it is called in any process, at any time.
#[derive(Serialize, Deserialize)]
pub struct BackendName {
    entry: Arc<str>,
    address: Endpoint,
}

/// Unlike a [`super::SavedLease`], it means the same before and after its pool is restored.
#[derive(Serialize, Deserialize)]
pub struct SavedHold {
    #[serde(flatten)]
    backend: BackendName,
    epoch: u32,
    why: Why,
    #[serde(skip_serializing_if = "Option::is_none")]
    route: Option<Digest>,
}

impl BackendName {
    pub fn of(backend: &Backend) -> Self {
        Self { entry: backend.entry.clone(), address: backend.address.clone() }
    }
}

impl Lease {
    /// For a lease whose connect has worked.
    pub fn save_hold(&self) -> SavedHold {
        let Grant { ref backend, epoch, why, route, .. } = self.grant;
        SavedHold { backend: BackendName::of(backend), epoch, why, route }
    }
}

impl Pool {
    /// Counts the connection, whatever the caps and whether or not its backend is a member.
    pub fn restore_hold(self: &Arc<Self>, saved: SavedHold) -> Lease {
        let SavedHold { backend: BackendName { entry, address }, epoch, why, route } = saved;
        let mut state = self.state.lock();
        let slot = state.find_or_insert_record(&entry, address);
        if let Some(key) = route {
            state.sticky.hold(key, slot);
        }
        state.add_load(slot, 1);
        let backend = state.records[slot].backend.clone();
        Lease::new(
            self.clone(),
            Grant { backend, epoch, why, route, moves_route: false, trial: None },
        )
    }

    /// For bytes that such connections have carried since the pool was saved.
    pub fn add_traffic(&self, backend: &BackendName, bytes: Bytes) {
        if let Some(record) = self.state.lock().find_record(&backend.entry, &backend.address) {
            record.backend.traffic.add(bytes);
        }
    }
}
