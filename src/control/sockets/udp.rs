//! Sharing the UDP sockets out among the workers.

use std::collections::HashSet;
use std::net::{Ipv6Addr, SocketAddr};
use std::sync::Arc;

use super::Sockets;
use super::share::{Wanted, add_siblings, owner_of};
use crate::config::Endpoint;
use crate::proxy::Listener;
use crate::proxy::udp::{KernelDrops, Port, PortRole};
use crate::report::Registry;

impl Sockets {
    /// For each worker. Every socket gets one reader, and every worker can reply from any address.
    pub fn udp_ports(&self, listeners: &Registry<Listener>, workers: usize) -> Vec<Vec<Port>> {
        let mut ports = vec![Vec::new(); workers];
        for (address, sockets) in &self.open {
            let Some(listener) = self.udp_listener(address, listeners) else { continue };
            let has_wider_twin = self.has_wider_twin(address);
            // On a machine without IPv6, that is not the address in the file.
            let bound = sockets[0].local_addr().ok().and_then(|bound| bound.as_socket());
            let Some(address) = bound else { continue };
            // Ports with a single socket do not all fall to the first worker.
            let first = usize::from(address.port());
            for turn in 0..workers.max(sockets.len()) {
                let socket = sockets[turn % sockets.len()].clone();
                let role =
                    if turn < sockets.len() { PortRole::ReadAndReply } else { PortRole::Reply };
                let takes_broadcasts = turn == 0 && !has_wider_twin;
                let port =
                    Port { socket, address, listener: listener.clone(), role, takes_broadcasts };
                ports[(first + turn) % workers].push(port);
            }
        }
        ports
    }

    /// When 0.0.0.0:P becomes [::]:P its sockets stay, and the kernel gives a broadcast to both.
    fn has_wider_twin(&self, address: &Endpoint) -> bool {
        let Some(SocketAddr::V4(narrow)) = address.inet() else { return false };
        let wide = Endpoint::Udp((Ipv6Addr::UNSPECIFIED, narrow.port()).into());
        // A socket unit may have made that one for IPv6 alone.
        self.open.get(&wide).is_some_and(|sockets| !sockets[0].only_v6().unwrap_or(false))
    }

    /// Gives workers sockets of their own. Returns whether there is any new one.
    pub fn add_udp_siblings(&mut self, listeners: &Registry<Listener>, workers: usize) -> bool {
        let wanted = Wanted::new(listeners, self.open.len(), workers);
        let count = self.all().count();
        let mut open = std::mem::take(&mut self.open);
        for (address, sockets) in &mut open {
            if let Some(listener) = self.udp_listener(address, listeners) {
                add_siblings(sockets, wanted.at(address, &listener), &mut self.descriptors);
            }
        }
        self.open = open;
        self.all().count() > count
    }

    /// Forgets the counts of sockets that have been closed.
    pub fn prune_kernel_drops(&self, counts: &mut KernelDrops) {
        if !counts.is_empty() {
            let open = self.all().filter(|(address, _)| address.is_udp());
            let cookies: HashSet<_> = open.filter_map(|(_, socket)| socket.cookie().ok()).collect();
            counts.retain(|cookie, _| cookies.contains(cookie));
        }
    }

    fn udp_listener(
        &self,
        address: &Endpoint,
        listeners: &Registry<Listener>,
    ) -> Option<Arc<Listener>> {
        if !address.is_udp() {
            return None;
        }
        let owner = owner_of(address, &self.owners)?;
        listeners.get(owner.name()?)
    }
}
