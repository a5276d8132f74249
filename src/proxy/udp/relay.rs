//! A worker's part in UDP: it serves the events of listening sockets and of sessions.
//!
//! A round trip takes two reads and two writes, and under load three of those are shared with
//! other clients. A session adds `socket`, `connect`, `epoll_ctl` and `close`.

mod commands;
mod visits;

use std::ops::Range;
use std::os::fd::OwnedFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use tracing::{error, warn};

pub use commands::UdpCommand;

use super::ports::{PORT_TOKEN, Ports};
use super::session::{EndReason, Lane, SessionContext, SessionStep, log_refusal};
use super::table::Table;
use super::{Flow, Port, Session, Sessions, source_ports};
use crate::clock::Time;
use crate::config::Rate;
use crate::log::REPEATS;
use crate::net::descriptors;
use crate::net::sys::datagram::{self, BATCH, Batch};
use crate::pool::Meter;
use crate::proxy::drop_reason::DropReason;
use crate::proxy::listener::Listener;

/// Marks the token of a session's socket, beside its slot.
const SESSION_TOKEN: u64 = 1 << 30;
/// How soon after a datagram the kernel is asked for its drops, and spare space is given back.
const TIDY_INTERVAL: Duration = Duration::from_millis(250);
/// Forged datagrams must not crowd everything else out of the logs.
const LOGGED_REFUSALS: Rate = Rate { count: 100, per: Duration::from_secs(1) };

pub struct UdpRelay {
    /// When [`UdpRelay::pass_deadlines`] next has work.
    pub due: Time,
    runner: SessionRunner,
    sessions: Arc<Sessions>,
    ports: Ports,
    /// Made for the first datagram.
    batch: Option<Batch>,
    /// Those in `batch` that have yet to be sent.
    replies: Vec<Reply>,
    tidy_at: Time,
    logged_refusals: Meter,
}

/// What runs a worker's sessions.
struct SessionRunner {
    worker: usize,
    poller: Arc<OwnedFd>,
    waker: Box<dyn Fn(usize) -> Waker + Send>,
    stage: RelayStage,
    listening_since: Time,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum RelayStage {
    /// Any sessions here are copies of those that the process before still serves.
    Starting,
    Serving,
    /// The sessions have been copied for the next process. They are kept in case that one dies.
    Paused,
    /// No new session begins.
    Stopping,
}

struct Reply {
    flow: Flow,
    number: usize,
}

impl UdpRelay {
    /// `waker` makes something that has [`UdpCommand::Wake`] sent for a slot.
    pub fn new(
        worker: usize,
        sessions: Arc<Sessions>,
        poller: Arc<OwnedFd>,
        waker: Box<dyn Fn(usize) -> Waker + Send>,
    ) -> Self {
        let stage = RelayStage::Starting;
        Self {
            due: Time::NEVER,
            runner: SessionRunner {
                worker,
                poller,
                waker,
                stage,
                listening_since: Time::default(),
            },
            sessions,
            ports: Ports::default(),
            batch: None,
            replies: Vec::new(),
            tidy_at: Time::NEVER,
            logged_refusals: Meter::default(),
        }
    }

    /// Serves the socket with this token. [`UdpRelay::flush`] must follow in the same turn.
    pub fn serve(&mut self, token: u64, now: Time) {
        if token & PORT_TOKEN != 0 {
            if let Some(port) = self.ports.for_reading(token) {
                self.read_clients(&port, now);
            }
        } else if token & SESSION_TOKEN != 0 {
            self.read_backend((token ^ SESSION_TOKEN) as usize, now);
        }
    }

    /// Relays one batch. Returns whether more may wait.
    fn read_clients(&mut self, port: &Port, now: Time) -> bool {
        self.flush();
        let mut batch = self.batch.take().unwrap_or_default();
        let mut rest = batch.receive(&port.socket).unwrap_or_default();
        while !rest.is_empty() {
            let Some(flow) = port.flow_of(&batch, rest.start) else {
                rest.start += 1;
                continue;
            };
            let is_of_another_flow = |&next: &usize| port.flow_of(&batch, next) != Some(flow);
            let end = rest.clone().skip(1).find(is_of_another_flow).unwrap_or(rest.end);
            rest.start = self.deliver(port, flow, &batch, rest.start..end, now);
        }
        let is_full = batch.room() == 0;
        batch.clear();
        self.batch = Some(batch);
        self.tidy_soon(now);
        is_full
    }

