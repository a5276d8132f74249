//! Backends that are equally fit for a client, and running totals of each such group.

use std::ops::{Index, IndexMut};

use super::handle::Slot;
use super::machine::Health;
use crate::placement::Balancer;
use crate::pool::tier::{PerTier, Tier};

/// How fit a backend is. Clients go to a later class only as a last resort, when no backend serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Usable,
    Unchecked,
    Down,
}

impl Class {
    pub const ALL: [Self; 3] = [Self::Usable, Self::Unchecked, Self::Down];
}

/// A client is placed within one group: the first that has a backend for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Group {
    pub class: Class,
    pub tier: Tier,
}

impl Group {
    /// Whether a client that is placed here has missed the backends that it should have had.
    pub fn is_fallback(self) -> bool {
        self.tier == Tier::Backup || self.class == Class::Down
    }
}

/// How a backend counts in its group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Share {
    pub group: Group,
    pub keys: Intake,
}

/// How many of its own keys a backend takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intake {
    Full,
    /// It is in its slow start.
    SlowStart,
    /// It was ejected, and takes one client as a trial.
    Trial,
}

impl Share {
    pub fn new(group: Group, health: Health) -> Self {
        let keys = match health {
            Health::SlowStart { .. } => Intake::SlowStart,
            Health::TrialDue => Intake::Trial,
            _ => Intake::Full,
        };
        Self { group, keys }
    }

    pub fn serves(self) -> bool {
        self.group.class == Class::Usable && self.keys != Intake::Trial
    }
}

/// What one backend adds to its group's totals.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Part {
    pub share: Share,
    pub weight: u64,
    pub has_room: bool,
}

#[derive(Default)]
pub struct Totals {
    pub backends: usize,
    pub with_room: usize,
    pub serving: usize,
    /// Of the backends that take all their keys.
    pub settled_weight: u64,
    pub starting_weight: u64,
    /// Chooses among those with room, by turn or by load. It is made for the first client that is
    /// not placed by a key, so that other pools pay nothing for it.
    pub(super) balancer: Option<Box<Balancer>>,
}

impl Totals {
    fn add(&mut self, part: Part) {
        self.backends += 1;
        self.with_room += usize::from(part.has_room);
        self.serving += usize::from(part.share.serves());
        match part.share.keys {
            Intake::Full => self.settled_weight += part.weight,
            Intake::SlowStart => self.starting_weight += part.weight,
            Intake::Trial => {}
        }
    }

    fn subtract(&mut self, part: Part) {
        self.backends -= 1;
        self.with_room -= usize::from(part.has_room);
        self.serving -= usize::from(part.share.serves());
        match part.share.keys {
            Intake::Full => self.settled_weight -= part.weight,
            Intake::SlowStart => self.starting_weight -= part.weight,
            Intake::Trial => {}
        }
    }

    /// The total weight in a backend's load bound. Backends that are only coming back do not count
    /// towards the bound of the settled ones, which must still carry their keys.
    #[inline]
    pub fn bound_weight(&self, keys: Intake, own_weight: u64) -> u64 {
        match keys {
            Intake::Full => self.settled_weight,
            Intake::SlowStart => self.settled_weight + self.starting_weight,
            Intake::Trial => self.settled_weight + self.starting_weight + own_weight,
        }
    }
}

#[derive(Default)]
pub struct Groups([PerTier<Totals>; 3]);

impl Groups {
    /// Takes note of a change to one backend, which now holds `connections`.
    #[inline]
    pub fn update(&mut self, slot: Slot, old: Option<Part>, new: Option<Part>, connections: u32) {
        if old != new {
            self.replace(slot, old, new);
        }
        if let Some(new) = new.filter(|new| new.has_room)
            && let Some(balancer) = &mut self[new.share.group].balancer
        {
            balancer.update(slot, new.weight, connections);
        }
    }

    fn replace(&mut self, slot: Slot, old: Option<Part>, new: Option<Part>) {
        if let Some(old) = old {
            let totals = &mut self[old.share.group];
            totals.subtract(old);
            if let Some(balancer) = &mut totals.balancer {
                balancer.remove(slot);
            }
        }
        if let Some(new) = new {
            self[new.share.group].add(new);
        }
    }

    /// A sum over both tiers.
    fn count(&self, class: Class, count: impl Fn(&Totals) -> usize) -> usize {
        Tier::BOTH.into_iter().map(|tier| count(&self[Group { class, tier }])).sum()
    }

    pub fn serving(&self) -> usize {
        self.count(Class::Usable, |totals| totals.serving)
    }

    pub fn enabled(&self) -> usize {
        Class::ALL.into_iter().map(|class| self.count(class, |totals| totals.backends)).sum()
    }

    pub fn unchecked(&self) -> usize {
        self.count(Class::Unchecked, |totals| totals.backends)
    }

    pub fn reset_balancers(&mut self) {
        for tiers in &mut self.0 {
            for tier in Tier::BOTH {
                tiers[tier].balancer = None;
            }
        }
    }
}

impl Index<Group> for Groups {
    type Output = Totals;

    #[inline]
    fn index(&self, group: Group) -> &Totals {
        &self.0[group.class as usize][group.tier]
    }
}

impl IndexMut<Group> for Groups {
    #[inline]
    fn index_mut(&mut self, group: Group) -> &mut Totals {
        &mut self.0[group.class as usize][group.tier]
    }
}
