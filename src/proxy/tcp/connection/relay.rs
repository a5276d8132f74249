//! The last phase: bytes go both ways until both streams have ended.
//!
//! | What happens | What the other side sees |
//! |---|---|
//! | One side ends its stream | All its bytes, then the end; the other direction goes on |
//! | One side resets, or keepalive gives up on it | What had arrived from it, then a reset |
//! | A TLS record fails, or is cut short | The records before it, then a reset |
//! | ringway cuts the connection | An end of stream, or a reset if bytes are lost |

use std::time::Duration;

use super::halves::{BackendHalf, ClientHalf};
use super::keepalive::{KeepaliveStage, KeepaliveTimes, Peers};
use super::next::Next;
use crate::clock::Time;
use crate::net::sys;
use crate::proxy::close::{Close, Cut, Party};
use crate::proxy::tcp::direction::{Direction, FailedSocket, Scratch, StreamEnd, Turn};
use crate::proxy::tcp::side::Side;
use crate::traffic::Bytes;

/// A failed socket gets no more bytes, so this only bounds what its buffer held.
const SALVAGE_TURNS: usize = 64;
/// A connection that has moved nothing for this long is not in a hurry.
const STALL: Duration = Duration::from_secs(1);

pub struct Relay {
    pub backend: BackendHalf,
    pub connected_at: Time,
    pub connect_time: Duration,
    pub active_at: Time,
    pub first_to_end: Option<Party>,
    pub keepalive: KeepaliveStage,
}

impl Relay {
    pub fn start(client: &mut ClientHalf, backend: BackendHalf, took: Duration, now: Time) -> Self {
        let relay = Self {
            backend,
            connected_at: now,
            connect_time: took,
            active_at: now,
            first_to_end: None,
            keepalive: KeepaliveStage::Young,
        };
        relay.count(client, Bytes { from_client: client.up.bytes, ..Bytes::default() });
        let first_look_at = client.keepalive.map_or(Time::NEVER, |times| now + times.first_look());
        client.deadline = client.deadline.min(relay.idle_at(client)).min(first_look_at);
        relay
    }

    #[inline]
    pub fn advance(
        &mut self,
        client: &mut ClientHalf,
        scratch: &mut Scratch,
    ) -> Result<Next, Close> {
        let is_due = scratch.now >= client.deadline;
        if is_due {
            self.probe_slow_readers(client);
        }
        let next = self.pump(client, scratch);
        let next = next.map_err(|broken| self.salvage(client, broken, scratch))?;
        if client.up.end != StreamEnd::Open || self.backend.down.end != StreamEnd::Open {
            self.pass_ends(client)?;
        }
        if is_due || self.has_stopped_resting(scratch.now) {
            self.review(client, scratch)?;
        }
        Ok(next)
    }

    /// Gives each direction a turn. The error is the party whose socket failed.
    #[inline]
    fn pump(&mut self, client: &mut ClientHalf, scratch: &mut Scratch) -> Result<Next, Party> {
        let backend = &mut self.backend;
        match (client.side.failed, backend.side.failed) {
            (true, _) => return Err(Party::Client),
            (_, true) => return Err(Party::Backend),
            _ => {}
        }
        let blame = |broken, source: Party| match broken {
            FailedSocket::Source => source,
            FailedSocket::Sink => source.other(),
        };
        let up_before = client.up.bytes;
        let down_before = backend.down.bytes;
        let mut turn =
            Turn { follows_stall: scratch.now >= self.active_at + STALL, ..Turn::default() };
        let result = match client.up.pump(&mut client.side, &mut backend.side, scratch, &mut turn) {
            Ok(()) => {
                let down =
                    backend.down.pump(&mut backend.side, &mut client.side, scratch, &mut turn);
                down.map_err(|broken| blame(broken, Party::Backend))
            }
            Err(broken) => Err(blame(broken, Party::Client)),
        };

        let from_client = client.up.bytes - up_before;
        let to_client = backend.down.bytes - down_before;
        if turn.made_progress || from_client + to_client > 0 {
            self.active_at = scratch.now;
            self.count(client, Bytes { from_client, to_client, spliced: turn.spliced });
        }
        result.map(|()| if turn.unfinished { Next::Again } else { Next::Wait })
    }

    #[inline]
    fn count(&self, client: &ClientHalf, bytes: Bytes) {
        client.listener().traffic.add(bytes);
        self.backend.lease.backend().traffic.add(bytes);
    }

