//! What users need of a sticky key, or *room*. The model knows nothing of routes, leases or
//! versions: only who is connected where, and which instances can reach the store.
//!
//! **A client joins the backend on which its room has a live connection.** It may go elsewhere if
//! that backend refuses it, or is drained, at its cap or unknown at the client's instance. It may
//! also go elsewhere if its instance cannot know of the room:
//!
//! - The instance learns of a room once it, and an instance that has a member, have both been
//!   able to reach the store for [`NEWS`]. It remembers for `sticky`, whatever the store does.
//! - A room that was split, has moved, or has had its backend drained has [`REUNION`] to settle.
//! - If a member leaves a backup, or a client has had to go elsewhere, then those who are still
//!   there must be able to say so. If they are cut off and others are not, the room is given up.

use std::time::Duration;

use super::{BACKUP, INSTANCES};

const NEWS: Duration = Duration::from_secs(5);
const REUNION: Duration = Duration::from_secs(15);

/// A live connection.
#[derive(Clone, Copy)]
pub struct Member {
    pub at: usize,
    pub backend: usize,
}

/// What can be seen of an instance from outside.
#[derive(Clone, Copy)]
pub struct Site {
    pub reaches_store: bool,
    /// Which backends it has, and has not drained.
    pub offers: [bool; super::BACKENDS],
}

/// Times are counted from the start of the run.
#[derive(Default)]
pub struct Room {
    home: Option<usize>,
    settled_at: Duration,
    /// Since when each instance has been in touch with a member's instance.
    in_touch_since: [Option<Duration>; INSTANCES],
    known_until: [Duration; INSTANCES],
    /// Until when the members may be called on to say that they are still there.
    questioned_until: Duration,
}

impl Room {
    /// The backend that a client of this instance must get, unless that cannot take it.
    pub fn due(&self, at: usize, now: Duration) -> Option<usize> {
        self.home.filter(|_| now < self.known_until[at])
    }

    /// A client has gone elsewhere for a reason that only its own instance has.
    pub fn strayed(&mut self, at: usize, now: Duration) {
        self.forget_at(at);
        self.questioned_until = now + REUNION;
    }

    pub fn left(&mut self, member: Member, now: Duration) {
        if member.backend == BACKUP {
            self.questioned_until = self.questioned_until.max(now + NEWS);
        }
    }

    pub fn forget_at(&mut self, at: usize) {
        self.in_touch_since[at] = None;
        self.known_until[at] = Duration::ZERO;
    }

    /// The room has been moved or split for a good reason.
    pub fn scatter(&mut self, now: Duration) {
        *self = Self { settled_at: now + REUNION, ..Self::default() };
    }

    pub fn home(&self) -> Option<usize> {
        self.home
    }

    /// Follows the passing of time, and every coming and going.
    pub fn observe(&mut self, members: &[Member], sites: &[Site], sticky: Duration, now: Duration) {
        let Some(home) = self.home.or(members.first().map(|it| it.backend)) else { return };
        let is_whole = members.iter().all(|it| it.backend == home);
        let at_home = || members.iter().filter(|it| it.backend == home);
        if at_home().next().is_none() || (self.home.is_none() && !is_whole) {
            return self.scatter(now);
        }
        self.home = Some(home);

        let can_speak = at_home().any(|it| sites[it.at].reaches_store && sites[it.at].offers[home]);
        if !at_home().any(|it| sites[it.at].offers[home]) {
            self.settled_at = now + REUNION;
        }
        if !is_whole {
            self.questioned_until = now + REUNION;
        }
        if now < self.questioned_until && !can_speak {
            if !is_whole || sites.iter().any(|site| site.reaches_store) {
                return self.scatter(now);
            }
            self.questioned_until = self.questioned_until.max(now + NEWS);
        }
        for (at, site) in sites.iter().enumerate() {
            let since = self.in_touch_since[at].unwrap_or(now);
            self.in_touch_since[at] = (can_speak && site.reaches_store).then_some(since);
            if self.in_touch_since[at].is_some() && now >= since.max(self.settled_at) + NEWS {
                self.known_until[at] = now + sticky;
            }
        }
    }
}
