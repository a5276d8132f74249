//! A configuration's host names: the first look-ups, and the tasks that follow them.

use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet};
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;

use anyhow::Result;
use tokio::task::JoinSet;

use super::{Control, Task, spawn};
use crate::config::loops::{self, Addresses};
use crate::config::{self, Config, Host, Loaded, Name, Problems};
use crate::discovery::dns::{self, Failure, Screen};
use crate::pool::{Answer, Answers, Pool};
use crate::report::{Running, Shared};
use crate::text::{count, quoted};

/// With DNS down, every name would draw one.
const MAX_WARNINGS: usize = 10;

/// What is known of a configuration's new names before it applies.
pub struct Names {
    /// By pool.
    pub answers: BTreeMap<Name, Answers>,
    /// For the log, and for whoever asked for the reload.
    pub warnings: Vec<String>,
}

impl Control {
    pub(super) async fn look_up_names(&self, loaded: &Loaded) -> Result<Names> {
        let running = self.running.load_full();
        let fresh = look_up_new(&loaded.config, &running).await;
        let known = Known { running: &running, fresh };
        if let Some(found) = loops::find(&loaded.config, &known) {
            return Err(loaded.problem_at(&found.path(), found.message()).into());
        }
        let warnings = judge_unresolved(loaded, &known)?;
        Ok(Names { answers: known.into_answers(), warnings })
    }
}

pub fn follow_names(pool: &Arc<Pool>, running: &Shared) -> Task {
    spawn(dns::watch(pool.clone(), Arc::new(NoLoops(running.clone()))))
}

/// The outcomes of first look-ups, by pool and name.
type Fresh = BTreeMap<Name, BTreeMap<Host, Result<Vec<Answer>, Failure>>>;

async fn look_up_new(config: &Config, running: &Running) -> Fresh {
    let mut look_ups = JoinSet::new();
    for (name, settings) in &config.pools {
        // Nobody has followed the names of a pool that was removed.
        let pool = running.pools.current.get(&**name);
        let before = pool.as_ref().map(|pool| pool.settings().clone());
        let followed: BTreeSet<Host> = before.iter().flat_map(|it| it.hosts()).cloned().collect();
        let wanted: BTreeSet<Host> = settings.hosts().cloned().collect();
        // The edit may be the mend for a name that has no address.
        let is_edited = before.as_ref() != Some(settings) && !awaits_hand_over(running);
        let lacks_address = |host| pool.is_some_and(|pool| pool.last_answers(host).is_empty());
        for host in &wanted {
            let is_new = !followed.contains(host) || is_edited && lacks_address(host);
            if !is_new {
                continue;
            }
            let last = match (&pool, with_other_port(host, &followed)) {
                (Some(pool), Some(other)) => pool.last_answers(other),
                _ => Vec::new(),
            };
            let name = name.clone();
            let host = host.clone();
            let settings = settings.clone();
            look_ups.spawn(async move {
                let outcome = dns::first_answer(&settings.resolver, &host, last).await;
                (name, host, outcome)
            });
        }
    }
    let mut fresh = Fresh::new();
    for (pool, host, outcome) in look_ups.join_all().await {
        fresh.entry(pool).or_default().insert(host, outcome);
    }
    fresh
}

/// In an upgrade the pools get their addresses only after the file has been accepted. Until then,
/// every name of the old process is taken to have some.
fn awaits_hand_over(running: &Running) -> bool {
    running.history.generation == 0
}

/// A name whose port is edited is not new, and a failed query must not send it elsewhere.
fn with_other_port<'a>(host: &Host, among: &'a BTreeSet<Host>) -> Option<&'a Host> {
    host.port?;
    let first = Host { name: host.name.clone(), port: Some(0) };
    among.range(first..).next().filter(|other| other.name == host.name)
}

/// A warning for each backend with no address, or an error if clients would be left with none.
fn judge_unresolved(loaded: &Loaded, known: &Known) -> Result<Vec<String>, Problems> {
    let mut warnings = Vec::new();
    for (pool, settings) in &loaded.config.pools {
        let unresolved = known.unresolved(pool, settings);
        let enabled = settings.backends.iter().filter(|entry| !entry.down).count();
        if let Some(first) = unresolved.first()
            && unresolved.len() == enabled
            && takes_over_clients(pool, &loaded.config, known)
        {
            let message = format!(
                "pool {} would have no backend; cannot resolve {}: {}",
                quoted(pool),
                quoted(&first.entry.address.text),
                first.reason
            );
            let path = ["pools", pool, "backends", &first.index.to_string(), "address"];
            return Err(loaded.problem_at(&path, message));
        }
        for Unresolved { entry, reason, .. } in unresolved {
            let address = quoted(&entry.address.text);
            warnings
                .push(format!("pool {} runs without {address} for now: {reason}", quoted(pool)));
        }
    }
    let more = warnings.len().saturating_sub(MAX_WARNINGS);
    if more > 0 {
        warnings.truncate(MAX_WARNINGS);
        warnings.push(format!("and without {}; see `ringway status`", count(more, "more name")));
    }
    Ok(warnings)
}

