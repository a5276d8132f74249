//! Who is in the pool: matches each entry's records to the settings and to what DNS says.

use std::sync::Arc;

use super::predecessors::Predecessors;
use crate::clock::Time;
use crate::config::{self, Endpoint, Host};
use crate::placement::Member;
use crate::pool::backends::handle::Slot;
use crate::pool::backends::machine::{Admin, Event, Machine};
use crate::pool::meter::Meter;
use crate::pool::spec::Difference;
use crate::pool::state::State;
use crate::pool::sticky::table::Routes;
use crate::pool::tier::{Addresses, Order, PerTier, Tier};
use crate::pool::{Answer, Answers, PoolSpec};

/// Weights are multiplied by this, so that an entry's can be divided among its addresses.
pub const WEIGHT_SCALE: u64 = 1 << 16;

/// A backend that an entry of the configuration calls for.
struct Wanted {
    address: Endpoint,
    label: Arc<str>,
    /// How it shares its entry's keys with the entry's other addresses.
    member: Member,
    tier: Tier,
}

/// How a backend starts that has no predecessor.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Arrival {
    /// With the pool's first, and so at once: no key has another backend to stay on meanwhile.
    First,
    Later,
}

/// What a reload has made useless. It may be large, and is freed after the lock is let go.
pub struct Replaced {
    _spec: PoolSpec,
    _orders: PerTier<Order>,
    _routes: Option<Routes>,
}

impl State {
    /// Gives a new pool its backends.
    pub fn populate(&mut self, answers: Answers, now: Time) {
        self.answers.extend(answers);
        for tier in Tier::BOTH {
            self.orders[tier].layout = self.spec.layouts[tier].clone();
            let size = self.spec.entries.tier_sizes[tier];
            self.orders[tier].entries.resize_with(size, Addresses::default);
        }
        for index in 0..self.spec.settings.backends.len() {
            self.reconcile(index, Arrival::First, now);
        }
    }

    /// Touches only the entries that differ, unless a rule for all backends does.
    pub fn apply(
        &mut self,
        spec: PoolSpec,
        difference: &Difference,
        answers: Answers,
        now: Time,
    ) -> Replaced {
        let was_retired = self.is_retired;
        if was_retired {
            self.start_over(now);
        }
        let arrival = self.arrival();
        let old = std::mem::replace(&mut self.spec, spec);
        let settings = self.spec.settings.clone();
        let entries = self.spec.entries.clone();
        let old_orders = self.carry_orders_over(difference);
        if difference.changes_turns {
            self.groups.forget_turns();
        }
        if !has_same_rules(&old.settings, &settings) {
            for slot in self.slots() {
                self.handle(slot, Event::RulesChanged, now);
            }
        }
        for name in &difference.removed {
            // Other instances may still have the entry.
            if self.sharing.is_none() {
                self.drains.forget(name);
                self.commands.forget(name);
            }
            for slot in self.members_of(name) {
                self.remove(slot, now);
            }
        }

        let mut changed = match was_retired {
            true => (0..settings.backends.len()).collect(),
            false => difference.changed.clone(),
        };
        for (host, answers) in answers {
            changed.extend(entries.by_host.get(&host).into_iter().flatten());
            self.answers.insert(host, answers);
        }
        self.answers.retain(|host, _| entries.by_host.contains_key(host));
        self.name_errors.retain(|host, _| entries.by_host.contains_key(host));
        changed.sort_unstable();
        changed.dedup();
        for index in changed {
            self.reconcile(index, arrival, now);
        }

        self.queue.news.is_general = true;
        self.expire_routes_at = now;
        let routes = settings.sticky.is_none().then(|| self.sticky.take_routes());
        Replaced { _spec: old, _orders: old_orders, _routes: routes }
    }

    /// The backends stay usable, for clients that were accepted before.
    pub fn retire(&mut self, now: Time) {
        self.is_retired = true;
        self.sharing = None;
        for slot in self.slots() {
            self.review_admin(slot, now);
        }
    }

    /// A pool that comes back starts as a new one would: nobody has checked it meanwhile.
    fn start_over(&mut self, now: Time) {
        self.is_retired = false;
        self.drains = Default::default();
        self.commands = Default::default();
        self.answers.clear();
        self.name_errors.clear();
        for slot in self.slots() {
            if !self.records[slot].is_removed() {
                self.remove(slot, now);
            }
        }
    }

    pub fn resolved(&mut self, host: &Host, answers: Vec<Answer>, now: Time) -> bool {
        self.name_errors.remove(host);
        let entries = self.spec.entries.clone();
        let Some(indexes) = entries.by_host.get(host) else { return false };
        if self.answers.get(host) == Some(&answers) {
            return false;
        }
        self.answers.insert(host.clone(), answers);
        let arrival = self.arrival();
        for &index in indexes {
            self.reconcile(index, arrival, now);
        }
        true
    }

