//! The new process after the switch: it serves, and takes in the old one's connections meanwhile.

use std::collections::{BTreeSet, HashMap};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::sync::{Notify, watch};
use tokio::time::timeout;
use tracing::{error, info};

use super::channel::{Channel, Frame};
use super::rebuild::Rebuilt;
use super::token::BatchToken;
use super::traffic::Carried;
use super::{Ack, Claimed, Offer};
use crate::config::Endpoint;
use crate::control::{Task, spawn};
use crate::net::descriptors;
use crate::proxy::{Claim, ClaimChange, ClaimId, Workers};

/// How long the old process gets to close its connections, once it has been told to stop.
const STOP_WAIT: Duration = Duration::from_secs(2);

/// The connections that the old process still has, counted here as if they had come.
#[derive(Default)]
pub struct Claims(HashMap<ClaimId, Claim>);

impl Claims {
    pub fn update(&mut self, changes: Vec<ClaimChange>, rebuilt: &Rebuilt) -> Result<()> {
        for change in changes {
            match change {
                ClaimChange::Made(id, saved) => {
                    let listener = rebuilt.listener(&saved.listener)?;
                    let pool = saved.pool.as_ref().map(|name| rebuilt.pool(name)).transpose()?;
                    self.0.insert(id, saved.restore(listener, pool));
                }
                ClaimChange::Ended(id) => drop(self.0.remove(&id)),
            }
        }
        Ok(())
    }
}

/// A message for the old process. Each replaces the one before, if that has not been sent yet.
#[derive(Clone)]
enum Notice {
    Listening(BTreeSet<Endpoint>),
    Stop,
}

/// The control thread's handle on the process before an upgrade.
pub struct Predecessor {
    task: Task,
    notices: watch::Sender<Notice>,
    reopen: Arc<Notify>,
}

impl Predecessor {
    pub fn is_gone(&self) -> bool {
        self.task.is_finished()
    }

    pub fn gone(&self) -> impl Future<Output = ()> + use<> {
        let notices = self.notices.clone();
        async move { notices.closed().await }
    }

    /// The old process keeps the listening sockets open, in case this one dies. It must close those
    /// that this one has closed, or clients would wait there for ever.
    pub fn tell_listening(&self, addresses: impl FnOnce() -> BTreeSet<Endpoint>) {
        if !self.is_gone() {
            self.notices.send_replace(Notice::Listening(addresses()));
        }
    }

    pub fn tell_reopen(&self) {
        self.reopen.notify_one();
    }

    /// Tells the old process to exit. Otherwise it would take this process's exit for a crash, and
    /// go back to serving.
    pub async fn stop(self) {
        self.notices.send_replace(Notice::Stop);
        timeout(STOP_WAIT, self.task).await.ok();
    }
}

pub struct Receiver {
    pub channel: Channel,
    pub claims: Claims,
    pub rebuilt: Rebuilt,
    pub workers: Workers,
    pub batches: usize,
}

enum Transfer {
    Continues,
    Done,
}

impl Receiver {
    /// Waits for the old process's first message, which has its traffic since the switch, so that
    /// no counter is seen to go back. That message also shows that systemd has been told of this
    /// process.
    pub async fn start(mut self, limit: Duration) -> Predecessor {
        if let Ok(Ok(Some(frame))) = timeout(limit, self.channel.receive()).await {
            self.handle(frame).await.ok();
        }
        let (notices, watched) = watch::channel(Notice::Listening(BTreeSet::new()));
        let reopen = Arc::new(Notify::new());
        Predecessor { task: spawn(self.run(watched, reopen.clone())), notices, reopen }
    }

    async fn run(mut self, mut notices: watch::Receiver<Notice>, reopen: Arc<Notify>) {
        match self.receive_all(&mut notices, &reopen).await {
            Ok(()) => info!("the old process has handed over every connection"),
            Err(_) if matches!(*notices.borrow(), Notice::Stop) => {}
            Err(error) => {
                let reason = format!("{error:#}");
                let lost = self.claims.0.len();
                error!(
                    reason,
                    lost, "the old process has ended with connections that had not moved"
                );
            }
        }
    }

    async fn receive_all(
        &mut self,
        notices: &mut watch::Receiver<Notice>,
        reopen: &Notify,
    ) -> Result<()> {
        loop {
            tokio::select! {
                biased;
                Ok(()) = notices.changed() => {
                    let ack = match notices.borrow().clone() {
                        Notice::Listening(addresses) => Ack::Listening(addresses),
                        Notice::Stop => Ack::Stop,
                    };
                    self.answer(ack).await;
                }
                () = reopen.notified() => self.answer(Ack::Reopen).await,
                frame = self.channel.receive() => {
                    let frame = frame?.context("it closed the channel")?;
                    if let Transfer::Done = self.handle(frame).await? {
                        return Ok(());
                    }
                }
            }
            // Checks and commands share this thread.
            tokio::task::yield_now().await;
        }
    }

    async fn handle(&mut self, frame: Frame<Offer>) -> Result<Transfer> {
        match frame.message {
            Offer::Claims(changes) => self.claims.update(changes, &self.rebuilt)?,
            Offer::Traffic(carried) => self.count(carried)?,
            Offer::Batch(batch) => {
                descriptors::read_limit();
                // The first is the token, which the upgrade's own share covers.
                let count = frame.fds.len().saturating_sub(1) as u64;
                if frame.is_whole && descriptors::has_room_for_handed_over(count) {
                    self.adopt(batch, frame.fds)?;
                }
                self.answer(Ack::Batch).await;
            }
            Offer::Sync => self.answer(Ack::Synced).await,
            Offer::Done => {
                self.answer(Ack::Done).await;
                return Ok(Transfer::Done);
            }
            _ => bail!("it spoke out of turn"),
        }
        Ok(Transfer::Continues)
    }

    /// An old process that has died may still have frames on their way, which are worth reading.
    async fn answer(&mut self, ack: Ack) {
        self.channel.send(&ack, &[]).await.ok();
    }

    fn adopt(&mut self, batch: Vec<Claimed>, fds: Vec<OwnedFd>) -> Result<()> {
        let mut fds = fds.into_iter();
        if !BatchToken::from(fds.next().context("a batch has no token")?).take() {
            return Ok(());
        }
        let mut connections = Vec::new();
        for Claimed { claim, connection } in batch {
            let claim = self.claims.0.remove(&claim).context("a connection has no claim")?;
            let connection = connection.restore_claimed(&mut fds, claim);
            connections.push(connection.context("a connection is incomplete")?);
        }
        self.batches += 1;
        self.workers.adopt(self.batches, connections);
        Ok(())
    }

    fn count(&self, carried: Vec<Carried>) -> Result<()> {
        for carried in carried {
            match carried {
                Carried::Listener { name, bytes } => {
                    self.rebuilt.listener(&name)?.traffic.add(bytes)
                }
                Carried::Backend { pool, backend, bytes } => {
                    self.rebuilt.pool(&pool)?.add_traffic(&backend, bytes);
                }
            }
        }
        Ok(())
    }
}
