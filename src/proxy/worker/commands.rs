//! How a worker carries out what other threads ask of it.

use std::time::Duration;

use tokio::sync::oneshot;

use super::Worker;
use super::handover::Handover;
use super::messages::Command;
use super::sweep::{ConnectionId, Sweep};
use crate::clock::Time;
use crate::config::Protocol;
use crate::pool::Move;
use crate::proxy::close::{Close, Cut};
use crate::proxy::tcp::connection::Connection;

/// How long `rebalance` waits during an upgrade before it asks again. By then the upgrade has
/// usually finished or failed.
const SWITCH_PAUSE: Duration = Duration::from_millis(100);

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
