//! The live backends of a pool: their load, health and queue. It hands out a [`Lease`] for each
//! connection. No I/O; whatever depends on time takes `now`.
//!
//! One lock guards a pool, which is what makes the bound and the caps exact across workers.

mod backends;
mod choose;
mod client;
mod grant;
mod handover;
mod lease;
mod members;
mod meter;
mod queue;
mod shared;
#[cfg(test)]
mod simulation;
mod spec;
mod state;
mod sticky;
mod store_clock;
#[cfg(test)]
mod tests;
mod tier;
mod timers;
mod view;

use std::sync::Arc;
use std::task::Waker;

use arc_swap::{ArcSwap, Guard};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, watch};

pub use backends::handle::{Backend, CONNECT_BUCKETS};
pub use backends::label::Label;
use backends::record::Record;
pub use choose::connects::{Cause, Failure};
pub use choose::rebalance::{Move, Survey};
pub use client::Client;
pub use grant::{Unavailable, Why};
pub use handover::{BackendName, Restored, SavedClient, SavedHold, SavedLease, SavedPool};
pub use lease::{Acquired, Lease, Ticket};
pub use members::answer::{Answer, Answers};
pub use members::drains::{Action, Rule, Scope, Target};
pub use meter::Meter;
pub use shared::{Changes, SharedDrain, SharedRoute, StoreClock};
pub use spec::PoolSpec;
use state::State;
pub use sticky::stamp::Origin;
pub use sticky::table::{Digest, SavedRoute};
pub use timers::Timers;
pub use view::{BackendState, BackendView, PoolView};

use crate::clock::Time;
use crate::config::{self, Host};

/// A pool outlives reloads; it is told by its name.
pub struct Pool {
    name: Arc<str>,
    /// These two are the same as the state's, for readers that need no lock.
    settings: ArcSwap<config::Pool>,
    spec: ArcSwap<PoolSpec>,
    state: Mutex<State>,
    /// Notified when [`Pool::run_timers`] is due sooner than it last said, and when the pool is dropped.
    pub reschedule: Arc<Notify>,
    changed: watch::Sender<()>,
}

impl Pool {
    /// A pool whose backends count as up. `answers` has what is known of its host names.
    pub fn new(name: Arc<str>, spec: PoolSpec, answers: Answers, now: Time) -> Arc<Self> {
        let mut state = State::new(name.clone(), spec.clone());
        state.populate(answers, now);
        Arc::new(Self {
            settings: ArcSwap::new(spec.settings.clone()),
            spec: ArcSwap::from_pointee(spec),
            state: Mutex::new(state),
            name,
            reschedule: Arc::default(),
            changed: watch::Sender::new(()),
        })
    }

    pub fn name(&self) -> &Arc<str> {
        &self.name
    }

    pub fn settings(&self) -> Guard<Arc<config::Pool>> {
        self.settings.load()
    }

    /// Tells when the settings or the backends change.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    pub fn spec(&self) -> PoolSpec {
        PoolSpec::clone(&self.spec.load())
    }

    /// Applies new settings. It cannot fail: all that can was done in making the spec.
    pub fn apply(&self, spec: PoolSpec, answers: Answers, now: Time) {
        self.settings.store(spec.settings.clone());
        let difference = spec.since(&self.spec());
        self.spec.store(Arc::new(spec.clone()));
        self.change(now, |state| state.apply(spec, &difference, answers, now));
        self.changed.send_replace(());
    }

    /// The pool has left the configuration: its connections are on removed backends.
    pub fn retire(&self, now: Time) {
        self.change(now, |state| state.retire(now));
    }

    /// Takes a fresh answer for a host name. Returns whether it differs from the last.
    pub fn resolved(&self, host: &Host, answers: Vec<Answer>, now: Time) -> bool {
        let differs = self.change(now, |state| state.resolved(host, answers, now));
        if differs {
            self.changed.send_replace(());
        }
        differs
    }

    /// Notes why a look-up gave nothing, until the next one that works. The last answer stays.
    pub fn lookup_failed(&self, host: &Host, reason: &str) {
        self.state.lock().name_errors.insert(host.clone(), reason.into());
    }

    pub fn last_answers(&self, host: &Host) -> Vec<Answer> {
        self.state.lock().answers.get(host).cloned().unwrap_or_default()
    }

    /// The settings of the entry that `backend` belongs to, while that is in the file.
    pub fn with_entry<T>(
        &self,
        backend: &Backend,
        read: impl FnOnce(&config::Backend) -> T,
    ) -> Option<T> {
        self.spec.load().entry(&backend.entry).map(read)
    }

    /// The backends to check.
    pub fn backends(&self) -> Vec<Arc<Backend>> {
        let mut members = Vec::new();
        self.for_each_record(|_, record| {
            if !record.is_removed() {
                members.push(record.backend.clone());
            }
        });
        members
    }

    /// Whether a client's connect to `backend` has worked since then. If one that began then has
    /// not, the backend is only busy.
    pub fn has_connected_since(&self, backend: &Backend, since: Time) -> bool {
        self.state.lock().record_of(backend).is_some_and(|record| record.connected_at > since)
    }

    /// Takes the result of a health check.
    pub fn checked(&self, backend: &Backend, result: Result<(), &str>, now: Time) {
        self.change(now, |state| state.checked(backend, result, now));
    }

    /// Does what has come due by `now`.
    pub fn run_timers(&self, now: Time) -> Timers {
        self.change(now, |state| state.run_timers(now))
    }

    /// Brings the pool up to `now`, runs `change`, gives any room that either made to the queue,
    /// and wakes whoever must know.
    #[inline]
    fn change<T>(&self, now: Time, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        state.settle(now);
        let result = change(&mut state);
        state.settle(now);

        let next_timer = state.next_timer();
        let is_sooner = next_timer < state.timers_run_at;
        if is_sooner {
            state.timers_run_at = next_timer;
        }
        let wakers = std::mem::take(&mut state.queue.wakers);
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
        if is_sooner {
            self.reschedule.notify_one();
        }
        result
    }

    /// Visits every record, and lets workers have the lock in between.
    fn for_each_record(&self, mut visit: impl FnMut(&State, &Record)) {
        const PAGE: usize = 1024;
        for from in (0..).step_by(PAGE) {
            let state = self.state.lock();
            if from >= state.records.capacity() {
                return;
            }
            for record in (from..from + PAGE).filter_map(|slot| state.records.get(slot)) {
                visit(&state, record);
            }
            MutexGuard::unlock_fair(state);
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.reschedule.notify_one();
    }
}
