//! What the operator has drained. A drain belongs to what was named, not to a backend that
//! happens to go by that name now, so it outlasts any change in DNS.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tracing::info;

use crate::clock::Time;
use crate::config::{Address, Endpoint};
use crate::pool::Pool;
use crate::pool::backends::handle::Backend;
use crate::pool::backends::record::Record;
use crate::pool::state::State;

/// Some or all of one entry's backends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    entry: Arc<str>,
    scope: Scope,
    typed: Arc<str>,
    /// What to call it in a reply.
    pub name: Arc<str>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Scope {
    Entry,
    /// An address of a host name, or an SRV target at whatever addresses.
    Label(Arc<str>),
    Address(Endpoint),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    Drain,
    Enable,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rule {
    pub scope: Scope,
    pub action: Action,
    /// The same words must reach it again, though DNS may have dropped the backend.
    pub typed: Arc<str>,
}

/// For each entry, the operator's commands in order. The last that covers a backend holds.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Drains(BTreeMap<Arc<str>, Vec<Rule>>);

/// How far a drain has come.
pub struct DrainProgress {
    pub connections: u32,
    /// None of its backends takes clients.
    pub is_closed: bool,
}

impl Target {
    fn new(entry: Arc<str>, scope: Scope, typed: &str) -> Self {
        Self { entry, scope, typed: typed.into(), name: typed.into() }
    }
}

impl Scope {
    fn covers(&self, record: &Record) -> bool {
        match self {
            Self::Entry => true,
            // An SRV target with several addresses has `@` and the address after its label.
            Self::Label(label) => record
                .label
                .strip_prefix(&**label)
                .is_some_and(|rest| rest.is_empty() || rest.starts_with('@')),
            Self::Address(address) => record.backend.address == *address,
        }
    }
}

impl Drains {
    pub fn covers(&self, record: &Record) -> bool {
        let mut rules = self.0.get(&record.backend.entry).into_iter().flatten();
        rules.rfind(|rule| rule.scope.covers(record)).is_some_and(|it| it.action == Action::Drain)
    }

    /// Returns whether that changes anything.
    pub fn set(&mut self, target: &Target, action: Action) -> bool {
        let Target { entry, scope, typed, .. } = target;
        let before = self.0.remove(entry).unwrap_or_default();
        let mut rules = before.clone();
        rules.retain(|rule| *scope != Scope::Entry && rule.scope != *scope);
        rules.push(Rule { scope: scope.clone(), action, typed: typed.clone() });
        // An `enable` matters only after a drain that is wider, or that may be.
        let first_drain = rules.iter().position(|rule| rule.action == Action::Drain);
        rules.drain(..first_drain.unwrap_or(rules.len()));
        let has_changed = rules != before;
        if !rules.is_empty() {
            self.0.insert(entry.clone(), rules);
        }
        has_changed
    }

    /// Gives an entry what these commands come to. No two of them have the same scope.
    pub fn replace<'a>(&mut self, entry: &Arc<str>, commands: impl Iterator<Item = &'a Rule>) {
        let mut rules = Vec::new();
        for rule in commands {
            if rule.scope == Scope::Entry {
                rules.clear();
            }
            if rule.action == Action::Drain || !rules.is_empty() {
                rules.push(rule.clone());
            }
        }
        self.forget(entry);
        if !rules.is_empty() {
            self.0.insert(entry.clone(), rules);
        }
    }

    /// Each with its entry.
    pub fn rules(&self) -> impl Iterator<Item = (&Arc<str>, &Rule)> {
        self.0.iter().flat_map(|(entry, rules)| rules.iter().map(move |rule| (entry, rule)))
    }

    pub fn retain(&mut self, keeps_entry: impl Fn(&str) -> bool) {
        self.0.retain(|entry, _| keeps_entry(entry));
    }

    /// For an entry that has left the file.
    pub fn forget(&mut self, entry: &str) {
        self.0.remove(entry);
    }

    /// The drains that were given by this name or address, whether or not DNS still has it.
    fn named(&self, typed: &str, address: Option<&Endpoint>) -> Vec<Target> {
        let mut targets = Vec::new();
        for (entry, rules) in &self.0 {
            let is_named = |rule: &&Rule| match &rule.scope {
                Scope::Entry => false,
                Scope::Address(own) if Some(own) == address => true,
                Scope::Label(_) | Scope::Address(_) => *rule.typed == *typed,
            };
            for Rule { scope, .. } in rules.iter().filter(is_named) {
                targets.push(Target::new(entry.clone(), scope.clone(), typed));
            }
        }
        targets
    }
}

