//! The old process after the switch: it serves its connections until each has moved.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::time::{Instant, timeout};
use tracing::warn;

use super::channel::{Channel, MAX_DESCRIPTORS};
use super::offer::{Confirmed, MAX_FDS_PER_CONNECTION, receive_ack, send_claims};
use super::token::BatchToken;
use super::{Ack, Claimed, Offer};
use crate::config;
use crate::control::sockets::Sockets;
use crate::log::{self, REPEATS};
use crate::proxy::{ConnectionBatch, Workers};

/// The connections of a batch carry no bytes while they move, which takes about a millisecond.
/// Smaller batches would only make the upgrade longer.
const MAX_BATCH_SIZE: usize = 32;
const _: () = assert!(MAX_BATCH_SIZE * MAX_FDS_PER_CONNECTION < MAX_DESCRIPTORS);
/// If the new process hangs, a batch is taken back after this long.
const BATCH_TIMEOUT: Duration = Duration::from_millis(200);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// A connection cannot move during its TLS handshake. Its worker is asked again after this long.
const HANDSHAKE_PAUSE: Duration = Duration::from_millis(5);
const TRAFFIC_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
#[error("ringway was stopped before every connection had moved")]
pub struct Stopped;

pub struct Sender<'a> {
    pub channel: &'a mut Channel,
    pub confirmed: Confirmed,
    pub workers: &'a Workers,
    /// Kept in case the new process dies.
    pub sockets: &'a mut Sockets,
    pub log: &'a config::Log,
}

enum Fate {
    Moved,
    Declined,
    Unanswered,
}

