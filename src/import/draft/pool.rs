//! A pool of the draft. What neither nginx nor HAProxy does unasked is off.

use std::time::Duration;

use serde_json::{Map, Value, json};

use super::{group, one_or_list, or_off, present, show_time};

pub const MAX_TRIES: usize = 100;
/// HAProxy's queue has no limit.
const MAX_QUEUE_SIZE: u32 = 1_000_000;

#[derive(Default)]
pub struct Pool {
    pub name: String,
    pub algorithm: &'static str,
    pub backends: Vec<Backend>,
    pub keep_port: bool,
    pub resolver: Vec<String>,
    pub name_expiry: Option<Duration>,
    pub tls: Option<ClientTls>,
    pub send_proxy: Option<&'static str>,
    pub send_proxy_tlvs: bool,
    pub source: Option<String>,
    pub sticky: Option<Duration>,
    pub slow_start: Option<Duration>,
    pub connect_timeout: Duration,
    pub tries: usize,
    pub eject: Option<Eject>,
    /// In hundredths.
    pub load_factor: Option<u32>,
    pub check: Option<Check>,
    pub closes_on_down: bool,
    pub queue_timeout: Option<Duration>,
}

#[derive(Clone, Default)]
pub struct Backend {
    pub address: String,
    pub name: Option<String>,
    pub weight: Option<u32>,
    pub max_connections: Option<u32>,
    pub check_port: Option<u16>,
    pub backup: bool,
    pub down: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Eject {
    pub failures: u32,
    pub span: Duration,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct ClientTls {
    pub verify: bool,
    pub ca: Option<String>,
    pub server_name: Option<String>,
    pub certificate: Option<String>,
    pub private_key: Option<String>,
}

pub struct Check {
    pub interval: Duration,
    pub timeout: Duration,
    pub rise: u32,
    pub fall: u32,
    pub port: Option<u16>,
    pub tls: CheckTls,
    pub probe: Probe,
}

#[derive(Clone, PartialEq)]
pub enum CheckTls {
    /// As the pool's, unless the check has a port of its own.
    Usual,
    Off,
    On(ClientTls),
}

#[derive(Default, PartialEq)]
pub enum Probe {
    #[default]
    Connect,
    Steps(Vec<Step>),
    Http(HttpProbe),
    Mysql {
        user: String,
    },
    Postgres {
        user: String,
    },
}

/// Each character is a byte.
#[derive(Default, PartialEq)]
pub struct Step {
    pub send: Option<String>,
    pub expect: Option<String>,
}

#[derive(Default, PartialEq)]
pub struct HttpProbe {
    pub path: String,
    pub host: Option<String>,
    /// In order. `None` is 200 to 399.
    pub statuses: Option<Vec<u16>>,
    pub body: Option<String>,
}

impl Backend {
    pub fn is_primary(&self) -> bool {
        !self.backup && !self.down
    }

    fn settings(&self) -> Value {
        let settings = present(json!({
            "address": self.address,
            "name": self.name,
            "weight": self.weight.filter(|weight| *weight != 1),
            "max_connections": self.max_connections,
            "check_port": self.check_port,
            "backup": self.backup.then_some(true),
            "down": self.down.then_some(true),
        }));
        if settings.len() == 1 { json!(self.address) } else { settings.into() }
    }
}

impl Pool {
    pub(super) fn settings(&self) -> Map<String, Value> {
        let eject = |it: Eject| json!({"failures": it.failures, "for": show_time(it.span)});
        let bound = |factor: u32| json!({"factor": f64::from(factor) / 100.0, "headroom": 0});
        let queue = |timeout| json!({"size": MAX_QUEUE_SIZE, "timeout": show_time(timeout)});
        present(json!({
            "algorithm": self.algorithm,
            "backends": self.backends.iter().map(Backend::settings).collect::<Vec<_>>(),
            "keep_port": self.keep_port.then_some(true),
            "resolver": one_or_list(&self.resolver),
            "name_expiry": self.name_expiry.map(show_time),
            "tls": self.tls.as_ref().map(ClientTls::settings),
            "send_proxy": self.send_proxy,
            "send_proxy_tlvs": self.send_proxy_tlvs.then_some(true),
            "source": self.source,
            "sticky": self.sticky.map(show_time),
            "slow_start": self.slow_start.filter(|span| !span.is_zero()).map(show_time),
            "connect_timeout": show_time(self.connect_timeout),
            "tries": self.tries.clamp(1, MAX_TRIES),
            "when_all_down": "reject",
            "health_check": or_off(self.check.as_ref().map(Check::settings)),
            "on_down": (self.closes_on_down && self.check.is_some()).then_some("close"),
            "eject": or_off(self.eject.map(eject)),
            "bounded_load": or_off(self.load_factor.map(bound)),
            "queue": or_off(self.queue_timeout.map(queue)),
            "retry_budget": "off",
        }))
    }
}

impl ClientTls {
    fn settings(&self) -> Value {
        group(json!({
            "verify": (!self.verify).then_some(false),
            "ca": self.ca,
            "server_name": self.server_name,
            "certificate": self.certificate,
            "private_key": self.private_key,
        }))
    }
}

impl Check {
    fn settings(&self) -> Value {
        let tls = match &self.tls {
            CheckTls::Usual => Value::Null,
            CheckTls::Off => "off".into(),
            CheckTls::On(tls) => tls.settings(),
        };
        let mut settings = present(json!({
            "interval": show_time(self.interval),
            "timeout": show_time(self.timeout),
            "rise": Some(self.rise).filter(|rise| *rise != 2),
            "fall": Some(self.fall).filter(|fall| *fall != 3),
            "port": self.port,
            "tls": tls,
        }));
        let step = |it: &Step| present(json!({"send": it.send, "expect": it.expect}));
        settings.extend(match &self.probe {
            Probe::Connect => Map::new(),
            Probe::Steps(steps) if steps.len() == 1 => step(&steps[0]),
            Probe::Steps(steps) => {
                present(json!({"steps": steps.iter().map(step).collect::<Vec<_>>()}))
            }
            Probe::Http(http) => present(json!({"http": http.settings()})),
            Probe::Mysql { user } => present(json!({"mysql": {"user": user}})),
            Probe::Postgres { user } => present(json!({"postgres": {"user": user}})),
        });
        settings.into()
    }
}

impl HttpProbe {
    fn settings(&self) -> Value {
        let runs = self.statuses.iter().flat_map(|codes| codes.chunk_by(|a, b| a + 1 == *b));
        let show = |run: &[u16]| match run {
            [first, .., last] => json!(format!("{first}-{last}")),
            _ => json!(run[0]),
        };
        let settings = present(json!({
            "path": self.path,
            "host": self.host,
            "status": runs.map(show).collect::<Vec<_>>(),
            "body": self.body,
        }));
        if settings.len() == 1 { json!(self.path) } else { settings.into() }
    }
}
