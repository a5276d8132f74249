//! What every algorithm takes as its input.

use std::sync::Arc;

/// All that placement knows of a backend.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub name: Arc<str>,
    /// At least 1.
    pub weight: u32,
}
