//! The rules that span more than one value.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use super::listener::{FirstLine, Preread};
use super::problem::MOST_PROBLEMS;
use super::tree::Tree;
use super::{
    Backend, Config, HealthCheck, Key, Listener, Nameserver, OnDown, Pool, Problem, loops,
};
use crate::placement::Algorithm;
use crate::text::{quoted, suggest};

const MOST_LISTENERS: usize = 1_000;
const MOST_POOLS: usize = 10_000;
const MOST_BACKENDS: usize = 200_000;
/// In all pools together: 200 MB.
pub const MOST_POINTS: u64 = 20_000_000;
/// The size of Maglev's table, which counts as so many points.
const MAGLEV_POINTS: u64 = 65_537;

/// Collects the problems under one path of the tree.
struct Scope<'a> {
    tree: &'a Tree,
    path: Vec<&'a str>,
    problems: &'a mut Vec<Problem>,
}

impl Scope<'_> {
    fn full<'a>(&'a self, path: &[&'a str]) -> Vec<&'a str> {
        [&self.path, path].concat()
    }

    /// Finding a place takes a search, so a flood of problems is cut off before that.
    fn report(&mut self, problem: impl FnOnce(&Self) -> Problem) {
        if self.problems.len() < MOST_PROBLEMS {
            let problem = problem(self);
            self.problems.push(problem);
        }
    }

    fn key(&self, path: &[&str]) -> Range<usize> {
        self.tree.key_span(&self.full(path))
    }

    fn value(&self, path: &[&str]) -> Range<usize> {
        self.tree.span(&self.full(path))
    }

    fn error(&mut self, path: &[&str], message: impl Into<String>, help: impl Into<String>) {
        self.report(|scope| Problem::error(scope.key(path), message).help(help));
    }

    fn bad_value(&mut self, path: &[&str], message: String, help: impl Into<String>) {
        self.report(|scope| Problem::error(scope.value(path), message).help(help));
    }

    /// Something is absent, unless that is because a faulty entry was taken out.
    fn missing(&mut self, key: &str, message: String, help: &str) {
        if self.problems.len() < MOST_PROBLEMS && !self.tree.is_damaged(&self.full(&[key])) {
            self.error(&[key], message, help);
        }
    }

    fn warn(&mut self, path: &[&str], message: impl Into<String>, help: &str) {
        if self.problems.len() < MOST_PROBLEMS / 2 {
            self.report(|scope| Problem::warning(scope.key(path), message).help(help));
        }
    }

    fn no_effect(&mut self, key: &str, why: &str) {
        self.warn(&[key], format!("`{key}` has no effect {why}"), "remove it");
    }

    fn is_damaged(&self, path: &[&str]) -> bool {
        self.tree.is_damaged(&self.full(path))
    }

    fn enter<'a>(&'a mut self, path: &[&'a str]) -> Scope<'a> {
        Scope { tree: self.tree, path: [&self.path, path].concat(), problems: self.problems }
    }
}

pub fn config(config: &Config, tree: &Tree) -> Vec<Problem> {
    let mut problems = Vec::new();
    let mut root = Scope { tree, path: Vec::new(), problems: &mut problems };
    if config.listeners.is_empty() {
        let example = "add `listeners: {app: {listen: 127.0.0.1:7000, pool: app}}`";
        root.missing("listeners", "there is no listener".into(), example);
    }
    if within_limits(config, &mut root) {
        for (name, settings) in &config.listeners {
            listener(name, settings, config, &mut root.enter(&["listeners", name]));
        }
        for (name, settings) in &config.pools {
            pool(name, settings, &mut root.enter(&["pools", name]));
        }
        distinct_addresses(config, &mut root);
        if let Some(found) = loops::find(config, &()) {
            root.bad_value(&found.path(), found.message(), "a client would go round for ever");
        }
    }
    problems
}

fn within_limits(config: &Config, root: &mut Scope) -> bool {
    let backends = config.pools.values().map(|pool| pool.backends.len()).sum();
    let limits = [
        ("listeners", "listeners", config.listeners.len(), MOST_LISTENERS),
        ("pools", "pools", config.pools.len(), MOST_POOLS),
        ("pools", "backends", backends, MOST_BACKENDS),
    ];
    for (key, what, count, limit) in limits {
        if count > limit {
            root.error(
                &[key],
                format!("there are {count} {what}"),
                format!("the limit is {limit}"),
            );
            return false;
        }
    }
    let mut points = 0;
    for (name, pool) in &config.pools {
        let weights = pool.primaries().chain(pool.backups()).map(|it| u64::from(it.weight.0));
        points += match pool.algorithm {
            Algorithm::Maglev => MAGLEV_POINTS * (1 + u64::from(pool.backups().next().is_some())),
            ring if ring.is_ring() => weights.sum::<u64>() * u64::from(pool.virtual_nodes()),
            _ => 0,
        };
        if points > MOST_POINTS {
            root.error(
                &["pools", name, "virtual_nodes"],
                format!("the rings would have {points} points; the limit is {MOST_POINTS}"),
                "lower `virtual_nodes` or the weights, or use `algorithm: rendezvous`",
            );
            break;
        }
    }
    true
}

fn distinct_addresses(config: &Config, root: &mut Scope) {
    let mut owners = HashMap::new();
    if let Some(status) = &*config.status_listen {
        owners.insert(&status.0, "`status_listen`".to_owned());
    }
    for (name, listener) in &config.listeners {
        for (index, address) in listener.listen.iter().map(|listen| &listen.0).enumerate() {
            if let Some(owner) = owners.insert(address, format!("listener {}", quoted(name))) {
                let path = ["listeners", name, "listen", &index.to_string()];
                let message = format!("{address} is already used by {owner}");
                root.bad_value(&path, message, "give each its own address");
            }
        }
    }
}

fn listener(name: &str, listener: &Listener, config: &Config, scope: &mut Scope) {
    let name = quoted(name);
    if listener.listen.is_empty() {
        let example = "add `listen: 127.0.0.1:7000`";
        scope.missing("listen", format!("listener {name} has no address"), example);
    }
    if listener.pools().next().is_none() {
        scope.missing("pool", format!("listener {name} has no pool"), "add `pool: NAME`");
    }
    let routes = listener.sni_routes.iter().map(|(host, pool)| (vec!["sni_routes", &host.0], pool));
    for (path, pool) in listener.pool.iter().map(|pool| (vec!["pool"], pool)).chain(routes) {
        let open = scope.problems.len() < MOST_PROBLEMS;
        if open && !config.pools.contains_key(pool) && !scope.tree.is_damaged(&["pools"]) {
            let help = suggest(pool, config.pools.keys().map(|name| &**name));
            scope.bad_value(&path, format!("unknown pool {}", quoted(pool)), help);
        }
    }

    if listener.sni_routes.contains_key("default") {
        let help = "for all other names, write `pool: NAME` beside `sni_routes`";
        scope.warn(&["sni_routes", "default"], "this is only a server called `default`", help);
    }

    let line = &listener.first_line;
    if listener.key != Key::FirstLine && *line != FirstLine::default() && !scope.is_damaged(&[]) {
        scope.error(&["first_line"], "the key is not the first line", "add `key: first_line`");
    }
    if line.pattern.is_some() && line.field.is_some() {
        let message = "`pattern` and `field` both choose the key";
        scope.error(&["first_line", "pattern"], message, "keep one of the two");
    }
    if line.separator.is_some() && line.field.is_none() && !scope.is_damaged(&["first_line"]) {
        scope.error(&["first_line", "separator"], "`separator` needs a field", "add `field: 1`");
    }
    if listener.key == Key::FirstLine && !listener.sni_routes.is_empty() {
        let message = "a TLS client has no readable first line";
        scope.error(&["sni_routes"], message, "use `key: sni` or `key: client_ip`");
    }
    let waits =
        listener.key == Key::FirstLine || listener.reads_hello() || listener.proxies().is_some();
    if !waits && listener.preread != Preread::default() {
        scope.no_effect("preread", "where nothing is read before a backend is chosen");
    }
    let all_tcp = listener.listen.iter().all(|listen| listen.0.tcp().is_some());
    if all_tcp && listener.socket_mode != Listener::default().socket_mode {
        scope.no_effect("socket_mode", "without a unix socket");
    }
}

fn pool(name: &str, pool: &Pool, scope: &mut Scope) {
    let (name, algorithm) = (quoted(name), pool.algorithm);
    if pool.backends.is_empty() {
        let example = "add `backends: [127.0.0.1:7101]`";
        scope.missing("backends", format!("pool {name} has no backend"), example);
    } else if pool.primaries().next().is_none() {
        scope.missing("backends", format!("pool {name} has only backups"), "add a primary");
    }
    if algorithm == Algorithm::Maglev && pool.backends.len() as u64 > MAGLEV_POINTS {
        let message = format!("`maglev` has slots for {MAGLEV_POINTS} backends");
        scope.error(&["algorithm"], message, "use `ketama` or `rendezvous`");
    }
    backends(pool, scope);

    if pool.virtual_nodes.is_some() && !algorithm.is_ring() {
        scope.no_effect("virtual_nodes", &format!("with `{algorithm}`, which has no ring"));
    }
    match &*pool.health_check {
        Some(check) => health_check(check, pool, &mut scope.enter(&["health_check"])),
        None if pool.on_down == OnDown::Close => scope.no_effect("on_down", "without checks"),
        None => {}
    }
    let is_capped = |it: &Backend| it.max_connections.is_some() || it.connect_rate.is_some();
    let (defaults, is_whole) = (Pool::default(), !scope.is_damaged(&["backends"]));
    let has_own_queue = pool.queue.is_some() && pool.queue != defaults.queue;
    if is_whole && has_own_queue && !pool.backends.iter().any(is_capped) {
        scope.no_effect("queue", "while no backend has `max_connections` or `connect_rate`");
    }
    let has_names = pool.backends.iter().any(|backend| backend.address.host().is_some());
    if is_whole && pool.resolver != defaults.resolver && !has_names {
        scope.no_effect("resolver", "while no backend has a host name");
    }
    if pool.resolver.is_empty() {
        scope.missing("resolver", "there is no DNS server".into(), "write `system`");
    } else if pool.resolver.len() > 1 && pool.resolver.contains(&Nameserver::System) {
        scope.error(&["resolver"], "`system` stands alone", "keep it, or the addresses");
    }
}

fn backends(pool: &Pool, scope: &mut Scope) {
    let mut names = HashSet::new();
    for (index, backend) in pool.backends.iter().enumerate() {
        let mut fault = |key, message, help| {
            scope.bad_value(&["backends", &index.to_string(), key], message, help);
        };
        if !names.insert(backend.name()) {
            let key = if backend.name.is_some() { "name" } else { "address" };
            let message = format!("duplicate backend name {}", quoted(backend.name()));
            fault(key, message, "give one of them another `name`, or use `weight`");
        }
        if pool.algorithm == Algorithm::Jump && backend.weight.0 != 1 {
            let message = "`jump` takes no weights: it picks a position in the list".into();
            fault("weight", message, "use `rendezvous` or `maglev`");
        }
        if let Some(address) = backend.address.endpoint().and_then(|endpoint| endpoint.tcp())
            && !pool.source.is_empty()
            && pool.source_for(address.ip(), 0).is_none()
        {
            let message = format!("no `source` address is of the same family as {address}");
            fault("address", message, "add one to `source`");
        }
    }
}

fn health_check(check: &HealthCheck, pool: &Pool, scope: &mut Scope) {
    if let Some(path) = &check.http {
        if check.send.is_some() || check.expect.is_some() {
            scope.error(&["http"], "`http` is a probe of its own", "remove `send` and `expect`");
        }
        if !path.0.starts_with('/') || !path.0.bytes().all(|byte| byte.is_ascii_graphic()) {
            let message = format!("{} is not a path", quoted(&path.0));
            scope.bad_value(&["http"], message, "write it like `/healthz`, with no spaces");
        }
    }
    for (key, text) in [("send", &check.send), ("expect", &check.expect)] {
        if text.as_ref().is_some_and(|text| text.0.contains("\\n") || text.0.contains("\\r")) {
            let help = "only double quotes make a line end of `\\r\\n`";
            scope.warn(&[key], format!("`{key}` holds a backslash and a letter"), help);
        }
    }
    let mut endpoints = pool.backends.iter().filter_map(|backend| backend.address.endpoint());
    if check.port.is_some() && endpoints.any(|endpoint| endpoint.tcp().is_none()) {
        scope.error(&["port"], "a backend on a unix socket has no other port", "remove `port`");
    }
}
