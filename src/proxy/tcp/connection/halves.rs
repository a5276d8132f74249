//! The two halves of a connection: each is a socket, and the bytes that were read from it.

use std::net::SocketAddr;
use std::sync::Arc;

use super::keepalive::KeepaliveTimes;
use crate::clock::Time;
use crate::pool::Lease;
use crate::preread::proxy_header::Fields;
use crate::proxy::close::{Close, Party};
use crate::proxy::key::ClientKey;
use crate::proxy::listener::{Admission, Listener};
use crate::proxy::tcp::direction::{Direction, Scratch, StreamEnd};
use crate::proxy::tcp::side::Side;
use crate::tls::Agreed;

/// What a connection has in every phase.
pub struct ClientHalf {
    pub side: Side,
    /// From the client to the backend.
    pub up: Direction,
    pub admission: Admission,
    /// The client, as a PROXY header has it if there was one. A unix peer has no address.
    pub address: Option<SocketAddr>,
    /// `None` until it has been read. A unix peer that sends no token never has one.
    pub key: Option<ClientKey>,
    /// What its socket has been given.
    pub keepalive: Option<KeepaliveTimes>,
    pub accepted_at: Time,
    /// When the phase must be looked at again, whatever the sockets do.
    pub deadline: Time,
}

/// What a connection has from the moment that it dials a backend.
pub struct BackendHalf {
    pub side: Side,
    /// From the backend to the client.
    pub down: Direction,
    pub lease: Lease,
}

/// What a PROXY header or TLS has told of the client's own connection. Each phase passes it to the
/// next, until a backend is connected.
#[derive(Default)]
pub struct Origin {
    pub destination: Option<SocketAddr>,
    pub fields: Fields,
    pub agreed: Option<Agreed>,
}

impl ClientHalf {
    pub fn new(side: Side, address: Option<SocketAddr>, admission: Admission, now: Time) -> Self {
        Self {
            side,
            up: Direction::default(),
            admission,
            address,
            key: None,
            keepalive: None,
            accepted_at: now,
            deadline: Time::NEVER,
        }
    }

    #[inline]
    pub fn listener(&self) -> &Arc<Listener> {
        &self.admission.listener
    }

    pub fn key_bytes(&self) -> Option<&[u8]> {
        self.key.as_ref().map(ClientKey::bytes)
    }

    /// Reads once and keeps the bytes, while there is no backend to send them to.
    pub fn read_ahead(&mut self, scratch: &mut Scratch) -> Result<(), Close> {
        if self.side.readable && self.up.end == StreamEnd::Open {
            self.up.read_ahead(&mut self.side, scratch).map_err(|_| Close::Reset(Party::Client))?;
        }
        Ok(())
    }

    /// Whether it has ended its stream without a byte, as a port check does.
    pub fn has_left_in_silence(&self) -> bool {
        self.up.bytes == 0 && self.up.end != StreamEnd::Open
    }
}
