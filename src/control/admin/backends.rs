//! The commands that move clients off and onto backends: `drain`, `enable` and `rebalance`.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tokio::time::{Instant, sleep, sleep_until};
use tracing::info;

use super::Response;
use super::caller::{Caller, TICK};
use super::commands::Commands;
use crate::clock::Time;
use crate::control::event::Event;
use crate::pool::{Action, BackendState, Move, Pool, Survey, Target};
use crate::text::{count, quoted, suggest, word};

/// Timers are coarse, so `rebalance` makes up for this much lateness; for a stall it does not.
const LATENESS: Duration = Duration::from_millis(10);

impl Commands {
    /// Takes a backend's name or address, and returns what that stands for.
    async fn set_drain(
        &self,
        pool: &Pool,
        typed: &str,
        action: Action,
        caller: &mut Caller,
    ) -> Result<Vec<Target>> {
        caller.during("waiting for an upgrade", self.ask(Event::Turn)).await??;
        let targets = pool.find_targets(typed);
        if targets.is_empty() {
            // The address that looks most alike is that of another server.
            let like = if typed.contains(':') { "" } else { typed };
            let known = pool.view().backends;
            let help = suggest(like, known.keys().map(|name| &**name));
            bail!("unknown backend {}; {help}", quoted(typed));
        }
        pool.set_drain(&targets, action, Time::now());
        let store = self.running.load().store.as_ref().map(|store| store.view());
        if let Some(store) = store.filter(|store| !store.state.takes_writes()) {
            let state = word(store.state);
            let warning = format!("the store is {state}; other instances follow once it is back");
            caller.warn(warning).await?;
        }
        Ok(targets)
    }

    pub async fn enable(&self, pool: &Pool, typed: &str, caller: &mut Caller) -> Result<()> {
        for target in self.set_drain(pool, typed, Action::Enable, caller).await? {
            let mut backends = pool.view_of(&target);
            if backends.is_empty() || backends.values().any(|it| it.state == BackendState::Up) {
                caller.say(format!("{} is enabled", target.name)).await?;
            }
            if let Some(entry) = pool.drained_entry(&target) {
                caller
                    .warn(format!(
                        "any other address of {entry} stays drained, until you enable it by name"
                    ))
                    .await?;
            }
            backends.retain(|_, backend| backend.state != BackendState::Up);
            for (name, backend) in backends {
                let reason = backend.reason.map(|it| format!(": {it}")).unwrap_or_default();
                let state = word(backend.state);
                caller.warn(format!("{name} is enabled, but still {state}{reason}")).await?;
            }
        }
        Ok(())
    }

    pub async fn drain(
        &self,
        pool: &Pool,
        typed: &str,
        wait: bool,
        caller: &mut Caller,
    ) -> Result<()> {
        let targets = self.set_drain(pool, typed, Action::Drain, caller).await?;
        for target in &targets {
            let left = count(pool.drain_progress(target).connections as usize, "connection");
            caller.say(format!("{} is draining: {left} left", target.name)).await?;
        }
        if pool.serving() == 0 {
            caller.warn("no backend of this pool takes clients now").await?;
        }
        if wait {
            for target in &targets {
                wait_until_drained(pool, target, caller).await?;
            }
        }
        Ok(())
    }

    /// It stops if the caller goes away.
    pub async fn rebalance(
        &self,
        name: &str,
        rate: f64,
        dry_run: bool,
        caller: &mut Caller,
    ) -> Result<()> {
        let pool = self.running.load().hashing_pool(name)?;
        let pause =
            Duration::try_from_secs_f64(1.0 / rate).ok().filter(|pause| pause.as_secs() <= 86_400);
        let pause = pause.context("the rate must be at least one a day")?;
        caller.during("waiting for an upgrade", self.ask(Event::AllConnectionsHere)).await??;
        let _running = pool.begin_rebalance();
        let misplaced = self.workers.misplaced(&pool, Survey::default());
        let misplaced = caller.during("looking", misplaced).await?;
        let total = misplaced.len();
        let held = count(pool.connections() as usize, "connection");
        if dry_run {
            return caller.say(format!("{total} of {held} would be closed")).await;
        }

        let mut left = VecDeque::from(misplaced);
        let mut closed = 0;
        let mut next_at = Instant::now();
        let mut shown_at = Instant::now();
        while let Some(id) = left.pop_front() {
            let progress = format!("closed {closed} of {total}");
            caller.during(&progress, sleep_until(next_at)).await?;
            if shown_at.elapsed() >= TICK {
                caller.send(Response::Progress(progress)).await?;
                shown_at = Instant::now();
            }
            match self.workers.rebalance(id).await {
                Move::Close => {
                    closed += 1;
                    next_at = (next_at + pause).max(Instant::now() - LATENESS);
                }
                Move::Keep => {}
                Move::AskAgainAt(at) => {
                    left.push_front(id);
                    next_at = at.instant();
                }
            }
        }
        info!(pool = name, closed, "rebalanced");
        caller.say(format!("closed {closed} of {held}")).await
    }
}

async fn wait_until_drained(pool: &Pool, target: &Target, caller: &mut Caller) -> Result<()> {
    loop {
        let progress = pool.drain_progress(target);
        if progress.connections == 0 {
            return caller.say(format!("{} is drained", target.name)).await;
        }
        ensure!(progress.is_closed, "{} was enabled again", target.name);
        let left = count(progress.connections as usize, "connection");
        caller.send(Response::Progress(format!("{left} left"))).await?;
        sleep(TICK).await;
    }
}
