//! Making one listening socket.

use std::fs::{self, Permissions};
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;

use socket2::{Domain, SockAddr, Socket, Type};

use crate::proxy::prepare_listening;

/// The kernel cuts this down to `net.core.somaxconn`.
pub const BACKLOG: i32 = 65_535;

/// Bound, and not listening yet. Unless it is `shared`, it fails on a port that is taken, even by
/// another copy of this program.
pub fn tcp(address: SocketAddr, shared: bool) -> io::Result<Socket> {
    let socket = match Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None) {
        // "Every address", on a machine without IPv6.
        Err(error)
            if error.raw_os_error() == Some(libc::EAFNOSUPPORT) && is_everywhere(address) =>
        {
            return tcp((Ipv4Addr::UNSPECIFIED, address.port()).into(), shared);
        }
        socket => socket?,
    };
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(shared)?;
    prepare_listening(&socket)?;
    socket.bind(&address.into())?;
    Ok(socket)
}

fn is_everywhere(address: SocketAddr) -> bool {
    address.is_ipv6() && address.ip().is_unspecified()
}

/// Another socket for the same address as `first`, with a queue of its own.
pub fn sibling(first: &Socket) -> Option<Socket> {
    let address =
        first.local_addr().ok()?.as_socket().filter(|_| first.reuse_port().is_ok_and(|on| on))?;
    tcp(address, true).ok().filter(|socket| socket.listen(BACKLOG).is_ok())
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

pub fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
    fs::set_permissions(path, Permissions::from_mode(mode))
}
