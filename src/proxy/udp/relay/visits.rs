//! What comes to sessions with no datagram: their deadlines, sweeps, and `rebalance`.

use std::ops::Range;

use super::{RelayStage, UdpRelay};
use crate::clock::Time;
use crate::pool::{Lease, Move};
use crate::proxy::udp::Session;
use crate::proxy::udp::session::EndReason;

/// Deadlines passed in one turn.
const MAX_DEADLINES_PER_TURN: usize = 256;

impl UdpRelay {
    fn is_running(&self) -> bool {
        matches!(self.runner.stage, RelayStage::Serving | RelayStage::Stopping)
    }

    pub fn pass_deadlines(&mut self, now: Time) {
        if !self.is_running() {
            self.due = Time::NEVER;
            return;
        }
        if now >= self.tidy_at {
            self.tidy(now);
        }
        let mut table = self.sessions.table(self.runner.worker);
        for _ in 0..MAX_DEADLINES_PER_TURN {
            let Some(slot) = table.pop_due(now) else { break };
            self.runner.run(&self.sessions, &mut table, slot, now, Session::advance);
        }
        self.due = table.next_deadline().min(self.tidy_at);
        let is_sparse = table.is_sparse();
        drop(table);
        if is_sparse {
            self.tidy_soon(now);
        }
    }

    fn tidy(&mut self, now: Time) {
        self.tidy_at = Time::NEVER;
        self.ports.count_kernel_drops(&self.sessions);
        if self.runner.stage == RelayStage::Stopping {
            self.give_up_idle_ports();
            self.tidy_soon(now);
        }
        let mut table = self.sessions.table(self.runner.worker);
        if table.is_sparse() {
            table.shrink();
        }
    }

    /// Every slot is below this.
    pub fn capacity(&self) -> usize {
        self.sessions.table(self.runner.worker).capacity()
    }

    /// Has these sessions look again at their lease, their settings and their address.
    pub fn recheck(&mut self, slots: Range<usize>, now: Time) {
        if !self.is_running() {
            return;
        }
        let mut table = self.sessions.table(self.runner.worker);
        for slot in slots.start..slots.end.min(table.capacity()) {
            self.runner.run(&self.sessions, &mut table, slot, now, |session, context| {
                let port =
                    self.ports.for_replying(&session.flow).ok_or(EndReason::AddressRemoved)?;
                session.leave_tcp_listener(&port.listener);
                session.recheck(context)
            });
        }
        self.due = self.due.min(table.next_deadline());
    }

    /// The slot and the start of each of these sessions whose lease and key are `wanted`.
    pub fn find(
        &self,
        slots: Range<usize>,
        wanted: impl Fn(&Lease, &[u8]) -> bool,
    ) -> Vec<(usize, Time)> {
        let mut table = self.sessions.table(self.runner.worker);
        let if_wanted = |slot| {
            let session = table.get(slot)?;
            let (lease, key) = session.placement()?;
            wanted(lease, key).then(|| (slot, session.started_at()))
        };
        slots.filter_map(if_wanted).collect()
    }

    /// Takes a session off its backend if it is still there and still misplaced.
    pub fn rebalance(&mut self, slot: usize, started_at: Time, now: Time) -> Move {
        let mut table = self.sessions.table(self.runner.worker);
        let session = table.get(slot).filter(|it| it.started_at() == started_at);
        let Some((lease, key)) = session.and_then(|session| session.placement()) else {
            return Move::Keep;
        };
        let verdict = lease.rebalance(key, now);
        if verdict == Move::Close {
            self.runner.run(&self.sessions, &mut table, slot, now, |session, context| {
                session.leave_backend(EndReason::Rebalanced, now);
                session.advance(context)
            });
        }
        verdict
    }

    pub(super) fn wake(&mut self, slot: usize, now: Time) {
        if self.is_running() {
            let mut table = self.sessions.table(self.runner.worker);
            self.runner.run(&self.sessions, &mut table, slot, now, Session::advance);
            self.due = self.due.min(table.next_deadline());
        }
    }

    /// Those that have been copied for the next process are left to it.
    pub fn end_all(&mut self, now: Time) {
        if self.is_running() {
            let mut table = self.sessions.table(self.runner.worker);
            for slot in 0..table.capacity() {
                self.runner
                    .run(&self.sessions, &mut table, slot, now, |_, _| Err(EndReason::Shutdown));
            }
        }
    }
}
