//! Clients that wait for room, in order of arrival, whichever worker they are on.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::task::Waker;

use super::choose::{Grant, Refusal};
use super::filter::{Attempt, Request};
use super::state::State;
use crate::clock::Time;

/// How many waiters that can use none of the free backends are passed over in one go.
const MOST_PASSED_OVER: usize = 16;

/// When the client arrived, and a number to tell apart those that came together.
pub type Place = (Time, u64);

struct Waiter {
    key: Option<Box<[u8]>>,
    tried: Vec<Attempt>,
    waker: Waker,
}

#[derive(Default)]
pub struct Queue {
    waiting: BTreeMap<Place, Waiter>,
    /// Room goes straight to a waiter and is held here, so that no newcomer can snatch it.
    answered: BTreeMap<Place, Result<Grant, Refusal>>,
    /// To be woken once the pool's lock is let go.
    pub wakers: Vec<Waker>,
    serial: u64,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.waiting.len()
    }

    /// Whether there is nobody to serve or to wake.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.waiting.is_empty() && self.wakers.is_empty()
    }

    pub fn join(&mut self, request: Request, arrived: Time, waker: Waker) -> Place {
        self.serial += 1;
        let waiter = Waiter { key: request.key.map(Box::from), tried: request.tried.into(), waker };
        self.waiting.insert((arrived, self.serial), waiter);
        (arrived, self.serial)
    }

    pub fn take_answer(&mut self, place: Place) -> Option<Result<Grant, Refusal>> {
        self.answered.remove(&place)
    }

    /// Returns the room that was held for this waiter, if any.
    pub fn leave(&mut self, place: Place) -> Option<Grant> {
        self.waiting.remove(&place);
        self.take_answer(place)?.ok()
    }

    fn take_next(&mut self, after: Bound<Place>) -> Option<(Place, Waiter)> {
        let place = *self.waiting.range((after, Bound::Unbounded)).next()?.0;
        self.waiting.remove_entry(&place)
    }
}

impl State {
    /// Answers waiters from the front, for as long as there is room.
    #[inline]
    pub fn serve_queue(&mut self, now: Time) {
        if self.queue.len() > 0 {
            self.serve_waiters(now);
        }
    }

    fn serve_waiters(&mut self, now: Time) {
        let (mut after, mut passed_over) = (Bound::Unbounded, 0);
        while let Some((place, waiter)) = self.queue.take_next(after) {
            match self.grant(Request { key: waiter.key.as_deref(), tried: &waiter.tried }, now) {
                Err(Refusal::Full) => {
                    // One that has failed on the only free backend must not hold up the rest.
                    let others_may_fit = !waiter.tried.is_empty() && passed_over < MOST_PASSED_OVER;
                    self.queue.waiting.insert(place, waiter);
                    if !others_may_fit {
                        return;
                    }
                    (after, passed_over) = (Bound::Excluded(place), passed_over + 1);
                }
                answer => {
                    self.queue.answered.insert(place, answer);
                    self.queue.wakers.push(waiter.waker);
                }
            }
        }
    }
}
