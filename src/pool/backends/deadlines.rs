//! At most one moment for each backend, soonest first.

use std::collections::BTreeSet;

use super::handle::Slot;
use crate::clock::Time;

#[derive(Default)]
pub struct Deadlines(BTreeSet<(Time, Slot)>);

impl Deadlines {
    /// Moves a backend's deadline, which it keeps in `own`. [`Time::NEVER`] is none.
    pub fn set(&mut self, slot: Slot, own: &mut Time, at: Time) {
        if *own != at {
            self.0.remove(&(*own, slot));
            if at != Time::NEVER {
                self.0.insert((at, slot));
            }
            *own = at;
        }
    }

    #[inline]
    pub fn first(&self) -> Time {
        self.0.first().map_or(Time::NEVER, |(at, _)| *at)
    }

    #[inline]
    pub fn due(&self, now: Time) -> Option<Slot> {
        self.0.first().filter(|(at, _)| *at <= now).map(|(_, slot)| *slot)
    }
}