    fn pass_ends(&mut self, client: &mut ClientHalf) -> Result<(), Close> {
        let ClientHalf { side: client, up, .. } = client;
        let BackendHalf { side: backend, down, .. } = &mut self.backend;
        let seen = if up.end == StreamEnd::Open { Party::Backend } else { Party::Client };
        let first = *self.first_to_end.get_or_insert(seen);
        let may_end_up = notify_of_end(up, client, backend, down);
        let may_end_down = notify_of_end(down, backend, client, up);
        // Closing the sockets passes on whichever end has not been.
        if up.is_over() && down.is_over() {
            return Err(Close::Ended(first));
        }
        if may_end_up {
            up.pass_end(backend);
        }
        if may_end_down {
            down.pass_end(client);
        }
        Ok(())
    }

    /// Passes on what `broken` sent before it failed, as far as the other side takes it at once:
    /// a server's last words often explain its reset.
    fn salvage(&mut self, client: &mut ClientHalf, broken: Party, scratch: &mut Scratch) -> Close {
        let backend = &mut self.backend;
        let (direction, from, to) = match broken {
            Party::Client => (&mut client.up, &mut client.side, &mut backend.side),
            Party::Backend => (&mut backend.down, &mut backend.side, &mut client.side),
        };
        let before = direction.bytes;
        for _ in 0..SALVAGE_TURNS {
            let mut turn = Turn::default();
            from.readable = true;
            if direction.pump(from, to, scratch, &mut turn).is_err() || !turn.unfinished {
                break;
            }
        }
        let count = direction.bytes - before;
        let bytes = match broken {
            Party::Client => Bytes { from_client: count, ..Bytes::default() },
            Party::Backend => Bytes { to_client: count, ..Bytes::default() },
        };
        self.count(client, bytes);
        Close::Reset(broken)
    }

    /// The kernel reports room only when much of a buffer is free. A reader that trickles is
    /// alive long before that, and a write finds it out.
    fn probe_slow_readers(&mut self, client: &mut ClientHalf) {
        client.side.writable |= self.backend.down.has_unsent();
        self.backend.side.writable |= client.up.has_unsent();
    }

    /// Whether this turn may have given a socket bytes, or an end of stream, to deliver.
    #[inline]
    fn has_stopped_resting(&self, now: Time) -> bool {
        self.keepalive == KeepaliveStage::Resting
            && (self.active_at == now || self.first_to_end.is_some())
    }

    /// What is done at a deadline, not at each wake-up.
    fn review(&mut self, client: &mut ClientHalf, scratch: &mut Scratch) -> Result<(), Close> {
        let now = scratch.now;
        let wanted = *client.listener().routes().settings.keepalive;
        let peers = Peers {
            client: &client.side,
            backend: &self.backend.side,
            times: &mut client.keepalive,
            stage: &mut self.keepalive,
            active_at: self.active_at,
        };
        let next_look = peers.watch(wanted, now);
        let next_look = next_look.map_err(|gone| self.salvage(client, gone, scratch))?;
        // The kernel may still be passing bytes on to a slow reader, long after it took them.
        if now >= self.idle_at(client) {
            let sides = [&self.backend.side, &client.side];
            let latest = sides.into_iter().filter_map(sys::since_last_delivery).min();
            self.active_at = latest.map_or(self.active_at, |ago| now.earlier_by(ago));
        }
        let idle_at = self.idle_at(client);
        client.deadline = idle_at.min(next_look);
        if now >= idle_at { Err(Close::Cut(Cut::IdleTimeout)) } else { Ok(()) }
    }

    fn idle_at(&self, client: &ClientHalf) -> Time {
        let limit = *client.listener().routes().settings.idle_timeout;
        limit.map_or(Time::NEVER, |limit| self.active_at + limit.0)
    }

    pub fn recheck(&self, client: &mut ClientHalf) -> Result<(), Close> {
        if self.backend.lease.is_evicted() {
            return Err(Close::Cut(Cut::Evicted));
        }
        let wanted = client.listener().routes().settings.keepalive.map(KeepaliveTimes::from);
        let review_at = if client.keepalive == wanted { self.idle_at(client) } else { Time(0) };
        client.deadline = client.deadline.min(review_at);
        Ok(())
    }
}

/// Sends `close_notify`, if that is due. Returns whether a FIN may follow now.
fn notify_of_end(
    direction: &mut Direction,
    from: &Side,
    to: &mut Side,
    opposite: &Direction,
) -> bool {
    if direction.end != StreamEnd::Seen || direction.has_unsent() {
        return false;
    }
    // A bare FIN may be forged, so it is passed on as no more than that.
    if to.tls.is_none() || !from.has_ended_in_order() {
        return true;
    }
    // A closed socket answers the record with a reset, which would cut its own last bytes short.
    if !opposite.is_over() && to.has_sent_fin() {
        return false;
    }
    direction.send_last_record(to);
    !direction.has_unsent()
}
