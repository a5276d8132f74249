//! A claim is the share that a connection has in the limits of its listener and its pool. In an
//! upgrade it is sent ahead of the connection, so that the new process can keep every limit while
//! the old one still holds the sockets.

use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Connection;
use crate::net::descriptors::Promised;
use crate::pool::{Lease, Pool, SavedEstablished};
use crate::proxy::listener::{Admission, Listener};

#[derive(Serialize, Deserialize)]
pub struct SavedClaim {
    pub listener: Arc<str>,
    /// A client amid its TLS handshake has no pool yet, and no lease.
    pub pool: Option<Arc<str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    client: Option<IpAddr>,
    lease: Option<SavedEstablished>,
}

/// Dropping it gives back what it holds, as the connection's end would.
pub struct Claim {
    pub(super) admission: Admission,
    pub(super) lease: Option<Lease>,
    _descriptors: Promised,
}

impl Connection {
    pub fn save_claim(&self) -> SavedClaim {
        SavedClaim {
            listener: self.client.listener().name.clone(),
            pool: self.lease().map(|lease| lease.pool().name().clone()),
            client: self.client.address.map(|address| address.ip()),
            lease: self.lease().map(Lease::save_established),
        }
    }
}

impl SavedClaim {
    pub fn restore(self, listener: &Arc<Listener>, pool: Option<&Arc<Pool>>) -> Claim {
        Claim {
            admission: Admission::restore(listener.clone(), self.client),
            lease: pool.zip(self.lease).map(|(pool, lease)| pool.restore_established(lease)),
            _descriptors: Promised::new(),
        }
    }
}
