//! What must be true of the balancer, by its own account and by the kernel's.

use std::fmt;
use std::thread::sleep;
use std::time::Duration;

use serde_json::Value;

use crate::support::{Ringway, wait_for};

pub fn members(map: &Value) -> impl Iterator<Item = &Value> {
    map.as_object().into_iter().flat_map(|map| map.values())
}

/// Of every pool.
pub fn backends(status: &Value) -> impl Iterator<Item = &Value> {
    members(&status["pools"]).flat_map(|pool| members(&pool["backends"]))
}

pub fn wait_until_idle(ringway: &Ringway) {
    wait_for("every load count to be zero", || {
        let status = ringway.status();
        let (listeners, pools) = (members(&status["listeners"]), || members(&status["pools"]));
        listeners.chain(pools()).chain(backends(&status)).all(|it| it["active"] == 0)
            && pools().all(|pool| pool["queue"] == 0)
    });
}

/// A client cannot tell a refusal from a death that came at the same moment, but these counts can.
pub fn assert_nobody_was_refused(ringway: &Ringway) {
    let status = ringway.status();
    for (name, listener) in status["listeners"].as_object().unwrap() {
        let mut refused = listener["refused"].as_object().unwrap().clone();
        if name == "tls" && has_only_abandoned_handshakes(ringway) {
            refused.remove("tls_handshake");
        }
        assert!(refused.values().all(|count| *count == 0), "{name} refused clients: {refused:?}");
    }
}

/// The pool `secure` is a client of the listener `tls`. An upgrade hangs up on the handshakes that it
/// has begun with backends, and begins them again, so that listener sees some clients leave.
fn has_only_abandoned_handshakes(ringway: &Ringway) -> bool {
    let departures = ["the client left", "closed during", "connection reset", "broken pipe"];
    let log = ringway.log();
    let mut failures = log.lines().filter(|line| line.contains("TLS handshake failed"));
    failures.all(|line| departures.iter().any(|departure| line.contains(departure)))
}

pub struct Footprint {
    pub descriptors: usize,
    pub memory: u64,
}

impl Footprint {
    /// Checks come and go, so the least of several looks is what the process holds at rest.
    pub fn at_rest(ringway: &Ringway) -> Self {
        sleep(Duration::from_millis(2500));
        let process = ringway.process();
        let look = |_| {
            sleep(Duration::from_millis(7));
            process.descriptors().len()
        };
        Self { descriptors: (0..50).map(look).min().unwrap(), memory: process.memory() }
    }
}

impl fmt::Display for Footprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} descriptors, {} KiB", self.descriptors, self.memory / 1024)
    }
}
