//! The settings of a listener.

mod http;
mod keepalive;
mod routes;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use http::Http;
pub use keepalive::Keepalive;

use super::address::{ListenList, ListenRange, Network, Networks, ServerName};
use super::alpn::Alpn;
use super::pattern::Pattern;
use super::quantity::{Count, Mode, Number, Rate, Size, Span};
use super::tls::ListenerTls;
use super::udp::{Protocol, Udp};
use super::value::{Off, list, on_off_or};
use super::words::{Literal, Name};
use crate::preread::first_line::{self, Rule};
use crate::preread::http::Part;

/// Where clients connect, and how each gets its key.
#[derive(Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["listen"]))]
pub struct Listener {
    /// An address, a port, a range of ports, a unix socket, or a list of these.
    #[schemars(schema_with = "list::<ListenRange>")]
    pub listen: ListenList,
    pub protocol: Protocol,
    pub udp: Udp,
    /// Listen on an address that the machine does not have yet.
    pub free_bind: bool,
    /// The permissions of a unix socket.
    pub socket_mode: Mode,
    pub tls: Off<ListenerTls>,
    /// The pool that clients go to, unless `sni_routes` or `alpn_routes` names another.
    pub pool: Option<Name>,
    pub key: Key,
    /// Hash a whole IPv4 network as one client.
    pub ipv4_prefix: Number<0, 32>,
    /// Hash a whole IPv6 network as one client.
    pub ipv6_prefix: Number<0, 128>,
    pub first_line: FirstLine,
    pub http: Http,
    pub preread: Preread,
    /// A pool for each TLS server name, such as app.example.com or "*.example.com".
    #[schemars(with = "BTreeMap<String, Name>")]
    pub sni_routes: BTreeMap<ServerName, Name>,
    /// A pool for each protocol that a TLS client may offer. A match wins over `sni_routes`.
    #[schemars(with = "BTreeMap<String, Name>")]
    pub alpn_routes: BTreeMap<Alpn, Name>,
    /// Peers that must send a PROXY header. If there are any, all others are refused.
    #[schemars(with = "NetworkList")]
    pub accept_proxy: Off<Networks>,
    /// Clients that are refused. It wins over `allow`.
    #[schemars(with = "NetworkList")]
    pub deny: Networks,
    /// If not empty, all other clients are refused.
    #[schemars(with = "NetworkList")]
    pub allow: Networks,
    /// The most connections at once. For UDP sessions, the default is 16384.
    pub max_connections: Off<Count>,
    /// The most connections at once from one address.
    pub max_connections_per_client: Off<Count>,
    /// How fast one address may connect.
    pub connect_rate_per_client: Off<Rate>,
    /// How fast clients are accepted, all together. The rest wait in the kernel's queue.
    pub connect_rate: Off<Rate>,
    /// Close a connection after this long without a byte either way. For UDP, the default is 1m.
    pub idle_timeout: Off<Span>,
    /// TCP keepalive, for the client's socket and the backend's.
    #[schemars(schema_with = "on_off_or::<Keepalive>")]
    pub keepalive: Off<Keepalive>,
}

/// Networks such as 10.0.0.0/8; `unix` is every peer on a unix socket.
#[derive(JsonSchema)]
struct NetworkList(#[schemars(schema_with = "list::<Network>")] ());

impl Default for Listener {
    fn default() -> Self {
        Self {
            listen: ListenList::default(),
            protocol: Protocol::Tcp,
            udp: Udp::default(),
            free_bind: false,
            socket_mode: Mode(0o660),
            tls: Off(None),
            pool: None,
            key: Key::ClientIp,
            ipv4_prefix: Number(32),
            ipv6_prefix: Number(128),
            first_line: FirstLine::default(),
            http: Http::default(),
            preread: Preread::default(),
            sni_routes: BTreeMap::new(),
            alpn_routes: BTreeMap::new(),
            accept_proxy: Off(None),
            deny: Networks::default(),
            allow: Networks::default(),
            max_connections: Off(None),
            max_connections_per_client: Off(None),
            connect_rate: Off(None),
            connect_rate_per_client: Off(None),
            idle_timeout: Off(Some(Span::seconds(3600))),
            keepalive: Off(Some(Keepalive::default())),
        }
    }
}

/// What is hashed to choose a backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Key {
    ClientIp,
    ClientIpBinary,
    ClientIpPort,
    FirstLine,
    Sni,
    MqttClientId,
    MqttUsername,
    Http,
    ClientCertificate,
}

impl Key {
    pub fn is_address(self) -> bool {
        matches!(self, Self::ClientIp | Self::ClientIpBinary | Self::ClientIpPort)
    }

    /// Whether it is taken from the client's plain text, and so may be a secret.
    pub fn is_token(self) -> bool {
        matches!(self, Self::FirstLine | Self::MqttClientId | Self::MqttUsername | Self::Http)
    }
}

/// Which part of the first line is the key. By default, all of it.
#[derive(Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct FirstLine {
    /// The key is this field, counted from 1.
    pub field: Option<Number<1, 65_536>>,
    /// What separates fields. By default, runs of spaces and tabs.
    pub separator: Option<Literal>,
    /// The key is the first group of this regular expression.
    pub pattern: Option<Pattern>,
    /// Keep the line from the backend.
    pub strip: bool,
}

