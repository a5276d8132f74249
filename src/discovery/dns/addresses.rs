//! The addresses of one name, whose IPv4 and IPv6 queries can each fail alone.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::time::Duration;

use futures_util::future::select;
use hickory_proto::rr::{Name, RecordType};
use tokio::time::timeout;

use super::Failure;
use super::query::{Records, Servers, plain};

/// For an answer that has no TTL, or that may be incomplete.
pub const RECHECK: Duration = Duration::from_secs(5);
/// How long a name that has no address yet waits for its second family.
const SECOND_FAMILY_WAIT: Duration = Duration::from_millis(500);

/// Each has port 0. An `IpAddr` would lose the scope of a link-local address.
pub type Addresses = BTreeSet<SocketAddr>;

pub fn portless(ip: IpAddr) -> SocketAddr {
    SocketAddr::new(ip.to_canonical(), 0)
}

#[derive(Clone, Copy, PartialEq)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    pub fn among(self, addresses: &Addresses) -> impl Iterator<Item = SocketAddr> {
        addresses.iter().copied().filter(move |address| address.is_ipv4() == (self == Self::V4))
    }

    pub fn is_in(self, addresses: &Addresses) -> bool {
        self.among(addresses).next().is_some()
    }

    fn record_type(self) -> RecordType {
        match self {
            Self::V4 => RecordType::A,
            Self::V6 => RecordType::AAAA,
        }
    }

    fn other(self) -> Self {
        match self {
            Self::V4 => Self::V6,
            Self::V6 => Self::V4,
        }
    }
}

/// The addresses that a name is to have.
pub struct Found {
    pub addresses: Addresses,
    pub ttl: Duration,
    /// Why some of them are only those from before.
    pub trouble: Option<Failure>,
}

impl Found {
    pub fn without_ttl(addresses: Addresses) -> Self {
        Self { addresses, ttl: RECHECK, trouble: None }
    }

    /// A family whose query has failed keeps the addresses that it had.
    pub fn keep(&mut self, family: Family, known: &Addresses, failure: &Failure) {
        self.ttl = self.ttl.min(RECHECK);
        if family.is_in(known) {
            self.addresses.extend(family.among(known));
            self.trouble = Some(failure.clone());
        }
    }
}

/// What DNS says of a full name that has at least one address.
#[derive(Clone)]
pub struct InDns {
    pub addresses: Addresses,
    /// Where its aliases lead.
    pub canonical: String,
    pub ttl: Duration,
    pub failed: Option<FailedFamily>,
}

#[derive(Clone)]
pub struct FailedFamily {
    pub family: Family,
    pub failure: Failure,
}

struct Response {
    family: Family,
    records: Result<Records, Failure>,
}

impl InDns {
    pub async fn ask(servers: &Servers, name: Name, known: &Addresses) -> Result<Self, Failure> {
        let ask = async |family: Family| Response {
            family,
            records: servers.records(&name, family.record_type()).await,
        };
        let v4 = pin!(ask(Family::V4));
        let v6 = pin!(ask(Family::V6));
        let (first, second) = select(v4, v6).await.factor_first();
        let second = if first.records.is_ok() && known.is_empty() {
            timeout(SECOND_FAMILY_WAIT, second).await.unwrap_or_else(|_| Response {
                family: first.family.other(),
                records: Err(Failure::Slow),
            })
        } else {
            second.await
        };

        match first.records {
            Ok(records) => Ok(Self::of(&records).with(second)),
            Err(failure) => match second.records {
                Ok(records) => {
                    let first = Response { family: first.family, records: Err(failure) };
                    Ok(Self::of(&records).with(first))
                }
                // It takes both families to deny a name.
                Err(other) => Err(if failure.is_denial() { other } else { failure }),
            },
        }
    }

    fn of(records: &Records) -> Self {
        let ips = records.data.iter().filter_map(|data| data.ip_addr());
        Self {
            addresses: ips.map(portless).collect(),
            canonical: plain(&records.owner),
            ttl: records.ttl,
            failed: None,
        }
    }

    fn with(mut self, Response { family, records }: Response) -> Self {
        match records {
            Ok(records) => {
                self.addresses.extend(Self::of(&records).addresses);
                self.ttl = self.ttl.min(records.ttl);
            }
            Err(failure) if failure.is_denial() => {}
            Err(failure) => self.failed = Some(FailedFamily { family, failure }),
        }
        self
    }

    pub fn into_found(self, known: &Addresses) -> Found {
        let mut found = Found { addresses: self.addresses, ttl: self.ttl, trouble: None };
        if let Some(FailedFamily { family, failure }) = self.failed {
            found.keep(family, known, &failure);
        }
        found
    }
}
