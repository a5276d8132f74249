//! The primaries, or the backups, of a pool, in the order that a key prefers them.

use std::sync::Arc;

use super::record::Grade;
use crate::placement::{Balancer, Layout, Member, Rendezvous, Spot};

/// Backends are told by their slot among the pool's records.
pub struct Tier {
    /// Its members are the entries of the configuration, so DNS never rebuilds it.
    pub layout: Option<Arc<Layout>>,
    /// For each member of the layout.
    pub groups: Vec<Group>,
    pub slots: Vec<usize>,
    /// Chooses among `slots`.
    pub balancer: Balancer,
    /// The total weight in each grade.
    weights: [u64; Grade::COUNT],
}

/// The backends of one entry.
pub enum Group {
    One(usize),
    /// The addresses of a host name share its keys by rendezvous. There may be none.
    Many(Box<(Rendezvous, Vec<usize>)>),
}

impl Group {
    pub fn new(members: Vec<(Member, usize)>) -> Self {
        if let [(_, slot)] = members[..] {
            return Self::One(slot);
        }
        let (members, slots): (Vec<_>, _) = members.into_iter().unzip();
        Self::Many(Box::new((Rendezvous::new(&members), slots)))
    }

    #[inline]
    pub fn slots(&self) -> &[usize] {
        match self {
            Self::One(slot) => std::slice::from_ref(slot),
            Self::Many(many) => &many.1,
        }
    }
}

impl Tier {
    pub fn new(layout: Option<Arc<Layout>>) -> Self {
        let balancer = Balancer::new(Vec::new());
        Self { layout, groups: Vec::new(), slots: Vec::new(), balancer, weights: [0; _] }
    }

    #[inline]
    pub fn weight(&self, grade: Grade) -> u64 {
        self.weights[grade as usize]
    }

    pub fn weight_mut(&mut self, grade: Grade) -> &mut u64 {
        &mut self.weights[grade as usize]
    }

    /// The first backend in the key's order that `accept` takes.
    #[inline]
    pub fn find(&self, spot: Spot, accept: impl Fn(usize) -> bool) -> Option<usize> {
        let has_one = |entry: usize| self.groups[entry].slots().iter().any(|&slot| accept(slot));
        match &self.groups[self.layout.as_ref()?.find(spot, has_one)?] {
            Group::One(slot) => Some(*slot),
            Group::Many(many) => {
                let (order, slots) = &**many;
                order.find(spot.key, |address| accept(slots[address])).map(|address| slots[address])
            }
        }
    }
}
