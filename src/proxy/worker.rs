//! A worker: one thread with an event loop of its own, and all the connections that it accepted.
//!
//! Connections are entries in a table, not tasks, and the worker sleeps in the epoll set of their
//! sockets. Nesting that set in tokio's costs a system call for each wake-up, and a lock that the
//! whole machine shares for each socket added.

mod accept;
mod commands;
mod handover;
mod handshakes;
mod inbox;
mod messages;
mod pacing;
mod sweep;
#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use rustix::buffer::spare_capacity;
use rustix::event::{Timespec, epoll};
use slab::Slab;
use tokio::sync::mpsc;
use tracing::{error, warn};

pub use accept::Listening;
use accept::ListeningSet;
use handover::Handover;
use handshakes::HandshakeQueue;
use inbox::Inbox;
pub use messages::{ClaimChange, ClaimId, Command, ConnectionBatch, MovingConnection};
use pacing::Pacing;
use sweep::Sweeps;
pub use sweep::{ConnectionId, Sweep};

use super::close::{Close, Cut};
use super::tcp::connection::{Connection, Next};
use super::tcp::direction::Scratch;
use super::udp::{Sessions, UdpRelay};
use crate::clock::Time;
use crate::log::REPEATS;
use crate::net::descriptors::{Held, Use};

/// Events, deadlines or commands taken in one turn.
const BATCH: usize = 256;
/// Longer waits need a newer system call than `epoll_wait`.
const MAX_SLEEP: Duration = Duration::from_secs(86_400);
/// How often spare pipes and table space are given back.
const TIDY_INTERVAL: Duration = Duration::from_secs(1);
/// A table starts at this size, and is left alone below it. Its pages cost nothing until they are
/// used, whereas growing to it by doubling would leave 300 KiB of old copies in the heap.
const SMALL_TABLE: usize = 1024;

/// An epoll token holds a serial number above these bits, and a slot of the table within them. The
/// tokens of listening sockets and of UDP sockets have no serial number.
const SLOT_BITS: u32 = 32;
/// The inbox's token. No listening socket has so high a number.
const INBOX: u64 = u32::MAX as u64;

/// `None` for a token that is not a connection's.
#[inline]
fn slot_of(token: u64) -> Option<usize> {
    (token >> SLOT_BITS != 0).then_some(token as u32 as usize)
}

pub struct Entry {
    pub connection: Connection,
    /// The time under which it is listed in `deadlines`. If the connection puts its deadline off,
    /// the entry stays, since one needless wake-up costs less than moving it each time.
    armed: Time,
    is_scheduled: bool,
    awaits_handshake: bool,
    claim: ClaimId,
}

struct Worker {
    index: usize,
    poller: Arc<OwnedFd>,
    entries: Slab<Entry>,
    deadlines: BTreeSet<(Time, usize)>,
    /// The slots that get the next turn.
    scheduled: VecDeque<usize>,
    handshakes: HandshakeQueue,
    listening: ListeningSet,
    pacing: Pacing,
    udp: UdpRelay,
    sweeps: Sweeps,
    /// Only during an upgrade.
    handover: Option<Handover>,
    scratch: Scratch,
    serial: u32,
    tidy_at: Time,
    mailbox: mpsc::UnboundedSender<Command>,
    /// The poller and the inbox.
    _descriptors: Held,
}

pub fn start(index: usize, sessions: Arc<Sessions>) -> io::Result<mpsc::UnboundedSender<Command>> {
    let poller = Arc::new(epoll::create(epoll::CreateFlags::CLOEXEC)?);
    let (mailbox, inbox) = Inbox::new(poller.as_fd(), INBOX)?;
    let worker = Worker {
        index,
        udp: UdpRelay::new(
            index,
            sessions,
            poller.clone(),
            messages::session_waker(mailbox.clone()),
        ),
        poller,
        entries: Slab::with_capacity(SMALL_TABLE),
        deadlines: BTreeSet::new(),
        scheduled: VecDeque::new(),
        handshakes: HandshakeQueue::default(),
        listening: ListeningSet::default(),
        pacing: Pacing::default(),
        sweeps: Sweeps::default(),
        handover: None,
        scratch: Scratch::default(),
        serial: 0,
        tidy_at: Time::NEVER,
        mailbox: mailbox.clone(),
        _descriptors: Held::new(Use::Workers, 2),
    };
    let thread = std::thread::Builder::new().name(format!("worker-{index}"));
    thread.spawn(move || worker.run(inbox))?;
    Ok(mailbox)
}

