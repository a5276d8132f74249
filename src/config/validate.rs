//! The rules that span more than one value.

mod health_check;
mod listener;
mod pool;
mod scope;
mod tls;
mod udp;

use std::collections::HashMap;

pub use scope::Scope;

use super::tree::Tree;
use super::{Config, Pool, Problem, loops};
use crate::placement::Algorithm;
use crate::text::quoted;

const MAX_LISTENERS: usize = 1_000;
/// Each is a socket to bind, to hand over and for systemd to hold, which takes it quadratic time.
const MAX_PORTS_IN_RANGES: usize = 2_048;
const MAX_POOLS: usize = 10_000;
const MAX_BACKENDS: usize = 200_000;
/// In all pools together: 200 MB.
pub const MAX_POINTS: u64 = 20_000_000;
/// The size of Maglev's table, which counts as so many points.
const MAGLEV_POINTS: u64 = 65_537;

pub fn config(config: &Config, tree: &Tree) -> Vec<Problem> {
    let mut problems = Vec::new();
    let mut root = Scope::root(tree, &mut problems);
    if config.listeners.is_empty() {
        let example = "add `listeners: {app: {listen: 127.0.0.1:7000, pool: app}}`";
        root.missing("listeners", "there is no listener".into(), example);
    }
    if let Some(Limit { section, noun, count, most }) = first_limit_passed(config) {
        root.error(&[section], format!("there are {count} {noun}"), format!("the limit is {most}"));
        return problems;
    }
    total_points(config, &mut root);
    for (name, settings) in &config.listeners {
        listener::check(name, settings, config, &mut root.enter(&["listeners", name]));
    }
    for (name, settings) in &config.pools {
        pool::check(name, settings, &mut root.enter(&["pools", name]));
    }
    udp::check(config, &mut root);
    tls::passed_names(config, &mut root);
    if let Some(store) = &*config.store {
        tls::store(store, &mut root.enter(&["store"]));
    }
    distinct_addresses(config, &mut root);
    if let Some(found) = loops::find(config, &loops::FileAlone) {
        root.bad_value(&found.path(), found.message(), "a client would go round for ever");
    }
    problems
}

/// How many of something the file has, and may have.
struct Limit {
    section: &'static str,
    noun: &'static str,
    count: usize,
    most: usize,
}

fn first_limit_passed(config: &Config) -> Option<Limit> {
    let listeners = config.listeners.len();
    let backends = config.pools.values().map(|pool| pool.backends.len()).sum();
    let ports = config.listeners.values().map(|it| it.listen.ports_in_ranges()).sum();
    let limits = [
        Limit { section: "listeners", noun: "listeners", count: listeners, most: MAX_LISTENERS },
        Limit {
            section: "listeners",
            noun: "ports in ranges",
            count: ports,
            most: MAX_PORTS_IN_RANGES,
        },
        Limit { section: "pools", noun: "pools", count: config.pools.len(), most: MAX_POOLS },
        Limit { section: "pools", noun: "backends", count: backends, most: MAX_BACKENDS },
    ];
    limits.into_iter().find(|limit| limit.count > limit.most)
}

fn total_points(config: &Config, root: &mut Scope) {
    let mut total = 0;
    for (name, pool) in &config.pools {
        total += points(pool);
        if total > MAX_POINTS {
            root.error(
                &["pools", name, "virtual_nodes"],
                format!("the rings would have {total} points; the limit is {MAX_POINTS}"),
                "lower `virtual_nodes` or the weights, or use `algorithm: rendezvous`",
            );
            return;
        }
    }
}

fn points(pool: &Pool) -> u64 {
    match pool.algorithm {
        Algorithm::Maglev if pool.backups().next().is_some() => 2 * MAGLEV_POINTS,
        Algorithm::Maglev => MAGLEV_POINTS,
        ring if ring.is_ring() => {
            let members = pool.primaries().chain(pool.backups());
            let weight: u64 = members.map(|backend| u64::from(backend.weight.0)).sum();
            weight * u64::from(pool.virtual_nodes())
        }
        _ => 0,
    }
}

fn distinct_addresses(config: &Config, root: &mut Scope) {
    let mut owners = HashMap::new();
    if let Some(status) = &*config.status_listen {
        owners.insert(status.0.clone(), "`status_listen`".to_owned());
    }
    for (name, listener) in &config.listeners {
        for (index, entry) in listener.listen.entries.iter().enumerate() {
            let mut clash = None;
            for address in entry.endpoints().map(|address| address.over(listener.protocol)) {
                let earlier = owners.insert(address.clone(), format!("listener {}", quoted(name)));
                clash = clash.or(earlier.map(|owner| (address, owner)));
            }
            if let Some((address, owner)) = clash {
                let path = ["listeners", name, "listen", &index.to_string()];
                let message = format!("{address} is already used by {owner}");
                root.bad_value(&path, message, "give each its own address");
            }
        }
    }
}