/// Limits on the wait for a key, a TLS hello or a PROXY header.
#[derive(Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Preread {
    /// Counted from the moment that the client is accepted.
    pub timeout: Span,
    /// How far into the stream the key, or the TLS hello, may end.
    pub max_bytes: Size,
    pub on_missing: OnMissing,
    /// In place of `on_missing`, for a client that has used up `timeout`.
    pub on_timeout: Option<OnMissing>,
}

impl Default for Preread {
    fn default() -> Self {
        Self {
            timeout: Span::seconds(5),
            max_bytes: Size(16 << 10),
            on_missing: OnMissing::ClientIp,
            on_timeout: None,
        }
    }
}

/// What becomes of a client that gives no key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum OnMissing {
    ClientIp,
    Reject,
}

impl Listener {
    /// The peers that are trusted to send a PROXY header, if one is expected.
    pub fn proxies(&self) -> Option<&Networks> {
        self.accept_proxy.as_ref().filter(|networks| !networks.is_empty())
    }

    /// Whether `allow` and `deny` let this client in. `None` is a peer on a unix socket.
    pub fn permits(&self, client: Option<IpAddr>) -> bool {
        !self.deny.contains(client) && (self.allow.is_empty() || self.allow.contains(client))
    }

    /// What becomes of a client that has used up `preread.timeout`, perhaps without a word.
    pub fn on_timeout(&self, is_silent: bool) -> OnMissing {
        // A browser opens connections ahead of need. One that was placed now would later carry a
        // request to the wrong backend. If it is closed, the browser just opens another.
        let is_spare = is_silent && self.key == Key::Http;
        let default = if is_spare { OnMissing::Reject } else { self.preread.on_missing };
        self.preread.on_timeout.unwrap_or(default)
    }

    /// The key of a client that is told by its address.
    pub fn address_key(&self, client: SocketAddr) -> Vec<u8> {
        let ip = client.ip().to_canonical();
        let prefix = if ip.is_ipv4() { self.ipv4_prefix.0 } else { self.ipv6_prefix.0 };
        let masked = IpNet::new(ip, prefix as u8).map_or(ip, |network| network.network());
        match (self.key, masked) {
            (Key::ClientIpBinary, IpAddr::V4(ip)) => ip.octets().into(),
            (Key::ClientIpBinary, IpAddr::V6(ip)) => ip.octets().into(),
            (Key::ClientIpPort, ip) => SocketAddr::new(ip, client.port()).to_string().into(),
            (_, ip) => ip.to_string().into(),
        }
    }

    /// The key of a client that a person describes by its address, server name or first line.
    /// What gives no token as a line is taken for the token itself.
    pub fn typed_key(&self, typed: &[u8]) -> Vec<u8> {
        let text = str::from_utf8(typed).unwrap_or_default();
        let key = match self.key {
            Key::ClientIp | Key::ClientIpBinary => {
                text.parse().ok().map(|ip| self.address_key(SocketAddr::new(ip, 0)))
            }
            Key::ClientIpPort => text.parse().ok().map(|client| self.address_key(client)),
            Key::Sni => Some(typed.strip_suffix(b".").unwrap_or(typed).to_ascii_lowercase()),
            Key::FirstLine => first_line::token(typed, self.first_line.rule()).map(Vec::from),
            Key::MqttClientId | Key::MqttUsername | Key::Http | Key::ClientCertificate => None,
        };
        key.unwrap_or_else(|| typed.into())
    }

    /// All that decides a client's key, in words. Listeners that differ here place keys apart.
    pub fn key_rule(&self) -> String {
        let mut rule = crate::text::word(self.key).to_string();
        rule += &match self.first_line.rule() {
            Rule::WholeLine => String::new(),
            Rule::Word(number) => format!(", field {number}"),
            Rule::Field(number, by) => format!(", field {number} by \"{}\"", by.escape_ascii()),
            Rule::Pattern(pattern) => format!(", pattern {:?}", pattern.as_str()),
        };
        rule.extend(self.http.parts().map(|part| match part {
            Part::Header(name) => format!(", header {}", name.to_ascii_lowercase()),
            Part::Cookie(name) => format!(", cookie {name}"),
            Part::Query(name) => format!(", query {name:?}"),
        }));
        let Number(ipv4_prefix) = self.ipv4_prefix;
        let Number(ipv6_prefix) = self.ipv6_prefix;
        if self.key.is_address() && (ipv4_prefix != 32 || ipv6_prefix != 128) {
            rule += &format!(", /{ipv4_prefix} and /{ipv6_prefix}");
        }
        rule
    }
}

impl FirstLine {
    pub fn rule(&self) -> Rule<'_> {
        match (&self.pattern, self.field, &self.separator) {
            (Some(pattern), ..) => Rule::Pattern(pattern.regex()),
            (_, Some(field), Some(by)) => Rule::Field(field.0 as usize, by.0.as_bytes()),
            (_, Some(field), None) => Rule::Word(field.0 as usize),
            _ => Rule::WholeLine,
        }
    }
}
