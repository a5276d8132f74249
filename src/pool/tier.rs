//! A pool has two tiers of backends: its primaries and its backups.

use std::ops::{Index, IndexMut};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    Primary,
    Backup,
}

impl Tier {
    pub const BOTH: [Self; 2] = [Self::Primary, Self::Backup];

    pub fn of(is_backup: bool) -> Self {
        if is_backup { Self::Backup } else { Self::Primary }
    }
}

#[derive(Clone, Default)]
pub struct PerTier<T>([T; 2]);

impl<T> PerTier<T> {
    pub fn new(make: impl FnMut(Tier) -> T) -> Self {
        Self(Tier::BOTH.map(make))
    }
}

impl<T> Index<Tier> for PerTier<T> {
    type Output = T;

    #[inline]
    fn index(&self, tier: Tier) -> &T {
        &self.0[tier as usize]
    }
}

impl<T> IndexMut<Tier> for PerTier<T> {
    #[inline]
    fn index_mut(&mut self, tier: Tier) -> &mut T {
        &mut self.0[tier as usize]
    }
}
