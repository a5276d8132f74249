//! A `frontend`, or that side of a `listen`, as listeners.

use std::collections::HashSet;
use std::time::Duration;

use super::access::Access;
use super::backend::{self, PoolFacts};
use super::bind::{self, Group};
use super::condition::Conditions;
use super::fetch::Sight;
use super::global::{PACES_NOBODY, max_connections};
use super::routing::{Choice, Routing};
use super::sections::{Proxy, Side};
use super::{File, Output, keywords, value};
use crate::import::addresses::{ALL_IPV4, AddressSet, Rules};
use crate::import::draft::{Keepalive, Listener};
use crate::import::notes::Notes;
use crate::import::routes::Routes;
use crate::import::scope::{Scope, Verdict};
use crate::import::socket::{self, Socket};
use crate::text::quoted;

struct Frontend<'a, 's> {
    proxy: &'s Proxy<'a>,
    scope: Scope<'a>,
    file: &'s File<'a>,
}

/// One listener for each kind of socket.
pub fn translate<'a>(proxy: &Proxy<'a>, file: &File<'a>, output: &mut Output<'a>) {
    let frontend = Frontend { proxy, scope: proxy.scope(Side::Front, &mut output.notes), file };
    keywords::review(&frontend.scope, &mut output.notes);
    let groups = bind::groups(proxy, &frontend.scope, file, output);
    if groups.is_empty() {
        if frontend.scope.last("bind").is_none() && proxy.address.is_none() {
            output.notes.warn(proxy.node, "this section has no `bind`, so it gives no listener");
        }
        return frontend.scope.abandon();
    }
    let listeners: Vec<_> =
        groups.iter().filter_map(|group| frontend.listener(group, output)).collect();
    if listeners.is_empty() {
        output.notes.error(proxy.node, "this section is left out: it has no backend");
        return frontend.scope.abandon();
    }
    let counts_clients = |it: &Listener| {
        it.max_connections_per_client.is_some() || it.connect_rate_per_client.is_some()
    };
    if listeners.len() > 1 && listeners.iter().any(counts_clients) {
        output.notes.error(
            proxy.node,
            "its addresses differ, so they become listeners that each count a client apart",
        );
    }
    frontend.scope.leave_out(&["rate-limit"], PACES_NOBODY, &mut output.notes);
    frontend.log(output);
    let verdict = frontend.scope.finish(&mut output.notes).max(file.global.verdict);
    for mut listener in listeners {
        if verdict == Verdict::Unknown {
            listener.rules = Rules::closed();
        }
        output.draft.add_listener(listener);
    }
}

