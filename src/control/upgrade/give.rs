//! The old process's side, from the start of the new one to its own exit.

use std::ops::ControlFlow;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use rustix::process::{Pid, Signal, kill_process};
use tokio::process::{Child, Command};
use tokio::time::{Instant, timeout};
use tracing::{error, info, warn};

use super::channel::{self, Channel};
use super::offer::{Confirmed, Hung, Refused, receive_ack};
use super::send::{Sender, Stopped};
use crate::control::admin::Stage;
use crate::control::event::{Event, Events, Reply};
use crate::control::stop::{StopMode, StopRequest, Stopping};
use crate::control::{Control, systemd};
use crate::text::reason;

const EXIT_WAIT: Duration = Duration::from_secs(1);
/// How much longer than `shutdown_timeout` a new process may take to stop.
const STOP_MARGIN: Duration = Duration::from_secs(6);

struct Successor {
    child: Child,
    channel: Channel,
}

impl Control {
    /// `Break` means that this process is to exit.
    pub(in crate::control) async fn upgrade(
        &mut self,
        reply: Option<Reply<u32>>,
    ) -> ControlFlow<()> {
        if let Err(error) = self.check_can_upgrade() {
            warn!(reason = %error, "upgrade refused");
            self.admin.set_stage(Stage::Serving);
            if let Some(reply) = reply {
                reply.send(Err(error)).ok();
            }
            return ControlFlow::Continue(());
        }
        self.admin.set_stage(Stage::Upgrading);
        let result = self.hand_over().await;
        let successor = result.as_ref().ok().copied();
        let keeps_serving = result.as_ref().is_err_and(|error| !error.is::<Stopped>());
        let result = result.map_err(|error| self.log_failure(error));
        if let Some(reply) = reply {
            reply.send(result).ok();
        }
        if keeps_serving {
            self.admin.set_stage(Stage::Serving);
            return ControlFlow::Continue(());
        }
        self.send_last_replies(successor).await;
        ControlFlow::Break(())
    }

    /// Answers the admin and status requests that are still open. Signals that arrive meanwhile are
    /// passed on to the new process, if the upgrade has worked.
    async fn send_last_replies(&mut self, successor: Option<u32>) {
        let stop_limit = self.stop_limit();
        let replies = async {
            self.admin.finish().await;
            timeout(EXIT_WAIT, self.status_server.idle()).await.ok();
        };
        match successor {
            Some(pid) if self.events.stop.mode().is_none() => {
                while_passing_on(&mut self.events, pid, stop_limit, replies).await.ok();
            }
            _ => replies.await,
        }
    }

    fn check_can_upgrade(&self) -> Result<()> {
        ensure!(
            std::process::id() != 1,
            "ringway is process 1, and its exit would end the container; replace the container instead"
        );
        ensure!(self.options.demo.is_none(), "the demo's backends cannot be handed over");
        let has_all = self.predecessor.as_ref().is_none_or(|process| process.is_gone());
        ensure!(has_all, "an upgrade is already under way");
        Ok(())
    }

    /// Returns what to tell whoever asked for the upgrade.
    fn log_failure(&self, error: anyhow::Error) -> anyhow::Error {
        if self.events.stop.mode().is_some() || error.is::<Stopped>() {
            info!(reason = format!("{error:#}"), "upgrade given up for a stop");
            return error.context("the upgrade was given up");
        }
        error!(error = format!("{error:#}"), "upgrade failed; this process keeps serving");
        error.context("upgrade failed, and the old process keeps serving")
    }

    /// Returns the new process's id.
    async fn hand_over(&mut self) -> Result<u32> {
        info!(binary = %self.binary.display(), "upgrading");

        let started = Instant::now();
        let mut successor = self.start_successor()?;
        let confirmed = self.switch_to(&mut successor).await?;
        let pid = confirmed.pid;
        self.step_back(pid);
        match self.move_connections(&mut successor.channel, confirmed).await {
            Ok(connections) => {
                info!(
                    pid,
                    connections,
                    took_ms = started.elapsed().as_millis() as u64,
                    "handed over"
                );
                Ok(pid)
            }
            Err(error) if error.is::<Stopped>() => {
                timeout(EXIT_WAIT, self.workers.close_all()).await.ok();
                Err(error)
            }
            Err(error) => {
                let error = successor.explain(error).await;
                self.take_back().await;
                Err(error.context("the connections that had moved are lost"))
            }
        }
    }

    fn start_successor(&self) -> Result<Successor> {
        let (ours, theirs) = UnixStream::pair()?;
        let mut command = Command::new(&self.binary);
        command
            .args(std::env::args_os().skip(1))
            .env(channel::VARIABLE, "1")
            .stdin(OwnedFd::from(theirs));
        // These variables refer to this process. Without `WATCHDOG_PID`, the new process takes
        // systemd's watchdog to be its own.
        for stale in ["WATCHDOG_PID", "LISTEN_PID", "LISTEN_FDS", "LISTEN_FDNAMES"] {
            command.env_remove(stale);
        }
        let channel = Channel::new(ours.into())?;
        let cannot = |error| anyhow!("cannot start {}: {}", self.binary.display(), reason(&error));
        Ok(Successor { child: command.spawn().map_err(cannot)?, channel })
    }

