//! A pool's live state in the form that an upgrade hands over.

mod hold;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use hold::{BackendName, SavedHold};

use super::backends::handle::{Backend, BackendStats, Slot};
use super::backends::label::Label;
use super::backends::machine::{Event, SavedMachine};
use super::backends::record::Record;
use super::choose::rebalance::Expected;
use super::client::{Attempt, Client};
use super::grant::{Grant, Why};
use super::members::drains::{Action, Drains};
use super::meter::Meter;
use super::queue::budget::Budget;
use super::shared::Commands;
use super::state::{PoolStats, State};
use super::sticky::table::{Digest, Route, SavedRoute};
use super::tier::Tier;
use super::{Answers, Lease, Pool};
use crate::clock::Time;
use crate::config::Endpoint;
use crate::traffic::Bytes;

/// Routes copied in one hold of the lock.
const PAGE: usize = 8192;
/// How long another instance's route may take to come here.
const SHARING_DELAY: Duration = Duration::from_secs(1);

/// Loads are left out: they follow from the leases.
#[derive(Serialize, Deserialize)]
pub struct SavedPool {
    answers: Answers,
    drains: BTreeSet<Arc<str>>,
    /// It says more than `drains`, which is used only without it.
    drain_rules: Option<Drains>,
    /// What the drains follow from.
    drain_commands: Option<Commands>,
    #[serde(default)]
    has_store: bool,
    /// The clients that `rebalance` has closed, each with the `id` of its backend.
    #[serde(default)]
    expected: Vec<Expected>,
    #[serde(default)]
    is_starting: bool,
    budget: Budget,
    stats: PoolStats,
    backends: Vec<SavedBackend>,
}

#[derive(Serialize, Deserialize)]
struct SavedBackend {
    /// What leases call it.
    id: usize,
    entry: Arc<str>,
    name: Arc<str>,
    address: Endpoint,
    /// These two are for a removed backend; the file says them of the others.
    label: Option<Arc<str>>,
    #[serde(default)]
    backup: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    former_label: Option<Arc<str>>,
    #[serde(rename = "life")]
    state: SavedState,
    bytes: Bytes,
    #[serde(default)]
    epoch: u32,
    /// The backend itself, if it has connections.
    #[serde(skip)]
    in_use: Option<Arc<Backend>>,
}

impl SavedPool {
    /// The backends whose byte counts may still grow, with what has been saved of them.
    pub fn backends_in_use(&self) -> impl Iterator<Item = (Arc<Backend>, Bytes)> {
        self.backends.iter().filter_map(|saved| Some((saved.in_use.clone()?, saved.bytes)))
    }
}

#[derive(Serialize, Deserialize)]
struct SavedState {
    #[serde(flatten)]
    machine: SavedMachine,
    meter: Meter,
    #[serde(default)]
    connected_at: Time,
    stats: BackendStats,
}

#[derive(Serialize, Deserialize)]
pub struct SavedLease {
    backend: usize,
    why: Why,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    route: Option<Digest>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    moves_route: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    trial: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    evicted: bool,
}

#[derive(Serialize, Deserialize)]
pub struct SavedClient {
    tried: Vec<SavedAttempt>,
    waits_until: Option<Time>,
    #[serde(default)]
    has_queued: bool,
    #[serde(default)]
    is_retrying: bool,
    #[serde(default)]
    resumes_at: Time,
    #[serde(default)]
    next_round_at: Time,
}

#[derive(Serialize, Deserialize)]
struct SavedAttempt {
    entry: Arc<str>,
    address: Endpoint,
    backup: bool,
}

/// A pool whose leases can be restored.
pub struct Restored {
    pub pool: Arc<Pool>,
    slots: HashMap<usize, Slot>,
}

