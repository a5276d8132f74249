//! Answers and drains to and from the hand-over's types.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Members;
use super::answer::Answer;
use super::commands::{Command, Commands};
use super::drains::{Action, Drains, Rule, Scope};
use crate::clock::Time;
use crate::config::Host;
use crate::pool::backends::Backends;
use crate::pool::saved::{
    SavedAction, SavedAnswer, SavedCommand, SavedCommands, SavedHost, SavedRule, SavedScope,
    SavedState,
};

type ByEntry<T> = BTreeMap<Arc<str>, Vec<T>>;

impl Members {
    pub fn save_answers(&self) -> Vec<(SavedHost, Vec<SavedAnswer>)> {
        let save =
            |Answer { id, address, weight, backup }| SavedAnswer { id, address, weight, backup };
        let hosts = self.answers.clone().into_iter().map(|(Host { name, port }, answers)| {
            (SavedHost { name, port }, answers.into_iter().map(save).collect())
        });
        hosts.collect()
    }

    pub fn drained_names(&self, backends: &Backends) -> BTreeSet<Arc<str>> {
        let drained = backends.records().filter(|record| self.drains.covers(record));
        drained.map(|record| record.name.clone()).collect()
    }

    pub fn save_drains(&self) -> ByEntry<SavedRule> {
        convert(self.drains.0.clone(), Rule::into)
    }

    pub fn save_commands(&self) -> SavedCommands {
        let save = |Command { rule, version, given_at }| SavedCommand {
            rule: rule.into(),
            version,
            given_at,
        };
        SavedCommands { by_entry: convert(self.commands.by_entry.clone(), save) }
    }

    /// Takes the answers and the drains out of `saved`. Each backend hears of its drain when it is
    /// restored itself.
    pub fn restore(&mut self, saved: &mut SavedState, backends: &mut Backends, now: Time) {
        let answer =
            |SavedAnswer { id, address, weight, backup }| Answer { id, address, weight, backup };
        for (SavedHost { name, port }, answers) in saved.answers.drain(..) {
            let answers = answers.into_iter().map(answer).collect();
            self.resolved(&Host { name, port }, answers, backends, now);
        }
        self.drains = match saved.drain_rules.take() {
            Some(rules) => Drains(convert(rules, Rule::from)),
            None => self.drains_by_name(&saved.drains, backends),
        };
        let command = |SavedCommand { rule, version, given_at }| Command {
            rule: rule.into(),
            version,
            given_at,
        };
        match saved.drain_commands.take() {
            Some(commands) => self.commands.by_entry = convert(commands.by_entry, command),
            None => self.commands = Commands::of(&self.drains, now),
        }
        self.is_shared = saved.has_store;
    }

    fn drains_by_name(&self, names: &BTreeSet<Arc<str>>, backends: &Backends) -> Drains {
        let mut drains = Drains::default();
        for target in names.iter().filter_map(|name| self.target_called(name, backends)) {
            drains.set(&target, Action::Drain);
        }
        drains
    }
}

fn convert<From, To>(lists: ByEntry<From>, item: fn(From) -> To) -> ByEntry<To> {
    lists.into_iter().map(|(entry, list)| (entry, list.into_iter().map(item).collect())).collect()
}

impl From<Rule> for SavedRule {
    fn from(Rule { scope, action, typed }: Rule) -> Self {
        let scope = match scope {
            Scope::Entry => SavedScope::Entry,
            Scope::Label(label) => SavedScope::Label(label),
            Scope::Address(address) => SavedScope::Address(address),
        };
        let action = if action == Action::Drain { SavedAction::Drain } else { SavedAction::Enable };
        Self { scope, action, typed }
    }
}

impl From<SavedRule> for Rule {
    fn from(SavedRule { scope, action, typed }: SavedRule) -> Self {
        let scope = match scope {
            SavedScope::Entry => Scope::Entry,
            SavedScope::Label(label) => Scope::Label(label),
            SavedScope::Address(address) => Scope::Address(address),
        };
        let action = if action == SavedAction::Drain { Action::Drain } else { Action::Enable };
        Self { scope, action, typed }
    }
}
