//! When a backend is checked, and what the pool is told.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};
use tracing::warn;

use super::mysql;
use super::probe::{Entry, Outcome, Probe};
use crate::clock::Time;
use crate::config::Protocol;
use crate::log::REPEATS;
use crate::net::descriptors::{Lane, Use};
use crate::net::dial::{self, Blame};
use crate::placement::fraction;
use crate::pool::{Backend, Pool};
use crate::text::reason;

/// The longest that a slow backend may hold up its next check, to finish an answer.
const MAX_GRACE: Duration = Duration::from_millis(500);

/// Where a pool's checks wait for their descriptors. Backends whose last check timed out have a
/// lane of their own, so that they do not delay the checks of those that answer.
#[derive(Clone)]
pub struct Lanes {
    prompt: Arc<Lane>,
    slow: Arc<Lane>,
}

impl Lanes {
    pub fn new() -> Self {
        Self { prompt: Lane::new(Use::Checks), slow: Lane::new(Use::Checks) }
    }
}

/// Checks `backend` after `delay`, and then at every interval.
pub async fn repeat(pool: Arc<Pool>, backend: Arc<Backend>, lanes: Lanes, delay: Duration) {
    sleep(delay).await;
    // The second check comes at a moment of the backend's own, which spreads all later ones.
    let first_stretch = 0.5 + fraction(backend.address.to_string().as_bytes(), &backend.entry);
    let mut memory = mysql::Memory::default();
    let mut has_warned = false;
    let mut lane = &lanes.prompt;
    for turn in 0.. {
        // The time-out begins after this wait, which is not the backend's doing.
        let descriptor = Box::pin(lane.take()).await;
        let started = Instant::now();
        let dialed_at = Time::now();
        let settings = pool.settings().clone();
        let Some(rule) = &*settings.health_check else { return };
        let stretch = if turn == 0 { first_stretch } else { 1.0 };
        let next = started + rule.interval.0.mul_f64(stretch);
        let deadline = started + rule.timeout.0;

        let probe = Probe {
            backend: &backend,
            pool: &settings,
            rule,
            turn,
            deadline,
            entry: pool.with_entry(&backend, Entry::of).unwrap_or_default(),
        };
        let Outcome { verdict, refusal, unfinished } = probe.run(&mut memory).await;
        if let Some(reason) = refusal.as_deref().filter(|_| !has_warned) {
            warn_of_refusal(&pool, &backend, reason);
        }
        has_warned = refusal.is_some();
        let could_not_connect = verdict.as_ref().is_err_and(|it| it.kind() == ErrorKind::TimedOut);
        let is_only_busy = could_not_connect
            && rule.protocol == Protocol::Tcp
            && probe.is_on_own_port()
            && pool.has_connected_since(&backend, dialed_at);
        if !is_only_busy {
            report(&pool, &backend, verdict);
        }
        drop(settings);
        if let Some(connection) = unfinished {
            // A slow answer has used up the interval, and its rest may be as slow.
            let grace = started.elapsed().min(MAX_GRACE);
            connection.close(next.max(Instant::now() + grace)).await;
        }
        drop(descriptor);
        lane = if Instant::now() < deadline { &lanes.prompt } else { &lanes.slow };
        sleep_until(next).await;
    }
}

fn report(pool: &Pool, backend: &Backend, verdict: io::Result<()>) {
    let Err(error) = verdict else { return pool.checked(backend, Ok(()), Time::now()) };
    let reason = reason(&error);
    if dial::blame(&error) == Blame::Backend {
        pool.checked(backend, Err(&reason), Time::now());
    } else {
        let pool = &**pool.name();
        warn!(target: REPEATS, pool, backend = &*backend.entry, reason, "cannot check");
    }
}

fn warn_of_refusal(pool: &Pool, backend: &Backend, reason: &str) {
    let pool = &**pool.name();
    let backend = &*backend.entry;
    warn!(target: REPEATS, pool, backend, reason, "the check passes, but its login is refused");
}
