//! A name's addresses by the C library, as `getent ahosts` gives them.
//!
//! The library gives no TTL, and hides failures: after SERVFAIL it goes on to the next search
//! domain, after a time-out to the name as it stands, and if one family's query fails it returns
//! the other's addresses as if they were all. So DNS is also asked directly, as a witness. That
//! gives the TTL, and must bear out any answer that moves a name elsewhere or drops a family.

use std::pin::pin;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{Either, select};
use tokio::time::timeout;

use super::Failure;
use super::addresses::{Addresses, Family, Found, InDns};
use super::files::Files;
use super::resolve::Provenance;
use super::search::Hit;
use super::threads::Threads;
use crate::net::sys::{self, LookupError};
use crate::text::reason;

/// A call cannot be cancelled, and waits out every time-out. Names for which DNS is slow have
/// threads of their own, so that they cannot take those of the rest.
static FOR_PROMPT_NAMES: Threads = Threads::at_most(16);
static FOR_SLOW_NAMES: Threads = Threads::at_most(48);
const PROMPT: Duration = Duration::from_millis(250);

type Witness = Result<Hit<InDns>, Failure>;

/// What the library says.
struct Reply {
    addresses: Addresses,
    canonical: String,
}

/// `known` is what the name has had so far, from `provenance`, which is brought up to date.
pub async fn addresses(
    files: &Files,
    name: &str,
    known: &Addresses,
    provenance: &mut Provenance,
) -> Result<Found, Failure> {
    let listed = files.hosts.addresses(name);
    if !listed.is_empty()
        && let Ok(reply) = call_library(&FOR_PROMPT_NAMES, name).await
        && reply.addresses.iter().any(|address| listed.contains(&address.ip()))
    {
        *provenance = Provenance::default();
        return Ok(Found::without_ttl(reply.addresses));
    }

    let conf = &files.resolv_conf;
    let ask = |full_name| InDns::ask(&conf.servers, full_name, known);
    let witness = conf.search.search(name, ask).boxed().shared();
    let is_prompt = timeout(PROMPT, witness.clone()).await.is_ok();
    let threads = if is_prompt { &FOR_PROMPT_NAMES } else { &FOR_SLOW_NAMES };
    let reply = match select(pin!(call_library(threads, name)), witness.clone()).await {
        Either::Left((reply, _)) => reply,
        Either::Right((_, reply)) => reply.await,
    };
    match reply {
        // With nothing to lose, there is no need to wait for a slow witness.
        Ok(reply) if known.is_empty() && witness.peek().is_none() => {
            *provenance = Provenance { canonical: Some(reply.canonical), full_name: None };
            Ok(Found::without_ttl(reply.addresses))
        }
        Ok(reply) => weigh(reply, witness.await, known, provenance),
        Err(failure) => Err(explain(failure, witness.await)),
    }
}

async fn call_library(threads: &'static Threads, name: &str) -> Result<Reply, Failure> {
    let name = name.to_owned();
    let call = move || match sys::look_up_host(&name) {
        Ok(entry) => Ok(Reply {
            addresses: entry.addresses.into_iter().collect(),
            canonical: entry.canonical.trim_end_matches('.').to_ascii_lowercase(),
        }),
        Err(LookupError::NotFound) => Err(Failure::NoSuchName),
        Err(LookupError::Failed(error)) => Err(Failure::Other(reason(&error))),
    };
    threads.run(call).await
}

/// Decides what a name is to have, given that the library has addresses for it.
fn weigh(
    reply: Reply,
    witness: Witness,
    known: &Addresses,
    provenance: &mut Provenance,
) -> Result<Found, Failure> {
    let stays = match &provenance.canonical {
        _ if known.is_empty() => true,
        Some(canonical) => *canonical == reply.canonical,
        None => reply.addresses.is_subset(known),
    };
    let hit = match witness {
        Ok(hit) if stays && hit.found.canonical == reply.canonical => Ok(hit),
        Ok(hit) => provenance.vouch_for(&hit).map(|()| hit),
        Err(failure) => Err(failure),
    };

    let mut found = Found::without_ttl(reply.addresses);
    match hit {
        Ok(hit) if hit.found.canonical == reply.canonical => {
            complete(&mut found, &hit.found, known);
            provenance.full_name = Some(hit.full_name);
        }
        // The library knows better, as it has before: it has another source, or skips a family.
        Ok(hit) if stays => complete(&mut found, &hit.found, known),
        // One of the library's own queries has failed, or the name's aliases take turns.
        Ok(hit) => {
            let canonical = Some(hit.found.canonical.clone());
            *provenance = Provenance { canonical, full_name: Some(hit.full_name) };
            let mut witnessed = hit.found.into_found(known);
            drop_unused_family(&mut witnessed.addresses, &(known | &found.addresses));
            return Ok(witnessed);
        }
        // It has come from something other than DNS.
        Err(failure) if failure.is_denial() => provenance.full_name = None,
        Err(failure) if stays => {
            for family in Family::BOTH {
                if !family.is_in(&found.addresses) {
                    found.keep(family, known, &failure);
                }
            }
        }
        Err(failure) => return Err(failure),
    }
    provenance.canonical = Some(reply.canonical);
    Ok(found)
}

/// Gives the library's answer its TTL, and puts back a family that it has wrongly lost.
fn complete(found: &mut Found, in_dns: &InDns, known: &Addresses) {
    found.ttl = in_dns.ttl;
    for family in Family::BOTH {
        if family.is_in(&found.addresses) {
            continue;
        }
        match &in_dns.failed {
            Some(failed) if failed.family == family => found.keep(family, known, &failed.failure),
            _ if family.is_in(known) => found.addresses.extend(family.among(&in_dns.addresses)),
            _ => {}
        }
    }
}

/// The library skips a family in which the machine has no address, and the witness does not.
fn drop_unused_family(addresses: &mut Addresses, seen: &Addresses) {
    let used = Family::BOTH.into_iter().filter(|family| family.is_in(seen));
    let usable: Addresses = used.flat_map(|family| family.among(addresses)).collect();
    if !usable.is_empty() {
        *addresses = usable;
    }
}

/// The library may call a name unknown after a query that failed, so a denial takes them both.
fn explain(of_library: Failure, witness: Witness) -> Failure {
    match witness {
        Err(denial) if denial.is_denial() && !of_library.is_denial() => of_library,
        Err(failure) | Ok(Hit { passed_over: Some(failure), .. }) => failure,
        Ok(_) if of_library.is_denial() => {
            Failure::Other("DNS has the name, but this machine's resolver gives no address".into())
        }
        Ok(_) => of_library,
    }
}
