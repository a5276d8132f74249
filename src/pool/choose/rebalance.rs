//! Which connections are worth closing, because their clients will come back to a better backend.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::clock::Time;
use crate::pool::Lease;
use crate::pool::backends::handle::Slot;
use crate::pool::client::Request;
use crate::pool::meter::Meter;
use crate::pool::state::State;
use crate::pool::sticky::stamp::Origin;
use crate::pool::sticky::table::Digest;

/// How long room is counted as taken by a client that has not come back. Clients that back off
/// are mostly back by then.
const PATIENCE: Duration = Duration::from_secs(30);

/// What `rebalance` is to do with one connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Move {
    Close,
    Keep,
    /// The better backend's `connect_rate` is used up until then.
    AskAgainAt(Time),
}

/// The room that a look at every connection has given out so far, by backend.
#[derive(Default)]
pub struct Survey(Mutex<HashMap<Slot, u32>>);

/// A client that was closed, and is expected on another backend. A key's oldest sorts first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Expected {
    pub key: Digest,
    pub until: Time,
    pub backend: Slot,
}

/// The room that `rebalance` has given out. It holds up no client, only further closes.
#[derive(Default)]
pub struct Reservations {
    /// Oldest first. Those that have been redeemed stay here until they run out.
    by_age: VecDeque<Expected>,
    /// How many of each are open.
    open: BTreeMap<Expected, u32>,
    by_backend: HashMap<Slot, u32>,
    total: u32,
    /// Paces closes as their clients' connects will be paced.
    meters: HashMap<Slot, Meter>,
}

impl Reservations {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.by_age.is_empty()
    }

    pub fn add(&mut self, client: Expected) {
        self.by_age.push_back(client);
        *self.open.entry(client).or_default() += 1;
        *self.by_backend.entry(client.backend).or_default() += 1;
        self.total += 1;
    }

    /// A client with this key has been placed, and now counts as load.
    pub fn redeem(&mut self, key: Digest) {
        let onwards = Expected { key, until: Time(0), backend: 0 }..;
        if let Some((&oldest, _)) = self.open.range(onwards).next()
            && oldest.key == key
        {
            self.close(oldest);
        }
    }

    pub fn expire(&mut self, now: Time) {
        while let Some(client) = self.by_age.pop_front_if(|client| client.until <= now) {
            self.close(client);
        }
        if self.is_empty() {
            *self = Self::default();
        }
    }

    fn close(&mut self, client: Expected) {
        let Some(count) = self.open.remove(&client) else { return };
        if count > 1 {
            self.open.insert(client, count - 1);
        }
        *self.by_backend.entry(client.backend).or_insert(1) -= 1;
        self.total -= 1;
    }

    pub fn all(&self) -> impl Iterator<Item = Expected> {
        self.open.iter().flat_map(|(&client, &count)| std::iter::repeat_n(client, count as usize))
    }
}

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
        let order = &self.orders[group.tier];
        let filter = self.filter(group, Request::fresh(key), now);
        let digest = self.spec.settings.sticky.map(|_| Digest::of(key));
        // A slow start holds back new connections. It drives away no key that is there already.
        let is_there =
            |slot| slot == own || digest.is_some_and(|key| self.sticky.connections(key, slot) > 0);
        let fits = |slot| {
            let record = &self.records[slot];
            filter.is_candidate(slot) && (is_there(slot) || filter.has_taken_back_key(record))
        };
        let best = order.find(order.locate(filter.key?)?, fits).filter(|&slot| slot != own)?;

        let record = &self.records[best];
        let reserved = self.reservations.by_backend.get(&best).copied().unwrap_or(0);
        let held = record.active + reserved + given(best);
        let others = self.active + self.reservations.total - 1;
        let has_room = held < record.cap && filter.is_within_bound(record, held, others);
        (record.serves() && has_room).then_some(best)
    }

    fn rebalance(&mut self, key: &[u8], own: Slot, now: Time) -> Move {
        self.reservations.expire(now);
        let Some(backend) = self.better_backend(key, own, |_| 0, now) else { return Move::Keep };
        let record = &self.records[backend];
        if let Some(rate) = record.rate {
            let meter = self.reservations.meters.entry(backend).or_default();
            *meter = record.meter.max(*meter);
            let ready_at = record.ready_at(*meter);
            if ready_at > now {
                return Move::AskAgainAt(ready_at);
            }
            meter.count(rate, now);
        }
        let key = Digest::of(key);
        self.reservations.add(Expected { key, backend, until: now + PATIENCE });
        // Or it would come straight back.
        self.set_route(key, backend, Origin::Moved, now);
        Move::Close
    }
}

impl Lease {
    /// Whether [`Lease::rebalance`] would close it, after those that `survey` has counted.
    pub fn is_misplaced(&self, key: &[u8], survey: &Survey, now: Time) -> bool {
        let mut given = survey.0.lock();
        let better = self.pool.change(now, |state| {
            state.reservations.expire(now);
            let given = |slot| given.get(&slot).copied().unwrap_or(0);
            state.better_backend(key, self.grant.backend.slot, given, now)
        });
        if let Some(slot) = better {
            *given.entry(slot).or_default() += 1;
        }
        better.is_some()
    }

    /// On [`Move::Close`], the client is expected on the better backend.
    pub fn rebalance(&self, key: &[u8], now: Time) -> Move {
        self.pool.change(now, |state| state.rebalance(key, self.grant.backend.slot, now))
    }
}
