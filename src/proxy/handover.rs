//! What the control thread asks of the workers in an upgrade.

use tokio::sync::{mpsc, oneshot};

use super::Workers;
use super::tcp::connection::Connection;
use super::worker::{ClaimChange, ClaimId, Command, ConnectionBatch, MovingConnection};

/// Connections given to a worker in one command. The first of them are served while it takes in
/// more.
const ADOPTED_AT_ONCE: usize = 256;

impl Workers {
    /// Has the workers send `changes` a claim for every established connection, and from then on
    /// tell it of each that begins or ends. Returns when every existing connection has been
    /// visited.
    pub async fn announce(&self, changes: mpsc::UnboundedSender<ClaimChange>) {
        self.ask(|done| Command::Announce { changes: changes.clone(), done }).await;
    }

    /// Removes from the workers the connections that are not relaying yet, except those amid a
    /// client's TLS handshake. The workers keep serving the rest.
    pub async fn switch(&self) -> Vec<ConnectionBatch> {
        self.ask(Command::Switch).await
    }

    /// Takes up to `max_count` connections from a worker. `None` if that worker has ended.
    pub async fn next_batch(&self, worker: usize, max_count: usize) -> Option<ConnectionBatch> {
        let (reply, batch) = oneshot::channel();
        self.mailboxes[worker].send(Command::NextBatch { max_count, reply }).ok()?;
        batch.await.ok()
    }

    /// Has the workers carry on as before, after an upgrade that has failed.
    pub fn resume(&self) {
        self.tell(|| Command::Resume);
    }

    pub fn adopt(&self, worker: usize, connections: impl IntoIterator<Item = Connection>) {
        let moving = |connection| MovingConnection { claim: ClaimId::default(), connection };
        let connections = connections.into_iter().map(moving).collect();
        self.mailboxes[worker % self.count()].send(Command::Adopt(connections)).ok();
    }

    /// Shares out connections in any phase. Waiters go first, in order and to one worker, so that
    /// nobody overtakes them.
    pub async fn adopt_all(&self, connections: Vec<Connection>) {
        let (mut waiters, mut others): (Vec<_>, Vec<_>) =
            connections.into_iter().partition(Connection::is_queued);
        waiters.sort_by_key(Connection::accepted_at);
        self.adopt(0, waiters);
        self.ping().await;
        let share = others.len().div_ceil(self.count()).min(ADOPTED_AT_ONCE);
        for worker in 0.. {
            if others.is_empty() {
                return;
            }
            self.adopt(worker, others.drain(others.len().saturating_sub(share)..));
        }
    }
}
