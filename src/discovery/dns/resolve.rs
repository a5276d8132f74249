//! One look-up of one of a pool's names, by whichever resolver the pool has.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::pin::pin;
use std::time::Duration;

use hickory_proto::rr::{Name, RecordType};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::addresses::{Addresses, Found, InDns, portless};
use super::files::Files;
use super::query::{Records, Servers};
use super::search::{Hit, SearchList};
use super::{Failure, srv, system};
use crate::config::{Host, Nameserver};
use crate::pool::Answer;

pub const MAX_ADDRESSES: usize = 4096;

/// A look-up holds one of these until it ends, or for `START_TIME` if that is sooner. So thousands
/// of names do not all open their sockets at once, and those that get no answer block no other.
static STARTS: Semaphore = Semaphore::const_new(64);
const START_TIME: Duration = Duration::from_millis(100);

const LOOPBACK: [IpAddr; 2] = [IpAddr::V4(Ipv4Addr::LOCALHOST), IpAddr::V6(Ipv6Addr::LOCALHOST)];

pub struct Resolved {
    /// In order, and never empty.
    pub answers: Vec<Answer>,
    pub ttl: Duration,
    /// Why a part of the answer is missing, or is only what it was before.
    pub trouble: Option<Failure>,
    pub provenance: Provenance,
}

/// Where a name's addresses have come from, as far as is known.
#[derive(Clone, Default)]
pub struct Provenance {
    /// What the search list made of the name.
    pub full_name: Option<Name>,
    /// Where its aliases led from there.
    pub canonical: Option<String>,
}

impl Provenance {
    /// A search that has passed over a failed query counts only if it ends where the last one did.
    pub fn vouch_for<T>(&self, hit: &Hit<T>) -> Result<(), Failure> {
        match &hit.passed_over {
            Some(failure) if self.full_name.as_ref() != Some(&hit.full_name) => {
                Err(failure.clone())
            }
            _ => Ok(()),
        }
    }
}

/// `last` is the answer before, which came from `provenance`.
pub async fn look_up(
    servers: &[Nameserver],
    host: &Host,
    last: &[Answer],
    provenance: &Provenance,
) -> Result<Resolved, Failure> {
    let resolver = Resolver::new(servers).await?;
    let mut resolved = match host.port {
        Some(port) => with_port(&resolver, &host.name, port, last, provenance.clone()).await?,
        None => srv::look_up(&resolver, &host.name, last, provenance).await?,
    };
    resolved.answers.sort();
    let mut seen = HashSet::new();
    resolved.answers.retain(|answer| seen.insert(answer.address));
    resolved.answers.truncate(MAX_ADDRESSES);
    if resolved.answers.is_empty() {
        return Err(resolved.trouble.unwrap_or(Failure::NoAddress));
    }
    Ok(resolved)
}

async fn with_port(
    resolver: &Resolver,
    name: &str,
    port: u16,
    last: &[Answer],
    mut provenance: Provenance,
) -> Result<Resolved, Failure> {
    let found = resolver.addresses(name, &addresses_of(last), &mut provenance).await?;
    let answer = |mut address: SocketAddr| {
        address.set_port(port);
        Answer { id: ip_text(address).into(), address, weight: 1, backup: false }
    };
    let answers = found.addresses.into_iter().map(answer).collect();
    Ok(Resolved { answers, ttl: found.ttl, trouble: found.trouble, provenance })
}

pub fn addresses_of<'a>(answers: impl IntoIterator<Item = &'a Answer>) -> Addresses {
    let without_port = |answer: &Answer| {
        let mut address = answer.address;
        address.set_port(0);
        address
    };
    answers.into_iter().map(without_port).collect()
}

/// The IP address, with its scope if it has one.
pub fn ip_text(address: SocketAddr) -> String {
    match address {
        SocketAddr::V6(it) if it.scope_id() != 0 => format!("{}%{}", it.ip(), it.scope_id()),
        _ => address.ip().to_string(),
    }
}

pub struct Resolver {
    files: Files,
    /// The pool's own servers; `None` for `resolver: system`.
    listed: Option<Servers>,
}

impl Resolver {
    async fn new(servers: &[Nameserver]) -> Result<Self, Failure> {
        let address = |server: &Nameserver| match server {
            Nameserver::At(address) => Some(*address),
            Nameserver::System => None,
        };
        let addresses: Option<Vec<_>> = servers.iter().map(address).collect();
        Ok(Self { files: Files::current().await?, listed: addresses.map(Servers::listed) })
    }

    pub fn is_in_hosts(&self, name: &str) -> bool {
        !self.files.hosts.addresses(name).is_empty()
    }

    pub async fn addresses(
        &self,
        name: &str,
        known: &Addresses,
        provenance: &mut Provenance,
    ) -> Result<Found, Failure> {
        let Some(servers) = &self.listed else {
            return paced(system::addresses(&self.files, name, known, provenance)).await;
        };
        let bare = name.trim_end_matches('.');
        let local = match self.files.hosts.addresses(bare) {
            [] if bare.rsplit('.').next() == Some("localhost") => &LOOPBACK,
            listed => listed,
        };
        if !local.is_empty() {
            return Ok(Found::without_ttl(local.iter().copied().map(portless).collect()));
        }
        let ask = |full_name| InDns::ask(servers, full_name, known);
        let hit = paced(SearchList::default().search(name, ask)).await?;
        Ok(hit.found.into_found(known))
    }

    pub async fn services(&self, name: &str) -> Result<Hit<Records>, Failure> {
        let conf = &self.files.resolv_conf;
        let servers = self.listed.as_ref().unwrap_or(&conf.servers);
        let no_search = SearchList::default();
        let list = if self.listed.is_some() { &no_search } else { &conf.search };
        let ask = |full_name| async move { servers.records(&full_name, RecordType::SRV).await };
        paced(list.search(name, ask)).await
    }
}

async fn paced<T>(look_up: impl Future<Output = T>) -> T {
    let mut look_up = pin!(look_up);
    let place = STARTS.acquire().await;
    if let Ok(result) = timeout(START_TIME, &mut look_up).await {
        return result;
    }
    drop(place);
    look_up.await
}
