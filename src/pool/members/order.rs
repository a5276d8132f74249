//! The backends of one tier, in the order that a key prefers them.

use std::sync::Arc;

use crate::placement::{Layout, Member, Rendezvous, Spot};
use crate::pool::backends::Slot;

/// A tier's layout, with the backends behind its members.
#[derive(Default)]
pub struct Order {
    /// Its members are the entries of the configuration, so DNS never rebuilds it.
    pub layout: Option<Arc<Layout>>,
    /// For each member of the layout.
    pub entries: Vec<Addresses>,
}

/// The backends that one entry has in a tier.
#[derive(Default)]
pub enum Addresses {
    #[default]
    None,
    One(Slot),
    /// The addresses of a host name share its keys by rendezvous.
    Many(Box<Many>),
}

pub struct Many {
    order: Rendezvous,
    slots: Vec<Slot>,
}

impl Addresses {
    pub fn new(backends: Vec<(Member, Slot)>) -> Self {
        match backends[..] {
            [] => Self::None,
            [(_, slot)] => Self::One(slot),
            _ => {
                let (members, slots): (Vec<_>, _) = backends.into_iter().unzip();
                Self::Many(Box::new(Many { order: Rendezvous::new(&members), slots }))
            }
        }
    }

    #[inline]
    pub fn slots(&self) -> &[Slot] {
        match self {
            Self::None => &[],
            Self::One(slot) => std::slice::from_ref(slot),
            Self::Many(many) => &many.slots,
        }
    }

    /// The first in the key's order that `accept` takes.
    #[inline]
    pub fn find(&self, key: &[u8], accept: impl Fn(Slot) -> bool) -> Option<Slot> {
        match self {
            Self::None => None,
            Self::One(slot) => accept(*slot).then_some(*slot),
            Self::Many(many) => {
                let address = many.order.find(key, |address| accept(many.slots[address]))?;
                Some(many.slots[address])
            }
        }
    }
}

impl Order {
    /// `None` if the algorithm does not hash.
    pub fn locate<'key>(&self, key: &'key [u8]) -> Option<Spot<'key>> {
        Some(self.layout.as_ref()?.locate(key))
    }

    /// The first backend in the key's order that `accept` takes.
    #[inline]
    pub fn find(&self, spot: Spot, accept: impl Fn(Slot) -> bool) -> Option<Slot> {
        let has_one = |entry: usize| self.entries[entry].slots().iter().any(|&slot| accept(slot));
        let entry = self.layout.as_ref()?.find(spot, has_one)?;
        self.entries[entry].find(spot.key, accept)
    }
}
