//! Which backend gets a client.
//!
//! 1. Find the client's *group*: the first that has a backend which this client has not tried.
//!    Usable primaries come first, then usable backups, and unchecked or down ones only as a last
//!    resort.
//! 2. If its key is sticky, and that backend has room, take it.
//! 3. Otherwise take the first backend in the key's order that is under its cap and the load bound,
//!    and whose slow start has reached the key. Without a key, ask the group's balancer.
//! 4. If there is none, ignore the slow start, and then the bound. If all are at their caps, wait.

mod affinity;
mod connects;
mod filter;
mod rebalance;
mod waiting;

use affinity::Reroute;
pub use connects::{Cause, Evidence, Failure, MAX_SILENCE};
use filter::Filter;
pub use rebalance::{Move, Survey};

use super::backends::{Class, Event, Group, Intake, Record, Slot, Trial};
use super::client::{Home, Request, TriedBackend};
use super::grant::{Grant, Unavailable, Why};
use super::state::State;
use super::sticky::Digest;
use super::tier::Tier;
use crate::clock::Time;
use crate::config::WhenAllDown;
use crate::placement::Spot;

/// Whether the client has a group to choose from, must wait, or must be refused. Load is not
/// considered.
enum Prospect<'a> {
    Among(Group, Request<'a>),
    Wait,
    None,
}

struct Pick {
    slot: Slot,
    why: Why,
}

impl State {
    /// Chooses a backend, and counts the connection against it. `None` if the client is to
    /// wait.
    #[inline]
    pub fn grant(&mut self, request: Request, now: Time) -> Result<Option<Grant>, Unavailable> {
        let (group, request) = match self.prospect(request, now) {
            Prospect::Among(group, request) => (group, request),
            Prospect::Wait => return Ok(None),
            Prospect::None => return Err(Unavailable::NoBackend),
        };
        let digest = self.backends.settings().sticky.and_then(|_| request.digest());
        let stuck_to = digest.and_then(|key| self.stuck_to(key, group, request, now));
        let choice = match stuck_to.filter(|&slot| self.backends[slot].has_room()) {
            Some(slot) => Some(Pick { slot, why: Why::Sticky }),
            None => self.choose(group, request, now),
        };
        let Some(Pick { slot, why }) = choice else { return Ok(None) };

        let mut moves_route = false;
        if let Some(key) = digest {
            moves_route = self.hold_route(key, stuck_to, slot, request, now) == Reroute::OnConnect;
        }
        self.count_client(slot, request, now);
        let trial = self.start_trial(slot, now);
        let backend = self.backends[slot].backend.clone();
        Ok(Some(Grant { epoch: backend.epoch(), backend, why, route: digest, moves_route, trial }))
    }

    /// Counts a client against the backend's load and rate, the retry budget, and any reservation.
    #[inline]
    fn count_client(&mut self, slot: Slot, request: Request, now: Time) {
        self.backends.add_connection(slot);
        self.backends.charge_rate(slot, now);
        if !request.is_retrying {
            self.budget.count_connection(now);
        }
        let reservations = self.sticky.reservations_mut();
        if !reservations.is_empty() {
            reservations.expire(now);
            if let Some(key) = request.digest() {
                reservations.redeem(key);
            }
        }
    }

    /// A backend whose ejection has run out gets one client as a trial, and no more until that
    /// connect has a result.
    #[inline]
    fn start_trial(&mut self, slot: Slot, now: Time) -> Option<Trial> {
        if self.backends[slot].share?.keys != Intake::Trial {
            return None;
        }
        self.backends.handle(slot, Event::TrialStarted, now);
        self.backends[slot].machine.trial()
    }

    #[inline]
    pub fn release(&mut self, grant: &Grant, now: Time) {
        if let Some(trial) = grant.trial {
            self.backends.handle(grant.backend.slot(), Event::TrialAbandoned(trial), now);
        }
        if let Some(key) = grant.route {
            self.sticky.release(key, grant.backend.slot(), &self.backends, now);
        }
        self.backends.remove_connection(grant.backend.slot());
    }

