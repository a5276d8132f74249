//! `tcp-request` rules, where the first match in each stage decides.

use std::time::Duration;

use super::condition::Conditions;
use super::predicate::{Counter, Test};
use super::table;
use crate::import::addresses::AddressSet;
use crate::import::node::Node;
use crate::import::notes::Notes;
use crate::import::scope::{Directive, Scope};
use crate::text::quoted;

const CONNECTION: &str = "tcp-request connection";
const SESSION: &str = "tcp-request session";
pub const CONTENT: &str = "tcp-request content";

/// In one stage; past this the import would seem to hang.
const MAX_RULES: usize = 5000;

/// Whom a proxy's rules let in. Where one cannot be carried over, nobody.
#[derive(Clone)]
pub struct Access<'a> {
    /// Judged before any PROXY header is read.
    pub peers: AddressSet,
    pub clients: AddressSet,
    /// The rule that refuses all who do not start with a TLS hello.
    pub needs_hello: Option<&'a Node>,
    pub max_per_client: Option<u64>,
    pub rate_per_client: Option<String>,
    /// A limit that counts the peer, which is not the client behind a PROXY header.
    pub peer_limit: Option<&'a Node>,
}

impl<'a> Access<'a> {
    pub fn open() -> Self {
        Self {
            peers: AddressSet::everyone(),
            clients: AddressSet::everyone(),
            needs_hello: None,
            max_per_client: None,
            rate_per_client: None,
            peer_limit: None,
        }
    }

    pub fn read(scope: &Scope<'a>, conditions: &Conditions, notes: &mut Notes) -> Self {
        scope.idle(&["stick-table"]);
        let mut reader =
            Reader { access: Self::open(), scope, conditions, trackers: Vec::new(), notes };
        let peers = reader.stage(CONNECTION);
        let clients = reader.stage(SESSION).intersection(&reader.stage(CONTENT));
        Self { peers, clients, ..reader.access }
    }
}

struct Reader<'a, 's> {
    access: Access<'a>,
    scope: &'s Scope<'a>,
    conditions: &'s Conditions<'s, 's>,
    /// The digits of the `track-sc` rules so far. After one, the counts include this connection.
    trackers: Vec<char>,
    notes: &'s mut Notes,
}

/// What a stage has decided so far.
#[derive(Default)]
struct Decided {
    accepted: AddressSet,
    rejected: AddressSet,
    accepts_hello: bool,
}

