//! What going from one layout to another does to the keys.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::layout::sample_keys;
use super::spread::fair_shares;
use super::{Layout, Member};

/// Shares of all keys, from 0 to 1.
pub struct Movement {
    pub moved: f64,
    /// What would move if both layouts gave every member exactly its fair share.
    pub least: f64,
    /// The share that goes from one name to another.
    pub flows: BTreeMap<(Arc<str>, Arc<str>), f64>,
}

impl Movement {
    /// Each side is a layout and which of its members are usable.
    pub fn between(old: (&Layout, &[bool]), new: (&Layout, &[bool])) -> Self {
        let count = old.0.samples().min(new.0.samples());
        let (mut moved, mut counts) = (0_u32, HashMap::<_, u32>::new());
        for key in sample_keys(count) {
            let (from, to) = (owner(old, &key), owner(new, &key));
            if from != to {
                moved += 1;
                if let Some(pair) = from.zip(to) {
                    *counts.entry(pair).or_default() += 1;
                }
            }
        }
        let share = |keys: u32| f64::from(keys) / count as f64;
        let flows = counts.into_iter().map(|((a, b), keys)| ((a.clone(), b.clone()), share(keys)));

        let even = Self::unrelated((old.0.members(), old.1), (new.0.members(), new.1));
        Self { moved: share(moved), flows: flows.collect(), ..even }
    }

    /// For placements that have nothing to do with each other, so that a key stays only by chance.
    pub fn unrelated(old: (&[Member], &[bool]), new: (&[Member], &[bool])) -> Self {
        let after = fair_by_name(new);
        let (mut moved, mut least) = (0.0, 0.0);
        for (name, before) in fair_by_name(old) {
            let after = after.get(name).unwrap_or(&0.0);
            moved += before * (1.0 - after);
            least += (before - after).max(0.0);
        }
        Self { moved, least, flows: BTreeMap::new() }
    }
}

fn owner<'a>((layout, usable): (&'a Layout, &[bool]), key: &[u8]) -> Option<&'a Arc<str>> {
    let member = layout.find(layout.locate(key), |member| usable[member])?;
    Some(&layout.members()[member].name)
}

fn fair_by_name<'a>((members, usable): (&'a [Member], &[bool])) -> BTreeMap<&'a str, f64> {
    let names = members.iter().map(|member| &*member.name);
    names.zip(fair_shares(members, |member| usable[member])).collect()
}
