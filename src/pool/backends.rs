//! A pool's backends: a record for each, and running totals over all of them.
//!
//! Other parts can read a [`Record`], but never get a mutable one. A backend's state changes only
//! when [`Backends::handle`] gives its state machine an [`Event`]. Every change ends by updating
//! the totals and the timers, so these cannot fall out of step with the records.

mod deadlines;
mod evidence;
mod group;
mod handle;
mod index;
mod label;
mod machine;
mod record;
mod save;
mod timers;

use std::ops::Index;
use std::sync::Arc;

use humantime::format_duration;
use slab::Slab;
use tracing::{info, warn};

use deadlines::Deadlines;
pub use evidence::{FailureKind, Success};
use group::Part;
pub use group::{Class, Group, Groups, Intake, Totals};
pub use handle::{Backend, BackendStats, CONNECT_BUCKETS, Slot};
use index::Names;
pub use label::Label;
use machine::Notice;
pub use machine::{Admin, Event, Health, Machine, Start, Trial};
pub use record::{Record, Terms};

use super::meter::Meter;
use super::tier::Tier;
use crate::clock::Time;
use crate::config::{self, OnDown};
use crate::placement::Balancer;

pub struct Backends {
    /// The pool's name, for the log.
    pool: Arc<str>,
    settings: Arc<config::Pool>,
    /// The members, and removed backends that still have connections.
    records: Slab<Record>,
    names: Names,
    groups: Groups,
    /// The sum of the records' `active`.
    connections: u32,
    /// Under `start: down`, the pool's first backends are being checked. Clients wait for all of
    /// these checks, or the first backend to pass would get every key.
    is_starting: bool,
    /// When each state machine's next timer is due.
    deadlines: Deadlines,
    /// When `connect_rate` lets each backend that it holds back have clients again.
    throttles: Deadlines,
    /// Some backend's connections are to be closed, and the workers have not been told yet.
    has_evicted: bool,
    openings: Openings,
}

/// The changes to backends that may end a queued client's wait.
#[derive(Default)]
pub struct Openings {
    /// These backends were full, and now have room.
    pub with_room: Vec<Slot>,
    /// A backend has joined or left a group, so any waiter may have other choices now, or none.
    pub affects_all: bool,
}

impl Backends {
    pub fn new(pool: Arc<str>, settings: Arc<config::Pool>) -> Self {
        Self {
            pool,
            settings,
            records: Slab::new(),
            names: Names::default(),
            groups: Groups::default(),
            connections: 0,
            is_starting: false,
            deadlines: Deadlines::default(),
            throttles: Deadlines::default(),
            has_evicted: false,
            openings: Openings::default(),
        }
    }

    pub fn pool_name(&self) -> &str {
        &self.pool
    }

    #[inline]
    pub fn settings(&self) -> &config::Pool {
        &self.settings
    }

    #[inline]
    pub fn groups(&self) -> &Groups {
        &self.groups
    }

    #[inline]
    pub fn connections(&self) -> u32 {
        self.connections
    }

    /// Takes a reload's settings. Records are touched only if a rule for all backends has changed.
    pub fn set_settings(&mut self, settings: Arc<config::Pool>, now: Time) {
        let old = std::mem::replace(&mut self.settings, settings);
        if !has_same_rules(&old, &self.settings) {
            for slot in self.slots() {
                self.handle(slot, Event::RulesChanged, now);
            }
        }
    }

    /// Gives a backend what the file says of it. One that is not a member yet joins by `start`.
    pub fn configure(&mut self, slot: Slot, terms: Terms, start: Start, now: Time) {
        let is_joining = self.records[slot].is_removed();
        self.edit(slot, now, |record, _| {
            if is_joining || record.rate != terms.rate {
                record.meter = Meter::default();
            }
            let Terms { tier, weight, cap, rate } = terms;
            (record.tier, record.weight, record.cap, record.rate) = (tier, weight, cap, rate);
        });
        if is_joining {
            self.names.member_count += 1;
            self.handle(slot, Event::Joined(start), now);
        }
    }

