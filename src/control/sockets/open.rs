//! Opening the sockets that a new configuration lacks.

use std::io;

use socket2::Socket;

use super::{Owner, Owners, Sockets, announce, unlink};
use crate::config::Endpoint;
use crate::control::bind::{self, PortSharing};
use crate::net::descriptors::{self, Held, Shortage, Use};
use crate::text::reason;

/// Sockets for a configuration that has not been applied yet. Dropping them leaves no trace.
#[derive(Default)]
pub struct Opened(Vec<BoundSocket>);

struct BoundSocket {
    address: Endpoint,
    socket: Socket,
}

pub struct OpenError {
    pub owner: Owner,
    pub message: String,
}

impl Sockets {
    /// Keeps a descriptor free for each address that has no socket. One is enough, since workers
    /// can share it.
    pub fn make_room(&self, owners: &Owners) -> Result<Held, Shortage> {
        descriptors::read_limit();
        let missing = owners.keys().filter(|address| !self.is_reachable(address));
        Held::essential(Use::Listeners, missing.count() as u64)
    }

    /// Opens a socket for each address that has none. All are bound before any listens, so that no
    /// client gets into the queue of one that a failure will close.
    pub fn open(&self, owners: &Owners) -> Result<Opened, OpenError> {
        let explain = |address: &Endpoint, error: io::Error| OpenError {
            owner: owners[address].clone(),
            message: format!("cannot listen on {address}: {}", why_not(&error, &owners[address])),
        };
        let mut opened = Opened::default();
        for (address, owner) in owners {
            if !self.is_reachable(address) {
                let socket = self.bind(address, owner, &opened.0);
                let socket = socket.map_err(|error| explain(address, error))?;
                opened.0.push(BoundSocket { address: address.clone(), socket });
            }
        }
        for (index, bound) in opened.0.iter().enumerate() {
            let earlier = &opened.0[..index];
            bound.listen(earlier).map_err(|error| explain(&bound.address, error))?;
        }
        Ok(opened)
    }

    pub fn keep(&mut self, mut opened: Opened) {
        announce("listening", opened.0.iter().map(|bound| &bound.address));
        for BoundSocket { address, socket } in opened.0.drain(..) {
            let unreachable = self.open.remove(&address);
            if unreachable.is_some() {
                self.forget(&address);
            }
            self.insert(address, socket);
        }
    }

    /// Nobody can reach a unix socket whose path has been deleted.
    fn is_reachable(&self, address: &Endpoint) -> bool {
        let is_deleted = match address {
            Endpoint::Unix(path) => matches!(path.try_exists(), Ok(false)),
            _ => false,
        };
        self.open.contains_key(address) && (!is_deleted || self.of_socket_unit.contains(address))
    }

    fn bind(
        &self,
        address: &Endpoint,
        owner: &Owner,
        earlier: &[BoundSocket],
    ) -> io::Result<Socket> {
        match address {
            Endpoint::Tcp(tcp) => {
                let is_ours = self.all().any(|(own, _)| overlap(own, address));
                let sharing = if is_ours { PortSharing::Shared } else { PortSharing::Exclusive };
                bind::tcp(*tcp, sharing, owner.presence())
            }
            Endpoint::Udp(udp) => {
                let is_ours = self.all().any(|(own, _)| overlap(own, address))
                    || earlier.iter().any(|other| overlap(&other.address, address));
                let sharing = if is_ours { PortSharing::Shared } else { PortSharing::Exclusive };
                bind::udp(*udp, sharing, owner.presence())
            }
            Endpoint::Unix(path) => bind::unix(path, owner.mode()),
            Endpoint::Abstract(_) => bind::abstract_unix(&address.to_sockaddr()?),
        }
    }
}

impl BoundSocket {
    /// The first to listen has the port to itself, which is how a second copy comes to fail. Only
    /// then is it shared, with this process's other sockets.
    fn listen(&self, earlier: &[Self]) -> io::Result<()> {
        if self.address.is_udp() {
            return Ok(());
        }
        if earlier.iter().any(|other| overlap(&other.address, &self.address)) {
            self.share_port()?;
        }
        self.socket.listen(bind::BACKLOG)?;
        self.share_port()
    }

    fn share_port(&self) -> io::Result<()> {
        match self.address {
            Endpoint::Tcp(_) => self.socket.set_reuse_port(true),
            _ => Ok(()),
        }
    }
}

impl Drop for Opened {
    fn drop(&mut self) {
        for bound in &self.0 {
            unlink(&bound.address);
        }
    }
}

fn why_not(error: &io::Error, owner: &Owner) -> String {
    let mend = match owner {
        _ if error.kind() != io::ErrorKind::AddrNotAvailable => return reason(error),
        Owner::Listener { .. } => "if it is to come later, add `free_bind: true`",
        Owner::Status => "use one that it has",
    };
    format!("this machine does not have that address; {mend}")
}

fn overlap(a: &Endpoint, b: &Endpoint) -> bool {
    a.covers(b) || b.covers(a)
}
