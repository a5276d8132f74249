//! What the result of a connect means for the backend, and for the client.

use std::time::Duration;

use crate::clock::Time;
use crate::pool::backends::{Class, Event};
use crate::pool::client::{Attempt, Client};
use crate::pool::grant::{Grant, Unavailable};
use crate::pool::state::State;
use crate::pool::sticky::Origin;

/// Clients that every backend has failed start again together, this often. So the queue is looked
/// through once for all of them.
const ROUND_NANOSECONDS: u64 = 250_000_000;

/// The wait before a busy backend is tried again. Some connects fail in no time, and must not spin.
const BUSY_PAUSE: Duration = Duration::from_millis(20);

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
    TimedOut,
    /// Its backlog stayed full, or this process stayed short of descriptors.
    Busy,
    /// This machine has no source port left for it, or it does not serve the client's own port
    /// or protocol.
    NoPort,
}

impl State {
    pub fn connected(&mut self, grant: &mut Grant, took: Duration, now: Time) {
        let slot = grant.backend.slot();
        self.backends.connected(slot, took, now);
        grant.trial = None;
        if std::mem::take(&mut grant.moves_route)
            && let Some(key) = grant.route
        {
            self.move_route(key, slot, Origin::Moved, now);
        }
    }

    pub fn connected_without_proof(&mut self, grant: &mut Grant, now: Time) {
        let slot = grant.backend.slot();
        self.backends.stats_mut(slot).count_connection(Duration::ZERO);
        if let Some(trial) = grant.trial.take() {
            self.backends.handle(slot, Event::TrialAbandoned(trial), now);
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
        let is_its_failure = matches!(cause, Cause::Refused | Cause::TimedOut);
        self.backends.stats_mut(slot).connect_failures += u64::from(is_its_failure);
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
        client.tried.push(Attempt { backend: grant.backend.clone(), tier: record.tier });
        if is_its_failure && !is_busy {
            self.backends.handle(slot, Event::ConnectFailed { reason, trial: grant.trial }, now);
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
