//! TLS handshakes: the phase of the one with the client, and what the one with a backend shares.
//!
//! What the peer sends waits in its direction's buffer, until it makes a whole record and the
//! worker gives handshakes their turn.

use std::io;

use tracing::warn;

use super::halves::{ClientHalf, Origin};
use super::next::Next;
use crate::clock::Time;
use crate::config::{self, BackendTls};
use crate::log::REPEATS;
use crate::pool::Lease;
use crate::proxy::close::{Close, Party, Refusal};
use crate::proxy::record::client_text;
use crate::proxy::tcp::direction::{Direction, Scratch, StreamEnd};
use crate::proxy::tcp::side::Side;
use crate::text::reason;
use crate::tls::{Agreed, ClientInfo, Handshake, HandshakeError};

pub struct ClientHandshake {
    pub origin: Origin,
    /// `None` until the first record. Until then a client gets whatever a reload has brought.
    begun: Option<Box<Handshake>>,
    /// What a handshake that has failed had learnt, for the access log.
    pub refused: Option<Box<ClientInfo>>,
}

impl ClientHandshake {
    pub fn new(origin: Origin) -> Self {
        Self { origin, begun: None, refused: None }
    }

    pub fn has_begun(&self) -> bool {
        self.begun.is_some()
    }

    /// Ends with the origin, to which it has added what was agreed.
    pub fn advance(
        &mut self,
        client: &mut ClientHalf,
        scratch: &mut Scratch,
    ) -> Result<Origin, Next> {
        let routes = client.listener().routes();
        let handshake = match (self.begun.take(), &*routes.settings.tls) {
            (Some(handshake), _) => handshake,
            (None, Some(tls)) => match tls.server.get() {
                Ok(server) => Box::new(Handshake::accept(server.clone())),
                Err(error) => return Err(refuse(client, &io::Error::other(error))),
            },
            (None, None) => return Ok(std::mem::take(&mut self.origin)),
        };
        let exchange = Exchange { handshake, side: &mut client.side, received: &mut client.up };
        let agreed = match exchange.advance(client.deadline, scratch) {
            HandshakeStep::Done(agreed) => agreed,
            HandshakeStep::Pause(handshake, next) => {
                self.begun = Some(handshake).filter(|handshake| handshake.has_begun());
                return Err(next);
            }
            // A client that leaves without a word, such as a port check, has failed at nothing.
            HandshakeStep::Failed(..) if client.has_left_in_silence() => {
                return Err(Close::Ended(Party::Client).into());
            }
            HandshakeStep::Failed(error, _)
                if client.up.bytes == 0 && error.kind() == io::ErrorKind::ConnectionReset =>
            {
                return Err(Close::Reset(Party::Client).into());
            }
            HandshakeStep::Failed(error, learnt) => {
                self.refused = Some(Box::new(learnt));
                return Err(refuse(client, &error));
            }
        };
        client.listener().count(|stats| match agreed.is_resumed {
            true => stats.tls_handshakes.resumed += 1,
            false => stats.tls_handshakes.full += 1,
        });
        self.origin.agreed = Some(agreed);
        client.deadline = scratch.now + routes.settings.preread.timeout.0;
        Ok(std::mem::take(&mut self.origin))
    }
}

fn refuse(client: &ClientHalf, error: &io::Error) -> Next {
    let listener = &*client.listener().name;
    let client = client_text(client.address);
    warn!(target: REPEATS, listener, %client, reason = reason(error), "TLS handshake failed");
    Refusal::TlsHandshake.into()
}

/// Begins the handshake with a backend. `proxy_header` goes before the hello.
pub fn hello_to_backend(
    tls: &BackendTls,
    lease: &Lease,
    origin: &Origin,
    proxy_header: &[u8],
) -> io::Result<Box<Handshake>> {
    let backend = lease.backend();
    let host = lease.pool().with_entry(backend, config::Backend::host_name).flatten();
    let ip = backend.address.tcp().map(|address| address.ip());
    let handshake = tls.connect(host.as_deref(), ip, origin.agreed.as_ref(), proxy_header.into());
    handshake.map(Box::new).map_err(io::Error::other)
}

