//! Clients that wait for room, in order of arrival, whichever worker they are on. Who is served
//! when is decided in `choose/waiting.rs`.

mod budget;

use std::collections::BTreeMap;
use std::ops::Bound;
use std::task::Waker;

pub use budget::RetryBudget;

use super::client::{Client, Hashes, Request};
use super::grant::{Grant, Unavailable};
use crate::clock::Time;
use crate::config;

/// A waiter's rank in the queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    arrived: Time,
    /// Tells apart those that came at the same moment.
    serial: u64,
}

pub struct Waiter {
    pub key: Option<Box<[u8]>>,
    pub hashes: Hashes,
    pub client: Client,
    pub waker: Waker,
}

impl Waiter {
    pub fn new(key: Option<&[u8]>, hashes: Hashes, client: &Client, waker: Waker) -> Self {
        Self { key: key.map(Box::from), hashes, client: client.clone(), waker }
    }

    pub fn request(&self) -> Request<'_> {
        self.client.request(self.key.as_deref(), self.hashes)
    }
}

/// A waiter whose wait is over, and whose worker has yet to fetch the outcome.
pub struct Served {
    pub waiter: Waiter,
    pub outcome: Result<Grant, Unavailable>,
    /// When the granted backend's `connect_rate` will have paid for it.
    pub paid_at: Time,
}

#[derive(Default)]
pub struct Queue {
    waiting: BTreeMap<Place, Waiter>,
    /// How many of them a backend has failed. All the others have the same backends to wait for.
    retrying: usize,
    /// Room goes straight to a waiter and is held here, so that no newcomer can snatch it.
    served: BTreeMap<Place, Served>,
    /// Something other than a backend has changed, so every waiter must be looked at again.
    needs_review: bool,
    /// When the waiters that every backend has failed start again.
    next_round_at: Option<Time>,
    /// To be woken once the pool's lock is let go.
    wakers: Vec<Waker>,
    serial: u64,
    /// How many clients have had to wait.
    total: u64,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.waiting.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn total(&self) -> u64 {
        self.total
    }

    pub fn restore_total(&mut self, total: u64) {
        self.total = total;
    }

    pub fn has_any_retrying(&self) -> bool {
        self.retrying > 0
    }

    /// Decides whether a client that has found every backend full may wait. Returns until when.
    pub fn admit(
        &mut self,
        client: &mut Client,
        settings: &config::Pool,
        now: Time,
    ) -> Result<Time, Unavailable> {
        let rule = settings.queue.as_ref().ok_or(Unavailable::QueueFull)?;
        let deadline = client.start_waiting(rule, now);
        if now >= deadline {
            return Err(Unavailable::QueueTimeout);
        }
        if self.len() >= rule.size.0 as usize {
            return Err(Unavailable::QueueFull);
        }
        self.total += u64::from(!client.has_queued);
        client.has_queued = true;
        Ok(deadline)
    }

    pub fn join(&mut self, waiter: Waiter) -> Place {
        self.serial += 1;
        if waiter.client.next_round_at > Time::default() {
            self.next_round_at = self.next_round_at.max(Some(waiter.client.next_round_at));
        }
        let place = Place { arrived: waiter.client.arrived, serial: self.serial };
        self.put_back(place, waiter);
        place
    }

    pub fn put_back(&mut self, place: Place, waiter: Waiter) {
        self.retrying += usize::from(waiter.client.is_retrying);
        self.waiting.insert(place, waiter);
    }

    pub fn take(&mut self, place: Place) -> Option<Waiter> {
        let waiter = self.waiting.remove(&place)?;
        self.retrying -= usize::from(waiter.client.is_retrying);
        Some(waiter)
    }

    /// The waiters behind a place, or else all.
    pub fn behind(&self, place: Option<Place>) -> impl Iterator<Item = (&Place, &Waiter)> {
        self.waiting.range((place.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded))
    }

    /// Holds the outcome for a waiter that has been taken out, and has its worker woken.
    pub fn serve(&mut self, place: Place, served: Served) {
        self.wakers.push(served.waiter.waker.clone());
        self.served.insert(place, served);
    }

    pub fn served(&self) -> impl Iterator<Item = &Served> {
        self.served.values()
    }

    pub fn take_served(&mut self, place: Place) -> Option<Served> {
        self.served.remove(&place)
    }

    #[inline]
    pub fn take_wakers(&mut self) -> Vec<Waker> {
        std::mem::take(&mut self.wakers)
    }

    pub fn request_review(&mut self) {
        self.needs_review = true;
    }

    #[inline]
    pub fn take_review_request(&mut self) -> bool {
        std::mem::take(&mut self.needs_review)
    }

    #[inline]
    pub fn catch_up(&mut self, now: Time) {
        self.needs_review |= self.next_round_at.take_if(|at| *at <= now).is_some();
    }

    #[inline]
    pub fn next_timer(&self) -> Time {
        self.next_round_at.unwrap_or(Time::NEVER)
    }
}
