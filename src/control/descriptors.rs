//! Making room for many descriptors.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::net::descriptors::{self, Held, Use};

/// Services get 1,024 descriptors unless they ask for the rest.
pub fn raise_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).ok();
    descriptors::read_limit();
}

/// Enters in the ledger what the process has open before it serves: what its parent left it, and
/// what the signal handlers, the main log and the runtime have opened. `sockets` of them are
/// listening sockets from systemd, which are entered elsewhere.
pub fn count_own(sockets: usize) -> Held {
    /// The usual count, for a process that has no `/proc`.
    const USUAL: usize = 14;
    // The listing is itself one of them.
    let listed = |entries: std::fs::ReadDir| entries.count().saturating_sub(1 + sockets);
    Held::new(Use::Process, std::fs::read_dir("/proc/self/fd").map_or(USUAL, listed) as u64)
}

/// Grows the kernel's table of descriptors now. In a process with threads, each doubling stalls
/// the thread that causes it for tens of milliseconds.
pub fn reserve(count: u64) {
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(count);
    let highest = count.min(limit).saturating_sub(1);
    rustix::io::fcntl_dupfd_cloexec(std::io::stderr(), highest as i32).ok();
}

/// How many descriptors all of this user's epoll sets may hold.
pub fn max_watched() -> Option<usize> {
    std::fs::read_to_string("/proc/sys/fs/epoll/max_user_watches").ok()?.trim().parse().ok()
}
