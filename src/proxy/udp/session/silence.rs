//! What a session makes of replies that do not come.
//!
//! | The session | When no reply comes |
//! |---|---|
//! | Has `udp.replies` of 1 or more | It tells the pool, and the client's next datagram begins a new session |
//! | Has had many replies, without `udp.replies` | It tells the pool, after a long time |
//! | Is on a backend that gets no new clients and no checks | It moves to another |
//!
//! The pool holds silence against a backend only if that has replied to nobody meanwhile.

use std::time::Duration;

use super::{REPLY_TIME, Session};
use crate::clock::Time;
use crate::pool::{Evidence, MAX_SILENCE};
use crate::proxy::udp::link::Link;

/// A session with fewer replies may be a handshake that is followed by a one-way stream.
const MIN_REPLIES_OF_CONVERSATION: u64 = 10;
/// A conversation tells the pool each time that it has gone unanswered for this many seconds. That
/// is longer than most protocols go without an acknowledgement or a keepalive.
const SECONDS_BETWEEN_REPORTS: u8 = 15;
/// After this many, the count starts again.
const MAX_UNANSWERED_SECONDS: u8 = 16 * SECONDS_BETWEEN_REPORTS;
const SECONDS_BETWEEN_SOURCE_CHECKS: u8 = 3;

impl Session {
    /// What it means that a new backend has neither replied nor refused in its time.
    pub(super) fn meaning_of_silence(&self) -> Evidence {
        let is_at_own_port = self.link.as_ref().is_some_and(Link::is_at_own_port);
        match self.replies() {
            None if is_at_own_port => Evidence::Quiet,
            None | Some(0) => Evidence::NoReplyDue,
            Some(_) if is_at_own_port => Evidence::Unanswered,
            Some(_) => Evidence::Inconclusive,
        }
    }

    /// Whether a new session is to take the client's datagrams from now on. Otherwise one lost
    /// reply, or queries that always overlap, would keep the client on this backend for good.
    #[inline]
    pub fn is_overdue(&self, now: Time) -> bool {
        self.is_new_second(now)
            && self.link.is_some()
            && now >= self.started_at + REPLY_TIME
            && self.awaits_replies()
    }

    /// For each datagram from the client, before it is noted as activity.
    #[inline]
    pub(super) fn count_unanswered(&mut self, now: Time) {
        if !self.is_new_second(now) {
            return;
        }
        let Some(link) = &mut self.link else { return };
        let seconds = link.state.unanswered_seconds % MAX_UNANSWERED_SECONDS + 1;
        link.state.unanswered_seconds = seconds;
        if seconds.is_multiple_of(SECONDS_BETWEEN_SOURCE_CHECKS) {
            link.reopen_if_ipv6_source_is_gone();
        }
        let is_conversation =
            link.state.received.datagrams >= MIN_REPLIES_OF_CONVERSATION && link.is_at_own_port();
        if is_conversation && seconds.is_multiple_of(SECONDS_BETWEEN_REPORTS) {
            let since = now.earlier_by(Duration::from_secs(SECONDS_BETWEEN_REPORTS.into()));
            link.lease.observe(Evidence::Unanswered, since, now);
        }
    }

    /// For `count` replies that have just come. The pool's lock is taken only for a session's first
    /// reply, and for one that ends a silence of which the pool has been told.
    #[inline]
    pub(super) fn note_replies(&mut self, count: u64, now: Time) {
        let Some(link) = &mut self.link else { return };
        link.lease.backend().note_reply(now);
        let seconds = std::mem::take(&mut link.state.unanswered_seconds);
        if self.pending.is_some() {
            self.establish(Evidence::Replied, now);
        } else if link.state.received.datagrams == count || seconds >= SECONDS_BETWEEN_REPORTS {
            link.lease.observe(Evidence::Replied, now, now);
        }
    }

    /// Whether the clock has passed a whole second since the last datagram either way.
    #[inline]
    fn is_new_second(&self, now: Time) -> bool {
        const SECOND: u64 = 1_000_000_000;
        now.0 / SECOND != self.active_at.0 / SECOND
    }
}

/// Whether the client keeps sending to a backend that may have vanished unnoticed: it gets no new
/// clients and no checks, and replies to nobody.
#[inline]
pub fn is_abandoned(link: &Link, now: Time) -> bool {
    let backend = link.lease.backend();
    // A conversation may rightly go for long between acknowledgements, and a drain must not end it.
    let patience = match link.state.received.datagrams >= MIN_REPLIES_OF_CONVERSATION {
        true => Duration::from_secs(SECONDS_BETWEEN_REPORTS.into()),
        false => MAX_SILENCE,
    };
    u64::from(link.state.unanswered_seconds) > patience.as_secs()
        && backend.is_unwatched()
        && now >= backend.replied_at() + patience
}
