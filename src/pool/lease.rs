//! What a connection holds of its pool: room on a backend, or a place in the queue.

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::Pool;
use super::backends::{Backend, BackendStats, Slot};
use super::choose::{Evidence, Failure, Move, Survey};
use super::client::{Client, Hashes};
use super::grant::{Grant, Unavailable, Why};
use super::queue::{Place, Waiter};
use crate::clock::Time;

pub enum Acquired {
    Lease(Lease),
    /// The client is queued. Its backends are all at `max_connections` or `connect_rate`, or it is
    /// waiting for one to come back.
    Ticket(Ticket),
}

/// One connection's room on a backend. Dropping it gives the room back.
pub struct Lease {
    pub(super) pool: Arc<Pool>,
    pub(super) grant: Grant,
    is_released: bool,
}

/// A place in a pool's queue. Dropping it leaves the queue.
pub struct Ticket {
    pool: Arc<Pool>,
    /// `None` once it has left.
    place: Option<Place>,
    pub deadline: Time,
}

impl Pool {
    /// Takes room for one connection, or else a place in the queue, behind those who arrived
    /// earlier. `waker` makes what is woken when that wait is over.
    #[inline]
    pub fn acquire(
        self: &Arc<Self>,
        key: Option<&[u8]>,
        client: &mut Client,
        waker: &dyn Fn() -> Waker,
        now: Time,
    ) -> Result<Acquired, Unavailable> {
        let hashes = Hashes::of(key, &self.spec.load());
        self.change(now, |state| match state.grant(client.request(key, hashes), now)? {
            Some(grant) => Ok(Acquired::Lease(Lease::new(self.clone(), grant))),
            None => {
                let deadline = state.queue.admit(client, state.backends.settings(), now)?;
                let place = state.queue.join(Waiter::new(key, hashes, client, waker()));
                Ok(Acquired::Ticket(Ticket { pool: self.clone(), place: Some(place), deadline }))
            }
        })
    }

    /// For a session that has a backend already, and so is not to wait in the queue for another.
    pub fn try_acquire(self: &Arc<Self>, key: &[u8], now: Time) -> Option<Lease> {
        let hashes = Hashes::of(Some(key), &self.spec.load());
        let client = Client::new(now);
        let grant = self.change(now, |state| state.grant(client.request(Some(key), hashes), now));
        Some(Lease::new(self.clone(), grant.ok()??))
    }

    /// For a client that was waiting before an upgrade: it cannot lose its place. The queue is not
    /// served here, so that clients that arrived earlier can be restored first.
    pub fn rejoin_queue(
        self: &Arc<Self>,
        key: Option<&[u8]>,
        client: &mut Client,
        waker: Waker,
        deadline: Time,
    ) -> Ticket {
        client.waits_until = Some(deadline);
        client.has_queued = true;
        let hashes = Hashes::of(key, &self.spec.load());
        let waiter = Waiter::new(key, hashes, client, waker);
        let queue = &mut self.state.lock().queue;
        queue.request_review();
        Ticket { pool: self.clone(), place: Some(queue.join(waiter)), deadline }
    }
}

impl Lease {
    #[inline]
    pub(super) fn new(pool: Arc<Pool>, grant: Grant) -> Self {
        Self { pool, grant, is_released: false }
    }

    pub fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    pub fn backend(&self) -> &Backend {
        &self.grant.backend
    }

    fn slot(&self) -> Slot {
        self.grant.backend.slot()
    }

    pub fn backend_name(&self) -> Arc<str> {
        self.pool.state.lock().backends[self.slot()].name.clone()
    }

    pub fn why(&self) -> Why {
        self.grant.why
    }

    /// Whether `on_down` or `drain_timeout` has called for this connection to be closed.
    pub fn is_evicted(&self) -> bool {
        self.grant.is_evicted()
    }

    /// Counts a client that stays on this backend, and reports the result to the passive health
    /// check.
    #[inline]
    pub fn settle(&mut self, evidence: Evidence, dialed_at: Time, now: Time) {
        let has_answer = matches!(evidence, Evidence::Connected | Evidence::Replied);
        let took = if has_answer { now - dialed_at } else { Duration::ZERO };
        self.pool.change(now, |state| {
            state.backends.stats_mut(self.grant.backend.slot()).count_connection(took);
            state.observe(&mut self.grant, evidence, dialed_at, now);
        });
    }

    /// Takes what a session that has settled has seen of its backend since then.
    pub fn observe(&mut self, evidence: Evidence, since: Time, now: Time) {
        self.pool.change(now, |state| state.observe(&mut self.grant, evidence, since, now));
    }

    #[cfg(test)]
    pub fn connected(&mut self, took: Duration, now: Time) {
        self.settle(Evidence::Connected, now.earlier_by(took), now);
    }

    /// Whether its backend is down or ejected.
    #[inline]
    pub fn is_backend_out(&self) -> bool {
        self.grant.backend.is_out()
    }

    pub fn count(&self, count: impl FnOnce(&mut BackendStats)) {
        count(self.pool.state.lock().backends.stats_mut(self.slot()));
    }

    /// Whether [`Lease::rebalance`] would close it, after those that `survey` has counted.
    pub fn is_misplaced(&self, key: &[u8], survey: &Survey, now: Time) -> bool {
        survey.concerns(self.grant.route)
            && self.pool.change(now, |state| state.is_misplaced(key, self.slot(), survey, now))
    }

    /// On [`Move::Close`], the client is expected on the better backend.
    pub fn rebalance(&self, key: &[u8], now: Time) -> Move {
        let verdict = self.pool.change(now, |state| state.rebalance(key, self.slot(), now));
        self.pool.announce_unfinished_moves();
        verdict
    }

    /// Gives the room back. `Ok` if the client may try again.
    pub fn failed(
        mut self,
        failure: Failure,
        client: &mut Client,
        now: Time,
    ) -> Result<(), Unavailable> {
        self.is_released = true;
        self.pool.change(now, |state| {
            let verdict = state.connect_failed(&self.grant, failure, client, now);
            state.release(&self.grant, now);
            verdict
        })
    }

    /// As dropping it does, for a caller that knows the time.
    #[inline]
    pub fn release(mut self, now: Time) {
        self.give_back(now);
    }

    #[inline]
    fn give_back(&mut self, now: Time) {
        self.is_released = true;
        self.pool.change(now, |state| state.release(&self.grant, now));
    }
}

impl Drop for Lease {
    #[inline]
    fn drop(&mut self) {
        if !self.is_released {
            self.give_back(Time::now());
        }
    }
}

impl Ticket {
    /// `None` while the wait goes on.
    pub fn poll(&mut self, now: Time) -> Option<Result<Lease, Unavailable>> {
        let place = self.place?;
        let outcome = self.pool.change(now, |state| state.claim(place, self.deadline, now))?;
        self.place = None;
        Some(outcome.map(|grant| Lease::new(self.pool.clone(), grant)))
    }

    /// As dropping it does, for a caller that knows the time.
    pub fn leave(&mut self, now: Time) {
        if let Some(place) = self.place.take() {
            self.pool.change(now, |state| state.leave_queue(place, now));
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        if self.place.is_some() {
            self.leave(Time::now());
        }
    }
}
