//! One of a connection's two sockets, with what is known of its readiness.
//!
//! Sockets are watched for edges, so every system call here is one that is expected to succeed:
//! a round trip takes two reads and two writes.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags, recv, send};
use socket2::Socket;

use crate::config::Keepalive;
use crate::net::sys::{self, Delivery, memory};
use crate::proxy::socket_options::set_keepalive;
use crate::tls::{Fault, Reading, Session};

/// What a socket may hold beyond the bytes in flight. Left alone it takes megabytes, which a slow
/// reader keeps in the kernel, and which a paced sender (BBR) moves more slowly.
const MAX_UNSENT: u32 = 256 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Family {
    Tcp,
    Unix,
}

pub struct Side {
    pub socket: Socket,
    pub family: Family,
    pub readable: bool,
    pub writable: bool,
    /// The socket has an error waiting.
    pub failed: bool,
    /// A short read no longer shows that the socket is empty: an end of stream or an urgent byte
    /// may lie behind it.
    read_to_the_end: bool,
    takes_bulk: bool,
    /// The epoll token, which tells its events from those of an earlier socket in the same slot.
    pub token: u64,
    watched: EventFlags,
    /// Set at the end of the TLS handshake. [`Side::read`] and [`Side::write`] carry raw bytes, and
    /// do not use it.
    pub tls: Option<Box<Session>>,
}

impl Side {
    pub fn new(socket: Socket, family: Family) -> Self {
        Self {
            socket,
            family,
            readable: false,
            writable: true,
            failed: false,
            read_to_the_end: false,
            takes_bulk: false,
            token: 0,
            watched: EventFlags::empty(),
            tls: None,
        }
    }

    #[inline]
    pub fn is_unix(&self) -> bool {
        self.family == Family::Unix
    }

    /// Sets the options of a socket that inherited none, but for keepalive.
    pub fn prepare(&self) -> io::Result<()> {
        self.socket.set_out_of_band_inline(true)?;
        if !self.is_unix() {
            self.socket.set_tcp_nodelay(true)?;
        }
        Ok(())
    }

    pub fn set_keepalive(&self, keepalive: Option<Keepalive>) {
        if !self.is_unix() {
            // It fails only on a socket that has already failed, which its own event reports.
            set_keepalive(&self.socket, keepalive).ok();
        }
    }

    /// `None` for a unix socket, whose peer cannot vanish.
    pub fn delivery(&self) -> Option<Delivery> {
        if self.is_unix() { None } else { sys::delivery(self) }
    }

    pub fn start_tls(&mut self, session: Box<Session>) {
        // The socket will not report records that have been read from it already.
        self.readable |= session.has_record();
        self.tls = Some(session);
    }

    pub fn tls_fault(&self) -> Option<Fault> {
        match self.tls.as_ref()?.reading() {
            Reading::Failed(fault) => Some(fault),
            Reading::Open | Reading::Closed => None,
        }
    }

    /// Whether its stream, once it has ended, has ended as its protocol asks.
    pub fn has_ended_in_order(&self) -> bool {
        self.tls.as_ref().is_none_or(|session| session.reading() == Reading::Closed)
    }

    /// The bytes of records that have been read, and not opened yet.
    pub fn unopened(&self) -> usize {
        self.tls.as_ref().map_or(0, |session| session.unopened().len())
    }

    /// Whether bytes have come from the peer that have not been passed on.
    pub fn has_unread(&self) -> bool {
        self.unopened() > 0 || rustix::io::ioctl_fionread(self).is_ok_and(|count| count > 0)
    }

    /// Limits the unsent bytes that the kernel keeps. Most sockets never carry bulk, and are spared
    /// this system call.
    pub fn expect_bulk(&mut self) {
        if !self.takes_bulk && !self.is_unix() {
            self.takes_bulk = true;
            self.socket.set_tcp_notsent_lowat(MAX_UNSENT).ok();
        }
    }

