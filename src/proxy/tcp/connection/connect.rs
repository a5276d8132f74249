//! The middle phase: getting room on a backend, and a connection to it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::halves::{BackendHalf, ClientHalf, Origin};
use super::handshake::{self, Exchange, HandshakeStep};
use super::next::Next;
use crate::clock::Time;
use crate::config::{Endpoint, Protocol, SourceAddress};
use crate::net::dial::{self, BUSY_PAUSE, Blame};
use crate::pool::{Client, Evidence, Lease, Pool};
use crate::preread::proxy_header;
use crate::proxy::close::{Close, Cut, Party};
use crate::proxy::search::{DialError, Search, SearchStep, kept_port_address};
use crate::proxy::tcp::direction::{Direction, Scratch};
use crate::proxy::tcp::side::{Family, Side};
use crate::tls::Handshake;

/// Tries one backend after another, until one answers.
pub struct Connector {
    pub search: Search,
    pub origin: Origin,
    /// The length of the PROXY header that leads the client's bytes.
    pub header_length: usize,
    pub attempt: Attempt,
}

/// How far the attempt on one backend has come.
#[derive(Default)]
pub enum Attempt {
    #[default]
    Choose,
    Queued,
    Dial(Lease),
    Connect(BackendHalf),
    /// In place of `Connect`, for a pool with TLS.
    Handshake(BackendHalf, Box<Handshake>),
}

/// What one step of an attempt has come to.
enum AttemptStep {
    GoOn(Attempt),
    Pause(Attempt, Next),
    Failed(Lease, io::Error),
    Connected(BackendHalf),
}

impl Connector {
    pub fn new(pool: Arc<Pool>, origin: Origin, client: &ClientHalf) -> Box<Self> {
        let search = Search::new(pool, Client::new(client.accepted_at), client.accepted_at);
        Box::new(Self { search, origin, header_length: 0, attempt: Attempt::Choose })
    }

    /// Ends with the backend that has answered, and how long that took.
    pub fn advance(
        &mut self,
        client: &mut ClientHalf,
        scratch: &mut Scratch,
        waker: &dyn Fn() -> Waker,
    ) -> Result<(BackendHalf, Duration), Next> {
        loop {
            let step = match std::mem::take(&mut self.attempt) {
                Attempt::Choose => self.choose(client, waker, scratch.now)?,
                Attempt::Queued => self.wait_in_queue(client, waker, scratch)?,
                Attempt::Dial(lease) => self.dial(lease, client, scratch.now),
                Attempt::Connect(backend) => await_connect(backend, client, scratch),
                Attempt::Handshake(backend, tls) => {
                    self.handshake(backend, tls, client, scratch)?
                }
            };
            let now = scratch.now;
            match step {
                AttemptStep::GoOn(attempt) => self.attempt = attempt,
                AttemptStep::Pause(attempt, next) => {
                    self.attempt = attempt;
                    return Err(next);
                }
                AttemptStep::Failed(lease, error) => {
                    let kept_address = self.kept_address(&lease, client);
                    let failed = DialError { protocol: Protocol::Tcp, error: &error, kept_address };
                    self.search.fail(lease, failed, client.listener(), now)?;
                }
                AttemptStep::Connected(mut backend) => {
                    let lease = &mut backend.lease;
                    self.search.succeed(lease, Evidence::Connected, client.listener(), now);
                    return Ok((backend, now - self.search.dialed_at));
                }
            }
        }
    }

    fn choose(
        &mut self,
        client: &mut ClientHalf,
        waker: &dyn Fn() -> Waker,
        now: Time,
    ) -> Result<AttemptStep, Close> {
        let was_queued = self.search.is_queued();
        Ok(match self.search.acquire(client.key_bytes(), waker, now)? {
            SearchStep::Backend(lease) => {
                // A reload may have changed `send_proxy` with the backends, while this one waited.
                self.write_proxy_header(client);
                client.deadline = now;
                AttemptStep::GoOn(Attempt::Dial(lease))
            }
            SearchStep::WaitUntil(deadline) => {
                client.deadline = deadline;
                match (was_queued, self.search.is_queued()) {
                    (false, true) => AttemptStep::GoOn(Attempt::Queued),
                    (true, true) => AttemptStep::Pause(Attempt::Queued, Next::Wait),
                    (_, false) => AttemptStep::Pause(Attempt::Choose, Next::Wait),
                }
            }
        })
    }