impl Sender<'_> {
    /// Returns how many connections have moved.
    pub async fn move_all(mut self) -> Result<usize> {
        match self.send_batches().await {
            Err(error) if !error.is::<Stopped>() => {
                // If the new process was told to stop, a write fails here before its message to
                // that effect has been read. So read what is left.
                self.channel.refuse_more();
                let last_word = self.wait_for(|_| false).await.err();
                Err(last_word.filter(|word| word.is::<Stopped>()).unwrap_or(error))
            }
            result => result,
        }
    }

    async fn send_batches(&mut self) -> Result<usize> {
        self.send_traffic().await?;
        let mut traffic_at = Instant::now();
        let mut moved = 0;
        let mut batch_size = MAX_BATCH_SIZE;
        let mut busy_workers: Vec<usize> = (0..self.workers.count()).collect();
        let mut waiting_workers = Vec::new();
        while let Some(worker) = busy_workers.pop() {
            send_claims(self.channel, &mut self.confirmed.claims).await?;
            if traffic_at.elapsed() >= TRAFFIC_INTERVAL {
                self.send_traffic().await?;
                traffic_at = Instant::now();
            }

            let batch = self.workers.next_batch(worker, batch_size).await;
            let batch = batch.context("a worker has ended")?;
            let count = batch.connections.len();
            let mut left = batch.left;
            let is_waiting = batch.is_waiting;
            match self.send_batch(batch).await? {
                Fate::Moved => {
                    moved += count;
                    // Batches grow back only by what has moved, since an empty one does not show
                    // that the new process has descriptors to spare.
                    batch_size = (batch_size + count).min(MAX_BATCH_SIZE);
                }
                fate => {
                    left += count;
                    batch_size = batch_size.div_ceil(2);
                    self.wait_to_retry(fate).await?;
                }
            }
            match left {
                0 => {}
                _ if is_waiting => waiting_workers.push(worker),
                _ => busy_workers.insert(0, worker),
            }
            if busy_workers.is_empty() && !waiting_workers.is_empty() {
                self.pause(HANDSHAKE_PAUSE).await?;
                busy_workers.append(&mut waiting_workers);
            }
        }
        self.finish().await?;
        Ok(moved)
    }

    /// Whatever goes wrong, the token decides who has the connections.
    async fn send_batch(&mut self, batch: ConnectionBatch) -> Result<Fate> {
        if batch.connections.is_empty() {
            return Ok(Fate::Moved);
        }
        let Ok(token) = BatchToken::new() else { return Ok(Fate::Declined) };
        let mut offer = Offered { token: Some(token), batch: Some(batch) };
        let exchange = async {
            let (saved, fds) = offer.save();
            self.channel.send(&saved, &fds).await?;
            self.wait_for(|ack| matches!(ack, Ack::Batch)).await
        };
        let answer = timeout(BATCH_TIMEOUT, exchange).await;
        let has_moved = offer.settle();
        match answer {
            Ok(Ok(())) => Ok(if has_moved { Fate::Moved } else { Fate::Declined }),
            Ok(Err(error)) if is_shortage(&error) => Ok(Fate::Declined),
            Ok(Err(error)) => Err(error),
            Err(_) if has_moved => self.sync().await.map(|()| Fate::Moved),
            Err(_) => Ok(Fate::Unanswered),
        }
    }

    async fn wait_to_retry(&mut self, fate: Fate) -> Result<()> {
        if let Fate::Unanswered = fate {
            warn!(target: REPEATS, "the new process does not answer; serving connections here");
            return self.sync().await;
        }
        warn!(target: REPEATS, "a process is short of descriptors; serving connections here");
        self.pause(RETRY_PAUSE).await
    }

    /// Sleeps, but goes on handling the new process's messages.
    async fn pause(&mut self, span: Duration) -> Result<()> {
        timeout(span, self.wait_for(|_| false)).await.unwrap_or(Ok(()))
    }

    /// Waits, for however long, until the new process has read and answered all that was sent.
    async fn sync(&mut self) -> Result<()> {
        self.channel.send(&Offer::Sync, &[]).await?;
        self.wait_for(|ack| matches!(ack, Ack::Synced)).await
    }

    async fn wait_for(&mut self, is_awaited: impl Fn(&Ack) -> bool) -> Result<()> {
        loop {
            match receive_ack(self.channel).await? {
                ack if is_awaited(&ack) => return Ok(()),
                Ack::Listening(addresses) => self.sockets.keep_only(addresses),
                Ack::Reopen => drop(log::reopen(self.log)),
                Ack::Stop => bail!(Stopped),
                _ => {}
            }
        }
    }

    async fn send_traffic(&mut self) -> Result<()> {
        self.channel.send(&Offer::Traffic(self.confirmed.reported.take_unreported()), &[]).await
    }

    /// This process may exit only after the answer, which shows that the new process is alive and
    /// will keep the listening sockets open.
    async fn finish(&mut self) -> Result<()> {
        self.send_traffic().await?;
        self.channel.send(&Offer::Done, &[]).await?;
        self.wait_for(|ack| matches!(ack, Ack::Done)).await
    }
}

/// Whether the kernel has refused a message, because one user has too many descriptors in transit.
/// Nothing has been sent then.
fn is_shortage(error: &anyhow::Error) -> bool {
    let number = error.downcast_ref().and_then(std::io::Error::raw_os_error);
    number == Some(libc::ETOOMANYREFS)
}

/// A batch that the new process may take at any moment. It is settled at the latest when dropped.
struct Offered {
    token: Option<BatchToken>,
    batch: Option<ConnectionBatch>,
}

impl Offered {
    fn save(&self) -> (Offer, Vec<BorrowedFd<'_>>) {
        let mut fds = Vec::from_iter(self.token.as_ref().map(BatchToken::as_fd));
        let mut saved = Vec::new();
        for moving in self.batch.iter().flat_map(|batch| &batch.connections) {
            saved.push(Claimed {
                claim: moving.claim,
                connection: moving.connection.save(&mut fds),
            });
        }
        (Offer::Batch(saved), fds)
    }

    /// Gives the connections back to their worker, or lets go of them. Returns whether they moved.
    fn settle(&mut self) -> bool {
        let (Some(token), Some(batch)) = (self.token.take(), self.batch.take()) else {
            return false;
        };
        let has_moved = !token.take();
        if has_moved {
            batch.release_to_successor();
        }
        has_moved
    }
}

impl Drop for Offered {
    fn drop(&mut self) {
        self.settle();
    }
}
