//! What a change of configuration does. Its fields are those of `plan --json`.

mod clients;
mod words;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::Serialize;

use clients::ClientChanges;

use super::Version;
use crate::config::{Backend, Config, Listener, Name, Pool};
use crate::placement::Movement;
use crate::pool::PoolSpec;

/// Longer lists are cut in the text, and whole in the JSON.
const MAX_SHOWN: usize = 12;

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

/// What each configuration has under one name.
struct Pair<'a, T> {
    name: &'a Name,
    old: Option<&'a T>,
    new: Option<&'a T>,
}

/// Whether a pool's clients have the keys that they had.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Keys {
    Same,
    Changed,
}

/// For every name on either side.
fn pairs<'a, T>(
    old: &'a BTreeMap<Name, T>,
    new: &'a BTreeMap<Name, T>,
) -> impl Iterator<Item = Pair<'a, T>> {
    let names: BTreeSet<_> = old.keys().chain(new.keys()).collect();
    names.into_iter().map(|name| Pair { name, old: old.get(name), new: new.get(name) })
}

impl Plan {
    pub fn between(old: &Version, new: &Version) -> Self {
        let mut plan = Self::of_settings(old, new);
        let clients = ClientChanges::between(old, new);
        for Pair { name, old, new } in pairs(&old.specs, &new.specs) {
            let Some((old, new)) = old.zip(new) else { continue };
            let Some(pool) = plan.pools.get_mut(&**name) else { continue };
            let keys = clients.keys_of(name);
            if keys == Keys::Changed {
                pool.change = Change::Changed;
            }
            if let Some(movement) = movement(old, new, keys) {
                pool.set_movement(movement);
            }
        }
        plan.warnings.extend(clients.warnings);
        plan
    }

    fn of_settings(old: &Version, new: &Version) -> Self {
        let before = &old.loaded.config;
        let after = &new.loaded.config;
        let mut plan = Self {
            warnings: Vec::new(),
            settings: differing!(
                Config, before, after, workers watch shutdown_timeout status_listen log store
                [listeners pools]
            ),
            listeners: BTreeMap::new(),
            pools: BTreeMap::new(),
        };
        if old.loaded.certificates.files.differ_from(&new.loaded.certificates.files) {
            plan.settings.push("certificates");
        }
        for Pair { name, old, new } in pairs(&before.listeners, &after.listeners) {
            let listener = match (old, new) {
                (Some(old), Some(new)) => ListenerPlan::between(old, new),
                (Some(_), None) => ListenerPlan { change: Change::Removed, ..Default::default() },
                _ => ListenerPlan { change: Change::Added, ..Default::default() },
            };
            plan.listeners.insert(name.0.clone(), listener);
        }
        for Pair { name, old, new } in pairs(&old.specs, &new.specs) {
            let pool = match (old, new) {
                (Some(old), Some(new)) => {
                    let from = old.settings.algorithm;
                    let to = new.settings.algorithm;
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
}

/// `None` if no key can move.
fn movement(old: &PoolSpec, new: &PoolSpec, keys: Keys) -> Option<Movement> {
    let was_enabled = old.settings.enabled();
    let is_enabled = new.settings.enabled();
    match (old.layout(), new.layout()) {
        (None, None) => None,
        (Some(before), Some(after)) if keys == Keys::Same => {
            if Arc::ptr_eq(before, after) && was_enabled == is_enabled {
                return None;
            }
            Some(Movement::between(before, &was_enabled, after, &is_enabled))
        }
        _ => {
            let before = old.settings.members();
            let after = new.settings.members();
            Some(Movement::unrelated((&before, &was_enabled), (&after, &is_enabled)))
        }
    }
}

impl ListenerPlan {
    fn between(old: &Listener, new: &Listener) -> Self {
        let settings = differing!(
            Listener, old, new, listen protocol udp free_bind socket_mode tls pool key ipv4_prefix
            ipv6_prefix first_line http preread sni_routes alpn_routes accept_proxy deny allow
            max_connections max_connections_per_client connect_rate_per_client idle_timeout
            connect_rate keepalive []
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
            Pool, before, after, algorithm virtual_nodes bounded_load sticky keep_port
            connect_timeout tries retry_budget health_check eject when_all_down on_down
            drain_timeout slow_start queue send_proxy send_proxy_tlvs tls source resolver
            name_expiry [backends]
        );
        let mut plan = Self { change: Change::Changed, settings, ..Self::default() };
        plan.compare_backends(&before.backends, &after.backends);
        plan
    }

    fn set_movement(&mut self, movement: Movement) {
        self.moved = movement.moved;
        self.least = movement.least;
        for ((from, to), share) in movement.flows {
            self.flows.push(Flow { from, to, share });
        }
        self.flows.sort_by(|a, b| b.share.total_cmp(&a.share));
    }

    fn compare_backends(&mut self, before: &[Backend], after: &[Backend]) {
        fn by_name(backends: &[Backend]) -> BTreeMap<Name, &Backend> {
            backends.iter().map(|backend| (Name(backend.name().clone()), backend)).collect()
        }
        for Pair { name: Name(name), old, new } in pairs(&by_name(before), &by_name(after)) {
            match (old, new) {
                (Some(old), Some(new)) => self.compare_backend(name, old, new),
                (Some(_), None) => self.removed.push(name.clone()),
                (None, _) => self.added.push(name.clone()),
            }
        }
    }

    fn compare_backend(&mut self, name: &Arc<str>, old: &Backend, new: &Backend) {
        if old.weight != new.weight {
            self.reweighted.push(Reweighted {
                name: name.clone(),
                from: old.weight.0,
                to: new.weight.0,
            });
        }
        let fields = differing!(
            Backend, old, new, address max_connections connect_rate check_port backup down [name weight]
        );
        if !fields.is_empty() {
            self.edited.insert(name.clone(), fields);
        }
    }
}