    fn wait_in_queue(
        &mut self,
        client: &mut ClientHalf,
        waker: &dyn Fn() -> Waker,
        scratch: &mut Scratch,
    ) -> Result<AttemptStep, Close> {
        // A client that has left without a word must not keep another from a place.
        if client.up.bytes == 0 {
            client.read_ahead(scratch)?;
        }
        if client.has_left_in_silence() {
            return Err(Close::Ended(Party::Client));
        }
        self.choose(client, waker, scratch.now)
    }

    /// Puts the pool's PROXY header before the client's bytes, in place of an earlier attempt's.
    fn write_proxy_header(&mut self, client: &mut ClientHalf) {
        let settings = self.search.pool.settings();
        let ends = || {
            let source = client.address?;
            Some(proxy_header::Ends { source, destination: self.destination(client)? })
        };
        let header = match *settings.send_proxy {
            None if self.header_length == 0 => return,
            None => Vec::new(),
            Some(_) if settings.send_proxy_tlvs => {
                proxy_header::encode_with_fields(ends(), &self.origin.fields)
            }
            Some(version) => proxy_header::encode(version, ends()),
        };
        client.up.replace_front(self.header_length, &header);
        self.header_length = header.len();
    }

    /// The address that the client dialled.
    fn destination(&self, client: &ClientHalf) -> Option<SocketAddr> {
        let of_socket = || client.side.socket.local_addr().ok()?.as_socket();
        let mut address = self.origin.destination.or_else(of_socket)?;
        address.set_ip(address.ip().to_canonical());
        Some(address)
    }

    fn kept_address(&self, lease: &Lease, client: &ClientHalf) -> Option<Endpoint> {
        kept_port_address(lease, || Some(self.destination(client)?.port()))
    }

    fn dial(&self, lease: Lease, client: &mut ClientHalf, now: Time) -> AttemptStep {
        if now < client.deadline {
            return AttemptStep::Pause(Attempt::Dial(lease), Next::Wait);
        }
        let settings = self.search.pool.settings();
        let kept_address = self.kept_address(&lease, client);
        let address = kept_address.as_ref().unwrap_or(&lease.backend().address);
        let give_up_at = self.search.dialed_at + settings.connect_timeout.0;
        let has_bytes = client.up.has_unsent() || settings.tls.is_some();
        let open = |source| open_socket(address, source, has_bytes);
        let turn = dial::random_turn(&settings);
        let opened = dial::from_any_source(&settings, address.tcp(), turn, open).and_then(|side| {
            let proxy_header = &client.up.buffered()[..self.header_length];
            let hello = |tls| handshake::hello_to_backend(tls, &lease, &self.origin, proxy_header);
            Ok((side, settings.tls.as_ref().map(hello).transpose()?))
        });
        match opened {
            Ok((side, handshake)) => {
                client.deadline = give_up_at;
                let backend = BackendHalf { side, down: Direction::default(), lease };
                AttemptStep::GoOn(match handshake {
                    Some(handshake) => Attempt::Handshake(backend, handshake),
                    None => Attempt::Connect(backend),
                })
            }
            Err(error) if dial::blame(&error) == Blame::Busy && now + BUSY_PAUSE < give_up_at => {
                client.deadline = now + BUSY_PAUSE;
                AttemptStep::Pause(Attempt::Dial(lease), Next::Wait)
            }
            Err(error) => AttemptStep::Failed(lease, error),
        }
    }

    fn handshake(
        &self,
        mut backend: BackendHalf,
        handshake: Box<Handshake>,
        client: &mut ClientHalf,
        scratch: &mut Scratch,
    ) -> Result<AttemptStep, Close> {
        let exchange = Exchange { handshake, side: &mut backend.side, received: &mut backend.down };
        Ok(match exchange.advance(client.deadline, scratch) {
            HandshakeStep::Pause(handshake, next) => {
                AttemptStep::Pause(Attempt::Handshake(backend, handshake), next)
            }
            HandshakeStep::Done(_) => {
                // The PROXY header has gone out before the hello.
                client.up.replace_front(self.header_length, &[]);
                let sealed = client.up.seal_unsent(&mut backend.side);
                sealed.map_err(|_| Close::Cut(Cut::InternalError))?;
                AttemptStep::Connected(backend)
            }
            HandshakeStep::Failed(error, _) => {
                let settings = self.search.pool.settings();
                let error = handshake::blame_passed_name(error, &settings, &self.origin);
                AttemptStep::Failed(backend.lease, error)
            }
        })
    }

