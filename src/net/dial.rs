//! Starting a connection to a backend, for clients and for checks alike.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use super::sys;
use crate::config::{self, Endpoint, SourceAddress};

/// Between tries on a backend that is only busy.
pub const BUSY_PAUSE: Duration = Duration::from_millis(20);

/// Where the range that Linux takes source ports from begins, by default.
const FIRST_SOURCE_PORT: u16 = 32_768;

/// Calls `open` with the pool's `source` address for this `turn`, and with the others in order for
/// as long as it finds no port free. `to` is `None` for a unix socket, which has no source.
#[inline]
pub fn from_any_source<T>(
    pool: &config::Pool,
    to: Option<SocketAddr>,
    turn: usize,
    open: impl Fn(Option<SourceAddress>) -> io::Result<T>,
) -> io::Result<T> {
    let source_at = |step: usize| pool.source_for(to?.ip(), turn + step);
    let has_no_port = |error: &io::Error| blame(error) == Blame::NoPort;
    let mut result = open(source_at(0));
    for step in 1..pool.source.len() {
        if !result.as_ref().is_err_and(has_no_port) {
            break;
        }
        result = open(source_at(step));
    }
    result
}

/// A turn for [`from_any_source`] that spreads clients evenly, with no counter to share.
#[inline]
pub fn random_turn(pool: &config::Pool) -> usize {
    if pool.source.len() > 1 { fastrand::usize(..usize::MAX / 2) } else { 0 }
}

/// A non-blocking socket that can reach `to`, bound to `source` if there is one.
pub fn socket(to: &Endpoint, source: Option<SourceAddress>) -> io::Result<Socket> {
    let domain = to.tcp().map_or(Domain::UNIX, Domain::for_address);
    let socket = Socket::new(domain, Type::STREAM.nonblocking(), None)?;
    if let Some(source) = source {
        // Left to `connect`, a port can serve every backend; chosen by `bind`, only one.
        sys::defer_port_choice(&socket)?;
        socket.bind(&source.for_reaching(to).into())?;
    }
    Ok(socket)
}

/// Starts to connect; the socket becomes writable when that has ended.
pub fn connect(socket: &Socket, to: &Endpoint) -> io::Result<()> {
    match socket.connect(&to.to_sockaddr()?) {
        Err(error) if error.raw_os_error() == Some(libc::EINPROGRESS) => Ok(()),
        Err(error) if error.raw_os_error() == Some(libc::EADDRNOTAVAIL) && has_way_to(to) => {
            Err(io::Error::new(
                io::ErrorKind::AddrInUse,
                "cannot assign requested address: no port is free",
            ))
        }
        result => result,
    }
}

/// A non-blocking UDP socket that is connected to `to`, from a port of its own.
#[inline]
pub fn udp(to: SocketAddr, source: Option<SourceAddress>) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(to), Type::DGRAM.nonblocking(), None)?;
    if let Some(source) = source {
        socket.bind(&source.for_reaching(&Endpoint::Udp(to)).into())?;
    }
    socket.connect(&to.into())?;
    // It may have been given the port of a local backend that is not running, and would then read
    // its own datagrams as replies.
    if to.port() >= FIRST_SOURCE_PORT && socket.local_addr()?.as_socket() == Some(to) {
        return Err(io::Error::from_raw_os_error(libc::ECONNREFUSED));
    }
    Ok(socket)
}

/// The kernel has one error for "no port is free" and "no address of mine can reach that one". A
/// datagram socket takes no TCP port, and connecting it sends nothing.
fn has_way_to(to: &Endpoint) -> bool {
    let Some(address) = to.tcp() else { return true };
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None);
    let result = socket.and_then(|socket| socket.connect(&address.into()));
    !result.is_err_and(|error| blame(&error) == Blame::Backend)
}

/// What an error says of the backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blame {
    Backend,
    /// Nothing: its backlog is full, or this process is out of descriptors or memory. That may
    /// pass in a moment.
    Busy,
    /// Nothing: this machine has run out of ports to reach it from.
    NoPort,
}

pub fn blame(error: &io::Error) -> Blame {
    match error.raw_os_error() {
        Some(libc::EAGAIN | libc::EMFILE | libc::ENFILE | libc::ENOBUFS | libc::ENOMEM) => {
            Blame::Busy
        }
        _ if error.kind() == io::ErrorKind::AddrInUse => Blame::NoPort,
        _ => Blame::Backend,
    }
}
