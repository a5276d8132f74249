//! Whether a backend may take a given client.

use crate::clock::Time;
use crate::placement::{Bound, fraction};
use crate::pool::backends::{Backends, Group, Health, Intake, Record, Slot, Totals};
use crate::pool::client::Request;

/// What a backend must satisfy in one pass over a group.
#[derive(Clone, Copy)]
pub struct Filter<'a> {
    backends: &'a Backends,
    group: Group,
    totals: &'a Totals,
    request: Request<'a>,
    /// What the client is placed by.
    pub key: Option<&'a [u8]>,
    bound: Option<Bound>,
    slow_start_seconds: Option<f64>,
    now: Time,
}

impl<'a> Filter<'a> {
    /// The strictest filter.
    #[inline]
    pub fn new(backends: &'a Backends, group: Group, request: Request<'a>, now: Time) -> Self {
        let settings = backends.settings();
        let totals = &backends.groups()[group];
        // With no settled backend there is nowhere else for a key to stay meanwhile.
        let is_gradual = totals.settled_weight > 0 && totals.starting_weight > 0;
        let slow_start = settings.slow_start.filter(|_| is_gradual);
        Self {
            backends,
            group,
            totals,
            request,
            key: settings.algorithm.placing_key(request.key),
            bound: settings.bound(),
            slow_start_seconds: slow_start.map(|span| span.0.as_secs_f64()),
            now,
        }
    }

    /// This filter, and ever laxer ones.
    pub fn passes(self) -> impl Iterator<Item = Self> {
        std::iter::successors(Some(self), |filter| filter.relaxed())
    }

    /// Slow start, and then the bound, give way before a client is made to wait.
    fn relaxed(self) -> Option<Self> {
        if self.slow_start_seconds.is_some() {
            Some(Self { slow_start_seconds: None, ..self })
        } else if self.bound.is_some() {
            Some(Self { bound: None, ..self })
        } else {
            None
        }
    }

    /// Whether it could take the client, load aside.
    #[inline]
    pub fn is_candidate(&self, slot: Slot) -> bool {
        let record = &self.backends[slot];
        record.group() == Some(self.group) && !self.request.has_tried(record)
    }

    #[inline(always)]
    pub fn accepts(&self, slot: Slot) -> bool {
        let record = &self.backends[slot];
        self.is_candidate(slot)
            && record.has_room()
            && self.is_within_bound(record, record.active, self.backends.connections())
            && self.slow_start_admits(record)
    }

    /// Whether the bound lets it have one more, were it to hold `held` of the pool's `connections`.
    #[inline]
    pub fn is_within_bound(&self, record: &Record, held: u32, connections: u32) -> bool {
        let Some(bound) = self.bound else { return true };
        let keys = record.share.map_or(Intake::Full, |share| share.keys);
        let total_weight = self.totals.bound_weight(keys, record.weight);
        bound.admits(held, connections, record.weight, total_weight)
    }

    /// A backend in its slow start takes its keys back one by one. Each key has a fixed moment for
    /// that, so that it moves only once.
    #[inline]
    pub fn slow_start_admits(&self, record: &Record) -> bool {
        let Some(span) = self.slow_start_seconds else { return true };
        let Health::SlowStart { since } = record.machine.health() else { return true };
        let moment = match self.key {
            Some(key) => fraction(key, &record.label),
            None => fastrand::f64(),
        };
        moment * span < (self.now - since).as_secs_f64()
    }
}
