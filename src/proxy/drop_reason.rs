//! The reasons for which a datagram is dropped.

use std::io;

use serde::{Deserialize, Serialize};

use super::close::Refusal;
use crate::net::dial::{self, Blame};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DropReason {
    /// By the kernel, at a listening socket: mostly for a full buffer.
    KernelFromClient,
    /// Likewise, at a session's socket.
    KernelFromBackend,
    /// There is no descriptor or source port to spare for its session.
    NoSocket,
    /// Too much is held already for sessions that wait for a backend.
    HoldFull,
    SendBufferFull,
    TooLarge,
    Unreachable,
    /// It reached a session's socket in the instant before that was connected.
    WrongSender,
    /// Its session ended while it was held, or left its backend before it was read.
    SessionEnded,
    Stopping,
    #[serde(untagged)]
    Refused(Refusal),
}

impl DropReason {
    pub fn all() -> impl Iterator<Item = Self> {
        let own = [
            Self::KernelFromClient,
            Self::KernelFromBackend,
            Self::NoSocket,
            Self::HoldFull,
            Self::SendBufferFull,
            Self::TooLarge,
            Self::Unreachable,
            Self::WrongSender,
            Self::SessionEnded,
            Self::Stopping,
        ];
        let refusals = [
            Refusal::Denied,
            Refusal::MaxConnections,
            Refusal::MaxConnectionsPerClient,
            Refusal::ConnectRatePerClient,
            Refusal::NoKey,
            Refusal::NoRoute,
            Refusal::NoBackend,
            Refusal::QueueFull,
            Refusal::QueueTimeout,
        ];
        own.into_iter().chain(refusals.map(Self::Refused))
    }

    /// For an error of a UDP socket.
    pub(super) fn of(error: &io::Error) -> Self {
        match dial::blame(error) {
            _ if error.raw_os_error() == Some(libc::EMSGSIZE) => Self::TooLarge,
            Blame::Busy | Blame::NoPort => Self::SendBufferFull,
            Blame::Backend => Self::Unreachable,
        }
    }
}
