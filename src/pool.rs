//! The live backends of a pool: their load, health and queue. It hands out a [`Lease`] for each
//! connection. No I/O; whatever depends on time takes `now`.
//!
//! One lock guards a pool, which is what makes the bound and the caps exact across workers. Behind
//! it are four parts, each with its own private data:
//!
//! | Part | Holds |
//! |---|---|
//! | `backends` | Each backend's load and state machine, and totals over them |
//! | `members` | The file's entries, their addresses, and the drains |
//! | `sticky` | The routes of sticky keys, and what the store has yet to be told of them |
//! | `queue` | The clients that wait for room, and the retry budget |
//!
//! `choose` uses all four to turn a key into a backend. `handover` saves them for an upgrade.

mod backends;
mod choose;
mod client;
mod grant;
mod handover;
mod lease;
mod members;
mod meter;
mod queue;
mod saved;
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

use backends::Record;
pub use backends::{Backend, CONNECT_BUCKETS, Label};
pub use choose::{Cause, Evidence, Failure, MAX_SILENCE, Move, Survey};
pub use client::Client;
pub use grant::{Unavailable, Why};
pub use handover::{Restored, SavedPool};
pub use lease::{Acquired, Lease, Ticket};
pub use members::{Action, Answer, Answers, Rule, Scope, SharedDrain, Target};
pub use meter::Meter;
pub use saved::{BackendName, SavedClient, SavedEstablished, SavedLease, SavedRoute};
pub use shared::Changes;
pub use spec::PoolSpec;
use state::State;
pub use sticky::{Digest, RouteReason, SharedRoute};
pub use store_clock::StoreClock;
pub use timers::Timers;
pub use view::{BackendState, BackendView, PoolView};

use crate::clock::Time;
use crate::config::{self, Host};

/// A pool outlives reloads, for as long as the file has one by its name.
pub struct Pool {
    name: Arc<str>,
    /// These two are the same as the state's, for readers that need no lock.
    settings: ArcSwap<config::Pool>,
    spec: ArcSwap<PoolSpec>,
    state: Mutex<State>,
    /// Notified when [`Pool::run_timers`] is due sooner than it last said, and when the pool is dropped.
    pub reschedule: Arc<Notify>,
    changed: watch::Sender<()>,
    /// Notified when [`Pool::unfinished_moves`] has something to return.
    key_moved: Notify,
    /// Each `rebalance` command holds a receiver while it runs.
    rebalancing: watch::Sender<()>,
}

impl Pool {
    /// A pool whose backends count as up. `answers` has what is known of its host names.
    pub fn new(name: Arc<str>, spec: PoolSpec, answers: Answers, now: Time) -> Arc<Self> {
        let state = State::new(name.clone(), spec.clone(), answers, now);
        Arc::new(Self {
            settings: ArcSwap::new(spec.settings.clone()),
            spec: ArcSwap::from_pointee(spec),
            state: Mutex::new(state),
            name,
            reschedule: Arc::default(),
            changed: watch::Sender::new(()),
            key_moved: Notify::new(),
            rebalancing: watch::Sender::new(()),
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

    /// Applies new settings. It cannot fail: whatever can fail was done when `spec` was built.
    pub fn apply(&self, spec: PoolSpec, answers: Answers, now: Time) {
        self.settings.store(spec.settings.clone());
        let difference = spec.since(&self.spec());
        self.spec.store(Arc::new(spec.clone()));
        // What is replaced is returned, so that it is freed after the lock is let go.
        self.change(now, |state| {
            state.queue.request_review();
            let routes = state.sticky.set_settings(&spec.settings, now);
            (routes, state.members.apply(spec, &difference, answers, &mut state.backends, now))
        });
        self.changed.send_replace(());
    }

    /// The pool has left the configuration: its connections are on removed backends.
    pub fn retire(&self, now: Time) {
        self.change(now, |state| {
            state.sticky.stop_sharing();
            state.members.retire(&mut state.backends, now);
        });
    }

    /// Takes a fresh answer for a host name. Returns whether it differs from the last.
    pub fn resolved(&self, host: &Host, answers: Vec<Answer>, now: Time) -> bool {
        let differs =
            self.change(now, |it| it.members.resolved(host, answers, &mut it.backends, now));
        if differs {
            self.changed.send_replace(());
        }
        differs
    }

    /// Notes why a look-up gave nothing, until the next one that works. The last answer stays.
    pub fn lookup_failed(&self, host: &Host, reason: &str) {
        self.state.lock().members.lookup_failed(host, reason);
    }

    pub fn last_answers(&self, host: &Host) -> Vec<Answer> {
        self.state.lock().members.answers(host).to_vec()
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

    /// Whether a client's TCP connect to `backend` has worked since then. If one that began then has
    /// not, the backend is only busy.
    pub fn has_connected_since(&self, backend: &Backend, since: Time) -> bool {
        self.state
            .lock()
            .backends
            .record_of(backend)
            .is_some_and(|record| record.connected_at > since)
    }

    /// Takes the result of a health check.
    pub fn checked(&self, backend: &Backend, result: Result<(), &str>, now: Time) {
        self.change(now, |state| state.backends.checked(backend, result, now));
    }

    /// What an operator means by an entry's name, a backend's name, or else an address.
    pub fn find_targets(&self, typed: &str) -> Vec<Target> {
        let state = self.state.lock();
        state.members.find_targets(typed, &state.backends)
    }

    /// Drains or enables all targets at once, so that no waiter is moved from one to the next.
    pub fn set_drain(&self, targets: &[Target], action: Action, now: Time) {
        self.change(now, |state| {
            for target in targets {
                state.members.set_drain(target, action, &mut state.backends, now);
            }
        });
    }

    /// The entry that `target` is part of, if a drain of that whole entry still holds for its other
    /// addresses, and for those to come.
    pub fn drained_entry(&self, target: &Target) -> Option<Arc<str>> {
        self.state.lock().members.drained_entry(target)
    }

    /// Whether any drain applies to this entry, or to a part of it.
    pub fn has_drains_for(&self, entry: &str) -> bool {
        self.state.lock().members.has_drains_for(entry)
    }

    /// While the result is held, [`Pool::unfinished_moves`] leaves the closing to the command, which
    /// has its own pace and count.
    pub fn begin_rebalance(&self) -> impl Sized + use<> {
        self.rebalancing.subscribe()
    }

    /// Waits until `rebalance` has moved sticky keys that may still have connections on their old
    /// backends. The survey finds those connections.
    pub async fn unfinished_moves(&self) -> Survey {
        self.key_moved.notified().await;
        self.rebalancing.closed().await;
        self.take_unfinished_moves()
    }

    fn take_unfinished_moves(&self) -> Survey {
        Survey::of_moved_keys(self.state.lock().sticky.take_unfinished_moves())
    }

    fn announce_unfinished_moves(&self) {
        if self.state.lock().sticky.has_unfinished_moves() {
            self.key_moved.notify_one();
        }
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
        let wakers = state.queue.take_wakers();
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
            if from >= state.backends.slot_limit() {
                return;
            }
            for record in (from..from + PAGE).filter_map(|slot| state.backends.get(slot)) {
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
