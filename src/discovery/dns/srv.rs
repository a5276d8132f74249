//! SRV records, and the addresses of their targets. Each target stands or falls alone.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hickory_proto::rr::rdata::SRV;
use hickory_proto::rr::{RData, Record};
use tokio::time::{Instant, timeout_at};

use super::Failure;
use super::addresses::{Addresses, Family, Found, RECHECK, portless};
use super::query::{Records, plain};
use super::resolve::{MAX_ADDRESSES, Provenance, Resolved, Resolver, addresses_of, ip_text};
use crate::pool::Answer;

/// While a name has no backend, its first target to resolve waits only this long for the others.
const STRAGGLER_WAIT: Duration = Duration::from_millis(700);

/// A host that records point to.
#[derive(Default)]
struct Target<'a> {
    services: Vec<&'a SRV>,
    /// What it had in the last answer.
    known: Addresses,
    /// Its addresses, if they came with the records.
    additionals: Vec<&'a Record>,
}

pub async fn look_up(
    resolver: &Resolver,
    name: &str,
    last: &[Answer],
    provenance: &Provenance,
) -> Result<Resolved, Failure> {
    let hit = resolver.services(name).await?;
    let targets = targets(&hit.found, last);
    let has_all_of_last = last.iter().all(|answer| targets.contains_key(target_of(answer)));
    let stays = last.is_empty() || provenance.full_name.is_none() && has_all_of_last;
    if !stays {
        provenance.vouch_for(&hit)?;
    }

    let mut outcomes = resolve_all(resolver, &targets, last).await;
    let services = targets.values().flat_map(|target| &target.services);
    let best_priority = services.map(|service| service.priority).min();
    let provenance = Provenance { full_name: Some(hit.full_name.clone()), canonical: None };
    let mut resolved =
        Resolved { answers: Vec::new(), ttl: hit.found.ttl, trouble: None, provenance };
    let mut are_all_denied = true;
    for (name, target) in &targets {
        let outcome = outcomes.remove(name.as_str()).unwrap_or(Err(Failure::Slow));
        are_all_denied &= outcome.as_ref().is_err_and(Failure::is_denial);
        let found = outcome.unwrap_or_else(|failure| target.after(failure));
        for service in &target.services {
            let room = MAX_ADDRESSES - resolved.answers.len();
            let answers = answers(name, service, &found.addresses, best_priority);
            resolved.answers.extend(answers.take(room));
        }
        resolved.ttl = resolved.ttl.min(found.ttl);
        if let Some(failure) = found.trouble {
            resolved.trouble.get_or_insert(Failure::Other(format!("target {name}: {failure}")));
        }
    }
    if are_all_denied { Err(Failure::NoAddress) } else { Ok(resolved) }
}

/// By name. The target `.` says that there is no such service.
fn targets<'a>(records: &'a Records, last: &[Answer]) -> BTreeMap<String, Target<'a>> {
    let mut targets: BTreeMap<String, Target> = BTreeMap::new();
    for data in &records.data {
        if let RData::SRV(service) = data
            && !service.target.is_root()
        {
            targets.entry(plain(&service.target)).or_default().services.push(service);
        }
    }
    for record in records.additionals.iter().filter(|record| record.data.ip_addr().is_some()) {
        if let Some(target) = targets.get_mut(&plain(&record.name)) {
            target.additionals.push(record);
        }
    }
    for answer in last {
        if let Some(target) = targets.get_mut(target_of(answer)) {
            target.known.extend(addresses_of([answer]));
        }
    }
    targets
}

fn target_of(answer: &Answer) -> &str {
    answer.id.split_once(':').map_or(&answer.id, |(target, _port)| target)
}

/// Stragglers are left out.
async fn resolve_all<'a>(
    resolver: &Resolver,
    targets: &'a BTreeMap<String, Target<'_>>,
    last: &[Answer],
) -> HashMap<&'a str, Result<Found, Failure>> {
    let mut waiting = FuturesUnordered::new();
    for (name, target) in targets {
        waiting.push(async move { (name.as_str(), target.resolve(resolver, name).await) });
    }
    let mut outcomes = HashMap::new();
    let mut deadline = None;
    loop {
        let next = match deadline {
            Some(deadline) => timeout_at(deadline, waiting.next()).await.ok().flatten(),
            None => waiting.next().await,
        };
        let Some((name, outcome)) = next else { return outcomes };
        if outcome.is_ok() && last.is_empty() {
            deadline.get_or_insert(Instant::now() + STRAGGLER_WAIT);
        }
        outcomes.insert(name, outcome);
    }
}

impl Target<'_> {
    async fn resolve(&self, resolver: &Resolver, name: &str) -> Result<Found, Failure> {
        let mut provenance = Provenance { full_name: None, canonical: Some(name.into()) };
        if resolver.is_in_hosts(name) {
            return resolver.addresses(name, &self.known, &mut provenance).await;
        }
        match self.given() {
            Some(found) => Ok(found),
            // The dot keeps the search list out of it.
            None => resolver.addresses(&format!("{name}."), &self.known, &mut provenance).await,
        }
    }

    /// A server adds only what it has at hand, so a family that is missing there may still exist.
    fn given(&self) -> Option<Found> {
        let seconds = self.additionals.iter().map(|record| record.ttl).min()?;
        let ips = self.additionals.iter().filter_map(|record| record.data.ip_addr());
        let addresses = ips.map(portless).collect();
        let is_lost = |family: Family| family.is_in(&self.known) && !family.is_in(&addresses);
        if Family::BOTH.into_iter().any(is_lost) {
            return None;
        }
        Some(Found { addresses, ttl: Duration::from_secs(seconds.into()), trouble: None })
    }

    /// A target that does not exist is left out. One that got no answer stays as it was.
    fn after(&self, failure: Failure) -> Found {
        let addresses = if failure.is_denial() { Addresses::new() } else { self.known.clone() };
        Found { addresses, ttl: RECHECK, trouble: Some(failure) }
    }
}

fn answers(
    target: &str,
    service: &SRV,
    addresses: &Addresses,
    best_priority: Option<u16>,
) -> impl Iterator<Item = Answer> {
    let id = format!("{target}:{}", service.port);
    addresses.iter().copied().map(move |mut address| {
        address.set_port(service.port);
        let id = match addresses.len() {
            1 => id.clone(),
            _ => format!("{id}@{}", ip_text(address)),
        };
        let backup = Some(service.priority) != best_priority;
        Answer { id: id.into(), address, weight: service.weight.max(1).into(), backup }
    })
}
