//! Sharing the sockets out among the workers and the status server.

use std::sync::Arc;

use socket2::Socket;
use tokio::time::Instant;
use tracing::warn;

use super::{Owner, Owners, Retiring, Sockets, announce, unlink};
use crate::config::{Endpoint, Keepalive, Protocol};
use crate::control::bind;
use crate::net::descriptors::{self, Held, Use};
use crate::proxy::{Listener, Listening, prepare_listening};
use crate::report::Registry;

/// Ranges share this many sockets, so that their count does not grow with the workers' too.
const SOCKETS_FOR_RANGES: usize = 2_048;

pub struct Assigned {
    /// For each worker.
    pub listening: Vec<Vec<Listening>>,
    pub status: Vec<Arc<Socket>>,
}

impl Sockets {
    /// Shares out the sockets, and lets go of those that have no owner.
    pub fn assign(
        &mut self,
        owners: Owners,
        listeners: &Registry<Listener>,
        workers: usize,
    ) -> Assigned {
        self.release_unowned(&owners);
        descriptors::set_serves_udp(owners.keys().any(Endpoint::is_udp));
        self.owners = owners;

        let wanted = Wanted::new(listeners, self.open.len(), workers);
        let mut assigned = Assigned { listening: vec![Vec::new(); workers], status: Vec::new() };
        for (address, sockets) in &mut self.open {
            let Some(owner) = owner_of(address, &self.owners) else {
                warn!(%address, "no listener uses this socket of the socket unit");
                continue;
            };
            if address.is_udp() {
                continue;
            }
            if let Some(listener) = owner.name().and_then(|name| listeners.get(name)) {
                add_siblings(sockets, wanted.at(address, &listener), &mut self.descriptors);
            }
            if address.tcp().is_some() {
                set_tcp_options(address, sockets, owner, listeners);
            } else if !self.of_socket_unit.contains(address) {
                set_mode(address, owner);
            }
            assigned.add(sockets, owner, listeners);
        }
        for retiring in &self.retiring {
            assigned.add(&retiring.sockets, &retiring.owner, listeners);
        }
        assigned
    }

    /// Those of the socket unit stay: they could not be bound again, since systemd holds them too.
    fn release_unowned(&mut self, owners: &Owners) {
        let now = Instant::now();
        self.retiring.retain(|retiring| retiring.closes_at > now);
        for (address, sockets) in std::mem::take(&mut self.handed_over_retiring) {
            self.retire(address, sockets, owners);
        }

        let is_unowned = |address: &Endpoint| {
            owner_of(address, owners).is_none() && !self.of_socket_unit.contains(address)
        };
        let unowned: Vec<_> = self.open.extract_if(.., |address, _| is_unowned(address)).collect();
        announce("no longer listening", unowned.iter().map(|(address, _)| address));
        for (address, sockets) in unowned {
            self.forget(&address);
            unlink(&address);
            // On a machine without IPv6, the sockets of [::]:P are those of 0.0.0.0:P.
            let protocol = if address.is_udp() { Protocol::Udp } else { Protocol::Tcp };
            let bound = bound_address(&sockets[0]).map(|bound| bound.over(protocol));
            match bound.and_then(|bound| self.open.get_mut(&bound)) {
                Some(siblings) => siblings.extend(sockets),
                // It has no handshake to finish.
                None if address.is_udp() => {}
                None => self.retire(address, sockets, owners),
            }
        }
    }

    /// Closes the sockets, unless they may hold clients of an address that stays.
    fn retire(&mut self, address: Endpoint, sockets: Vec<Arc<Socket>>, owners: &Owners) {
        let narrower = owners.iter().filter(|(narrow, _)| address.covers(narrow));
        let heirs: Vec<_> = narrower.map(|(_, owner)| owner).collect();
        let Some(&heir) = heirs.first() else { return };
        // Its clients came to its last owner. After a restart nobody knows who that was, and one
        // listener must not get the clients of another.
        let sole_heir = heirs.iter().all(|other| other.name() == heir.name()).then_some(heir);
        if let Some(owner) = owner_of(&address, &self.owners).or(sole_heir) {
            self.retiring.push(Retiring::begin(address, sockets, owner.clone()));
        }
    }
}

