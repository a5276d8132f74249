//! What the result of a connect means for the backend, and for the client.

use std::time::Duration;

use crate::clock::Time;
use crate::pool::backends::{Backends, Class, Event, FailureKind, Slot, Success};
use crate::pool::client::{Client, TriedBackend};
use crate::pool::grant::{Grant, Unavailable};
use crate::pool::state::State;
use crate::pool::sticky::RouteReason;

/// Clients that every backend has failed start again together, this often. So the queue is looked
/// through once for all of them.
const ROUND_NANOSECONDS: u64 = 250_000_000;

/// The wait before a busy backend is tried again. Some connects fail in no time, and must not spin.
const BUSY_PAUSE: Duration = Duration::from_millis(20);

/// Linux sends another machine about one "port unreachable" a second. So a datagram that is not
/// refused says nothing, unless the last refusal is older than this.
const REFUSAL_PAUSE: Duration = Duration::from_secs(2);

/// A backend that has replied to anybody within this time is not dead, whatever it has ignored.
pub const MAX_SILENCE: Duration = Duration::from_secs(5);

/// What a client has seen of a backend that did not refuse it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Evidence {
    /// It has completed a TCP handshake, and that of TLS if the pool has one.
    Connected,
    /// It has replied to a datagram.
    Replied,
    /// It has not replied to a datagram, and no reply was due.
    NoReplyDue,
    /// It has not replied to a datagram, and the listener does not say whether a reply was due.
    Quiet,
    /// It has not replied to a datagram, though a reply was due.
    Unanswered,
    /// The client has left too soon to tell.
    Inconclusive,
}

/// A connect that did not work.
#[derive(Clone, Copy, Debug)]
pub struct Failure<'a> {
    pub cause: Cause,
    pub reason: &'a str,
    pub dialed_at: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The backend refused the connection, or there is no route to it.
    Refused,
    /// The same, for a datagram.
    DatagramRefused,
    TimedOut,
    /// Its backlog stayed full, or this process stayed short of descriptors.
    Busy,
    /// This machine has no source port left for it, or it lacks the port, the protocol or the
    /// server name that the client chose.
    NotItsFault,
}

impl State {
    /// Takes what a client has seen of its backend between `since` and `now`.
    #[inline]
    pub fn observe(&mut self, grant: &mut Grant, evidence: Evidence, since: Time, now: Time) {
        let slot = grant.backend.slot();
        let trial = grant.trial.take();
        match judge(evidence, since, &self.backends, slot, now) {
            Some(Ok(success)) => self.backends.client_succeeded(slot, success, now),
            Some(Err(kind)) => self.backends.client_failed(slot, kind, "no reply", trial, now),
            None => {}
        }
        // A trial that is still under way has shown nothing, and the next client gets another.
        if let Some(trial) = trial {
            self.backends.handle(slot, Event::TrialAbandoned(trial), now);
        }
        let has_worked = !matches!(evidence, Evidence::Unanswered | Evidence::Inconclusive);
        if std::mem::take(&mut grant.moves_route)
            && has_worked
            && let Some(key) = grant.route
        {
            self.move_route(key, slot, RouteReason::Moved, now);
        }
    }

    /// `Ok` if the client may try again.
    pub fn connect_failed(
        &mut self,
        grant: &Grant,
        failure: Failure,
        client: &mut Client,
        now: Time,
    ) -> Result<(), Unavailable> {
        let Failure { cause, reason, dialed_at } = failure;
        let slot = grant.backend.slot();
        let kind = match cause {
            Cause::Refused | Cause::TimedOut => Some(FailureKind::Connect),
            Cause::DatagramRefused => Some(FailureKind::Refusal),
            Cause::Busy | Cause::NotItsFault => None,
        };
        self.backends.stats_mut(slot).connect_failures += u64::from(kind.is_some());
        let record = &self.backends[slot];
        client.is_retrying = true;

        // A backend that has let others in meanwhile is not dead: its backlog is overflowing.
        let is_busy =
            matches!(cause, Cause::TimedOut | Cause::Busy) && record.connected_at > dialed_at;
        if is_busy && let Some(queue) = &*self.backends.settings().queue {
            let deadline = client.start_waiting(queue, now);
            if now < deadline {
                client.resumes_at = now + BUSY_PAUSE;
                return Ok(());
            }
        }
        // A waiter that got the same backend again has started afresh.
        if client.has_tried(&grant.backend) {
            client.tried.clear();
        }
        client.tried.push(TriedBackend { backend: grant.backend.clone(), tier: record.tier });
        if let Some(kind) = kind.filter(|_| !is_busy) {
            self.backends.client_failed(slot, kind, reason, grant.trial, now);
        }

        let next = self.group_for(&client.tried);
        if next.is_none() {
            self.start_again(client, now)?;
        }
        // A time-out may mean that all are overloaded, and a retry would add to that. Not so if
        // this backend is out by now and the next is not.
        let is_failover =
            !self.backends[slot].serves() && next.is_none_or(|it| it.class != Class::Down);
        if cause == Cause::TimedOut && !is_failover {
            self.spend_retry(now)?;
        }
        Ok(())
    }

    fn spend_retry(&mut self, now: Time) -> Result<(), Unavailable> {
        let Some(share) = *self.backends.settings().retry_budget else { return Ok(()) };
        if self.budget.spend(share.0, now) {
            return Ok(());
        }
        Err(Unavailable::RetryBudget)
    }

    /// Every backend has failed the client. If the pool has clients wait for a backend, it tries
    /// them all again in the next round, since a restarting backend refuses clients before any
    /// check has noticed.
    fn start_again(&self, client: &mut Client, now: Time) -> Result<(), Unavailable> {
        let queue = self.backends.settings().queue.as_ref().filter(|_| self.waits_for_a_backend());
        let deadline = client.start_waiting(queue.ok_or(Unavailable::NoBackend)?, now);
        if now >= deadline {
            return Err(Unavailable::QueueTimeout);
        }
        client.tried.clear();
        client.next_round_at = Time((now.0 / ROUND_NANOSECONDS + 1) * ROUND_NANOSECONDS);
        Ok(())
    }
}

/// What a client's evidence says of the backend's health, if anything.
#[inline]
fn judge(
    evidence: Evidence,
    since: Time,
    backends: &Backends,
    slot: Slot,
    now: Time,
) -> Option<Result<Success, FailureKind>> {
    let (record, rules) = (&backends[slot], backends.settings());
    // Anybody can send what a backend ignores. So a check that awaits a reply knows better, and
    // silence never takes out the last backend that serves.
    let silence_counts =
        || rules.health_check.as_ref().map(Success::of_check) != Some(Success::Replied);
    let silence = || {
        let is_mute = record.backend.replied_at() < since.min(now.earlier_by(MAX_SILENCE));
        let has_another = backends.groups().serving() > usize::from(record.serves());
        (is_mute && has_another && silence_counts()).then_some(Err(FailureKind::Silence))
    };
    match evidence {
        Evidence::Connected => Some(Ok(Success::Connected)),
        Evidence::Replied => Some(Ok(Success::Replied)),
        Evidence::Unanswered => silence(),
        Evidence::Quiet if record.machine.owes_a_reply(rules) && silence_counts() => silence(),
        Evidence::Quiet | Evidence::NoReplyDue => {
            (since >= record.refused_at + REFUSAL_PAUSE).then_some(Ok(Success::NotRefused))
        }
        Evidence::Inconclusive => None,
    }
}
