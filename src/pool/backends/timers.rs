//! What the passing of time does to backends.

use super::Backends;
use super::handle::Slot;
use super::machine::Event;
use crate::clock::Time;

/// Timers that are run in one hold of the lock: about a millisecond's worth.
const MAX_AT_ONCE: usize = 2048;

impl Backends {
    /// Runs the timers that are due. Every change to the pool does this first, so that no choice
    /// depends on how promptly the timer task is run.
    #[inline]
    pub fn catch_up(&mut self, now: Time) {
        for _ in 0..MAX_AT_ONCE {
            let due = self.deadlines.due(now).or_else(|| self.throttles.due(now));
            let Some(slot) = due else { break };
            let timer = self.records[slot].machine.timer(&self.settings);
            match timer.filter(|(at, _)| *at <= now) {
                Some((_, Event::SlowStartEnded)) => self.end_slow_start(slot, now),
                Some((_, event)) => self.handle(slot, event, now),
                // Its `connect_rate` lets a client pass again, which any edit takes note of.
                None => self.edit(slot, now, |_, _| ()),
            }
        }
        self.review_start();
    }

    /// While all of a group are in their slow start, each has all its own keys. So they all end it
    /// with the first. Otherwise that one would take the others' keys, only to give them back.
    fn end_slow_start(&mut self, slot: Slot, now: Time) {
        let group = self.records[slot].group();
        let slots = match group.filter(|group| self.groups[*group].settled_weight == 0) {
            Some(group) => {
                let tier = self.records().filter(|it| it.tier == group.tier && !it.is_removed());
                tier.map(|record| record.backend.slot()).collect()
            }
            None => vec![slot],
        };
        for slot in slots {
            self.handle(slot, Event::SlowStartEnded, now);
        }
    }

    /// When something is due that cannot wait for the next client. The end of a throttle matters
    /// only if the pool `has_waiters`.
    #[inline]
    pub fn next_timer(&self, has_waiters: bool) -> Time {
        if self.has_evicted {
            return Time::default();
        }
        self.deadlines.first().min(if has_waiters { self.throttles.first() } else { Time::NEVER })
    }

    /// Whether connections have been marked for closing since this was last asked.
    pub fn take_evicted(&mut self) -> bool {
        std::mem::take(&mut self.has_evicted)
    }
}
