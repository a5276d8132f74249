//! Which connections are worth closing, because their clients will come back to a better backend.
//!
//! A sticky key moves whole or not at all. Its route moves only if the better backend has room for
//! all the key's connections on this instance. Those are then closed, and their clients follow the
//! route when they reconnect.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use parking_lot::Mutex;

use super::filter::Filter;
use crate::clock::Time;
use crate::pool::backends::Slot;
use crate::pool::client::Request;
use crate::pool::state::State;
use crate::pool::sticky::{Digest, Reservation, RouteReason};

/// How long room is counted as taken by a client that has not come back. Clients that back off
/// are mostly back by then.
const RESERVATION_TIME: Duration = Duration::from_secs(30);

/// What `rebalance` is to do with one connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Move {
    Close,
    Keep,
    /// The better backend's `connect_rate` is used up until then.
    AskAgainAt(Time),
}

/// One look at all connections, to find those that are misplaced.
#[derive(Default)]
pub struct Survey {
    /// If this is set, it looks only for the connections that these keys have left behind.
    moved_keys: Option<BTreeSet<Digest>>,
    tally: Mutex<Tally>,
}

#[derive(Default)]
struct Tally {
    /// The room that has been given out so far, by backend.
    given: HashMap<Slot, u32>,
    /// Whether each sticky key with several connections has been given room on a backend.
    verdicts: BTreeMap<(Digest, Slot), bool>,
}

/// A move that would bring a connection to the backend that its key belongs on.
struct Improvement {
    to: Slot,
    /// The key, if it is sticky.
    key: Option<Digest>,
    /// How many connections must go together.
    count: u32,
    /// The key's route leads there already.
    follows_route: bool,
    has_room: bool,
}

impl Survey {
    pub(in crate::pool) fn of_moved_keys(keys: BTreeSet<Digest>) -> Self {
        Self { moved_keys: Some(keys), ..Self::default() }
    }

    /// This needs no lock, so that finishing a few moves costs little among many connections.
    pub(in crate::pool) fn concerns(&self, key: Option<Digest>) -> bool {
        self.moved_keys.as_ref().is_none_or(|keys| key.is_some_and(|key| keys.contains(&key)))
    }
}

impl State {
    /// `given` is the room that a survey has given out, besides the reservations.
    fn improvement(
        &self,
        key: &[u8],
        own: Slot,
        given: &HashMap<Slot, u32>,
        now: Time,
    ) -> Option<Improvement> {
        let group = self.group_for(&[])?;
        let order = self.members.order(group.tier);
        let filter = Filter::new(&self.backends, group, Request::fresh(key), now);
        let key = self.sticky.is_on().then(|| Digest::of(key));
        let connections_on = |slot| key.map_or(0, |key| self.sticky.table().connections(key, slot));
        // A slow start holds back new connections. It drives away no key that is there already.
        let is_there = |slot| slot == own || connections_on(slot) > 0;
        let fits = |slot| {
            let record = &self.backends[slot];
            filter.is_candidate(slot) && (is_there(slot) || filter.slow_start_admits(record))
        };
        let routed = key.and_then(|key| self.routed_to(key, now));
        // The instance that has moved the key may see another ring, and its choice holds.
        let is_moving = key
            .is_some_and(|key| self.sticky.was_rebalanced(key, now.earlier_by(RESERVATION_TIME)));
        let announced = routed.filter(|&slot| is_moving && filter.is_candidate(slot));
        let to = announced.or_else(|| order.find(order.locate(filter.key?)?, fits));
        let to = to.filter(|&slot| slot != own && self.backends[slot].serves())?;

        let follows_route = routed == Some(to);
        let in_use = key.into_iter().flat_map(|key| self.sticky.table().backends_of(key));
        let elsewhere: u32 = in_use.filter(|slot| *slot != to).map(connections_on).sum();
        let count = elsewhere.max(1);

        // The last of them must still find room. A route outranks the bound, but not the cap.
        let (record, reservations) = (&self.backends[to], self.sticky.reservations());
        let held = record.active + reservations.on(to) + given.get(&to).unwrap_or(&0) + count - 1;
        let others = self.backends.connections() + reservations.total() - 1;
        let has_room =
            held < record.cap && (follows_route || filter.is_within_bound(record, held, others));
        Some(Improvement { to, key, count, follows_route, has_room })
    }

    pub fn is_misplaced(&mut self, key: &[u8], own: Slot, survey: &Survey, now: Time) -> bool {
        self.sticky.reservations_mut().expire(now);
        let Tally { given, verdicts } = &mut *survey.tally.lock();
        let found = self.improvement(key, own, given, now);
        let found = found.filter(|it| it.follows_route || survey.moved_keys.is_none());
        let Some(Improvement { to, key, count, has_room, .. }) = found else { return false };
        let mut decide = || {
            *given.entry(to).or_default() += if has_room { count } else { 0 };
            has_room
        };
        match key.filter(|_| count > 1) {
            Some(key) => *verdicts.entry((key, to)).or_insert_with(decide),
            None => decide(),
        }
    }

    pub fn rebalance(&mut self, key: &[u8], own: Slot, now: Time) -> Move {
        self.sticky.reservations_mut().expire(now);
        let found = self.improvement(key, own, &HashMap::new(), now).filter(|it| it.has_room);
        let Some(Improvement { to, count, .. }) = found else { return Move::Keep };
        let reservations = self.sticky.reservations_mut();
        if let Err(ready_at) = reservations.pace(&self.backends[to], now) {
            return Move::AskAgainAt(ready_at);
        }
        let key = Digest::of(key);
        reservations.add(Reservation { key, backend: to, until: now + RESERVATION_TIME });
        // Otherwise the client would follow its sticky route straight back.
        self.move_route(key, to, RouteReason::Rebalanced, now);
        if count > 1 {
            self.sticky.add_unfinished_move(key);
        }
        Move::Close
    }
}
