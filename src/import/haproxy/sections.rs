//! The file's sections, and the `defaults` that each proxy inherits.

use std::collections::HashMap;

use super::keywords::{OF_BACKENDS, OF_FRONTENDS};
use crate::import::node::Node;
use crate::import::notes::Notes;
use crate::import::scope::Scope;
use crate::text::quoted;

/// As many as a configuration may have listeners and pools.
const MAX_SECTIONS: usize = 11_000;
/// Lines that are inherited, over all sections; past this the import would seem to hang.
const MAX_INHERITED_LINES: usize = 2_000_000;

pub struct Sections<'a> {
    all: &'a [Node],
    proxies: Vec<Proxy<'a>>,
    /// Indexes into `proxies`.
    backends: HashMap<&'a str, usize>,
    resolvers: HashMap<&'a str, &'a Node>,
}

/// A `frontend`, a `backend`, or a `listen`, which is both.
pub struct Proxy<'a> {
    pub node: &'a Node,
    pub name: &'a str,
    /// Before HAProxy 1.6, this could stand after the name.
    pub address: Option<&'a str>,
    pub mode: &'a str,
    pub is_disabled: bool,
    /// With none, a backend refuses its clients.
    pub has_servers: bool,
    inherited: Vec<&'a Node>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Front,
    Back,
}

impl<'a> Sections<'a> {
    pub fn read(all: &'a [Node], notes: &mut Notes) -> Result<Self, String> {
        if let Some(section) = all.get(MAX_SECTIONS) {
            return Err(section.fault(format!("the sections pass the limit of {MAX_SECTIONS}")));
        }
        let mut sections =
            Self { all, proxies: Vec::new(), backends: HashMap::new(), resolvers: HashMap::new() };
        let mut named = HashMap::<&str, Vec<&Node>>::new();
        let mut latest = Vec::new();
        let mut total = 0;
        let heads = Scope::new(all);
        for head in heads.iter() {
            let node = head.node;
            match &*node.name {
                "global" => head.accept(),
                "resolvers" => _ = sections.resolvers.entry(head.arg(0)).or_insert(node),
                "defaults" | "frontend" | "backend" | "listen" => {
                    let name = if node.peek(0) == "from" { "" } else { head.arg(0) };
                    let parent = match node.args.iter().position(|it| it == "from") {
                        Some(at) => {
                            let [_, parent] = [at, at + 1].map(|index| head.arg(index));
                            let unknown = || {
                                node.fault(format!(
                                    "no `defaults` above is called {}",
                                    quoted(parent)
                                ))
                            };
                            Some(named.get(parent).ok_or_else(unknown)?.clone())
                        }
                        None => None,
                    };
                    total += parent.as_ref().unwrap_or(&latest).len();
                    if total > MAX_INHERITED_LINES {
                        return Err(node.fault(format!(
                            "the sections inherit over {MAX_INHERITED_LINES} lines in all"
                        )));
                    }
                    if node.name == "defaults" {
                        latest = parent.into_iter().flatten().chain(&node.block).collect();
                        named.insert(name, latest.clone());
                        continue;
                    }
                    if name.is_empty() {
                        return Err(node.fault("this section has no name"));
                    }
                    let has_address = node.name != "backend" && node.peek(1).contains(':');
                    let address = has_address.then(|| head.arg(1));
                    let inherited = parent.unwrap_or_else(|| latest.clone());
                    sections.add(Proxy::new(node, name, address, inherited), notes);
                }
                "log-forward" => notes.refuse(
                    head,
                    "this section is left out: write a listener with `protocol: udp` for syslog",
                ),
                "peers" => notes.leave_out(
                    head,
                    "this section is left out: instances share sticky routes through a `store`",
                ),
                _ => notes
                    .leave_out(head, "this section is left out: ringway has nothing of the kind"),
            }
        }
        // Only a stray word in a section's head is left to be named, and that is no rule.
        let _ = heads.finish(notes);
        Ok(sections)
    }

