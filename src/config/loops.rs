//! Finds a backend that leads, directly or through other listeners, back to its own listener.

use std::collections::{HashMap, HashSet};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use super::{Address, Config, Endpoint};

pub struct Loop<'a> {
    pub listener: &'a str,
    pub pool: &'a str,
    pub backend: usize,
}

pub fn find(config: &Config) -> Option<Loop<'_>> {
    let sockets = config.listeners.iter().flat_map(|(name, listener)| {
        listener.listen.iter().map(move |listen| (&listen.0, &**name))
    });
    let mut search = Search {
        config,
        sockets: sockets.collect(),
        on_path: HashSet::new(),
        cleared: HashSet::new(),
    };
    config.listeners.keys().find_map(|listener| search.visit(listener))
}

struct Search<'a> {
    config: &'a Config,
    sockets: HashMap<&'a Endpoint, &'a str>,
    on_path: HashSet<&'a str>,
    /// Pools that lead to no loop.
    cleared: HashSet<&'a str>,
}

impl<'a> Search<'a> {
    fn visit(&mut self, listener: &'a str) -> Option<Loop<'a>> {
        self.on_path.insert(listener);
        for pool in self.config.listeners.get(listener)?.pools().map(|name| &**name) {
            let Some(settings) = self.config.pools.get(pool) else { continue };
            if self.cleared.contains(pool) {
                continue;
            }
            for (backend, entry) in settings.backends.iter().enumerate() {
                match self.listener_at(&entry.address) {
                    Some(listener) if self.on_path.contains(listener) => {
                        return Some(Loop { listener, pool, backend });
                    }
                    Some(next) => {
                        if let Some(found) = self.visit(next) {
                            return Some(found);
                        }
                    }
                    None => {}
                }
            }
            self.cleared.insert(pool);
        }
        self.on_path.remove(listener);
        None
    }

    /// The listener that an address reaches, as far as can be told without a look-up.
    fn listener_at(&self, address: &Address) -> Option<&'a str> {
        let at = |endpoint: &Endpoint| self.sockets.get(endpoint).copied();
        let address = match (address.endpoint(), address.host()) {
            (Some(Endpoint::Tcp(address)), _) => *address,
            (Some(unix), _) => return at(unix),
            (_, host) => {
                let host = host.filter(|host| &*host.name == "localhost")?;
                SocketAddr::new(Ipv4Addr::LOCALHOST.into(), host.port?)
            }
        };
        let on = |ip| at(&Endpoint::Tcp(SocketAddr::new(ip, address.port())));
        let is_local = address.ip().is_loopback() || address.ip().is_unspecified();
        on(address.ip())
            .or_else(|| on(Ipv4Addr::UNSPECIFIED.into()).filter(|_| is_local && address.is_ipv4()))
            .or_else(|| on(Ipv6Addr::UNSPECIFIED.into()).filter(|_| is_local))
    }
}
