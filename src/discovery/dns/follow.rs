//! Following one name: when to ask again, and what the pool is told.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, timeout};
use tracing::{info, warn};

use super::Failure;
use super::resolve::{self, Provenance, Resolved};
use crate::clock::Time;
use crate::config::Host;
use crate::pool::{Answer, Pool};

/// A TTL of 0 must not become a stream of queries, nor a huge one hide a change for days.
const SOONEST: Duration = Duration::from_secs(1);
const LATEST: Duration = Duration::from_secs(3600);
/// After failures, the wait doubles up to this.
const MAX_RETRY_DELAY: Duration = Duration::from_secs(8);

/// Keeps addresses out of a pool, whatever DNS says.
pub trait Screen: Send + Sync {
    /// Why the pool must not have a backend at `address`, if it must not.
    fn objection(&self, pool: &str, address: SocketAddr) -> Option<String>;
}

pub struct Follower {
    pool: Arc<Pool>,
    host: Host,
    screen: Arc<dyn Screen>,
    provenance: Provenance,
    /// The last wait, while look-ups go wrong.
    retry: Option<Duration>,
    /// When DNS first said that the name has no address, if it has given none since.
    denied_since: Option<Instant>,
}

impl Follower {
    pub fn new(pool: Arc<Pool>, host: Host, screen: Arc<dyn Screen>) -> Self {
        Self {
            pool,
            host,
            screen,
            provenance: Provenance::default(),
            retry: None,
            denied_since: None,
        }
    }

    /// Asks whenever the last answer has run out, and after each reload.
    pub async fn run(mut self, mut reloads: watch::Receiver<()>) {
        loop {
            let servers = self.pool.settings().resolver.clone();
            let last = self.pool.last_answers(&self.host);
            // Boxed, or the task would be as large as a look-up for all the time that it sleeps.
            let look_up = Box::pin(resolve::look_up(&servers, &self.host, &last, &self.provenance));
            let wait = match look_up.await {
                Ok(resolved) => self.accept(resolved, last),
                Err(failure) => self.fail(&failure, last),
            };
            if let Ok(Err(_)) = timeout(wait, reloads.changed()).await {
                return;
            }
        }
    }

    /// Returns how long to wait.
    fn accept(&mut self, resolved: Resolved, last: Vec<Answer>) -> Duration {
        let Resolved { mut answers, ttl, trouble, provenance } = resolved;
        self.denied_since = None;
        let objection = self.screen_out(&mut answers);
        if let Some(objection) = &objection
            && answers.is_empty()
        {
            return self.fail(objection, last);
        }

        self.provenance = provenance;
        let trouble = objection.or(trouble);
        let addresses = answers.len();
        let has_changed = self.pool.resolved(&self.host, answers, Time::now());
        let has_recovered = self.retry.is_some() && trouble.is_none();
        if has_changed || has_recovered {
            info!(pool = &**self.pool.name(), name = &*self.host.name, addresses, "name resolved");
        }
        let wait = ttl.clamp(SOONEST, LATEST);
        match trouble {
            Some(failure) => wait.min(self.report(&failure)),
            None => {
                self.retry = None;
                wait
            }
        }
    }

    /// Returns how long to wait.
    fn fail(&mut self, failure: &Failure, mut last: Vec<Answer>) -> Duration {
        // An upgrade may have put a listener where the name has long pointed.
        if self.screen_out(&mut last).is_some() {
            self.pool.resolved(&self.host, last.clone(), Time::now());
        }
        let time_left = if failure.is_denial() {
            self.count_denial()
        } else {
            // Silence says nothing of the name.
            self.denied_since = None;
            None
        };
        if time_left == Some(Duration::ZERO) && !last.is_empty() {
            self.pool.resolved(&self.host, Vec::new(), Time::now());
            let pool = &**self.pool.name();
            warn!(pool, name = &*self.host.name, "name expired; dropping its addresses");
        }
        let retry = self.report(failure);
        match time_left {
            Some(left) if !left.is_zero() => retry.min(left),
            _ => retry,
        }
    }

    /// Returns the time until the name expires, if it is to.
    fn count_denial(&mut self) -> Option<Duration> {
        let since = *self.denied_since.get_or_insert_with(Instant::now);
        let expiry = self.pool.settings().name_expiry.0?;
        Some(expiry.0.saturating_sub(since.elapsed()))
    }

    /// Removes the addresses that the pool must not have, and says why if there were any.
    fn screen_out(&self, answers: &mut Vec<Answer>) -> Option<Failure> {
        let mut objection = None;
        for answer in std::mem::take(answers) {
            match self.screen.objection(self.pool.name(), answer.address) {
                Some(reason) => objection = Some(Failure::Other(reason)),
                None => answers.push(answer),
            }
        }
        objection
    }

    /// Shows the failure, logs the first of a run, and returns the wait before the next try.
    fn report(&mut self, failure: &Failure) -> Duration {
        let reason = failure.to_string();
        self.pool.lookup_failed(&self.host, &reason);
        if self.retry.is_none() {
            let pool = &**self.pool.name();
            warn!(pool, name = &*self.host.name, reason, "cannot resolve; keeping what is known");
        }
        let wait = self.retry.map_or(SOONEST, |wait| (wait * 2).min(MAX_RETRY_DELAY));
        self.retry = Some(wait);
        wait
    }
}
