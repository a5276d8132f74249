//! A connection is plain data: the client's half, and the phase that it is in. It can be frozen at
//! any wake-up and handed to another process.
//!
//! Each phase owns what only it needs, and ends by giving the next one its input.
//! [`Connection::next_phase`] is the whole life of a connection.

mod claim;
mod connect;
mod finish;
mod halves;
mod handshake;
mod identify;
mod keepalive;
mod next;
mod relay;
mod saved;

use std::net::SocketAddr;
use std::sync::Arc;
use std::task::Waker;

pub use claim::{Claim, SavedClaim};
use connect::Connector;
use halves::{BackendHalf, ClientHalf, Origin};
use handshake::ClientHandshake;
use identify::{Admitted, KeyReader, Routing};
pub use next::Next;
use relay::Relay;
pub use saved::SavedConnection;

use super::direction::Scratch;
use super::side::Side;
use crate::clock::Time;
use crate::pool::{Lease, Pool};
use crate::proxy::close::{Close, Party};
use crate::proxy::descriptors::CountedConnection;
use crate::proxy::listener::{Admission, Listener};

pub struct Connection {
    client: ClientHalf,
    phase: Phase,
    _descriptors: CountedConnection,
}

/// The phases, in the order that a connection passes them.
enum Phase {
    Admit,
    ProxyHeader,
    ClientHandshake(ClientHandshake),
    Key(KeyReader),
    /// Boxed, because every phase takes the room of the largest.
    Connect(Box<Connector>),
    Relay(Relay),
}

impl Phase {
    /// The phase that follows once the client's address is known.
    fn handshake_or_key(origin: Origin, client: &mut ClientHalf, now: Time) -> Self {
        let routes = client.listener().routes();
        let Some(tls) = &*routes.settings.tls else { return Self::Key(KeyReader::new(origin)) };
        client.deadline = now + tls.handshake_timeout.0;
        Self::ClientHandshake(ClientHandshake::new(origin))
    }

    #[inline]
    fn backend_mut(&mut self) -> Option<&mut BackendHalf> {
        match self {
            Self::Relay(relay) => Some(&mut relay.backend),
            Self::Connect(connector) => connector.backend_mut(),
            _ => None,
        }
    }
}

impl Connection {
    pub fn new(
        mut side: Side,
        descriptors: CountedConnection,
        address: Option<SocketAddr>,
        listener: Arc<Listener>,
        now: Time,
    ) -> Self {
        // Its first bytes are often here already.
        side.readable = true;
        let client = ClientHalf::new(side, address, Admission::new(listener), now);
        Self { client, phase: Phase::Admit, _descriptors: descriptors }
    }

    /// Goes as far as it can without waiting. `waker` makes something to wake it from the queue.
    #[inline]
    pub fn advance(&mut self, scratch: &mut Scratch, waker: &dyn Fn() -> Waker) -> Next {
        // After a stall or an upgrade, bytes that came in time may not have been reported yet.
        if scratch.now >= self.client.deadline {
            self.sides_mut().for_each(Side::poll_readiness);
        }
        loop {
            match self.next_phase(scratch, waker) {
                Ok(phase) => self.phase = phase,
                Err(next) => return next,
            }
        }
    }

    /// Runs the current phase. One that has to wait, or that ends the connection, returns early.
    #[inline]
    fn next_phase(
        &mut self,
        scratch: &mut Scratch,
        waker: &dyn Fn() -> Waker,
    ) -> Result<Phase, Next> {
        let client = &mut self.client;
        let now = scratch.now;
        Ok(match &mut self.phase {
            Phase::Relay(relay) => return Err(relay.advance(client, scratch)?),
            _ if client.side.failed => return Err(Close::Reset(Party::Client).into()),

            Phase::Admit => match identify::admit(client, now)? {
                Admitted::Proxy => Phase::ProxyHeader,
                Admitted::Client => Phase::handshake_or_key(Origin::default(), client, now),
            },
            Phase::ProxyHeader => {
                Phase::handshake_or_key(identify::read_proxy_header(client, scratch)?, client, now)
            }
            Phase::ClientHandshake(handshake) => {
                Phase::Key(KeyReader::new(handshake.advance(client, scratch)?))
            }
            Phase::Key(reader) => match reader.advance(client, scratch)? {
                Routing::NeedsTls(origin) => Phase::handshake_or_key(origin, client, now),
                Routing::To(pool, origin) => Phase::Connect(Connector::new(pool, origin, client)),
            },
            Phase::Connect(connector) => {
                let (backend, took) = connector.advance(client, scratch, waker)?;
                Phase::Relay(Relay::start(client, backend, took, scratch.now))
            }
        })
    }

