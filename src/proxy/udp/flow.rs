//! What tells one session from another.

use std::hash::{Hash, Hasher};
use std::net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6};

use serde::{Deserialize, Serialize};

use crate::net::sys::datagram::Local;

/// A client's address and port, at one of ours. It is kept three times for each session, and so is
/// packed: IPv4 addresses are mapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    client: Ipv6Addr,
    local: Ipv6Addr,
    client_port: u16,
    local_port: u16,
    /// Set only if either address is link-local.
    interface: u32,
    /// Tells apart the sessions of one client's socket. It is 0 for the only one, or else stands
    /// for a key, or for a session that has been replaced and still awaits replies.
    lane: u32,
}

/// A flow in the form that an upgrade hands over.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct SavedFlow {
    client: Ipv6Addr,
    local: Ipv6Addr,
    client_port: u16,
    local_port: u16,
    interface: u32,
    #[serde(default, skip_serializing_if = "is_zero")]
    lane: u32,
}

fn is_zero(lane: &u32) -> bool {
    *lane == 0
}

impl SavedFlow {
    pub fn of(Flow { client, local, client_port, local_port, interface, lane }: Flow) -> Self {
        Self { client, local, client_port, local_port, interface, lane }
    }

    pub fn restore(self) -> Flow {
        let Self { client, local, client_port, local_port, interface, lane } = self;
        Flow { client, local, client_port, local_port, interface, lane }
    }
}

impl Flow {
    #[inline]
    pub fn new(client: SocketAddr, local: Local, local_port: u16) -> Self {
        let mapped = |ip| match ip {
            IpAddr::V4(ip) => ip.to_ipv6_mapped(),
            IpAddr::V6(ip) => ip,
        };
        let scope = if let SocketAddr::V6(client) = client { client.scope_id() } else { 0 };
        Self {
            client: mapped(client.ip()),
            local: mapped(local.ip),
            client_port: client.port(),
            local_port,
            interface: scope.max(local.interface),
            lane: 0,
        }
    }

    /// The same client's flow in another lane than 0, for any `number`.
    pub fn in_lane(self, number: u32) -> Self {
        Self { lane: number.max(1), ..self }
    }

    #[inline]
    pub fn client(&self) -> SocketAddr {
        self.address(self.client, self.client_port)
    }

    /// The address that the client sends to.
    #[inline]
    pub fn local(&self) -> SocketAddr {
        self.address(self.local, self.local_port)
    }

    /// Where replies leave from.
    #[inline]
    pub fn source(&self) -> Local {
        Local { ip: self.local.to_canonical(), interface: self.interface }
    }

    /// A cheap number to share flows out by. A client can choose it, so no table is keyed by it.
    #[inline]
    pub fn spread(&self) -> usize {
        usize::from(self.client_port) + usize::from(self.client.segments()[7])
    }

    #[inline]
    fn address(&self, ip: Ipv6Addr, port: u16) -> SocketAddr {
        match ip.to_ipv4_mapped() {
            Some(ip) => (ip, port).into(),
            None if ip.is_unicast_link_local() => {
                SocketAddrV6::new(ip, port, 0, self.interface).into()
            }
            None => (ip, port).into(),
        }
    }
}

/// In one write, which takes the hasher a third of the time of five.
impl Hash for Flow {
    #[inline]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let mut bytes = [0; 40];
        bytes[..16].copy_from_slice(&self.client.octets());
        bytes[16..32].copy_from_slice(&self.local.octets());
        bytes[32..34].copy_from_slice(&self.client_port.to_ne_bytes());
        bytes[34..36].copy_from_slice(&self.local_port.to_ne_bytes());
        bytes[36..].copy_from_slice(&self.lane.to_ne_bytes());
        hasher.write(&bytes);
    }
}