    fn add(&mut self, proxy: Proxy<'a>, notes: &mut Notes) {
        if proxy.node.name != "frontend"
            && self.backends.insert(proxy.name, self.proxies.len()).is_some()
        {
            notes.error(proxy.node, "an earlier backend has this name");
        }
        self.proxies.push(proxy);
    }

    pub fn frontends(&self) -> impl Iterator<Item = &Proxy<'a>> {
        self.proxies.iter().filter(|it| it.node.name != "backend")
    }

    pub fn backend(&self, name: &str) -> Option<&Proxy<'a>> {
        self.backends.get(name).map(|index| &self.proxies[*index])
    }

    pub fn resolvers(&self, name: &str) -> Option<&'a Node> {
        self.resolvers.get(name).copied()
    }

    /// Accounts for what no imported listener uses.
    pub fn finish(&self, notes: &mut Notes) {
        for proxy in &self.proxies {
            let unread = proxy.node.block.iter().find(|it| !it.is_accounted());
            if proxy.node.name == "backend" && !proxy.node.is_entered() {
                match proxy.mode {
                    "tcp" => notes.warn(proxy.node, "no imported frontend uses this backend"),
                    mode => notes.warn(
                        proxy.node,
                        format!(
                            "this section is left out: it is in {}",
                            quoted(&format!("mode {mode}"))
                        ),
                    ),
                }
                proxy.node.account_with_block();
            } else if let Some(line) =
                unread.filter(|it| proxy.node.name == "listen" && it.is_among(&OF_BACKENDS))
            {
                notes.warn(line, "no imported frontend uses this section's servers");
                proxy.lines_of(Side::Back).for_each(Node::account_with_block);
            }
        }
        for section in self.all {
            // Each heir has answered for the defaults that it has; nothing depends on the others.
            if section.name == "defaults" || section.name == "resolvers" && !section.is_entered() {
                section.account_with_block();
            }
        }
    }
}

impl<'a> Proxy<'a> {
    fn new(
        node: &'a Node,
        name: &'a str,
        address: Option<&'a str>,
        inherited: Vec<&'a Node>,
    ) -> Self {
        let last = |names: &[&str]| {
            inherited.iter().copied().chain(&node.block).rfind(|it| it.is_among(names))
        };
        let servers = ["server", "server-template", "dispatch", "option transparent"];
        Self {
            node,
            name,
            address,
            mode: last(&["mode"]).map_or("tcp", |it| it.peek(0)),
            is_disabled: last(&["disabled", "enabled"]).is_some_and(|it| it.name == "disabled"),
            has_servers: last(&servers).is_some(),
            inherited,
        }
    }

    /// The inherited ones first.
    pub fn lines(&self) -> impl DoubleEndedIterator<Item = &'a Node> {
        self.inherited.iter().copied().chain(&self.node.block)
    }

    /// The lines with these names.
    pub fn scope_of(&self, names: &[&str]) -> Scope<'a> {
        let is_named = |it: &&Node| it.is_among(names);
        Scope::inheriting(
            self.inherited.iter().copied().filter(is_named),
            self.node.block.iter().filter(is_named),
        )
    }

    fn lines_of(&self, side: Side) -> impl Iterator<Item = &'a Node> {
        self.node.block.iter().filter(move |it| side.reads(it))
    }

    /// The lines in force for one side of the proxy. Those of a side that it lacks are named.
    pub fn scope(&self, side: Side, notes: &mut Notes) -> Scope<'a> {
        if self.node.name != "listen" {
            for line in self.node.block.iter().filter(|it| !side.reads(it)) {
                notes.warn(
                    line,
                    format!("{} has no effect in a {}", quoted(&line.name), self.node.name),
                );
                line.account_with_block();
            }
        }
        Scope::inheriting(
            self.inherited.iter().copied().filter(|it| side.reads(it)),
            self.lines_of(side),
        )
    }
}

impl Side {
    fn reads(self, line: &Node) -> bool {
        !line.is_among(if self == Self::Front { &OF_BACKENDS } else { &OF_FRONTENDS })
    }
}
