//! When a sticky key keeps its backend, and when it moves.

use crate::clock::Time;
use crate::pool::backends::group::{Class, Group};
use crate::pool::backends::handle::Slot;
use crate::pool::backends::label::Label;
use crate::pool::client::Request;
use crate::pool::state::State;
use crate::pool::sticky::stamp::Origin;
use crate::pool::sticky::table::Digest;
use crate::pool::tier::Tier;

/// What a choice does to its key's route.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reroute {
    Now,
    /// The choice is a doubtful one, and the key has a backend to lose.
    OnConnect,
    /// It overflows its backend's cap, and stays with the connections that it has there.
    Never,
}

impl State {
    /// The backend that a key should keep, with room or not, if its client belongs in `group`.
    pub fn stuck_to(&self, key: Digest, group: Group, request: Request, now: Time) -> Option<Slot> {
        let fits = |&slot: &Slot| {
            let record = &self.records[slot];
            let Some(own) = record.group() else { return false };
            // A backup keeps a key from the primaries only while the key is connected to it.
            let is_in_reach = own.tier == group.tier
                || own.tier == Tier::Backup
                    && (self.sticky.connections(key, slot) > 0
                        || self.is_leased_on_backup(key, slot, now))
                    && self.has_tries_left(own.tier, request.tried);
            own.class == group.class && is_in_reach && !request.has_tried(record)
        };
        let connected = || self.sticky.backends_of(key).filter(fits);
        let best_connected = || connected().max_by_key(|&slot| self.records[slot].has_room());
        self.routed_to(key, now).filter(fits).or_else(best_connected)
    }

    fn routed_label(&self, key: Digest, now: Time) -> Option<&Label> {
        self.sticky.route(key, self.spec.settings.sticky.0?.0, now)
    }

    fn routed_to(&self, key: Digest, now: Time) -> Option<Slot> {
        let label = self.routed_label(key, now)?;
        let same = self.by_name.get(&**label).or_else(|| self.by_former_label.get(&**label));
        same.copied().or_else(|| self.only_address_in_place_of(label))
    }

    /// A host name or an SRV target that has one address keeps the keys of all that it had before.
    fn only_address_in_place_of(&self, label: &str) -> Option<Slot> {
        let (entry, address) = label.rsplit_once('/')?;
        let of_target = || {
            let (target, _) = address.split_once('@')?;
            self.by_name.get(&label[..entry.len() + 1 + target.len()])
        };
        self.by_name.get(entry).or_else(of_target).copied()
    }

    /// Only so can a client find room outside its group.
    pub fn may_stick_to_a_backup(&self) -> bool {
        let has_room = |class| self.groups[Group { class, tier: Tier::Backup }].with_room > 0;
        self.spec.settings.sticky.is_some() && Class::ALL.into_iter().any(has_room)
    }

    /// Counts a key's connection on the backend that was `chosen` for it.
    pub fn hold_route(
        &mut self,
        key: Digest,
        stuck_to: Option<Slot>,
        chosen: Slot,
        request: Request,
        now: Time,
    ) -> Reroute {
        let is_doubtful = !request.tried.is_empty() || !self.records[chosen].serves();
        let reroute = match stuck_to {
            Some(slot) if slot != chosen && self.sticky.connections(key, slot) > 0 => {
                Reroute::Never
            }
            _ if is_doubtful && self.routed_to(key, now).is_some_and(|slot| slot != chosen) => {
                Reroute::OnConnect
            }
            _ => Reroute::Now,
        };
        let has_left = self.sharing.is_some() && stuck_to.is_none() && self.leaves_route(key, now);
        self.sticky.hold(key, chosen);
        if reroute == Reroute::Now {
            let origin = if has_left { Origin::Moved } else { Origin::Placed };
            self.set_route(key, chosen, origin, now);
        }
        self.note_change_of(key);
        reroute
    }

    /// Whether a key that its route does not keep is known to be leaving a backend. Not so if this
    /// instance has yet to be given that backend, or to check it.
    fn leaves_route(&self, key: Digest, now: Time) -> bool {
        let Some(label) = self.routed_label(key, now) else { return false };
        match self.routed_to(key, now) {
            Some(slot) => self.records[slot].group().is_none_or(|it| it.class != Class::Unchecked),
            None => !self.is_foreign(label),
        }
    }

    pub fn set_route(&mut self, key: Digest, slot: Slot, origin: Origin, now: Time) {
        if self.spec.settings.sticky.is_none() {
            return;
        }
        match self.sharing {
            Some(_) => self.share_route(key, slot, origin, now),
            None => self.sticky.set_route(key, &self.records[slot].label, now),
        }
        self.note_change_of(key);
    }

    /// Others with that key may be waiting for a primary, and can now follow it to a backup: one
    /// that it has just reached, or one that its last route had kept them from.
    fn note_change_of(&mut self, key: Digest) {
        let is_beside_primaries = |group: Group| {
            let primaries = &self.groups[Group { tier: Tier::Primary, ..group }];
            group.tier == Tier::Backup && primaries.backends > 0
        };
        let groups = || self.sticky.backends_of(key).filter_map(|slot| self.records[slot].group());
        let is_news = self.queue.len() > 0 && groups().any(is_beside_primaries);
        self.queue.news.is_general |= is_news;
    }
}