/// Whether `pool` is to get clients that have a backend now: its own, or those of a pool that it
/// replaces in a listener.
fn takes_over_clients(pool: &Name, config: &Config, known: &Known) -> bool {
    let before = &known.running.loaded.config;
    for (name, listener) in &config.listeners {
        if listener.pools().any(|it| it == pool) && known.has_backends(pool) {
            return true;
        }
        let Some(old) = before.listeners.get(name) else { continue };
        let default = old.pool.as_ref().filter(|_| listener.pool.as_ref() == Some(pool));
        let routes = listener.sni_routes.iter().filter(|(_, to)| *to == pool);
        let routed = routes.filter_map(|(server, _)| old.sni_routes.get(server));
        let by_protocol = listener.alpn_routes.iter().filter(|(_, to)| *to == pool);
        let routed = routed.chain(by_protocol.filter_map(|(name, _)| old.alpn_routes.get(name)));
        if default.into_iter().chain(routed).any(|replaced| known.has_backends(replaced)) {
            return true;
        }
    }
    false
}

/// What the running pools know of their names, and what has just been looked up.
struct Known<'a> {
    running: &'a Running,
    fresh: Fresh,
}

/// A backend whose name has no address.
struct Unresolved<'a> {
    index: usize,
    entry: &'a config::Backend,
    reason: String,
}

impl Known<'_> {
    fn has_backends(&self, pool: &str) -> bool {
        let Some(pool) = self.running.pools.current.get(pool) else { return false };
        awaits_hand_over(self.running) || pool.has_open_backends()
    }

    fn fresh(&self, pool: &str, host: &Host) -> Option<&Result<Vec<Answer>, Failure>> {
        self.fresh.get(pool)?.get(host)
    }

    /// Leaves out those that are marked `down`.
    fn unresolved<'a>(&self, pool: &str, settings: &'a config::Pool) -> Vec<Unresolved<'a>> {
        let view = LazyCell::new(|| self.running.pools.get(pool).map(|pool| pool.view()));
        let mut unresolved = Vec::new();
        for (index, entry) in settings.backends.iter().enumerate() {
            let Some(host) = entry.address.host().filter(|_| !entry.down) else { continue };
            let reason = match self.fresh(pool, host) {
                Some(Err(failure)) => failure.to_string(),
                None if !awaits_hand_over(self.running)
                    && self.addresses(pool, host).is_empty() =>
                {
                    let error = view.as_ref().and_then(|view| view.name_errors.get(entry.name()));
                    error.map_or_else(|| Failure::Slow.to_string(), |error| error.to_string())
                }
                _ => continue,
            };
            unresolved.push(Unresolved { index, entry, reason });
        }
        unresolved
    }

    fn into_answers(self) -> BTreeMap<Name, Answers> {
        let mut answers: BTreeMap<Name, Answers> = BTreeMap::new();
        for (pool, outcomes) in self.fresh {
            let resolved = outcomes.into_iter().filter_map(|(host, it)| Some((host, it.ok()?)));
            answers.insert(pool, resolved.collect());
        }
        answers
    }
}

impl Addresses for Known<'_> {
    fn addresses(&self, pool: &str, host: &Host) -> Vec<SocketAddr> {
        let answers = match self.fresh(pool, host) {
            Some(outcome) => outcome.clone().ok(),
            None => self.running.pools.get(pool).map(|pool| pool.last_answers(host)),
        };
        answers.into_iter().flatten().map(|answer| answer.address).collect()
    }

    /// Connecting a datagram socket sends nothing, but shows the route: this machine reaches its
    /// own addresses from themselves.
    fn is_own(&self, address: SocketAddr) -> bool {
        let socket = UdpSocket::bind(if address.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" });
        let source = socket.and_then(|socket| socket.connect(address).and(socket.local_addr()));
        source.is_ok_and(|source| source.ip() == address.ip())
    }
}

/// Keeps out the addresses by which a client would come round to the same pool again.
struct NoLoops(Shared);

impl Screen for NoLoops {
    fn objection(&self, pool: &str, address: SocketAddr) -> Option<String> {
        let running = self.0.load_full();
        let known = Known { running: &running, fresh: Fresh::new() };
        let listener = loops::way_back(&running.loaded.config, &known, pool, address)?;
        Some(format!("{address} leads back to listener {}", quoted(listener)))
    }
}
