//! Who is served from the queue, and when.

use crate::clock::Time;
use crate::pool::backends::{Openings, Record};
use crate::pool::grant::{Grant, Unavailable};
use crate::pool::queue::{Place, Served};
use crate::pool::state::State;

impl State {
    /// Serves, from the front, every waiter that can be served. This runs after every change, so
    /// any room that a newcomer still finds is of no use to those who came before it.
    #[inline]
    pub fn serve_queue(&mut self, now: Time) {
        while !self.queue.is_empty() && !self.openings().is_empty() {
            let openings = std::mem::take(self.openings());
            self.serve_waiters(&openings, now);
        }
        self.openings().clear();
    }

    /// All that may have ended a wait since the queue was last looked through.
    #[inline]
    fn openings(&mut self) -> &mut Openings {
        let openings = self.backends.openings();
        openings.affects_all |= self.queue.take_review_request();
        openings
    }

    fn serve_waiters(&mut self, openings: &Openings, now: Time) {
        let mut last = None;
        // Serving one waiter can give new choices to those who were passed over. Then this pass
        // ends, and the next starts from the front.
        while !self.openings().affects_all && self.may_end_a_wait(openings) {
            let Some(place) = self.next_to_serve(last, now) else { return };
            let Some(waiter) = self.queue.take(place) else { return };
            last = Some(place);
            match self.grant(waiter.request(), now).transpose() {
                None => self.queue.put_back(place, waiter),
                Some(outcome) => {
                    let slot = outcome.as_ref().map(|grant| grant.backend.slot());
                    let paid_at = slot.map_or(now, |slot| self.backends[slot].meter.0);
                    self.queue.serve(place, Served { waiter, outcome, paid_at });
                }
            }
        }
    }

    fn may_end_a_wait(&self, openings: &Openings) -> bool {
        let has_room = |&slot| self.backends.get(slot).is_some_and(Record::has_room);
        openings.affects_all || openings.with_room.iter().any(has_room)
    }

    fn next_to_serve(&self, last: Option<Place>, now: Time) -> Option<Place> {
        // If all wait for the same backends and the first cannot be served, nobody can.
        let are_alike = !self.queue.has_any_retrying() && !self.may_stick_to_a_backup();
        let worth_asking = if are_alike { 1 } else { usize::MAX };
        let mut waiters = self.queue.behind(last).take(worth_asking);
        let (place, _) = waiters.find(|(_, waiter)| !self.is_full_for(waiter.request(), now))?;
        Some(*place)
    }

    /// What a waiter has been given; `None` while it must wait on. If its backend has been taken
    /// out since, the room is given back, and the waiter gets its old place again.
    pub fn claim(
        &mut self,
        place: Place,
        deadline: Time,
        now: Time,
    ) -> Option<Result<Grant, Unavailable>> {
        if let Some(served) = self.queue.take_served(place) {
            let is_void = |grant: &Grant| {
                grant.is_evicted()
                    || !self.backends[grant.backend.slot()].is_open(self.backends.settings())
            };
            match served.outcome {
                Ok(grant) if is_void(&grant) => self.cancel_grant(&grant, served.paid_at, now),
                outcome => return Some(outcome),
            }
            self.queue.put_back(place, served.waiter);
            self.queue.request_review();
            self.serve_queue(now);
        }
        if now < deadline {
            return None;
        }
        self.queue.take(place)?;
        Some(Err(Unavailable::QueueTimeout))
    }

    pub fn leave_queue(&mut self, place: Place, now: Time) {
        self.queue.take(place);
        if let Some(Served { outcome: Ok(grant), paid_at, .. }) = self.queue.take_served(place) {
            self.cancel_grant(&grant, paid_at, now);
        }
    }

    /// Undoes a grant that never led to a connect.
    fn cancel_grant(&mut self, grant: &Grant, paid_at: Time, now: Time) {
        self.backends.refund_rate(grant.backend.slot(), paid_at, now);
        self.release(grant, now);
    }
}
