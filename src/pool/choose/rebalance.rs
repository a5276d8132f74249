//! Which connections are worth closing, because their clients will come back to a better backend.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;

use super::filter::Filter;
use crate::clock::Time;
use crate::pool::backends::Slot;
use crate::pool::client::Request;
use crate::pool::state::State;
use crate::pool::sticky::{Digest, Reservation};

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

/// A dry run of `rebalance` over all connections: the room that it has given out, by backend.
#[derive(Default)]
pub struct Survey(Mutex<HashMap<Slot, u32>>);

impl State {
    /// The backend that `key` belongs on, if that is not `own` and has room. `given` says how much
    /// of a backend's room is spoken for besides.
    fn better_backend(
        &self,
        key: &[u8],
        own: Slot,
        given: impl Fn(Slot) -> u32,
        now: Time,
    ) -> Option<Slot> {
        let group = self.group_for(&[])?;
        let order = self.members.order(group.tier);
        let filter = Filter::new(&self.backends, group, Request::fresh(key), now);
        let digest = self.backends.settings().sticky.map(|_| Digest::of(key));
        // A slow start holds back new connections. It drives away no key that is there already.
        let is_there = |slot| {
            slot == own || digest.is_some_and(|key| self.sticky.table().connections(key, slot) > 0)
        };
        let fits = |slot| {
            let record = &self.backends[slot];
            filter.is_candidate(slot) && (is_there(slot) || filter.has_taken_back_key(record))
        };
        let best = order.find(order.locate(filter.key?)?, fits).filter(|&slot| slot != own)?;

        let record = &self.backends[best];
        let reserved = self.sticky.reservations().on(best);
        let held = record.active + reserved + given(best);
        let others = self.backends.connections() + self.sticky.reservations().total() - 1;
        let has_room = held < record.cap && filter.is_within_bound(record, held, others);
        (record.serves() && has_room).then_some(best)
    }

    pub fn is_misplaced(&mut self, key: &[u8], own: Slot, survey: &Survey, now: Time) -> bool {
        self.sticky.reservations_mut().expire(now);
        let mut given = survey.0.lock();
        let better = self.better_backend(key, own, |it| given.get(&it).copied().unwrap_or(0), now);
        if let Some(slot) = better {
            *given.entry(slot).or_default() += 1;
        }
        better.is_some()
    }

    pub fn rebalance(&mut self, key: &[u8], own: Slot, now: Time) -> Move {
        self.sticky.reservations_mut().expire(now);
        let Some(backend) = self.better_backend(key, own, |_| 0, now) else { return Move::Keep };
        if let Err(ready_at) = self.sticky.reservations_mut().pace(&self.backends[backend], now) {
            return Move::AskAgainAt(ready_at);
        }
        let key = Digest::of(key);
        self.sticky.reservations_mut().add(Reservation {
            key,
            backend,
            until: now + RESERVATION_TIME,
        });
        // Otherwise the client would follow its sticky route straight back.
        self.move_route(key, backend, now);
        Move::Close
    }
}
