//! What the manual says, in the plainest code: lists that are searched, and nothing kept that can
//! be worked out. It shares only the hashes and the rate's arithmetic with the pool.

mod health;
mod members;
mod placing;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use health::{Checks, Ejection, Fault, Health};
use members::Named;

use crate::clock::Time;
use crate::config::{self, Endpoint, Host, Rate};
use crate::placement::Member;
use crate::pool::{Answer, Meter};

pub type Key = u8;
/// A backend that is forgotten and comes again gets a new one.
pub type BackendId = u32;

pub struct Model {
    pub now: Time,
    pub settings: Arc<config::Pool>,
    pub is_removed: bool,
    /// Under `start: down`, until the first backends have all been checked.
    pub is_starting: bool,
    pub answers: BTreeMap<Host, Vec<Answer>>,
    pub backends: BTreeMap<BackendId, Backend>,
    next_id: BackendId,
    /// Each `drain` and `enable` that still matters.
    commands: Vec<Named>,
    /// By client, with the room that is held for waiters.
    pub leases: BTreeMap<u32, Lease>,
    pub routes: BTreeMap<Key, Route>,
    /// The clients that `rebalance` has closed, oldest first.
    pub expected: Vec<Expected>,
}

#[derive(Clone)]
pub struct Backend {
    pub entry: Arc<str>,
    pub address: Endpoint,
    pub label: Arc<str>,
    pub former_label: Option<Arc<str>>,
    /// Among its entry's addresses.
    pub member: Member,
    pub weight: u64,
    pub cap: u32,
    pub rate: Option<Rate>,
    pub meter: Meter,
    pub is_member: bool,
    pub is_backup: bool,
    pub is_disabled: bool,
    pub is_drained: bool,
    pub leaving_since: Option<Time>,
    /// `drain_timeout` has run out.
    pub is_closed: bool,
    pub health: Health,
    pub connected_at: Time,
    pub replied_at: Time,
    pub refused_at: Time,
}

pub struct Lease {
    pub backend: BackendId,
    /// If `sticky` was on when it was given.
    pub sticky_key: Option<Key>,
    pub moves_route: bool,
    pub must_close: bool,
    /// Its backend's meter, just after it was given.
    pub paid_at: Time,
}

#[derive(Clone)]
pub struct Route {
    pub label: Arc<str>,
    pub used_at: Time,
}

pub struct Expected {
    pub key: Key,
    pub backend: BackendId,
    pub until: Time,
}

/// A client, as far as it bears on a choice.
#[derive(Clone, Default)]
pub struct Seeker {
    pub key: Option<Key>,
    pub tried: Vec<Tried>,
    pub next_round_at: Time,
}

#[derive(Clone)]
pub struct Tried {
    pub id: BackendId,
    pub backend: Backend,
}

impl Model {
    pub fn new(
        settings: Arc<config::Pool>,
        answers: BTreeMap<Host, Vec<Answer>>,
        now: Time,
    ) -> Self {
        let mut model = Self {
            now,
            settings,
            is_removed: false,
            is_starting: false,
            answers,
            backends: BTreeMap::new(),
            next_id: 0,
            commands: Vec::new(),
            leases: BTreeMap::new(),
            routes: BTreeMap::new(),
            expected: Vec::new(),
        };
        model.update_members();
        model
    }

    pub fn backend_mut(&mut self, id: BackendId) -> &mut Backend {
        self.backends.get_mut(&id).expect("a backend with a lease is kept")
    }

    pub fn find(&self, entry: &str, address: &Endpoint) -> Option<BackendId> {
        let mut all = self.backends.iter();
        all.find(|(_, it)| *it.entry == *entry && it.address == *address).map(|(id, _)| *id)
    }

    pub fn load(&self, id: BackendId) -> u32 {
        self.leases.values().filter(|lease| lease.backend == id).count() as u32
    }

