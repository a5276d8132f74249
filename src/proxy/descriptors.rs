//! The entries that connections and sessions have in the ledger of descriptors. Each lasts as long
//! as its owner, and takes no space in it.

use crate::net::descriptors::{self, FOR_A_CONNECTION, Use};

pub struct CountedConnection(());

impl CountedConnection {
    /// For a connection that an upgrade has handed over, and that cannot be refused.
    pub fn new() -> Self {
        descriptors::add(Use::Connections, FOR_A_CONNECTION);
        Self(())
    }

    #[inline]
    pub fn if_room() -> Option<Self> {
        descriptors::try_add(Use::Connections, FOR_A_CONNECTION).then(|| Self(()))
    }
}

impl Drop for CountedConnection {
    #[inline]
    fn drop(&mut self) {
        descriptors::remove(Use::Connections, FOR_A_CONNECTION);
    }
}

pub struct CountedSession(());

impl CountedSession {
    /// For a session that an upgrade has handed over, and that cannot be refused.
    pub fn new() -> Self {
        descriptors::add(Use::Sessions, 1);
        Self(())
    }

    pub fn if_room() -> Option<Self> {
        descriptors::try_add(Use::Sessions, 1).then(|| Self(()))
    }

    pub fn count() -> u64 {
        descriptors::held(Use::Sessions)
    }
}

impl Drop for CountedSession {
    fn drop(&mut self) {
        descriptors::remove(Use::Sessions, 1);
    }
}
