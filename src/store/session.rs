//! All that is done over one connection: catching up, and then keeping up.

use std::convert::Infallible;
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::yield_now;
use tokio::time::{Instant, sleep};

use super::connection::Connection;
use super::failure::Failure;
use super::script::{Exchanged, Scripts, Table, Write};
use super::speed::Speed;
use super::{Link, Pools, StoreState, layout};
use crate::clock::Time;
use crate::config::Address;
use crate::pool::StoreClock;

/// The pause between exchanges. A change takes up to two of these to reach another instance.
const PAUSE: Duration = Duration::from_millis(50);
/// Between tries to write to a store that is full.
const FULL_PAUSE: Duration = Duration::from_secs(1);
/// How long a store that was full must take writes, so that one on the edge is reported once.
const FULL_CALM: Duration = Duration::from_secs(5);
/// The most lines that one exchange writes. They hold the server for about two milliseconds.
const MAX_LINES: usize = 512;
/// The drains are applied all at once, unless they take more.
const MAX_DRAIN_BYTES: usize = 4 << 20;

pub struct Session<'a> {
    link: &'a Link,
    scripts: Scripts,
    pools: Pools,
    clock: StoreClock,
    stage: Stage,
    /// The last page of routes that was read, while they are loaded.
    unmerged: Vec<u8>,
    speed: Speed,
    /// While the store is full, when to try it again.
    probe_at: Option<Instant>,
    /// Until when a store that was full does not count as in step.
    calm_at: Instant,
    /// How many drains and enables the store had at the last exchange.
    commands: u64,
    /// Which pool writes first, so that a busy one cannot crowd out the rest.
    turn: usize,
}

/// Changes are exchanged in every stage.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// The store and this instance may each lack anything.
    OutOfStep,
    Loading {
        cursor: u64,
    },
    /// What the store has been found to lack is written with the other changes.
    Loaded,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Pace {
    AtOnce,
    AfterPause,
}

impl<'a> Session<'a> {
    pub async fn run(
        link: &'a Link,
        server: &Address,
        pools: &mut watch::Receiver<Pools>,
    ) -> Result<Infallible, Failure> {
        let settings = link.settings.load_full();
        let connection = Connection::open(&settings, server).await?;
        let peer = connection.peer.clone();
        let mut scripts = Scripts::new(connection, &settings);
        let first = match scripts.exchange(Write::Probe).await {
            Err(refusal @ Failure::Refused(_)) if !link.report.has_loaded() => {
                Self::load_read_only(link, scripts, pools).await.ok();
                return Err(refusal);
            }
            first => first?,
        };
        *link.peer.lock() = Some(peer);
        let mut session = Self::new(link, scripts, pools, first);
        loop {
            if pools.has_changed().unwrap_or(false) {
                session.pools = pools.borrow_and_update().clone();
                session.stage = Stage::OutOfStep;
            }
            session.catch_up().await?;
            if session.exchange().await? == Pace::AfterPause {
                sleep(PAUSE).await;
            }
        }
    }

    fn new(
        link: &'a Link,
        scripts: Scripts,
        pools: &mut watch::Receiver<Pools>,
        first: Exchanged,
    ) -> Self {
        let mut session = Self {
            link,
            scripts,
            pools: pools.borrow_and_update().clone(),
            clock: first.clock,
            stage: Stage::OutOfStep,
            unmerged: Vec::new(),
            speed: Speed::default(),
            probe_at: None,
            calm_at: Instant::now(),
            commands: first.commands,
            turn: 0,
        };
        session.take_in(first);
        session
    }

    /// A server that refuses writes, as a replica does, still has the drains and the routes. It is
    /// not followed after that, since the next connection may find the primary.
    async fn load_read_only(
        link: &'a Link,
        mut scripts: Scripts,
        pools: &mut watch::Receiver<Pools>,
    ) -> Result<(), Failure> {
        let first = scripts.exchange(Write::Nothing).await?;
        let mut session = Self::new(link, scripts, pools, first);
        while session.stage != Stage::Loaded {
            session.catch_up().await?;
        }
        Ok(())
    }

    /// Takes one step of catching up, if that is not done yet.
    async fn catch_up(&mut self) -> Result<(), Failure> {
        match self.stage {
            Stage::OutOfStep => {
                // A page that was read earlier is dropped. Merging it would mark routes as stored
                // that the store may have lost since.
                self.unmerged = Vec::new();
                if !self.is_full() {
                    self.link.report.loading();
                }
                self.load_drains().await?;
                for pool in self.pools.values() {
                    pool.resend_drains();
                    for () in pool.doubt_routes() {
                        yield_now().await;
                    }
                }
                self.stage = Stage::Loading { cursor: 0 };
            }
            Stage::Loading { cursor } => match self.load_routes(cursor).await? {
                Some(cursor) => self.stage = Stage::Loading { cursor },
                None => {
                    self.pools.values().for_each(|pool| pool.resend_routes());
                    self.link.report.loaded();
                    self.stage = Stage::Loaded;
                }
            },
            Stage::Loaded => {}
        }
        Ok(())
    }

