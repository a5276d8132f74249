//! The configuration and the DNS zone that the simulation edits.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use crate::config::{self, Config, Source};
use crate::pool::Answer;

/// Names and addresses. The first three are in the file at the start.
pub const ENTRIES: [(&str, &str); 5] = [
    ("a", "10.0.0.1:80"),
    ("b", "10.0.0.2:80"),
    ("host", "host.test:80"),
    ("c", "10.0.0.3:80"),
    ("srv", "srv:_app._tcp.test"),
];

type Choices = &'static [(&'static str, &'static [&'static str])];

pub const POOL_SETTINGS: Choices = &[
    ("algorithm", &["ketama", "rendezvous", "nginx_modulo", "jump", "murmur"]),
    ("algorithm", &["ketama", "round_robin", "least_conn", "random", "first"]),
    ("bounded_load", &["off", "{factor: 1, headroom: 0}", "{factor: 1.5, headroom: 1}"]),
    ("sticky", &["off", "0s", "2s", "1m", "1m"]),
    ("tries", &["1", "2", "3"]),
    ("retry_budget", &["off", "0%", "20%"]),
    ("health_check", &["off", "{rise: 1, fall: 1}", "{rise: 3, fall: 1}", "{rise: 2, fall: 2}"]),
    (
        "eject",
        &["off", "{failures: 1, for: 1s}", "{failures: 1, for: 10s}", "{failures: 2, for: 3s}"],
    ),
    ("health_check", &["{rise: 1, fall: 1, start: down}", "{rise: 2, fall: 2}"]),
    ("health_check", &["{protocol: udp, rise: 1}", "{protocol: udp, send: a, expect: b, rise: 1}"]),
    ("when_all_down", &["try", "reject", "wait"]),
    ("on_down", &["keep", "close"]),
    ("drain_timeout", &["off", "0s", "2s", "30s"]),
    ("slow_start", &["off", "2s", "30s"]),
    ("queue", &["off", "{size: 3, timeout: 1s}", "{size: 50, timeout: 30s}"]),
];

pub const BACKEND_SETTINGS: Choices = &[
    ("address", &["10.0.0.1:80", "10.0.0.9:80", "host.test:80"]),
    ("weight", &["1", "3"]),
    ("max_connections", &["off", "1", "2", "5"]),
    ("max_connections", &["1", "2", "3"]),
    ("connect_rate", &["off", "1/s", "30/s"]),
    ("backup", &["true", "false"]),
    ("down", &["true", "false", "false"]),
];

type Settings = BTreeMap<&'static str, &'static str>;

#[derive(Clone)]
pub struct File {
    pub pool: Settings,
    pub entries: BTreeMap<&'static str, Settings>,
}

impl File {
    pub fn new() -> Self {
        let mut file = Self { pool: [("virtual_nodes", "8")].into(), entries: BTreeMap::new() };
        for (name, _) in &ENTRIES[..3] {
            file.add_or_remove(name);
        }
        file
    }

    pub fn add_or_remove(&mut self, name: &'static str) {
        if self.entries.remove(name).is_none() {
            let address = BTreeMap::from(ENTRIES)[name];
            self.entries.insert(name, [("name", name), ("address", address)].into());
        }
    }

    /// `None` if it would be rejected.
    pub fn parse(&self) -> Option<Arc<config::Pool>> {
        let line = |settings: &Settings| -> String {
            settings.iter().map(|(key, value)| format!("{key}: {value}, ")).collect()
        };
        let entries: String =
            self.entries.values().map(|it| format!("{{{}}}, ", line(it))).collect();
        let pool = format!("{{{} backends: [{entries}]}}", line(&self.pool));
        let yaml = format!("listeners: {{l: {{listen: 1, pool: p}}}}\npools: {{p: {pool}}}");
        Some(Config::parse(Source::new("", yaml.as_bytes())).ok()?.config.pools["p"].clone())
    }
}

pub fn host_answers(bits: u8) -> Vec<Answer> {
    let answer = |number: u8| {
        let address = SocketAddr::from(([10, 0, 1, number + 1], 80));
        Answer { id: address.ip().to_string().into(), address, weight: 1, backup: false }
    };
    (0..3).filter(|number| bits >> number & 1 == 1).map(answer).collect()
}

pub fn srv_answers(bits: u8) -> Vec<Answer> {
    let mut answers = Vec::new();
    for target in 0..2 {
        let bits = bits >> (3 * target);
        for number in (0..2).filter(|number| bits >> number & 1 == 1) {
            let address = SocketAddr::from(([10, 0, 2 + target, number + 1], 80));
            let suffix = if bits & 3 == 3 { format!("@{}", address.ip()) } else { String::new() };
            let id = format!("t{target}:80{suffix}").into();
            answers.push(Answer {
                id,
                address,
                weight: u32::from(target) + 1,
                backup: bits & 4 != 0,
            });
        }
    }
    answers
}
