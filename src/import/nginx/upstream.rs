//! Upstreams, as pools.

use std::collections::HashMap;
use std::time::Duration;

use super::dialing::{self, Dialing};
use super::tls::BackendTls;
use super::value;
use crate::config::Address;
use crate::import::draft::{Backend, ClientTls, Eject, MAX_TRIES, Pool, show_time};
use crate::import::node::Node;
use crate::import::notes::Notes;
use crate::import::scope::{Directive, Scope, Verdict};
use crate::import::socket::first_line;
use crate::text::quoted;

const USUAL_EJECT: Eject = Eject { failures: 1, span: Duration::from_secs(10) };

pub fn is_resolved(upstream: &Node) -> bool {
    upstream.children("server").any(|it| it.args.iter().skip(1).any(|arg| arg == "resolve"))
}

pub fn backend_at(written: &str) -> Backend {
    let address = value::address(written);
    // nginx's ring hashes the address as it was written.
    let name = (address != written).then(|| written.into());
    Backend { address, name, ..Backend::default() }
}

pub struct Upstream {
    pub pool: Pool,
    pub hashes: Option<String>,
    /// How often each address is listed.
    listings: HashMap<String, usize>,
    /// What nginx has for each server, and ringway for the pool: that of the first primary.
    eject: Option<Eject>,
    has_names: bool,
    pub verdict: Verdict,
}

impl Upstream {
    pub fn new(pool: Pool) -> Self {
        let pool = Pool { algorithm: "round_robin", ..pool };
        let verdict = Verdict::Understood;
        Self {
            pool,
            hashes: None,
            listings: HashMap::new(),
            eject: None,
            has_names: false,
            verdict,
        }
    }

    pub fn read(&mut self, block: &Node, has_one_worker: bool, notes: &mut Notes) {
        let scope = Scope::new(&block.block);
        scope.skip(&["zone", "resolver_timeout"]);
        scope.idle(&["resolver"]);
        for it in scope.every(&["include"]) {
            notes.refuse(it, "cannot read this file");
        }
        if let Some(method) = scope.last_of(&["hash", "least_conn", "random"]) {
            self.read_method(method, notes);
        }
        if is_resolved(block)
            && let Some(own) = dialing::resolver(&scope, notes)
        {
            self.pool.resolver = own;
        }
        let counts_apart = !has_one_worker && scope.last("zone").is_none();
        let servers = scope.every(&["server"]);
        for &server in &servers {
            match self.read_server(server, notes) {
                Err(why) => notes.refuse(server, format!("this backend is left out: {why}")),
                Ok(()) if counts_apart && server.value("max_conns").is_some_and(|it| it != "0") => {
                    notes.warn(
                        server,
                        "with no `zone`, each of nginx's workers has `max_conns` of its own; \
                         here they share it, so multiply it by their number",
                    );
                }
                Ok(()) => {}
            }
        }
        let is_capped = |it: &Backend| it.max_connections.is_some() && it.is_primary();
        if self.pool.backends.iter().any(is_capped)
            && let Some(backup) = servers.iter().find(|it| it.flag("backup"))
        {
            notes.error(
                backup,
                "a backup stands in for failed servers, not for those at `max_conns`",
            );
        }
        self.verdict = scope.finish(notes);
    }

    fn read_method(&mut self, method: &Directive, notes: &mut Notes) {
        method.accept();
        self.pool.algorithm = match &*method.name {
            "hash" => {
                self.hashes = Some(value::plain_variables(method.arg(0)));
                if method.flag("consistent") { "nginx" } else { "nginx_modulo" }
            }
            "least_conn" => "least_conn",
            _ if method.peek(0) == "two" => {
                method.arg(0);
                method.flag("least_conn");
                "random"
            }
            _ => {
                notes.warn(method, "ringway's `random` takes the less loaded of two");
                "random"
            }
        };
    }

    fn read_server(&mut self, server: &Directive, notes: &mut Notes) -> Result<(), String> {
        if server.flag("server") {
            return Err("a `;` is missing".into());
        }
        let bad = |name: &str| format!("cannot read its `{name}`");
        let number = |name| {
            server.value(name).map(|it| it.parse::<u32>().map_err(|_| bad(name))).transpose()
        };
        let time = |name| {
            server.value(name).map(|it| value::time(it).ok_or_else(|| bad(name))).transpose()
        };
        let host = server.arg(0);
        let mut backend = Backend {
            weight: number("weight")?,
            max_connections: number("max_conns")?.filter(|most| *most > 0),
            backup: server.flag("backup"),
            down: server.flag("down"),
            ..backend_at(host)
        };
        // Every name is looked up again.
        server.flag("resolve");
        match server.value("service") {
            Some(service) if service.contains('.') => {
                backend.address = format!("srv:{service}.{host}")
            }
            Some(service) => backend.address = format!("srv:_{service}._tcp.{host}"),
            None => {}
        }
        self.pool.slow_start = self.pool.slow_start.max(time("slow_start")?);
        let eject = Eject {
            failures: number("max_fails")?.unwrap_or(USUAL_EJECT.failures),
            span: time("fail_timeout")?.unwrap_or(USUAL_EJECT.span),
        };
        if backend.is_primary() {
            let first = *self.eject.get_or_insert(eject);
            if eject != first {
                let (failures, span) = (first.failures, show_time(first.span));
                notes.warn(
                    server,
                    format!(
                        "`eject` is one setting for a pool, so the first server's apply: \
                         `max_fails={failures} fail_timeout={span}`"
                    ),
                );
            }
        }
        self.add(backend, server, notes)
    }

    pub fn add(
        &mut self,
        mut backend: Backend,
        at: &Node,
        notes: &mut Notes,
    ) -> Result<(), String> {
        let address: Address = backend.address.parse().map_err(first_line)?;
        self.has_names |= address.host().is_some();
        if address.host().is_some() && self.hashes.is_some() {
            notes.warn(at, "keys land as in nginx only while this name has one address");
        }
        let count = self.listings.entry(backend.address.clone()).or_default();
        *count += 1;
        if *count > 1 && self.pool.algorithm == "nginx" {
            return Err(format!(
                "{} is listed twice, and would have the same points twice",
                quoted(&backend.address)
            ));
        } else if *count > 1 {
            backend.name = Some(format!("{}#{count}", backend.address));
        }
        self.pool.backends.push(backend);
        Ok(())
    }

    pub fn into_pool(self, dialing: &Dialing) -> Pool {
        let count = self.pool.backends.len();
        // nginx tries every address, and a name may have any number of them.
        let all = if self.has_names { MAX_TRIES } else { count };
        let tls = dialing.tls.clone().map(|tls| self.with_server_name(tls));
        Pool {
            connect_timeout: dialing.connect_timeout,
            tries: dialing.tries.unwrap_or(all),
            // nginx never takes an only server out.
            eject: self.eject.filter(|it| it.failures > 0 && !it.span.is_zero() && count > 1),
            send_proxy: dialing.send_proxy,
            source: dialing.source.clone(),
            tls,
            ..self.pool
        }
    }

    /// nginx goes by the upstream's name, where ringway would go by each backend's host.
    fn with_server_name(&self, BackendTls { mut tls, uses_name }: BackendTls) -> ClientTls {
        let host = without_port(&self.pool.name);
        let is_every_backends =
            self.pool.backends.iter().all(|it| without_port(&it.address) == host);
        if uses_name && tls.server_name.is_none() && !is_every_backends {
            tls.server_name = Some(host.into());
        }
        tls
    }
}

fn without_port(address: &str) -> &str {
    address.rsplit_once(':').map_or(address, |(host, _)| host)
}
