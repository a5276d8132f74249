//! One face for every hashing algorithm: a key's members, in an order that all instances share.

use super::maglev::{self, Maglev};
use super::modulo::Modulo;
use super::ring::{Ring, Style};
use super::{Algorithm, Member, Rendezvous, hash, jump};

/// How far a walk goes on the chance that a member is near. With nine in ten refusing, one key in
/// 850 needs more.
const SHORT_WALK: usize = 64;

/// A key that has been hashed, so that its order can be walked several times.
#[derive(Clone, Copy)]
pub struct Spot<'key> {
    pub key: &'key [u8],
    /// Its position in the layout that located it.
    pub at: usize,
}

/// Members laid out by an algorithm. They are told by their index in the list given.
pub struct Layout {
    algorithm: Algorithm,
    virtual_nodes: u32,
    members: Box<[Member]>,
    kind: Kind,
}

/// Orders that can miss a member end in a rendezvous among all, never in round robin.
enum Kind {
    Ring(Ring),
    Rendezvous(Rendezvous),
    Maglev(Maglev, Rendezvous),
    Modulo(Modulo, Rendezvous),
    Jump(Rendezvous),
    Listed,
}

impl Layout {
    /// `None` for an algorithm that goes by turn or by load.
    pub fn new(algorithm: Algorithm, virtual_nodes: u32, members: Vec<Member>) -> Option<Self> {
        let all = || Rendezvous::new(&members);
        let kind = match algorithm {
            Algorithm::Rendezvous => Kind::Rendezvous(all()),
            Algorithm::Maglev => Kind::Maglev(Maglev::new(&members), all()),
            Algorithm::NginxModulo => Kind::Modulo(Modulo::new(&members), all()),
            Algorithm::Jump => Kind::Jump(all()),
            Algorithm::First => Kind::Listed,
            ring => Kind::Ring(Ring::new(Style::of(ring)?, &members, virtual_nodes)),
        };
        Some(Self { algorithm, virtual_nodes, members: members.into(), kind })
    }

    /// Whether [`Layout::new`] would build this very layout again.
    pub fn is(&self, algorithm: Algorithm, virtual_nodes: u32, members: &[Member]) -> bool {
        (self.algorithm, self.virtual_nodes, &*self.members) == (algorithm, virtual_nodes, members)
    }

    pub fn members(&self) -> &[Member] {
        &self.members
    }

    #[inline]
    pub fn locate<'key>(&self, key: &'key [u8]) -> Spot<'key> {
        let at = match &self.kind {
            Kind::Ring(ring) => ring.locate(key),
            Kind::Maglev(..) => Maglev::locate(key),
            _ => 0,
        };
        Spot { key, at }
    }

    /// The first member in the key's order that `accept` takes; `None` only if it takes none.
    /// A member may be offered more than once, and must get the same answer.
    #[inline]
    pub fn find(&self, spot: Spot, mut accept: impl FnMut(usize) -> bool) -> Option<usize> {
        let count = self.members.len();
        let (near, all) = match &self.kind {
            _ if count == 0 => return None,
            Kind::Ring(ring) => {
                let mut walk = ring.walk(spot.at);
                let near = walk.by_ref().take(SHORT_WALK.min(count)).find(|&m| accept(m));
                // Asking every member once is far cheaper than going round in vain.
                return near.or_else(|| {
                    (0..count).find(|&m| accept(m))?;
                    walk.find(|&m| accept(m))
                });
            }
            Kind::Listed => return (0..count).find(|&m| accept(m)),
            Kind::Rendezvous(all) => (None, all),
            Kind::Maglev(table, all) => {
                (table.walk(spot.at).take(SHORT_WALK).find(|&m| accept(m)), all)
            }
            Kind::Modulo(slots, all) => (slots.walk(spot.key).find(|&m| accept(m)), all),
            Kind::Jump(all) => (jump::walk(spot.key, count).find(|&m| accept(m)), all),
        };
        near.or_else(|| all.find(spot.key, accept))
    }

    /// A ring's points, and the bytes that it takes.
    pub fn ring_size(&self) -> Option<(usize, usize)> {
        match &self.kind {
            Kind::Ring(ring) => Some((ring.points(), ring.bytes())),
            _ => None,
        }
    }

    /// How many sample keys stand for all keys where shares cannot be worked out exactly.
    pub fn samples(&self) -> usize {
        match self.kind {
            // A rendezvous costs a step for each member, so large pools get fewer.
            Kind::Rendezvous(_) => (500_000_000 / self.members.len().max(1)).min(200_000),
            _ => 200_000,
        }
    }

    /// Whether [`Layout::survey`] is exact, not a sample.
    pub fn has_exact_shares(&self) -> bool {
        matches!(self.kind, Kind::Ring(_) | Kind::Maglev(..))
    }

    /// Visits pieces of the key space, each with its owner and its share of the whole. A ring's
    /// come in order.
    pub fn survey(&self, usable: impl Fn(usize) -> bool, mut visit: impl FnMut(usize, f64)) {
        match &self.kind {
            Kind::Ring(ring) => ring.runs(self.algorithm, usable, visit),
            _ => self.each_spot(|spot, share| {
                if let Some(owner) = self.find(spot, &usable) {
                    visit(owner, share);
                }
            }),
        }
    }

    /// The same, with each piece's owner and then the member that is next in line for it.
    pub fn survey_heirs(
        &self,
        usable: impl Fn(usize) -> bool,
        mut visit: impl FnMut(usize, usize, f64),
    ) {
        let Kind::Ring(ring) = &self.kind else {
            return self.each_spot(|spot, share| {
                if let Some(owner) = self.find(spot, &usable)
                    && let Some(heir) = self.find(spot, |member| member != owner && usable(member))
                {
                    visit(owner, heir, share);
                }
            });
        };
        // Walking on from each point would take the square of a heavy member's points.
        let mut last = None;
        ring.runs(self.algorithm, &usable, |heir, heirs_share| {
            if let Some((owner, share)) = last {
                visit(owner, heir, share);
            }
            last = Some((heir, heirs_share));
        });
        if let Some((owner, share)) = last
            && let Some(heir) = ring.walk(0).find(|&member| member != owner && usable(member))
        {
            visit(owner, heir, share);
        }
    }

    /// Every slot of a table, or else sample keys.
    fn each_spot(&self, mut visit: impl FnMut(Spot, f64)) {
        if let Kind::Maglev(..) = self.kind {
            let share = 1.0 / maglev::SLOTS as f64;
            for at in 0..maglev::SLOTS {
                visit(Spot { key: &at.to_le_bytes(), at }, share);
            }
            return;
        }
        let count = self.samples();
        sample_keys(count).for_each(|key| visit(self.locate(&key), 1.0 / count as f64));
    }
}

/// The same unrelated keys of 16 letters on every run.
pub fn sample_keys(count: usize) -> impl Iterator<Item = [u8; 16]> {
    (1..=count as u64).map(|serial| {
        let bits = hash::mix(serial);
        std::array::from_fn(|digit| b'a' + (bits >> (4 * digit) & 15) as u8)
    })
}