impl Worker {
    fn run(mut self, mut inbox: Inbox<Command>) {
        let mut events = Vec::with_capacity(BATCH);
        loop {
            for command in inbox.by_ref().take(BATCH) {
                self.obey(command);
            }
            self.wait(&mut events, inbox.may_have_more);
            inbox.may_have_more |= events.iter().any(|event| event.data.u64() == INBOX);
            self.turn(&events);
        }
    }

    /// Sleeps until an event or the next deadline, unless there is work already.
    fn wait(&mut self, events: &mut Vec<epoll::Event>, has_commands: bool) {
        let has_work = has_commands
            || !self.scheduled.is_empty()
            || !self.handshakes.is_empty()
            || !self.sweeps.is_empty();
        let patience = if has_work { Duration::ZERO } else { self.next_deadline() - Time::now() };
        let patience = Timespec::try_from(patience.min(MAX_SLEEP)).unwrap_or_default();
        events.clear();
        // Only a signal makes it fail, and the next turn waits again.
        epoll::wait(&self.poller, spare_capacity(events), Some(&patience)).ok();
        self.scratch.now = Time::now();
    }

    /// Does a bounded share of whatever is ready.
    fn turn(&mut self, events: &[epoll::Event]) {
        let began_at = self.scratch.now;
        // All events are noted first, so that a connection with two is served once.
        let unfinished = self.scheduled.len();
        for event in events {
            let token = event.data.u64();
            if let Some(slot) = slot_of(token)
                && let Some(Entry { connection, .. }) = self.entries.get_mut(slot)
            {
                let sides = connection.sides_mut().filter(|side| side.token == token);
                sides.for_each(|side| side.note(event.flags));
                self.schedule(slot);
            }
        }
        if self.scratch.now >= self.next_deadline() {
            self.pass_deadlines();
        }
        // Connections that used up their last turn are bulk streams, and go after the others.
        self.scheduled.rotate_left(unfinished);
        for _ in 0..self.scheduled.len() {
            let Some(slot) = self.scheduled.pop_front() else { break };
            self.serve(slot);
        }
        let tokens = events.iter().map(|event| event.data.u64());
        self.accept(tokens.filter(|token| slot_of(*token).is_none()));
        if !self.handshakes.is_empty() {
            self.shake_hands(began_at);
        }
        self.sweep();
    }

    fn insert(&mut self, connection: Connection) -> usize {
        self.entries.insert(Entry {
            connection,
            armed: Time::NEVER,
            is_scheduled: false,
            awaits_handshake: false,
            claim: ClaimId::default(),
        })
    }

    #[inline]
    fn schedule(&mut self, slot: usize) {
        if let Some(entry) = self.entries.get_mut(slot).filter(|entry| !entry.is_scheduled) {
            entry.is_scheduled = true;
            self.scheduled.push_back(slot);
        }
    }

