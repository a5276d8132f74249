//! Merging a pool's routes and drains with those of other instances. `docs/store.md` has the rules.
//!
//! Workers only note which keys have changed. Whoever talks to the store takes those with
//! [`Pool::outgoing`], and brings the others' changes with [`Pool::merge`].

#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::sync::Arc;

pub use super::members::commands::{Commands, SharedDrain};
use super::sticky::outbox::Outbox;
use super::sticky::renew::Sweep;
pub use super::store_clock::StoreClock;

use super::Pool;
use super::backends::label::Label;
use super::sticky::stamp::{Origin, SyncState};
use super::sticky::table::Digest;
use crate::clock::Time;

/// Routes handled in one hold of the lock: under a millisecond's worth.
pub const PAGE: usize = 512;

/// A route as the store has it. Times are milliseconds since 1970, by the store's clock.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SharedRoute {
    pub key: Digest,
    pub version: u64,
    pub expires: u64,
    pub origin: Origin,
    pub backend: Label,
}

/// Some of one pool's routes and drains.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    pub routes: Vec<SharedRoute>,
    pub drains: Vec<SharedDrain>,
}

/// What a pool has only while there is a store.
#[derive(Default)]
pub struct Sharing {
    pub outbox: Outbox,
    pub sweep: Sweep,
    /// The backends that other instances' routes have named, and that this one did not have.
    pub foreign_labels: HashMap<Arc<str>, Label>,
    /// As it was last read.
    pub clock: Option<StoreClock>,
}

impl Changes {
    pub fn count(&self) -> usize {
        self.routes.len() + self.drains.len()
    }
}

impl Pool {
    /// Starts to note changes, unless it does already.
    pub fn share(&self) {
        self.state.lock().sharing.get_or_insert_default();
    }

    /// What it has learnt stays, as its own.
    pub fn stop_sharing(&self) {
        let state = &mut *self.state.lock();
        if state.sharing.take().is_some() {
            let is_own = |entry: &str| state.spec.entry(entry).is_some();
            state.drains.retain(is_own);
            state.commands.keep_only_own(is_own);
        }
    }

    /// The first step of catching up, a page at each turn: no route counts as stored until
    /// [`Pool::merge`] has been given it.
    pub fn doubt_routes(&self) -> impl Iterator<Item = ()> {
        let mut after = None;
        std::iter::from_fn(move || {
            let mut state = self.state.lock();
            for (key, stamp) in state.sticky.stamps_after(after.take()).take(8 * PAGE) {
                if stamp.sync == SyncState::Stored {
                    stamp.sync = SyncState::Doubted;
                }
                after = Some(key);
            }
            after.map(drop)
        })
    }

    /// Has every drain go out again.
    pub fn resend_drains(&self) {
        self.state.lock().commands.resend();
    }

    /// The last step of catching up: has every route go out that does not count as stored.
    pub fn resend_routes(&self) {
        if let Some(sharing) = &mut self.state.lock().sharing {
            sharing.outbox.search_table();
        }
    }

    /// Up to `most` changes for the store. They count as stored from now on, so a write that
    /// fails calls for [`Pool::send_again`], or for catching up.
    pub fn outgoing(&self, most: usize, clock: StoreClock, now: Time) -> Changes {
        let state = &mut *self.state.lock();
        let Some(sharing) = &mut state.sharing else { return Changes::default() };
        sharing.clock = Some(clock);
        let drains = state.commands.outgoing(most, clock);
        state.renew_some(now);
        let routes = state.outgoing_routes(most.saturating_sub(drains.len()), clock, now);
        Changes { routes, drains }
    }

    /// For changes that the store has refused.
    pub fn send_again(&self, changes: &Changes) {
        let state = &mut *self.state.lock();
        if !changes.drains.is_empty() {
            state.commands.resend();
        }
        for &SharedRoute { key, .. } in &changes.routes {
            if let Some(route) = state.sticky.get(key).cloned() {
                state.put_and_send(key, route);
            }
        }
    }

    pub fn has_outgoing(&self) -> bool {
        let state = self.state.lock();
        let Some(sharing) = &state.sharing else { return false };
        !sharing.outbox.is_empty() || state.commands.has_outgoing()
    }

    /// Takes in what the store has. No connection is touched, but by `drain_timeout`.
    pub fn merge(&self, changes: &Changes, clock: StoreClock, now: Time) {
        if !changes.drains.is_empty() {
            self.change(now, |state| state.merge_drains(&changes.drains, clock, now));
        }
        for page in changes.routes.chunks(PAGE) {
            self.change(now, |state| state.merge_routes(page, clock, now));
        }
    }
}
