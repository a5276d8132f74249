//! Making one listening socket.

use std::fs::{self, Permissions};
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;

use socket2::{Domain, SockAddr, Socket, Type};

use crate::config::Keepalive;
use crate::net::buffers;
use crate::net::sys::datagram;
use crate::proxy::prepare_listening;

/// The kernel cuts this down to `net.core.somaxconn`.
pub const BACKLOG: i32 = 65_535;

/// Whether a new socket may have a port that other sockets have.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PortSharing {
    /// It fails on a port that is taken, even by another copy of this program.
    Exclusive,
    Shared,
}

/// Whether the machine must have an address for a socket to be bound to it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Presence {
    Required,
    Optional,
}

/// Bound, and not listening yet.
pub fn tcp(address: SocketAddr, sharing: PortSharing, presence: Presence) -> io::Result<Socket> {
    let (socket, address) = open(address, Type::STREAM, sharing, presence)?;
    socket.set_reuse_address(true)?;
    prepare_listening(&socket, Some(Keepalive::default()))?;
    socket.bind(&address.into())?;
    Ok(socket)
}

/// It gets datagrams at once, and has its port open to this process's other sockets.
pub fn udp(address: SocketAddr, sharing: PortSharing, presence: Presence) -> io::Result<Socket> {
    // `SO_REUSEADDR` stays off: for UDP it would let any other program share the port.
    let (socket, address) = open(address, Type::DGRAM, sharing, presence)?;
    prepare_udp(&socket, address)?;
    socket.bind(&address.into())?;
    socket.set_reuse_port(true)?;
    Ok(socket)
}

pub fn prepare_udp(socket: &Socket, address: SocketAddr) -> io::Result<()> {
    buffers::enlarge(socket);
    if address.ip().is_unspecified() {
        datagram::report_destinations(socket, address.ip())?;
    }
    Ok(())
}

/// An unbound socket, and the address to bind it to.
fn open(
    address: SocketAddr,
    kind: Type,
    sharing: PortSharing,
    presence: Presence,
) -> io::Result<(Socket, SocketAddr)> {
    let socket = match Socket::new(Domain::for_address(address), kind.nonblocking(), None) {
        // "Every address", on a machine without IPv6.
        Err(error)
            if error.raw_os_error() == Some(libc::EAFNOSUPPORT)
                && is_dual_stack_wildcard(address) =>
        {
            return open((Ipv4Addr::UNSPECIFIED, address.port()).into(), kind, sharing, presence);
        }
        socket => socket?,
    };
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    if presence == Presence::Optional {
        // It serves IPv6 too.
        socket.set_freebind_v4(true)?;
    }
    socket.set_reuse_port(sharing == PortSharing::Shared)?;
    Ok((socket, address))
}

fn is_dual_stack_wildcard(address: SocketAddr) -> bool {
    address.is_ipv6() && address.ip().is_unspecified()
}

/// Another socket for the same address as `first`, with a queue of its own.
pub fn sibling(first: &Socket) -> Option<Socket> {
    if !first.reuse_port().ok()? {
        return None;
    }
    let address = first.local_addr().ok()?.as_socket()?;
    // `first` has the address, whether or not the machine does.
    if first.r#type().ok()? == Type::DGRAM {
        return udp(address, PortSharing::Shared, Presence::Optional).ok();
    }
    let socket = tcp(address, PortSharing::Shared, Presence::Optional).ok()?;
    socket.listen(BACKLOG).ok()?;
    Some(socket)
}

/// Bound, and not listening yet, so that nobody connects before its permissions are set. Only a
/// dead socket is replaced.
pub fn unix(path: &Path, mode: u32) -> io::Result<Socket> {
    let open = || Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None);
    let address = SockAddr::unix(path)?;
    if let Ok(found) = fs::symlink_metadata(path) {
        if !found.file_type().is_socket() {
            return Err(io::Error::other("the path exists, and is not a socket"));
        }
        match open()?.connect(&address) {
            Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                fs::remove_file(path)?
            }
            _ => return Err(io::Error::from_raw_os_error(libc::EADDRINUSE)),
        }
    }
    let socket = open()?;
    socket.bind(&address)?;
    set_mode(path, mode)?;
    Ok(socket)
}

/// Bound, and not listening yet. The name is free again once its socket is closed.
pub fn abstract_unix(address: &SockAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    socket.bind(address)?;
    Ok(socket)
}

pub fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
    fs::set_permissions(path, Permissions::from_mode(mode))
}
