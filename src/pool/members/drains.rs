//! What the operator has drained. A drain belongs to what was named, not to a backend that
//! happens to go by that name now, so it outlasts any change in DNS.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::config::Endpoint;
use crate::pool::backends::{Backends, Record};

/// Some or all of one entry's backends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    pub(super) entry: Arc<str>,
    pub(super) scope: Scope,
    pub(super) typed: Arc<str>,
    /// What to call it in a reply.
    pub name: Arc<str>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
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

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    pub scope: Scope,
    pub action: Action,
    /// What the operator called the backend. `enable` must find the rule by the same word, even
    /// after DNS has dropped the backend.
    pub typed: Arc<str>,
}

/// For each entry, the operator's commands in order. The last that covers a backend holds.
#[derive(Clone, Default)]
pub struct Drains(pub(super) BTreeMap<Arc<str>, Vec<Rule>>);

impl Target {
    pub(super) fn new(entry: Arc<str>, scope: Scope, typed: &str) -> Self {
        Self { entry, scope, typed: typed.into(), name: typed.into() }
    }

    pub(in crate::pool) fn records<'a>(
        &self,
        backends: &'a Backends,
    ) -> impl Iterator<Item = &'a Record> {
        backends.records_of(&self.entry).filter(|record| self.scope.covers(record))
    }
}

impl Scope {
    pub(super) fn covers(&self, record: &Record) -> bool {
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

    /// Whether the entry as a whole is drained, though parts of it may have been enabled since.
    pub fn has_whole(&self, entry: &str) -> bool {
        self.0.get(entry).and_then(|rules| rules.first()).is_some_and(|it| it.scope == Scope::Entry)
    }

    pub fn has_any(&self, entry: &str) -> bool {
        self.0.contains_key(entry)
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
    pub fn named(&self, typed: &str, address: Option<&Endpoint>) -> Vec<Target> {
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
