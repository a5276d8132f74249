//! TLS handshakes have the end of each turn, and only so much of it, so that a storm of them
//! cannot starve the connections that are established.

use std::collections::VecDeque;
use std::time::Duration;

use super::Worker;
use crate::clock::Time;

/// Handshakes get as much time as the rest of the turn took, and at least this much.
const MIN_HANDSHAKE_TIME: Duration = Duration::from_micros(500);
/// Once a hello has waited this long, the worker is not keeping up, and the newest goes first.
/// Taken in order, each would be signed just as its client gives up, and nobody would get in.
const MAX_WAIT_IN_ORDER: Duration = Duration::from_millis(100);

/// The connections whose TLS handshake has work to do.
#[derive(Default)]
pub struct HandshakeQueue {
    /// These go before any hello, or in a storm all handshakes would begin and none would end.
    begun: VecDeque<Waiting>,
    /// The oldest first.
    hellos: VecDeque<Waiting>,
}

#[derive(Clone, Copy)]
struct Waiting {
    slot: usize,
    /// It tells the connection from a later one in the same slot.
    accepted_at: Time,
    since: Time,
}

impl HandshakeQueue {
    pub fn is_empty(&self) -> bool {
        self.begun.is_empty() && self.hellos.is_empty()
    }

    fn pop(&mut self, now: Time) -> Option<Waiting> {
        self.begun.pop_front().or_else(|| {
            match now - self.hellos.front()?.since > MAX_WAIT_IN_ORDER {
                true => self.hellos.pop_back(),
                false => self.hellos.pop_front(),
            }
        })
    }
}

impl Worker {
    pub(super) fn queue_handshake(&mut self, slot: usize) {
        let entry = &mut self.entries[slot];
        if !entry.awaits_handshake {
            entry.awaits_handshake = true;
            let accepted_at = entry.connection.accepted_at();
            let waiting = Waiting { slot, accepted_at, since: self.scratch.now };
            match entry.connection.is_at_hello() {
                true => self.handshakes.hellos.push_back(waiting),
                false => self.handshakes.begun.push_back(waiting),
            }
        }
    }

    pub(super) fn shake_hands(&mut self, turn_began_at: Time) {
        // While the newest go first, the oldest leave the queue only here, when they have ended.
        while self.handshakes.hellos.front().is_some_and(|oldest| !self.is_still_waiting(*oldest)) {
            self.handshakes.hellos.pop_front();
        }
        self.scratch.now = Time::now();
        let until = self.scratch.now + MIN_HANDSHAKE_TIME.max(self.scratch.now - turn_began_at);
        self.scratch.is_turn_of_handshakes = true;
        while self.scratch.now < until
            && let Some(waiting) = self.handshakes.pop(self.scratch.now)
        {
            if self.is_still_waiting(waiting) {
                self.entries[waiting.slot].awaits_handshake = false;
                self.serve(waiting.slot);
                self.scratch.now = Time::now();
            }
        }
        self.scratch.is_turn_of_handshakes = false;
    }

    fn is_still_waiting(&self, waiting: Waiting) -> bool {
        self.entries.get(waiting.slot).is_some_and(|entry| {
            entry.awaits_handshake && entry.connection.accepted_at() == waiting.accepted_at
        })
    }
}