    fn arrival(&self) -> Arrival {
        if self.members == 0 { Arrival::First } else { Arrival::Later }
    }

    /// Takes the new layouts, with the backends of the entries that are as they were. Returns the
    /// old ones.
    fn carry_orders_over(&mut self, difference: &Difference) -> PerTier<Order> {
        let mut old = std::mem::take(&mut self.orders);
        for tier in Tier::BOTH {
            self.orders[tier].layout = self.spec.layouts[tier].clone();
            for kept in &difference.kept[tier] {
                let addresses = kept.map(|member| std::mem::take(&mut old[tier].entries[member]));
                self.orders[tier].entries.push(addresses.unwrap_or_default());
            }
        }
        old
    }

    /// Makes one entry's records agree with its settings and its addresses. A record whose address
    /// stays keeps its load, health and counters.
    fn reconcile(&mut self, index: usize, arrival: Arrival, now: Time) {
        let settings = self.spec.settings.clone();
        let entry = &settings.backends[index];
        let wanted = self.wanted(entry);
        let records: Vec<_> = self.records_of(entry.name()).collect();
        let before = Predecessors::of(&records, &wanted.iter().map(|it| &it.address).collect());
        let stands_alone = wanted.len() == 1 && !entry.address.is_srv();
        let mut tier_weights = PerTier::<u64>::default();
        for wanted in &wanted {
            tier_weights[wanted.tier] += u64::from(wanted.member.weight);
        }
        for &slot in &before.leaving {
            self.remove(slot, now);
        }

        let mut backends = PerTier::<Vec<_>>::default();
        for Wanted { address, label, member, tier } in wanted {
            let known = before.by_address.get(&address).copied();
            let slot = known.unwrap_or_else(|| self.insert_record(entry.name(), address));
            let is_joining = self.records[slot].is_removed();
            let machine = is_joining.then(|| match (before.of_label(&label), arrival) {
                (Some(predecessor), _) => predecessor.moved(&settings, now),
                (None, Arrival::First) if !settings.starts_down() => Machine::trusted(),
                (None, _) => Machine::added(&settings, now),
            });
            self.is_starting |= is_joining && arrival == Arrival::First && settings.starts_down();
            self.members += usize::from(is_joining);
            self.rename(slot, if stands_alone { entry.name() } else { &label }, &label);

            let entry_weight = u64::from(entry.weight.0) * WEIGHT_SCALE;
            self.edit(slot, now, |record, _| {
                if let Some(machine) = machine {
                    record.machine.start_over_as(machine);
                }
                record.tier = tier;
                record.weight =
                    (entry_weight * u64::from(member.weight) / tier_weights[tier]).max(1);
                record.cap = entry.max_connections.map_or(u32::MAX, |cap| cap.0);
                if is_joining || record.rate != *entry.connect_rate {
                    record.rate = *entry.connect_rate;
                    record.meter = Meter::default();
                }
            });
            self.review_admin(slot, now);
            backends[tier].push((member, slot));
        }

        for tier in Tier::BOTH {
            if let Some(member) = self.spec.entries.members[index][tier] {
                let backends = std::mem::take(&mut backends[tier]);
                self.orders[tier].entries[member] = Addresses::new(backends);
            }
        }
    }

    fn wanted(&self, entry: &config::Backend) -> Vec<Wanted> {
        let name = entry.name();
        if let Some(address) = entry.address.endpoint().cloned() {
            let tier = Tier::of(entry.backup);
            return vec![Wanted { address, label: name.clone(), member: entry.member(), tier }];
        }
        let answers = entry.address.host().and_then(|host| self.answers.get(host));
        let wanted = answers.into_iter().flatten().map(|answer| Wanted {
            address: Endpoint::Tcp(answer.address),
            label: format!("{name}/{}", answer.id).into(),
            member: Member { name: answer.id.clone(), weight: answer.weight },
            tier: Tier::of(entry.backup || answer.backup),
        });
        wanted.collect()
    }

    /// Tells a member's machine what the file and the drains now want of it.
    pub fn review_admin(&mut self, slot: Slot, now: Time) {
        let record = &self.records[slot];
        let entry = self.spec.entry(&record.backend.entry);
        let Some(entry) = entry.filter(|_| !record.is_removed()) else { return };
        let admin = if self.drains.covers(record) || (entry.down && self.is_retired) {
            Admin::Drained
        } else if entry.down {
            Admin::Disabled
        } else if self.is_retired {
            Admin::Retired
        } else {
            Admin::Enabled
        };
        self.handle(slot, Event::Set(admin), now);
    }
}

fn has_same_rules(old: &config::Pool, new: &config::Pool) -> bool {
    old.health_check.is_some() == new.health_check.is_some()
        && old.starts_down() == new.starts_down()
        && old.eject == new.eject
        && old.slow_start == new.slow_start
        && old.drain_timeout == new.drain_timeout
}
