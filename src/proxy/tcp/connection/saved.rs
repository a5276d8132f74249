//! A connection in the form that an upgrade hands over.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::connect::{Attempt, Connector};
use super::halves::{BackendHalf, ClientHalf, Origin};
use super::handshake::ClientHandshake;
use super::identify::KeyReader;
use super::keepalive::{KeepaliveStage, KeepaliveTimes};
use super::relay::Relay;
use super::{Claim, Connection, Phase};
use crate::clock::Time;
use crate::config::Keepalive;
use crate::pool::{Lease, Restored, SavedClient, SavedLease};
use crate::preread::proxy_header::Fields;
use crate::proxy::close::Party;
use crate::proxy::descriptors::CountedConnection;
use crate::proxy::listener::{Admission, Listener};
use crate::proxy::saved::SavedKey;
use crate::proxy::search::Search;
use crate::proxy::tcp::direction::{Direction, StreamEnd, Unsent};
use crate::proxy::tcp::pipe::Pipe;
use crate::proxy::tcp::side::{Family, Side};
use crate::text::base64;
use crate::tls::{Agreed, Session};

/// Its descriptors travel beside it: the client's, the backend's, then each pipe's two ends.
#[derive(Serialize, Deserialize)]
pub struct SavedConnection {
    listener: Arc<str>,
    phase: SavedPhase,
    deadline: Time,
    accepted_at: Time,
    active_at: Time,
    client: SavedFamily,
    up: SavedDirection,
    down: SavedDirection,
    #[serde(skip_serializing_if = "Option::is_none")]
    backend: Option<SavedFamily>,
    #[serde(skip_serializing_if = "Option::is_none")]
    address: Option<SocketAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    destination: Option<SocketAddr>,
    #[serde(default, with = "base64", skip_serializing_if = "Vec::is_empty")]
    tlvs: Vec<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<SavedKey>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pool: Option<Arc<str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    lease: Option<SavedLease>,
    #[serde(skip_serializing_if = "Option::is_none")]
    search: Option<SavedSearch>,
    #[serde(skip_serializing_if = "Option::is_none")]
    connected: Option<SavedConnected>,
    #[serde(skip_serializing_if = "Option::is_none")]
    first_to_end: Option<SavedParty>,
    #[serde(skip_serializing_if = "Option::is_none")]
    client_tls: Option<Box<Session>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    backend_tls: Option<Box<Session>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    agreed: Option<Agreed>,
    keepalive_tuned: bool,
    /// Releases without the setting leave it out, and have the default times.
    #[serde(default = "default_times", skip_serializing_if = "has_default_times")]
    keepalive: Option<SavedKeepalive>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum SavedPhase {
    Admit,
    ProxyHeader,
    ClientHandshake,
    Key,
    Choose,
    Queued,
    Dial,
    Connect,
    Relay,
}

#[derive(Serialize, Deserialize)]
struct SavedConnected {
    at: Time,
    took: Duration,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum SavedFamily {
    Tcp,
    Unix,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum SavedParty {
    Client,
    Backend,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum SavedStreamEnd {
    #[default]
    Open,
    Seen,
    Passed,
}

#[derive(PartialEq, Eq, Serialize, Deserialize)]
struct SavedKeepalive {
    idle: u16,
    interval: u16,
    count: u8,
}

fn default_times() -> Option<SavedKeepalive> {
    Some(SavedKeepalive::of(Keepalive::default().into()))
}

fn has_default_times(times: &Option<SavedKeepalive>) -> bool {
    *times == default_times()
}

#[derive(Serialize, Deserialize)]
struct SavedSearch {
    #[serde(flatten)]
    client: SavedClient,
    dialed_at: Time,
    #[serde(default)]
    header: usize,
}

#[derive(Default, Serialize, Deserialize)]
struct SavedDirection {
    end: SavedStreamEnd,
    bytes: u64,
    #[serde(default, with = "base64", skip_serializing_if = "Vec::is_empty")]
    buffer: Vec<u8>,
    /// The bytes in its pipe, if it has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pipe: Option<usize>,
}

impl Connection {
    /// Adds its descriptors to `fds`. A TLS handshake that has begun cannot be saved.
    pub fn save<'a>(&'a self, fds: &mut Vec<BorrowedFd<'a>>) -> SavedConnection {
        let client = &self.client;
        let backend = self.backend();
        let (phase, origin, connector, relay) = match &self.phase {
            Phase::Admit => (SavedPhase::Admit, None, None, None),
            Phase::ProxyHeader => (SavedPhase::ProxyHeader, None, None, None),
            Phase::ClientHandshake(it) => {
                (SavedPhase::ClientHandshake, Some(&it.origin), None, None)
            }
            Phase::Key(it) => (SavedPhase::Key, Some(&it.origin), None, None),
            Phase::Connect(it) => (SavedPhase::of(&it.attempt), Some(&it.origin), Some(it), None),
            Phase::Relay(it) => (SavedPhase::Relay, None, None, Some(it)),
        };
        fds.push(client.side.as_fd());
        fds.extend(backend.map(|backend| backend.side.as_fd()));
        let up = SavedDirection::new(&client.up, fds);
        let down =
            backend.map(|backend| SavedDirection::new(&backend.down, fds)).unwrap_or_default();
        SavedConnection {
            listener: client.listener().name.clone(),
            phase,
            deadline: client.deadline,
            accepted_at: client.accepted_at,
            active_at: relay.map_or(client.accepted_at, |relay| relay.active_at),
            client: SavedFamily::of(client.side.family),
            up,
            down,
            backend: backend.map(|backend| SavedFamily::of(backend.side.family)),
            address: client.address,
            destination: origin.and_then(|origin| origin.destination),
            tlvs: origin.map_or(Vec::new(), |origin| origin.fields.wire().into()),
            key: client.key.as_ref().map(SavedKey::of),
            pool: self.pool().map(|pool| pool.name().clone()),
            lease: self.lease().map(Lease::save),
            search: connector.map(|connector| SavedSearch {
                client: connector.search.client.save(),
                dialed_at: connector.search.dialed_at,
                header: connector.header_length,
            }),
            connected: relay
                .map(|it| SavedConnected { at: it.connected_at, took: it.connect_time }),
            first_to_end: relay.and_then(|relay| relay.first_to_end).map(SavedParty::of),
            client_tls: client.side.tls.clone(),
            backend_tls: backend.and_then(|backend| backend.side.tls.clone()),
            agreed: origin.and_then(|origin| origin.agreed.clone()),
            keepalive_tuned: relay.is_some_and(|relay| relay.keepalive != KeepaliveStage::Young),
            keepalive: client.keepalive.map(SavedKeepalive::of),
        }
    }
}

impl SavedPhase {
    fn of(attempt: &Attempt) -> Self {
        match attempt {
            Attempt::Choose => Self::Choose,
            Attempt::Queued => Self::Queued,
            // The next process closes the socket of a handshake, and dials again.
            Attempt::Dial(_) | Attempt::Handshake(..) => Self::Dial,
            Attempt::Connect(_) => Self::Connect,
        }
    }
}

impl SavedConnection {
    /// Takes its descriptors from `fds`. `None` if something that it refers to is missing.
    pub fn restore(
        mut self,
        fds: &mut impl Iterator<Item = OwnedFd>,
        listeners: &HashMap<Arc<str>, Arc<Listener>>,
        pools: &HashMap<Arc<str>, Restored>,
        now: Time,
    ) -> Option<Connection> {
        let pool = self.pool.as_ref().and_then(|name| pools.get(name));
        let lease = match self.lease.take() {
            Some(saved) => Some(pool?.lease(saved, now)?),
            None => None,
        };
        // Until its PROXY header is read, the address is only the proxy's.
        let counted = self.address.filter(|_| self.phase != SavedPhase::ProxyHeader);
        let listener = listeners.get(&self.listener)?.clone();
        let admission = Admission::restore(listener, counted.map(|address| address.ip()));
        self.assemble(fds, admission, lease, pool)
    }

    /// For a connection that is counted already.
    pub fn restore_claimed(
        self,
        fds: &mut impl Iterator<Item = OwnedFd>,
        claim: Claim,
    ) -> Option<Connection> {
        self.assemble(fds, claim.admission, claim.lease, None)
    }

    fn assemble(
        self,
        fds: &mut impl Iterator<Item = OwnedFd>,
        admission: Admission,
        lease: Option<Lease>,
        pool: Option<&Restored>,
    ) -> Option<Connection> {
        let client_side = restore_side(fds.next()?, self.client, self.client_tls);
        let backend_side = match self.backend {
            Some(family) => Some(restore_side(fds.next()?, family, self.backend_tls)),
            None => None,
        };
        let client = ClientHalf {
            side: client_side,
            up: self.up.restore(fds)?,
            admission,
            address: self.address,
            key: self.key.map(SavedKey::restore),
            keepalive: self.keepalive.map(SavedKeepalive::restore),
            accepted_at: self.accepted_at,
            deadline: self.deadline,
        };
        let down = self.down.restore(fds)?;
        let backend = |lease| Some(BackendHalf { side: backend_side?, down, lease });
        let fields = Fields::from_wire(&self.tlvs)?;
        let origin = Origin { destination: self.destination, fields, agreed: self.agreed };
        let connect = |origin, attempt| {
            let SavedSearch { client, dialed_at, header } = self.search?;
            let client = pool?.client(client, self.accepted_at);
            let search = Search::new(pool?.pool.clone(), client, dialed_at);
            let connector = Connector { search, origin, header_length: header, attempt };
            Some(Phase::Connect(Box::new(connector)))
        };
        let phase = match self.phase {
            SavedPhase::Admit => Phase::Admit,
            SavedPhase::ProxyHeader => Phase::ProxyHeader,
            SavedPhase::ClientHandshake => Phase::ClientHandshake(ClientHandshake::new(origin)),
            SavedPhase::Key => Phase::Key(KeyReader::new(origin)),
            SavedPhase::Choose => connect(origin, Attempt::Choose)?,
            SavedPhase::Queued => connect(origin, Attempt::Queued)?,
            SavedPhase::Dial => connect(origin, Attempt::Dial(lease?))?,
            SavedPhase::Connect => {
                let mut backend = backend(lease?)?;
                backend.side.writable = false;
                connect(origin, Attempt::Connect(backend))?
            }
            SavedPhase::Relay => {
                let connected = self.connected?;
                Phase::Relay(Relay {
                    backend: backend(lease?)?,
                    connected_at: connected.at,
                    connect_time: connected.took,
                    active_at: self.active_at,
                    first_to_end: self.first_to_end.map(SavedParty::restore),
                    // If a keepalive check was due, the saved deadline brings it about.
                    keepalive: if self.keepalive_tuned {
                        KeepaliveStage::Resting
                    } else {
                        KeepaliveStage::Young
                    },
                })
            }
        };
        Some(Connection { client, phase, _descriptors: CountedConnection::new() })
    }
}

/// Watching a socket reports what it is ready for, so readiness need not be saved.
fn restore_side(fd: OwnedFd, family: SavedFamily, tls: Option<Box<Session>>) -> Side {
    let mut side = Side::new(fd.into(), family.restore());
    if let Some(session) = tls {
        side.start_tls(session);
    }
    side
}

impl SavedFamily {
    fn of(live: Family) -> Self {
        match live {
            Family::Tcp => Self::Tcp,
            Family::Unix => Self::Unix,
        }
    }

    fn restore(self) -> Family {
        match self {
            Self::Tcp => Family::Tcp,
            Self::Unix => Family::Unix,
        }
    }
}

impl SavedParty {
    fn of(live: Party) -> Self {
        match live {
            Party::Client => Self::Client,
            Party::Backend => Self::Backend,
        }
    }

    fn restore(self) -> Party {
        match self {
            Self::Client => Party::Client,
            Self::Backend => Party::Backend,
        }
    }
}

impl SavedStreamEnd {
    fn of(live: StreamEnd) -> Self {
        match live {
            StreamEnd::Open => Self::Open,
            StreamEnd::Seen => Self::Seen,
            StreamEnd::Passed => Self::Passed,
        }
    }

    fn restore(self) -> StreamEnd {
        match self {
            Self::Open => StreamEnd::Open,
            Self::Seen => StreamEnd::Seen,
            Self::Passed => StreamEnd::Passed,
        }
    }
}

impl SavedKeepalive {
    fn of(KeepaliveTimes { idle, interval, count }: KeepaliveTimes) -> Self {
        Self { idle, interval, count }
    }

    fn restore(self) -> KeepaliveTimes {
        KeepaliveTimes { idle: self.idle, interval: self.interval, count: self.count }
    }
}

impl SavedDirection {
    fn new<'a>(direction: &'a Direction, fds: &mut Vec<BorrowedFd<'a>>) -> Self {
        let mut saved = Self {
            end: SavedStreamEnd::of(direction.end),
            bytes: direction.bytes,
            buffer: direction.buffered().into(),
            pipe: None,
        };
        if let Unsent::Pipe(pipe) = &direction.unsent {
            fds.extend(pipe.ends());
            saved.pipe = Some(pipe.held());
        }
        saved
    }

    fn restore(self, fds: &mut impl Iterator<Item = OwnedFd>) -> Option<Direction> {
        let unsent = match self.pipe {
            Some(held) => Unsent::Pipe(Pipe::from_parts([fds.next()?, fds.next()?], held)),
            None => Unsent::buffer(self.buffer),
        };
        Some(Direction::new(unsent, self.end.restore(), self.bytes))
    }
}
