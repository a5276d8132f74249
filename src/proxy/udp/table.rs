//! One worker's sessions, by slot, by flow and by deadline.

use std::collections::{BTreeSet, HashMap};

use slab::Slab;

use super::{Flow, Session};
use crate::clock::Time;

/// A table is left alone below this size.
const SMALL: usize = 1024;

#[derive(Default)]
pub struct Table {
    entries: Slab<SessionEntry>,
    slots: HashMap<Flow, u32>,
    deadlines: BTreeSet<(Time, u32)>,
    /// During an upgrade, the flows that were copied to the next process and have since left this
    /// table.
    pub departed: Vec<Flow>,
}

struct SessionEntry {
    session: Session,
    /// The time under which it is listed in `deadlines`. If the session puts its deadline off, the
    /// entry stays, since one needless wake-up costs less than moving it each time.
    armed: Time,
    is_known_to_successor: bool,
}

impl Table {
    #[inline]
    pub fn find(&self, flow: &Flow) -> Option<usize> {
        self.slots.get(flow).map(|&slot| slot as usize)
    }

    #[inline]
    pub fn get(&mut self, slot: usize) -> Option<&mut Session> {
        self.entries.get_mut(slot).map(|entry| &mut entry.session)
    }

    /// Every slot is below this.
    pub fn capacity(&self) -> usize {
        self.entries.capacity()
    }

    pub fn insert(&mut self, session: Session) -> usize {
        let flow = session.flow;
        let entry = SessionEntry { session, armed: Time::NEVER, is_known_to_successor: false };
        let slot = self.entries.insert(entry);
        self.slots.insert(flow, slot as u32);
        slot
    }

    pub fn remove(&mut self, slot: usize) -> Option<Session> {
        let SessionEntry { session, armed, is_known_to_successor } =
            self.entries.try_remove(slot)?;
        self.slots.remove(&session.flow);
        self.deadlines.remove(&(armed, slot as u32));
        if is_known_to_successor {
            self.departed.push(session.flow);
        }
        Some(session)
    }

    /// Lists the session in this slot under another flow.
    pub fn relabel(&mut self, slot: usize, flow: Flow) {
        let entry = &mut self.entries[slot];
        let former = std::mem::replace(&mut entry.session.flow, flow);
        self.slots.remove(&former);
        self.slots.insert(flow, slot as u32);
        if entry.is_known_to_successor {
            self.departed.push(former);
        }
        self.set_copied(slot, false);
    }

    /// Notes whether the process after an upgrade has been sent the session in this slot.
    pub fn set_copied(&mut self, slot: usize, is_copied: bool) {
        if let Some(entry) = self.entries.get_mut(slot) {
            entry.is_known_to_successor = is_copied;
            entry.session.is_copied = is_copied;
        }
    }

    /// Sees that the session in this slot is woken by its deadline.
    #[inline]
    pub fn arm(&mut self, slot: usize) {
        let SessionEntry { session, armed, .. } = &mut self.entries[slot];
        if session.deadline < *armed {
            self.deadlines.remove(&(*armed, slot as u32));
            *armed = session.deadline;
            self.deadlines.insert((*armed, slot as u32));
        }
    }

    #[inline]
    pub fn next_deadline(&self) -> Time {
        self.deadlines.first().map_or(Time::NEVER, |(at, _)| *at)
    }

    /// The slot of a session whose deadline has come.
    pub fn pop_due(&mut self, now: Time) -> Option<usize> {
        self.deadlines.first().filter(|(at, _)| *at <= now)?;
        let (_, slot) = self.deadlines.pop_first()?;
        self.entries[slot as usize].armed = Time::NEVER;
        Some(slot as usize)
    }

    #[inline]
    pub fn is_sparse(&self) -> bool {
        self.entries.capacity() > SMALL.max(8 * self.entries.len())
    }

    /// Gives back the space that a flood has left.
    pub fn shrink(&mut self) {
        self.entries.shrink_to_fit();
        self.slots.shrink_to_fit();
    }
}
