//! What the passing of time does to a pool.

use std::time::Duration;

use super::backends::handle::Slot;
use super::backends::machine::Event;
use super::state::State;
use crate::clock::Time;

/// Timers run, and routes forgotten, in one hold of the lock: about a millisecond of each.
const MAX_AT_ONCE: usize = 2048;
const EXPIRY_INTERVAL: Duration = Duration::from_secs(1);

/// The result of [`super::Pool::run_timers`].
pub struct Timers {
    /// When to run them again.
    pub next: Time,
    /// Workers must look for connections whose lease is evicted.
    pub evicted: bool,
}

impl State {
    /// Does all that follows from the time and from the last change.
    #[inline]
    pub fn settle(&mut self, now: Time) {
        self.catch_up(now);
        self.review_start();
        if self.queue.next_round_at.is_some_and(|at| at <= now) {
            self.queue.next_round_at = None;
            self.queue.news.is_general = true;
        }
        self.serve_queue(now);
    }

    /// Ends the waits that are over, so that no choice depends on how soon a timer is run.
    #[inline]
    fn catch_up(&mut self, now: Time) {
        for _ in 0..MAX_AT_ONCE {
            let due = self.deadlines.due(now).or_else(|| self.throttles.due(now));
            let Some(slot) = due else { return };
            let timer = self.records[slot].machine.timer(&self.spec.settings);
            match timer.filter(|(at, _)| *at <= now) {
                Some((_, Event::SlowStartEnded)) => self.end_slow_start(slot, now),
                Some((_, event)) => self.handle(slot, event, now),
                // Its rate lets a client pass again, which any edit takes note of.
                None => self.edit(slot, now, |_, _| ()),
            }
        }
    }

    /// While no backend is settled, each has all its keys. So all settle with the first, or it
    /// would take their keys, only to give them back.
    fn end_slow_start(&mut self, slot: Slot, now: Time) {
        let group = self.records[slot].group();
        let slots = match group.filter(|group| self.groups[*group].settled_weight == 0) {
            Some(group) => self.orders[group.tier].slots().collect(),
            None => vec![slot],
        };
        for slot in slots {
            self.handle(slot, Event::SlowStartEnded, now);
        }
    }

    /// When something is due that cannot wait for the next client.
    #[inline]
    pub fn next_timer(&self) -> Time {
        if self.has_evicted {
            return Time::default();
        }
        let for_waiters = if self.queue.len() > 0 { self.throttles.first() } else { Time::NEVER };
        let next_round = self.queue.next_round_at.unwrap_or(Time::NEVER);
        self.deadlines.first().min(for_waiters).min(next_round).min(self.expire_routes_at)
    }

    /// For a pool that has settled.
    pub fn run_timers(&mut self, now: Time) -> Timers {
        if now >= self.expire_routes_at {
            self.expire_routes_at = self.expire_routes(now);
        }
        let evicted = std::mem::take(&mut self.has_evicted);
        self.timers_run_at = self.next_timer();
        Timers { next: self.timers_run_at, evicted }
    }

    /// Returns when to go on.
    fn expire_routes(&mut self, now: Time) -> Time {
        let Some(linger) = *self.spec.settings.sticky else { return Time::NEVER };
        let has_more = self.sticky.expire(linger.0, MAX_AT_ONCE, now);
        if has_more { now } else { now + EXPIRY_INTERVAL }
    }
}
