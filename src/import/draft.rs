//! The configuration that an importer fills in.

mod listener;
mod pool;
mod yaml;

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use serde_json::{Map, Value, json};

pub use listener::{Keepalive, Listener, ServerTls};
pub use pool::{
    Backend, Check, CheckTls, ClientTls, Eject, HttpProbe, MAX_TRIES, Pool, Probe, Step,
};

/// With fewer pools, what they have in common is not worth a name.
const MIN_POOLS_TO_SHARE: usize = 3;

#[derive(Default)]
pub struct Draft {
    /// Comments for the head of the file.
    pub remarks: Vec<String>,
    pub shutdown_timeout: Option<Duration>,
    pub status_listen: Option<String>,
    pub access_log: Option<String>,
    pub listeners: Vec<Listener>,
    pools: Vec<Pool>,
    listener_names: Names,
    pool_names: Names,
}

impl Draft {
    pub fn add_listener(&mut self, mut listener: Listener) {
        listener.name = self.listener_names.take(&listener.name);
        self.listeners.push(listener);
    }

    /// Gives the name that the pool got.
    pub fn add_pool(&mut self, mut pool: Pool) -> String {
        let name = self.pool_names.take(&pool.name);
        pool.name.clone_from(&name);
        self.pools.push(pool);
        name
    }

    pub fn to_yaml(&self) -> String {
        let listeners = self.listeners.iter().map(|it| (it.name.clone(), it.settings().into()));
        let used: HashSet<_> = self.listeners.iter().flat_map(|it| it.routes.targets()).collect();
        let pools: Vec<_> = self.pools.iter().filter(|it| used.contains(&it.name)).collect();
        let mut settings: Vec<_> = pools.iter().map(|it| it.settings()).collect();
        let shared = take_shared(&mut settings);
        let pools = pools.iter().zip(settings).map(|(it, own)| (it.name.clone(), own.into()));
        let top = present(json!({
            "shutdown_timeout": self.shutdown_timeout.map(show_time),
            "status_listen": self.status_listen,
            "log": {"access": self.access_log},
        }));
        let remarks: String = self.remarks.iter().map(|line| format!("# {line}\n")).collect();
        remarks + &yaml::file(&top, &listeners.collect(), &shared, &pools.collect())
    }
}

#[derive(Default)]
struct Names {
    taken: HashSet<String>,
    /// The last number that each name was tried with.
    numbers: HashMap<String, usize>,
}

impl Names {
    /// `wanted`, with a number after it if that is taken.
    fn take(&mut self, wanted: &str) -> String {
        let number = self.numbers.entry(wanted.into()).or_insert(1);
        let mut name = wanted.to_owned();
        while !self.taken.insert(name.clone()) {
            *number += 1;
            name = format!("{wanted}_{number}");
        }
        name
    }
}

/// Takes out the settings that every pool has alike.
fn take_shared(pools: &mut [Map<String, Value>]) -> Map<String, Value> {
    if pools.len() < MIN_POOLS_TO_SHARE {
        return Map::new();
    }
    let mut shared = pools[0].clone();
    shared.retain(|key, value| {
        key != "backends" && pools.iter().all(|it| it.get(key) == Some(value))
    });
    for pool in pools {
        pool.retain(|key, _| !shared.contains_key(key));
    }
    shared
}

/// A map without its nulls, and without the lists and maps that hold nothing.
fn present(map: Value) -> Map<String, Value> {
    let Value::Object(map) = map else { return Map::new() };
    let keep = |(key, value)| match value {
        Value::Null => None,
        Value::Array(items) if items.is_empty() => None,
        Value::Object(_) => {
            Some(present(value)).filter(|it| !it.is_empty()).map(|it| (key, it.into()))
        }
        _ => Some((key, value)),
    };
    map.into_iter().filter_map(keep).collect()
}

/// A group of settings that is in use: `on`, if they all have their defaults.
fn group(settings: Value) -> Value {
    let settings = present(settings);
    if settings.is_empty() { "on".into() } else { settings.into() }
}

fn or_off(setting: Option<impl Into<Value>>) -> Value {
    setting.map_or("off".into(), Into::into)
}

/// A list of one is written as that one.
fn one_or_list(items: &[String]) -> Value {
    if let [only] = items { json!(only) } else { json!(items) }
}

/// In the largest unit that keeps it whole.
pub fn show_time(time: Duration) -> String {
    let total = time.as_millis().max(1);
    let units = [(86_400_000, "d"), (3_600_000, "h"), (60_000, "m"), (1000, "s")];
    let (size, unit) =
        units.into_iter().find(|(size, _)| total.is_multiple_of(*size)).unwrap_or((1, "ms"));
    format!("{}{unit}", total / size)
}
