//! What a change of configuration does. Its fields are those of `plan --json`.

mod words;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::Serialize;

use super::{Version, percent};
use crate::config::{Backend, Config, Listener, Name, Pool};
use crate::placement::Movement;
use crate::pool::Blueprint;

/// Longer lists are cut in the text, and whole in the JSON.
const MOST_SHOWN: usize = 12;

/// The names of the fields in which two values differ. Those in brackets are compared elsewhere;
/// one that is not named at all does not compile.
macro_rules! differing {
    ($type:ident, $old:expr, $new:expr, $($field:ident)+ [$($other:ident)*]) => {{
        let $type { $($field: _,)+ $($other: _,)* } = $old;
        [$(($old.$field != $new.$field).then_some(stringify!($field))),+]
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
    }};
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
        let mut plan = Self::of_settings(old, new);
        let rekeyed = plan.compare_clients(old, new);
        for (name, old, new) in pair(&old.blueprints, &new.blueprints) {
            let (Some((old, new)), Some(pool)) = (old.zip(new), plan.pools.get_mut(&**name)) else {
                continue;
            };
            if rekeyed.contains(name) {
                pool.change = Change::Changed;
            }
            if let Some(Movement { moved, least, flows }) =
                movement(old, new, rekeyed.contains(name))
            {
                (pool.moved, pool.least) = (moved, least);
                pool.flows.extend(flows.into_iter().map(|((from, to), share)| Flow {
                    from,
                    to,
                    share,
                }));
                pool.flows.sort_by(|a, b| b.share.total_cmp(&a.share));
            }
        }
        plan
    }

    fn of_settings(old: &Version, new: &Version) -> Self {
        let (before, after) = (&old.loaded.config, &new.loaded.config);
        let mut plan = Self {
            warnings: Vec::new(),
            settings: differing!(
                Config, before, after, workers watch shutdown_timeout status_listen log
                [listeners pools]
            ),
            listeners: BTreeMap::new(),
            pools: BTreeMap::new(),
        };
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
                    PoolPlan::between(&old.settings, &new.settings)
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
    fn compare_clients<'a>(&mut self, old: &Version, new: &'a Version) -> BTreeSet<&'a Name> {
        let (before, after) = (&old.loaded.config, &new.loaded.config);
        let (pools, mut shares) = ((&old.blueprints, &new.blueprints), BTreeMap::new());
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
            let routed = old.sni_routes.keys().chain(new.sni_routes.keys()).map(|it| Some(&*it.0));
            let mut seen = BTreeSet::new();
            for host in std::iter::once(None).chain(routed) {
                let switch = old.pool_for(host).zip(new.pool_for(host));
                let Some((from, to)) = switch.filter(|it| it.0 != it.1 && seen.insert(*it)) else {
                    continue;
                };
                let is_measured = shares.len() < MOST_SHOWN;
                let share = shares.entry((from, to)).or_insert_with(|| {
                    let moved = |it: Option<Movement>| percent(it.map_or(0.0, |it| it.moved));
                    let hashes = is_measured && pools.1[to].layout().is_some();
                    hashes.then(|| {
                        moved(movement(&pools.0[from], &pools.1[to], rekeyed.contains(to)))
                    })
                });
                let whose = host.map(|host| format!(" for {host}")).unwrap_or_default();
                let share = share.as_ref().map(|it| format!(", and {it} of its keys move"));
                self.warnings.push(format!(
                    "listener {name}: THE POOL CHANGES from {from} to {to}{whose}{}",
                    share.unwrap_or_default()
                ));
            }
        }
        rekeyed
    }
}

/// `None` if no key can move.
fn movement(old: &Blueprint, new: &Blueprint, rekeyed: bool) -> Option<Movement> {
    let (before, after) = (&old.settings, &new.settings);
    let enabled = (before.enabled(), after.enabled());
    Some(match (old.layout(), new.layout()) {
        (None, None) => return None,
        (Some(a), Some(b)) if !rekeyed && Arc::ptr_eq(a, b) && enabled.0 == enabled.1 => {
            return None;
        }
        (Some(a), Some(b)) if !rekeyed => Movement::between((a, &enabled.0), (b, &enabled.1)),
        _ => Movement::unrelated((&before.members(), &enabled.0), (&after.members(), &enabled.1)),
    })
}

impl ListenerPlan {
    fn between(old: &Listener, new: &Listener) -> Self {
        let settings = differing!(
            Listener, old, new, listen socket_mode pool key ipv4_prefix ipv6_prefix first_line
            preread sni_routes accept_proxy deny allow max_connections max_connections_per_client
            connect_rate_per_client idle_timeout []
        );
        Self { change: if old == new { Change::Unchanged } else { Change::Changed }, settings }
    }
}

impl PoolPlan {
    fn between(before: &Pool, after: &Pool) -> Self {
        if before == after {
            return Self::default();
        }
        let settings = differing!(
            Pool, before, after, algorithm virtual_nodes bounded_load sticky connect_timeout tries
            retry_budget health_check eject when_all_down on_down drain_timeout slow_start queue
            send_proxy source resolver [backends]
        );
        let mut plan = Self { change: Change::Changed, settings, ..Self::default() };
        plan.compare_backends(&before.backends, &after.backends);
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
            let fields = differing!(
                Backend, old, new, address max_connections connect_rate backup down [name weight]
            );
            self.edited.extend((!fields.is_empty()).then(|| (name.clone(), fields)));
        }
    }
}
