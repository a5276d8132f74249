//! What a change of configuration does. Its fields are those of `plan --json`.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use serde::Serialize;

use super::percent;
use crate::config::{Backend, Config, Listener, Loaded, Name};
use crate::placement::Movement;
use crate::pool::Blueprint;
use crate::text::{row, table, word};

/// Longer lists are cut in the text, and whole in the JSON.
const MOST_SHOWN: usize = 12;

/// The names of the fields in which two values differ.
macro_rules! differing {
    ($old:expr, $new:expr, $($field:ident)+) => {
        [$(($old.$field != $new.$field).then_some(stringify!($field))),+]
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
    };
}

/// A configuration with its layouts built.
#[derive(Clone)]
pub struct Version {
    pub loaded: Arc<Loaded>,
    pub blueprints: BTreeMap<Name, Blueprint>,
}

impl Version {
    /// `previous` gives the blueprint whose layouts a pool may keep.
    pub fn build(loaded: Loaded, previous: impl Fn(&str) -> Option<Blueprint>) -> Self {
        let blueprints = loaded.config.pools.iter().map(|(name, settings)| {
            (name.clone(), Blueprint::new(settings.clone(), previous(name).as_ref()))
        });
        Self { blueprints: blueprints.collect(), loaded: Arc::new(loaded) }
    }
}

#[derive(Serialize)]
pub struct Plan {
    /// Changes that move nearly every key.
    warnings: Vec<String>,
    /// Top-level settings that differ.
    settings: Vec<&'static str>,
    listeners: BTreeMap<Arc<str>, ListenerPlan>,
    pools: BTreeMap<Arc<str>, PoolPlan>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Change {
    #[default]
    Unchanged,
    Changed,
    Added,
    Removed,
}

#[derive(Default, Serialize)]
struct ListenerPlan {
    change: Change,
    settings: Vec<&'static str>,
}

#[derive(Default, Serialize)]
struct PoolPlan {
    change: Change,
    /// The share of keys that get another backend, and the least that the new weights allow.
    moved: f64,
    least: f64,
    added: Vec<Arc<str>>,
    removed: Vec<Arc<str>>,
    reweighted: Vec<Reweighted>,
    /// Backends that differ in something other than weight.
    edited: BTreeMap<Arc<str>, Vec<&'static str>>,
    settings: Vec<&'static str>,
    flows: Vec<Flow>,
}

#[derive(Serialize)]
struct Reweighted {
    name: Arc<str>,
    from: u32,
    to: u32,
}

#[derive(Serialize)]
struct Flow {
    from: Arc<str>,
    to: Arc<str>,
    share: f64,
}

/// Every name on either side, with what each side has under it.
fn pair<'a, T>(
    old: &'a BTreeMap<Name, T>,
    new: &'a BTreeMap<Name, T>,
) -> impl Iterator<Item = (&'a Name, Option<&'a T>, Option<&'a T>)> {
    let names: BTreeSet<_> = old.keys().chain(new.keys()).collect();
    names.into_iter().map(|name| (name, old.get(name), new.get(name)))
}

impl Plan {
    pub fn between(old: &Version, new: &Version) -> Self {
        let (before, after) = (&old.loaded.config, &new.loaded.config);
        let mut plan = Self {
            warnings: Vec::new(),
            settings: differing!(before, after, workers watch shutdown_timeout status_listen log),
            listeners: BTreeMap::new(),
            pools: BTreeMap::new(),
        };
        let rekeyed = plan.compare_keys(before, after);
        for (name, old, new) in pair(&before.listeners, &after.listeners) {
            let listener = match (old, new) {
                (Some(old), Some(new)) => ListenerPlan::between(old, new),
                (Some(_), None) => ListenerPlan { change: Change::Removed, ..Default::default() },
                _ => ListenerPlan { change: Change::Added, ..Default::default() },
            };
            plan.listeners.insert(name.0.clone(), listener);
        }
        for (name, old, new) in pair(&old.blueprints, &new.blueprints) {
            let pool = match (old, new) {
                (Some(old), Some(new)) => {
                    let (from, to) = (old.settings.algorithm, new.settings.algorithm);
                    if from != to {
                        plan.warnings.push(format!(
                            "pool {name}: THE ALGORITHM CHANGES from {from} to {to}"
                        ));
                    }
                    PoolPlan::between(old, new, rekeyed.contains(name))
                }
                (Some(_), None) => PoolPlan {
                    change: Change::Removed,
                    moved: 1.0,
                    least: 1.0,
                    ..Default::default()
                },
                _ => PoolPlan { change: Change::Added, ..Default::default() },
            };
            plan.pools.insert(name.0.clone(), pool);
        }
        plan
    }