impl<'a> Frontend<'a, '_> {
    fn listener(&self, group: &Group, output: &mut Output) -> Option<Listener> {
        let File { folder, budget, .. } = *self.file;
        budget.spend_on(self.scope.nodes()).ok()?;
        let sight = Sight { ends_tls: group.kind.tls.is_some(), folder, budget };
        let conditions = Conditions::new(&self.scope, sight);
        let mut access = Access::read(&self.scope, &conditions, &mut output.notes);
        let Routing { routes, clients } =
            Routing::read(self.proxy, &self.scope, &conditions, &mut output.notes);
        budget.spend(routes.targets().map(|choice| choice.name.len()).sum()).ok()?;
        let pools = self.pools(&routes, group, output)?;
        access.clients = access
            .clients
            .intersection(&clients)
            .intersection(&self.admitted_by(&routes, sight, output));
        if group.verdict == Verdict::Unknown
            || pools.targets().any(|it| it.verdict == Verdict::Unknown)
        {
            access.clients = AddressSet::default();
        }

        let notes = &mut output.notes;
        let own_most = self.scope.last("maxconn").and_then(|it| max_connections(it, notes));
        let mosts = [own_most, group.kind.max_connections, self.file.global.max_connections];
        let mut listener = Listener {
            name: self.proxy.name.into(),
            sockets: group.sockets.clone(),
            free_bind: group.kind.free_bind,
            socket_mode: group.kind.socket_mode.clone(),
            tls: group.kind.tls.clone(),
            routes: pools.filter_map(|it| Some(it.name.clone())),
            key: self.key(&pools, sight, notes),
            idle_timeout: self.idle_timeout(&pools, notes),
            keepalive: self.keepalive(notes),
            max_connections: mosts.into_iter().flatten().min(),
            max_connections_per_client: access.max_per_client,
            connect_rate_per_client: access.rate_per_client.clone(),
            ..Listener::default()
        };
        if let Err(why) = listener.route_agreed_protocols() {
            notes.error(self.proxy.node, why);
            access.clients = AddressSet::default();
        }
        self.preread(&access, &pools, &mut listener, notes);
        self.admit(access, group, &mut listener, notes);
        Some(listener)
    }

    /// `None` if no client gets to one.
    fn pools(
        &self,
        routes: &Routes<Choice<'a>>,
        group: &Group,
        output: &mut Output,
    ) -> Option<Routes<PoolFacts>> {
        let port = *group.sockets[0].ports.start();
        let mut is_broken = false;
        let pools = routes.filter_map(|choice| {
            let pool = backend::pool(*choice, port, self.file, output);
            is_broken |= pool.is_err();
            pool.ok()
        });
        let kept = pools.without_refusals().unwrap_or_else(|| {
            output.notes.error(
                self.proxy.node,
                "a route cannot refuse its clients, as one to a backend with no \
                 server does, so the listener denies everyone",
            );
            is_broken = true;
            pools.filter_map(Option::clone)
        });
        kept.targets().next()?;
        // The clients of a route that is lost would go to the default.
        let verdict = if is_broken { Verdict::Unknown } else { Verdict::Understood };
        Some(
            kept.filter_map(|it| {
                Some(PoolFacts { verdict: it.verdict.max(verdict), ..it.clone() })
            }),
        )
    }

    /// Whom the backends' own rules let in. A listener has one set of rules, for all its routes.
    fn admitted_by(
        &self,
        routes: &Routes<Choice<'a>>,
        sight: Sight<'a>,
        output: &mut Output,
    ) -> AddressSet {
        let mut common = None;
        let mut seen = HashSet::new();
        for choice in routes.targets().filter(|it| seen.insert(it.name)) {
            let Some(backend) = self
                .file
                .sections
                .backend(choice.name)
                .filter(|it| it.mode == "tcp" && it.has_servers)
            else {
                continue;
            };
            let admitted = match std::ptr::eq(backend, self.proxy) {
                true => AddressSet::everyone(),
                false => backend::admitted(backend, sight, &mut output.notes),
            };
            if *common.get_or_insert_with(|| admitted.clone()) != admitted {
                output.notes.error(
                    choice.at,
                    "this backend's rules differ from those of the listener's others, so \
                     it denies everyone",
                );
                return AddressSet::default();
            }
        }
        common.unwrap_or_else(AddressSet::everyone)
    }

    /// `None` is the default, `client_ip`.
    fn key(
        &self,
        pools: &Routes<PoolFacts>,
        sight: Sight,
        notes: &mut Notes,
    ) -> Option<&'static str> {
        let mut hashed = pools.targets().flat_map(|it| &it.keys);
        let first = *hashed.next()?;
        if hashed.any(|other| *other != first) {
            notes.error(
                self.proxy.node,
                "its backends hash or stick by different things, and a listener has one key",
            );
        }
        match (first, sight.ends_tls) {
            ("src", _) => None,
            ("req.ssl_sni", false) | ("ssl_fc_sni", true) => Some("sni"),
            _ => {
                notes.error(
                    self.proxy.node,
                    format!("its backend hashes {}, which is empty here", quoted(first)),
                );
                None
            }
        }
    }

    /// HAProxy has a time for each side, and the shorter ends a connection that is idle both ways.
    fn idle_timeout(&self, pools: &Routes<PoolFacts>, notes: &mut Notes) -> Option<Duration> {
        let client = self
            .scope
            .last_of(&["timeout client", "clitimeout"])
            .and_then(|it| it.parse(notes, value::time));
        let client = client.filter(|it| !it.is_zero());
        let time = |it: &PoolFacts| {
            it.tunnel_timeout.or([client, it.server_timeout].into_iter().flatten().min())
        };
        let mut times: Vec<_> = pools.targets().map(time).collect();
        times.dedup();
        if times.len() > 1 {
            notes.warn(
                self.proxy.node,
                "its backends have different time-outs, and `idle_timeout` is the longest",
            );
        }
        times.into_iter().collect::<Option<Vec<_>>>()?.into_iter().max()
    }

    fn keepalive(&self, notes: &mut Notes) -> Keepalive {
        let idle = self.scope.parse("clitcpka-idle", notes, value::seconds);
        let interval = self.scope.parse("clitcpka-intvl", notes, value::seconds);
        Keepalive::tuned(idle, interval, self.scope.parse("clitcpka-cnt", notes, value::number))
    }

    fn preread(
        &self,
        access: &Access,
        pools: &Routes<PoolFacts>,
        listener: &mut Listener,
        notes: &mut Notes,
    ) {
        let delay = self.scope.parse("tcp-request inspect-delay", notes, value::time);
        if let Some(rule) = access.needs_hello {
            listener.preread.rejects_missing = true;
            let is_keyed = pools.targets().any(|it| !it.keys.is_empty());
            if !listener.routes.reads_hello() && listener.key.is_none() {
                match listener.routes.default.clone().filter(|_| is_keyed) {
                    Some(pool) => listener.routes.wait_for_hello(pool),
                    None => listener.key = Some("sni"),
                }
            }
            if listener.routes.default.is_some() {
                notes.error(
                    rule,
                    "`on_missing: reject` also refuses a hello that has no server name, \
                     which HAProxy let in",
                );
            }
        }
        if listener.tls.is_none() && (listener.routes.reads_hello() || listener.key.is_some()) {
            listener.preread.timeout = delay.filter(|it| !it.is_zero());
            if delay.is_none() {
                notes.warn(
                    self.proxy.node,
                    "with no `inspect-delay` HAProxy often chose before the hello had \
                     come; ringway waits for it",
                );
            }
        }
    }

    fn admit(&self, mut access: Access, group: &Group, listener: &mut Listener, notes: &mut Notes) {
        if socket::gain_ipv4_clients(&group.sockets) {
            access.peers = access.peers.without(&AddressSet::of(&[ALL_IPV4]));
            if group.sockets.iter().any(Socket::is_ipv4) {
                notes.error(self.proxy.node, socket::LOSES_IPV4);
            }
        }
        if group.kind.expects_header {
            listener.accept_proxy = access.peers.networks();
            if let Some(rule) = access.peer_limit {
                notes.error(
                    rule,
                    "HAProxy counts the proxy here, and ringway the client in its header",
                );
            }
        }
        if listener.accept_proxy.is_empty() {
            access.clients = access.clients.intersection(&access.peers);
        }
        listener.rules = Rules::admitting(&access.clients);
    }

    /// HAProxy logs each connection wherever a `log` is in force.
    fn log(&self, Output { draft, notes, .. }: &mut Output) {
        let mut targets = Vec::new();
        let mut uses_global = false;
        for line in self.scope.every(&["log", "no log"]) {
            line.skip();
            match (&*line.name, line.peek(0)) {
                ("no log", _) => {
                    targets.clear();
                    uses_global = false;
                }
                (_, "global") => uses_global = true,
                _ => targets.push(line.node),
            }
        }
        let global = &self.file.global.logs;
        if uses_global && self.file.budget.spend_on(global.iter().copied()).is_ok() {
            targets.extend(global);
        }
        for target in targets {
            draft.access_log = Some("stdout".into());
            if !matches!(target.peek(0), "stdout" | "fd@1") {
                notes.warn(
                    target,
                    "`log.access` writes connections to standard output, in ringway's own \
                     format, and the rest goes to standard error",
                );
            }
        }
    }
}
