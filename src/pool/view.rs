//! A pool as people see it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::Serialize;

use super::Pool;
use super::backends::{Admin, BackendStats, Health, Record};
use super::members::{Addresses, Target, WEIGHT_SCALE};
use super::spec::PoolSpec;
use super::state::State;
use super::tier::Tier;
use crate::clock::Time;
use crate::config::Endpoint;
use crate::placement::{Algorithm, Layout};
use crate::traffic::Bytes;

#[derive(Serialize)]
pub struct PoolView {
    pub algorithm: Algorithm,
    /// It has left the configuration, and still has connections.
    pub removed: bool,
    pub active: u32,
    pub queue: usize,
    pub sticky_keys: usize,
    #[serde(flatten)]
    pub stats: PoolStats,
    /// Entries whose host name has no address.
    pub unresolved: Vec<Arc<str>>,
    /// Why the last look-up failed, by entry. An entry may still have its earlier addresses.
    pub name_errors: BTreeMap<Arc<str>, Arc<str>>,
    /// What is drained, though the file or DNS does not have it now.
    pub dormant_drains: BTreeSet<Arc<str>>,
    pub backends: BTreeMap<Arc<str>, BackendView>,
}

#[derive(Clone, Copy, Serialize)]
pub struct PoolStats {
    /// Clients that have had to wait.
    pub queued: u64,
    pub retries_denied: u64,
}

/// How far a drain has come.
pub struct DrainProgress {
    pub connections: u32,
    /// None of its backends takes clients.
    pub is_closed: bool,
}

#[derive(Serialize)]
pub struct BackendView {
    pub state: BackendState,
    pub active: u32,
    pub reason: Option<Arc<str>>,
    pub entry: Arc<str>,
    #[serde(serialize_with = "as_text")]
    pub address: Endpoint,
    pub weight: f64,
    pub backup: bool,
    /// It takes a new connection only while it holds fewer.
    pub bound: Option<u64>,
    pub max_connections: Option<u32>,
    pub bytes: Bytes,
    #[serde(flatten)]
    pub stats: BackendStats,
}

