//! Asking DNS servers for the records of one full name.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hickory_proto::op::{Header, Message, MessageType, Query, ResponseCode};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use hickory_proto::serialize::binary::BinDecodable;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::{sleep, timeout};

use super::Failure;
use crate::net::descriptors::{Lane, Use};
use crate::text::reason;

/// Servers should send 512 bytes at most, but some send more.
const MAX_DATAGRAM_SIZE: usize = 4096;
/// Aliases may form a ring.
const MAX_ALIASES: usize = 16;

pub struct Servers {
    pub addresses: Vec<SocketAddr>,
    /// For one server's answer.
    pub timeout: Duration,
    /// How many times each is asked.
    pub attempts: usize,
    pub transport: Transport,
    /// How long a server has before the next is asked as well; `None` for its whole time-out.
    head_start: Option<Duration>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Transport {
    /// And TCP for an answer that does not fit.
    Udp,
    Tcp,
}

/// A name's records of one type. There is at least one.
pub struct Records {
    /// Where the name's aliases lead.
    pub owner: Name,
    pub data: Vec<RData>,
    /// The shortest among them and the aliases.
    pub ttl: Duration,
    pub additionals: Vec<Record>,
}

impl Servers {
    /// With glibc's defaults, and no address yet.
    pub fn in_turn() -> Self {
        Self {
            addresses: Vec::new(),
            timeout: Duration::from_secs(5),
            attempts: 2,
            transport: Transport::Udp,
            head_start: None,
        }
    }

    /// A pool's own list, in which a dead server must not use up the time that a reload waits.
    pub fn listed(addresses: Vec<SocketAddr>) -> Self {
        let head_start = Some(Duration::from_millis(400));
        Self { addresses, timeout: Duration::from_secs(2), head_start, ..Self::in_turn() }
    }

    pub async fn records(&self, name: &Name, kind: RecordType) -> Result<Records, Failure> {
        let mut owner = name.clone();
        let mut seconds = u32::MAX;
        let mut response = self.ask(name, kind).await?;
        for _ in 0..MAX_ALIASES {
            if response.metadata.response_code == ResponseCode::NXDomain {
                return Err(Failure::NoSuchName);
            }
            let own: Vec<_> = response.answers.iter().filter(|it| it.name == owner).collect();
            seconds = own.iter().map(|record| record.ttl).fold(seconds, u32::min);
            let fitting = own.iter().filter(|record| record.record_type() == kind);
            let data: Vec<_> = fitting.map(|record| record.data.clone()).collect();
            if !data.is_empty() {
                let ttl = Duration::from_secs(seconds.into());
                return Ok(Records { owner, data, ttl, additionals: response.additionals });
            }
            match own.into_iter().find_map(alias_target) {
                Some(target) => owner = target,
                None if speaks_for(&response, &owner) => return Err(Failure::NoAddress),
                None => response = self.ask(&owner, kind).await?,
            }
        }
        Err(Failure::Other(format!("{} has too many aliases", plain(name))))
    }

    /// The first response that settles the question, be it with a no.
    async fn ask(&self, name: &Name, kind: RecordType) -> Result<Message, Failure> {
        let mut turns = (0..self.attempts).flat_map(|_| 0..self.addresses.len());
        let mut waiting = FuturesUnordered::new();
        let mut failure = Failure::Other("there is no DNS server".into());
        loop {
            let turn = turns.next();
            if let Some(index) = turn {
                waiting.push(self.ask_one(self.addresses[index], name, kind));
            }
            let head_start = turn.and(self.head_start);
            let ended = tokio::select! {
                ended = waiting.next() => ended,
                () = sleep(head_start.unwrap_or_default()), if head_start.is_some() => continue,
            };
            match ended {
                Some(Ok(response)) => return Ok(response),
                // As in glibc, one server's SERVFAIL counts for more than another's silence.
                Some(Err(_)) if matches!(failure, Failure::Server(_)) => {}
                Some(Err(latest)) => failure = latest,
                None => return Err(failure),
            }
        }
    }

