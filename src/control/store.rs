//! The life of the store's task.

use std::net::UdpSocket;

use super::Control;
use crate::config::{Endpoint, Listener, RedisServer};
use crate::proxy::Backlog;
use crate::store::{self, Store};

impl Control {
    /// Starts, replaces or ends it, as the running configuration calls for.
    pub(super) fn update_store(&mut self) {
        let running = self.running.load_full();
        let wanted = running.loaded.config.store.as_ref();
        let stays =
            self.store.as_ref().zip(wanted).is_some_and(|(store, it)| store.has_settings(it));
        if !stays {
            self.store = None;
        }
        match wanted {
            Some(settings) => {
                let store = self.store.get_or_insert_with(|| Store::start(settings.clone()));
                store.set_certificates(settings.clone());
                store.set_pools(&running.pools.current);
            }
            None => running.pools.current.values().for_each(|pool| pool.stop_sharing()),
        }
        self.publish(|running| running.store = self.store.as_ref().map(Store::report));
    }

    /// Clients wait at the sockets meanwhile.
    pub(super) async fn load_store(&mut self) {
        self.open_way_to_store().await;
        if let Some(store) = &self.store {
            self.events.stop.unless_raised(store.first_load()).await.ok();
        }
    }

    /// If the store is reached through a listener of this process, that one cannot wait for the
    /// load, and starts to accept before the others.
    async fn open_way_to_store(&mut self) {
        let running = self.running.load_full();
        let Some(store) = &*running.loaded.config.store else { return };
        let RedisServer::At(address) = &store.redis.server else { return };
        // Without a listener on that port, a name is not worth looking up twice.
        let listeners = &running.loaded.config.listeners;
        let mut ports = listeners.values().flat_map(|listener| listener.listen.ports());
        if address.host().is_some_and(|host| !ports.any(|port| Some(port) == host.port)) {
            return;
        }
        let endpoints = store::endpoints_of(address).await.unwrap_or_default();
        let is_on_the_way = |name: &str| {
            listeners.get(name).is_some_and(|it| endpoints.iter().any(|at| listens_at(it, at)))
        };
        if listeners.keys().any(|name| is_on_the_way(name)) {
            let mut listening = self.assign_sockets().listening;
            for sockets in &mut listening {
                sockets.retain(|socket| is_on_the_way(&socket.listener.name));
            }
            self.workers.listen(listening, Backlog::Serve).await;
        }
    }

    /// Whether one of the connections that this process carries is its own, to the store.
    pub(super) fn is_own_client(&self) -> bool {
        let Some(peer) = self.store.as_ref().and_then(Store::peer) else { return false };
        self.running.load().loaded.config.listeners.values().any(|it| listens_at(it, &peer))
    }

    pub(super) async fn flush_store(&self) {
        if let Some(store) = &self.store {
            store.flush().await;
        }
    }
}

/// Whether a connect from this machine to `target` arrives at this listener.
fn listens_at(listener: &Listener, target: &Endpoint) -> bool {
    listener.listen.iter().any(|listen| match (&listen.0, target) {
        (Endpoint::Tcp(bound), Endpoint::Tcp(target)) if bound.ip().is_unspecified() => {
            // Only an address of this machine can be bound.
            bound.port() == target.port()
                && (bound.is_ipv6() || target.is_ipv4())
                && UdpSocket::bind((target.ip(), 0)).is_ok()
        }
        (bound, target) => bound == target,
    })
}
