//! All that the pool knows of one backend.

use std::sync::Arc;

use super::group::{Class, Group, Part, Share};
use super::handle::{Backend, BackendStats};
use super::label::Label;
use super::machine::{Admin, Health, Machine};
use crate::clock::Time;
use crate::config::{self, Rate};
use crate::pool::meter::Meter;
use crate::pool::tier::Tier;

/// What the file says of one backend.
#[derive(Clone, Copy)]
pub struct Terms {
    pub tier: Tier,
    pub weight: u64,
    pub cap: u32,
    pub rate: Option<Rate>,
}

/// The fields are public only to be read: [`super::Backends`] lends out no mutable record.
/// What a choice reads comes first, in one cache line.
#[repr(C, align(64))]
pub struct Record {
    /// Connections, those still connecting included.
    pub active: u32,
    pub cap: u32,
    /// Its part of its entry's weight, scaled up to stay whole.
    pub weight: u64,
    /// While `connect_rate` holds it back, when that ends; otherwise [`Time::NEVER`].
    pub throttled_until: Time,
    pub backend: Arc<Backend>,
    /// Follows from the machine and the tier; `None` if it takes no clients at all.
    pub share: Option<Share>,
    pub tier: Tier,
    pub rate: Option<Rate>,
    pub machine: Machine,
    /// When the machine's next timer is due.
    pub deadline: Time,
    pub meter: Meter,
    /// When a TCP connect to it last worked.
    pub connected_at: Time,
    /// When it last refused a datagram.
    pub refused_at: Time,
    pub label: Label,
    /// What routes called it before, as when its SRV target had one address and now has several.
    pub former_label: Option<Arc<str>>,
    /// What people see: the entry's name if it stands alone, else the label.
    pub name: Arc<str>,
    pub stats: BackendStats,
}

impl Record {
    /// A record that counts in no group yet.
    pub(super) fn new(backend: Arc<Backend>, machine: Machine) -> Self {
        Self {
            active: 0,
            cap: u32::MAX,
            weight: 0,
            throttled_until: Time::NEVER,
            share: None,
            tier: Tier::Primary,
            rate: None,
            machine,
            deadline: Time::NEVER,
            meter: Meter::default(),
            connected_at: Time::default(),
            refused_at: Time::default(),
            label: Label::new(backend.entry.clone()),
            former_label: None,
            name: backend.entry.clone(),
            stats: BackendStats::default(),
            backend,
        }
    }

    /// Which group it belongs in now, if any.
    pub(super) fn assess(&self, rules: &config::Pool) -> Option<Share> {
        let class = match self.machine.health() {
            Health::Up | Health::SlowStart { .. } | Health::TrialDue => Class::Usable,
            Health::Unchecked => Class::Unchecked,
            Health::Ejected { .. } | Health::OnTrial | Health::Down => Class::Down,
        };
        let group = Group { class, tier: self.tier };
        let counts = self.machine.is_enabled() && !self.machine.is_barred(rules);
        counts.then(|| Share::new(group, self.machine.health()))
    }

    #[inline]
    pub fn group(&self) -> Option<Group> {
        self.share.map(|share| share.group)
    }

    #[inline]
    pub(super) fn part(&self) -> Option<Part> {
        Some(Part { share: self.share?, weight: self.weight, has_room: self.has_room() })
    }

    /// Whether it takes clients as a matter of course.
    pub fn serves(&self) -> bool {
        self.share.is_some_and(Share::serves)
    }

    /// Whether it may be given a client, if only as a last resort.
    pub fn is_open(&self, rules: &config::Pool) -> bool {
        self.group().is_some_and(|group| group.class != Class::Unchecked || !rules.starts_down())
    }

    pub fn is_removed(&self) -> bool {
        self.machine.admin() == Admin::Removed
    }

    /// Whether its caps allow one more connection.
    #[inline]
    pub fn has_room(&self) -> bool {
        self.active < self.cap && self.throttled_until == Time::NEVER
    }

    /// When `meter` lets the next connection pass. A backend is spared bursts: a tenth of a
    /// second's worth may pass at once.
    pub fn ready_at(&self, meter: Meter) -> Time {
        self.rate.map_or(Time(0), |rate| meter.ready_at(rate, rate.smooth_burst()))
    }
}
