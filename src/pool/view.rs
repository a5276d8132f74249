//! A pool as people see it.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;

use super::Pool;
use super::backends::handle::BackendStats;
use super::backends::machine::{Admin, Health};
use super::backends::record::Record;
use super::members::drains::Target;
use super::members::reconcile::WEIGHT_SCALE;
use super::state::{PoolStats, State};
use super::tier::{Addresses, Tier};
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
    pub backends: BTreeMap<Arc<str>, BackendView>,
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
        let members = state.records_in(target).filter(|record| !record.is_removed());
        members.map(|record| state.view(record)).collect()
    }

    /// The name of the backend that a new client with this key would get, load aside.
    pub fn route(&self, key: &[u8], now: Time) -> Option<Arc<str>> {
        let state = self.state.lock();
        state.route(key, now).map(|slot| state.records[slot].name.clone())
    }

    /// The layout of the primaries, and which of its members serve now.
    pub fn live_layout(&self) -> Option<(Arc<Layout>, Vec<bool>)> {
        let state = self.state.lock();
        let order = &state.orders[Tier::Primary];
        let serves =
            |entry: &Addresses| entry.slots().iter().any(|&slot| state.records[slot].serves());
        Some((order.layout.clone()?, order.entries.iter().map(serves).collect()))
    }

    pub fn connections(&self) -> u32 {
        self.state.lock().active
    }

    /// How many backends take clients.
    pub fn serving(&self) -> usize {
        self.state.lock().groups.serving()
    }

    pub fn member_count(&self) -> usize {
        self.state.lock().members
    }

    /// Whether the file and the operator let any backend have clients, healthy or not.
    pub fn has_open_backends(&self) -> bool {
        self.state.lock().groups.enabled() > 0
    }

    /// Whether a backend that was added is still waiting for its first check.
    pub fn has_pending(&self) -> bool {
        self.state.lock().groups.unchecked() > 0
    }
}

impl State {
    /// All but the backends.
    fn summary(&self) -> PoolView {
        let settings = &self.spec.settings;
        let mut view = PoolView {
            algorithm: settings.algorithm,
            removed: self.is_retired,
            active: self.active,
            queue: self.queue.len(),
            sticky_keys: self.sticky.len(),
            stats: self.stats,
            unresolved: Vec::new(),
            name_errors: BTreeMap::new(),
            backends: BTreeMap::new(),
        };
        for (host, entries) in &self.spec.entries.by_host {
            let names = entries.iter().map(|&index| settings.backends[index].name().clone());
            if self.answers.get(host).is_none_or(Vec::is_empty) {
                view.unresolved.extend(names.clone());
            }
            if let Some(error) = self.name_errors.get(host) {
                view.name_errors.extend(names.map(|name| (name, error.clone())));
            }
        }
        view.unresolved.sort_by_key(|name| self.spec.entries.by_name[name]);
        view
    }

    fn view(&self, record: &Record) -> (Arc<str>, BackendView) {
        let machine = &record.machine;
        let given = |reason: &str| Some(reason.into());
        let (state, reason) = match (machine.admin(), machine.health()) {
            _ if self.is_retired => (BackendState::Draining, given("removed")),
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
        let bound = self.spec.settings.bound().zip(serving).map(|(bound, share)| {
            let total_weight = self.groups[share.group].bound_weight(share.keys, record.weight);
            bound.limit(self.active, record.weight, total_weight)
        });
        let is_member = !record.is_removed();
        // A removed backend may have left its name to one at another address, removed in turn or not.
        let namesakes =
            || self.records_of(&record.backend.entry).filter(|it| it.name == record.name);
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