fn bound_address(socket: &Socket) -> Option<Endpoint> {
    socket.local_addr().ok()?.as_socket().map(Endpoint::Tcp)
}

impl Assigned {
    fn add(&mut self, sockets: &[Arc<Socket>], owner: &Owner, listeners: &Registry<Listener>) {
        let Owner::Listener { name, .. } = owner else {
            return self.status.extend_from_slice(sockets);
        };
        let Some(listener) = listeners.get(name) else { return };
        // Every worker gets a socket, and every socket a worker.
        let workers = self.listening.len();
        for turn in 0..workers.max(sockets.len()) {
            let socket = sockets[turn % sockets.len()].clone();
            self.listening[turn % workers].push(Listening { socket, listener: listener.clone() });
        }
    }
}

/// When 127.0.0.1:P becomes 0.0.0.0:P its socket stays, with the clients in its queue.
pub(super) fn owner_of<'a>(address: &Endpoint, owners: &'a Owners) -> Option<&'a Owner> {
    let wider = || owners.iter().find(|(wide, _)| wide.covers(address)).map(|(_, owner)| owner);
    owners.get(address).or_else(wider)
}

/// How many sockets an address is to have.
pub(super) struct Wanted {
    alone: usize,
    in_range: usize,
}

impl Wanted {
    /// A socket for each worker, as far as the listeners' share of the descriptors goes round.
    pub fn new(listeners: &Registry<Listener>, addresses: usize, workers: usize) -> Self {
        let ports =
            listeners.current.values().map(|it| it.routes().settings.listen.ports_in_ranges());
        let ports: usize = ports.sum();
        let budget = descriptors::maximum(Use::Listeners) as usize;
        let in_range = (SOCKETS_FOR_RANGES / ports.max(1)).min(budget / addresses.max(1));
        let in_range = in_range.clamp(1, workers);
        let left = budget.saturating_sub(ports * in_range);
        let alone = left / addresses.saturating_sub(ports).max(1);
        Self { alone: alone.clamp(1, workers), in_range }
    }

    pub fn at(&self, address: &Endpoint, listener: &Listener) -> usize {
        let as_written = address.clone().over(Protocol::Tcp);
        let entries = &listener.routes().settings.listen.entries;
        let mut ranges = entries.iter().filter(|entry| entry.ports_in_range() > 0);
        if ranges.any(|range| range.contains(&as_written)) { self.in_range } else { self.alone }
    }
}

/// Gives workers queues of their own, where the address and the ledger allow it.
pub(super) fn add_siblings(sockets: &mut Vec<Arc<Socket>>, wanted: usize, held: &mut Held) {
    while sockets.len() < wanted && held.try_grow(1) {
        let Some(sibling) = bind::sibling(&sockets[0]) else { return held.set(held.count() - 1) };
        sockets.push(Arc::new(sibling));
    }
}

fn set_tcp_options(
    address: &Endpoint,
    sockets: &[Arc<Socket>],
    owner: &Owner,
    listeners: &Registry<Listener>,
) {
    let listener = owner.name().and_then(|name| listeners.get(name));
    let prepare = |socket: &Arc<Socket>| match &listener {
        Some(listener) => listener.prepare(socket),
        None => prepare_listening(socket, Some(Keepalive::default())),
    };
    if let Err(error) = sockets.iter().try_for_each(prepare) {
        warn!(%address, %error, "cannot set the socket's options");
    }
}

fn set_mode(address: &Endpoint, owner: &Owner) {
    if let Endpoint::Unix(path) = address
        && let Err(error) = bind::set_mode(path, owner.mode())
    {
        warn!(%address, %error, "cannot set the socket's permissions");
    }
}
