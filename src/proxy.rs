//! The data plane: worker threads that accept clients and relay their bytes. A `worker` runs `tcp`
//! connections and `udp` sessions. Both belong to a `listener`, find a backend by a `search`, and
//! are described by a `record`.

mod clients;
mod close;
mod descriptors;
mod drop_reason;
mod handover;
mod key;
mod listener;
mod pauses;
mod record;
mod saved;
mod search;
mod socket_options;
mod tcp;
pub mod udp;
mod worker;

use std::io;
use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};

pub use close::Refusal;
pub use drop_reason::DropReason;
pub use listener::{Backlog, Listener, ListenerView, Routes, SavedListener};
pub use pauses::PausesView;
pub use socket_options::prepare_listening;
pub use tcp::connection::{Claim, Connection, SavedConnection};
pub use worker::{ClaimChange, ClaimId, ConnectionBatch, ConnectionId, Listening};
use worker::{Command, Sweep};

use crate::pool::{Move, Pool, Survey};

/// The control thread's handle on the workers.
#[derive(Clone)]
pub struct Workers {
    mailboxes: Arc<[mpsc::UnboundedSender<Command>]>,
    pub sessions: Arc<udp::Sessions>,
}

impl Workers {
    pub fn start(count: usize) -> io::Result<Self> {
        let sessions = Arc::new(udp::Sessions::new(count));
        let start = |index| worker::start(index, sessions.clone());
        Ok(Self { mailboxes: (0..count).map(start).collect::<io::Result<_>>()?, sessions })
    }

    pub fn count(&self) -> usize {
        self.mailboxes.len()
    }

    /// Gives each worker its sockets to accept on, in place of those that it had.
    pub async fn listen(&self, listening: Vec<Vec<Listening>>, backlog: Backlog) {
        let mut listening = listening.into_iter();
        let listen = |done| Command::Listen {
            listening: listening.next().unwrap_or_default(),
            backlog,
            done,
        };
        self.ask(listen).await;
    }

    /// Gives each worker its UDP sockets, in place of those that it had.
    pub async fn listen_udp(&self, ports: Vec<Vec<udp::Port>>) {
        let mut ports = ports.into_iter();
        let mut listen =
            |done| udp::UdpCommand::Listen { ports: ports.next().unwrap_or_default(), done };
        self.ask(|done| Command::Udp(listen(done))).await;
    }

    /// Waits until the workers have relayed the datagrams that wait at their sockets.
    pub async fn catch_up_udp(&self) {
        self.ask(|done| Command::Udp(udp::UdpCommand::CatchUp(done))).await;
    }

    /// Has the workers begin no more UDP sessions.
    pub async fn stop_udp(&self, backlog: Backlog) {
        self.ask(|done| Command::Udp(udp::UdpCommand::Stop { backlog, done })).await;
    }

    /// Returns whether every worker answered.
    pub async fn ping(&self) -> bool {
        self.ask(Command::Ping).await.len() == self.count()
    }

    /// Has every connection look again at its lease and its idle time-out.
    pub fn recheck(&self) {
        self.tell(|| Command::Sweep(Sweep::Recheck));
    }

    /// The connections in `pool` whose key now belongs on another backend.
    pub async fn misplaced(&self, pool: &Arc<Pool>, survey: Survey) -> Vec<ConnectionId> {
        let survey = Arc::new(survey);
        let sweep = |reply| {
            let (pool, survey) = (pool.clone(), survey.clone());
            Command::Sweep(Sweep::Misplaced { pool, survey, found: Vec::new(), reply })
        };
        self.ask(sweep).await.concat()
    }

    /// Closes a connection if it is still there and still misplaced.
    pub async fn rebalance(&self, id: ConnectionId) -> Move {
        let (reply, verdict) = oneshot::channel();
        self.mailboxes[id.worker].send(Command::Rebalance(id, reply)).ok();
        verdict.await.unwrap_or(Move::Keep)
    }

    pub async fn close_all(&self) {
        self.ask(Command::CloseAll).await;
    }

    fn tell(&self, mut command: impl FnMut() -> Command) {
        for worker in self.mailboxes.iter() {
            // A worker that has died is the watchdog's business.
            drop(worker.send(command()));
        }
    }

    async fn ask<T>(&self, mut command: impl FnMut(oneshot::Sender<T>) -> Command) -> Vec<T> {
        let mut pending = Vec::new();
        self.tell(|| {
            let (reply, answer) = oneshot::channel();
            pending.push(answer);
            command(reply)
        });
        let mut answers = Vec::new();
        for answer in pending {
            answers.extend(answer.await);
        }
        answers
    }
}
