//! The PROXY protocol, versions 1 and 2: reading a header, and making one.

use std::net::{IpAddr, SocketAddr};

use ppp::{v1, v2};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Scan;

const V1_SIGNATURE: &[u8] = b"PROXY ";
const V1_MAX_LEN: usize = 107;
/// The signature, two bytes of flags and two of length.
const V2_FIXED: usize = 16;
/// Before the value of each optional field: a byte of type and two of length.
const TLV_PREFIX: usize = 3;
/// No header is longer.
pub const MAX_LEN: usize = V2_FIXED + u16::MAX as usize;

/// A version of the PROXY protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Version {
    V1,
    V2,
}

/// The two ends of the client's original connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ends {
    pub source: SocketAddr,
    pub destination: SocketAddr,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    /// `None` if the sender speaks for itself, or for a client without an IP address.
    pub ends: Option<Ends>,
    pub fields: Fields,
    pub length: usize,
}

/// The optional fields of version 2, called TLVs, as they are on the wire. Always well formed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Fields(Vec<u8>);

/// What is told of a client's TLS, where that ends here.
pub struct Tls<'a> {
    pub version: &'a str,
    /// Whether it has shown a certificate that has passed.
    pub is_verified: bool,
    pub is_resumed: bool,
    pub client_name: Option<&'a str>,
}

impl Fields {
    pub fn from_wire(bytes: &[u8]) -> Option<Self> {
        let is_well_formed = v2::TypeLengthValues::from(bytes).all(|field| field.is_ok());
        is_well_formed.then(|| Self(bytes.into()))
    }

    pub fn wire(&self) -> &[u8] {
        &self.0
    }

    pub fn add_server_name(&mut self, name: &str) {
        self.add(v2::Type::Authority, name.as_bytes());
    }

    pub fn add_protocol(&mut self, protocol: &[u8]) {
        self.add(v2::Type::ALPN, protocol);
    }

    /// It takes the place of any that came, since backends will trust it as this proxy's word.
    pub fn set_tls(&mut self, tls: &Tls) {
        const USES_TLS: u8 = 1;
        const CERTIFICATE_ON_CONNECTION: u8 = 2;
        const CERTIFICATE_IN_SESSION: u8 = 4;
        let flags = match (tls.is_verified, tls.is_resumed) {
            (false, _) => USES_TLS,
            (true, true) => USES_TLS | CERTIFICATE_IN_SESSION,
            (true, false) => USES_TLS | CERTIFICATE_IN_SESSION | CERTIFICATE_ON_CONNECTION,
        };
        let mut inner = Self::default();
        inner.add(v2::Type::SSLVersion, tls.version.as_bytes());
        if let Some(name) = tls.client_name {
            inner.add(v2::Type::SSLCommonName, name.as_bytes());
        }
        // Zero says that the certificate has passed.
        let verdict = u32::from(!tls.is_verified).to_be_bytes();

        let received = std::mem::take(self);
        self.add(v2::Type::SSL, &[&[flags][..], &verdict, inner.wire()].concat());
        for field in received.iter().filter(|field| field.kind != u8::from(v2::Type::SSL)) {
            self.push(field.kind, &field.value);
        }
    }

    /// One that came from a proxy nearer the client stays.
    fn add(&mut self, kind: v2::Type, value: &[u8]) {
        let kind = u8::from(kind);
        if self.iter().all(|field| field.kind != kind) {
            self.push(kind, value);
        }
    }

    fn push(&mut self, kind: u8, value: &[u8]) {
        if let Ok(length) = u16::try_from(value.len()) {
            self.0.push(kind);
            self.0.extend(length.to_be_bytes());
            self.0.extend(value);
        }
    }

    fn iter(&self) -> impl Iterator<Item = v2::TypeLengthValue<'_>> {
        v2::TypeLengthValues::from(self.wire()).map_while(Result::ok)
    }
}

pub fn scan(bytes: &[u8]) -> Scan<Header> {
    let may_be = |signature: &[u8]| bytes.iter().zip(signature).all(|(a, b)| a == b);
    if may_be(v2::PROTOCOL_PREFIX) {
        let Some(&[high, low]) = bytes.get(V2_FIXED - 2..V2_FIXED) else {
            return Scan::Incomplete;
        };
        let length = V2_FIXED + usize::from(u16::from_be_bytes([high, low]));
        bytes.get(..length).map_or(Scan::Incomplete, |header| read_v2(header).into())
    } else if may_be(V1_SIGNATURE) {
        match bytes.iter().take(V1_MAX_LEN).position(|&byte| byte == b'\n') {
            Some(newline) => read_v1(&bytes[..=newline]).into(),
            None if bytes.len() < V1_MAX_LEN => Scan::Incomplete,
            None => Scan::Absent,
        }
    } else {
        Scan::Absent
    }
}

fn read_v1(bytes: &[u8]) -> Option<Header> {
    let ends = if bytes.starts_with(b"PROXY UNKNOWN") && bytes.ends_with(b"\r\n") {
        None
    } else {
        let header = v1::Header::try_from(bytes).ok()?;
        // The crate stops at the first CR, and takes a sign before a port.
        if header.header.len() != bytes.len() || bytes.contains(&b'+') {
            return None;
        }
        match header.addresses {
            v1::Addresses::Tcp4(ends) => Some(ends.into()),
            v1::Addresses::Tcp6(ends) => Some(ends.into()),
            v1::Addresses::Unknown => return None,
        }
    };
    Some(Header { ends, fields: Fields::default(), length: bytes.len() })
}

