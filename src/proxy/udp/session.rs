//! A session is plain data, like a connection.
//!
//! | `link` | `pending` | The session |
//! |---|---|---|
//! | no | yes | Waits for a backend, and holds its datagrams; or knows which one to avoid |
//! | yes | yes | Has sent to a backend that may yet refuse, and keeps copies for the next |
//! | yes | no | Is established, and has no buffer |
//! | no | no | Has left its backend, and gets another at its next datagram |

mod admit;
mod finish;
mod place;
mod refusal;
mod saved;
mod silence;

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

pub use admit::Lane;
pub use finish::EndReason;
use place::Pending;
use refusal::count_refusal;
pub use refusal::log_refusal;
pub use saved::SavedSession;

use super::Flow;
use super::link::{BackendSocket, DatagramCount, Link, LinkState};
use crate::clock::Time;
use crate::net::sys::datagram::Batch;
use crate::pool::Lease;
use crate::proxy::descriptors::CountedSession;
use crate::proxy::key::ClientKey;
use crate::proxy::listener::{Admission, Listener};
use crate::traffic::Bytes;

/// A backend's refusal is back by then, from anywhere on one continent.
const REFUSAL_TIME: Duration = Duration::from_millis(100);
/// With `udp.replies`, a reply that takes longer than this is late. It is still relayed.
const REPLY_TIME: Duration = Duration::from_secs(2);
/// Nothing tells a stop that a client has finished, so it waits for none that is silent for longer.
const IDLE_WHILE_STOPPING: Duration = Duration::from_secs(2);
/// A client that loses replies leaves a session behind every few seconds. If each stayed for
/// `idle_timeout`, a few such clients would fill their listener.
const MAX_WAIT_FOR_LATE_REPLY: Duration = Duration::from_secs(10);

/// An error ends the session.
pub type SessionStep = Result<(), EndReason>;

pub struct Session {
    pub flow: Flow,
    /// When it must be looked at again, whatever the sockets do.
    pub deadline: Time,
    /// The next process has a copy of it as it is.
    pub is_copied: bool,
    /// A newer session has taken its client's datagrams, and it only waits for late replies.
    pub is_set_aside: bool,
    admission: Admission,
    key: ClientKey,
    link: Option<Link>,
    pending: Option<Box<Pending>>,
    /// It has been established, and its client takes its key for known.
    has_had_backend: bool,
    /// When it began, or began to look for its present backend.
    started_at: Time,
    active_at: Time,
    _descriptor: CountedSession,
}

/// What a session needs of its worker.
pub struct SessionContext<'a> {
    pub now: Time,
    /// Before this, the worker was not listening, so no session was idle.
    pub listening_since: Time,
    pub is_stopping: bool,
    /// Makes something to wake the session from its pool's queue.
    pub waker: &'a dyn Fn() -> Waker,
}

/// When a session ends if no datagram comes, and how.
struct Expiry {
    at: Time,
    end: EndReason,
}

