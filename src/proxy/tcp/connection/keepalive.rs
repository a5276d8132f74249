//! Finding a peer that has vanished.
//!
//! The kernel's keepalive does that only while a socket has nothing to deliver. Otherwise it tries
//! for a quarter of an hour. `TCP_USER_TIMEOUT` would shorten that, but also ends a live peer
//! whose window stays closed for as long. So a connection that carries bytes looks at its sockets
//! now and then, and one that is idle leaves it all to the kernel.

use std::time::Duration;

use crate::clock::Time;
use crate::config::{Keepalive, Seconds};
use crate::net::sys::{self, Delivery};
use crate::proxy::close::Party;
use crate::proxy::tcp::side::Side;

/// What an answer may take beyond two round trips: a delayed acknowledgement.
const ACK_DELAY: Duration = Duration::from_millis(200);
/// Between looks at a peer whose time is up, but which may yet answer.
const MIN_PAUSE: Duration = Duration::from_millis(250);

/// How far a connection has come in watching its peers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum KeepaliveStage {
    /// The backend's socket has no keepalive yet. Most connections end too soon to need the calls.
    Young,
    /// The connection's deadline brings the next look.
    Watching,
    /// No look is due until there is something to send.
    Resting,
}

/// A [`Keepalive`] in fewer bytes, since every connection holds one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct KeepaliveTimes {
    pub idle: u16,
    pub interval: u16,
    pub count: u8,
}

impl From<Keepalive> for KeepaliveTimes {
    fn from(Keepalive { idle, interval, count }: Keepalive) -> Self {
        Self { idle: idle.0, interval: interval.0, count: count.0 as u8 }
    }
}

impl KeepaliveTimes {
    /// The longest that a new connection may go before its first [`Peers::watch`].
    pub fn first_look(self) -> Duration {
        Seconds(self.idle.min(self.interval)).duration()
    }
}

/// What a look at one socket found.
#[derive(Debug, PartialEq, Eq)]
enum PeerState {
    /// There is nothing to deliver, so the kernel's keepalive is at work.
    Delivered,
    Waiting,
    Vanished,
}

fn judge(delivery: Delivery, limit: Duration) -> PeerState {
    // A live peer that does not read is silent until it is asked, which happens ever more rarely.
    let has_failed_to_answer = if delivery.is_in_flight {
        let answer_time = 2 * delivery.round_trip + ACK_DELAY;
        (answer_time..delivery.silence).contains(&delivery.since_last_send)
            || delivery.repeats_of_end > 1
    } else if delivery.has_unsent {
        // The answer to the latest may be on its way.
        delivery.unanswered_probes > 1
    } else {
        return PeerState::Delivered;
    };
    if has_failed_to_answer && delivery.silence >= limit {
        PeerState::Vanished
    } else {
        PeerState::Waiting
    }
}

/// An established connection, as keepalive sees it.
pub struct Peers<'a> {
    pub client: &'a Side,
    pub backend: &'a Side,
    /// What the client's socket has been given.
    pub times: &'a mut Option<KeepaliveTimes>,
    pub stage: &'a mut KeepaliveStage,
    pub active_at: Time,
}

impl Peers<'_> {
    /// Returns when to call it again. The error is the party that has vanished.
    pub fn watch(self, wanted: Option<Keepalive>, now: Time) -> Result<Time, Party> {
        let is_outdated = *self.times != wanted.map(KeepaliveTimes::from);
        let is_young = *self.stage == KeepaliveStage::Young;
        if is_outdated {
            self.client.set_keepalive(wanted);
        }
        if is_outdated || is_young && wanted.is_some() {
            self.backend.set_keepalive(wanted);
        }
        *self.times = wanted.map(KeepaliveTimes::from);
        *self.stage = KeepaliveStage::Watching;

        let Some(keepalive) = wanted else { return Ok(Time::NEVER) };
        if is_outdated || is_young {
            // Silence means nothing until the kernel has been probing by these times.
            return Ok(now + keepalive.idle.duration());
        }
        self.look(keepalive, now)
    }

    fn look(self, keepalive: Keepalive, now: Time) -> Result<Time, Party> {
        let limit = keepalive.limit();
        let mut longest_silence = Duration::ZERO;
        let mut is_quiet = now - self.active_at >= keepalive.idle.duration();
        for (party, side) in [(Party::Backend, self.backend), (Party::Client, self.client)] {
            let Some(delivery) = side.delivery() else { continue };
            match judge(delivery, limit) {
                PeerState::Vanished => return Err(party),
                PeerState::Waiting => is_quiet = false,
                PeerState::Delivered if delivery.silence >= limit => continue,
                PeerState::Delivered => {}
            }
            if delivery.has_unsent {
                // Older kernels refuse, and let two minutes pass between probes of a closed window.
                sys::limit_backoff(side, limit / 4).ok();
            }
            longest_silence = longest_silence.max(delivery.silence);
        }
        if is_quiet {
            *self.stage = KeepaliveStage::Resting;
            return Ok(Time::NEVER);
        }
        Ok(now + limit.saturating_sub(longest_silence).max(MIN_PAUSE))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: Duration = Duration::from_secs(10);

    fn silent_for(seconds: u64) -> Delivery {
        Delivery { silence: Duration::from_secs(seconds), ..Delivery::default() }
    }

    #[test]
    fn a_closed_window_condemns_only_a_peer_that_ignores_its_probes() {
        let closed = |seconds, unanswered_probes| {
            judge(Delivery { has_unsent: true, unanswered_probes, ..silent_for(seconds) }, LIMIT)
        };
        assert_eq!(closed(100, 0), PeerState::Waiting);
        assert_eq!(closed(100, 1), PeerState::Waiting);
        assert_eq!(closed(9, 5), PeerState::Waiting);
        assert_eq!(closed(10, 2), PeerState::Vanished);
    }

    #[test]
    fn bytes_in_flight_condemn_only_a_peer_that_has_had_time_to_answer_them() {
        let sent = |milliseconds| {
            let since_last_send = Duration::from_millis(milliseconds);
            judge(Delivery { is_in_flight: true, since_last_send, ..silent_for(20) }, LIMIT)
        };
        assert_eq!(sent(5), PeerState::Waiting);
        assert_eq!(sent(1_000), PeerState::Vanished);
        // It did answer, to say that it has no room.
        assert_eq!(sent(20_000), PeerState::Waiting);
    }
}