fn as_text<S: serde::Serializer>(address: &Endpoint, to: S) -> Result<S::Ok, S::Error> {
    to.collect_str(address)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum BackendState {
    Up,
    Down,
    Ejected,
    Draining,
}

impl BackendState {
    pub const ALL: [Self; 4] = [Self::Up, Self::Down, Self::Ejected, Self::Draining];
}

impl Pool {
    pub fn view(&self) -> PoolView {
        let mut view = self.state.lock().summary();
        let mut backends = Vec::new();
        self.for_each_record(|state, record| backends.push(state.view(record)));
        view.backends = backends.into_iter().collect();
        view
    }

    /// The backends that a drain would be about, by name.
    pub fn view_of(&self, target: &Target) -> BTreeMap<Arc<str>, BackendView> {
        let state = self.state.lock();
        let members = target.records(&state.backends).filter(|record| !record.is_removed());
        members.map(|record| state.view(record)).collect()
    }

    pub fn drain_progress(&self, target: &Target) -> DrainProgress {
        let state = self.state.lock();
        let mut progress = DrainProgress { connections: 0, is_closed: true };
        for record in target.records(&state.backends) {
            progress.connections += record.active;
            progress.is_closed &= record.share.is_none();
        }
        progress
    }

    /// The name of the backend that a new client with this key would get, load aside.
    pub fn route(&self, key: &[u8], now: Time) -> Option<Arc<str>> {
        let state = self.state.lock();
        state.route(key, now).map(|slot| state.backends[slot].name.clone())
    }

    /// The layout of the primaries, and which of its members serve now.
    pub fn live_layout(&self) -> Option<(Arc<Layout>, Vec<bool>)> {
        let state = self.state.lock();
        let order = state.members.order(Tier::Primary);
        let serves =
            |entry: &Addresses| entry.slots().iter().any(|&slot| state.backends[slot].serves());
        Some((order.layout.clone()?, order.entries.iter().map(serves).collect()))
    }

    pub fn connections(&self) -> u32 {
        self.state.lock().backends.connections()
    }

    /// How many backends take clients.
    pub fn serving(&self) -> usize {
        self.state.lock().backends.groups().serving()
    }

    pub fn member_count(&self) -> usize {
        self.state.lock().backends.member_count()
    }

    /// Whether the file and the operator let any backend have clients, healthy or not.
    pub fn has_open_backends(&self) -> bool {
        self.state.lock().backends.groups().enabled() > 0
    }

    /// Whether a backend that was added is still waiting for its first check.
    pub fn has_pending(&self) -> bool {
        self.state.lock().backends.groups().unchecked() > 0
    }
}

impl State {
    /// All but the backends.
    fn summary(&self) -> PoolView {
        let PoolSpec { settings, entries, .. } = self.members.spec();
        let mut view = PoolView {
            algorithm: settings.algorithm,
            removed: self.members.is_retired(),
            active: self.backends.connections(),
            queue: self.queue.len(),
            sticky_keys: self.sticky.table().len(),
            stats: PoolStats { queued: self.queue.total(), retries_denied: self.budget.denied() },
            unresolved: Vec::new(),
            name_errors: BTreeMap::new(),
            dormant_drains: self.members.dormant_drains(&self.backends),
            backends: BTreeMap::new(),
        };
        for (host, indexes) in &entries.by_host {
            let names = indexes.iter().map(|&index| settings.backends[index].name().clone());
            if self.members.answers(host).is_empty() {
                view.unresolved.extend(names.clone());
            }
            if let Some(error) = self.members.name_error(host) {
                view.name_errors.extend(names.map(|name| (name, error.clone())));
            }
        }
        view.unresolved.sort_by_key(|name| entries.by_name[name]);
        view
    }

    fn view(&self, record: &Record) -> (Arc<str>, BackendView) {
        let machine = &record.machine;
        let given = |reason: &str| Some(reason.into());
        let (state, reason) = match (machine.admin(), machine.health()) {
            _ if self.members.is_retired() => (BackendState::Draining, given("removed")),
            (Admin::Removed | Admin::Retired, _) => (BackendState::Draining, given("removed")),
            (Admin::Drained, _) => (BackendState::Draining, given("by the operator")),
            (Admin::Disabled, _) => (BackendState::Down, given("`down: true` in the file")),
            (_, Health::Unchecked) => (BackendState::Down, given("not checked yet")),
            (_, Health::Down) => (BackendState::Down, machine.reason().cloned()),
            (_, Health::Up) => (BackendState::Up, None),
            (_, Health::SlowStart { .. }) => (BackendState::Up, given("slow start")),
            (_, Health::Ejected { .. } | Health::TrialDue | Health::OnTrial) => {
                (BackendState::Ejected, machine.reason().cloned())
            }
        };
        let serving = record.share.filter(|share| share.serves());
        let bound = self.backends.settings().bound().zip(serving).map(|(bound, share)| {
            let total_weight =
                self.backends.groups()[share.group].bound_weight(share.keys, record.weight);
            bound.limit(self.backends.connections(), record.weight, total_weight)
        });
        let is_member = !record.is_removed();
        // A removed backend may have left its name to one at another address, removed in turn or not.
        let namesakes =
            || self.backends.records_of(&record.backend.entry).filter(|it| it.name == record.name);
        let name = match !is_member && namesakes().count() > 1 {
            true => format!("{}@{}", record.name, record.backend.address).into(),
            false => record.name.clone(),
        };
        let view = BackendView {
            state,
            active: record.active,
            reason,
            entry: record.backend.entry.clone(),
            address: record.backend.address.clone(),
            weight: if is_member { record.weight as f64 / WEIGHT_SCALE as f64 } else { 0.0 },
            backup: is_member && record.tier == Tier::Backup,
            bound,
            max_connections: (is_member && record.cap != u32::MAX).then_some(record.cap),
            bytes: record.backend.traffic.read(),
            stats: record.stats,
        };
        (name, view)
    }
}