    async fn switch_to(&mut self, successor: &mut Successor) -> Result<Confirmed> {
        let mut unsettled = Vec::new();
        match self.offer(&mut successor.channel, &mut unsettled).await {
            Ok(confirmed) => {
                unsettled.into_iter().for_each(|batch| batch.release_to_successor());
                Ok(confirmed)
            }
            Err(error) => {
                // Once the channel is shut, the new process cannot confirm, and so will never touch
                // a connection. Only then is it safe to serve them here again.
                successor.channel.refuse_more();
                self.workers.resume();
                drop(unsettled);
                timeout(EXIT_WAIT, self.start_accepting()).await.ok();
                Err(successor.explain(error).await)
            }
        }
    }

    /// Leaves everything to the new process but the connections that are established here.
    fn step_back(&mut self, successor: u32) {
        systemd::set_main_process(successor);
        self.admin.stop_accepting();
        self.admin.set_stage(Stage::HandedOver);
        self.status_tasks.clear();
        self.status_server.hand_over();
        self.pool_tasks.clear();
        self.store = None;
        self.watcher = None;
        self.watchdog = None;
    }

    /// Goes back to serving, because the new process has died after the switch.
    async fn take_back(&mut self) {
        systemd::set_main_process(std::process::id());
        self.workers.resume();
        self.status_server.take_back();
        // The new process may have been asked to reopen the access log, and have died before it
        // could pass that on.
        self.reopen_log().ok();
        self.update_tasks();
        self.sockets.take_back();
        match self.sockets.open(&self.owners(&self.running.load().loaded)) {
            Ok(opened) => self.sockets.keep(opened),
            Err(error) => error!("{}", error.message),
        }
        self.start_serving("took back").await;
    }

    async fn move_connections(
        &mut self,
        channel: &mut Channel,
        confirmed: Confirmed,
    ) -> Result<usize> {
        let pid = confirmed.pid;
        let stop_limit = self.stop_limit();
        let running = self.running.load_full();
        let sender = Sender {
            channel,
            confirmed,
            workers: &self.workers,
            sockets: &mut self.sockets,
            log: &running.loaded.config.log,
        };
        while_passing_on(&mut self.events, pid, stop_limit, sender.move_all()).await?
    }

    fn stop_limit(&self) -> Duration {
        self.running.load().loaded.config.shutdown_timeout.0 + STOP_MARGIN
    }
}

/// Does `work`, and passes signals and stops on to the new process meanwhile.
async fn while_passing_on<T>(
    events: &mut Events,
    successor: u32,
    stop_limit: Duration,
    work: impl Future<Output = T>,
) -> Result<T, Stopped> {
    let signal = |signal| {
        if let Some(pid) = Pid::from_raw(successor as i32) {
            kill_process(pid, signal).ok();
        }
    };
    let stop = events.stop.clone();
    let mut deferred = Vec::new();
    let result = tokio::select! {
        biased;
        () = pass_on_stop(&stop, stop_limit, signal) => Err(Stopped),
        () = pass_on_signals(events, &mut deferred, signal) => Err(Stopped),
        result = work => Ok(result),
    };
    // These commands run here if the upgrade fails. If this process exits instead, their clients
    // ask the new one.
    for event in deferred {
        events.sender.try_send(event).ok();
    }
    result
}

/// Passes a stop on to the new process. Returns once this process must stop too, without waiting
/// any longer for the new one.
async fn pass_on_stop(stop: &StopRequest, limit: Duration, signal: impl Fn(Signal)) {
    stop.reached(StopMode::Graceful).await;
    // Never TERM: the successor may have had one already, and a second stops it at once.
    signal(Signal::QUIT);
    timeout(limit, stop.reached(StopMode::AtOnce)).await.ok();
    signal(Signal::INT);
}

async fn pass_on_signals(events: &mut Events, deferred: &mut Vec<Event>, signal: impl Fn(Signal)) {
    while let Some(event) = events.receiver.recv().await {
        match event {
            Event::Signal(number) => {
                if let Some(named) = Signal::from_named_raw(number) {
                    signal(named);
                }
            }
            Event::Upgrade(None) => {}
            event => deferred.push(event),
        }
    }
}

impl Successor {
    /// Ends the new process, and finds the best account of what went wrong.
    async fn explain(&mut self, error: anyhow::Error) -> anyhow::Error {
        self.channel.refuse_more();
        let last_word = receive_ack(&mut self.channel).await;
        let refusal = last_word.err().filter(|error| error.is::<Refused>());
        let is_clear = error.is::<Hung>() || error.is::<Refused>() || error.is::<Stopping>();
        let patience = if is_clear { Duration::ZERO } else { EXIT_WAIT };
        let exit = timeout(patience, self.child.wait()).await;
        self.child.kill().await.ok();
        match (refusal, exit) {
            (Some(refusal), _) => refusal,
            (_, Ok(Ok(status))) if !is_clear => anyhow!("the new process ended early ({status})"),
            _ => error,
        }
    }
}
