//! Choosing a pool by a TLS hello.

use super::{Key, Listener};
use crate::config::Name;
use crate::preread::tls_hello::Hello;

impl Listener {
    pub fn pools(&self) -> impl Iterator<Item = &Name> {
        self.pool.iter().chain(self.sni_routes.values()).chain(self.alpn_routes.values())
    }

    pub fn reads_hello(&self) -> bool {
        self.reads_server_name() || !self.alpn_routes.is_empty()
    }

    fn reads_server_name(&self) -> bool {
        self.key == Key::Sni || !self.sni_routes.is_empty()
    }

    /// Whether a hello lacks what it was read for, which is when `on_missing` applies.
    pub fn misses_something_in(&self, hello: &Hello) -> bool {
        if self.key != Key::Sni && self.routed_protocol(hello).is_some() {
            false
        } else if self.reads_server_name() {
            hello.server_name.is_none()
        } else {
            hello.protocols.is_empty()
        }
    }

    /// The first of the client's protocols that has a route.
    pub fn routed_protocol<'a>(&self, hello: &'a Hello) -> Option<&'a str> {
        let mut offered = hello.protocols.iter().filter_map(|it| str::from_utf8(it).ok());
        offered.find(|protocol| self.alpn_routes.contains_key(*protocol))
    }

    pub fn pool_for_hello(&self, hello: &Hello) -> Option<&Name> {
        match self.routed_protocol(hello) {
            Some(protocol) => self.alpn_routes.get(protocol),
            None => self.pool_for(hello.server_name.as_deref()),
        }
    }

    /// The pool for a server name: an exact route, the longest wildcard, or the default.
    pub fn pool_for(&self, server_name: Option<&str>) -> Option<&Name> {
        let routed = server_name.and_then(|name| {
            let wildcard = |(dot, _)| self.sni_routes.get(&*format!("*{}", &name[dot..]));
            self.sni_routes.get(name).or_else(|| name.match_indices('.').find_map(wildcard))
        });
        routed.or(self.pool.as_ref())
    }
}
