//! What the servers of a `stream` block share.

use std::collections::HashMap;
use std::path::Path;

use super::value;
use crate::import::budget::Budget;
use crate::import::node::Node;
use crate::import::notes::Notes;
use crate::import::scope::Scope;

/// As many as a configuration may have listeners.
const MAX_SERVERS: usize = 1000;
/// Servers times the directives that each inherits; past this the import would seem to hang.
const MAX_WORK: usize = 20_000_000;

/// These only define something, which counts where it is used.
const DEFINITIONS: [&str; 7] =
    ["server", "upstream", "map", "limit_conn_zone", "log_format", "geo", "split_clients"];

pub struct Stream<'a> {
    definitions: Scope<'a>,
    pub servers: Vec<&'a Node>,
    pub inherited: Vec<&'a Node>,
    /// By name, in lower case.
    pub upstreams: HashMap<String, &'a Node>,
    /// By the variable that each sets, in lower case and without its `$`.
    pub maps: HashMap<String, &'a Node>,
    pub zones: HashMap<&'a str, Zone>,
    pub has_one_worker: bool,
    pub budget: &'a Budget,
    folder: Option<&'a Path>,
}

/// A `limit_conn_zone`.
pub struct Zone {
    pub key: String,
    /// How many limits count into it, over all servers.
    pub limits: usize,
}

impl<'a> Stream<'a> {
    pub fn new(
        directives: Vec<&'a Node>,
        has_one_worker: bool,
        folder: Option<&'a Path>,
        budget: &'a Budget,
    ) -> Result<Self, String> {
        let (definitions, inherited): (Vec<_>, Vec<_>) =
            directives.into_iter().partition(|it| it.is_among(&DEFINITIONS));
        let named =
            |name: &'static str| definitions.iter().copied().filter(move |it| it.name == name);
        let servers: Vec<_> = named("server").collect();
        if let Some(server) = servers.get(MAX_SERVERS) {
            return Err(server.fault(format!("the servers pass the limit of {MAX_SERVERS}")));
        }
        if let Some(server) = servers.get(MAX_WORK / inherited.len().max(1)) {
            return Err(
                server.fault(format!("the servers inherit over {MAX_WORK} directives in all"))
            );
        }
        let variable = |map: &Node| map.peek(1).trim_matches(['$', '{', '}']).to_lowercase();
        let mut stream = Self {
            upstreams: named("upstream").map(|it| (it.peek(0).to_lowercase(), it)).collect(),
            maps: named("map").map(|it| (variable(it), it)).collect(),
            definitions: Scope::new(definitions),
            zones: HashMap::new(),
            servers,
            inherited,
            has_one_worker,
            budget,
            folder,
        };
        stream.read_zones();
        Ok(stream)
    }

    fn read_zones(&mut self) {
        for it in self.definitions.every(&["limit_conn_zone"]) {
            let (first, second) = (it.arg(0), it.arg(1));
            let (key, zone) =
                if first.starts_with("zone=") { (second, first) } else { (first, second) };
            if let Some(name) = zone.strip_prefix("zone=").and_then(|it| it.split(':').next()) {
                self.zones.insert(name, Zone { key: value::plain_variables(key), limits: 0 });
            }
        }
        let inherited: Vec<_> =
            self.inherited.iter().copied().filter(|it| it.name == "limit_conn").collect();
        for server in &self.servers {
            let own: Vec<_> = server.children("limit_conn").collect();
            for limit in if own.is_empty() { &inherited } else { &own } {
                if let Some(zone) = self.zones.get_mut(limit.peek(0)) {
                    zone.limits += 1;
                }
            }
        }
    }

    /// A certificate's path. nginx starts a relative one at its main file's folder.
    pub fn path(&self, path: &str) -> String {
        let folder = self.folder.filter(|folder| !folder.starts_with("/dev"));
        let whole = folder.and_then(|folder| std::path::absolute(folder.join(path)).ok());
        whole.map_or(path.into(), |whole| whole.display().to_string())
    }

    /// Names the definitions that no server has used.
    pub fn finish(self, notes: &mut Notes) {
        for it in self.definitions.iter() {
            match &*it.name {
                "server" => it.accept(),
                "limit_conn_zone" => {}
                "upstream" if it.is_entered() => _ = it.arg(0),
                "upstream" => notes.leave_out(it, "no imported server uses this upstream"),
                "map" if it.is_entered() => _ = (it.arg(0), it.arg(1)),
                // Each use of a variable or a format is judged where it stands.
                _ => it.skip(),
            }
        }
        if self.servers.is_empty() {
            self.inherited.iter().for_each(|it| it.account_with_block());
        }
        // Only a stray word in a block's head is left to be named, and that is no rule.
        let _ = self.definitions.finish(notes);
    }
}