    /// Gives a flow's datagrams to its session. Returns the number of the first that is left.
    #[inline]
    fn deliver(
        &mut self,
        port: &Port,
        mut flow: Flow,
        batch: &Batch,
        mut numbers: Range<usize>,
        now: Time,
    ) -> usize {
        let sessions = &*self.sessions;
        let worker = self.runner.worker;
        let mut table = sessions.table(worker);
        let first = numbers.start;
        let mut found = table.find(&flow);
        let mut stripped = 0;
        if found.is_none()
            && let Some(lane) = Lane::of(batch.payload(first), &port.listener)
        {
            flow = flow.in_lane(lane.number);
            found = table.find(&flow);
            stripped = lane.stripped;
            numbers.end = first + 1;
        }
        let end = if let Some(slot) = found {
            let slot = self.runner.renew(sessions, &mut table, slot, &port.listener, now);
            let datagrams = numbers.clone().map(|number| &batch.payload(number)[stripped..]);
            self.runner.run(sessions, &mut table, slot, now, |session, context| {
                session.forward(datagrams, &port.listener, context)
            });
            numbers.end
        } else if let Err(owner) = sessions.claim(flow, worker) {
            drop(table);
            sessions.transfer(&flow, owner, worker);
            table = sessions.table(worker);
            if let Some(slot) = table.find(&flow) {
                // Its old worker had its deadline.
                self.runner.adopt(sessions, &mut table, slot, now);
            }
            first
        } else if self.runner.stage == RelayStage::Stopping {
            sessions.release(&flow);
            port.listener.count_drops(DropReason::Stopping, numbers.len() as u64);
            numbers.end
        } else {
            match Session::admit(flow, batch.payload(first), &port.listener, now) {
                Ok(admitted) => {
                    let slot = table.insert(admitted.session);
                    self.runner.run(sessions, &mut table, slot, now, |session, context| {
                        session.forward(admitted.first.into_iter(), &port.listener, context)
                    });
                }
                Err(loss) => {
                    sessions.release(&flow);
                    note_refusal(&mut self.logged_refusals, &flow, port, loss, now);
                }
            }
            first + 1
        };
        self.due = self.due.min(table.next_deadline());
        end
    }

    fn read_backend(&mut self, slot: usize, now: Time) {
        // Makes room first, so that a session with many replies can read more than one or two.
        if self.batch.as_ref().is_some_and(|batch| batch.room() < BATCH / 4) {
            self.flush();
        }
        let mut table = self.sessions.table(self.runner.worker);
        let Some(session) = table.get(slot) else { return };
        if self.runner.stage == RelayStage::Paused {
            return session.detach();
        }
        let flow = session.flow;
        let batch = self.batch.get_or_insert_default();
        // A sweep is on its way to such a session, whose replies could not be sent.
        let has_address = self.ports.for_replying(&flow).is_some();
        let reply = |number| self.replies.push(Reply { flow, number });
        self.runner.run(&self.sessions, &mut table, slot, now, |session, context| {
            if has_address {
                session.receive(batch, reply, context)
            } else {
                Err(EndReason::AddressRemoved)
            }
        });
        self.due = self.due.min(table.next_deadline());
    }

    /// Sends the replies that have been read, with one call for those that share a socket.
    pub fn flush(&mut self) {
        let Some(batch) = &mut self.batch else { return };
        let mut rest = &self.replies[..];
        while let Some(first) = rest.first() {
            let Some(port) = self.ports.for_replying(&first.flow) else { break };
            let shares_port = |reply: &&Reply| {
                reply.flow.local() == first.flow.local()
                    || self.ports.for_replying(&reply.flow).is_some_and(|it| Arc::ptr_eq(it, port))
            };
            let replies = rest.iter().take_while(shares_port);
            let messages = replies.map(|it| port.reply(&it.flow, batch.payload(it.number)));
            let done = match datagram::send(&port.socket, messages) {
                Ok(sent) => sent.max(1),
                Err(error) => {
                    port.listener.count_drops(DropReason::of(&error), 1);
                    1
                }
            };
            rest = &rest[done..];
        }
        self.replies.clear();
        batch.clear();
    }