    /// An evicted backend has had none of the client's bytes, so another can be tried at once.
    pub fn recheck(&mut self, client: &mut ClientHalf) {
        if self.lease().is_some_and(Lease::is_evicted) {
            self.attempt = Attempt::Choose;
            client.deadline = Time::default();
        }
    }

    /// The backend has had none of the client's bytes, and is dialled again.
    pub fn postpone_handshake(&mut self, client: &mut ClientHalf, now: Time) {
        self.attempt = match std::mem::take(&mut self.attempt) {
            Attempt::Handshake(backend, _) => {
                self.search.dialed_at = now;
                client.deadline = now;
                Attempt::Dial(backend.lease)
            }
            other => other,
        };
    }

    pub fn is_queued(&self) -> bool {
        matches!(self.attempt, Attempt::Queued)
    }

    pub fn rejoin_queue(&mut self, client: &ClientHalf, waker: &dyn Fn() -> Waker) {
        if self.is_queued() {
            self.search.rejoin_queue(client.key_bytes(), waker(), client.deadline);
        }
    }

    pub fn lease(&self) -> Option<&Lease> {
        match &self.attempt {
            Attempt::Dial(lease) => Some(lease),
            _ => self.backend().map(|backend| &backend.lease),
        }
    }

    pub fn backend(&self) -> Option<&BackendHalf> {
        match &self.attempt {
            Attempt::Connect(backend) | Attempt::Handshake(backend, _) => Some(backend),
            _ => None,
        }
    }

    pub fn backend_mut(&mut self) -> Option<&mut BackendHalf> {
        match &mut self.attempt {
            Attempt::Connect(backend) | Attempt::Handshake(backend, _) => Some(backend),
            _ => None,
        }
    }
}

/// Begins to connect. `has_bytes` says whether some are waiting to go out.
fn open_socket(
    address: &Endpoint,
    source: Option<SourceAddress>,
    has_bytes: bool,
) -> io::Result<Side> {
    let family = if address.tcp().is_some() { Family::Tcp } else { Family::Unix };
    let mut side = Side::new(dial::socket(address, source)?, family);
    side.prepare()?;
    // The handshake's last ACK can wait for the bytes, and save a packet. Without any it must not:
    // the backend may be the one to speak first.
    if has_bytes && !side.is_unix() {
        side.socket.set_tcp_quickack(false)?;
    }
    dial::connect(&side.socket, address)?;
    // A write tells whether it is connected, and a near backend is by now.
    side.writable = has_bytes || side.is_unix();
    Ok(side)
}

fn await_connect(
    mut backend: BackendHalf,
    client: &mut ClientHalf,
    scratch: &mut Scratch,
) -> AttemptStep {
    // A near backend answers within the turn, which would make every connect take no time.
    scratch.now = Time::now();
    let side = &mut backend.side;
    let is_connected = if side.failed {
        side.socket.take_error().and_then(|error| error.map_or(Ok(true), Err))
    } else if side.writable && client.up.has_unsent() {
        client.up.flush(side, &mut scratch.pipes, false).map(|sent| sent > 0).map_err(Into::into)
    } else {
        Ok(side.writable)
    };
    match is_connected {
        Ok(true) => AttemptStep::Connected(backend),
        Ok(false) if scratch.now < client.deadline => {
            AttemptStep::Pause(Attempt::Connect(backend), Next::Wait)
        }
        Ok(false) => {
            AttemptStep::Failed(backend.lease, io::Error::from_raw_os_error(libc::ETIMEDOUT))
        }
        // It did accept. The relay passes on whatever it said before it hung up.
        Err(error) if matches!(error.raw_os_error(), Some(libc::ECONNRESET | libc::EPIPE)) => {
            backend.side.failed = true;
            AttemptStep::Connected(backend)
        }
        Err(error) => AttemptStep::Failed(backend.lease, error),
    }
}
