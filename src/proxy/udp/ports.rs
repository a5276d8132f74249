//! A worker's listening UDP sockets.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;

use rustix::event::epoll::{self, EventData, EventFlags};
use socket2::Socket;
use tracing::error;

use super::{Flow, Sessions};
use crate::log::REPEATS;
use crate::net::sys::datagram::{self, Batch, Local, Message};
use crate::proxy::drop_reason::DropReason;
use crate::proxy::listener::Listener;

/// Marks the token of a listening UDP socket, beside its descriptor's number.
pub const PORT_TOKEN: u64 = 1 << 31;

/// A listening socket, and the listener that its new clients belong to.
#[derive(Clone)]
pub struct Port {
    pub socket: Arc<Socket>,
    /// What it is bound to.
    pub address: SocketAddr,
    pub listener: Arc<Listener>,
    pub role: PortRole,
    /// Every wildcard socket of a port gets a copy of a broadcast, and only one is to relay it.
    pub takes_broadcasts: bool,
}

/// Only one worker reads a socket, which keeps each client's datagrams in order.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PortRole {
    ReadAndReply,
    Reply,
}

impl Port {
    pub(super) fn token(&self) -> u64 {
        PORT_TOKEN | self.socket.as_raw_fd() as u64
    }

    /// The flow of a datagram that was read from it. `None` if another socket has it too.
    #[inline]
    pub(super) fn flow_of(&self, batch: &Batch, number: usize) -> Option<Flow> {
        let interface = if let SocketAddr::V6(own) = self.address { own.scope_id() } else { 0 };
        let own = Local { ip: self.address.ip(), interface };
        let told = if own.ip.is_unspecified() { batch.destination(number) } else { None };
        if told.is_some_and(|to| to.is_for_many) && !self.takes_broadcasts {
            return None;
        }
        let local = told.map_or(own, |to| to.local);
        Some(Flow::new(batch.sender(number), local, self.address.port()))
    }

    #[inline]
    pub(super) fn reply<'a>(&self, flow: &Flow, payload: &'a [u8]) -> Message<'a> {
        let from = self.address.ip().is_unspecified().then(|| flow.source());
        Message { header: &[], payload, to: Some(flow.client()), from }
    }

    /// Whether datagrams to `address`, which has its port, can come to it.
    #[inline]
    fn covers(&self, address: SocketAddr) -> bool {
        let own = self.address.ip();
        self.address == address || own.is_unspecified() && (own.is_ipv6() || address.is_ipv4())
    }

    /// Adds the kernel's latest drops at it to its listener's.
    pub(super) fn count_kernel_drops(&self, sessions: &Sessions) {
        let Ok(cookie) = self.socket.cookie() else { return };
        let mut counted = sessions.kernel_drops.lock();
        let Some(drops @ 1..) = datagram::kernel_drops(&self.socket) else { return };
        let known = counted.insert(cookie, drops).unwrap_or(0);
        self.listener.count_drops(DropReason::KernelFromClient, drops.wrapping_sub(known).into());
    }
}

struct WatchedPort {
    port: Arc<Port>,
    /// Whether it has had a datagram since the kernel was last asked for its drops. If not, it
    /// cannot have dropped any.
    has_had_datagrams: bool,
}

#[derive(Default)]
pub struct Ports {
    by_token: BTreeMap<u64, WatchedPort>,
    /// All of them, by the port's number.
    by_number: BTreeMap<u16, Vec<Arc<Port>>>,
}

impl Ports {
    /// The socket with this token, if it is still read.
    #[inline]
    pub fn for_reading(&mut self, token: u64) -> Option<Arc<Port>> {
        let reading = self.by_token.get_mut(&token)?;
        reading.has_had_datagrams = true;
        Some(reading.port.clone())
    }

    /// A socket that can send from the address that this flow's client sends to.
    #[inline]
    pub fn for_replying(&self, flow: &Flow) -> Option<&Arc<Port>> {
        let local = flow.local();
        self.by_number.get(&local.port())?.iter().find(|port| port.covers(local))
    }

    pub fn reading(&self) -> Vec<Arc<Port>> {
        self.by_token.values().map(|reading| reading.port.clone()).collect()
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Port>> {
        self.by_number.values().flatten()
    }

    /// Takes these in place of those that it had.
    pub fn replace(&mut self, ports: impl IntoIterator<Item = Port>, poller: BorrowedFd) {
        let mut gone = std::mem::take(self).by_token;
        for port in ports.into_iter().map(Arc::new) {
            self.by_number.entry(port.address.port()).or_default().push(port.clone());
            if port.role == PortRole::Reply {
                continue;
            }
            let token = port.token();
            let is_new = gone.remove(&token).is_none();
            if is_new && port.address.is_ipv6() && port.address.ip().is_unspecified() {
                // Without this, IPv6 refuses to reply from an address that is local only by a
                // route.
                port.socket.set_freebind_v6(true).ok();
            }
            if is_new
                && let Err(error) =
                    epoll::add(poller, &port.socket, EventData::new_u64(token), EventFlags::IN)
            {
                error!(target: REPEATS, address = %port.address, %error, "cannot watch a socket");
            }
            let reading = WatchedPort { port, has_had_datagrams: true };
            self.by_token.insert(token, reading);
        }
        for WatchedPort { port, .. } in gone.values() {
            epoll::delete(poller, &port.socket).ok();
        }
        // A reply is counted, if it is lost, by the listener of the narrowest socket.
        for ports in self.by_number.values_mut() {
            ports.sort_by_key(|port| (port.address.ip().is_unspecified(), port.address.is_ipv6()));
        }
    }

    pub fn count_kernel_drops(&mut self, sessions: &Sessions) {
        for reading in self.by_token.values_mut() {
            if std::mem::take(&mut reading.has_had_datagrams) {
                reading.port.count_kernel_drops(sessions);
            }
        }
    }
}
