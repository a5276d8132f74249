//! The room that `rebalance` has promised to the clients that it closed.

use std::collections::{BTreeMap, HashMap, VecDeque};

use super::digest::Digest;
use crate::clock::Time;
use crate::pool::backends::{Record, Slot};
use crate::pool::meter::Meter;

/// A client that was closed, and is expected on another backend. A key's oldest sorts first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Reservation {
    pub key: Digest,
    pub until: Time,
    pub backend: Slot,
}

/// Reserved room only keeps `rebalance` from closing too many. It holds up no client.
#[derive(Default)]
pub struct Reservations {
    /// Oldest first. Those that have been redeemed stay here until they run out.
    by_age: VecDeque<Reservation>,
    /// How many of each are open.
    open: BTreeMap<Reservation, u32>,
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

    pub fn on(&self, backend: Slot) -> u32 {
        self.by_backend.get(&backend).copied().unwrap_or(0)
    }

    pub fn total(&self) -> u32 {
        self.total
    }

    /// Counts one close against the `connect_rate` of the backend that the client will come back
    /// to. If that is used up, returns until when.
    pub fn pace(&mut self, record: &Record, now: Time) -> Result<(), Time> {
        let Some(rate) = record.rate else { return Ok(()) };
        let meter = self.meters.entry(record.backend.slot()).or_default();
        *meter = record.meter.max(*meter);
        let ready_at = record.ready_at(*meter);
        if ready_at > now {
            return Err(ready_at);
        }
        meter.count(rate, now);
        Ok(())
    }

    pub fn add(&mut self, client: Reservation) {
        self.by_age.push_back(client);
        *self.open.entry(client).or_default() += 1;
        *self.by_backend.entry(client.backend).or_default() += 1;
        self.total += 1;
    }

    /// A client with this key has been placed, and now counts as load.
    pub fn redeem(&mut self, key: Digest) {
        let onwards = Reservation { key, until: Time(0), backend: 0 }..;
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

    fn close(&mut self, client: Reservation) {
        let Some(count) = self.open.remove(&client) else { return };
        if count > 1 {
            self.open.insert(client, count - 1);
        }
        *self.by_backend.entry(client.backend).or_insert(1) -= 1;
        self.total -= 1;
    }

    pub fn all(&self) -> impl Iterator<Item = Reservation> {
        self.open.iter().flat_map(|(&client, &count)| std::iter::repeat_n(client, count as usize))
    }
}
