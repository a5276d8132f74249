//! A plan in words.

use std::fmt;

use super::{Change, Flow, MAX_SHOWN, Plan, PoolPlan};
use crate::report::{Version, percent};
use crate::text::{row, table, word};

const MAX_OUTLINE_LEN: usize = 1000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Detail {
    SettingsOnly,
    WithShares,
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write(f, Detail::WithShares)
    }
}

impl Plan {
    /// What changes, on one line. Working out which keys move would cost far more than a reload.
    pub fn outline(old: &Version, new: &Version) -> String {
        let plan = Self::of_settings(old, new);
        let text = fmt::from_fn(|f| plan.write(f, Detail::SettingsOnly)).to_string();
        let line = text.trim_end().replace("\n  ", " ").replace('\n', "; ");
        line[..line.floor_char_boundary(MAX_OUTLINE_LEN)].into()
    }

    fn is_empty(&self) -> bool {
        let listeners = self.listeners.values().map(|listener| listener.change);
        let mut changes = listeners.chain(self.pools.values().map(|pool| pool.change));
        self.settings.is_empty() && changes.all(|change| change == Change::Unchanged)
    }

    fn write(&self, f: &mut fmt::Formatter<'_>, detail: Detail) -> fmt::Result {
        if self.is_empty() {
            return writeln!(f, "no change: 0% of keys move");
        }
        for warning in &self.warnings {
            writeln!(f, "WARNING: {warning}")?;
        }
        list(f, "settings changed:", &self.settings)?;
        for (name, listener) in &self.listeners {
            match listener.change {
                Change::Unchanged => {}
                Change::Changed => {
                    list(f, &format!("listener {name}: changed"), &listener.settings)?
                }
                change => writeln!(f, "listener {name}: {}", word(change))?,
            }
        }
        for (name, pool) in &self.pools {
            match pool.change {
                Change::Unchanged => {}
                Change::Changed if detail == Detail::WithShares => {
                    let moved = percent(pool.moved);
                    let least = percent(pool.least);
                    let least = format!("the least possible, with even shares, is {least}");
                    write!(f, "pool {name}: {moved} of keys move ({least})\n{pool}")?;
                }
                Change::Changed => write!(f, "pool {name}:\n{pool}")?,
                change => writeln!(f, "pool {name}: {}", word(change))?,
            }
        }
        Ok(())
    }
}

impl fmt::Display for PoolPlan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let reweighted =
            self.reweighted.iter().map(|it| format!("{} {} -> {}", it.name, it.from, it.to));
        let edited =
            self.edited.iter().map(|(name, fields)| format!("{name} ({})", fields.join(", ")));
        list(f, "  added", &self.added)?;
        list(f, "  removed", &self.removed)?;
        list(f, "  reweighted", &reweighted.collect::<Vec<_>>())?;
        list(f, "  edited", &edited.collect::<Vec<_>>())?;
        list(f, "  changed", &self.settings)?;
        let flow = |it: &Flow| row([" ", &it.from, "->", &it.to, &percent(it.share)]);
        let rows: Vec<_> = self.flows.iter().take(MAX_SHOWN).map(flow).collect();
        f.write_str(&table(&rows, 4))?;
        match self.flows.len().saturating_sub(MAX_SHOWN) {
            0 => Ok(()),
            more => writeln!(f, "   and {more} smaller moves"),
        }
    }
}

fn list(f: &mut fmt::Formatter<'_>, title: &str, items: &[impl fmt::Display]) -> fmt::Result {
    let mut shown: Vec<_> = items.iter().take(MAX_SHOWN).map(ToString::to_string).collect();
    if items.len() > MAX_SHOWN {
        shown.push(format!("and {} more", items.len() - MAX_SHOWN));
    }
    if shown.is_empty() { Ok(()) } else { writeln!(f, "{title} {}", shown.join(", ")) }
}
