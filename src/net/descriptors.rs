//! The ledger of this process's file descriptors.
//!
//! Whatever holds a descriptor enters it here under a [`Use`], and whatever can grow asks first.
//! `shares` has the rules that keep one use from starving another. `waiting` is for the tasks that
//! wait their turn instead of being refused.

mod shares;
mod waiting;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use rustix::process::{Resource, getrlimit};
use serde::Serialize;

use shares::Ledger;
pub use shares::{FOR_A_CONNECTION, Shortage, Use};
pub use waiting::{Lane, wait_for};

/// Linux's own ceiling. It stands in for "no limit", and keeps every sum far from overflowing.
const MAX_LIMIT: u64 = 1 << 31;

static LIMIT: AtomicU64 = AtomicU64::new(MAX_LIMIT);
static HELD: [AtomicU64; Use::ALL.len()] = [const { AtomicU64::new(0) }; Use::ALL.len()];
/// For connections that the process before an upgrade has yet to hand over.
static PROMISED: AtomicU64 = AtomicU64::new(0);
static SERVES_UDP: AtomicBool = AtomicBool::new(false);

/// The limit can be changed from outside, so it is read again at each reload and each shortage.
pub fn read_limit() {
    LIMIT.store(getrlimit(Resource::Nofile).current.unwrap_or(MAX_LIMIT).min(MAX_LIMIT), Relaxed);
}

/// A share is kept for UDP sessions only while some listener can have any.
pub fn set_serves_udp(serves_udp: bool) {
    SERVES_UDP.store(serves_udp, Relaxed);
}

/// The ledger without the connections that are still to be handed over.
#[inline]
fn in_this_process() -> Ledger {
    Ledger {
        limit: LIMIT.load(Relaxed),
        held: std::array::from_fn(|index| HELD[index].load(SeqCst)),
        serves_udp: SERVES_UDP.load(Relaxed),
    }
}

#[inline]
fn current() -> Ledger {
    in_this_process().with(Use::Connections, PROMISED.load(Relaxed))
}

/// Enters descriptors without asking: they are open already, or their number is fixed.
#[inline]
pub fn add(purpose: Use, count: u64) {
    HELD[purpose as usize].fetch_add(count, SeqCst);
}

/// Enters descriptors that are about to be opened, if the shares allow it.
#[inline]
pub fn try_add(purpose: Use, count: u64) -> bool {
    // Adding comes before looking, so that two threads cannot both take the last descriptor.
    add(purpose, count);
    let is_allowed = current().allows(purpose);
    if !is_allowed {
        remove(purpose, count);
    }
    is_allowed
}

#[inline]
pub fn remove(purpose: Use, count: u64) {
    HELD[purpose as usize].fetch_sub(count, SeqCst);
}

pub fn has_room_for(purpose: Use, count: u64) -> bool {
    current().with(purpose, count).allows(purpose)
}

/// Whether an upgrade may bring these descriptors in. Its clients are connected already, so they
/// come before all but the minimum of each other use.
pub fn has_room_for_handed_over(count: u64) -> bool {
    in_this_process().with(Use::Connections, count).check_minimums().is_ok()
}

/// The most that `purpose` may hold, however many descriptors are free.
pub fn maximum(purpose: Use) -> u64 {
    current().share(purpose).maximum
}

/// Descriptors that stay in the ledger until this is dropped.
pub struct Held {
    purpose: Use,
    count: u64,
}

impl Held {
    /// As [`add`].
    pub fn new(purpose: Use, count: u64) -> Self {
        add(purpose, count);
        Self { purpose, count }
    }

    /// As [`try_add`].
    pub fn if_room(purpose: Use, count: u64) -> Option<Self> {
        try_add(purpose, count).then(|| Self { purpose, count })
    }

    /// For what a configuration cannot run without. It may use all but the others' minimums.
    pub fn essential(purpose: Use, count: u64) -> Result<Self, Shortage> {
        let held = Self::new(purpose, count);
        if count > 0 {
            current().check_minimums()?;
        }
        Ok(held)
    }

    /// Grows by `count`, if the shares allow it.
    pub fn try_grow(&mut self, count: u64) -> bool {
        let has_grown = try_add(self.purpose, count);
        if has_grown {
            self.count += count;
        }
        has_grown
    }

    /// Changes the count without asking.
    pub fn set(&mut self, count: u64) {
        add(self.purpose, count.saturating_sub(self.count));
        remove(self.purpose, self.count.saturating_sub(count));
        self.count = count;
    }

    pub fn count(&self) -> u64 {
        self.count
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        remove(self.purpose, self.count);
        waiting::note_release(self.purpose);
    }
}

/// Keeps room for a connection that the process before an upgrade has yet to hand over.
pub struct Promised(());

impl Promised {
    pub fn new() -> Self {
        PROMISED.fetch_add(FOR_A_CONNECTION, Relaxed);
        Self(())
    }
}

impl Drop for Promised {
    fn drop(&mut self) {
        PROMISED.fetch_sub(FOR_A_CONNECTION, Relaxed);
    }
}

/// The ledger as `status` shows it.
#[derive(Serialize)]
pub struct DescriptorsView {
    pub limit: u64,
    pub used: BTreeMap<Use, u64>,
    /// How many more TCP clients could be let in now.
    pub room_for_connections: u64,
}

pub fn view() -> DescriptorsView {
    read_limit();
    let ledger = current();
    DescriptorsView {
        limit: ledger.limit,
        used: Use::ALL.into_iter().zip(ledger.held).collect(),
        room_for_connections: ledger.room_for_connections(),
    }
}

#[inline]
pub fn held(purpose: Use) -> u64 {
    HELD[purpose as usize].load(Relaxed)
}
