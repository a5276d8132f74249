//! Why a connection stops running. It converts from each way to end, so that `?` serves for both.

use crate::proxy::close::Close;

/// What the worker is to do with a connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Next {
    /// Wait for a socket, the queue or the deadline.
    Wait,
    /// Come back after the others have had a turn.
    Again,
    /// Come back in the turn of handshakes.
    Handshake,
    /// Do not wake it: it needs a pool, and an upgrade has given the pools to the new process.
    Park,
    Close(Close),
}

impl<T: Into<Close>> From<T> for Next {
    fn from(close: T) -> Self {
        Self::Close(close.into())
    }
}
