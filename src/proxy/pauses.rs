//! Whether workers are leaving new clients in the kernel's queue for lack of descriptors.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde::Serialize;

static PAUSED_WORKERS: AtomicU64 = AtomicU64::new(0);
static PAUSES: AtomicU64 = AtomicU64::new(0);

/// A worker holds one for as long as it accepts nobody.
pub struct Pause(());

impl Pause {
    pub fn begin() -> Self {
        PAUSED_WORKERS.fetch_add(1, Relaxed);
        PAUSES.fetch_add(1, Relaxed);
        Self(())
    }
}

impl Drop for Pause {
    fn drop(&mut self) {
        PAUSED_WORKERS.fetch_sub(1, Relaxed);
    }
}

#[derive(Serialize)]
pub struct PausesView {
    pub accepts_paused: bool,
    /// How often a worker of this process has paused.
    pub accept_pauses: u64,
}

impl PausesView {
    pub fn now() -> Self {
        Self {
            accepts_paused: PAUSED_WORKERS.load(Relaxed) > 0,
            accept_pauses: PAUSES.load(Relaxed),
        }
    }
}
