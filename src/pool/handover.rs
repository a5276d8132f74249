//! Saving a pool for an upgrade, and restoring it in the new process. The format is in `saved`.
//!
//! The new process makes the pool from the same settings, restores its state, and then its leases.
//! Loads are never saved: each restored lease counts its own connection again.

use std::collections::HashMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Pool;
use super::backends::{Backend, Event, Slot};
use super::client::{Client, TriedBackend};
use super::grant::{Grant, Why};
use super::lease::Lease;
use super::meter::Meter;
use super::queue::RetryBudget;
use super::saved::{
    BackendName, SavedAttempt, SavedClient, SavedEstablished, SavedLease, SavedPoolStats,
    SavedReservation, SavedRoute, SavedState, SavedWhy,
};
use super::state::State;
use super::sticky::{Digest, Reservation};
use super::tier::Tier;
use crate::clock::Time;
use crate::traffic::Bytes;

#[derive(Serialize, Deserialize)]
#[serde(transparent)]
pub struct SavedPool {
    state: SavedState,
    #[serde(skip)]
    in_use: Vec<(Arc<Backend>, Bytes)>,
}

impl SavedPool {
    /// The backends whose byte counts may still grow, with the counts that have been saved.
    pub fn backends_in_use(&self) -> impl Iterator<Item = (Arc<Backend>, Bytes)> {
        self.in_use.iter().cloned()
    }
}

/// A pool whose leases can be restored.
pub struct Restored {
    pub pool: Arc<Pool>,
    /// By the `id` that each backend had in the old process.
    slots: HashMap<usize, Slot>,
}

impl Pool {
    pub fn save(&self, now: Time) -> SavedPool {
        let state = self.state.lock();
        let State { backends, members, sticky, queue, budget, .. } = &*state;
        let meters = state.meters_without_unclaimed(now);
        let (mut saved_backends, mut in_use) = (Vec::new(), Vec::new());
        for record in backends.records() {
            let saved = record.save(*meters.get(&record.backend.slot()).unwrap_or(&record.meter));
            in_use.extend((record.active > 0).then(|| (record.backend.clone(), saved.bytes)));
            saved_backends.push(saved);
        }
        let reservation = |Reservation { key, until, backend }| SavedReservation {
            key: key.into(),
            until,
            backend,
        };
        let state = SavedState {
            answers: members.save_answers(),
            drains: members.drained_names(backends),
            drain_rules: Some(members.save_drains()),
            drain_commands: Some(members.save_commands()),
            has_store: sticky.is_shared(),
            expected: sticky.reservations().all().map(reservation).collect(),
            is_starting: backends.is_starting(),
            budget: budget.save(),
            stats: SavedPoolStats { queued: queue.total(), retries_denied: budget.denied() },
            backends: saved_backends,
        };
        SavedPool { state, in_use }
    }

    /// The sticky routes that have changed `since`, in pages. Workers can go on between the pages.
    pub fn save_routes(&self, since: Time) -> impl Iterator<Item = Vec<SavedRoute>> {
        let mut after = None;
        let next_page = move || self.state.lock().sticky.save(&mut after, since, Time::now());
        std::iter::from_fn(next_page).filter(|routes| !routes.is_empty())
    }

    pub fn restore_routes(&self, routes: Vec<SavedRoute>) {
        self.state.lock().sticky.restore(routes);
    }

    /// The pool must have been made from the same settings, and must not have served yet.
    pub fn restore(self: &Arc<Self>, saved: SavedPool, now: Time) -> Restored {
        let mut saved = saved.state;
        let State { backends, members, sticky, queue, budget, .. } = &mut *self.state.lock();
        *budget = RetryBudget::restore(&saved.budget, saved.stats.retries_denied);
        queue.restore_total(saved.stats.queued);
        members.restore(&mut saved, backends, now);
        if saved.has_store {
            sticky.share()
        } else {
            sticky.stop_sharing()
        }
        backends.restore_start(saved.is_starting);
        let mut slots = HashMap::new();
        for backend in saved.backends {
            let slot = backends.find_or_insert(&backend.entry, backend.address.clone());
            slots.insert(backend.id, slot);
            members.review_admin(slot, backends, now);
            backends.restore(slot, backend, now);
        }
        saved.expected.sort_by_key(|client| client.until);
        for SavedReservation { key, until, backend } in saved.expected {
            if let Some(&backend) = slots.get(&backend) {
                sticky.reservations_mut().add(Reservation { key: key.into(), until, backend });
            }
        }
        Restored { pool: self.clone(), slots }
    }

    /// Counts an established connection, whatever the caps, and even if its backend has gone.
    pub fn restore_established(self: &Arc<Self>, saved: SavedEstablished) -> Lease {
        let mut state = self.state.lock();
        let slot = state.backends.find_or_insert(&saved.backend.entry, saved.backend.address);
        let grant = state.restore_grant(slot, saved.why.into(), saved.route.map(Digest::from));
        Lease::new(self.clone(), Grant { epoch: saved.epoch, ..grant })
    }

