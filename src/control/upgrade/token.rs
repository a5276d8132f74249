//! Decides who has a batch of connections, with no need for the other process to be alive or to
//! answer: both hold the token, and only one can take it.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::event::{EventfdFlags, eventfd};

/// An event counter that stands at 1, which a read sets to 0.
pub struct BatchToken(OwnedFd);

impl BatchToken {
    pub fn new() -> io::Result<Self> {
        Ok(Self(eventfd(1, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?))
    }

    /// Returns whether this process has got it.
    pub fn take(self) -> bool {
        rustix::io::read(&self.0, &mut [0; 8]).is_ok()
    }
}

impl From<OwnedFd> for BatchToken {
    fn from(fd: OwnedFd) -> Self {
        Self(fd)
    }
}

impl AsFd for BatchToken {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
