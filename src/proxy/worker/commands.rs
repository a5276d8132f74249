//! What other threads ask of a worker.

use std::sync::Arc;
use std::task::{Wake, Waker};
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};

use super::handover::{ClaimChange, ConnectionBatch, Handover, MovingConnection};
use super::sweep::{ConnectionId, Sweep};
use super::{Backlog, Listening, Worker};
use crate::clock::Time;
use crate::config::Protocol;
use crate::pool::Move;
use crate::proxy::close::{Close, Cut};
use crate::proxy::tcp::connection::Connection;
use crate::proxy::udp;

/// By then an upgrade has mostly sent whoever asks to the new process, or has failed.
const SWITCH_PAUSE: Duration = Duration::from_millis(100);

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

/// Whoever asked may have stopped waiting, which is no fault.
fn answer<T>(reply: oneshot::Sender<T>, value: T) {
    reply.send(value).ok();
}

impl Worker {
    pub(super) fn obey(&mut self, command: Command) {
        self.scratch.now = Time::now();
        match command {
            Command::Listen { listening, backlog, done } => {
                self.replace_listening(listening, backlog);
                answer(done, ());
            }
            Command::Wake(slot) => self.schedule(slot),
            Command::Ping(reply) => answer(reply, ()),
            Command::Sweep(sweep) => self.sweeps.add(sweep),
            Command::Rebalance(id, reply) => answer(reply, self.rebalance(id)),
            Command::CloseAll(done) => {
                let slots: Vec<_> = self.entries.iter().map(|(slot, _)| slot).collect();
                slots.into_iter().for_each(|slot| self.close(slot, Close::Cut(Cut::Shutdown)));
                self.udp.end_all(self.scratch.now);
                answer(done, ());
            }
            Command::Udp(command) => {
                if self.udp.obey(command, self.scratch.now) {
                    self.sweeps.add(Sweep::Recheck);
                }
            }
            Command::Announce { changes, done } => {
                self.handover = Some(Handover::new(changes));
                self.sweeps.add(Sweep::Announce(done));
            }
            Command::Switch(reply) => {
                self.udp.pause();
                answer(reply, self.switch());
            }
            Command::NextBatch { max_count, reply } => answer(reply, self.next_batch(max_count)),
            Command::Adopt(connections) => self.adopt(connections),
            Command::Resume => {
                self.handover = None;
                self.scratch.is_switched = false;
                self.udp.forget_copies();
                self.sweeps.add(Sweep::Recheck);
            }
        }
    }

    fn rebalance(&mut self, id: ConnectionId) -> Move {
        if self.is_switched() {
            return Move::AskAgainAt(self.scratch.now + SWITCH_PAUSE);
        }
        if id.protocol == Protocol::Udp {
            return self.udp.rebalance(id.slot, id.accepted_at, self.scratch.now);
        }
        let connection = self.entries.get(id.slot).map(|entry| &entry.connection);
        let connection = connection.filter(|it| it.accepted_at() == id.accepted_at);
        let Some((lease, key)) = connection.and_then(Connection::placement) else {
            return Move::Keep;
        };
        let verdict = lease.rebalance(key, self.scratch.now);
        if verdict == Move::Close {
            self.close(id.slot, Close::Cut(Cut::Rebalanced));
        }
        verdict
    }
}
