//! The `drain` and `enable` commands of all instances. Played in the order of their versions, they
//! give every instance the same drains.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::drains::{Drains, Rule, Scope};
use crate::clock::Time;
use crate::pool::store_clock::StoreClock;

/// The commands that an instance keeps for entries which it does not have.
const MAX_FOREIGN_COMMANDS: usize = 20_000;
/// Each change to an entry plays all its commands again. Beyond this, the oldest that is for a
/// part of the entry is forgotten.
const MAX_COMMANDS_PER_ENTRY: usize = 1_024;

/// The last command for some backends, as the store has it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SharedDrain {
    pub entry: Arc<str>,
    pub rule: Rule,
    pub version: u64,
}

#[derive(Clone)]
pub struct Command {
    pub rule: Rule,
    pub version: u64,
    /// When it was given here, until the store's clock has made a version of that.
    pub given_at: Option<Time>,
}

/// For each entry, the last command for each scope, oldest first. An `enable` is kept too, or an
/// instance that has missed it would bring the drain back.
#[derive(Clone, Default)]
pub struct Commands {
    pub(super) by_entry: BTreeMap<Arc<str>, Vec<Command>>,
    unsent: BTreeSet<Arc<str>>,
    for_other_entries: usize,
}

impl Commands {
    /// For the drains that were handed over without their commands.
    pub fn of(drains: &Drains, now: Time) -> Self {
        let mut commands = Self::default();
        for (entry, rule) in drains.rules() {
            commands.give(entry, rule.clone(), now);
        }
        commands
    }

    pub fn give(&mut self, entry: &Arc<str>, rule: Rule, now: Time) {
        let commands = self.by_entry.entry(entry.clone()).or_default();
        let version = commands.iter().map(|it| it.version).max().unwrap_or(0);
        commands.retain(|it| it.rule.scope != rule.scope);
        commands.push(Command { rule, version, given_at: Some(now) });
        trim(commands);
        self.unsent.insert(entry.clone());
    }

    pub fn forget(&mut self, entry: &str) {
        self.by_entry.remove(entry);
        self.unsent.remove(entry);
    }

    pub fn keep_only_own(&mut self, is_own: impl Fn(&str) -> bool) {
        self.by_entry.retain(|entry, _| is_own(entry));
        self.unsent.retain(|entry| is_own(entry));
        self.for_other_entries = 0;
    }

    pub fn resend(&mut self) {
        self.unsent.extend(self.by_entry.keys().cloned());
    }

    pub fn has_outgoing(&self) -> bool {
        !self.unsent.is_empty()
    }

    /// An entry's commands go together, even if that makes more than `limit`.
    pub fn outgoing(&mut self, limit: usize, clock: StoreClock) -> Vec<SharedDrain> {
        let mut drains = Vec::new();
        while drains.len() < limit
            && let Some(entry) = self.unsent.pop_first()
        {
            let commands = self.by_entry.entry(entry.clone()).or_default();
            assign_versions(commands, clock);
            drains.extend(commands.iter().map(|Command { rule, version, .. }| SharedDrain {
                entry: entry.clone(),
                rule: rule.clone(),
                version: *version,
            }));
        }
        drains
    }

    /// Returns whether that changes the commands.
    pub fn merge(&mut self, theirs: &SharedDrain, clock: StoreClock) -> bool {
        let commands = self.by_entry.entry(theirs.entry.clone()).or_default();
        assign_versions(commands, clock);
        if let Some(at) = commands.iter().position(|it| it.rule.scope == theirs.rule.scope) {
            let ours = &commands[at];
            if ours.version > theirs.version {
                self.unsent.insert(theirs.entry.clone());
                return false;
            }
            if ours.version == theirs.version && ours.rule == theirs.rule {
                return false;
            }
            commands.remove(at);
        }
        let rank = (theirs.version, &theirs.rule.scope);
        let at = commands.partition_point(|it| (it.version, &it.rule.scope) < rank);
        let command =
            Command { rule: theirs.rule.clone(), version: theirs.version, given_at: None };
        commands.insert(at, command);
        trim(commands);
        true
    }

    /// Whether there is room for a command about an entry that this instance does not have.
    pub fn admit_foreign(&mut self, drain: &SharedDrain) -> bool {
        let is_known = self.rules_of(&drain.entry).any(|rule| rule.scope == drain.rule.scope);
        let is_added = !is_known && self.for_other_entries < MAX_FOREIGN_COMMANDS;
        self.for_other_entries += usize::from(is_added);
        is_known || is_added
    }

    pub fn rules_of(&self, entry: &str) -> impl Iterator<Item = &Rule> + use<'_> {
        self.by_entry.get(entry).into_iter().flatten().map(|command| &command.rule)
    }
}

fn trim(commands: &mut Vec<Command>) {
    if commands.len() > MAX_COMMANDS_PER_ENTRY {
        let oldest_for_a_part = if commands[0].rule.scope == Scope::Entry { 1 } else { 0 };
        commands.remove(oldest_for_a_part);
    }
}

/// Gives the commands that were typed here their versions.
fn assign_versions(commands: &mut [Command], clock: StoreClock) {
    let mut before = 0;
    for command in commands {
        if command.given_at.is_some() || !clock.is_credible(command.version) {
            let at = command.given_at.take().unwrap_or(clock.here);
            command.version = clock.version(at, command.version).max(before + 1);
        }
        before = command.version;
    }
}
