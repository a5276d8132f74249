//! A pool's settings with its layouts built: the slow part of a change, done before it applies.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::tier::{PerTier, Tier};
use crate::config::{self, Backend, Host};
use crate::placement::Layout;

static NEXT_ID: AtomicU64 = AtomicU64::new(0);

#[derive(Clone)]
pub struct PoolSpec {
    /// Tells a choice whether a reload has come since its key was hashed.
    pub(super) id: u64,
    pub settings: Arc<config::Pool>,
    /// `None` if the algorithm does not hash.
    pub(super) layouts: PerTier<Option<Arc<Layout>>>,
    pub(super) entries: Arc<Entries>,
}

/// Ways to find entries, which are identified by their index in the pool's `backends`.
#[derive(Default)]
pub struct Entries {
    pub by_name: HashMap<Arc<str>, usize>,
    pub by_host: HashMap<Host, Vec<usize>>,
    /// Each entry's place among the members of a tier's layout. An SRV name is in both.
    pub members: Vec<PerTier<Option<usize>>>,
    pub tier_sizes: PerTier<usize>,
}

/// What sets a spec apart from the one before. It is worked out before the pool is locked.
#[derive(Default)]
pub struct Difference {
    /// For each member of a new layout, its place in the old one if its entry is as it was.
    pub kept: PerTier<Vec<Option<usize>>>,
    /// The entries that are new or have been edited.
    pub changed: Vec<usize>,
    pub removed: Vec<Arc<str>>,
    /// The backends' weights, their number or the algorithm have changed.
    pub resets_balancers: bool,
}

impl PoolSpec {
    /// A layout of `previous` is kept if its members did not change.
    pub fn new(settings: Arc<config::Pool>, previous: Option<&Self>) -> Self {
        let algorithm = settings.algorithm;
        let points = settings.virtual_nodes();
        let layouts = PerTier::new(|tier| {
            let members: Vec<_> = in_tier(&settings, tier).map(Backend::member).collect();
            let kept = previous.and_then(|previous| previous.layouts[tier].clone());
            kept.filter(|layout| layout.is(algorithm, points, &members))
                .or_else(|| Layout::new(algorithm, points, members).map(Arc::new))
        });
        Self {
            id: NEXT_ID.fetch_add(1, Relaxed),
            layouts,
            entries: Arc::new(Entries::of(&settings)),
            settings,
        }
    }

    /// A key's backend by the file alone, which knows of `down: true` but not of health or load.
    pub fn router(&self) -> impl Fn(&[u8]) -> Option<Arc<str>> + use<> {
        let layouts = self.layouts.clone();
        let enabled: PerTier<Vec<bool>> =
            PerTier::new(|tier| in_tier(&self.settings, tier).map(|entry| !entry.down).collect());
        move |key| {
            Tier::BOTH.into_iter().find_map(|tier| {
                let layout = layouts[tier].as_ref()?;
                let member = layout.find(layout.locate(key), |member| enabled[tier][member])?;
                Some(layout.members()[member].name.clone())
            })
        }
    }

    /// The layout of the primary backends.
    pub fn layout(&self) -> Option<&Arc<Layout>> {
        self.layouts[Tier::Primary].as_ref()
    }

    pub fn entry(&self, name: &str) -> Option<&Backend> {
        self.entries.by_name.get(name).map(|&index| &self.settings.backends[index])
    }

    pub(super) fn since(&self, old: &Self) -> Difference {
        let mut difference = Difference {
            kept: PerTier::new(|tier| vec![None; self.entries.tier_sizes[tier]]),
            resets_balancers: self.settings.algorithm != old.settings.algorithm,
            ..Difference::default()
        };
        for (index, entry) in self.settings.backends.iter().enumerate() {
            let before = old.entry(entry.name());
            difference.resets_balancers |=
                before.is_none_or(|before| before.weight != entry.weight);
            if before != Some(entry) {
                difference.changed.push(index);
                continue;
            }
            let old_members = &old.entries.members[old.entries.by_name[entry.name()]];
            for tier in Tier::BOTH {
                if let Some(member) = self.entries.members[index][tier] {
                    difference.kept[tier][member] = old_members[tier];
                }
            }
        }
        let old_names = old.settings.backends.iter().map(Backend::name);
        difference.removed = old_names.filter(|name| self.entry(name).is_none()).cloned().collect();
        difference.resets_balancers |= !difference.removed.is_empty();
        difference
    }
}

fn in_tier(settings: &config::Pool, tier: Tier) -> Box<dyn Iterator<Item = &Backend> + '_> {
    match tier {
        Tier::Primary => Box::new(settings.primaries()),
        Tier::Backup => Box::new(settings.backups()),
    }
}

impl Entries {
    fn of(settings: &config::Pool) -> Self {
        let mut entries = Self::default();
        for (index, entry) in settings.backends.iter().enumerate() {
            entries.by_name.insert(entry.name().clone(), index);
            entries.members.push(PerTier::default());
            if let Some(host) = entry.address.host() {
                entries.by_host.entry(host.clone()).or_default().push(index);
            }
        }
        for tier in Tier::BOTH {
            for (member, entry) in in_tier(settings, tier).enumerate() {
                entries.members[entries.by_name[entry.name()]][tier] = Some(member);
                entries.tier_sizes[tier] += 1;
            }
        }
        entries
    }
}
