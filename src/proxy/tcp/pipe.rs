//! Large pipes for `splice`, lent to a direction only while it has bytes in flight.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::LazyLock;
use std::time::Duration;

use rustix::io::Errno;
use rustix::pipe::{PipeFlags, SpliceFlags, fcntl_setpipe_size, pipe_with, splice};

use super::side::Side;
use crate::clock::Time;
use crate::net::descriptors::{self, Held, Use};

/// The most that an ordinary user gets by default.
const FULL_SIZE: usize = 1 << 20;
/// A smaller pipe is no better than copying.
const MIN_SIZE: usize = 1 << 18;
/// A pipe is held between wake-ups only by a slow reader, so a worker needs few spares.
const MAX_SPARE_PIPES: usize = 4;
/// After a pipe has been refused, copying goes on this long before another is asked for.
const BACK_OFF: Duration = Duration::from_secs(1);

/// A descriptor for each end.
const FOR_A_PIPE: u64 = 2;

/// Past `pipe-user-pages-soft`, all of a user's new pipes shrink, other programs' too. A quarter
/// of it is left to them.
static MAX_OPEN: LazyLock<usize> = LazyLock::new(|| {
    const DEFAULT_PAGES: usize = 16_384;
    const PAGES_PER_PIPE: usize = FULL_SIZE / 4096;
    const MAX_PIPES: usize = 1024;
    let setting = std::fs::read_to_string("/proc/sys/fs/pipe-user-pages-soft").ok();
    let pages = setting.and_then(|pages| pages.trim().parse().ok()).unwrap_or(DEFAULT_PAGES);
    let is_unlimited = pages == 0;
    if is_unlimited {
        return MAX_PIPES;
    }
    let our_pages = pages / 4 * 3;
    (our_pages / PAGES_PER_PIPE).min(MAX_PIPES)
});

pub struct Pipe {
    read: OwnedFd,
    write: OwnedFd,
    /// The bytes in it.
    held: usize,
}

impl Pipe {
    pub fn from_parts([read, write]: [OwnedFd; 2], held: usize) -> Self {
        descriptors::add(Use::Pipes, FOR_A_PIPE);
        Self { read, write, held }
    }

    pub fn ends(&self) -> [BorrowedFd<'_>; 2] {
        [self.read.as_fd(), self.write.as_fd()]
    }

    pub fn held(&self) -> usize {
        self.held
    }

    /// Moves bytes from a socket into this pipe, which must be empty: in any other, `EAGAIN` could
    /// mean a full pipe. 0 proves nothing, for `splice` also stops at an urgent byte.
    pub fn fill(&mut self, from: &Side) -> Result<usize, Errno> {
        self.held = match splice(from, None, &self.write, None, FULL_SIZE, SpliceFlags::NONBLOCK) {
            Err(Errno::AGAIN) => 0,
            result => result?,
        };
        Ok(self.held)
    }

    /// Returns how much the socket took. `SPLICE_F_MORE` is never set: it holds a last small
    /// segment back for 200 ms.
    pub fn drain(&mut self, to: &mut Side) -> Result<usize, Errno> {
        let before = self.held;
        while to.writable && self.held > 0 {
            match splice(&self.read, None, &*to, None, self.held, SpliceFlags::NONBLOCK) {
                Ok(0) => return Err(Errno::PIPE),
                Ok(count) => self.held -= count,
                Err(Errno::AGAIN) => to.writable = false,
                Err(error) => return Err(error),
            }
        }
        Ok(before - self.held)
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        descriptors::remove(Use::Pipes, FOR_A_PIPE);
    }
}

/// A worker's empty pipes.
#[derive(Default)]
pub struct Pipes {
    spare: Vec<Pipe>,
    refused_until: Time,
    used: bool,
}

impl Pipes {
    /// `None` means copy.
    pub fn take(&mut self, now: Time) -> Option<Pipe> {
        self.used = true;
        if let Some(spare) = self.spare.pop() {
            return Some(spare);
        }
        let open_pipes = descriptors::held(Use::Pipes) / FOR_A_PIPE;
        if now < self.refused_until || open_pipes >= *MAX_OPEN as u64 {
            return None;
        }
        let pipe = open();
        if pipe.is_none() {
            self.refused_until = now + BACK_OFF;
            descriptors::read_limit();
        }
        pipe
    }

    pub fn give_back(&mut self, pipe: Pipe) {
        if pipe.held == 0 && self.spare.len() < MAX_SPARE_PIPES {
            self.spare.push(pipe);
        }
    }

    /// Closes the spares if none was needed since the last call.
    pub fn trim(&mut self) {
        if !self.used {
            self.spare.clear();
        }
        self.used = false;
    }

    pub fn is_empty(&self) -> bool {
        self.spare.is_empty()
    }
}

fn open() -> Option<Pipe> {
    // This keeps the room until the pipe has entered itself in the ledger.
    let _room = Held::if_room(Use::Pipes, FOR_A_PIPE)?;
    let (read, write) = pipe_with(PipeFlags::NONBLOCK | PipeFlags::CLOEXEC).ok()?;
    for size in [FULL_SIZE, MIN_SIZE] {
        let given = fcntl_setpipe_size(&write, size);
        if given.is_ok_and(|given| given >= size) {
            return Some(Pipe::from_parts([read, write], 0));
        }
    }
    None
}
