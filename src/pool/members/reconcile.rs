//! Making one entry's backends agree with its settings and its addresses.

use std::sync::Arc;

use super::Members;
use super::order::Addresses;
use super::predecessors::Predecessors;
use crate::clock::Time;
use crate::config::{self, Endpoint};
use crate::placement::Member;
use crate::pool::backends::{Backends, Start, Terms};
use crate::pool::tier::{PerTier, Tier};

/// Weights are multiplied by this, so that an entry's can be divided among its addresses.
pub const WEIGHT_SCALE: u64 = 1 << 16;

/// A backend that an entry calls for.
struct WantedBackend {
    address: Endpoint,
    label: Arc<str>,
    /// How it shares its entry's keys with the entry's other addresses.
    member: Member,
    tier: Tier,
}

/// Whether a new backend is among the pool's first. Those serve at once, without a slow start,
/// because no key has another backend to stay on meanwhile.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Arrival {
    First,
    Later,
}

impl Arrival {
    pub fn among(backends: &Backends) -> Self {
        if backends.member_count() == 0 { Self::First } else { Self::Later }
    }
}

impl Members {
    /// A backend whose address stays keeps its load, health and counters.
    pub(super) fn reconcile(
        &mut self,
        index: usize,
        arrival: Arrival,
        backends: &mut Backends,
        now: Time,
    ) {
        let settings = self.spec.settings.clone();
        let entry = &settings.backends[index];
        let wanted = self.wanted(entry);
        let records: Vec<_> = backends.records_of(entry.name()).collect();
        let before = Predecessors::of(&records, &wanted.iter().map(|it| &it.address).collect());
        let stands_alone = wanted.len() == 1 && !entry.address.is_srv();
        let entry_weight = u64::from(entry.weight.0) * WEIGHT_SCALE;
        let mut tier_weights = PerTier::<u64>::default();
        for wanted in &wanted {
            tier_weights[wanted.tier] += u64::from(wanted.member.weight);
        }
        for &slot in &before.leaving {
            backends.remove(slot, now);
        }

        let mut addresses = PerTier::<Vec<_>>::default();
        for WantedBackend { address, label, member, tier } in wanted {
            let known = before.by_address.get(&address).copied();
            let slot = known.unwrap_or_else(|| backends.insert(entry.name(), address));
            if arrival == Arrival::First && backends[slot].is_removed() {
                backends.begin_start();
            }
            let start = match (before.of_label(&label), arrival) {
                (Some(predecessor), _) => Start::InPlaceOf(predecessor),
                (None, Arrival::First) if !settings.starts_down() => Start::Trusted,
                (None, _) => Start::Added,
            };
            let terms = Terms {
                tier,
                weight: (entry_weight * u64::from(member.weight) / tier_weights[tier]).max(1),
                cap: entry.max_connections.map_or(u32::MAX, |cap| cap.0),
                rate: *entry.connect_rate,
            };
            backends.rename(slot, if stands_alone { entry.name() } else { &label }, &label);
            backends.configure(slot, terms, start, now);
            self.review_admin(slot, backends, now);
            addresses[tier].push((member, slot));
        }

        for tier in Tier::BOTH {
            if let Some(member) = self.spec.entries.members[index][tier] {
                let addresses = std::mem::take(&mut addresses[tier]);
                self.orders[tier].entries[member] = Addresses::new(addresses);
            }
        }
    }

    fn wanted(&self, entry: &config::Backend) -> Vec<WantedBackend> {
        let name = entry.name();
        if let Some(address) = entry.address.endpoint().cloned() {
            let (label, tier) = (name.clone(), Tier::of(entry.backup));
            return vec![WantedBackend { address, label, member: entry.member(), tier }];
        }
        let answers = entry.address.host().into_iter().flat_map(|host| self.answers(host));
        let wanted = answers.map(|answer| WantedBackend {
            address: Endpoint::Tcp(answer.address),
            label: format!("{name}/{}", answer.id).into(),
            member: Member { name: answer.id.clone(), weight: answer.weight },
            tier: Tier::of(entry.backup || answer.backup),
        });
        wanted.collect()
    }
}
