//! The machine's source ports, of which each session takes one.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::clock::Time;
use crate::proxy::descriptors::CountedSession;

const RANGE: &str = "/proc/sys/net/ipv4/ip_local_port_range";
/// Ports that no new session gets, so that checks and name lookups still work.
const RESERVE: u64 = 1024;
/// To find that no source port is free, the kernel looks at them all. A flood must not have a
/// worker do that for each datagram.
const SHORTAGE_PAUSE: Duration = Duration::from_millis(100);

/// 0 until the range has been read.
static FOR_SESSIONS: AtomicU64 = AtomicU64::new(0);
static SHORT_UNTIL: AtomicU64 = AtomicU64::new(0);

/// The range can be changed from outside, so this is done again whenever a session is refused.
pub fn read_range() {
    let count = std::fs::read_to_string(RANGE).ok().and_then(|text| {
        let mut ends = text.split_whitespace().map(|end| end.parse::<u64>().ok());
        let first = ends.next()??;
        let last = ends.next()??;
        Some(last.checked_sub(first)? + 1)
    });
    FOR_SESSIONS.store(count.map_or(u64::MAX, |count| count - RESERVE.min(count / 4)), Relaxed);
}

pub fn note_shortage(now: Time) {
    SHORT_UNTIL.store((now + SHORTAGE_PAUSE).0, Relaxed);
}

/// Whether a session can begin. Each of its pool's `source` addresses has a range of its own.
#[inline]
pub fn has_room(sources: impl FnOnce() -> usize, now: Time) -> bool {
    if FOR_SESSIONS.load(Relaxed) == 0 {
        read_range();
    }
    let taken = CountedSession::count();
    let limit = FOR_SESSIONS.load(Relaxed);
    now >= Time(SHORT_UNTIL.load(Relaxed))
        && (taken < limit || taken < limit.saturating_mul(sources() as u64))
}