impl Pool {
    pub fn save(&self, now: Time) -> SavedPool {
        let state = self.state.lock();
        let meters = state.meters_without_unclaimed(now);
        let backends = state.records.iter().map(|(id, record)| SavedBackend {
            id,
            entry: record.backend.entry.clone(),
            name: record.name.clone(),
            address: record.backend.address.clone(),
            label: Some(record.label.text().clone()),
            backup: record.tier == Tier::Backup,
            former_label: record.former_label.clone(),
            state: SavedState {
                machine: record.machine.save(),
                meter: meters.get(&id).copied().unwrap_or(record.meter),
                connected_at: record.connected_at,
                stats: record.stats,
            },
            bytes: record.backend.traffic.read(),
            epoch: record.backend.epoch(),
            in_use: (record.active > 0).then(|| record.backend.clone()),
        });
        SavedPool {
            answers: state.answers.clone().into_iter().collect(),
            drains: state.drained_names(),
            drain_rules: Some(state.drains.clone()),
            drain_commands: Some(state.commands.clone()),
            has_store: state.sharing.is_some(),
            expected: state.reservations.all().collect(),
            is_starting: state.is_starting,
            budget: state.budget,
            stats: state.stats,
            backends: backends.collect(),
        }
    }

    /// The sticky routes that have changed `since`, in pages; workers can go on between them.
    pub fn save_routes(&self, since: Time) -> impl Iterator<Item = Vec<SavedRoute>> {
        let mut after = None;
        let pages = std::iter::from_fn(move || {
            let state = self.state.lock();
            let has_changed = state.changes_since(since, Time::now());
            let page = state.sticky.page(after, PAGE, has_changed);
            after = Some(page.last?);
            Some(page.routes)
        });
        pages.filter(|routes| !routes.is_empty())
    }

    pub fn restore_routes(&self, routes: Vec<SavedRoute>) {
        self.state.lock().sticky.restore(routes);
    }

    /// For a pool that has been made from the same settings, and has not served yet.
    pub fn restore(self: &Arc<Self>, mut saved: SavedPool, now: Time) -> Restored {
        let state = &mut *self.state.lock();
        state.budget = saved.budget;
        state.stats = saved.stats;
        for (host, answers) in saved.answers {
            state.resolved(&host, answers, now);
        }
        state.drains = saved.drain_rules.unwrap_or_else(|| state.drains_by_name(&saved.drains));
        state.commands = saved.drain_commands.unwrap_or_else(|| Commands::of(&state.drains, now));
        state.sharing = saved.has_store.then(Box::default);
        state.is_starting = saved.is_starting;
        let mut slots = HashMap::new();
        for backend in saved.backends {
            slots.insert(backend.id, state.restore_backend(backend, now));
        }
        saved.expected.sort_by_key(|client| client.until);
        for client in saved.expected {
            if let Some(&backend) = slots.get(&client.backend) {
                state.reservations.add(Expected { backend, ..client });
            }
        }
        Restored { pool: self.clone(), slots }
    }
}

impl State {
    /// A lease is no sign of a change, but a recent version is. Of a renewal, the store will tell.
    fn changes_since(&self, since: Time, now: Time) -> impl Fn(&Route) -> bool {
        let clock = self.sharing.as_ref().and_then(|sharing| sharing.clock);
        let clock = clock.filter(|_| since > Time::default());
        let recent = clock.map(|clock| clock.to_store(since.earlier_by(SHARING_DELAY)));
        move |route| match recent {
            Some(version) if route.touched > now => route.stamp.version() >= version,
            _ => route.touched >= since,
        }
    }

    /// Waiters go over as waiters, even those that have been given room, and must not pay twice.
    fn meters_without_unclaimed(&self, now: Time) -> HashMap<Slot, Meter> {
        let mut meters = HashMap::new();
        for served in self.queue.served.values() {
            let Ok(grant) = &served.outcome else { continue };
            let record = &self.records[grant.backend.slot];
            if let Some(rate) = record.rate {
                let meter = meters.entry(grant.backend.slot).or_insert(record.meter);
                meter.refund(rate, served.paid_at, now);
            }
        }
        meters
    }

    /// The drains as the first release has them: the names of entries and backends.
    fn drained_names(&self) -> BTreeSet<Arc<str>> {
        let records = self.records.iter().map(|(_, record)| record);
        let drained = records.filter(|record| self.drains.covers(record));
        drained.map(|record| record.name.clone()).collect()
    }

    fn drains_by_name(&self, names: &BTreeSet<Arc<str>>) -> Drains {
        let mut drains = Drains::default();
        for target in names.iter().filter_map(|name| self.target_called(name)) {
            drains.set(&target, Action::Drain);
        }
        drains
    }

