//! Addresses and networks.

mod network;
mod outgoing;
mod range;
mod scope;

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use socket2::SockAddr;

pub use network::{Network, Networks};
pub use outgoing::{Nameserver, SourceAddress};
pub use range::{ListenList, ListenRange};

use super::Protocol;
use super::value::scalar;
use crate::text::{self, quoted};

/// What `sockaddr_un` holds.
const MAX_PATH_LEN: usize = 107;
const MAX_HOST_LEN: usize = 253;

/// Something that a socket can bind or connect to.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Endpoint {
    Tcp(SocketAddr),
    /// Only a listening socket is one. A backend has one address for both protocols.
    Udp(SocketAddr),
    Unix(Arc<Path>),
    /// A unix socket that has a name in the network namespace, and no file. The `@` is left off.
    Abstract(Arc<str>),
}

impl Endpoint {
    pub fn tcp(&self) -> Option<SocketAddr> {
        match self {
            Self::Tcp(address) => Some(*address),
            Self::Udp(_) | Self::Unix(_) | Self::Abstract(_) => None,
        }
    }

    /// Its IP address and port, for either protocol.
    pub fn inet(&self) -> Option<SocketAddr> {
        match self {
            Self::Tcp(address) | Self::Udp(address) => Some(*address),
            Self::Unix(_) | Self::Abstract(_) => None,
        }
    }

    pub fn is_udp(&self) -> bool {
        matches!(self, Self::Udp(_))
    }

    /// The same address for this protocol. A unix socket stays as it is.
    pub fn over(self, protocol: Protocol) -> Self {
        match (self.inet(), protocol) {
            (Some(address), Protocol::Tcp) => Self::Tcp(address),
            (Some(address), Protocol::Udp) => Self::Udp(address),
            (None, _) => self,
        }
    }

    /// The same host at another port. A unix socket has none, and stays as it is.
    pub fn at_port(&self, port: u16) -> Self {
        let mut moved = self.clone();
        if let Self::Tcp(address) | Self::Udp(address) = &mut moved {
            address.set_port(port);
        }
        moved
    }

    pub fn to_sockaddr(&self) -> std::io::Result<SockAddr> {
        match self {
            Self::Tcp(address) | Self::Udp(address) => Ok((*address).into()),
            Self::Unix(path) => SockAddr::unix(path),
            Self::Abstract(name) => SockAddr::unix(format!("\0{name}")),
        }
    }

    /// Whether a socket bound here gets the clients of `other`, if `other` has no socket.
    pub fn covers(&self, other: &Self) -> bool {
        let Some((wide, narrow)) = self.inet().zip(other.inet()) else {
            return self == other;
        };
        let takes_all = wide.ip().is_unspecified() && (wide.is_ipv6() || narrow.is_ipv4());
        let is_within = wide == narrow || wide.port() == narrow.port() && takes_all;
        is_within && self.is_udp() == other.is_udp()
    }

    /// `None` if the text is not meant as a path or an IP address.
    fn parse(text: &str) -> Option<Result<Self, String>> {
        let shown = quoted(text);
        if let Some(path) = after_prefix(text, "unix:") {
            return Some(Self::parse_unix(path));
        }
        let parsed = match scope::with_port(text) {
            Some(Ok(address)) => Ok(address),
            Some(Err(error)) => return Some(Err(error)),
            None => text.parse::<SocketAddr>(),
        };
        let error = match parsed {
            Ok(address) if address.port() == 0 => format!("{shown} has port 0\nports start at 1"),
            Ok(mut address) => {
                address.set_ip(address.ip().to_canonical());
                return Some(Ok(Self::Tcp(address)));
            }
            Err(_) if text.starts_with('/') => format!("{shown} is a path\nput `unix:` before it"),
            Err(_) if text.contains("://") => format!("{shown} is a URL\nwrite only `host:port`"),
            Err(_) if text.matches(':').count() > 1 && after_prefix(text, "srv:").is_none() => {
                format!(
                    "{shown} is not an address\nIPv6 takes brackets, a port and quotes: \"[::1]:7000\""
                )
            }
            Err(_) => return None,
        };
        Some(Err(error))
    }

    fn parse_unix(text: &str) -> Result<Self, String> {
        let fits =
            |it: &str| (1..=MAX_PATH_LEN).contains(&it.len()) && !it.contains(text::is_unsafe);
        match text.strip_prefix('@') {
            Some(name) if fits(name) => Ok(Self::Abstract(name.into())),
            Some(_) => {
                Err(format!("an abstract socket's name has 1 to {MAX_PATH_LEN} printable bytes"))
            }
            None if fits(text) => Ok(Self::Unix(Path::new(text).into())),
            None => Err(format!("a unix socket's path has 1 to {MAX_PATH_LEN} printable bytes")),
        }
    }
}

/// The prefix may be in either case.
fn after_prefix<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    let (start, rest) = text.split_at_checked(prefix.len())?;
    start.eq_ignore_ascii_case(prefix).then_some(rest)
}

