//! Tests that need other programs, or root. `cargo test -- --ignored` runs them, and each fails if
//! what it needs is missing.

mod browser;
mod chains;
mod debian;
mod devices;
mod faults;
mod imports;
mod kubernetes;
mod names;
mod network;
mod peers;
mod programs;
mod recipes;
mod scaling;
mod store;
mod systemd;
mod tls;
mod udp;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// The user `nobody`.
const NOBODY: u32 = 65_534;

/// For tests that would take both cores from each other.
fn alone() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}
