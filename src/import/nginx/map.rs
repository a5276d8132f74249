//! A `map` block, whose entries nginx tries in an order of its own.

use crate::config::ServerName;
use crate::import::budget::{Budget, STEPS_TO_COMPILE};
use crate::import::node::Node;
use crate::import::notes::Notes;
use crate::import::pattern;
use crate::import::routes::{PROTOCOL_ORDER, Routes};
use crate::import::scope::{Scope, Verdict};

/// Regular expressions can spell out far more names than a file has room for.
const MAX_NAMES: usize = 100_000;

/// For one reading of a map.
pub fn spend_on(block: &Node, budget: &Budget) -> Result<(), String> {
    budget.spend_on([block])?;
    let patterns = block.block.iter().filter(|it| it.name.starts_with('~'));
    budget.spend(patterns.count() * STEPS_TO_COMPILE)
}

pub struct Map<'a> {
    /// Those with a regular expression come last, as they do for nginx.
    entries: Vec<Entry<'a>>,
    pub default: Option<Entry<'a>>,
    has_wildcards: bool,
    pub verdict: Verdict,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Entry<'a> {
    key: &'a str,
    pub value: &'a str,
    pub at: Place<'a>,
}

/// Where something was written, which does not make it differ.
#[derive(Clone, Copy)]
pub struct Place<'a>(pub &'a Node);

impl PartialEq for Place<'_> {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl<'a> Entry<'a> {
    fn regex(&self) -> Option<&'a str> {
        self.key.strip_prefix("~*").or(self.key.strip_prefix('~'))
    }

    fn literal(&self) -> &'a str {
        self.key.strip_prefix('\\').unwrap_or(self.key)
    }
}

impl<'a> Map<'a> {
    pub fn read(block: &'a Node, notes: &mut Notes) -> Self {
        let scope = Scope::new(&block.block);
        let mut map = Self {
            entries: Vec::new(),
            default: None,
            has_wildcards: false,
            verdict: Verdict::Understood,
        };
        for it in scope.iter() {
            let entry = Entry { key: &it.node.name, value: it.arg(0), at: Place(it.node) };
            match entry.key {
                "hostnames" if it.args.is_empty() => map.has_wildcards = true,
                "volatile" if it.args.is_empty() => {}
                "include" => map.lose(it, "cannot read this file", notes),
                "default" => map.default = Some(entry),
                _ => map.entries.push(entry),
            }
        }
        map.entries.sort_by_key(|entry| entry.regex().is_some());
        map.verdict.add(scope.finish(notes));
        map
    }

    /// A route is also how nginx keeps some clients from the default.
    fn lose(&mut self, at: &Node, why: &str, notes: &mut Notes) {
        notes.error(at, format!("{why}, so the listener denies everyone"));
        self.verdict = Verdict::Unknown;
    }

    /// What the map gives for a text that is known now.
    pub fn look_up(&mut self, text: &str, notes: &mut Notes) -> Option<Entry<'a>> {
        for index in 0..self.entries.len() {
            let entry = self.entries[index];
            match entry.regex().map(pattern::compile) {
                None if entry.literal() == text => return Some(entry),
                Some(Some(regex)) if regex.is_match(text.as_bytes()) => return Some(entry),
                Some(None) => self.lose(entry.at.0, "cannot read this regular expression", notes),
                _ => {}
            }
        }
        self.default
    }

    /// As a map on the server name. The default is not among the routes.
    pub fn by_name(&mut self, notes: &mut Notes) -> Routes<Entry<'a>> {
        let mut routes = Routes::default();
        for entry in std::mem::take(&mut self.entries) {
            let (name, at) = (entry.literal(), entry.at.0);
            if routes.by_name.len() > MAX_NAMES {
                self.lose(at, &format!("the names pass the limit of {MAX_NAMES}"), notes);
                break;
            }
            if let Some(regex) = entry.regex() {
                match pattern::server_names(regex) {
                    Some(names) => {
                        names.into_iter().for_each(|name| routes.append_name(name, entry))
                    }
                    None => self.lose(
                        at,
                        "this regular expression matches more than whole names and `*.suffix`",
                        notes,
                    ),
                }
            } else if name.is_empty() {
                self.check_nameless(entry, notes);
            } else if name.starts_with(['*', '.']) && !self.has_wildcards {
                notes.warn(at, "without `hostnames` this matches nothing, so it is left out");
            } else {
                let names = match name.strip_prefix('.') {
                    Some(domain) => vec![domain.into(), format!("*{name}")],
                    None => vec![name.to_owned()],
                };
                for name in names {
                    match name.parse() {
                        Ok(ServerName(name)) => routes.add_name(name, entry),
                        Err(_) => {
                            self.lose(at, "a route must be for a whole name or `*.suffix`", notes)
                        }
                    }
                }
            }
        }
        routes
    }

    /// As a map on the list of protocols that a client offers.
    pub fn by_offered_protocol(&mut self, notes: &mut Notes) -> Routes<Entry<'a>> {
        for entry in
            self.entries.clone().iter().filter(|it| it.regex().is_none() && !it.key.is_empty())
        {
            let why = "nginx takes this route only for clients that offer nothing else, and \
                ringway for all that offer it";
            // Browsers offer these two together; other clients have one protocol.
            match entry.literal() {
                "h2" | "http/1.1" => self.lose(entry.at.0, why, notes),
                _ => notes.warn(entry.at.0, why),
            }
        }
        let routes = self.by_protocol(notes);
        if let [first, others @ ..] = &routes.by_protocol[..]
            && let Some(other) = others.iter().find(|it| it.target.value != first.target.value)
        {
            notes.warn(other.target.at.0, PROTOCOL_ORDER);
        }
        routes
    }

    /// As a map on the protocol that was agreed.
    pub fn by_protocol(&mut self, notes: &mut Notes) -> Routes<Entry<'a>> {
        let mut routes = Routes::default();
        for entry in std::mem::take(&mut self.entries) {
            if routes.by_protocol.len() > MAX_NAMES {
                self.lose(
                    entry.at.0,
                    &format!("the protocols pass the limit of {MAX_NAMES}"),
                    notes,
                );
                break;
            }
            let protocols = match entry.regex() {
                Some(regex) => pattern::protocols(regex),
                None if entry.key.is_empty() => {
                    self.check_nameless(entry, notes);
                    continue;
                }
                None => pattern::is_protocol(entry.literal()).then(|| vec![entry.literal().into()]),
            };
            match protocols {
                Some(all) => {
                    all.into_iter().for_each(|protocol| routes.append_protocol(protocol, entry))
                }
                None => self.lose(
                    entry.at.0,
                    "a route must name single protocols, as the regular expression \
                     `~\\bh2\\b` does",
                    notes,
                ),
            }
        }
        routes
    }

    fn check_nameless(&mut self, entry: Entry, notes: &mut Notes) {
        if entry.value != self.default.map_or("", |default| default.value) {
            self.lose(
                entry.at.0,
                "clients that give none cannot have a route apart from the default",
                notes,
            );
        }
    }
}