    #[inline]
    fn prospect<'a>(&self, request: Request<'a>, now: Time) -> Prospect<'a> {
        if now < request.next_round_at {
            return Prospect::Wait;
        }
        if let Some(group) = self.group_for(request.tried) {
            return Prospect::Among(group, request);
        }
        if !self.waits_for_a_backend() {
            return Prospect::None;
        }
        // The backends that this client was waiting for have gone, and it has tried all the others.
        // One of those may be back by now, so it starts afresh.
        let afresh = Request { tried: &[], ..request };
        self.group_for(&[]).map_or(Prospect::Wait, |group| Prospect::Among(group, afresh))
    }

    /// Whether a client with no backend left is to wait for one.
    fn waits_for_a_backend(&self) -> bool {
        self.backends.settings().when_all_down == WhenAllDown::Wait
            || self.backends.is_starting()
            || (self.backends.groups().serving() == 0 && self.backends.awaits_first_checks())
    }

    /// The first group that has a backend for this client, with room or not.
    #[inline]
    fn group_for(&self, tried: &[TriedBackend]) -> Option<Group> {
        let settings = self.backends.settings();
        let is_worth_trying = |group: &Group| {
            self.backends.groups()[*group].backends > self.tried_in(*group, tried).count()
                && self.has_tries_left(group.tier, tried)
        };
        let first_in =
            |class| Tier::BOTH.map(|tier| Group { class, tier }).into_iter().find(is_worth_trying);
        if self.backends.is_starting() {
            return None;
        }
        if let Some(group) = first_in(Class::Usable) {
            return Some(group);
        }
        if self.backends.groups().serving() > 0 {
            return None;
        }
        let tries_down = settings.when_all_down == WhenAllDown::Try;
        let unchecked = first_in(Class::Unchecked).filter(|_| !settings.starts_down());
        unchecked.or_else(|| first_in(Class::Down).filter(|_| tries_down))
    }

    #[inline]
    fn has_tries_left(&self, tier: Tier, tried: &[TriedBackend]) -> bool {
        let used = tried.iter().filter(|attempt| attempt.tier == tier).count();
        used < self.backends.settings().tries.0 as usize
    }

    #[inline]
    fn tried_in(&self, group: Group, tried: &[TriedBackend]) -> impl Iterator<Item = &Record> {
        let records = tried.iter().filter_map(|attempt| self.backends.record_of(&attempt.backend));
        records.filter(move |record| record.group() == Some(group))
    }

    #[inline]
    fn has_room_in(&self, group: Group, tried: &[TriedBackend]) -> bool {
        let wasted = self.tried_in(group, tried).filter(|record| record.has_room());
        self.backends.groups()[group].with_room > wasted.count()
    }

    /// Whether [`State::grant`] would make this client wait.
    fn is_full_for(&self, request: Request, now: Time) -> bool {
        let (group, request) = match self.prospect(request, now) {
            Prospect::Among(group, request) => (group, request),
            Prospect::Wait => return true,
            Prospect::None => return false,
        };
        if self.has_room_in(group, request.tried) {
            return false;
        }
        let digest = self.may_stick_to_a_backup().then(|| request.digest()).flatten();
        let stuck_to = digest.and_then(|key| self.stuck_to(key, group, request, now));
        stuck_to.is_none_or(|slot| !self.backends[slot].has_room())
    }

    #[inline]
    fn choose(&mut self, group: Group, request: Request, now: Time) -> Option<Pick> {
        if !self.has_room_in(group, request.tried) {
            return None;
        }
        match self.backends.settings().algorithm.placing_key(request.key) {
            Some(key) => self.choose_by_key(group, key, request, now),
            None => self.choose_by_load(group, request, now),
        }
    }

    #[inline]
    fn choose_by_key(
        &mut self,
        group: Group,
        key: &[u8],
        request: Request,
        now: Time,
    ) -> Option<Pick> {
        let order = self.members.order(group.tier);
        let strict = Filter::new(&self.backends, group, request, now);
        let is_current =
            |home: &Home| home.spec == self.members.spec().id && group.tier == Tier::Primary;
        let known = request.hashes.home.filter(is_current);
        let spot =
            known.map(|home| Spot { key, at: home.position }).or_else(|| order.locate(key))?;
        let home = known.and_then(|home| order.entries[home.member].find(key, |_| true));
        let home = home.or_else(|| order.find(spot, |_| true))?;

        let slot = match strict.accepts(home) {
            true => home,
            false => {
                strict.passes().find_map(|pass| order.find(spot, |slot| pass.accepts(slot)))?
            }
        };
        let why = if group.is_fallback() || !strict.is_candidate(home) {
            Why::FailedOver
        } else if slot == home {
            Why::Home
        } else {
            self.backends.stats_mut(home).spills += 1;
            Why::Spilled
        };
        Some(Pick { slot, why })
    }

    fn choose_by_load(&mut self, group: Group, request: Request, now: Time) -> Option<Pick> {
        let slot = self.backends.pick_by_load(group, |backends, balancer| {
            let mut passes = Filter::new(backends, group, request, now).passes();
            passes.find_map(|pass| balancer.pick(|slot| pass.accepts(slot)))
        });
        let has_failed_over = group.is_fallback() || !request.tried.is_empty();
        let why = if has_failed_over { Why::FailedOver } else { Why::Balanced };
        Some(Pick { slot: slot?, why })
    }

    /// Where a new client with this key would go, load aside.
    pub fn route(&self, key: &[u8], now: Time) -> Option<Slot> {
        let group = self.group_for(&[])?;
        let request = Request::fresh(key);
        let digest = self.backends.settings().sticky.map(|_| Digest::of(key));
        let stuck_to = digest.and_then(|key| self.stuck_to(key, group, request, now));
        let order = self.members.order(group.tier);
        let filter = Filter::new(&self.backends, group, request, now);
        let fits =
            |slot| filter.is_candidate(slot) && filter.slow_start_admits(&self.backends[slot]);
        stuck_to.or_else(|| order.find(order.locate(filter.key?)?, fits))
    }
}
