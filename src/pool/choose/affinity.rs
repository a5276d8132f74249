//! When a sticky key keeps its backend, and when its route moves.

use crate::clock::Time;
use crate::pool::backends::{Class, Group, Slot};
use crate::pool::client::Request;
use crate::pool::state::State;
use crate::pool::sticky::{Digest, RouteReason};
use crate::pool::tier::Tier;

/// When the key's route is to lead to the backend that was chosen for one of its clients.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reroute {
    Now,
    /// The route leads elsewhere, and the chosen backend may well fail too. So the key moves only
    /// once that backend has answered.
    OnConnect,
    /// Only this client overflows the cap of the key's backend. The route stays with the
    /// connections that the key has there.
    Never,
}

impl State {
    /// The key's sticky backend, even if it is full. That is the backend of its route, or else one
    /// that the key is connected to. One that a client of `group` may not use is skipped.
    pub(super) fn stuck_to(
        &self,
        key: Digest,
        group: Group,
        request: Request,
        now: Time,
    ) -> Option<Slot> {
        let table = self.sticky.table();
        let fits = |&slot: &Slot| {
            let record = &self.backends[slot];
            let Some(own) = record.group() else { return false };
            // A backup keeps a key from the primaries only while the key is connected to it.
            let is_in_reach = own.tier == group.tier
                || own.tier == Tier::Backup
                    && (table.connections(key, slot) > 0
                        || self.sticky.may_be_connected(key, record, now))
                    && self.has_tries_left(own.tier, request.tried);
            own.class == group.class && is_in_reach && !request.has_tried(record)
        };
        let connected = || table.backends_of(key).filter(fits);
        let best_connected = || connected().max_by_key(|&slot| self.backends[slot].has_room());
        let disputed = self.sticky.disputed_label(key, now).and_then(|it| self.backends.named(it));
        disputed
            .filter(fits)
            .or_else(|| self.routed_to(key, now).filter(fits))
            .or_else(best_connected)
    }

    pub(super) fn routed_to(&self, key: Digest, now: Time) -> Option<Slot> {
        self.backends.labelled(self.sticky.routed_label(key, now)?)
    }

    /// Whether a client could find room on a backup by following its key, while the primaries are
    /// full. That is the only way in which one waiter can be served when another that has tried the
    /// same backends cannot, so the queue is searched beyond its first waiter only then.
    pub fn may_stick_to_a_backup(&self) -> bool {
        let groups = self.backends.groups();
        let has_room = |class| groups[Group { class, tier: Tier::Backup }].with_room > 0;
        self.sticky.is_on() && Class::ALL.into_iter().any(has_room)
    }

    /// Counts a key's connection on the backend that was `chosen` for it, and decides on its route.
    pub(super) fn hold_route(
        &mut self,
        key: Digest,
        stuck_to: Option<Slot>,
        chosen: Slot,
        request: Request,
        now: Time,
    ) -> Reroute {
        let is_doubtful = !request.tried.is_empty() || !self.backends[chosen].serves();
        let reroute = match stuck_to {
            Some(slot) if slot != chosen && self.sticky.table().connections(key, slot) > 0 => {
                Reroute::Never
            }
            _ if is_doubtful && self.routed_to(key, now).is_some_and(|slot| slot != chosen) => {
                Reroute::OnConnect
            }
            _ => Reroute::Now,
        };
        let has_left =
            self.sticky.is_shared() && stuck_to.is_none() && self.is_route_dead(key, now);
        self.sticky.hold(key, chosen);
        if reroute == Reroute::Now {
            let origin = if has_left { RouteReason::Moved } else { RouteReason::Placed };
            self.sticky.set_route(key, chosen, origin, &self.backends, now);
        }
        self.review_waiters_of(key);
        reroute
    }

    /// Whether the backend of the key's route is down or drained. Only that justifies moving the key
    /// away from connections that it may have through other instances. A backend does not count as
    /// dead because it is unknown here, is unchecked, or is a backup while a primary is up.
    fn is_route_dead(&self, key: Digest, now: Time) -> bool {
        let group = self.routed_to(key, now).map(|slot| self.backends[slot].group());
        group.is_some_and(|group| group.is_none_or(|it| it.class == Class::Down))
    }

    /// Moves a key's route on purpose, for all instances.
    pub(super) fn move_route(&mut self, key: Digest, slot: Slot, origin: RouteReason, now: Time) {
        self.sticky.set_route(key, slot, origin, &self.backends, now);
        self.review_waiters_of(key);
    }

    /// Other clients with this key may be waiting for a primary, and can now follow the key to a
    /// backup: one that it has just reached, or one that its last route had kept them from.
    fn review_waiters_of(&mut self, key: Digest) {
        let is_beside_primaries = |group: Group| {
            let primaries = &self.backends.groups()[Group { tier: Tier::Primary, ..group }];
            group.tier == Tier::Backup && primaries.backends > 0
        };
        let slots = || self.sticky.table().backends_of(key);
        let groups = || slots().filter_map(|slot| self.backends[slot].group());
        if !self.queue.is_empty() && groups().any(is_beside_primaries) {
            self.queue.request_review();
        }
    }
}
