//! What a listener knows of each client address. The tables are B-trees, because rehashing a large
//! hash table would stall a worker.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use crate::clock::Time;
use crate::config::Rate;
use crate::pool::Meter;

/// About 12 MB. When the table is full, the client whose rate limit runs out first is forgotten.
pub const MAX_METERED_CLIENTS: usize = 100_000;

#[derive(Default)]
pub struct Clients {
    /// Kept even without a limit, so that one set by a reload is exact. No larger than the number
    /// of connections.
    connections: BTreeMap<IpAddr, u32>,
    meters: BTreeMap<IpAddr, Meter>,
    /// The same, by the time at which each has nothing left to remember.
    expiries: BTreeSet<(Meter, IpAddr)>,
}

impl Clients {
    pub fn connections(&self, client: IpAddr) -> u32 {
        self.connections.get(&client).copied().unwrap_or(0)
    }

    pub fn enter(&mut self, client: IpAddr) {
        *self.connections.entry(client).or_default() += 1;
    }

    pub fn leave(&mut self, client: IpAddr) {
        if let Entry::Occupied(mut held) = self.connections.entry(client) {
            *held.get_mut() -= 1;
            if *held.get() == 0 {
                held.remove();
            }
        }
    }

    /// Counts a new connection if `rate` allows it. A whole period's worth may come at once.
    pub fn try_count(&mut self, client: IpAddr, rate: Rate, now: Time) -> bool {
        let mut meter = self.meters.get(&client).copied().unwrap_or_default();
        if meter.ready_at(rate, rate.count) > now {
            return false;
        }
        meter.count(rate, now);
        self.remember(client, meter);
        // Up to two expired entries are removed for each that is added, so the table shrinks after
        // a flood.
        for _ in 0..2 {
            if self.expiries.first().is_some_and(|(meter, _)| meter.0 <= now) {
                self.forget_first();
            }
        }
        true
    }

    pub fn remember(&mut self, client: IpAddr, meter: Meter) {
        if let Some(old) = self.meters.insert(client, meter) {
            self.expiries.remove(&(old, client));
        } else if self.meters.len() > MAX_METERED_CLIENTS {
            self.forget_first();
        }
        self.expiries.insert((meter, client));
    }

    /// The meters that still hold something against their client.
    pub fn meters(&self, now: Time) -> Vec<(IpAddr, Meter)> {
        let live = self.expiries.iter().rev().take_while(|(meter, _)| meter.0 > now);
        live.map(|&(meter, client)| (client, meter)).collect()
    }

    /// Returns the old tables, so that the caller can free them after it has let go of the lock.
    pub fn forget_rates(&mut self) -> impl Sized + use<> {
        (std::mem::take(&mut self.meters), std::mem::take(&mut self.expiries))
    }

    fn forget_first(&mut self) {
        if let Some((_, client)) = self.expiries.pop_first() {
            self.meters.remove(&client);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_flood_of_addresses_fills_the_table_no_further_and_frees_no_heavy_client() {
        let rate = Rate { count: 2, per: Duration::from_secs(60) };
        let mut clients = Clients::default();
        let now = Time(1 << 40);
        let heavy = Ipv4Addr::BROADCAST.into();
        assert!(clients.try_count(heavy, rate, now) && clients.try_count(heavy, rate, now));

        for address in 0..2 * MAX_METERED_CLIENTS as u32 {
            assert!(clients.try_count(Ipv4Addr::from(address).into(), rate, now));
        }
        assert_eq!(
            (clients.meters.len(), clients.expiries.len()),
            (MAX_METERED_CLIENTS, MAX_METERED_CLIENTS)
        );
        assert!(!clients.try_count(heavy, rate, now));
        assert!(clients.try_count(heavy, rate, now + Duration::from_secs(30)));
    }
}
