//! Clients that wait for room, in order of arrival, whichever worker they are on.

pub mod budget;

use std::collections::BTreeMap;
use std::ops::Bound;
use std::task::Waker;

use super::backends::group::Part;
use super::backends::handle::Slot;
use super::client::{Client, Hashes, Request};
use super::grant::{Grant, Unavailable};
use crate::clock::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    arrived: Time,
    /// Tells apart those that came together.
    serial: u64,
}

pub struct Waiter {
    pub key: Option<Box<[u8]>>,
    pub hashes: Hashes,
    pub client: Client,
    pub waker: Waker,
}

impl Waiter {
    pub fn request(&self) -> Request<'_> {
        self.client.request(self.key.as_deref(), self.hashes)
    }
}

/// A waiter whose wait is over, and whose worker has yet to hear of it.
pub struct Served {
    pub waiter: Waiter,
    pub outcome: Result<Grant, Unavailable>,
    /// When the granted backend's `connect_rate` will have paid for it.
    pub paid_at: Time,
}

/// What has happened since the queue was last looked through, that may end a wait.
#[derive(Default)]
pub struct News {
    /// These backends have come to have room.
    pub opened: Vec<Slot>,
    /// Waiters may now have other backends to choose among, or none.
    pub is_general: bool,
}

#[derive(Default)]
pub struct Queue {
    waiting: BTreeMap<Place, Waiter>,
    /// How many of them a backend has failed. All the others have the same backends to wait for.
    retrying: usize,
    /// Room goes straight to a waiter and is held here, so that no newcomer can snatch it.
    pub served: BTreeMap<Place, Served>,
    pub news: News,
    /// When the waiters that every backend has failed start again.
    pub next_round_at: Option<Time>,
    /// To be woken once the pool's lock is let go.
    pub wakers: Vec<Waker>,
    serial: u64,
}

impl Queue {
    #[inline]
    pub fn len(&self) -> usize {
        self.waiting.len()
    }

    pub fn has_any_retrying(&self) -> bool {
        self.retrying > 0
    }

    pub fn join(&mut self, waiter: Waiter) -> Place {
        self.serial += 1;
        if waiter.client.next_round_at > Time::default() {
            self.next_round_at = self.next_round_at.max(Some(waiter.client.next_round_at));
        }
        let place = Place { arrived: waiter.client.arrived, serial: self.serial };
        self.put(place, waiter);
        place
    }

    pub fn put(&mut self, place: Place, waiter: Waiter) {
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

    /// Takes note of a change to one backend.
    #[inline]
    pub fn note(&mut self, slot: Slot, old: Option<Part>, new: Option<Part>) {
        if self.waiting.is_empty() {
            return;
        }
        let has_room = |part: Option<Part>| part.is_some_and(|part| part.has_room);
        if old.map(|part| part.share) != new.map(|part| part.share) {
            self.news.is_general = true;
        } else if has_room(new) && !has_room(old) {
            self.news.opened.push(slot);
        }
    }

    #[inline]
    pub fn has_news(&self) -> bool {
        self.news.is_general || !self.news.opened.is_empty()
    }
}
