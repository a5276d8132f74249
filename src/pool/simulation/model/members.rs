//! Who is in the pool, and who is drained.

use std::sync::Arc;

use super::{Backend, BackendId, Checks, Health, Model};
use crate::clock::Time;
use crate::config::{self, Endpoint};
use crate::placement::Member;
use crate::pool::members::WEIGHT_SCALE;
use crate::pool::{Action, Meter};

/// A `drain` or an `enable`, and what it was about when it was typed.
pub struct Named {
    pub action: Action,
    pub typed: &'static str,
    pub entry: Arc<str>,
    pub address: Option<Endpoint>,
}

impl Named {
    fn covers(&self, backend: &Backend) -> bool {
        self.entry == backend.entry
            && match &self.address {
                Some(address) => *address == backend.address,
                None => *self.entry == *self.typed || backend.label.starts_with(self.typed),
            }
    }
}

impl Model {
    pub fn command(&mut self, action: Action, typed: &'static str) {
        for (entry, address) in self.meanings(typed) {
            let is_whole = *entry == *typed;
            let is_same =
                |old: &Named| old.address == address && (address.is_some() || old.typed == typed);
            self.commands.retain(|old| old.entry != entry || !(is_whole || is_same(old)));
            self.commands.push(Named { action, typed, entry, address });
            let mut drained = Vec::new();
            self.commands.retain(|it| {
                drained.extend((it.action == Action::Drain).then(|| it.entry.clone()));
                drained.contains(&it.entry)
            });
        }
        self.update_members();
    }

    /// The entries that an operator's word is about, each with the address if it stands for one.
    fn meanings(&self, typed: &str) -> Vec<(Arc<str>, Option<Endpoint>)> {
        let mut meanings = Vec::new();
        for entry in self.settings.backends.iter() {
            let name = entry.name();
            let mut backends = self.backends.values().filter(|it| it.entry == *name);
            let labelled = backends.clone().find(|it| it.label.split('@').next() == Some(typed));
            let at_address =
                |it: &Option<Endpoint>| it.as_ref().is_some_and(|it| it.to_string() == typed);
            let mut earlier = self.commands.iter().filter(|it| it.entry == *name);
            let address = match labelled {
                _ if **name == *typed => Some(None),
                Some(backend) => {
                    Some(Some(backend.address.clone()).filter(|_| !entry.address.is_srv()))
                }
                None => backends
                    .find(|it| it.address.to_string() == typed)
                    .map(|it| Some(it.address.clone())),
            };
            let dormant = || {
                earlier
                    .find(|it| it.typed == typed || at_address(&it.address))
                    .map(|it| it.address.clone())
            };
            meanings.extend(address.or_else(dormant).map(|address| (name.clone(), address)));
        }
        meanings
    }

    pub fn reload(&mut self, settings: Arc<config::Pool>) {
        if std::mem::take(&mut self.is_removed) {
            self.commands.clear();
            self.backends.values_mut().for_each(|backend| backend.is_member = false);
            self.forget_unused();
        }
        let old = std::mem::replace(&mut self.settings, settings.clone());
        let has = |name: &str| settings.backends.iter().any(|entry| **entry.name() == *name);
        self.commands.retain(|command| has(&command.entry));
        self.answers
            .retain(|host, _| settings.backends.iter().any(|it| it.address.host() == Some(host)));
        if settings.sticky.is_none() {
            self.routes.clear();
        }
        for id in self.backends.keys().copied().collect::<Vec<_>>() {
            self.follow_rules(id, old.eject != settings.eject);
        }
        self.update_members();
    }

    pub fn update_members(&mut self) {
        let before: Vec<Backend> =
            self.backends.values().filter(|it| it.is_member).cloned().collect();
        let settings = self.settings.clone();
        let wanted: Vec<_> = settings.backends.iter().flat_map(|it| self.backends_of(it)).collect();
        self.is_starting |= before.is_empty() && !wanted.is_empty();
        let mut members = Vec::new();
        for fresh in &wanted {
            let id = self.find(&fresh.entry, &fresh.address).unwrap_or_else(|| {
                self.next_id += 1;
                self.backends.insert(self.next_id, Backend { is_member: false, ..fresh.clone() });
                self.next_id
            });
            members.push(id);
            let old = self.backends[&id].clone();
            let mut backend = Backend {
                connected_at: old.connected_at,
                replied_at: old.replied_at,
                refused_at: old.refused_at,
                ..fresh.clone()
            };
            if old.is_member && old.rate == fresh.rate {
                backend.meter = old.meter;
            }
            if old.is_member {
                let is_relabelled = old.label != fresh.label;
                backend.former_label =
                    if is_relabelled { Some(old.label.clone()) } else { old.former_label.clone() };
            }
            backend.health = match old.is_member {
                true => old.health.clone(),
                false => self.first_health(fresh, &before, &wanted),
            };
            if old.is_member && (backend.is_drained || self.is_removed) {
                backend.leaving_since = old.leaving_since.or(backend.leaving_since);
                backend.is_closed = old.is_closed;
            }
            let is_enabled_anew = old.is_member && !old.is_enabled() && backend.serves();
            if is_enabled_anew && settings.slow_start.is_some() {
                backend.health.starting_since = Some(self.now);
            } else if !backend.is_enabled() {
                backend.health.starting_since = None;
            }
            self.backends.insert(id, backend);
        }
        for (_, backend) in self.backends.iter_mut().filter(|(id, _)| !members.contains(id)) {
            backend.is_member = false;
            backend.leaving_since.get_or_insert(self.now);
            backend.health.starting_since = None;
        }
        self.forget_unused();
    }

