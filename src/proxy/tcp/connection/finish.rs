//! The end of a connection: how its sockets are closed, and what is counted and logged.

use tracing::{debug, warn};

use super::halves::BackendHalf;
use super::{Connection, Phase};
use crate::clock::Time;
use crate::config::{self, Protocol};
use crate::log::{self, Line, REPEATS};
use crate::pool::Lease;
use crate::proxy::close::{Close, Cut, Party, Refusal};
use crate::proxy::record::{BothWays, ClientRecord, client_text};
use crate::proxy::tcp::direction::{Direction, StreamEnd};
use crate::proxy::tcp::side::Side;
use crate::text::word;
use crate::tls::{ClientInfo, Fault};

impl Connection {
    pub fn finish(mut self, close: Close, now: Time) {
        let close = match close {
            Close::Reset(party) if self.is_alert_for_bare_fin(party) => Close::Ended(party.other()),
            _ => close,
        };
        let is_abrupt = match close {
            Close::Ended(_) | Close::Refused(_) => false,
            Close::Reset(_) | Close::Cut(Cut::InternalError) => true,
            Close::Cut(_) => self.would_lose_bytes(),
        };
        if is_abrupt {
            self.halves().for_each(|(side, _)| side.reset_on_close());
        }
        match close {
            Close::Reset(party) => self.tell_of_fault(party),
            // The relay has passed on each end as what it was.
            Close::Ended(_) if self.is_established() => {}
            _ if is_abrupt => {}
            _ => self.send_last_records(),
        }
        if let Close::Refused(refusal) = close {
            self.refused(refusal, now);
        }
        if let Some(line) = log::access_line() {
            self.log(line, close, now);
        }
        if let Phase::Relay(mut relay) = self.phase {
            self.client.up.release_unsent();
            relay.backend.down.release_unsent();
            count_silence(&relay.backend, self.client.up.bytes, close);
            relay.backend.lease.release(now);
        }
    }

