//! Weighted rendezvous hashing: every member bids for a key, and the highest bid takes it.

use super::{Member, hash};

pub struct Rendezvous {
    /// Members of one weight rank by hash alone, so a key needs one logarithm for each class.
    classes: Box<[Class]>,
}

struct Class {
    weight: f64,
    /// Each member's seed and index, in order of name so that ties do not depend on the list.
    bidders: Box<[(u64, usize)]>,
}

impl Rendezvous {
    pub fn new(members: &[Member]) -> Self {
        let mut order: Vec<_> = members.iter().enumerate().collect();
        order.sort_by_key(|(_, member)| (member.weight, &member.name));
        let classes = order.chunk_by(|a, b| a.1.weight == b.1.weight).map(|class| Class {
            weight: class[0].1.weight.into(),
            bidders: class
                .iter()
                .map(|(index, member)| (hash::wide(member.name.as_bytes()), *index))
                .collect(),
        });
        Self { classes: classes.collect() }
    }

    /// The highest bidder for `key` among the members that `accept` takes.
    pub fn find(&self, key: &[u8], mut accept: impl FnMut(usize) -> bool) -> Option<usize> {
        let key = hash::wide(key);
        let mut best: Option<(f64, usize)> = None;
        for class in &self.classes {
            let mut top: Option<(u64, usize)> = None;
            for &(seed, member) in &class.bidders {
                let bid = hash::mix(key ^ seed);
                if top.is_none_or(|(highest, _)| bid > highest) && accept(member) {
                    top = Some((bid, member));
                }
            }
            let Some((bid, member)) = top else { continue };
            // The system's logarithm may differ in the last bit from host to host; this does not.
            let score = -class.weight / libm::log(hash::unit(bid));
            if best.is_none_or(|(highest, _)| score > highest) {
                best = Some((score, member));
            }
        }
        best.map(|(_, member)| member)
    }
}
