//! What a route needs in order to be weighed against another instance's.

/// Eight bytes, which every route has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    version: [u8; 6],
    pub origin: RouteReason,
    pub sync: SyncState,
}

/// How a key came to its backend.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum RouteReason {
    /// An ordinary placement. Another instance overrides it if the key is still connected there to
    /// a different backend that serves.
    #[default]
    Placed,
    /// Away from a backend that cannot serve; or back to one that has connections, as an objection.
    Moved,
    /// By `rebalance`. Every instance closes the connections that the key has on other backends.
    Rebalanced,
}

/// Whether the store has a route.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SyncState {
    /// It was chosen here, and its version is still that of the route which it replaced.
    #[default]
    Chosen,
    /// It is to be written again.
    Queued,
    /// The store may have lost it.
    Doubted,
    Stored,
}

impl Stamp {
    pub fn new(version: u64, origin: RouteReason, sync: SyncState) -> Self {
        let [version @ .., _, _] = version.to_le_bytes();
        Self { version, origin, sync }
    }

    /// Milliseconds since 1970 by the store's clock, or more if it took that to outdo another.
    pub fn version(self) -> u64 {
        let mut bytes = [0; 8];
        bytes[..6].copy_from_slice(&self.version);
        u64::from_le_bytes(bytes)
    }

    pub fn is_waiting(self) -> bool {
        matches!(self.sync, SyncState::Chosen | SyncState::Queued)
    }
}
