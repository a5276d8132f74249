//! A worker's listening sockets.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use rustix::event::epoll::{self, EventData, EventFlags};
use socket2::{SockAddr, Socket};
use tracing::warn;

use super::{INBOX, Worker};
use crate::clock::Time;
use crate::log::REPEATS;
use crate::net::descriptors::{self, FOR_A_CONNECTION, Use};
use crate::proxy::descriptors::CountedConnection;
use crate::proxy::listener::{Backlog, Listener};
use crate::proxy::pauses::Pause;
use crate::proxy::tcp::connection::Connection;
use crate::proxy::tcp::side::{Family, Side};

/// Out of descriptors, a worker leaves clients in the kernel's queue for this long.
const PAUSE: Duration = Duration::from_millis(100);
/// The most clients taken from one socket in a turn.
pub const MAX_ACCEPTS: u32 = 32;
/// No accept queue is longer. This bounds the last accepts on a socket that is being given up while
/// clients keep coming.
const MAX_BACKLOG: u32 = 65_535;

/// A listening socket, and the listener that its clients belong to.
#[derive(Clone)]
pub struct Listening {
    pub socket: Arc<Socket>,
    pub listener: Arc<Listener>,
}

pub struct ListeningSet {
    /// By token, which is the descriptor's number.
    open: BTreeMap<u64, Listening>,
    /// An `accept` that finds nobody is costly, so one is tried for each event at first, and more
    /// only while clients are there turn after turn.
    batch: u32,
    /// While this is set, no socket is watched.
    pub reopen_at: Time,
    pause: Option<Pause>,
}

impl Default for ListeningSet {
    fn default() -> Self {
        Self { open: BTreeMap::new(), batch: 1, reopen_at: Time::NEVER, pause: None }
    }
}

impl ListeningSet {
    fn pause(&mut self, poller: BorrowedFd, error: &io::Error, now: Time) {
        warn!(target: REPEATS, reason = crate::text::reason(error), "cannot accept; pausing");
        self.open.values().for_each(|listening| listening.unwatch(poller));
        self.reopen_at = now + PAUSE;
        self.pause.get_or_insert_with(Pause::begin);
    }

    pub fn reopen(&mut self, poller: BorrowedFd, now: Time) {
        descriptors::read_limit();
        if !descriptors::has_room_for(Use::Connections, FOR_A_CONNECTION) {
            self.reopen_at = now + PAUSE;
            return;
        }
        self.reopen_at = Time::NEVER;
        self.pause = None;
        if let Err(error) = self.open.values().try_for_each(|listening| listening.watch(poller)) {
            self.pause(poller, &error, now);
        }
    }
}

impl Listening {
    fn accept(&self) -> io::Result<(Socket, SockAddr, CountedConnection)> {
        let counted = CountedConnection::if_room().ok_or(rustix::io::Errno::MFILE)?;
        let (socket, peer) = self.socket.accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC)?;
        Ok((socket, peer, counted))
    }

    pub(super) fn token(&self) -> u64 {
        self.socket.as_raw_fd() as u64
    }

    fn watch(&self, poller: BorrowedFd) -> io::Result<()> {
        Ok(epoll::add(poller, &self.socket, EventData::new_u64(self.token()), EventFlags::IN)?)
    }

    /// Turns its events off or on again. During a pause it is not in the poller, and stays out.
    pub(super) fn set_watched(&self, poller: BorrowedFd, is_watched: bool) {
        let events = if is_watched { EventFlags::IN } else { EventFlags::empty() };
        epoll::modify(poller, &self.socket, EventData::new_u64(self.token()), events).ok();
    }

    fn unwatch(&self, poller: BorrowedFd) {
        // It is not watched during a pause.
        epoll::delete(poller, &self.socket).ok();
    }
}

impl Worker {
    /// Accepts on the sockets with these tokens, or serves them if they are UDP sockets.
    #[inline]
    pub(super) fn accept(&mut self, tokens: impl Iterator<Item = u64>) {
        let mut crowded = false;
        let mut has_udp = false;
        for token in tokens {
            if let Some(listening) = self.listening.open.get(&token).cloned() {
                let rate = *listening.listener.routes().settings.connect_rate;
                match rate {
                    None => crowded |= self.admit(&listening, self.listening.batch),
                    Some(rate) => self.admit_paced(listening, rate),
                }
            } else if token != INBOX {
                self.udp.serve(token, self.scratch.now);
                has_udp = true;
            }
        }
        if has_udp {
            self.udp.flush();
        }
        self.listening.batch =
            if crowded { (self.listening.batch * 2).min(MAX_ACCEPTS) } else { 1 };
    }

    /// Takes up to `max_count` clients. Returns whether there were that many.
    fn admit(&mut self, listening: &Listening, max_count: u32) -> bool {
        for _ in 0..max_count {
            let Some(slot) = self.accept_one(listening) else { return false };
            self.serve(slot);
        }
        true
    }

    /// Returns the new connection's slot. It has not been served yet.
    pub(super) fn accept_one(&mut self, listening: &Listening) -> Option<usize> {
        loop {
            match listening.accept() {
                Ok((socket, peer, counted)) => {
                    // A client on a dual-stack socket is the same client as on an IPv4 one.
                    let address =
                        peer.as_socket().map(|at| (at.ip().to_canonical(), at.port()).into());
                    let family = if address.is_some() { Family::Tcp } else { Family::Unix };
                    let client = Side::new(socket, family);
                    let listener = listening.listener.clone();
                    let now = self.scratch.now;
                    return Some(
                        self.insert(Connection::new(client, counted, address, listener, now)),
                    );
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return None,
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    self.scratch.pipes = Default::default();
                    self.listening.pause(self.poller.as_fd(), &error, self.scratch.now);
                    return None;
                }
            }
        }
    }

    pub(super) fn replace_listening(&mut self, sockets: Vec<Listening>, backlog: Backlog) {
        self.forget_pacing();
        let mut gone = std::mem::take(&mut self.listening.open);
        let mut added = Vec::new();
        for listening in sockets {
            if gone.remove(&listening.token()).is_none() {
                added.push(listening.clone());
            }
            self.listening.open.insert(listening.token(), listening);
        }
        if self.listening.reopen_at == Time::NEVER
            && let Err(error) =
                added.iter().try_for_each(|listening| listening.watch(self.poller.as_fd()))
        {
            self.listening.pause(self.poller.as_fd(), &error, self.scratch.now);
        }
        for listening in gone.values() {
            listening.unwatch(self.poller.as_fd());
            if backlog == Backlog::Serve {
                self.admit(listening, MAX_BACKLOG);
            }
        }
    }
}