    /// Takes in what has changed outside: an eviction, a shorter idle time-out, or keepalive.
    pub fn recheck(&mut self) -> Result<(), Close> {
        match &mut self.phase {
            Phase::Relay(relay) => return relay.recheck(&mut self.client),
            Phase::Connect(connector) => connector.recheck(&mut self.client),
            _ => {}
        }
        Ok(())
    }

    /// When it must be looked at again, whatever the sockets do.
    #[inline]
    pub fn deadline(&self) -> Time {
        self.client.deadline
    }

    #[inline]
    pub fn sides_mut(&mut self) -> impl Iterator<Item = &mut Side> {
        let backend = self.phase.backend_mut().map(|backend| &mut backend.side);
        backend.into_iter().chain([&mut self.client.side])
    }

    pub fn client_side(&self) -> &Side {
        &self.client.side
    }

    pub fn accepted_at(&self) -> Time {
        self.client.accepted_at
    }

    /// From then on it needs nothing more of its listener and its pool, until its end.
    pub fn is_established(&self) -> bool {
        matches!(self.phase, Phase::Relay(_))
    }

    pub fn is_queued(&self) -> bool {
        matches!(&self.phase, Phase::Connect(connector) if connector.is_queued())
    }

    /// A TLS handshake that has begun is not plain data, and so cannot move in an upgrade.
    pub fn is_amid_client_handshake(&self) -> bool {
        matches!(&self.phase, Phase::ClientHandshake(handshake) if handshake.has_begun())
    }

    /// Whether it would start a handshake, and not go on with one.
    pub fn is_at_hello(&self) -> bool {
        matches!(&self.phase, Phase::ClientHandshake(handshake) if !handshake.has_begun())
    }

    /// For a connection that was waiting in its pool's queue before it moved in an upgrade.
    pub fn rejoin_queue(&mut self, waker: &dyn Fn() -> Waker) {
        if let Phase::Connect(connector) = &mut self.phase {
            connector.rejoin_queue(&self.client, waker);
        }
    }

    /// A TLS handshake with a backend cannot move in an upgrade, so it is started again afterwards.
    pub fn postpone_backend_handshake(&mut self, now: Time) {
        if let Phase::Connect(connector) = &mut self.phase {
            connector.postpone_handshake(&mut self.client, now);
        }
    }

    /// Its unsent bytes, but for those in pipes.
    pub fn buffered(&self) -> usize {
        let down = self.backend().map_or(0, |backend| backend.down.buffered().len());
        self.client.up.buffered().len() + down
    }

    /// Its lease and its key, if it is established and has both: what `rebalance` asks about.
    pub fn placement(&self) -> Option<(&Lease, &[u8])> {
        self.lease().zip(self.client.key_bytes()).filter(|_| self.is_established())
    }

    fn backend(&self) -> Option<&BackendHalf> {
        match &self.phase {
            Phase::Relay(relay) => Some(&relay.backend),
            Phase::Connect(connector) => connector.backend(),
            _ => None,
        }
    }

    fn lease(&self) -> Option<&Lease> {
        match &self.phase {
            Phase::Relay(relay) => Some(&relay.backend.lease),
            Phase::Connect(connector) => connector.lease(),
            _ => None,
        }
    }

    fn pool(&self) -> Option<&Arc<Pool>> {
        match &self.phase {
            Phase::Connect(connector) => Some(&connector.search.pool),
            _ => self.lease().map(Lease::pool),
        }
    }
}

#[cfg(test)]
mod tests {
    /// This is nearly all that an idle connection costs outside the kernel.
    #[test]
    fn a_connection_stays_small() {
        assert!(size_of::<super::Connection>() <= 392, "{}", size_of::<super::Connection>());
    }
}