    /// Gives a backend's state machine an event, and logs and acts on what comes of it.
    pub fn handle(&mut self, slot: Slot, event: Event, now: Time) {
        let notice = self.edit(slot, now, |record, rules| record.machine.handle(event, rules, now));
        let Some(notice) = notice else { return };
        let record = &mut self.records[slot];
        let (pool, backend) = (&*self.pool, &*record.name);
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
                if self.settings.on_down == OnDown::Close {
                    self.evict(slot);
                }
            }
            Notice::DrainTimedOut => self.evict(slot),
        }
    }

    /// Takes the result of a health check, unless the backend has been removed meanwhile.
    pub fn checked(&mut self, backend: &Backend, result: Result<(), &str>, now: Time) {
        if self.record_of(backend).is_none_or(Record::is_removed) {
            return;
        }
        let event = match result {
            Ok(()) => Event::CheckPassed,
            Err(reason) => Event::CheckFailed { reason },
        };
        self.stats_mut(backend.slot()).check_failures += u64::from(result.is_err());
        self.handle(backend.slot(), event, now);
    }

    #[inline]
    pub fn client_succeeded(&mut self, slot: Slot, success: Success, now: Time) {
        let record = &mut self.records[slot];
        if success == Success::Connected {
            record.connected_at = record.connected_at.max(now);
        }
        if !record.machine.is_untroubled(success) {
            self.handle(slot, Event::ClientSucceeded(success), now);
        }
    }

    /// `trial` is the one that this client was sent on, if any.
    pub fn client_failed(
        &mut self,
        slot: Slot,
        kind: FailureKind,
        reason: &str,
        trial: Option<Trial>,
        now: Time,
    ) {
        if kind == FailureKind::Refusal {
            self.records[slot].refused_at = now;
        }
        self.handle(slot, Event::ClientFailed { kind, reason, trial }, now);
    }

    /// Counters are only reported. Nothing is decided by them, so anybody may add to them.
    #[inline]
    pub fn stats_mut(&mut self, slot: Slot) -> &mut BackendStats {
        &mut self.records[slot].stats
    }

    #[inline]
    pub fn add_connection(&mut self, slot: Slot) {
        self.add_load(slot, 1);
    }

    /// A removed backend's record goes with its last connection.
    #[inline]
    pub fn remove_connection(&mut self, slot: Slot) {
        self.add_load(slot, -1);
        self.forget_if_unused(slot);
    }

    /// Counts one connect against the backend's `connect_rate`.
    #[inline]
    pub fn charge_rate(&mut self, slot: Slot, now: Time) {
        if let Some(rate) = self.records[slot].rate {
            self.edit(slot, now, |record, _| record.meter.count(rate, now));
        }
    }

    /// Takes back a charge that brought the meter to `paid_at`, for a connect that was never made.
    pub fn refund_rate(&mut self, slot: Slot, paid_at: Time, now: Time) {
        if let Some(rate) = self.records[slot].rate {
            self.edit(slot, now, |record, _| record.meter.refund(rate, paid_at, now));
        }
    }

    /// Lets `pick` take a turn of the balancer that chooses in `group` when there is no key.
    pub fn pick_by_load(
        &mut self,
        group: Group,
        pick: impl FnOnce(&Self, &mut Balancer) -> Option<Slot>,
    ) -> Option<Slot> {
        let balancer = self.groups[group].balancer.take();
        let mut balancer = balancer.unwrap_or_else(|| self.new_balancer(group));
        let slot = pick(self, &mut balancer);
        self.groups[group].balancer = Some(balancer);
        slot
    }

    /// Round robin starts again, since turns that were earned under other weights mean nothing.
    pub fn reset_balancers(&mut self) {
        self.groups.reset_balancers();
    }

    fn new_balancer(&self, group: Group) -> Box<Balancer> {
        let mut balancer = Box::new(Balancer::new(self.settings.algorithm));
        for (slot, record) in &self.records {
            if record.group() == Some(group) && record.has_room() {
                balancer.update(slot, record.weight, record.active);
            }
        }
        balancer
    }

    /// Under `start: down`, has clients wait until the first checks are back.
    pub fn begin_start(&mut self) {
        self.is_starting |= self.settings.starts_down();
    }

    #[inline]
    pub fn is_starting(&self) -> bool {
        self.is_starting
    }

    /// Ends the start once every primary has been checked. If none has passed, the backups must
    /// have been checked too.
    #[inline]
    fn review_start(&mut self) {
        let primaries = |class| &self.groups[Group { class, tier: Tier::Primary }];
        let awaits_more = || {
            self.awaits_first_checks()
                && (primaries(Class::Unchecked).backends > 0
                    || primaries(Class::Usable).serving == 0)
        };
        if self.is_starting && !awaits_more() {
            self.is_starting = false;
            self.openings.affects_all = true;
        }
    }

    pub fn awaits_first_checks(&self) -> bool {
        self.settings.starts_down() && self.groups.unchecked() > 0
    }

    /// What has changed since the queue last took or cleared this.
    #[inline]
    pub fn openings(&mut self) -> &mut Openings {
        &mut self.openings
    }

    /// Edits a record, and then brings all that follows from it up to date.
    fn edit<T>(
        &mut self,
        slot: Slot,
        now: Time,
        edit: impl FnOnce(&mut Record, &config::Pool) -> T,
    ) -> T {
        let record = &mut self.records[slot];
        let rules = &*self.settings;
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
        record.backend.set_unwatched(record.machine.is_unwatched(rules));
        self.groups.update(slot, before, record.part(), record.active);
        self.openings.note(slot, before, record.part());
        result
    }

    /// The edit that every client makes. It skips all that load cannot change.
    #[inline]
    fn add_load(&mut self, slot: Slot, change: i32) {
        let record = &mut self.records[slot];
        let before = record.part();
        record.active = record.active.strict_add_signed(change);
        self.connections = self.connections.strict_add_signed(change);
        self.groups.update(slot, before, record.part(), record.active);
        self.openings.note(slot, before, record.part());
    }

    /// Marks all of a backend's connections for the workers to close.
    fn evict(&mut self, slot: Slot) {
        let record = &self.records[slot];
        record.backend.evict();
        self.has_evicted |= record.active > 0;
    }

    #[cfg(test)]
    pub fn records_mut(&mut self) -> &mut Slab<Record> {
        &mut self.records
    }
}

impl Index<Slot> for Backends {
    type Output = Record;

    #[inline]
    fn index(&self, slot: Slot) -> &Record {
        &self.records[slot]
    }
}

impl Openings {
    #[inline]
    pub fn is_empty(&self) -> bool {
        !self.affects_all && self.with_room.is_empty()
    }

    #[inline]
    pub fn clear(&mut self) {
        self.affects_all = false;
        self.with_room.clear();
    }

    #[inline]
    fn note(&mut self, slot: Slot, old: Option<Part>, new: Option<Part>) {
        let has_room = |part: Option<Part>| part.is_some_and(|part| part.has_room);
        if old.map(|part| part.share) != new.map(|part| part.share) {
            self.affects_all = true;
        } else if has_room(new) && !has_room(old) {
            self.with_room.push(slot);
        }
    }
}

fn has_same_rules(old: &config::Pool, new: &config::Pool) -> bool {
    old.health_check.is_some() == new.health_check.is_some()
        && old.starts_down() == new.starts_down()
        && old.eject == new.eject
        && old.slow_start == new.slow_start
        && old.drain_timeout == new.drain_timeout
}