    pub fn record(&self, now: Time) -> ClientRecord<'_> {
        let client = &self.client;
        let relay = if let Phase::Relay(relay) = &self.phase { Some(relay) } else { None };
        let to_client = relay.map_or(0, |relay| relay.backend.down.bytes);
        let info = self.tls_info();
        // `log.keys: off` leaves out every key, under whichever field.
        let name_unless_key = |kind, name: Option<_>| {
            name.filter(|_| {
                log::key_bytes().is_some() || client.listener().routes().settings.key != kind
            })
        };
        ClientRecord {
            tls: client.side.tls.as_ref().map(|session| session.version()),
            server_name: name_unless_key(
                config::Key::Sni,
                info.and_then(|it| it.server_name.as_deref()),
            ),
            cipher: info.and_then(ClientInfo::cipher),
            client_name: name_unless_key(
                config::Key::ClientCertificate,
                info.and_then(|it| it.client_name.as_deref()),
            ),
            key: client.key.as_ref(),
            pool: self.pool().map(|pool| &**pool),
            lease: self.lease(),
            bytes: Some(BothWays { from_client: client.up.bytes, to_client }),
            wait: relay.map(|it| it.connected_at.earlier_by(it.connect_time) - client.accepted_at),
            connect: relay.map(|relay| relay.connect_time),
            duration: Some(now - client.accepted_at),
            ..ClientRecord::new(&client.listener().name, Protocol::Tcp, client.address)
        }
    }

    fn tls_info(&self) -> Option<&ClientInfo> {
        match (&self.client.side.tls, &self.phase) {
            (Some(session), _) => Some(&session.client),
            (None, Phase::ClientHandshake(handshake)) => handshake.refused.as_deref(),
            (None, Phase::Key(reader)) => reader.unrouted.as_deref(),
            (None, _) => None,
        }
    }

    fn log(&self, line: Line, close: Close, now: Time) {
        let record = self.record(now);
        match close {
            Close::Ended(party) => record.log(line, Some(party), "close"),
            Close::Reset(party) if self.tls_fault(party).is_some() => {
                record.log(line, Some(party), "tls_error");
            }
            Close::Reset(party) => record.log(line, Some(party), "reset"),
            Close::Refused(why) => record.log(line, None, word(why)),
            Close::Cut(why) => record.log(line, None, word(why)),
        }
    }

    /// That party's socket, and what has been read from it.
    fn half(&self, party: Party) -> Option<(&Side, &Direction)> {
        match party {
            Party::Client => Some((&self.client.side, &self.client.up)),
            Party::Backend => self.backend().map(|backend| (&backend.side, &backend.down)),
        }
    }

    fn halves(&self) -> impl Iterator<Item = (&Side, &Direction)> {
        [Party::Backend, Party::Client].into_iter().filter_map(|party| self.half(party))
    }

    fn tls_fault(&self, party: Party) -> Option<Fault> {
        self.half(party)?.0.tls_fault()
    }

    /// OpenSSL 3 answers a bare FIN with an alert, which is no fault of that party's.
    fn is_alert_for_bare_fin(&self, party: Party) -> bool {
        let both = self.half(party).zip(self.half(party.other()));
        both.is_some_and(|((side, from_party), (other_side, to_party))| {
            matches!(side.tls_fault(), Some(Fault::Alert(_)))
                && to_party.end == StreamEnd::Passed
                && !other_side.has_ended_in_order()
                && !from_party.has_unsent()
        })
    }

    /// A clean end after lost bytes would pass a cut stream off as whole.
    fn would_lose_bytes(&self) -> bool {
        self.halves().any(|(side, direction)| direction.has_unsent() || side.has_unread())
    }

    fn send_last_records(&mut self) {
        for party in [Party::Client, Party::Backend] {
            if self.half(party.other()).is_none_or(|(_, to_party)| to_party.end == StreamEnd::Open)
            {
                self.send_last_record(party);
            }
        }
    }

    fn send_last_record(&mut self, to: Party) {
        let client = &mut self.client;
        match (to, self.phase.backend_mut()) {
            (Party::Backend, Some(backend)) => client.up.send_last_record(&mut backend.side),
            (Party::Backend, None) => {}
            (Party::Client, Some(backend)) => backend.down.send_last_record(&mut client.side),
            (Party::Client, None) => Direction::default().send_last_record(&mut client.side),
        }
    }

    /// Tells the log, and the peer by an alert.
    fn tell_of_fault(&mut self, party: Party) {
        let Some(reason) = self.tls_fault(party) else { return };
        self.send_last_record(party);
        let listener = &*self.client.listener().name;
        let client = client_text(self.client.address);
        let backend = self.lease().map(Lease::backend_name);
        let backend = backend.as_deref();
        let side = word(party);
        warn!(target: REPEATS, listener, %client, backend, %side, %reason, "TLS failed");
    }

    fn refused(&self, refusal: Refusal, now: Time) {
        self.client.listener().count(|stats| *stats.refused.entry(refusal).or_default() += 1);
        let listener = &*self.client.listener().name;
        let client = client_text(self.client.address);
        let reason = word(refusal);
        match refusal {
            // These are the rules at work, not faults.
            Refusal::Denied | Refusal::NoKey | Refusal::NoRoute => {
                let server_name = self.record(now).server_name;
                debug!(target: REPEATS, listener, %client, server_name, %reason, "client refused");
            }
            // It has been logged, with more of a reason.
            Refusal::TlsHandshake => {}
            _ => warn!(target: REPEATS, listener, %client, %reason, "client refused"),
        }
    }
}

/// Counts a connection on which the backend sent nothing. A connect check passes on a backend that
/// serves nobody, and these counts reveal one.
fn count_silence(backend: &BackendHalf, bytes_from_client: u64, close: Close) {
    match close {
        _ if backend.down.bytes > 0 => {}
        Close::Ended(Party::Backend) | Close::Reset(Party::Backend) => {
            backend.lease.count(|stats| stats.empty_closes += 1);
        }
        _ if bytes_from_client > 0 => backend.lease.count(|stats| stats.unanswered += 1),
        _ => {}
    }
}
