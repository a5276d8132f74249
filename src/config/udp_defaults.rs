//! The defaults that differ for UDP from those of TCP.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::quantity::{Number, Span};
use super::tree::Tree;
use super::value::Off;
use super::{Config, Listener, Name, Protocol};

/// Each session takes one of the machine's source ports, of which Linux has 28,232 by default.
const DEFAULT_SESSIONS: u32 = 16_384;
const DEFAULT_IDLE_TIMEOUT: Span = Span::seconds(60);

impl Listener {
    pub fn is_udp(&self) -> bool {
        self.protocol == Protocol::Udp
    }
}

impl Config {
    /// The pools that listeners of this protocol send clients to.
    pub fn pools_over(&self, protocol: Protocol) -> BTreeSet<Name> {
        let listeners = self.listeners.values().filter(|it| it.protocol == protocol);
        listeners.flat_map(|listener| listener.pools()).cloned().collect()
    }

    /// For a file that has just been read, whose settings nobody shares yet.
    pub(super) fn apply_udp_defaults(&mut self, tree: &Tree) {
        for (name, listener) in &mut self.listeners {
            let Some(listener) = Arc::get_mut(listener).filter(|it| it.is_udp()) else { continue };
            if !tree.has(&["listeners", name, "idle_timeout"]) {
                listener.idle_timeout = Off(Some(DEFAULT_IDLE_TIMEOUT));
            }
            if !tree.has(&["listeners", name, "max_connections"]) {
                listener.max_connections = Off(Some(Number(DEFAULT_SESSIONS)));
            }
        }
        // The default check is a TCP connect, which such backends may well refuse.
        for name in self.pools_over(Protocol::Udp).difference(&self.pools_over(Protocol::Tcp)) {
            if let Some(pool) = self.pools.get_mut(name).and_then(Arc::get_mut)
                && !tree.has(&["pools", name, "health_check"])
            {
                pool.health_check = Off(None);
            }
        }
    }
}
