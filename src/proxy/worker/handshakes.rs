//! TLS handshakes have the end of each turn, and only so much of it, so that a storm of them
//! cannot starve the connections that are established.

use std::time::Duration;

use super::Worker;
use crate::clock::Time;

/// Handshakes get as much time as the rest of the turn took, and at least this much.
const MIN_HANDSHAKE_TIME: Duration = Duration::from_micros(500);

impl Worker {
    pub(super) fn queue_handshake(&mut self, slot: usize) {
        let entry = &mut self.entries[slot];
        if !entry.awaits_handshake {
            entry.awaits_handshake = true;
            // Those that have begun go first, or in a storm all would begin and none would end.
            match entry.connection.is_at_hello() {
                true => self.handshakes.push_back(slot),
                false => self.handshakes.push_front(slot),
            }
        }
    }

    pub(super) fn shake_hands(&mut self, turn_began_at: Time) {
        self.scratch.now = Time::now();
        let until = self.scratch.now + MIN_HANDSHAKE_TIME.max(self.scratch.now - turn_began_at);
        self.scratch.is_turn_of_handshakes = true;
        while self.scratch.now < until
            && let Some(slot) = self.handshakes.pop_front()
        {
            // The slot may be another connection's by now.
            if let Some(entry) = self.entries.get_mut(slot).filter(|it| it.awaits_handshake) {
                entry.awaits_handshake = false;
                self.serve(slot);
                self.scratch.now = Time::now();
            }
        }
        self.scratch.is_turn_of_handshakes = false;
    }
}