    /// Adds the bytes that connections have carried in the old process since the pool was saved.
    pub fn add_traffic(&self, backend: &BackendName, bytes: Bytes) {
        if let Some(record) = self.state.lock().backends.find(&backend.entry, &backend.address) {
            record.backend.traffic.add(bytes);
        }
    }
}

impl State {
    /// A waiter that has been given room, and has not fetched it, is handed over as a waiter. It
    /// will be charged to `connect_rate` again, so the saved meters leave its first charge out.
    fn meters_without_unclaimed(&self, now: Time) -> HashMap<Slot, Meter> {
        let mut meters = HashMap::new();
        for served in self.queue.served() {
            let Ok(grant) = &served.outcome else { continue };
            let record = &self.backends[grant.backend.slot()];
            if let Some(rate) = record.rate {
                let meter = meters.entry(grant.backend.slot()).or_insert(record.meter);
                meter.refund(rate, served.paid_at, now);
            }
        }
        meters
    }

    fn restore_grant(&mut self, slot: Slot, why: Why, route: Option<Digest>) -> Grant {
        if let Some(key) = route {
            self.sticky.hold(key, slot);
        }
        self.backends.add_connection(slot);
        let backend = self.backends[slot].backend.clone();
        Grant { epoch: backend.epoch(), backend, why, route, moves_route: false, trial: None }
    }
}

/// A removed backend is kept only if a lease has come for it.
impl Drop for Restored {
    fn drop(&mut self) {
        let backends = &mut self.pool.state.lock().backends;
        for slot in backends.slots() {
            backends.forget_if_unused(slot);
        }
    }
}

impl Restored {
    /// `None` if the lease names no backend of this pool.
    pub fn lease(&self, saved: SavedLease, now: Time) -> Option<Lease> {
        let state = &mut *self.pool.state.lock();
        let slot = *self.slots.get(&saved.backend)?;
        if saved.trial {
            state.backends.handle(slot, Event::TrialStarted, now);
        }
        let mut grant = state.restore_grant(slot, saved.why.into(), saved.route.map(Digest::from));
        grant.epoch = grant.epoch.wrapping_sub(saved.evicted.into());
        grant.moves_route = saved.moves_route;
        grant.trial = state.backends[slot].machine.trial().filter(|_| saved.trial);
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
        for SavedAttempt { backend: BackendName { entry, address }, backup } in saved.tried {
            // A backend that has gone since, or has gone and come again, still counts as a try.
            let known = state.backends.find(&entry, &address).map(|it| it.backend.clone());
            let backend = known.filter(|backend| !client.has_tried(backend));
            let backend = backend.unwrap_or_else(|| Backend::forgotten(entry, address));
            client.tried.push(TriedBackend { backend, tier: Tier::of(backup) });
        }
        client
    }
}

impl BackendName {
    pub fn of(backend: &Backend) -> Self {
        Self { entry: backend.entry.clone(), address: backend.address.clone() }
    }
}

impl Lease {
    pub fn save(&self) -> SavedLease {
        let Grant { ref backend, why, route, moves_route, trial, .. } = self.grant;
        let current_trial = || self.pool.state.lock().backends[backend.slot()].machine.trial();
        SavedLease {
            backend: backend.slot(),
            why: why.into(),
            route: route.map(Digest::into),
            moves_route,
            trial: trial.is_some() && trial == current_trial(),
            evicted: self.is_evicted(),
        }
    }

    /// For a lease whose connect has worked.
    pub fn save_established(&self) -> SavedEstablished {
        let Grant { ref backend, epoch, why, route, .. } = self.grant;
        let route = route.map(Digest::into);
        SavedEstablished { backend: BackendName::of(backend), epoch, why: why.into(), route }
    }
}

impl Client {
    pub fn save(&self) -> SavedClient {
        let tried = self.tried.iter().map(|TriedBackend { backend, tier }| SavedAttempt {
            backend: BackendName::of(backend),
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

impl From<Why> for SavedWhy {
    fn from(why: Why) -> Self {
        match why {
            Why::Home => Self::Home,
            Why::Spilled => Self::Spilled,
            Why::FailedOver => Self::FailedOver,
            Why::Sticky => Self::Sticky,
            Why::Balanced => Self::Balanced,
        }
    }
}

impl From<SavedWhy> for Why {
    fn from(why: SavedWhy) -> Self {
        match why {
            SavedWhy::Home => Self::Home,
            SavedWhy::Spilled => Self::Spilled,
            SavedWhy::FailedOver => Self::FailedOver,
            SavedWhy::Sticky => Self::Sticky,
            SavedWhy::Balanced => Self::Balanced,
        }
    }
}
