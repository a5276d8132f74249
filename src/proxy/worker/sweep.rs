//! Visits to every connection and session, a few in each turn, so that a million hold nobody up.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use tokio::sync::oneshot;

use super::{Entry, Worker};
use crate::clock::Time;
use crate::config::Protocol;
use crate::pool::{Lease, Pool, Survey};

/// Slots looked at in one turn.
const STEP: usize = 256;

pub enum Sweep {
    Recheck,
    /// Makes a claim for each established connection, for an upgrade.
    Announce(oneshot::Sender<()>),
    Misplaced {
        pool: Arc<Pool>,
        survey: Arc<Survey>,
        found: Vec<ConnectionId>,
        reply: oneshot::Sender<Vec<ConnectionId>>,
    },
}

#[derive(Clone, Copy)]
pub struct ConnectionId {
    pub(in crate::proxy) worker: usize,
    pub(super) protocol: Protocol,
    pub(super) slot: usize,
    /// Tells it from a later connection in the same slot.
    pub(super) accepted_at: Time,
}

#[derive(Default)]
pub struct Sweeps {
    /// The first is under way.
    queue: VecDeque<Sweep>,
    next_slot: usize,
}

impl Sweeps {
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn add(&mut self, sweep: Sweep) {
        let is_recheck = |sweep: &Sweep| matches!(sweep, Sweep::Recheck);
        // A recheck that has not begun yet will see whatever this one would.
        let is_needless = is_recheck(&sweep) && self.queue.iter().skip(1).any(is_recheck);
        if !is_needless {
            self.queue.push_back(sweep);
        }
    }
}

impl Worker {
    /// Takes the sweep that is under way one step further.
    #[inline]
    pub(super) fn sweep(&mut self) {
        let Some(mut sweep) = self.sweeps.queue.pop_front() else { return };
        let slots = self.sweeps.next_slot..self.sweeps.next_slot + STEP;
        for slot in slots.clone() {
            if self.entries.contains(slot) {
                self.visit(slot, &mut sweep);
            }
        }
        self.visit_sessions(slots.clone(), &mut sweep);
        if slots.end < self.entries.capacity().max(self.udp.capacity()) {
            self.sweeps.next_slot = slots.end;
            self.sweeps.queue.push_front(sweep);
            return;
        }
        self.sweeps.next_slot = 0;
        match sweep {
            Sweep::Recheck => {}
            Sweep::Announce(done) => drop(done.send(())),
            Sweep::Misplaced { found, reply, .. } => drop(reply.send(found)),
        }
    }

    fn visit(&mut self, slot: usize, sweep: &mut Sweep) {
        match sweep {
            Sweep::Recheck => self.recheck(slot),
            Sweep::Announce(_) => self.track(slot),
            Sweep::Misplaced { pool, survey, found, .. } => {
                let connection = &self.entries[slot].connection;
                if let Some((lease, key)) = connection.placement()
                    && Arc::ptr_eq(lease.pool(), pool)
                    && lease.is_misplaced(key, survey, self.scratch.now)
                {
                    found.push(self.id(Protocol::Tcp, slot, connection.accepted_at()));
                }
            }
        }
    }

    fn visit_sessions(&mut self, slots: Range<usize>, sweep: &mut Sweep) {
        let now = self.scratch.now;
        match sweep {
            Sweep::Recheck => self.udp.recheck(slots, now),
            Sweep::Announce(_) => {}
            Sweep::Misplaced { pool, survey, found, .. } => {
                let is_misplaced = |lease: &Lease, key: &[u8]| {
                    Arc::ptr_eq(lease.pool(), pool) && lease.is_misplaced(key, survey, now)
                };
                for (slot, accepted_at) in self.udp.find(slots, is_misplaced) {
                    found.push(self.id(Protocol::Udp, slot, accepted_at));
                }
            }
        }
    }

    fn id(&self, protocol: Protocol, slot: usize, accepted_at: Time) -> ConnectionId {
        ConnectionId { worker: self.index, protocol, slot, accepted_at }
    }

    pub(super) fn recheck(&mut self, slot: usize) {
        // The new process decides from the switch on, and rechecks each connection as it comes.
        if self.is_switched() {
            return;
        }
        let Entry { connection, armed, .. } = &mut self.entries[slot];
        match connection.recheck() {
            Ok(()) if connection.deadline() < *armed => self.schedule(slot),
            Ok(()) => {}
            Err(close) => self.close(slot, close),
        }
    }
}
