//! The sessions of all workers.
//!
//! Each table has a lock, which only its own worker takes until a session has to change workers or
//! an upgrade copies it. The directory is asked only about a flow that a worker does not know.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use socket2::Socket;

use super::table::Table;
use super::{Flow, SavedFlow, SavedSession, Session};

/// Parts of the directory, so that workers seldom meet, and so that none grows by much at once.
const SHARDS: usize = 64;
/// A part is left alone below this size.
const SMALL_SHARD: usize = 64;
/// Slots looked at in one hold of a table's lock, and so the most descriptors in a frame.
const PAGE: usize = 128;

/// For each listening socket, by its cookie, the kernel's count of drops as far as it has been
/// added to a listener's.
pub type KernelDrops = HashMap<u64, u32>;

pub struct Sessions {
    tables: Box<[Padded<Table>]>,
    /// Which worker has each flow.
    directory: Box<[Padded<HashMap<Flow, u32>>]>,
    pub kernel_drops: Mutex<KernelDrops>,
}

/// A lock on cache lines of its own.
#[derive(Default)]
#[repr(align(128))]
struct Padded<T>(Mutex<T>);

/// Sessions for the next process, with the sockets of those that have one.
#[derive(Default)]
pub struct Copies {
    pub sessions: Vec<SavedSession>,
    pub sockets: Vec<Arc<Socket>>,
}

impl Sessions {
    pub fn new(workers: usize) -> Self {
        Self {
            tables: (0..workers).map(|_| Padded::default()).collect(),
            directory: (0..SHARDS).map(|_| Padded::default()).collect(),
            kernel_drops: Mutex::default(),
        }
    }

    pub fn count(&self) -> usize {
        self.directory.iter().map(|shard| shard.0.lock().len()).sum()
    }

    /// The numbers of the listening ports that have a session.
    pub(super) fn local_ports(&self) -> BTreeSet<u16> {
        let mut ports = BTreeSet::new();
        for shard in &self.directory {
            ports.extend(shard.0.lock().keys().map(|flow| flow.local().port()));
        }
        ports
    }

    #[inline]
    pub(super) fn table(&self, worker: usize) -> MutexGuard<'_, Table> {
        self.tables[worker].0.lock()
    }

    /// A table's lock may be held meanwhile, and is never taken under this one.
    fn shard(&self, flow: &Flow) -> MutexGuard<'_, HashMap<Flow, u32>> {
        self.directory[flow.spread() % SHARDS].0.lock()
    }

    /// Lists a flow as this worker's. The error is the worker that has it already.
    pub(super) fn claim(&self, flow: Flow, worker: usize) -> Result<(), usize> {
        match self.shard(&flow).entry(flow) {
            Entry::Occupied(owner) => Err(*owner.get() as usize),
            Entry::Vacant(place) => {
                place.insert(worker as u32);
                Ok(())
            }
        }
    }

    pub(super) fn release(&self, flow: &Flow) {
        let mut shard = self.shard(flow);
        shard.remove(flow);
        if shard.capacity() > SMALL_SHARD.max(8 * shard.len()) {
            shard.shrink_to_fit();
        }
    }

    /// Moves a session between two workers, if it is still there. The caller holds no table.
    pub(super) fn transfer(&self, flow: &Flow, from: usize, to: usize) {
        if from == to {
            return self.release(flow);
        }
        // Always in one order, or two workers could each wait for the other.
        let (lower, higher) = (self.table(from.min(to)), self.table(from.max(to)));
        let (mut source, mut target) = if from < to { (lower, higher) } else { (higher, lower) };
        let Some(slot) = source.find(flow) else { return };
        let Some(mut session) = source.remove(slot) else { return };
        session.detach();
        session.is_copied = false;
        target.insert(session);
        self.shard(flow).insert(*flow, to as u32);
    }

    /// Copies of the established sessions, a page at a time, while they go on.
    pub fn copy_ahead(&self) -> impl Iterator<Item = Copies> {
        self.pages(|table, slot, copies| {
            let session = table.get(slot).filter(|session| session.can_go_ahead());
            let copy = session.map(|session| session.save(&mut copies.sockets));
            table.set_copied(slot, copy.is_some());
            copies.sessions.extend(copy);
        })
    }

    /// The flows whose copies are to be forgotten, before [`Sessions::copy_rest`].
    pub fn take_departed(&self) -> Vec<SavedFlow> {
        let mut departed = Vec::new();
        for table in &self.tables {
            departed.append(&mut table.0.lock().departed);
        }
        // A flow that has come back, perhaps to another worker, may have been copied again.
        // Forgetting it would drop that copy too, so it is marked to be sent once more.
        for flow in &departed {
            let Some(worker) = self.shard(flow).get(flow).copied() else { continue };
            let mut table = self.table(worker as usize);
            if let Some(slot) = table.find(flow) {
                table.set_copied(slot, false);
            }
        }
        departed.into_iter().map(SavedFlow::of).collect()
    }

    /// Once the workers have paused: copies of the sessions that have changed, or have none.
    pub fn copy_rest(&self) -> impl Iterator<Item = Copies> {
        self.pages(|table, slot, copies| {
            if let Some(session) = table.get(slot).filter(|session| !session.is_copied) {
                copies.sessions.push(session.save(&mut copies.sockets));
            }
        })
    }

    fn pages(
        &self,
        copy: impl Fn(&mut Table, usize, &mut Copies) + Copy,
    ) -> impl Iterator<Item = Copies> {
        self.tables.iter().flat_map(move |table| {
            let page = move |first: usize| {
                let mut table = table.0.lock();
                let mut copies = Copies::default();
                let slots = first..table.capacity().min(first + PAGE);
                slots.clone().for_each(|slot| copy(&mut table, slot, &mut copies));
                MutexGuard::unlock_fair(table);
                (!slots.is_empty()).then_some(copies)
            };
            (0..).step_by(PAGE).map_while(page).filter(|copies| !copies.sessions.is_empty())
        })
    }

    /// Takes in a session of the process before, in place of any earlier copy. The workers must
    /// not be listening yet.
    pub fn restore(&self, session: Session) {
        self.forget(&session.flow);
        let worker = session.flow.spread() % self.tables.len();
        self.claim(session.flow, worker).ok();
        self.table(worker).insert(session);
    }

    /// Drops a copy, with no word to anybody.
    pub fn forget(&self, flow: &Flow) {
        let Some(worker) = self.shard(flow).remove(flow) else { return };
        let mut table = self.table(worker as usize);
        if let Some(slot) = table.find(flow) {
            table.remove(slot);
        }
    }
}