    pub(super) fn forget_unused(&mut self) {
        let is_used = |id: &BackendId| self.leases.values().any(|lease| lease.backend == *id);
        self.backends.retain(|id, backend| backend.is_member || is_used(id));
    }

    /// "Starts as" in `docs/health.md`.
    fn first_health(&self, new: &Backend, before: &[Backend], wanted: &[Backend]) -> Health {
        let stays = |old: &&Backend| {
            wanted.iter().any(|it| it.entry == old.entry && it.address == old.address)
        };
        let of_entry: Vec<_> = before.iter().filter(|old| old.entry == new.entry).collect();
        let (good, bad): (Vec<_>, Vec<_>) = of_entry.iter().partition(|old| old.health.is_good());
        let mut best: Vec<&Backend> = if good.is_empty() { bad } else { good };
        best.sort_by_key(|old| (old.health.checks != Checks::Failing, old.health.starting_since));
        let whole = best.first().filter(|_| !best.iter().any(stays));
        let predecessor =
            of_entry.iter().find(|old| old.label == new.label && !stays(old)).or(whole);

        match predecessor.map(|old| &old.health) {
            Some(old) if old.is_good() && !self.settings.starts_down() => {
                Health { starting_since: old.starting_since, ..Health::default() }
            }
            Some(old) if old.checks == Checks::Failing => {
                Health { checks: Checks::Failing, is_unproven: true, ..Health::default() }
            }
            None if before.is_empty() && !self.settings.starts_down() => Health::default(),
            _ if self.settings.health_check.is_some() => {
                Health { checks: Checks::Awaited, is_unproven: true, ..Health::default() }
            }
            _ => Health {
                starting_since: self.settings.slow_start.map(|_| self.now),
                returned_at: self.now,
                ..Health::default()
            },
        }
    }

    fn backends_of(&self, entry: &config::Backend) -> Vec<Backend> {
        let plain = |address| Backend {
            entry: entry.name().clone(),
            address,
            label: entry.name().clone(),
            former_label: None,
            member: entry.member(),
            weight: u64::from(entry.weight.0) * WEIGHT_SCALE,
            cap: entry.max_connections.map_or(u32::MAX, |cap| cap.0),
            rate: *entry.connect_rate,
            meter: Meter::default(),
            is_member: true,
            is_backup: entry.backup,
            is_disabled: entry.down,
            is_drained: false,
            leaving_since: None,
            is_closed: false,
            health: Health::default(),
            connected_at: Time(0),
            replied_at: Time(0),
            refused_at: Time(0),
        };
        let mut backends = Vec::from_iter(entry.address.endpoint().cloned().map(plain));
        let answers = entry.address.host().and_then(|host| self.answers.get(host));
        for answer in answers.into_iter().flatten() {
            let mut backend = plain(Endpoint::Tcp(answer.address));
            let peers = answers
                .into_iter()
                .flatten()
                .filter(|it| entry.backup || it.backup == answer.backup);
            backend.weight *= u64::from(answer.weight);
            backend.weight /= peers.map(|it| u64::from(it.weight)).sum::<u64>();
            backend.label = format!("{}/{}", entry.name(), answer.id).into();
            backend.member = Member { name: answer.id.clone(), weight: answer.weight };
            backend.is_backup |= answer.backup;
            backends.push(backend);
        }
        for backend in &mut backends {
            let last = self.commands.iter().rfind(|command| command.covers(backend));
            backend.is_drained = last.is_some_and(|command| command.action == Action::Drain);
            backend.leaving_since = (backend.is_drained || self.is_removed).then_some(self.now);
        }
        backends
    }
}
