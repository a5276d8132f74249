//! The pool for each target of a server.

use std::collections::{HashMap, HashSet};

use super::Output;
use super::dialing::{self, Dialing};
use super::server::Server;
use super::target::Target;
use super::upstream::{Upstream, backend_at, is_resolved};
use crate::config::Address;
use crate::import::draft::{MAX_TRIES, Pool};
use crate::import::node::Node;
use crate::import::notes::Notes;
use crate::import::scope::Verdict;

/// Of the budget, which so has room for as many pools as a configuration may have.
const STEPS_FOR_A_POOL: usize = 4000;

/// What a listener needs to know of a pool.
#[derive(Clone)]
pub struct PoolFacts {
    pub name: String,
    /// What the upstream hashes.
    pub hashes: Option<String>,
    pub verdict: Verdict,
}

/// An upstream gives one pool for each way in which servers dial it.
#[derive(PartialEq, Eq, Hash)]
struct PoolKey {
    /// In lower case.
    upstream: String,
    keeps_port: bool,
    dialing: Dialing,
    resolver: Vec<String>,
}

#[derive(Default)]
pub struct Pools {
    /// `None` for an upstream that has no backend.
    made: HashMap<PoolKey, Option<PoolFacts>>,
    used: HashSet<String>,
}

impl<'a> Server<'a, '_> {
    /// The pool for a target, which is made when it is first asked for. `port` is one of the
    /// server's.
    pub fn pool(
        &self,
        target: &Target<'a>,
        port: u16,
        dialing: &Dialing,
        output: &mut Output,
    ) -> Option<PoolFacts> {
        let Output { draft, notes, pools, .. } = output;
        let name = target.name.to_lowercase();
        let block = self.stream.upstreams.get(&name).copied().filter(|_| !target.keeps_port);
        let address =
            if target.keeps_port { format!("{}:{port}", target.name) } else { target.name.clone() };
        let budget = self.stream.budget;
        budget.spend(self.scope.nodes().len() + block.map_or(0, |it| it.block.len())).ok()?;
        let resolver = self.resolver_for(target, block, &address, notes);
        let key = PoolKey {
            upstream: name.clone(),
            keeps_port: target.keeps_port,
            dialing: dialing.clone(),
            resolver,
        };
        if let Some(facts) = pools.made.get(&key) {
            return facts.clone();
        }

        budget.spend(STEPS_FOR_A_POOL).ok()?;
        budget.spend_on(block).ok()?;
        let mut upstream = Upstream::new(Pool {
            name: target.name.clone(),
            keep_port: target.keeps_port,
            resolver: key.resolver.clone(),
            ..Pool::default()
        });
        match block {
            Some(block) => upstream.read(block, self.stream.has_one_worker, notes),
            None => {
                if let Err(why) = upstream.add(backend_at(&address), target.at.0, notes) {
                    notes.error(target.at.0, format!("this is not an upstream, and {why}"));
                }
            }
        }
        let backends = &upstream.pool.backends;
        if !pools.used.insert(name) && backends.iter().any(|it| it.max_connections.is_some()) {
            notes.error(
                target.at.0,
                "other proxy settings make this a second pool, which counts `max_conns` apart",
            );
        }
        if dialing.tries.unwrap_or(backends.len()) > MAX_TRIES {
            notes.warn(
                target.at.0,
                format!("a client will try at most {MAX_TRIES} of these backends"),
            );
        }
        let facts = (!backends.is_empty()).then(|| {
            let (hashes, verdict) = (upstream.hashes.take(), upstream.verdict);
            PoolFacts { name: draft.add_pool(upstream.into_pool(dialing)), hashes, verdict }
        });
        pools.made.insert(key, facts.clone());
        facts
    }

    /// nginx asks its `resolver` only for a variable's names and for those marked `resolve`.
    fn resolver_for(
        &self,
        target: &Target,
        block: Option<&Node>,
        address: &str,
        notes: &mut Notes,
    ) -> Vec<String> {
        let is_needed = match block {
            Some(block) => is_resolved(block) && block.children("resolver").next().is_none(),
            None => {
                target.is_variable && address.parse().is_ok_and(|it: Address| it.host().is_some())
            }
        };
        if !is_needed {
            return Vec::new();
        }
        dialing::resolver(&self.scope, notes).unwrap_or_else(|| {
            notes.warn(
                target.at.0,
                "nginx has no `resolver` for this name; ringway asks the system's",
            );
            Vec::new()
        })
    }
}