    #[inline]
    fn tidy_soon(&mut self, now: Time) {
        if self.tidy_at == Time::NEVER {
            self.tidy_at = now + TIDY_INTERVAL;
            self.due = self.due.min(self.tidy_at);
        }
    }
}

/// Logs a datagram that began no session, unless too many have been logged.
fn note_refusal(logged: &mut Meter, flow: &Flow, port: &Port, loss: DropReason, now: Time) {
    if logged.ready_at(LOGGED_REFUSALS, LOGGED_REFUSALS.count) > now {
        return;
    }
    logged.count(LOGGED_REFUSALS, now);
    log_refusal(flow, &port.listener, loss);
    // The limit that refused it may have been raised from outside.
    descriptors::read_limit();
    source_ports::read_range();
}

impl SessionRunner {
    /// Gives one session a step. A panic in it ends that session alone.
    #[inline]
    fn run(
        &self,
        sessions: &Sessions,
        table: &mut Table,
        slot: usize,
        now: Time,
        step: impl FnOnce(&mut Session, &SessionContext) -> SessionStep,
    ) {
        let Some(session) = table.get(slot) else { return };
        let context = SessionContext {
            now,
            listening_since: self.listening_since,
            is_stopping: self.stage == RelayStage::Stopping,
            waker: &|| (self.waker)(slot),
        };
        let outcome = catch_unwind(AssertUnwindSafe(|| step(session, &context)));
        let outcome = outcome.unwrap_or(Err(EndReason::InternalError));
        let outcome = outcome.and_then(|()| self.watch(session, slot));
        let Err(end) = outcome else { return table.arm(slot) };
        let Some(session) = table.remove(slot) else { return };
        sessions.release(&session.flow);
        if catch_unwind(AssertUnwindSafe(|| session.finish(end, now))).is_err() {
            error!(target: REPEATS, "a session could not be ended in order");
        }
    }

    /// Returns the slot of the session that takes a client's next datagram. That is a new one if
    /// the session in `slot` has waited too long for replies; the old one goes on waiting for them.
    #[inline]
    fn renew(
        &self,
        sessions: &Sessions,
        table: &mut Table,
        slot: usize,
        listener: &Arc<Listener>,
        now: Time,
    ) -> usize {
        let Some(old) = table.get(slot).filter(|session| session.is_overdue(now)) else {
            return slot;
        };
        let aside = old.flow.in_lane(fastrand::u32(..));
        if self.stage == RelayStage::Stopping || sessions.claim(aside, self.worker).is_err() {
            return slot;
        }
        let successor = catch_unwind(AssertUnwindSafe(|| old.successor(listener, now)));
        let Ok(Some(successor)) = successor else {
            sessions.release(&aside);
            return slot;
        };
        old.is_set_aside = true;
        // It is looked at again, and then finds its shorter time-out.
        old.deadline = now;
        table.arm(slot);
        table.relabel(slot, aside);
        table.insert(successor)
    }

    /// Sees that the session is woken by its socket, if it has one.
    #[inline]
    fn watch(&self, session: &mut Session, slot: usize) -> SessionStep {
        let Some(socket) = session.socket() else { return Ok(()) };
        socket.watch(&self.poller, SESSION_TOKEN | slot as u64).map_err(|error| {
            warn!(target: REPEATS, %error, "cannot watch a socket");
            EndReason::InternalError
        })
    }

    /// Starts to watch a session that has come from another worker with a datagram.
    fn adopt(&self, sessions: &Sessions, table: &mut Table, slot: usize, now: Time) {
        self.run(sessions, table, slot, now, |session, context| {
            session.note_activity(now);
            session.recheck(context)
        });
    }
}
