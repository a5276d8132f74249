//! What clients and checks can show of a backend, over TCP and over UDP.
//!
//! Failures are counted by kind, and a success clears only the kinds that it disproves. So a
//! backend whose TCP port hangs is not excused by its UDP replies, nor the other way round.

use std::ops::{Index, IndexMut};

use crate::config::{HealthCheck, Protocol};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailureKind {
    /// A TCP connect was refused or timed out.
    Connect,
    /// A datagram was refused, mostly by "port unreachable".
    Refusal,
    /// A reply to a datagram was due, and the backend has sent none to anybody.
    Silence,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Success {
    Connected,
    Replied,
    /// A datagram was not refused. A machine that is switched off refuses none either.
    NotRefused,
}

/// Failures in a row, of each kind.
#[derive(Clone, Copy, Debug, Default)]
pub struct FailureCounts([u32; 3]);

impl Success {
    /// What it shows when such a check passes.
    pub fn of_check(check: &HealthCheck) -> Self {
        match check.protocol {
            Protocol::Tcp => Self::Connected,
            Protocol::Udp if check.awaits_answer() => Self::Replied,
            Protocol::Udp => Self::NotRefused,
        }
    }

    #[inline]
    fn disproves(self) -> &'static [FailureKind] {
        match self {
            Self::Connected => &[FailureKind::Connect],
            Self::Replied => &[FailureKind::Refusal, FailureKind::Silence],
            Self::NotRefused => &[FailureKind::Refusal],
        }
    }
}

impl FailureCounts {
    /// The failures that are left after a success.
    pub fn after(mut self, success: Success) -> Self {
        success.disproves().iter().for_each(|&kind| self[kind] = 0);
        self
    }

    #[inline]
    pub fn has_any_disproved_by(&self, success: Success) -> bool {
        success.disproves().iter().any(|&kind| self[kind] > 0)
    }

    pub fn are_all_below(self, limit: u32) -> bool {
        self.0.iter().all(|&count| count < limit)
    }
}

impl Index<FailureKind> for FailureCounts {
    type Output = u32;

    #[inline]
    fn index(&self, kind: FailureKind) -> &u32 {
        &self.0[kind as usize]
    }
}

impl IndexMut<FailureKind> for FailureCounts {
    fn index_mut(&mut self, kind: FailureKind) -> &mut u32 {
        &mut self.0[kind as usize]
    }
}
