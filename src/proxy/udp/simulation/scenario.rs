//! What one run is about: its settings, its clients, and how a backend fails.

use std::net::SocketAddr;

use super::machine::Service;
use crate::config::{Config, Source};

pub const BACKENDS: usize = 3;

#[derive(Debug)]
pub struct Scenario {
    algorithm: &'static str,
    sticky: &'static str,
    pub check: Check,
    /// The backend that fails, and what becomes of its two services.
    pub faulty: usize,
    pub tcp: Service,
    pub udp: Service,
    /// What the operator does with it beforehand.
    pub leaving: Leaving,
    /// How many refusals its machine sends at once, before it is down to one a second.
    pub refusal_burst: u32,
    pub clients: Vec<Client>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Check {
    Off,
    Tcp,
    /// It expects nothing, and so passes unless it is refused.
    UdpPortOpen,
    UdpReply,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Leaving {
    Stays,
    Drained,
    Removed,
}

#[derive(Clone, Copy)]
pub struct Client {
    pub kind: Kind,
    /// It sends once in so many quarters of a second.
    pub period: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Tcp,
    /// Each datagram gets a reply, as with DNS, but now and then one is lost.
    Query,
    /// It sends to the listener for queries what every backend ignores.
    Junk,
    /// One way, with `replies: 0`.
    Log,
    /// A session that never ends, with replies.
    Conversation,
    /// A session that never ends, one way.
    Feed,
}

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{:?}/{}", self.kind, self.period)
    }
}

impl Kind {
    pub fn listener(self) -> &'static str {
        match self {
            Self::Tcp => "tcp",
            Self::Query | Self::Junk => "query",
            Self::Log => "log",
            Self::Conversation | Self::Feed => "endless",
        }
    }

    pub fn is_endless(self) -> bool {
        matches!(self, Self::Conversation | Self::Feed)
    }

    pub fn gets_replies(self) -> bool {
        matches!(self, Self::Query | Self::Conversation)
    }
}

fn any<T: Copy>(choices: &[T]) -> T {
    choices[fastrand::usize(..choices.len())]
}

impl Scenario {
    pub fn draw() -> Self {
        use Kind::*;
        use Service::{Closed, Vanished, Works};

        let mut clients = Vec::new();
        let certain = any(&[Query, Log, Conversation, Feed]);
        for kind in [Tcp, Query, Junk, Log, Conversation, Feed] {
            let count = any(&[0, 0, 0, 1, 3, 6]).max(usize::from(kind == certain));
            clients.extend((0..count).map(|_| Client { kind, period: any(&[1, 2, 4, 4]) }));
        }
        fastrand::shuffle(&mut clients);
        let (tcp, udp) = any(&[
            (Vanished, Vanished),
            (Closed, Closed),
            (Works, Vanished),
            (Works, Closed),
            (Vanished, Works),
            (Closed, Works),
        ]);
        Self {
            algorithm: any(&["ketama", "ketama", "round_robin", "least_conn"]),
            sticky: any(&["off", "off", "1m"]),
            check: any(&[Check::Off, Check::Off, Check::Tcp, Check::UdpPortOpen, Check::UdpReply]),
            faulty: fastrand::usize(..BACKENDS),
            tcp,
            udp,
            leaving: any(&[Leaving::Stays, Leaving::Stays, Leaving::Drained, Leaving::Removed]),
            refusal_burst: any(&[1, 6]),
            clients,
        }
    }

    /// Whether a check or a new client is sure to come to a backend that works again.
    pub fn would_notice_a_return(&self) -> bool {
        let comes_often = |it: &Client| matches!(it.kind, Kind::Tcp | Kind::Query | Kind::Log);
        let takes_turns = self.algorithm == "round_robin" && self.sticky == "off";
        let is_tried =
            self.check != Check::Off || takes_turns && self.clients.iter().any(comes_often);
        is_tried && !self.can_junk_eject()
    }

    pub fn can_junk_eject(&self) -> bool {
        self.check != Check::UdpReply && self.clients.iter().any(|client| client.kind == Kind::Junk)
    }

    /// Every setting that it does not name has its default.
    pub fn config(&self, backends: impl Iterator<Item = (usize, SocketAddr)>) -> Config {
        let entry = |(number, address)| format!("{{name: b{number}, address: {address}}}, ");
        let backends: String = backends.map(entry).collect();
        let check = match self.check {
            Check::Off => "off",
            Check::Tcp => "on",
            Check::UdpPortOpen => "{protocol: udp}",
            Check::UdpReply => "{protocol: udp, send: ping, expect: pong}",
        };
        let Self { algorithm, sticky, .. } = self;
        let yaml = format!(
            "listeners:
  tcp: {{listen: 1, pool: p}}
  query: {{listen: 1, pool: p, protocol: udp, udp: {{replies: 1}}}}
  log: {{listen: 2, pool: p, protocol: udp, udp: {{replies: 0}}}}
  endless: {{listen: 3, pool: p, protocol: udp}}
pools:
  p: {{backends: [{backends}], algorithm: {algorithm}, sticky: {sticky}, health_check: {check}}}"
        );
        Config::parse(Source::new("", yaml.as_bytes())).unwrap().config
    }
}
