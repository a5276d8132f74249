//! What the store's task asks of a pool. `docs/store.md` has the rules of merging.
//!
//! Workers only note which keys have changed. The task takes those changes with
//! [`Pool::outgoing`], and brings those of other instances with [`Pool::merge`].

#[cfg(test)]
mod tests;

use super::Pool;
use super::members::SharedDrain;
use super::state::State;
use super::sticky::{PAGE, SharedRoute};
use super::store_clock::StoreClock;
use crate::clock::Time;

/// Some of one pool's routes and drains.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    pub routes: Vec<SharedRoute>,
    pub drains: Vec<SharedDrain>,
}

impl Changes {
    pub fn count(&self) -> usize {
        self.routes.len() + self.drains.len()
    }
}

impl Pool {
    /// Starts to note changes, unless it does already.
    pub fn share(&self) {
        let mut state = self.state.lock();
        state.members.share();
        state.sticky.share();
    }

    /// What the pool has learnt from the store stays, as its own.
    pub fn stop_sharing(&self) {
        let mut state = self.state.lock();
        state.members.stop_sharing();
        state.sticky.stop_sharing();
    }

    /// The first step of catching up: no route counts as stored until [`Pool::merge`] has been
    /// given it again. Each turn of the iterator does one page.
    pub fn doubt_routes(&self) -> impl Iterator<Item = ()> {
        let mut after = None;
        std::iter::from_fn(move || {
            after = self.state.lock().sticky.doubt_page(after);
            after.map(drop)
        })
    }

    /// Has every drain go out again.
    pub fn resend_drains(&self) {
        self.state.lock().members.resend_drains();
    }

    /// The last step of catching up: has every route go out that does not count as stored.
    pub fn resend_routes(&self) {
        self.state.lock().sticky.resend_unstored();
    }

    /// Up to `limit` changes for the store. They count as stored from now on, so a write that
    /// fails calls for [`Pool::send_again`], or for catching up.
    pub fn outgoing(&self, limit: usize, clock: StoreClock, now: Time) -> Changes {
        let State { members, sticky, backends, .. } = &mut *self.state.lock();
        let drains = members.outgoing(limit, clock);
        let routes = sticky.outgoing(limit.saturating_sub(drains.len()), clock, backends, now);
        Changes { routes, drains }
    }

    /// Queues changes again that the store has refused.
    pub fn send_again(&self, changes: &Changes) {
        let mut state = self.state.lock();
        if !changes.drains.is_empty() {
            state.members.resend_drains();
        }
        changes.routes.iter().for_each(|route| state.sticky.resend(route.key));
    }

    pub fn has_outgoing(&self) -> bool {
        let state = self.state.lock();
        state.sticky.has_outgoing() || state.members.has_outgoing()
    }

    /// Takes in what the store has. This closes no connection, though a drain starts its
    /// `drain_timeout`.
    pub fn merge(&self, changes: &Changes, clock: StoreClock, now: Time) {
        if !changes.drains.is_empty() {
            self.change(now, |it| it.members.merge(&changes.drains, clock, &mut it.backends, now));
        }
        for page in changes.routes.chunks(PAGE) {
            self.change(now, |state| {
                state.sticky.merge(page, clock, &state.backends, now);
                // A waiter may now have a backup to follow its key to.
                if state.may_stick_to_a_backup() {
                    state.queue.request_review();
                }
            });
        }
        self.announce_unfinished_moves();
    }
}
