//! A listener's `connect_rate`: its clients wait in the kernel's queue, and are accepted in turn.
//!
//! The workers share one meter. A socket with a client books the next free turn on it, and is not
//! watched until then, so no worker's clients are passed over.

use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::time::Duration;

use super::Worker;
use super::accept::{Listening, MAX_ACCEPTS};
use crate::clock::Time;
use crate::config::Rate;
use crate::proxy::close::Refusal;

/// A client that closes sooner than this is a port check or the like, and has not given up.
const MIN_PATIENCE: Duration = Duration::from_millis(500);
/// One impatient client says nothing of the others. So each that has given up counts this much,
/// each that is served takes one off, and clients are turned away only past the limit.
const WEIGHT_OF_GIVING_UP: u32 = 8;
const MAX_IMPATIENCE: u32 = 4 * WEIGHT_OF_GIVING_UP;

pub struct Pacing {
    /// By the listening socket's token.
    sockets: BTreeMap<u64, PacedSocket>,
    /// The first turn that a socket is waiting for.
    pub due: Time,
}

struct PacedSocket {
    listening: Listening,
    rate: Rate,
    /// It is booked, and not used yet.
    turn: Option<Time>,
    impatience: u32,
    /// How long a client at the head of the queue had waited when it gave up. The kernel's queue is
    /// first in, first out, so those just behind it would be accepted only to give up too, and in a
    /// storm nobody would ever get in. So those that have waited half as long are turned away.
    patience: Option<Duration>,
}

impl Default for Pacing {
    fn default() -> Self {
        Self { sockets: BTreeMap::new(), due: Time::NEVER }
    }
}

impl PacedSocket {
    fn give_back_turn(&mut self) {
        if self.turn.take().is_some() {
            self.listening.listener.give_back_turn(self.rate);
        }
    }
}

impl Worker {
    /// For a socket that has reported a client.
    pub(super) fn admit_paced(&mut self, listening: Listening, rate: Rate) {
        let (token, now) = (listening.token(), self.scratch.now);
        let new = PacedSocket { listening, rate, turn: None, impatience: 0, patience: None };
        let mut socket = self.pacing.sockets.remove(&token).unwrap_or(new);
        for round in 0..MAX_ACCEPTS {
            let book = || socket.listening.listener.book_turn(socket.rate, now);
            let turn = *socket.turn.get_or_insert_with(book);
            if turn > now && round == 0 {
                socket.listening.set_watched(self.poller.as_fd(), false);
                self.pacing.due = self.pacing.due.min(turn);
                break;
            }
            // Only the next event tells whether another client is there to wait for a turn.
            let Some(slot) = (turn <= now).then(|| self.accept_one(&socket.listening)).flatten()
            else {
                socket.give_back_turn();
                socket.patience = None;
                break;
            };
            if self.serve_if_in_time(slot, &mut socket) {
                socket.turn = None;
            }
        }
        self.pacing.sockets.insert(token, socket);
    }

    /// Returns whether the client has used the turn. One that is refused or has left does not.
    fn serve_if_in_time(&mut self, slot: usize, socket: &mut PacedSocket) -> bool {
        let client = self.entries[slot].connection.client_side();
        let has_closed = client.has_sent_fin();
        // Nothing has been sent to it yet, so the first of these counts from its connect.
        let (waited, silence) =
            client.delivery().map(|it| (it.since_last_send, it.silence)).unwrap_or_default();
        if !has_closed {
            socket.patience.take_if(|patience| waited <= *patience / 2);
            if socket.patience.is_some() {
                self.close(slot, Refusal::QueueTimeout.into());
                return false;
            }
        }
        self.serve(slot);
        let is_open = self.entries.contains(slot);
        let stayed = waited.saturating_sub(silence);
        if has_closed && !is_open && stayed >= MIN_PATIENCE {
            socket.impatience = (socket.impatience + WEIGHT_OF_GIVING_UP).min(MAX_IMPATIENCE + 1);
            socket.patience = (socket.impatience > MAX_IMPATIENCE).then_some(stayed);
        } else if is_open {
            socket.impatience = socket.impatience.saturating_sub(1);
        }
        is_open
    }

    /// Watches the sockets whose turn has come.
    pub(super) fn resume_paced(&mut self, now: Time) {
        self.pacing.due = Time::NEVER;
        for socket in self.pacing.sockets.values() {
            match socket.turn {
                Some(turn) if turn > now => self.pacing.due = self.pacing.due.min(turn),
                Some(_) => socket.listening.set_watched(self.poller.as_fd(), true),
                None => {}
            }
        }
    }

    /// For a change of the sockets or of their rates. Each that still has a client books anew.
    pub(super) fn forget_pacing(&mut self) {
        for mut socket in std::mem::take(&mut self.pacing).sockets.into_values() {
            socket.give_back_turn();
            socket.listening.set_watched(self.poller.as_fd(), true);
        }
    }
}