    /// Warns of listeners whose clients get another key or pool. Returns the pools with new keys.
    fn compare_keys<'a>(&mut self, before: &Config, after: &'a Config) -> BTreeSet<&'a Name> {
        let mut rekeyed = BTreeSet::new();
        for (name, new) in &after.listeners {
            // A renamed listener is told by its address.
            let shares_address =
                |old: &&Arc<Listener>| old.listen.iter().any(|at| new.listen.contains(at));
            let old = before
                .listeners
                .get(name)
                .or_else(|| before.listeners.values().find(shares_address));
            let Some(old) = old else { continue };
            let (from, to) = (old.key_rule(), new.key_rule());
            if from != to {
                self.warnings.push(format!("listener {name}: THE KEY CHANGES from {from} to {to}"));
                rekeyed.extend(new.pools());
            }
            if let Some((from, to)) =
                old.pool.as_ref().zip(new.pool.as_ref()).filter(|(a, b)| a != b)
            {
                self.warnings
                    .push(format!("listener {name}: THE POOL CHANGES from {from} to {to}"));
            }
        }
        rekeyed
    }

    pub fn is_empty(&self) -> bool {
        let listeners = self.listeners.values().map(|listener| listener.change);
        let mut changes = listeners.chain(self.pools.values().map(|pool| pool.change));
        self.settings.is_empty() && changes.all(|change| change == Change::Unchanged)
    }
}

impl ListenerPlan {
    fn between(old: &Listener, new: &Listener) -> Self {
        let settings = differing!(
            old, new, listen socket_mode pool key ipv4_prefix ipv6_prefix first_line preread
            sni_routes accept_proxy deny allow max_connections max_connections_per_client
            connect_rate_per_client idle_timeout
        );
        Self { change: if old == new { Change::Unchanged } else { Change::Changed }, settings }
    }
}

impl PoolPlan {
    fn between(old: &Blueprint, new: &Blueprint, rekeyed: bool) -> Self {
        let (before, after) = (&*old.settings, &*new.settings);
        if before == after && !rekeyed {
            return Self::default();
        }
        let settings = differing!(
            before, after, algorithm virtual_nodes bounded_load sticky connect_timeout tries
            retry_budget health_check eject when_all_down on_down drain_timeout slow_start queue
            send_proxy source resolver
        );
        let mut plan = Self { change: Change::Changed, settings, ..Self::default() };
        plan.compare_backends(&before.backends, &after.backends);

        let enabled = (before.enabled(), after.enabled());
        let movement = match (old.layout(), new.layout()) {
            (None, None) => return plan,
            (Some(a), Some(b)) if !rekeyed && Arc::ptr_eq(a, b) && enabled.0 == enabled.1 => {
                return plan;
            }
            (Some(a), Some(b)) if !rekeyed => Movement::between((a, &enabled.0), (b, &enabled.1)),
            _ => {
                Movement::unrelated((&before.members(), &enabled.0), (&after.members(), &enabled.1))
            }
        };
        (plan.moved, plan.least) = (movement.moved, movement.least);
        plan.flows = movement
            .flows
            .into_iter()
            .map(|((from, to), share)| Flow { from, to, share })
            .collect();
        plan.flows.sort_by(|a, b| b.share.total_cmp(&a.share));
        plan
    }

    fn compare_backends(&mut self, before: &[Backend], after: &[Backend]) {
        fn by_name(backends: &[Backend]) -> BTreeMap<Name, &Backend> {
            backends.iter().map(|backend| (Name(backend.name().clone()), backend)).collect()
        }
        for (Name(name), old, new) in pair(&by_name(before), &by_name(after)) {
            let Some((old, new)) = old.zip(new) else {
                if old.is_some() { &mut self.removed } else { &mut self.added }.push(name.clone());
                continue;
            };
            if old.weight != new.weight {
                self.reweighted.push(Reweighted {
                    name: name.clone(),
                    from: old.weight.0,
                    to: new.weight.0,
                });
            }
            let fields = differing!(old, new, address max_connections connect_rate backup down);
            self.edited.extend((!fields.is_empty()).then(|| (name.clone(), fields)));
        }
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_empty() {
            return writeln!(f, "no change: 0% of keys move");
        }
        self.warnings.iter().try_for_each(|warning| writeln!(f, "WARNING: {warning}"))?;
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
                Change::Changed => write!(f, "pool {name}: {pool}")?,
                change => writeln!(f, "pool {name}: {}", word(change))?,
            }
        }
        Ok(())
    }
}

impl fmt::Display for PoolPlan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (moved, least) = (percent(self.moved), percent(self.least));
        writeln!(f, "{moved} of keys move (the least possible, with even shares, is {least})")?;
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
        f.write_str(&table(&self.flows.iter().take(MOST_SHOWN).map(flow).collect::<Vec<_>>(), 4))?;
        match self.flows.len().saturating_sub(MOST_SHOWN) {
            0 => Ok(()),
            more => writeln!(f, "   and {more} smaller moves"),
        }
    }
}

fn list(f: &mut fmt::Formatter<'_>, title: &str, items: &[impl fmt::Display]) -> fmt::Result {
    let mut shown: Vec<_> = items.iter().take(MOST_SHOWN).map(ToString::to_string).collect();
    shown.extend(
        (items.len() > MOST_SHOWN).then(|| format!("and {} more", items.len() - MOST_SHOWN)),
    );
    if shown.is_empty() { Ok(()) } else { writeln!(f, "{title} {}", shown.join(", ")) }
}
