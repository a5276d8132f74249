//! What each request does.

use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tokio::io::AsyncWriteExt;
use tokio::net::UnixStream;
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout};
use tracing::info;

use super::{Request, Response};
use crate::clock::Time;
use crate::control::event::{Applied, Event, Manner, Reply};
use crate::pool::Pool;
use crate::proxy::Workers;
use crate::report::{Plan, Shared, Status};
use crate::text::{count, quoted, suggest};

/// Between lines of progress. They also show when the caller has gone.
const TICK: Duration = Duration::from_millis(250);
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long `reload` waits for added backends to be checked, and so to take their keys.
const FIRST_CHECK_WAIT: Duration = Duration::from_millis(1500);

pub struct Session(pub UnixStream);

impl Session {
    pub(super) async fn send(&mut self, response: Response) -> Result<()> {
        let line = serde_json::to_string(&response)? + "\n";
        Ok(timeout(WRITE_TIMEOUT, self.0.write_all(line.as_bytes())).await??)
    }

    async fn say(&mut self, line: String) -> Result<()> {
        self.send(Response::Output(line + "\n")).await
    }

    /// Awaits `work`, showing `progress` if it takes a while.
    async fn during<T>(&mut self, progress: &str, work: impl Future<Output = T>) -> Result<T> {
        let (mut work, started) = (pin!(work), Instant::now());
        loop {
            if let Ok(result) = timeout(TICK, &mut work).await {
                return Ok(result);
            }
            self.send(Response::Progress(format!("{progress} ({}s)", started.elapsed().as_secs())))
                .await?;
        }
    }
}

pub struct Commands {
    pub file: PathBuf,
    pub running: Shared,
    pub workers: Workers,
    pub events: mpsc::Sender<Event>,
    pub is_upgrading: AtomicBool,
}

impl Commands {
    pub async fn run(&self, request: Request, session: &mut Session) -> Result<()> {
        let running = self.running.load_full();
        match request {
            Request::Reload { file } => self.reload(file.as_deref(), session).await,
            Request::Upgrade => {
                ensure!(!self.is_upgrading.swap(true, Relaxed), "an upgrade is already under way");
                let upgrade = self.ask(|reply| Event::Upgrade(Some(reply)));
                let pid = session.during("upgrading", upgrade).await??;
                session
                    .say(format!("upgraded: pid {} handed over to pid {pid}", std::process::id()))
                    .await
            }
            Request::Reopen => session.during("reopening", self.ask(Event::Reopen)).await?,
            Request::Stop { graceful } => {
                let manner = if graceful { Manner::Graceful } else { Manner::AtOnce };
                self.events.send(Event::Stop(manner)).await.ok().context("ringway is stopping")
            }
            Request::Status { json } => {
                let print = move || match Status::of(&running) {
                    status if json => serde_json::to_string_pretty(&status).map(|text| text + "\n"),
                    status => Ok(status.to_string()),
                };
                session.send(Response::Output(spawn_blocking(print).await??)).await
            }
            Request::Config => {
                session.send(Response::Output(serde_json::to_string(&running.loaded.source)?)).await
            }
            Request::Route { pool, keys } => {
                let pool = running.hashing_pool(&pool)?;
                let line = move |key: &Vec<u8>| {
                    format!("{}\n", pool.route(key, Time::now()).unwrap_or_default())
                };
                session
                    .send(Response::Output(
                        spawn_blocking(move || keys.iter().map(line).collect()).await?,
                    ))
                    .await
            }
            Request::Drain { pool, backend, wait } => {
                self.drain(&*running.pool(&pool)?, &backend, wait, session).await
            }
            Request::Enable { pool, backend } => {
                self.set_drained(&*running.pool(&pool)?, &backend, false, session).await?;
                session.say(format!("{backend} is enabled")).await
            }
            Request::Rebalance { pool, rate, dry_run } => {
                self.rebalance(&pool, rate, dry_run, session).await
            }
        }
    }

