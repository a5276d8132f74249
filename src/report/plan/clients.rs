//! The changes to listeners that give their clients another key or another pool.

use std::collections::{BTreeMap, BTreeSet};

use super::{Keys, MAX_SHOWN, movement};
use crate::config::{Config, Listener, Name};
use crate::report::{Version, percent};

pub struct ClientChanges<'a> {
    pub warnings: Vec<String>,
    old: &'a Version,
    new: &'a Version,
    /// The pools whose clients get new keys.
    rekeyed: BTreeSet<&'a Name>,
    /// The share of keys that each switch moves, where that was measured.
    shares: BTreeMap<Switch<'a>, Option<f64>>,
}

/// Clients go to one pool in place of another.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Switch<'a> {
    from: &'a Name,
    to: &'a Name,
}

impl<'a> ClientChanges<'a> {
    pub fn between(old: &'a Version, new: &'a Version) -> Self {
        let mut changes = Self {
            warnings: Vec::new(),
            old,
            new,
            rekeyed: BTreeSet::new(),
            shares: BTreeMap::new(),
        };
        for (name, after) in &new.loaded.config.listeners {
            if let Some(before) = predecessor(&old.loaded.config, name, after) {
                changes.compare_keys(name, before, after);
                changes.compare_pools(name, before, after);
            }
        }
        changes
    }

    pub fn keys_of(&self, pool: &Name) -> Keys {
        if self.rekeyed.contains(pool) { Keys::Changed } else { Keys::Same }
    }

    fn compare_keys(&mut self, name: &Name, before: &Listener, after: &'a Listener) {
        let from = before.key_rule();
        let to = after.key_rule();
        if from != to {
            self.warnings.push(format!("listener {name}: THE KEY CHANGES from {from} to {to}"));
            self.rekeyed.extend(after.pools());
        }
    }

    fn compare_pools(&mut self, name: &Name, before: &'a Listener, after: &'a Listener) {
        let mut reported = BTreeSet::new();
        for Route { label, from, to } in routes(before, after) {
            let Some((from, to)) = from.zip(to) else { continue };
            let switch = Switch { from, to };
            if from == to || reported.contains(&switch) {
                continue;
            }
            reported.insert(switch);
            let mut warning = format!("listener {name}: THE POOL CHANGES from {from} to {to}");
            if let Some(label) = label {
                warning += &format!(" for {label}");
            }
            if let Some(share) = self.share_moved(switch) {
                warning += &format!(", and {} of its keys move", percent(share));
            }
            self.warnings.push(warning);
        }
    }

    /// Measuring is slow, so it is done once for each switch, and only for the first few.
    fn share_moved(&mut self, switch: Switch<'a>) -> Option<f64> {
        if let Some(share) = self.shares.get(&switch) {
            return *share;
        }
        let from = &self.old.specs[switch.from];
        let to = &self.new.specs[switch.to];
        let is_measured = self.shares.len() < MAX_SHOWN && to.layout().is_some();
        let measure = || movement(from, to, self.keys_of(switch.to)).map_or(0.0, |it| it.moved);
        let share = is_measured.then(measure);
        self.shares.insert(switch, share);
        share
    }
}

/// Where one kind of client went, and where it will go.
struct Route<'a> {
    /// The server name or the protocol; `None` for all other clients.
    label: Option<&'a str>,
    from: Option<&'a Name>,
    to: Option<&'a Name>,
}

fn routes<'a>(before: &'a Listener, after: &'a Listener) -> impl Iterator<Item = Route<'a>> {
    let hosts = before.sni_routes.keys().chain(after.sni_routes.keys());
    let hosts = std::iter::once(None).chain(hosts.map(|host| Some(&*host.0)));
    let by_host = hosts.map(|host| Route {
        label: host,
        from: before.pool_for(host),
        to: after.pool_for(host),
    });
    let protocols = before.alpn_routes.keys().chain(after.alpn_routes.keys());
    let by_protocol = protocols.map(move |protocol| {
        let pool = |it: &'a Listener| it.alpn_routes.get(protocol).or(it.pool.as_ref());
        Route { label: Some(&protocol.0), from: pool(before), to: pool(after) }
    });
    by_host.chain(by_protocol)
}

/// The listener as it was. One that has been renamed is told by its address.
fn predecessor<'a>(old: &'a Config, name: &Name, listener: &Listener) -> Option<&'a Listener> {
    let shares_address = |other: &Listener| {
        other.protocol == listener.protocol
            && other.listen.iter().any(|at| listener.listen.contains(&at.0))
    };
    let renamed = || old.listeners.values().find(|other| shares_address(other));
    old.listeners.get(name).or_else(renamed).map(|found| &**found)
}