    /// The backends on which a key has sticky connections.
    pub fn connected(&self, key: Key) -> Vec<BackendId> {
        let of_key = self.leases.values().filter(|lease| lease.sticky_key == Some(key));
        of_key.map(|lease| lease.backend).collect()
    }

    pub fn release(&mut self, client: u32) {
        let Some(lease) = self.leases.remove(&client) else { return };
        let health = &mut self.backend_mut(lease.backend).health;
        if health.ejection == Some(Ejection::TriedBy(client)) {
            health.ejection = Some(Ejection::Over);
        }
        let idle_key = lease.sticky_key.filter(|key| self.connected(*key).is_empty());
        if let Some(route) = idle_key.and_then(|key| self.routes.get_mut(&key)) {
            route.used_at = self.now;
        }
        self.forget_unused();
    }

    /// For room that a waiter never used.
    pub fn refund(&mut self, client: u32) {
        let Some(&Lease { backend, paid_at, .. }) = self.leases.get(&client) else { return };
        let now = self.now;
        let backend = self.backend_mut(backend);
        if let Some(rate) = backend.rate {
            backend.meter.refund(rate, paid_at, now);
        }
    }

    /// An upgrade hands a waiter over as a waiter, whatever it had been given.
    pub fn unserve(&mut self, client: u32) {
        self.refund(client);
        let routes = self.routes.clone();
        self.release(client);
        self.routes = routes;
    }

    pub fn close_connections_of(&mut self, id: BackendId) {
        for lease in self.leases.values_mut() {
            lease.must_close |= lease.backend == id;
        }
    }

    /// Ends every wait that is over.
    pub fn pass_time(&mut self) {
        let now = self.now;
        self.expected.retain(|client| now < client.until);
        let slow_start = self.settings.slow_start.map(|span| span.0).unwrap_or_default();
        for id in self.backends.keys().copied().collect::<Vec<_>>() {
            let backend = &self.backends[&id];
            if backend.health.starting_since.is_some_and(|since| since + slow_start <= now) {
                self.end_slow_start(id);
            }
            let timeout = *self.settings.drain_timeout;
            let backend = self.backend_mut(id);
            if matches!(backend.health.ejection, Some(Ejection::Until(until)) if until <= now) {
                backend.health.ejection = Some(Ejection::Over);
            }
            if backend.leaving_since.zip(timeout).is_some_and(|(since, span)| since + span.0 <= now)
            {
                backend.is_closed = true;
                backend.health.starting_since = None;
                self.close_connections_of(id);
            }
        }
        let mut primaries = self.backends.values().filter(|it| it.is_enabled() && !it.is_backup);
        let has_primaries = primaries.clone().any(Backend::serves)
            && primaries.all(|it| it.health.checks != Checks::Awaited);
        self.is_starting &= self.awaits_first_checks() && !has_primaries;
    }

    /// "While no other is past its own slow start, it has all its keys at once", and keeps them.
    fn end_slow_start(&mut self, id: BackendId) {
        let is_backup = self.backends[&id].is_backup;
        let is_settled = |it: &Backend| it.serves() && it.health.starting_since.is_none();
        let has_settled =
            self.backends.values().any(|it| it.is_backup == is_backup && is_settled(it));
        for (&other, backend) in &mut self.backends {
            if other == id || (!has_settled && backend.is_backup == is_backup) {
                backend.health.starting_since = None;
            }
        }
    }
}

impl Backend {
    pub fn is_enabled(&self) -> bool {
        self.is_member && !self.is_disabled && !self.is_drained && !self.is_closed
    }

    pub fn serves(&self) -> bool {
        self.is_enabled() && self.health.is_good()
    }

    /// When `meter` lets a connection pass: "a tenth of a second's worth may come at once".
    pub fn ready_at(&self, meter: Meter) -> Time {
        self.rate.map_or(Time(0), |rate| meter.ready_at(rate, rate.count / 10))
    }
}