    /// A drain must not be applied without the wider `enable` that has ended it.
    async fn load_drains(&mut self) -> Result<(), Failure> {
        let mut lines = Vec::new();
        let mut next = Some(0);
        while let Some(cursor) = next {
            let page = self.scripts.scan(Table::Drains, cursor).await?;
            lines.extend(page.lines);
            lines.push(b'\n');
            next = page.next;
            if next.is_none() || lines.len() > MAX_DRAIN_BYTES {
                merge(&std::mem::take(&mut lines), &self.pools, self.clock);
            }
        }
        Ok(())
    }

    /// Returns the cursor of the next page.
    async fn load_routes(&mut self, cursor: u64) -> Result<Option<u64>, Failure> {
        if self.pools.values().all(|pool| pool.settings().sticky.is_none()) {
            return Ok(None);
        }
        // The server makes this page while the one before is merged.
        let earlier = std::mem::take(&mut self.unmerged);
        let (page, ()) = tokio::join!(biased; self.scripts.scan(Table::Routes, cursor), async {
            merge(&earlier, &self.pools, self.clock);
        });
        let page = page?;
        match page.next {
            Some(_) => self.unmerged = page.lines,
            None => merge(&page.lines, &self.pools, self.clock),
        }
        Ok(page.next)
    }

    async fn exchange(&mut self) -> Result<Pace, Failure> {
        let is_probe = self.probe_at.is_some_and(|at| at <= Instant::now());
        let had_log = self.scripts.has_log();
        let lines = if self.is_full() { Vec::new() } else { self.outgoing() };
        let is_all_sent = !self.pools.values().any(|pool| pool.has_outgoing());
        let write = if is_probe { Write::Probe } else { Write::Lines(&lines) };
        let asked_at = Instant::now();
        let answer = self.scripts.exchange(write).await?;
        self.speed.note(asked_at.elapsed());
        let has_more_to_read = answer.has_more;
        if answer.is_full {
            self.send_again(&lines);
        } else if is_probe {
            self.probe_at = None;
            self.link.report.loading();
        }
        // A full store may have had no log to follow.
        if !had_log && self.scripts.has_log() {
            self.stage = Stage::OutOfStep;
        }
        self.take_in(answer);

        let has_more_to_write = !is_all_sent && !self.is_full();
        if is_all_sent && !self.is_full() {
            self.link.written.notify_waiters();
        }
        let is_loading = matches!(self.stage, Stage::Loading { .. });
        let pace = match has_more_to_read || has_more_to_write || is_loading {
            true => Pace::AtOnce,
            false => Pace::AfterPause,
        };
        self.report_state(pace);
        Ok(pace)
    }

    fn is_full(&self) -> bool {
        self.probe_at.is_some()
    }

    fn report_state(&self, pace: Pace) {
        if self.is_full() {
            return;
        }
        let has_caught_up = pace == Pace::AfterPause && self.stage == Stage::Loaded;
        if self.speed.is_slow {
            self.link.report.trouble(StoreState::Slow, "it answers slowly");
        } else if has_caught_up && self.calm_at <= Instant::now() {
            self.link.report.in_step();
        }
    }

    /// For lines that a full store has refused.
    fn send_again(&self, lines: &[u8]) {
        for (name, changes) in layout::read(lines, |name| self.pools.contains_key(name)) {
            self.pools[&name].send_again(&changes);
        }
    }

    fn outgoing(&mut self) -> Vec<u8> {
        self.turn = (self.turn + 1) % self.pools.len().max(1);
        let pools = self.pools.values().cycle().skip(self.turn).take(self.pools.len());
        let mut lines = Vec::new();
        let mut room = MAX_LINES;
        for pool in pools {
            let changes = pool.outgoing(room, self.clock, Time::now());
            layout::write(pool.name(), &changes, &mut lines);
            room = room.saturating_sub(changes.count());
        }
        lines
    }

    fn take_in(&mut self, answer: Exchanged) {
        self.clock = answer.clock;
        merge(&answer.lines, &self.pools, self.clock);
        let has_shrunk = answer.commands < self.commands;
        self.commands = answer.commands;
        if answer.is_full {
            self.probe_at = Some(Instant::now() + FULL_PAUSE);
            self.calm_at = Instant::now() + FULL_CALM;
            self.link.report.trouble(StoreState::Full, "it is full");
        }
        if answer.has_gap || has_shrunk {
            self.stage = Stage::OutOfStep;
            if !self.is_full() {
                let reason = "it was emptied, or this instance fell behind";
                self.link.report.trouble(StoreState::Loading, reason);
            }
        }
    }
}

fn merge(lines: &[u8], pools: &Pools, clock: StoreClock) {
    for (name, changes) in layout::read(lines, |name| pools.contains_key(name)) {
        pools[&name].merge(&changes, clock, Time::now());
    }
}