/// A backend that lacks the name which a client has chosen may answer with an alert, with the wrong
/// certificate or by hanging up. None of that may count against it, or any client could eject it.
pub fn blame_passed_name(error: io::Error, settings: &config::Pool, origin: &Origin) -> io::Error {
    use io::ErrorKind::{ConnectionReset, Other};

    match settings.tls.as_ref().and_then(|tls| tls.passed_name(origin.agreed.as_ref())) {
        Some(name) if matches!(error.kind(), Other | ConnectionReset) => {
            let name = name.into();
            io::Error::other(HandshakeError::ForClientsName { name, error: reason(&error) })
        }
        _ => error,
    }
}

/// A handshake with its socket.
pub struct Exchange<'a> {
    pub handshake: Box<Handshake>,
    pub side: &'a mut Side,
    pub received: &'a mut Direction,
}

pub enum HandshakeStep {
    Pause(Box<Handshake>, Next),
    /// The socket has its keys. From here on its direction holds and counts plain text.
    Done(Agreed),
    Failed(io::Error, ClientInfo),
}

impl Exchange<'_> {
    pub fn advance(mut self, deadline: Time, scratch: &mut Scratch) -> HandshakeStep {
        match self.exchange_records(deadline, scratch) {
            Err(error) => HandshakeStep::Failed(error, self.handshake.client_info()),
            Ok(()) if self.handshake.is_done() => self.start_session(),
            Ok(()) => self.pause(),
        }
    }

    fn exchange_records(&mut self, deadline: Time, scratch: &mut Scratch) -> io::Result<()> {
        self.flush()?;
        if self.wants_bytes() {
            self.received.read_ahead(self.side, scratch)?;
        }
        let is_late = scratch.now >= deadline;
        // After the deadline, a handshake that has begun may still finish with a record that came
        // in time. One that has not begun is not worth the work.
        let has_work = self.has_record() && (self.handshake.has_begun() || !is_late);
        // A client that has closed after its hello can never finish, so it is not worth a signature.
        if has_work && !self.handshake.has_begun() && self.side.has_sent_fin() {
            return Err(io::Error::other("the client left before its hello was answered"));
        }
        if has_work && !scratch.is_turn_of_handshakes {
            return Ok(());
        }
        if has_work {
            let taken = self.handshake.take(self.received.buffered());
            let flushed = self.flush();
            self.received.replace_front(taken.map_err(io::Error::other)?, &[]);
            flushed?;
        }
        if self.handshake.is_done() {
            Ok(())
        } else if self.received.end != StreamEnd::Open {
            Err(io::Error::other("closed during the TLS handshake"))
        } else if is_late {
            Err(io::Error::from_raw_os_error(libc::ETIMEDOUT))
        } else {
            Ok(())
        }
    }

    fn pause(self) -> HandshakeStep {
        let next = if self.has_record() {
            Next::Handshake
        } else if self.wants_bytes() {
            Next::Again
        } else {
            Next::Wait
        };
        HandshakeStep::Pause(self.handshake, next)
    }

    fn start_session(self) -> HandshakeStep {
        match self.handshake.finish(self.received.buffered()) {
            Ok((session, agreed)) => {
                *self.received = Direction::default();
                self.side.start_tls(session);
                HandshakeStep::Done(agreed)
            }
            Err(error) => HandshakeStep::Failed(io::Error::other(error), ClientInfo::default()),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        let sent = self.side.write(self.handshake.unsent())?;
        self.handshake.mark_sent(sent);
        Ok(())
    }

    fn has_record(&self) -> bool {
        self.handshake.can_take(self.received.buffered())
    }

    /// Nothing is read while there is a record to take, or one to send: that bounds the buffer.
    fn wants_bytes(&self) -> bool {
        self.side.readable
            && self.received.end == StreamEnd::Open
            && self.handshake.unsent().is_empty()
            && !self.has_record()
    }
}