    fn find_record(&self, entry: &str, address: &Endpoint) -> Option<&Record> {
        self.records_of(entry).find(|record| record.backend.address == *address)
    }

    fn find_or_insert_record(&mut self, entry: &Arc<str>, address: Endpoint) -> Slot {
        let known = self.find_record(entry, &address).map(|record| record.backend.slot);
        known.unwrap_or_else(|| self.insert_record(entry, address))
    }

    fn restore_backend(&mut self, saved: SavedBackend, now: Time) -> Slot {
        let SavedBackend { entry, name, address, label, backup, state, bytes, epoch, .. } = saved;
        let slot = self.find_or_insert_record(&entry, address);
        self.set_former_label(slot, saved.former_label);
        self.review_admin(slot, now);
        self.edit(slot, now, |record, _| {
            record.machine = state.machine.restore(record.machine.admin());
            record.meter = state.meter;
            record.connected_at = state.connected_at;
            record.stats = state.stats;
            record.backend.traffic.add(bytes);
            record.backend.set_epoch(epoch);
            if record.is_removed() {
                record.tier = Tier::of(backup);
                record.label = Label::new(label.unwrap_or_else(|| name.clone()));
                record.name = name;
            }
        });
        slot
    }
}

/// A removed backend is kept only for the leases that have come.
impl Drop for Restored {
    fn drop(&mut self) {
        let mut state = self.pool.state.lock();
        for slot in state.slots() {
            state.forget_if_unused(slot);
        }
    }
}

impl Restored {
    /// `None` if the lease names no backend of this pool.
    pub fn lease(&self, saved: SavedLease, now: Time) -> Option<Lease> {
        let state = &mut *self.pool.state.lock();
        let slot = *self.slots.get(&saved.backend)?;
        if saved.trial {
            state.handle(slot, Event::TrialStarted, now);
        }
        if let Some(key) = saved.route {
            state.sticky.hold(key, slot);
        }
        state.add_load(slot, 1);
        let record = &state.records[slot];
        let grant = Grant {
            backend: record.backend.clone(),
            epoch: record.backend.epoch().wrapping_sub(saved.evicted.into()),
            why: saved.why,
            route: saved.route,
            moves_route: saved.moves_route,
            trial: record.machine.trial().filter(|_| saved.trial),
        };
        Some(Lease::new(self.pool.clone(), grant))
    }

    pub fn client(&self, saved: SavedClient, arrived: Time) -> Client {
        let mut client = Client {
            arrived,
            tried: Vec::new(),
            waits_until: saved.waits_until,
            has_queued: saved.has_queued,
            is_retrying: saved.is_retrying || !saved.tried.is_empty(),
            resumes_at: saved.resumes_at,
            next_round_at: saved.next_round_at,
        };
        let state = self.pool.state.lock();
        for SavedAttempt { entry, address, backup } in saved.tried {
            // One that has gone since, or has gone and come again, still counts as a try.
            let known = state.find_record(&entry, &address).map(|record| record.backend.clone());
            let backend = known.filter(|backend| !client.has_tried(backend));
            let backend = backend.unwrap_or_else(|| Backend::new(entry, address, Slot::MAX));
            client.tried.push(Attempt { backend, tier: Tier::of(backup) });
        }
        client
    }
}

impl Lease {
    pub fn save(&self) -> SavedLease {
        let Grant { why, route, moves_route, trial, .. } = self.grant;
        let current_trial =
            || self.pool.state.lock().records[self.grant.backend.slot].machine.trial();
        SavedLease {
            backend: self.grant.backend.slot,
            why,
            route,
            moves_route,
            trial: trial.is_some() && trial == current_trial(),
            evicted: self.is_evicted(),
        }
    }
}

impl Client {
    pub fn save(&self) -> SavedClient {
        let tried = self.tried.iter().map(|Attempt { backend, tier }| SavedAttempt {
            entry: backend.entry.clone(),
            address: backend.address.clone(),
            backup: *tier == Tier::Backup,
        });
        SavedClient {
            tried: tried.collect(),
            waits_until: self.waits_until,
            resumes_at: self.resumes_at,
            next_round_at: self.next_round_at,
            has_queued: self.has_queued,
            is_retrying: self.is_retrying,
        }
    }
}
