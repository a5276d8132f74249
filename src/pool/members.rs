//! Who is in the pool: the file's entries, the addresses that were discovered for them, and what
//! the operator has drained.
//!
//! An *entry* is one item of the pool's `backends` in the file. It stands for one backend, or for
//! as many as its host name has addresses. Each operation here ends by telling [`Backends`] who has
//! joined or left, and what is wanted of the others.

mod answer;
mod commands;
mod drains;
mod operator;
mod order;
mod predecessors;
mod reconcile;
mod save;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use answer::{Answer, Answers};
use commands::Commands;
pub use commands::SharedDrain;
use drains::Drains;
pub use drains::{Action, Rule, Scope, Target};
pub use order::{Addresses, Order};
use reconcile::Arrival;
pub use reconcile::WEIGHT_SCALE;

use super::backends::{Admin, Backends, Event, Slot};
use super::spec::{Difference, PoolSpec};
use super::tier::{PerTier, Tier};
use crate::clock::Time;
use crate::config::Host;

pub struct Members {
    spec: PoolSpec,
    orders: PerTier<Order>,
    answers: BTreeMap<Host, Vec<Answer>>,
    /// Why the last look-up of a name failed.
    name_errors: BTreeMap<Host, Arc<str>>,
    drains: Drains,
    /// Kept without a store too, since one that is added needs to know when each was given.
    commands: Commands,
    /// With a store, a drain outlives its entry, since other instances may still have that.
    is_shared: bool,
    /// The pool has left the file.
    is_retired: bool,
}

/// What a reload has made useless. It may be large, so it is freed after the lock is let go.
pub struct Replaced {
    _spec: PoolSpec,
    _orders: PerTier<Order>,
}

impl Members {
    /// Gives a new pool its backends.
    pub fn new(spec: PoolSpec, answers: Answers, backends: &mut Backends, now: Time) -> Self {
        let order = |tier| Order {
            layout: spec.layouts[tier].clone(),
            entries: (0..spec.entries.tier_sizes[tier]).map(|_| Addresses::None).collect(),
        };
        let mut members = Self {
            orders: PerTier::new(order),
            spec,
            answers: answers.into_iter().collect(),
            name_errors: BTreeMap::new(),
            drains: Drains::default(),
            commands: Commands::default(),
            is_shared: false,
            is_retired: false,
        };
        for index in 0..members.spec.settings.backends.len() {
            members.reconcile(index, Arrival::First, backends, now);
        }
        members
    }

    #[inline]
    pub fn spec(&self) -> &PoolSpec {
        &self.spec
    }

    #[inline]
    pub fn order(&self, tier: Tier) -> &Order {
        &self.orders[tier]
    }

    pub fn is_retired(&self) -> bool {
        self.is_retired
    }

    pub fn answers(&self, host: &Host) -> &[Answer] {
        self.answers.get(host).map_or(&[], Vec::as_slice)
    }

    pub fn name_error(&self, host: &Host) -> Option<&Arc<str>> {
        self.name_errors.get(host)
    }

    /// Applies a reload. It touches only the entries that differ.
    pub fn apply(
        &mut self,
        spec: PoolSpec,
        difference: &Difference,
        answers: Answers,
        backends: &mut Backends,
        now: Time,
    ) -> Replaced {
        let was_retired = self.is_retired;
        if was_retired {
            self.start_over(backends, now);
        }
        let arrival = Arrival::among(backends);
        let old_spec = std::mem::replace(&mut self.spec, spec);
        let old_orders = self.carry_orders_over(difference);
        if difference.resets_balancers {
            backends.reset_balancers();
        }
        backends.set_settings(self.spec.settings.clone(), now);
        for name in &difference.removed {
            if !self.is_shared {
                self.drains.forget(name);
                self.commands.forget(name);
            }
            for slot in backends.members_of(name) {
                backends.remove(slot, now);
            }
        }

        let mut changed = match was_retired {
            true => (0..self.spec.settings.backends.len()).collect(),
            false => difference.changed.clone(),
        };
        let by_host = &self.spec.entries.by_host;
        for (host, answers) in answers {
            changed.extend(by_host.get(&host).into_iter().flatten());
            self.answers.insert(host, answers);
        }
        self.answers.retain(|host, _| by_host.contains_key(host));
        self.name_errors.retain(|host, _| by_host.contains_key(host));
        changed.sort_unstable();
        changed.dedup();
        for index in changed {
            self.reconcile(index, arrival, backends, now);
        }
        Replaced { _spec: old_spec, _orders: old_orders }
    }

    /// The pool has left the file. Its backends stay usable for clients that were accepted before.
    pub fn retire(&mut self, backends: &mut Backends, now: Time) {
        self.is_retired = true;
        self.is_shared = false;
        for slot in backends.slots() {
            self.review_admin(slot, backends, now);
        }
    }

    /// Takes a fresh answer for a host name. Returns whether it differs from the last.
    pub fn resolved(
        &mut self,
        host: &Host,
        answers: Vec<Answer>,
        backends: &mut Backends,
        now: Time,
    ) -> bool {
        self.name_errors.remove(host);
        let entries = self.spec.entries.clone();
        let Some(indexes) = entries.by_host.get(host) else { return false };
        if self.answers.get(host) == Some(&answers) {
            return false;
        }
        self.answers.insert(host.clone(), answers);
        let arrival = Arrival::among(backends);
        for &index in indexes {
            self.reconcile(index, arrival, backends, now);
        }
        true
    }

    pub fn lookup_failed(&mut self, host: &Host, reason: &str) {
        self.name_errors.insert(host.clone(), reason.into());
    }

    /// Tells a member's state machine what the file and the drains now want of it.
    pub fn review_admin(&self, slot: Slot, backends: &mut Backends, now: Time) {
        let record = &backends[slot];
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
        backends.handle(slot, Event::Set(admin), now);
    }

    /// A pool that comes back starts as a new one would: nobody has checked it meanwhile.
    fn start_over(&mut self, backends: &mut Backends, now: Time) {
        self.is_retired = false;
        self.drains = Drains::default();
        self.commands = Commands::default();
        self.answers.clear();
        self.name_errors.clear();
        for slot in backends.slots() {
            if !backends[slot].is_removed() {
                backends.remove(slot, now);
            }
        }
    }

    /// Takes the new layouts, with the backends of the entries that are as they were. Returns the
    /// old orders.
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
}