    /// Gives one connection its turn. A panic in it ends that connection alone.
    #[inline]
    fn serve(&mut self, slot: usize) {
        let Some(entry) = self.entries.get_mut(slot) else { return };
        entry.is_scheduled = false;
        let waker = || messages::waker(self.mailbox.clone(), slot);
        let advance = AssertUnwindSafe(|| entry.connection.advance(&mut self.scratch, &waker));
        let mut next = catch_unwind(advance).unwrap_or(Close::Cut(Cut::InternalError).into());
        if !matches!(next, Next::Close(_)) {
            match self.watch(slot) {
                Ok(()) => self.track(slot),
                Err(error) => {
                    warn!(target: REPEATS, %error, "cannot watch a socket");
                    next = Close::Cut(Cut::InternalError).into();
                }
            }
        }
        match next {
            Next::Wait => {}
            Next::Again => self.schedule(slot),
            Next::Handshake => self.queue_handshake(slot),
            Next::Park => self.disarm(slot),
            Next::Close(close) => self.close(slot, close),
        }
        if self.tidy_at == Time::NEVER && self.has_spare() {
            self.tidy_at = self.scratch.now + TIDY_INTERVAL;
        }
    }

    /// Sees that the connection is woken by its sockets and by its deadline.
    #[inline]
    fn watch(&mut self, slot: usize) -> io::Result<()> {
        let Entry { connection, armed, .. } = &mut self.entries[slot];
        if connection.deadline() < *armed {
            self.deadlines.remove(&(*armed, slot));
            *armed = connection.deadline();
            self.deadlines.insert((*armed, slot));
        }
        for side in connection.sides_mut() {
            side.watch(self.poller.as_fd(), || {
                self.serial = self.serial.checked_add(1).unwrap_or(1);
                u64::from(self.serial) << SLOT_BITS | slot as u64
            })?;
        }
        Ok(())
    }

    /// Its deadline no longer wakes it, until it is rechecked.
    fn disarm(&mut self, slot: usize) {
        let armed = std::mem::replace(&mut self.entries[slot].armed, Time::NEVER);
        self.deadlines.remove(&(armed, slot));
    }

    #[inline]
    fn track(&mut self, slot: usize) {
        if let Some(handover) = &mut self.handover {
            handover.track(slot, &mut self.entries[slot]);
        }
    }

    fn remove(&mut self, slot: usize) -> Entry {
        let entry = self.entries.remove(slot);
        self.deadlines.remove(&(entry.armed, slot));
        entry
    }

    fn close(&mut self, slot: usize, close: Close) {
        let Entry { connection, claim, .. } = self.remove(slot);
        if let Some(handover) = &mut self.handover {
            handover.note_end(slot, claim);
        }
        if catch_unwind(AssertUnwindSafe(|| connection.finish(close, self.scratch.now))).is_err() {
            error!(target: REPEATS, "a connection could not be closed in order");
        }
    }

    #[inline]
    fn next_deadline(&self) -> Time {
        let first = self.deadlines.first().map_or(Time::NEVER, |(at, _)| *at);
        first.min(self.listening.reopen_at).min(self.pacing.due).min(self.tidy_at).min(self.udp.due)
    }

    fn pass_deadlines(&mut self) {
        let now = self.scratch.now;
        for _ in 0..BATCH {
            let Some(&(at, slot)) = self.deadlines.first().filter(|(at, _)| *at <= now) else {
                break;
            };
            self.deadlines.remove(&(at, slot));
            self.entries[slot].armed = Time::NEVER;
            self.schedule(slot);
        }
        if now >= self.udp.due {
            self.udp.pass_deadlines(now);
        }
        if now >= self.listening.reopen_at {
            self.listening.reopen(self.poller.as_fd(), now);
        }
        if now >= self.pacing.due {
            self.resume_paced(now);
        }
        if now >= self.tidy_at {
            self.scratch.pipes.trim();
            if self.is_sparse() {
                self.entries.shrink_to_fit();
            }
            // A table cannot shrink past a connection at its far end. It is tried again when a
            // connection is next served.
            self.tidy_at =
                if self.scratch.pipes.is_empty() { Time::NEVER } else { now + TIDY_INTERVAL };
        }
    }

    #[inline]
    fn is_sparse(&self) -> bool {
        self.entries.capacity() > SMALL_TABLE.max(8 * self.entries.len())
    }

    #[inline]
    fn has_spare(&self) -> bool {
        !self.scratch.pipes.is_empty() || self.is_sparse()
    }
}
