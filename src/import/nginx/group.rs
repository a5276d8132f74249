//! A server's sockets, in the groups that can each be one listener.

use super::listen::{self, Kind, Listen};
use super::server::Server;
use super::target::{Assignment, Hello, Target, Tracer};
use super::{Output, set};
use crate::import::left_out::Claim;
use crate::import::notes::Notes;
use crate::import::routes::Routes;
use crate::import::scope::Verdict;
use crate::import::socket::{self, MAX_PORTS, Protocol, Socket};
use crate::text::quoted;

/// The sockets of a server that become one listener.
pub struct Group<'a> {
    /// Never empty.
    pub sockets: Vec<Socket>,
    pub kind: Kind,
    pub hello: Hello,
    pub routes: Routes<Target<'a>>,
    /// The server has another group.
    pub is_split: bool,
}

impl<'a> Server<'a, '_> {
    pub fn listens(
        &self,
        Output { notes, claims, unknown_hosts, .. }: &mut Output<'a>,
    ) -> Vec<Listen> {
        let directives = self.scope.nearest(&["listen"]);
        if directives.is_empty() {
            notes.error(self.block, "this server is left out: it has no `listen`");
        }
        let earlier = claims.len();
        let mut listens = Vec::new();
        for directive in directives {
            let Some(listen) = listen::read(directive, notes) else {
                unknown_hosts.extend(listen::unknown_host(directive));
                continue;
            };
            let claim = Claim {
                socket: listen.socket.clone(),
                protocol: listen.kind.protocol,
                at: directive.node,
            };
            if self.stream.budget.spend(earlier).is_err() {
                break;
            }
            let is_same =
                |it: &Claim| it.protocol == claim.protocol && it.socket.first == claim.socket.first;
            if claims[..earlier].iter().any(is_same) {
                notes.error(
                    directive,
                    "an earlier server has this address; to choose by `server_name`, join \
                     the two with `sni_routes`",
                );
            }
            claims.push(claim);
            listens.push(listen);
        }
        // With an address to itself, a server gets every name.
        self.scope.skip(&["server_name"]);
        listens
    }

    /// `None` if the server is left out, which a note then says.
    pub fn groups(
        &self,
        listens: Vec<Listen>,
        verdict: &mut Verdict,
        notes: &mut Notes,
    ) -> Option<Vec<Group<'a>>> {
        let Some(pass) = self.scope.last("proxy_pass") else {
            let instead = self.scope.last_of(&["return", "pass"]).map(|it| quoted(&it.name));
            let why = instead
                .map_or("it has no `proxy_pass`".into(), |it| format!("{it} has no counterpart"));
            notes.error(self.block, format!("this server is left out: {why}"));
            return None;
        };
        let ports: usize = listens.iter().map(|it| it.socket.ports.len()).sum();
        if ports > MAX_PORTS {
            notes.error(
                self.block,
                format!("this server is left out: it has over {MAX_PORTS} ports"),
            );
            return None;
        }
        let sets = self.scope.every(&["set"]);
        verdict.add(set::review(&sets, self.stream, notes));
        let assignments: Vec<_> =
            sets.iter().map(|it| Assignment { variable: it.arg(0), value: it.arg(1) }).collect();
        let prereads = self.switch("ssl_preread", notes).unwrap_or(false);
        let has_several_ports = listens
            .iter()
            .any(|it| it.socket.ports.len() > 1 || it.socket.ports != listens[0].socket.ports);

        let mut groups = Vec::<Group>::new();
        for Listen { socket, kind } in listens {
            let hello = match kind.protocol {
                Protocol::Tcp if kind.ends_tls => Hello::Answered,
                Protocol::Tcp if prereads => Hello::Preread,
                _ => Hello::Unread,
            };
            if prereads
                && kind.ends_tls
                && let Some(it) = self.scope.last("ssl_preread")
            {
                notes.warn(
                    it,
                    "`ssl_preread` is left out where TLS is ended: a silent client \
                     reaches its backend",
                );
            }
            for port in socket.ports.clone() {
                let mut tracer = Tracer {
                    stream: self.stream,
                    assignments: &assignments,
                    hello,
                    port,
                    // Behind a header, `keep_port` takes the port from that.
                    may_keep_port: has_several_ports && !kind.expects_header && !socket.is_unix(),
                    has_used_port: false,
                    verdict: Verdict::Understood,
                    notes,
                };
                let routes = tracer.routes(pass.node, pass.arg(0))?;
                verdict.add(tracer.verdict);
                let last = if tracer.has_used_port { port } else { *socket.ports.end() };
                let part = socket.at_ports(port..=last);
                match groups.iter_mut().find(|it| it.kind == kind && it.routes == routes) {
                    Some(group) => group.add(part),
                    None => groups.push(Group {
                        sockets: vec![part],
                        kind,
                        hello,
                        routes,
                        is_split: false,
                    }),
                }
                if !tracer.has_used_port {
                    break;
                }
            }
        }
        let is_split = groups.len() > 1;
        groups.iter_mut().for_each(|group| group.is_split = is_split);
        (!groups.is_empty()).then_some(groups)
    }
}

impl Group<'_> {
    fn add(&mut self, socket: Socket) {
        let follows = |last: &&mut Socket| {
            last.ports.end().checked_add(1) == Some(*socket.ports.start())
                && last.at_ports(socket.ports.clone()) == socket
        };
        match self.sockets.last_mut().filter(follows) {
            Some(last) => last.ports = *last.ports.start()..=*socket.ports.end(),
            None => self.sockets.push(socket),
        }
    }

    pub fn ports(&self) -> usize {
        socket::count_ports(&self.sockets)
    }
}
