//! What the passing of time does to a pool.

use super::state::State;
use crate::clock::Time;

/// The result of [`super::Pool::run_timers`].
pub struct Timers {
    /// When to run them again.
    pub next: Time,
    /// Workers must look for connections whose lease is evicted, and close them.
    pub evicted: bool,
}

impl State {
    /// Runs the backends' timers that are due, and gives any free room to the queue.
    #[inline]
    pub fn settle(&mut self, now: Time) {
        self.backends.catch_up(now);
        self.queue.catch_up(now);
        self.serve_queue(now);
    }

    /// When something is due that cannot wait for the next client.
    #[inline]
    pub fn next_timer(&self) -> Time {
        let of_backends = self.backends.next_timer(!self.queue.is_empty());
        of_backends.min(self.queue.next_timer()).min(self.sticky.next_timer())
    }

    /// The state must have been settled first.
    pub fn run_timers(&mut self, now: Time) -> Timers {
        self.sticky.run_timer(now);
        let evicted = self.backends.take_evicted();
        self.timers_run_at = self.next_timer();
        Timers { next: self.timers_run_at, evicted }
    }
}
