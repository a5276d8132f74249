//! Where a server's `proxy_pass` leads, through `set` and `map`.

use super::map::{self, Entry, Map, Place};
use super::stream::Stream;
use super::value::{self, Variable};
use crate::import::budget::STEPS_TO_KEEP;
use crate::import::node::Node;
use crate::import::notes::Notes;
use crate::import::routes::Routes;
use crate::import::scope::Verdict;
use crate::text::quoted;

/// Variables that are replaced, one after another, in one target.
const MAX_STEPS: usize = 16;
const MAX_TARGET_LEN: usize = 1024;

#[derive(Clone, PartialEq)]
pub struct Target<'a> {
    /// An upstream's name or an address; with `keeps_port`, a host.
    pub name: String,
    pub keeps_port: bool,
    /// nginx looks it up for each client, with its `resolver`.
    pub is_variable: bool,
    pub at: Place<'a>,
}

/// How much of a TLS hello a server knows when it chooses.
#[derive(Clone, Copy, PartialEq)]
pub enum Hello {
    Unread,
    /// By `ssl_preread`.
    Preread,
    /// By `listen ... ssl`.
    Answered,
}

/// Follows the variables of one server, for clients at one port.
pub struct Tracer<'a, 's> {
    pub stream: &'s Stream<'a>,
    /// The server's `set` directives.
    pub assignments: &'s [Assignment<'a>],
    pub hello: Hello,
    pub port: u16,
    /// Whether `keep_port` would do what `:$server_port` does.
    pub may_keep_port: bool,
    /// Another port may lead elsewhere.
    pub has_used_port: bool,
    pub verdict: Verdict,
    pub notes: &'s mut Notes,
}

pub struct Assignment<'a> {
    pub variable: &'a str,
    pub value: &'a str,
}

/// How far a target has been followed.
#[derive(Clone, Copy)]
struct Trail<'a> {
    at: &'a Node,
    steps: usize,
    /// It is the target of a route, and so cannot have routes of its own.
    is_routed: bool,
}

/// `None` as a target refuses the client.
type Choices<'a> = Routes<Option<Target<'a>>>;

impl<'a> Tracer<'a, '_> {
    /// `None` if the server must be left out, which a note then says.
    pub fn routes(&mut self, pass: &'a Node, text: &str) -> Option<Routes<Target<'a>>> {
        let choices = self.follow(text, Trail { at: pass, steps: 0, is_routed: false })?;
        choices.without_refusals().or_else(|| {
            self.fail(pass, "a route cannot refuse a name or a protocol that another would take")
        })
    }

    fn fail<T>(&mut self, at: &Node, why: &str) -> Option<T> {
        self.notes.error(at, format!("its server is left out: {why}"));
        None
    }

    fn follow(&mut self, text: &str, trail: Trail<'a>) -> Option<Choices<'a>> {
        self.stream.budget.spend(STEPS_TO_KEEP + text.len() + self.assignments.len()).ok()?;
        let target = |name: &str, keeps_port| {
            let is_variable = trail.steps > 0 || keeps_port;
            let target = Target { name: name.into(), keeps_port, is_variable, at: Place(trail.at) };
            // A map that gives nothing leaves a port with no host.
            let is_empty = name.is_empty() || name.starts_with(':');
            Routes::to((!is_empty).then_some(Some(target)))
        };
        let Some(variable) = Variable::first_in(text) else { return Some(target(text, false)) };
        if trail.steps == MAX_STEPS || text.len() > MAX_TARGET_LEN {
            return self
                .fail(trail.at, "its variables lead on too far; does one depend on itself?");
        }
        let next = Trail { steps: trail.steps + 1, ..trail };
        let name = variable.name.to_lowercase();
        let is_named = |it: &&Assignment| {
            it.variable.trim_matches(['$', '{', '}']).eq_ignore_ascii_case(&name)
        };
        if let Some(set) = self.assignments.iter().rfind(is_named) {
            return self.follow(&variable.replaced_by(set.value), next);
        }
        if let Some(&map) = self.stream.maps.get(&name) {
            return self.follow_map(map, &variable, next);
        }
        match (&*name, variable.before.strip_suffix(':')) {
            ("server_port", Some(host)) if self.may_keep_port && variable.after.is_empty() => {
                Some(target(host, true))
            }
            ("server_port", _) => {
                self.has_used_port = true;
                self.follow(&variable.replaced_by(&self.port.to_string()), next)
            }
            ("ssl_preread_server_name" | "ssl_server_name", _) => self.fail(
                trail.at,
                "it is a forward proxy, which connects to any host that a client names",
            ),
            _ => self
                .fail(trail.at, &format!("{} cannot choose a pool", quoted(&format!("${name}")))),
        }
    }

    fn follow_map(
        &mut self,
        block: &'a Node,
        variable: &Variable,
        trail: Trail<'a>,
    ) -> Option<Choices<'a>> {
        map::spend_on(block, self.stream.budget).ok()?;
        let mut map = Map::read(block, self.notes);
        let mut default = map.default;
        let source = value::plain_variables(block.peek(0));
        let entries = match (&*source, self.hello) {
            ("$server_port", _) => {
                self.has_used_port = true;
                default = map.look_up(&self.port.to_string(), self.notes);
                Routes::default()
            }
            ("$ssl_preread_server_name", Hello::Preread)
            | ("$ssl_server_name", Hello::Answered) => map.by_name(self.notes),
            ("$ssl_preread_alpn_protocols", Hello::Preread) => map.by_offered_protocol(self.notes),
            ("$ssl_alpn_protocol", Hello::Answered) => map.by_protocol(self.notes),
            (
                "$ssl_preread_server_name"
                | "$ssl_preread_alpn_protocols"
                | "$ssl_server_name"
                | "$ssl_alpn_protocol",
                _,
            ) => {
                let message = format!(
                    "{source} is always empty in this server, so its map has no routes here"
                );
                self.notes.warn(trail.at, message);
                default = map.look_up("", self.notes);
                Routes::default()
            }
            _ => {
                return self
                    .fail(block, &format!("a map on {} cannot choose a pool", quoted(&source)));
            }
        };
        self.verdict.add(map.verdict);
        if entries.reads_hello() && trail.is_routed {
            return self.fail(trail.at, "only a map's default can lead to more routes");
        }

        let mut is_broken = false;
        let mut choices = entries.filter_map(|entry| {
            let routes = self.follow_entry(entry, variable, Trail { is_routed: true, ..trail });
            is_broken |= routes.is_none();
            Some(routes?.default.flatten())
        });
        let rest = match default {
            Some(entry) => self.follow_entry(&entry, variable, trail)?,
            None => self.follow(&variable.replaced_by(""), trail)?,
        };
        if !choices.by_name.is_empty() && !rest.by_protocol.is_empty() {
            return self.fail(
                block,
                "routes by protocol win over those by name, and here they come second",
            );
        }
        rest.by_protocol.into_iter().for_each(|it| choices.append_protocol(it.pattern, it.target));
        // Among themselves these are in no order, so each is held only against the outer map.
        let outer = choices.clone();
        for route in rest.by_name.into_iter().filter(|it| !outer.has_wildcard_over(&it.pattern)) {
            choices.add_name(route.pattern, route.target);
        }
        choices.default = rest.default;
        (!is_broken).then_some(choices)
    }

    fn follow_entry(
        &mut self,
        entry: &Entry<'a>,
        variable: &Variable,
        trail: Trail<'a>,
    ) -> Option<Choices<'a>> {
        self.follow(&variable.replaced_by(entry.value), Trail { at: entry.at.0, ..trail })
    }
}
