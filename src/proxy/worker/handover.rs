//! A worker's part in an upgrade: it tells what its connections count for, and then lends them out
//! a few at a time while it goes on serving the rest.

use std::collections::HashSet;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use tokio::sync::mpsc::UnboundedSender;

use super::messages::{ClaimChange, ClaimId, ConnectionBatch, MovingConnection, waker};
use super::{Entry, Worker};

/// A batch ends once it has this many unsent bytes, since those take the longest to cross.
const MAX_BUFFERED: usize = 64 << 10;
/// Slots looked at for one batch: a table can be large and nearly empty.
const MAX_SLOTS: usize = 4096;

static NEXT_CLAIM: AtomicU32 = AtomicU32::new(1);

pub struct Handover {
    changes: UnboundedSender<ClaimChange>,
    /// Claims with a lower id are left over from an upgrade that failed.
    first_claim: ClaimId,
    /// The slots of the connections that are not established.
    unestablished: HashSet<usize>,
    next_slot: usize,
    has_lent_this_round: bool,
}

impl Handover {
    pub fn new(changes: UnboundedSender<ClaimChange>) -> Self {
        Self {
            changes,
            first_claim: ClaimId(NEXT_CLAIM.load(Relaxed)),
            unestablished: HashSet::new(),
            next_slot: 0,
            has_lent_this_round: false,
        }
    }

    /// Takes note of a connection that may have become established.
    pub fn track(&mut self, slot: usize, entry: &mut Entry) {
        if entry.claim >= self.first_claim {
            return;
        }
        if entry.connection.is_established() {
            self.unestablished.remove(&slot);
            self.make_claim(entry);
        } else {
            self.unestablished.insert(slot);
        }
    }

    fn make_claim(&self, entry: &mut Entry) {
        entry.claim = ClaimId(NEXT_CLAIM.fetch_add(1, Relaxed));
        self.changes.send(ClaimChange::Made(entry.claim, entry.connection.save_claim())).ok();
    }

    pub fn note_end(&mut self, slot: usize, claim: ClaimId) {
        self.unestablished.remove(&slot);
        if claim >= self.first_claim {
            self.changes.send(ClaimChange::Ended(claim)).ok();
        }
    }
}

impl Worker {
    pub(super) fn is_switched(&self) -> bool {
        self.scratch.is_switched
    }

    /// Lends out every connection that still needs a decision of its listener or its pool. One
    /// amid its TLS handshake stays until that is over, and is claimed meanwhile.
    pub(super) fn switch(&mut self) -> ConnectionBatch {
        let mut slots = Vec::new();
        if let Some(handover) = &mut self.handover {
            self.scratch.is_switched = true;
            for slot in std::mem::take(&mut handover.unestablished) {
                let entry = &mut self.entries[slot];
                entry.connection.postpone_backend_handshake(self.scratch.now);
                match entry.connection.is_amid_client_handshake() {
                    true => handover.make_claim(entry),
                    false => slots.push(slot),
                }
            }
        }
        self.lend(slots)
    }

    /// Lends out the next few. It goes round the table, since some may have been given back.
    pub(super) fn next_batch(&mut self, max_count: usize) -> ConnectionBatch {
        let mut slots = Vec::new();
        let mut buffered = 0;
        let mut is_waiting = false;
        if let Some(handover) = &mut self.handover {
            let from = handover.next_slot;
            for slot in from..self.entries.capacity().min(from + MAX_SLOTS) {
                if slots.len() == max_count || buffered >= MAX_BUFFERED {
                    break;
                }
                handover.next_slot = slot + 1;
                if let Some(entry) = self.entries.get(slot)
                    && !entry.connection.is_amid_client_handshake()
                {
                    buffered += entry.connection.buffered();
                    slots.push(slot);
                }
            }
            handover.has_lent_this_round |= !slots.is_empty();
            if handover.next_slot >= self.entries.capacity() {
                handover.next_slot = 0;
                is_waiting = !std::mem::take(&mut handover.has_lent_this_round);
            }
        }
        let mut batch = self.lend(slots);
        batch.is_waiting = is_waiting;
        batch
    }

    fn lend(&mut self, slots: impl IntoIterator<Item = usize>) -> ConnectionBatch {
        let mut connections = Vec::new();
        for slot in slots {
            let Entry { mut connection, claim, .. } = self.remove(slot);
            // Closing would not end the watch, as the other process keeps the socket open.
            for side in connection.sides_mut() {
                side.unwatch(self.poller.as_fd());
            }
            connections.push(MovingConnection { claim, connection });
        }
        ConnectionBatch {
            connections,
            left: self.entries.len(),
            is_waiting: false,
            worker: self.mailbox.clone(),
        }
    }

    /// Takes in connections from another process, or back from a batch.
    pub(super) fn adopt(&mut self, connections: Vec<MovingConnection>) {
        for MovingConnection { claim, connection } in connections {
            let slot = self.insert(connection);
            self.entries[slot].claim = claim;
            self.entries[slot].connection.rejoin_queue(&|| waker(self.mailbox.clone(), slot));
            self.schedule(slot);
            self.recheck(slot);
        }
    }
}