impl Session {
    /// Passes on datagrams from the client, which have come to an address of `listener`.
    #[inline]
    pub fn forward<'a>(
        &mut self,
        mut datagrams: impl ExactSizeIterator<Item = &'a [u8]> + Clone,
        listener: &Arc<Listener>,
        context: &SessionContext,
    ) -> SessionStep {
        let DatagramCount { datagrams: count, bytes } = DatagramCount::of(datagrams.clone());
        self.listener().traffic.add(Bytes { from_client: bytes, ..Bytes::default() });
        self.listener().datagrams.add_from_client(count);
        self.count_unanswered(context.now);
        self.note_activity(context.now);
        // It has come from another process, and no sweep has got to it yet.
        if self.deadline == Time::NEVER {
            self.deadline = context.now + REFUSAL_TIME;
        }
        let better_backend = self.leave_for_better_backend(listener, context.now);
        if let (Some(link), None) = (&mut self.link, &self.pending) {
            match link.send(&mut datagrams, &self.flow, &self.admission.listener) {
                Ok(()) => return Ok(()),
                Err(refusal) => self.refused_by_backend(&refusal, context.now)?,
            }
        }
        if let Err(loss) = self.follow_address(listener, context.now) {
            count_refusal(listener, loss, datagrams.len() as u64);
            return Err(EndReason::Refused(loss));
        }
        self.hold(datagrams, context.now)?;
        if let Some(lease) = better_backend {
            self.dial(lease, context.now)?;
        }
        self.advance(context)
    }

    /// Leaves a backend that is out or gone, but only with room in hand on a better one: a
    /// backend that is down may still answer. Since a reload, that room may be in another pool.
    #[inline]
    fn leave_for_better_backend(&mut self, listener: &Listener, now: Time) -> Option<Lease> {
        let end = match self.link.as_ref()? {
            link if link.lease.is_backend_out() => EndReason::BackendDown,
            link if silence::is_abandoned(link, now) => EndReason::Unanswered,
            _ => return None,
        };
        // A refusal that may be on its way would have the earlier datagrams sent on too.
        if self.pending.as_ref().is_some_and(|pending| !pending.has_had_time_to_refuse(now)) {
            return None;
        }
        let routes = listener.routes();
        let pool = routes.default_pool()?;
        if end == EndReason::BackendDown && pool.serving() == 0 {
            return None;
        }
        let lease = pool.try_acquire(self.key.bytes(), now)?;
        self.leave_backend(end, now);
        Some(lease)
    }

    /// Adds the backend's replies to `batch`, and gives `reply` the number of each.
    #[inline]
    pub fn receive(
        &mut self,
        batch: &mut Batch,
        reply: impl FnMut(usize),
        context: &SessionContext,
    ) -> SessionStep {
        let Some(link) = &mut self.link else { return Ok(()) };
        let listener = &self.admission.listener;
        self.is_copied = false;
        let tally = match link.receive(batch, listener, reply) {
            Ok(DatagramCount { datagrams: 0, .. }) => return Ok(()),
            Ok(tally) => tally,
            Err(refusal) => {
                self.refused_by_backend(&refusal, context.now)?;
                return self.advance(context);
            }
        };
        listener.traffic.add(Bytes { to_client: tally.bytes, ..Bytes::default() });
        listener.datagrams.add_to_client(tally.datagrams);
        let LinkState { sent, received, .. } = link.state;
        self.active_at = context.now;
        self.note_replies(tally.datagrams, context.now);
        let Some(each @ 1..) = self.replies() else { return Ok(()) };
        let has_all = received.datagrams >= sent.datagrams.saturating_mul(each.into());
        // Any that did not fit in the batch are relayed first.
        let has_more = || batch.room() == 0 && self.has_unread();
        if has_all && !has_more() { Err(EndReason::Done) } else { Ok(()) }
    }

    /// Goes as far as it can without waiting, and sets its deadline.
    pub fn advance(&mut self, context: &SessionContext) -> SessionStep {
        let now = context.now;
        self.pursue_backend(context)?;
        let mut expiry = self.expiry(context);
        if now >= expiry.at {
            if !self.has_unread() {
                return Err(expiry.end);
            }
            // After a stall or an upgrade, what came in time may not have been reported yet.
            expiry.at = now + REFUSAL_TIME;
        }
        let pending_deadline =
            self.pending.as_ref().map_or(Time::NEVER, |pending| pending.deadline);
        self.deadline = expiry.at.min(pending_deadline);
        Ok(())
    }

    fn expiry(&self, context: &SessionContext) -> Expiry {
        let routes = self.listener().routes();
        let replies = routes.settings.udp.replies.map(|each| each.0);
        if replies.is_some() && self.has_had_backend && self.is_between_backends() {
            return Expiry { at: Time::default(), end: EndReason::Done };
        }
        if replies == Some(0) && self.link.is_some() && self.pending.is_none() {
            return Expiry { at: self.started_at + REFUSAL_TIME, end: EndReason::Done };
        }
        let limit = routes.settings.idle_timeout.map_or(Duration::MAX, |limit| limit.0);
        let limit = if self.is_set_aside { limit.min(MAX_WAIT_FOR_LATE_REPLY) } else { limit };
        let idle_since = self.active_at.max(context.listening_since);
        if context.is_stopping && limit > IDLE_WHILE_STOPPING {
            return Expiry { at: idle_since + IDLE_WHILE_STOPPING, end: EndReason::Shutdown };
        }
        Expiry { at: idle_since + limit, end: EndReason::IdleTimeout }
    }

    /// Takes in what has changed outside: an eviction, or other settings.
    pub fn recheck(&mut self, context: &SessionContext) -> SessionStep {
        if self.link.as_ref().is_some_and(|link| link.lease.is_evicted()) {
            self.leave_backend(EndReason::Evicted, context.now);
        }
        self.advance(context)
    }

    #[inline]
    pub fn note_activity(&mut self, now: Time) {
        self.active_at = now;
        self.is_copied = false;
    }

    /// Gives up what ties it to its worker.
    pub fn detach(&mut self) {
        if let Some(socket) = self.socket() {
            socket.unwatch();
        }
        if let Some(pending) = &mut self.pending {
            pending.search.leave_queue();
        }
    }

    #[inline]
    pub fn socket(&mut self) -> Option<&mut BackendSocket> {
        self.link.as_mut().map(|link| &mut link.socket)
    }

    /// Its lease and its key, if it has a backend: what `rebalance` asks about.
    pub fn placement(&self) -> Option<(&Lease, &[u8])> {
        Some((&self.link.as_ref()?.lease, self.key.bytes()))
    }

    pub fn started_at(&self) -> Time {
        self.started_at
    }

    /// It has no backend, and needs none before its next datagram.
    fn is_between_backends(&self) -> bool {
        self.link.is_none() && !self.holds_datagrams()
    }

    fn holds_datagrams(&self) -> bool {
        self.pending.as_ref().is_some_and(|pending| !pending.held.is_empty())
    }

    fn has_unread(&self) -> bool {
        self.link.as_ref().is_some_and(|link| link.socket.has_unread())
    }

    #[inline]
    fn replies(&self) -> Option<u32> {
        self.listener().routes().settings.udp.replies.map(|each| each.0)
    }

    fn awaits_replies(&self) -> bool {
        self.replies().is_some_and(|each| each > 0)
    }

    #[inline]
    fn listener(&self) -> &Arc<Listener> {
        &self.admission.listener
    }
}

#[cfg(test)]
mod tests {
    /// With two entries for its flow, this is nearly all that an idle session costs.
    #[test]
    fn a_session_stays_small() {
        assert!(size_of::<super::Session>() <= 264, "{}", size_of::<super::Session>());
    }
}