fn port(text: &str) -> Result<u16, String> {
    let port = text.parse().ok().filter(|port| *port > 0);
    port.ok_or_else(|| format!("expected a port from 1 to 65535, found {}", quoted(text)))
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Udp(address) => write!(f, "udp:{address}"),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
            Self::Abstract(name) => write!(f, "unix:@{name}"),
        }
    }
}

/// Where to listen. A port alone is every address, IPv4 and IPv6.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listen(pub Endpoint);

scalar!(Listen, {
    "type": ["string", "integer"],
    "examples": ["127.0.0.1:7000", 7000, "[::1]:7000", "unix:/run/app.sock"]
});

impl FromStr for Listen {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if let Some(endpoint) = Endpoint::parse(text) {
            return endpoint.map(Self);
        }
        let (ip, number) = match text.rsplit_once(':') {
            None if text.bytes().all(|byte| byte.is_ascii_digit()) => (None, text),
            Some(("" | "*", number)) => (None, number),
            Some((host, number)) if host.eq_ignore_ascii_case("localhost") => {
                (Some(Ipv4Addr::LOCALHOST.into()), number)
            }
            Some((host, number)) if host.parse::<IpAddr>().is_ok() => (host.parse().ok(), number),
            _ => {
                let forms = "write a port, an IP address with a port, or `unix:/path`";
                return Err(format!("cannot listen on {}\n{forms}", quoted(text)));
            }
        };
        let ip = ip.unwrap_or(IpAddr::V6(Ipv6Addr::UNSPECIFIED));
        Ok(Self(Endpoint::Tcp(SocketAddr::new(ip, port(number)?))))
    }
}

/// A name that DNS turns into addresses.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Host {
    pub name: Arc<str>,
    /// `None` for a name whose SRV records give the ports.
    pub port: Option<u16>,
}

/// Where a backend is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    /// As written, because that is the backend's default name.
    pub text: Arc<str>,
    pub target: Target,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Fixed(Endpoint),
    Named(Host),
}

scalar!(Address, {
    "type": "string",
    "examples": ["127.0.0.1:7101", "host.example:7101", "srv:_app._tcp.example", "unix:/run/app.sock"]
});

impl Address {
    pub fn endpoint(&self) -> Option<&Endpoint> {
        match &self.target {
            Target::Fixed(endpoint) => Some(endpoint),
            Target::Named(_) => None,
        }
    }

    pub fn is_unix(&self) -> bool {
        self.endpoint().is_some_and(|endpoint| endpoint.inet().is_none())
    }

    pub fn is_srv(&self) -> bool {
        self.host().is_some_and(|host| host.port.is_none())
    }

    pub fn host(&self) -> Option<&Host> {
        match &self.target {
            Target::Fixed(_) => None,
            Target::Named(host) => Some(host),
        }
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if let Some(endpoint) = Endpoint::parse(text) {
            return Ok(Self { text: text.into(), target: Target::Fixed(endpoint?) });
        }
        if text.contains(char::is_whitespace) {
            let form = "a backend with settings is written `{address: HOST:PORT, weight: 2}`";
            return Err(format!("{} is more than an address\n{form}", quoted(text)));
        }
        if let Ok(port) = port(text.trim_start_matches(':')) {
            return Err(format!("{} has no host\nwrite it like `127.0.0.1:{port}`", quoted(text)));
        }
        let (name, port) = match (after_prefix(text, "srv:"), text.rsplit_once(':')) {
            (Some(name), _) if name.parse::<u16>().is_err() => (name, None),
            (_, Some((name, number))) => (name, Some(port(number)?)),
            _ => return Err(format!("{} has no port\nwrite it as `host:port`", quoted(text))),
        };
        // A name that ends in a number is a mistyped IP address.
        let numeric = name.rsplit('.').next().is_some_and(|last| last.parse::<u64>().is_ok());
        if numeric || !is_host_name(name.strip_suffix('.').unwrap_or(name)) {
            return Err(format!("{} is neither an IP address nor a host name", quoted(name)));
        }
        let host = Host { name: name.to_ascii_lowercase().into(), port };
        Ok(Self { text: text.into(), target: Target::Named(host) })
    }
}

fn is_host_name(name: &str) -> bool {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    name.len() <= MAX_HOST_LEN && name.split('.').all(is_label)
}

/// A TLS server name in lower case, or `*.` and a suffix.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ServerName(pub String);

scalar!(ServerName, {"type": "string"});

impl FromStr for ServerName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.trim().trim_end_matches('.').to_ascii_lowercase();
        if !is_host_name(name.strip_prefix("*.").unwrap_or(&name)) {
            let forms = "write it like `app.example.com` or \"*.example.com\", in ASCII";
            return Err(format!("{} is not a server name\n{forms}", quoted(text)));
        }
        Ok(Self(name))
    }
}

impl std::borrow::Borrow<str> for ServerName {
    fn borrow(&self) -> &str {
        &self.0
    }
}
