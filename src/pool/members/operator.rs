//! `drain` and `enable`, whether they were typed here or on another instance.

use std::collections::BTreeSet;
use std::sync::Arc;

use tracing::info;

use super::Members;
use super::commands::SharedDrain;
use super::drains::{Action, Rule, Scope, Target};
use crate::clock::Time;
use crate::config::Address;
use crate::pool::backends::{Backend, Backends, Record};
use crate::pool::store_clock::StoreClock;

impl Members {
    /// What an operator means by an entry's name, a backend's name, or else an address. Several
    /// entries may have the same address.
    pub fn find_targets(&self, typed: &str, backends: &Backends) -> Vec<Target> {
        if let Some(target) = self.target_called(typed, backends) {
            return vec![target];
        }
        let parsed = typed.parse::<Address>().ok();
        let address = parsed.as_ref().and_then(|address| address.endpoint());
        let label = Scope::Label(typed.into());
        let mut targets = Vec::new();
        for record in backends.records() {
            if label.covers(record) {
                return vec![self.target_by_label(record, typed)];
            }
            if Some(&record.backend.address) == address {
                let scope = Scope::Address(record.backend.address.clone());
                let target = Target::new(record.backend.entry.clone(), scope, typed);
                targets.push(Target { name: record.name.clone(), ..target });
            }
        }
        for dormant in self.drains.named(typed, address) {
            if !targets.iter().any(|it| it.entry == dormant.entry && it.scope == dormant.scope) {
                targets.push(dormant);
            }
        }
        targets
    }

    pub(super) fn target_called(&self, typed: &str, backends: &Backends) -> Option<Target> {
        // With a store, an entry's commands outlive it.
        let is_entry = self.spec.entry(typed).is_some()
            || backends.records_of(typed).next().is_some()
            || self.commands.rules_of(typed).next().is_some();
        if is_entry {
            return Some(Target::new(typed.into(), Scope::Entry, typed));
        }
        Some(self.target_by_label(&backends[backends.named(typed)?], typed))
    }

    /// An SRV target is named for its own sake. Any other label stands for an address.
    fn target_by_label(&self, record: &Record, typed: &str) -> Target {
        let Backend { entry, address, .. } = &*record.backend;
        let is_srv = self.spec.entry(entry).is_some_and(|entry| entry.address.is_srv());
        let has_address = typed.strip_prefix(&**entry).is_some_and(|rest| rest.contains('@'));
        let scope = match is_srv && !has_address {
            true => Scope::Label(typed.into()),
            false => Scope::Address(address.clone()),
        };
        Target::new(entry.clone(), scope, typed)
    }

    pub fn set_drain(
        &mut self,
        target: &Target,
        action: Action,
        backends: &mut Backends,
        now: Time,
    ) {
        if self.spec.entry(&target.entry).is_none() && !self.is_shared {
            return;
        }
        // The command is kept even if it changes nothing here, since it may undo one that this
        // instance has not heard of yet.
        let rule = Rule { scope: target.scope.clone(), action, typed: target.typed.clone() };
        self.commands.give(&target.entry, rule, now);
        if !self.drains.set(target, action) {
            return;
        }
        log_command(backends.pool_name(), action, &target.name, "operator");
        for slot in backends.members_of(&target.entry) {
            self.review_admin(slot, backends, now);
        }
    }

    /// The entry that `target` is part of, if a drain of that whole entry is in force.
    pub fn drained_entry(&self, target: &Target) -> Option<Arc<str>> {
        self.drains.has_whole(&target.entry).then(|| target.entry.clone())
    }

    pub fn has_drains_for(&self, entry: &str) -> bool {
        self.drains.has_any(entry)
    }

    /// The drains that cover no member now, and will apply to one that comes back. Each is given by
    /// a word that `enable` takes.
    pub fn dormant_drains(&self, backends: &Backends) -> BTreeSet<Arc<str>> {
        let is_dormant = |(entry, rule): &(&Arc<str>, &Rule)| {
            let mut members = backends.records_of(entry).filter(|record| !record.is_removed());
            rule.action == Action::Drain && !members.any(|record| rule.scope.covers(record))
        };
        let dormant = self.drains.rules().filter(is_dormant);
        dormant
            .map(|(entry, rule)| if rule.scope == Scope::Entry { entry } else { &rule.typed })
            .cloned()
            .collect()
    }

    pub fn share(&mut self) {
        self.is_shared = true;
    }

    /// Forgets the commands for entries that only other instances have.
    pub fn stop_sharing(&mut self) {
        if std::mem::take(&mut self.is_shared) {
            let is_own = |entry: &str| self.spec.entry(entry).is_some();
            self.drains.retain(is_own);
            self.commands.keep_only_own(is_own);
        }
    }

    pub fn resend_drains(&mut self) {
        self.commands.resend();
    }

    pub fn has_outgoing(&self) -> bool {
        self.is_shared && self.commands.has_outgoing()
    }

    pub fn outgoing(&mut self, limit: usize, clock: StoreClock) -> Vec<SharedDrain> {
        if self.is_shared { self.commands.outgoing(limit, clock) } else { Vec::new() }
    }

    /// Takes in commands from the store.
    pub fn merge(
        &mut self,
        drains: &[SharedDrain],
        clock: StoreClock,
        backends: &mut Backends,
        now: Time,
    ) {
        let mut changed = BTreeSet::new();
        for drain in drains.iter().filter(|it| self.is_shared && clock.is_credible(it.version)) {
            // An entry that this instance lacks may come with its next reload.
            let is_own = self.spec.entry(&drain.entry).is_some();
            if (is_own || self.commands.admit_foreign(drain)) && self.commands.merge(drain, clock) {
                changed.insert(&drain.entry);
            }
        }
        for entry in changed {
            self.replay_commands(entry, backends, now);
        }
    }

    fn replay_commands(&mut self, entry: &Arc<str>, backends: &mut Backends, now: Time) {
        let slots = backends.members_of(entry);
        let before: Vec<_> = slots.iter().map(|&it| self.drains.covers(&backends[it])).collect();
        self.drains.replace(entry, self.commands.rules_of(entry));
        for (slot, was_drained) in slots.into_iter().zip(before) {
            if self.drains.covers(&backends[slot]) != was_drained {
                let action = if was_drained { Action::Enable } else { Action::Drain };
                log_command(backends.pool_name(), action, &backends[slot].name, "store");
                self.review_admin(slot, backends, now);
            }
        }
    }
}

fn log_command(pool: &str, action: Action, backend: &str, reason: &str) {
    match action {
        Action::Drain => info!(pool, backend, reason, "backend draining"),
        Action::Enable => info!(pool, backend, reason, "backend enabled"),
    }
}