    /// About how many bytes a write would take now, and rather too few. It takes system calls.
    pub fn room_to_write(&self) -> usize {
        let free = memory::free_send_buffer(self).unwrap_or(0);
        let unsent =
            if self.is_unix() { 0 } else { memory::unsent_bytes(self).unwrap_or(usize::MAX) };
        (free - free / 8).min((MAX_UNSENT as usize).saturating_sub(unsent))
    }

    /// Makes closing the socket send a reset. A unix socket has none to send.
    pub fn reset_on_close(&self) {
        self.socket.set_linger(Some(Duration::ZERO)).ok();
    }

    #[inline]
    pub fn note(&mut self, events: EventFlags) {
        let unusual = EventFlags::RDHUP | EventFlags::HUP | EventFlags::ERR | EventFlags::PRI;
        self.read_to_the_end |= events.intersects(unusual);
        self.readable |= events.intersects(EventFlags::IN | unusual);
        self.writable |= events.intersects(EventFlags::OUT | EventFlags::HUP | EventFlags::ERR);
        self.failed |= events.contains(EventFlags::ERR);
    }

    /// Asks what the socket is ready for, without waiting for its event.
    pub fn poll_readiness(&mut self) {
        self.note(self.readiness());
    }

    /// Whether the end of the peer's stream has come, even if bytes before it are still unread.
    pub fn has_sent_fin(&self) -> bool {
        self.readiness().contains(EventFlags::RDHUP)
    }

    fn readiness(&self) -> EventFlags {
        let asked = PollFlags::IN | PollFlags::OUT | PollFlags::RDHUP | PollFlags::PRI;
        let mut socket = [PollFd::new(&self.socket, asked)];
        poll(&mut socket, Some(&Timespec::default())).ok();
        // `poll` and `epoll` use the same bits.
        EventFlags::from_bits_truncate(socket[0].revents().bits().into())
    }

    pub fn unwatch(&mut self, poller: BorrowedFd) {
        // It fails only on a socket that is not watched yet.
        epoll::delete(poller, &self.socket).ok();
        self.watched = EventFlags::empty();
    }

    fn is_watched(&self) -> bool {
        !self.watched.is_empty()
    }

    /// Has `poller` report what is being waited for. Room to write is asked for only once it has
    /// run out, which spares each new socket a wake-up.
    #[inline]
    pub fn watch(&mut self, poller: BorrowedFd, new_token: impl FnOnce() -> u64) -> io::Result<()> {
        let reading = EventFlags::ET | EventFlags::IN | EventFlags::RDHUP | EventFlags::PRI;
        let wanted = if self.writable { reading } else { reading | EventFlags::OUT };
        if !self.is_watched() {
            self.token = new_token();
            epoll::add(poller, &self.socket, EventData::new_u64(self.token), wanted)?;
        } else if !self.watched.contains(wanted) {
            epoll::modify(poller, &self.socket, EventData::new_u64(self.token), wanted)?;
        }
        self.watched |= wanted;
        Ok(())
    }

    /// `None` if there is nothing to read yet; `Some(0)` at the end of the stream.
    #[inline]
    pub fn read(&mut self, buffer: &mut [u8]) -> Result<Option<usize>, Errno> {
        let room = buffer.len();
        match recv(&self.socket, buffer, RecvFlags::empty()) {
            Ok((count, _)) => {
                // A unix socket also stops short wherever a descriptor was sent.
                self.readable = count == room || self.read_to_the_end || self.is_unix();
                Ok(Some(count))
            }
            Err(Errno::AGAIN) => {
                self.readable = false;
                self.read_to_the_end = false;
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    /// Returns how much the socket took.
    #[inline]
    pub fn write(&mut self, bytes: &[u8]) -> Result<usize, Errno> {
        let mut sent = 0;
        while self.writable && sent < bytes.len() {
            match send(&self.socket, &bytes[sent..], SendFlags::NOSIGNAL) {
                Ok(count) => sent += count,
                Err(Errno::AGAIN) => self.writable = false,
                Err(error) => return Err(error),
            }
        }
        Ok(sent)
    }
}

impl AsFd for Side {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