    async fn ask_one(
        &self,
        server: SocketAddr,
        name: &Name,
        kind: RecordType,
    ) -> Result<Message, Failure> {
        let mut request = Message::query();
        request.metadata.recursion_desired = true;
        request.add_query(Query::query(name.clone(), kind));
        let words = |what: &str| format!("DNS server {server} {what} {}", plain(name));

        let _descriptor = lane_to(server).take().await;
        let response = match timeout(self.timeout, self.exchange(server, &request)).await {
            Ok(Ok(response)) => response,
            Ok(Err(error)) => {
                let reason = reason(&error);
                return Err(Failure::Other(format!("cannot ask DNS server {server}: {reason}")));
            }
            Err(_) => return Err(Failure::Other(words("did not answer for"))),
        };
        match response.metadata.response_code {
            ResponseCode::NoError if is_referral(&response) => {
                Err(Failure::Other(words("does not resolve")))
            }
            ResponseCode::NoError | ResponseCode::NXDomain => Ok(response),
            ResponseCode::ServFail => Err(Failure::Server(words("failed to resolve"))),
            _ => Err(Failure::Other(words("refused to resolve"))),
        }
    }

    async fn exchange(&self, server: SocketAddr, request: &Message) -> io::Result<Message> {
        if self.transport == Transport::Udp
            && let Some(response) = over_udp(server, request).await?
        {
            return Ok(response);
        }
        over_tcp(server, request).await
    }
}

/// Each server's queries wait for their descriptors apart, so that a silent one delays no other.
fn lane_to(server: SocketAddr) -> Arc<Lane> {
    static LANES: Mutex<BTreeMap<SocketAddr, Weak<Lane>>> = Mutex::new(BTreeMap::new());
    let mut lanes = LANES.lock();
    lanes.get(&server).and_then(Weak::upgrade).unwrap_or_else(|| {
        let lane = Lane::new(Use::Dns);
        lanes.retain(|_, lane| lane.strong_count() > 0);
        lanes.insert(server, Arc::downgrade(&lane));
        lane
    })
}

/// `None` if the answer does not fit. Each query has a port of its own, as a guard against forgery.
async fn over_udp(server: SocketAddr, request: &Message) -> io::Result<Option<Message>> {
    let any: IpAddr =
        if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind(SocketAddr::new(any, 0)).await?;
    socket.connect(server).await?;
    socket.send(&request.to_vec().map_err(io::Error::other)?).await?;
    let mut buffer = vec![0; MAX_DATAGRAM_SIZE];
    loop {
        let length = socket.recv(&mut buffer).await?;
        let packet = &buffer[..length];
        // The header is read alone, for the rest may have been cut in the middle of a record.
        let Ok(Header { metadata, .. }) = Header::from_bytes(packet) else { continue };
        if metadata.id == request.metadata.id && (metadata.truncation || length == buffer.len()) {
            return Ok(None);
        }
        if let Some(response) = response_to(request, packet) {
            return Ok(Some(response));
        }
    }
}

async fn over_tcp(server: SocketAddr, request: &Message) -> io::Result<Message> {
    let packet = request.to_vec().map_err(io::Error::other)?;
    let length = (packet.len() as u16).to_be_bytes();
    let mut stream = TcpStream::connect(server).await?;
    stream.write_all(&[&length[..], &packet].concat()).await?;
    let mut packet = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut packet).await?;
    response_to(request, &packet).ok_or_else(|| io::Error::other("its answer makes no sense"))
}

fn response_to(request: &Message, packet: &[u8]) -> Option<Message> {
    let response = Message::from_vec(packet).ok()?;
    let header = &response.metadata;
    // A server that will not take a question need not repeat it.
    let is_error = !matches!(header.response_code, ResponseCode::NoError | ResponseCode::NXDomain);
    let fits = header.id == request.metadata.id
        && header.message_type == MessageType::Response
        && (is_error || response.queries == request.queries);
    fits.then_some(response)
}

fn alias_target(record: &Record) -> Option<Name> {
    match &record.data {
        RData::CNAME(target) => Some(target.0.clone()),
        _ => None,
    }
}

/// Whether the lack of records for `name` is an answer. A server may also have given an alias
/// without following it.
fn speaks_for(response: &Message, name: &Name) -> bool {
    has_authority(response, RecordType::SOA) || response.queries.iter().any(|it| it.name == *name)
}

/// The server only says whom else to ask.
fn is_referral(response: &Message) -> bool {
    response.answers.is_empty()
        && !response.metadata.authoritative
        && has_authority(response, RecordType::NS)
        && !has_authority(response, RecordType::SOA)
}

fn has_authority(response: &Message, kind: RecordType) -> bool {
    response.authorities.iter().any(|record| record.record_type() == kind)
}

/// A name as people write it: in lower case, with no final dot. Odd bytes are escaped.
pub fn plain(name: &Name) -> String {
    name.to_ascii().trim_end_matches('.').to_ascii_lowercase()
}