impl Pool {
    /// What an operator means by an entry's name, a backend's, or else an address. Several entries
    /// may have one address.
    pub fn find_targets(&self, typed: &str) -> Vec<Target> {
        let parsed = typed.parse::<Address>().ok();
        let address = parsed.as_ref().and_then(|address| address.endpoint());
        let state = self.state.lock();
        if let Some(target) = state.target_called(typed) {
            return vec![target];
        }
        let label = Scope::Label(typed.into());
        let mut targets = Vec::new();
        for (_, record) in &state.records {
            if label.covers(record) {
                return vec![state.target_by_label(record, typed)];
            }
            if Some(&record.backend.address) == address {
                targets.push(Target {
                    entry: record.backend.entry.clone(),
                    scope: Scope::Address(record.backend.address.clone()),
                    typed: typed.into(),
                    name: record.name.clone(),
                });
            }
        }
        for dormant in state.drains.named(typed, address) {
            if !targets.iter().any(|it| it.entry == dormant.entry && it.scope == dormant.scope) {
                targets.push(dormant);
            }
        }
        targets
    }

    /// All at once, so that no waiter is moved from one of them to the next.
    pub fn set_drain(&self, targets: &[Target], action: Action, now: Time) {
        self.change(now, |state| {
            for target in targets {
                state.set_drain(target, action, now);
            }
        });
    }

    /// The entry that `target` is part of, if a drain of all of it still holds for its other
    /// addresses, and for those to come.
    pub fn drained_entry(&self, target: &Target) -> Option<Arc<str>> {
        let state = self.state.lock();
        let first = state.drains.0.get(&target.entry)?.first()?;
        (first.scope == Scope::Entry).then(|| target.entry.clone())
    }

    pub fn drain_progress(&self, target: &Target) -> DrainProgress {
        let state = self.state.lock();
        let mut progress = DrainProgress { connections: 0, is_closed: true };
        for record in state.records_in(target) {
            progress.connections += record.active;
            progress.is_closed &= record.share.is_none();
        }
        progress
    }
}

impl State {
    fn set_drain(&mut self, target: &Target, action: Action, now: Time) {
        // Other instances may still have an entry that has left this one's file.
        if self.spec.entry(&target.entry).is_none() && self.sharing.is_none() {
            return;
        }
        // What changes nothing here may undo a command that this instance has not heard of.
        let rule = Rule { scope: target.scope.clone(), action, typed: target.typed.clone() };
        self.commands.give(&target.entry, rule, now);
        if !self.drains.set(target, action) {
            return;
        }
        self.log_command(action, &target.name, "operator");
        for slot in self.members_of(&target.entry) {
            self.review_admin(slot, now);
        }
    }

    pub(in crate::pool) fn log_command(&self, action: Action, backend: &str, reason: &str) {
        let pool = &*self.name;
        match action {
            Action::Drain => info!(pool, backend, reason, "backend draining"),
            Action::Enable => info!(pool, backend, reason, "backend enabled"),
        }
    }

    pub(in crate::pool) fn target_called(&self, typed: &str) -> Option<Target> {
        if self.spec.entry(typed).is_some() || self.by_entry.contains_key(typed) {
            return Some(Target::new(typed.into(), Scope::Entry, typed));
        }
        Some(self.target_by_label(&self.records[*self.by_name.get(typed)?], typed))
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

    pub(in crate::pool) fn records_in(&self, target: &Target) -> impl Iterator<Item = &Record> {
        self.records_of(&target.entry).filter(|record| target.scope.covers(record))
    }
}