fn read_v2(bytes: &[u8]) -> Option<Header> {
    // Everything after a LOCAL command is to be skipped unread, its address family included.
    if bytes[v2::PROTOCOL_PREFIX.len()] == v2::Version::Two | v2::Command::Local {
        return Some(Header { ends: None, fields: Fields::default(), length: bytes.len() });
    }
    let header = v2::Header::try_from(bytes).ok()?;
    let mut offset = bytes.len() - header.tlv_bytes().len();
    let mut is_checksum_seen = false;
    for field in header.tlvs() {
        let field = field.ok()?;
        offset += TLV_PREFIX;
        // Only the first counts: each takes a pass over the header, and thousands fit in one.
        if field.kind == u8::from(v2::Type::CRC32C) && !is_checksum_seen {
            if *field.value != checksum(bytes, offset)? {
                return None;
            }
            is_checksum_seen = true;
        }
        offset += field.len();
    }
    let ends = match header.addresses {
        v2::Addresses::IPv4(ends) => Some(ends.into()),
        v2::Addresses::IPv6(ends) => Some(ends.into()),
        v2::Addresses::Unix(_) | v2::Addresses::Unspecified => None,
    };
    Some(Header { ends, fields: Fields(header.tlv_bytes().into()), length: bytes.len() })
}

/// The CRC32c of a header whose own checksum, at `offset`, counts as zeros.
fn checksum(header: &[u8], offset: usize) -> Option<[u8; 4]> {
    static CRC32C: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISCSI);
    let mut digest = CRC32C.digest();
    digest.update(&header[..offset]);
    digest.update(&[0; 4]);
    digest.update(header.get(offset + 4..)?);
    Some(digest.finalize().to_be_bytes())
}

/// A header for these ends; without any, one that says the sender speaks for itself.
pub fn encode(version: Version, ends: Option<Ends>) -> Vec<u8> {
    match (version, ends) {
        (Version::V1, Some(ends)) => v1::Addresses::from(ends.in_one_family()).to_string().into(),
        (Version::V1, None) => v1::Addresses::Unknown.to_string().into(),
        (Version::V2, Some(ends)) => {
            encode_v2(v2::Command::Proxy, v2::Protocol::Stream, ends.in_one_family().into())
        }
        (Version::V2, None) => {
            encode_v2(v2::Command::Local, v2::Protocol::Unspecified, v2::Addresses::Unspecified)
        }
    }
}

/// A header of version 2, to go before a datagram that travels between these ends.
pub fn encode_for_datagram(ends: Ends) -> Vec<u8> {
    encode_v2(v2::Command::Proxy, v2::Protocol::Datagram, ends.in_one_family().into())
}

fn encode_v2(command: v2::Command, protocol: v2::Protocol, addresses: v2::Addresses) -> Vec<u8> {
    let builder = v2::Builder::with_addresses(v2::Version::Two | command, protocol, addresses);
    builder.build().expect("two addresses fit in a header")
}

/// A header of version 2 with as many of these fields as fit. A checksum among them was that of
/// another header, and is made anew.
pub fn encode_with_fields(ends: Option<Ends>, fields: &Fields) -> Vec<u8> {
    const CHECKSUM: [u8; TLV_PREFIX + 4] = [v2::Type::CRC32C as u8, 0, 4, 0, 0, 0, 0];
    let is_checksum = |field: &v2::TypeLengthValue| field.kind == CHECKSUM[0];

    let mut header = encode(Version::V2, ends);
    let checksum_at = fields.iter().any(|it| is_checksum(&it)).then(|| header.len() + TLV_PREFIX);
    if checksum_at.is_some() {
        header.extend(CHECKSUM);
    }
    for field in fields.iter().filter(|field| !is_checksum(field)) {
        if header.len() + TLV_PREFIX + field.len() <= MAX_LEN {
            header.push(field.kind);
            header.extend((field.len() as u16).to_be_bytes());
            header.extend(&*field.value);
        }
    }
    let length = (header.len() - V2_FIXED) as u16;
    header[V2_FIXED - 2..V2_FIXED].copy_from_slice(&length.to_be_bytes());
    if let Some(offset) = checksum_at
        && let Some(sum) = checksum(&header, offset)
    {
        header[offset..][..sum.len()].copy_from_slice(&sum);
    }
    header
}

impl Ends {
    /// A header has one family for both ends.
    fn in_one_family(self) -> (SocketAddr, SocketAddr) {
        let widen = |end: SocketAddr| match end.ip() {
            IpAddr::V4(ip) => (ip.to_ipv6_mapped(), end.port()).into(),
            IpAddr::V6(_) => end,
        };
        if self.source.is_ipv4() == self.destination.is_ipv4() {
            (self.source, self.destination)
        } else {
            (widen(self.source), widen(self.destination))
        }
    }
}

macro_rules! ends_from {
    ($addresses:ty) => {
        impl From<$addresses> for Ends {
            fn from(ends: $addresses) -> Self {
                let end = |ip, port| SocketAddr::new(IpAddr::from(ip).to_canonical(), port);
                Self {
                    source: end(ends.source_address, ends.source_port),
                    destination: end(ends.destination_address, ends.destination_port),
                }
            }
        }
    };
}

ends_from!(v1::IPv4);
ends_from!(v1::IPv6);
