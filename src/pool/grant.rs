//! The answers that a pool gives a client.

use std::sync::Arc;

use serde::Serialize;

use super::backends::{Backend, Trial};
use super::sticky::Digest;

/// Why a client got this backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Why {
    /// It is the key's first choice.
    Home,
    /// The first choice was at its bound or cap, or in its slow start.
    Spilled,
    /// The first choice was down, or failed.
    FailedOver,
    Sticky,
    /// No key was used.
    Balanced,
}

/// Why a client gets no backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unavailable {
    /// None could serve it, or it has used up its tries.
    NoBackend,
    QueueFull,
    QueueTimeout,
    RetryBudget,
}

/// Room on a backend, counted already. It must be released.
pub struct Grant {
    pub backend: Arc<Backend>,
    pub epoch: u32,
    pub why: Why,
    pub route: Option<Digest>,
    /// The route still leads elsewhere, and is to lead here if the backend answers.
    pub moves_route: bool,
    pub trial: Option<Trial>,
}

impl Grant {
    pub fn is_evicted(&self) -> bool {
        self.backend.epoch() != self.epoch
    }
}
