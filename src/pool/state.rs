//! All that the pool's lock guards, and the one way in which a record changes.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use humantime::format_duration;
use serde::{Deserialize, Serialize};
use slab::Slab;
use tracing::{info, warn};

use super::backends::deadlines::Deadlines;
use super::backends::group::{Class, Group, Groups};
use super::backends::handle::{Backend, Slot};
use super::backends::machine::{Event, Health, Notice};
use super::backends::record::Record;
use super::choose::rebalance::Reservations;
use super::members::drains::Drains;
use super::queue::Queue;
use super::queue::budget::Budget;
use super::shared::{Commands, Sharing};
use super::sticky::table::Sticky;
use super::tier::{Order, PerTier, Tier};
use super::{Answer, PoolSpec};
use crate::clock::Time;
use crate::config::{self, Host, OnDown};

pub struct State {
    pub name: Arc<str>,
    pub spec: PoolSpec,
    pub is_retired: bool,
    /// Under `start: down`, its first backends are being checked. Clients wait for all of these,
    /// or the first to pass would get every key.
    pub is_starting: bool,
    pub answers: BTreeMap<Host, Vec<Answer>>,
    pub name_errors: BTreeMap<Host, Arc<str>>,
    pub drains: Drains,

    /// The members, and removed backends that still have connections.
    pub records: Slab<Record>,
    pub members: usize,
    pub by_entry: HashMap<Arc<str>, Vec<Slot>>,
    /// The members, by label and by name.
    pub by_name: HashMap<Arc<str>, Slot>,
    pub by_former_label: HashMap<Arc<str>, Slot>,
    pub orders: PerTier<Order>,
    pub groups: Groups,
    /// The sum of the records' `active`.
    pub active: u32,

    pub queue: Queue,
    pub sticky: Sticky,
    pub sharing: Option<Box<Sharing>>,
    /// Kept without a store too, since one that is added needs to know when each was given.
    pub commands: Commands,
    pub reservations: Reservations,
    pub budget: Budget,
    pub stats: PoolStats,

    /// Of the backends' machines.
    pub deadlines: Deadlines,
    /// When `connect_rate` lets each backend that it holds back have clients again.
    pub throttles: Deadlines,
    pub expire_routes_at: Time,
    /// When the timers will be run without being asked.
    pub timers_run_at: Time,
    /// Some backend's connections are to be closed, and the workers have not been told.
    pub has_evicted: bool,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct PoolStats {
    /// Clients that have had to wait.
    pub queued: u64,
    pub retries_denied: u64,
}

impl State {
    /// A pool with no backend yet.
    pub fn new(name: Arc<str>, spec: PoolSpec) -> Self {
        Self {
            name,
            spec,
            is_retired: false,
            is_starting: false,
            answers: BTreeMap::new(),
            name_errors: BTreeMap::new(),
            drains: Drains::default(),
            records: Slab::new(),
            members: 0,
            by_entry: HashMap::new(),
            by_name: HashMap::new(),
            by_former_label: HashMap::new(),
            orders: PerTier::default(),
            groups: Groups::default(),
            active: 0,
            queue: Queue::default(),
            sticky: Sticky::default(),
            sharing: None,
            commands: Commands::default(),
            reservations: Reservations::default(),
            budget: Budget::default(),
            stats: PoolStats::default(),
            deadlines: Deadlines::default(),
            throttles: Deadlines::default(),
            expire_routes_at: Time::default(),
            timers_run_at: Time::default(),
            has_evicted: false,
        }
    }

    /// Edits a record, and keeps its group's totals and its timers true.
    pub fn edit<T>(
        &mut self,
        slot: Slot,
        now: Time,
        edit: impl FnOnce(&mut Record, &config::Pool) -> T,
    ) -> T {
        let record = &mut self.records[slot];
        let rules = &*self.spec.settings;
        let before = record.part();
        let result = edit(record, rules);

        let due = record.machine.timer(rules).map_or(Time::NEVER, |(at, _)| at);
        self.deadlines.set(slot, &mut record.deadline, due);
        let ready_at = record.ready_at(record.meter);
        let throttled_until = if ready_at > now { ready_at } else { Time::NEVER };
        self.throttles.set(slot, &mut record.throttled_until, throttled_until);
        record.share = record.assess(rules);
        let health = record.machine.health();
        record.backend.set_out(matches!(health, Health::Down | Health::Ejected { .. }));
        self.groups.update(slot, before, record.part(), record.active);
        self.queue.note(slot, before, record.part());
        result
    }

    /// Adds to a backend's connections, or takes from them: the edit that every client makes.
    #[inline]
    pub fn add_load(&mut self, slot: Slot, change: i32) {
        let record = &mut self.records[slot];
        let before = record.part();
        record.active = record.active.strict_add_signed(change);
        self.active = self.active.strict_add_signed(change);
        self.groups.update(slot, before, record.part(), record.active);
        self.queue.note(slot, before, record.part());
    }

    /// Gives a backend's machine an event, and acts on what comes of it.
    pub fn handle(&mut self, slot: Slot, event: Event, now: Time) {
        let notice = self.edit(slot, now, |record, rules| record.machine.handle(event, rules, now));
        let Some(notice) = notice else { return };
        let record = &mut self.records[slot];
        let (pool, backend) = (&*self.name, &*record.name);
        let reason = record.machine.reason().map(|reason| &**reason);
        match notice {
            Notice::Up { reason } => info!(pool, backend, reason, "backend up"),
            Notice::Back => info!(pool, backend, reason = "a connection worked", "backend back"),
            Notice::Ejected { span } => {
                let span = format_duration(span).to_string();
                warn!(pool, backend, reason, "for" = span, "backend ejected");
                record.stats.ejections += 1;
            }
            Notice::Down => {
                warn!(pool, backend, reason, "backend down");
                if self.spec.settings.on_down == OnDown::Close {
                    self.evict(slot);
                }
            }
            Notice::DrainTimedOut => self.evict(slot),
        }
    }

    #[inline]
    pub fn review_start(&mut self) {
        if self.is_starting && !self.awaits_more_to_start() {
            self.is_starting = false;
            self.queue.news.is_general = true;
        }
    }

    /// Backups matter only if no primary has passed.
    fn awaits_more_to_start(&self) -> bool {
        let primaries = |class| &self.groups[Group { class, tier: Tier::Primary }];
        self.awaits_first_checks()
            && (primaries(Class::Unchecked).backends > 0 || primaries(Class::Usable).serving == 0)
    }

    pub fn awaits_first_checks(&self) -> bool {
        self.spec.settings.starts_down() && self.groups.unchecked() > 0
    }

    fn evict(&mut self, slot: Slot) {
        let record = &self.records[slot];
        record.backend.evict();
        self.has_evicted |= record.active > 0;
    }

    pub fn checked(&mut self, backend: &Backend, result: Result<(), &str>, now: Time) {
        if self.record_of(backend).is_none_or(Record::is_removed) {
            return;
        }
        match result {
            Ok(()) => self.handle(backend.slot, Event::CheckPassed, now),
            Err(reason) => {
                self.records[backend.slot].stats.check_failures += 1;
                self.handle(backend.slot, Event::CheckFailed { reason }, now);
            }
        }
    }
}
