//! The ways in which a connection ends.

use serde::{Deserialize, Serialize};

use crate::pool::Unavailable;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Party {
    Client,
    Backend,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Close {
    /// Both streams ended; this party's first.
    Ended(Party),
    /// This party's socket failed, by a reset or by keepalive. The other gets a reset.
    Reset(Party),
    Refused(Refusal),
    Cut(Cut),
}

/// Why a client got no backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Refusal {
    Denied,
    UntrustedProxy,
    BadProxyHeader,
    MaxConnections,
    MaxConnectionsPerClient,
    ConnectRatePerClient,
    TlsHandshake,
    NoKey,
    NoRoute,
    NoBackend,
    QueueFull,
    QueueTimeout,
    RetryBudget,
}

/// Why ringway ended a connection that was open.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Cut {
    IdleTimeout,
    /// By `on_down` or `drain_timeout`.
    Evicted,
    Rebalanced,
    Shutdown,
    InternalError,
}

impl Party {
    pub fn other(self) -> Self {
        match self {
            Self::Client => Self::Backend,
            Self::Backend => Self::Client,
        }
    }
}

impl Refusal {
    pub const ALL: [Self; 13] = [
        Self::Denied,
        Self::UntrustedProxy,
        Self::BadProxyHeader,
        Self::MaxConnections,
        Self::MaxConnectionsPerClient,
        Self::ConnectRatePerClient,
        Self::TlsHandshake,
        Self::NoKey,
        Self::NoRoute,
        Self::NoBackend,
        Self::QueueFull,
        Self::QueueTimeout,
        Self::RetryBudget,
    ];
}

impl From<Refusal> for Close {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<Unavailable> for Refusal {
    fn from(why: Unavailable) -> Self {
        match why {
            Unavailable::NoBackend => Self::NoBackend,
            Unavailable::QueueFull => Self::QueueFull,
            Unavailable::QueueTimeout => Self::QueueTimeout,
            Unavailable::RetryBudget => Self::RetryBudget,
        }
    }
}

impl From<Unavailable> for Close {
    fn from(why: Unavailable) -> Self {
        Self::Refused(why.into())
    }
}
