//! What other threads send to a worker, and what it sends back.

use std::sync::Arc;
use std::task::{Wake, Waker};

use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};

use super::accept::Listening;
use super::sweep::{ConnectionId, Sweep};
use crate::config::Protocol;
use crate::pool::Move;
use crate::proxy::listener::Backlog;
use crate::proxy::tcp::connection::{Connection, SavedClaim};
use crate::proxy::udp;

pub enum Command {
    Listen {
        listening: Vec<Listening>,
        backlog: Backlog,
        done: oneshot::Sender<()>,
    },
    /// A pool's queue has an answer for the connection in this slot.
    Wake(usize),
    Ping(oneshot::Sender<()>),
    Sweep(Sweep),
    Rebalance(ConnectionId, oneshot::Sender<Move>),
    CloseAll(oneshot::Sender<()>),
    Udp(udp::UdpCommand),

    Announce {
        changes: mpsc::UnboundedSender<ClaimChange>,
        done: oneshot::Sender<()>,
    },
    Switch(oneshot::Sender<ConnectionBatch>),
    NextBatch {
        max_count: usize,
        reply: oneshot::Sender<ConnectionBatch>,
    },
    Adopt(Vec<MovingConnection>),
    Resume,
}

/// Sends a worker the command that wakes one of its slots.
struct SlotWaker {
    mailbox: mpsc::UnboundedSender<Command>,
    protocol: Protocol,
    slot: usize,
}

impl Wake for SlotWaker {
    fn wake(self: Arc<Self>) {
        let command = match self.protocol {
            Protocol::Tcp => Command::Wake(self.slot),
            Protocol::Udp => Command::Udp(udp::UdpCommand::Wake(self.slot)),
        };
        self.mailbox.send(command).ok();
    }
}

pub fn waker(mailbox: mpsc::UnboundedSender<Command>, slot: usize) -> Waker {
    Arc::new(SlotWaker { mailbox, protocol: Protocol::Tcp, slot }).into()
}

pub fn session_waker(
    mailbox: mpsc::UnboundedSender<Command>,
) -> Box<dyn Fn(usize) -> Waker + Send> {
    Box::new(move |slot| {
        Arc::new(SlotWaker { mailbox: mailbox.clone(), protocol: Protocol::Udp, slot }).into()
    })
}

/// The name by which both processes know a connection that moves after the switch. 0 is none.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct ClaimId(pub(super) u32);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ClaimChange {
    Made(ClaimId, SavedClaim),
    Ended(ClaimId),
}

/// A connection between two workers' tables.
pub struct MovingConnection {
    pub claim: ClaimId,
    pub connection: Connection,
}

/// Connections that a worker has lent out for an upgrade, and does not serve meanwhile. Dropping
/// the batch gives them back.
pub struct ConnectionBatch {
    pub connections: Vec<MovingConnection>,
    /// How many more the worker has.
    pub left: usize,
    /// The worker has looked through its whole table and found none that it can lend yet.
    pub is_waiting: bool,
    pub(super) worker: mpsc::UnboundedSender<Command>,
}

impl ConnectionBatch {
    /// They are another process's now: closes this one's descriptors, with no word to the peers.
    pub fn release_to_successor(mut self) {
        self.connections.clear();
    }
}

impl Drop for ConnectionBatch {
    fn drop(&mut self) {
        if !self.connections.is_empty() {
            self.worker.send(Command::Adopt(std::mem::take(&mut self.connections))).ok();
        }
    }
}