    /// Has the control thread do something, in its turn.
    async fn ask<T>(&self, event: impl FnOnce(Reply<T>) -> Event) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        self.events.send(event(reply)).await.ok();
        match answer.await {
            Ok(result) => result,
            // This process is about to exit. With no answer, the caller asks its successor.
            Err(_) => std::future::pending().await,
        }
    }

    async fn reload(&self, file: Option<&Path>, session: &mut Session) -> Result<()> {
        if let (Some(Ok(theirs)), Ok(ours)) =
            (file.map(Path::canonicalize), self.file.canonicalize())
            && theirs != ours
        {
            bail!("this ringway runs {}, not {}", ours.display(), theirs.display());
        }
        let applied = session.during("reloading", self.ask(Event::Reload)).await??;
        let Applied { generation, old, new, by_watcher, warnings } = applied;
        let plan = session
            .during("comparing", spawn_blocking(move || Plan::between(&old, &new)))
            .await??;

        let checked = async {
            while self.running.load().pools.current.values().any(|pool| pool.has_pending()) {
                sleep(Duration::from_millis(2)).await;
            }
        };
        session.during("checking new backends", timeout(FIRST_CHECK_WAIT, checked)).await?.ok();
        for warning in warnings {
            session.send(Response::Warning(warning)).await?;
        }
        let note =
            if by_watcher { " (the change was applied when the file was saved)" } else { "" };
        session
            .send(Response::Output(format!("reloaded: generation {generation}{note}\n{plan}")))
            .await
    }

    /// Returns the backend's connections.
    async fn set_drained(
        &self,
        pool: &Pool,
        name: &str,
        on: bool,
        session: &mut Session,
    ) -> Result<u32> {
        session.during("waiting for an upgrade", self.ask(Event::Turn)).await??;
        pool.set_drained(name, on, Time::now()).with_context(|| {
            let known = pool.view().backends;
            format!(
                "unknown backend {}; {}",
                quoted(name),
                suggest(name, known.keys().map(|it| &**it))
            )
        })
    }

    async fn drain(
        &self,
        pool: &Pool,
        name: &str,
        wait: bool,
        session: &mut Session,
    ) -> Result<()> {
        let held = self.set_drained(pool, name, true, session).await?;
        session
            .say(format!("{name} is draining: {} left", count(held as usize, "connection")))
            .await?;
        if pool.serving().0 == 0 {
            session
                .send(Response::Warning("no backend of this pool takes clients now".into()))
                .await?;
        }
        if !wait {
            return Ok(());
        }
        while let Some((held @ 1.., is_drained)) = pool.drain_progress(name) {
            ensure!(is_drained, "{name} was enabled again");
            session
                .send(Response::Progress(format!("{} left", count(held as usize, "connection"))))
                .await?;
            sleep(TICK).await;
        }
        session.say(format!("{name} is drained")).await
    }

    /// It stops if the caller goes away.
    async fn rebalance(
        &self,
        name: &str,
        rate: f64,
        dry_run: bool,
        session: &mut Session,
    ) -> Result<()> {
        let pool = self.running.load().hashing_pool(name)?;
        let pause =
            Duration::try_from_secs_f64(1.0 / rate).ok().filter(|pause| pause.as_secs() <= 86_400);
        let pause = pause.context("the rate must be at least one a day")?;
        let misplaced = session.during("looking", self.workers.misplaced(&pool)).await?;
        let (total, held) = (misplaced.len(), count(pool.view().active as usize, "connection"));
        if dry_run {
            return session.say(format!("{total} of {held} would be closed")).await;
        }

        let (mut closed, mut next, mut shown) = (0, Instant::now(), Instant::now());
        for id in misplaced {
            let progress = format!("closed {closed} of {total}");
            session.during(&progress, tokio::time::sleep_until(next)).await?;
            if shown.elapsed() >= TICK {
                session.send(Response::Progress(progress)).await?;
                shown = Instant::now();
            }
            if self.workers.rebalance(id).await {
                closed += 1;
                // Timers are coarse, so a little lateness is made up for; a stall is not.
                next = (next + pause).max(Instant::now() - Duration::from_millis(10));
            }
        }
        info!(pool = name, closed, "rebalanced");
        session.say(format!("closed {closed} of {held}")).await
    }
}
