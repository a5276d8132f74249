//! The process's descriptors, counted ahead: a client is let in only if it can also be dialled.

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rustix::process::{Resource, getrlimit};

/// Descriptors that no new client gets, so that checks and commands still work.
const RESERVE: u64 = 64;
/// The client's and the backend's, whether or not that has been dialled yet.
pub const FOR_A_CONNECTION: u64 = 2;
pub const FOR_A_PIPE: u64 = 2;

/// Where the reserve begins.
static CEILING: AtomicU64 = AtomicU64::new(u64::MAX);
/// Where the last quarter of the reserve begins.
static LAST_RESORT: AtomicU64 = AtomicU64::new(u64::MAX);
static COUNTED: AtomicU64 = AtomicU64::new(0);
/// How many of the counted descriptors belong to UDP sessions.
static OF_SESSIONS: AtomicU64 = AtomicU64::new(0);

/// The limit can be changed from outside, so this is done again whenever it has been met.
pub fn read_limit() {
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let reserve = RESERVE.min(limit / 4);
    CEILING.store(limit - reserve, Relaxed);
    LAST_RESORT.store(limit - reserve / 4, Relaxed);
}

#[inline]
pub fn has_room_for(count: u64) -> bool {
    COUNTED.load(Relaxed) + count <= CEILING.load(Relaxed)
}

/// Whether this descriptor lies in the last quarter of the reserve. The kernel gives out the lowest
/// free number, so a high one shows that nearly all are taken, counted or not.
pub fn is_among_the_last(fd: &OwnedFd) -> bool {
    fd.as_raw_fd() as u64 >= LAST_RESORT.load(Relaxed)
}

/// Counts so many descriptors for as long as it lives. It takes no space in its owner.
pub struct Counted<const COUNT: u64>(());

impl<const COUNT: u64> Counted<COUNT> {
    #[inline]
    pub fn new() -> Self {
        COUNTED.fetch_add(COUNT, Relaxed);
        Self(())
    }
}

impl<const COUNT: u64> Drop for Counted<COUNT> {
    #[inline]
    fn drop(&mut self) {
        COUNTED.fetch_sub(COUNT, Relaxed);
    }
}

/// Counts a UDP session's descriptor for as long as it lives.
pub struct CountedSession(Counted<1>);

impl CountedSession {
    pub fn new() -> Self {
        OF_SESSIONS.fetch_add(1, Relaxed);
        Self(Counted::new())
    }

    pub fn count() -> u64 {
        OF_SESSIONS.load(Relaxed)
    }

    /// Anybody can forge sessions, so they leave as many descriptors free as they take.
    pub fn if_room() -> Option<Self> {
        has_room_for(OF_SESSIONS.load(Relaxed) + 2).then(Self::new)
    }
}

impl Drop for CountedSession {
    fn drop(&mut self) {
        OF_SESSIONS.fetch_sub(1, Relaxed);
    }
}