impl<'a> Reader<'a, '_> {
    /// Who gets through it.
    fn stage(&mut self, name: &str) -> AddressSet {
        let rules = self.scope.every(&[name]);
        let only_accepts = |rule: &&Directive| rule.peek(0) == "accept";
        let deciding = rules.len() - rules.iter().rev().take_while(|it| only_accepts(it)).count();
        // With nothing after them, these only make HAProxy wait for the client's first bytes.
        rules[deciding..].iter().for_each(|rule| rule.skip());
        let mut decided = Decided::default();
        for (index, rule) in rules[..deciding].iter().enumerate() {
            let result = match index {
                MAX_RULES => Err(format!("the rules pass the limit of {MAX_RULES}")),
                _ => self.apply(rule, &rules[index..], &mut decided),
            };
            if let Err(why) = result {
                self.notes.refuse(
                    rule,
                    format!("cannot carry this rule over, so the listener denies everyone: {why}"),
                );
                if index == MAX_RULES {
                    rules.iter().for_each(|rule| rule.skip());
                    return AddressSet::default();
                }
                decided = Decided { rejected: AddressSet::everyone(), ..Decided::default() };
            }
        }
        decided.rejected.complement()
    }

    /// `rest` are the stage's rules from this one on.
    fn apply(
        &mut self,
        rule: &Directive<'a>,
        rest: &[&Directive],
        decided: &mut Decided,
    ) -> Result<(), String> {
        self.conditions.spend(decided.accepted.size() + decided.rejected.size() + rest.len())?;
        let refuses = |it: &&Directive| matches!(it.peek(0), "reject" | "silent-drop");
        let exempts_some = decided.accepts_hello || !decided.accepted.is_empty();
        match &rule.rest(0)[..] {
            ["accept", ..] if !rest.iter().any(refuses) => {}
            ["accept", condition @ ..] => match self.conditions.judge(condition)? {
                Test::Sources(set) => {
                    decided.accepted = decided.accepted.union(&set.without(&decided.rejected))
                }
                Test::Hello => decided.accepts_hello = true,
                _ => return Err("a client can be let in only by its address".into()),
            },
            ["reject" | "silent-drop", condition @ ..] => match self.conditions.judge(condition)? {
                Test::Sources(set) if !decided.accepts_hello => {
                    decided.rejected = decided.rejected.union(&set.without(&decided.accepted));
                }
                test if decided.accepted.is_empty()
                    && (test.is_constant(true) || matches!(test, Test::NoHello)) =>
                {
                    self.access.needs_hello = Some(rule.node);
                }
                _ if exempts_some => {
                    return Err("it spares those that an earlier rule accepts".into());
                }
                Test::Over { tracker: Some(digit), .. } if !self.trackers.contains(&digit) => {
                    return Err(format!("no `track-sc{digit}` comes before it, so it never holds"));
                }
                Test::Over { counter, most, .. } => self.limit(rule, counter, most)?,
                _ => {
                    return Err(
                        "a client can be refused only by its address, or by its counts".into()
                    );
                }
            },
            [action @ ("track-sc0" | "track-sc1"), "src"] if !exempts_some => {
                self.trackers.extend(action.chars().last())
            }
            // These feed logs and conditions, and a condition is judged where it stands.
            [action, ..]
                if *action == "capture"
                    || action.starts_with("set-var")
                    || *action == "set-log-level" => {}
            ["switch-mode", ..] => return Err("it turns the connection to `mode http`".into()),
            ["expect-proxy", ..] => {
                return Err("a PROXY header is expected of all peers or none; write \
                    `accept-proxy` on the `bind`"
                    .into());
            }
            [action, ..] if action.starts_with("lua.") => {
                return Err("it calls a script, which ringway cannot run".into());
            }
            _ => return Err(format!("this {} has no counterpart", quoted(rule.peek(0)))),
        }
        Ok(())
    }

    fn limit(&mut self, rule: &Directive<'a>, counter: Counter, most: u64) -> Result<(), String> {
        self.conditions.sight.budget.spend_on(self.scope.nodes())?;
        let rules = self.scope.every(&[CONNECTION, SESSION, CONTENT]);
        let place = rules.iter().position(|it| it.peek(0).starts_with("track-sc"));
        let place = place.ok_or("no `track-sc0 src` counts the clients")?;
        let tracker = rules[place];
        if rules[..place].iter().any(|it| it.name == tracker.name && it.peek(0) == "accept") {
            return Err("it spares those that are accepted before they are counted".into());
        }
        let table = table::by_address(self.scope, self.notes)
            .ok_or("there is no `stick-table` of `type ip`")?;
        let most = most.saturating_add(self.trackers.is_empty().into());
        if rule.name == CONNECTION || tracker.name == CONNECTION {
            self.access.peer_limit = Some(rule.node);
        }
        let access = &mut self.access;
        match counter {
            _ if most == 0 => return Err("it refuses every client".into()),
            Counter::Connections if table.counts_connections => {
                access.max_per_client = Some(access.max_per_client.map_or(most, |it| it.min(most)));
            }
            Counter::Connections => return Err("the table does not store `conn_cur`".into()),
            Counter::Rate if access.rate_per_client.is_some() => {
                return Err("a listener has one rate".into());
            }
            Counter::Rate => {
                let period = table
                    .rate_period
                    .filter(|it| !it.is_zero())
                    .ok_or("the table does not store `conn_rate`")?;
                access.rate_per_client = Some(rate(rule, most, period, self.notes));
            }
        }
        Ok(())
    }
}

fn rate(rule: &Node, most: u64, period: Duration, notes: &mut Notes) -> String {
    let units = [(1, "s"), (60, "m"), (3600, "h")];
    if let Some((_, unit)) =
        units.iter().find(|(seconds, _)| period == Duration::from_secs(*seconds))
    {
        notes.warn(rule, "`connect_rate_per_client` does not count the attempts that it refuses");
        return format!("{most}/{unit}");
    }
    let each_second = (u128::from(most) * 1000 / period.as_millis()).max(1);
    notes.error(
        rule,
        format!("a rate is for a second, a minute or an hour, so this became {each_second}/s"),
    );
    format!("{each_second}/s")
}
