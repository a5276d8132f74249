//! An address to listen on, at one port or a range of them.

use std::collections::HashSet;
use std::fmt;
use std::ops::RangeInclusive;

use crate::config::{Endpoint, Listen};

/// As many as a configuration may have in all its ranges.
pub const MAX_PORTS: usize = 2048;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Protocol {
    #[default]
    Tcp,
    Udp,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Socket {
    pub first: Endpoint,
    /// For a unix socket, only 0.
    pub ports: RangeInclusive<u16>,
    /// It is `[::]`, and took no IPv4 client. In ringway it does.
    pub is_ipv6_only: bool,
}

impl Socket {
    /// `ports` is like `80` or `8000-8009`.
    pub fn ip(host: &str, ports: &str) -> Result<Self, String> {
        let ports = port_range(ports).filter(|it| it.len() <= MAX_PORTS);
        let ports = ports.ok_or(format!("expected a port, or a range of up to {MAX_PORTS}"))?;
        let first = endpoint(&format!("{host}:{}", ports.start()))?;
        Ok(Self { first, ports, is_ipv6_only: false })
    }

    /// `address` starts with `unix:`.
    pub fn unix(address: &str) -> Result<Self, String> {
        Ok(Self { first: endpoint(address)?, ports: 0..=0, is_ipv6_only: false })
    }

    pub fn ipv6_only(self, is_set: bool) -> Self {
        Self { is_ipv6_only: is_set && self.is_wide_ipv6(), ..self }
    }

    /// Whether it takes every address of its family.
    pub fn is_wide(&self) -> bool {
        self.first.tcp().is_some_and(|at| at.ip().is_unspecified())
    }

    pub fn is_wide_ipv6(&self) -> bool {
        self.first.tcp().is_some_and(|at| at.is_ipv6() && at.ip().is_unspecified())
    }

    pub fn is_ipv4(&self) -> bool {
        self.first.tcp().is_some_and(|at| at.is_ipv4())
    }

    pub fn is_unix(&self) -> bool {
        self.first.tcp().is_none()
    }

    pub fn at_ports(&self, ports: RangeInclusive<u16>) -> Self {
        Self { first: self.first.at_port(*ports.start()), ports, ..*self }
    }

    pub fn endpoints(&self) -> impl Iterator<Item = Endpoint> {
        self.ports.clone().map(|port| self.first.at_port(port))
    }
}

/// `text` is like `80` or `8000-8009`.
pub fn port_range(text: &str) -> Option<RangeInclusive<u16>> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    Some(first.parse().ok()?..=last.parse().ok()?).filter(|ports| !ports.is_empty())
}

fn endpoint(text: &str) -> Result<Endpoint, String> {
    text.parse().map(|Listen(endpoint)| endpoint).map_err(first_line)
}

/// A setting's error, without the line that tells how to mend it in YAML.
pub fn first_line(error: String) -> String {
    error.lines().next().unwrap_or_default().into()
}

impl fmt::Display for Socket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.ports.len() {
            1 => self.first.fmt(f),
            _ => write!(f, "{}-{}", self.first, self.ports.end()),
        }
    }
}

/// Whether `[::]` would take IPv4 clients that it did not take before. Those reach it only if no
/// socket for all of IPv4 has the port.
pub fn gain_ipv4_clients(sockets: &[Socket]) -> bool {
    let wide_ipv4 = sockets.iter().filter(|it| it.is_ipv4() && it.is_wide());
    let taken: HashSet<_> = wide_ipv4.flat_map(|it| it.ports.clone()).collect();
    let mut ports = sockets.iter().filter(|it| it.is_ipv6_only).flat_map(|it| it.ports.clone());
    ports.any(|port| !taken.contains(&port))
}

/// The error for sockets that [`gain_ipv4_clients`], when some of them are IPv4's own.
pub const LOSES_IPV4: &str =
    "`[::]` would take IPv4 clients too, so all of those are denied; list IPv6 addresses instead";

pub fn count_ports(sockets: &[Socket]) -> usize {
    sockets.iter().map(|it| it.ports.len()).sum()
}
