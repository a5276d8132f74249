//! The workloads, their targets, and how they are chosen.

use crate::engine::{Load, Transport};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Listener {
    ByIp,
    ByLine,
    Tls,
    /// TLS, for a client that offers the groups of a stock OpenSSL 3.0.
    StockTls,
    /// The same, where ringway's listener has `groups` with X25519 before P-384.
    StockTlsWithGroups,
    Udp,
    /// UDP, with sessions that end at their first reply.
    OneQuery,
}

impl Listener {
    pub fn transport(self) -> Transport {
        match self {
            Self::ByIp | Self::ByLine => Transport::Tcp,
            Self::Tls | Self::StockTls | Self::StockTlsWithGroups => Transport::Tls,
            Self::Udp | Self::OneQuery => Transport::Udp,
        }
    }
}

#[derive(Clone, Copy)]
pub enum Measure {
    Under(Load),
    DuringReloads(Load),
    Memory,
    Scaling,
}

pub struct Workload {
    pub id: &'static str,
    pub name: &'static str,
    pub listener: Listener,
    pub measure: Measure,
    /// The least that the best peer should cost, as a multiple of what ringway does.
    pub target: Option<f64>,
}

pub const ROUND_TRIPS: Load = Load::RoundTrips { connections: 128, size: 64 };
pub const CONNECTS: Load = Load::Connects { at_once: 16 };
pub const PACED: Load = Load::Paced { connections: 16, per_second: 10_000, beside_bulk: false };
const BESIDE_BULK: Load = Load::Paced { connections: 16, per_second: 10_000, beside_bulk: true };
const ONE_AT_A_TIME: Load = Load::RoundTrips { connections: 1, size: 64 };
const LARGE_MESSAGES: Load = Load::RoundTrips { connections: 16, size: 16 << 10 };
const UPLOADS: Load = Load::Bulk { streams: 4, is_upload: true };
const DOWNLOADS: Load = Load::Bulk { streams: 4, is_upload: false };

const fn row(id: &'static str, name: &'static str, at: Listener, measure: Measure) -> Workload {
    Workload { id, name, listener: at, measure, target: None }
}

const WORKLOADS: &[Workload] = {
    use Listener::{ByIp, ByLine, OneQuery, StockTls, StockTlsWithGroups, Tls, Udp};
    use Measure::{DuringReloads, Memory, Scaling, Under};
    &[
        row("tcp-single", "64 B round trip, 1 connection", ByIp, Under(ONE_AT_A_TIME)),
        row("tcp-round-trip", "64 B round trip, 128 connections", ByIp, Under(ROUND_TRIPS)),
        row("tcp-large", "16 KiB round trip, 16 connections", ByIp, Under(LARGE_MESSAGES)),
        row("tcp-connect", "new connection, by client IP", ByIp, Under(CONNECTS)),
        row("tcp-connect-line", "new connection, by first line", ByLine, Under(CONNECTS)),
        row("tcp-bulk-up", "bulk to the backend", ByIp, Under(UPLOADS)),
        row("tcp-bulk-down", "bulk to the client", ByIp, Under(DOWNLOADS)),
        row("tcp-memory", "idle connections", ByIp, Memory),
        row("tls-round-trip", "TLS, 64 B round trip", Tls, Under(ROUND_TRIPS)).aiming_at(1.15),
        row("tls-handshake", "TLS, full handshake", Tls, Under(CONNECTS)).aiming_at(1.15),
        row("tls-stock", "TLS, stock client's handshake", StockTls, Under(CONNECTS)),
        row("tls-stock-groups", "TLS, the same with `groups`", StockTlsWithGroups, Under(CONNECTS)),
        row("tls-bulk-up", "TLS, bulk to the backend", Tls, Under(UPLOADS)).aiming_at(1.4),
        row("tls-bulk-down", "TLS, bulk to the client", Tls, Under(DOWNLOADS)).aiming_at(1.4),
        row("tls-memory", "idle TLS connections", Tls, Memory).aiming_at(15.0),
        row("udp-round-trip", "UDP, 64 B round trip", Udp, Under(ROUND_TRIPS)).aiming_at(1.05),
        row("udp-query", "UDP, one-query session", OneQuery, Under(CONNECTS)).aiming_at(1.05),
        row("udp-memory", "idle UDP sessions", Udp, Memory).aiming_at(8.0),
        row("latency-alone", "latency alone", ByIp, Under(PACED)),
        row("latency-bulk", "latency beside bulk", ByIp, Under(BESIDE_BULK)),
        row("latency-reloads", "latency during reloads", ByIp, DuringReloads(PACED)),
        row("scaling", "ringway against itself", ByIp, Scaling),
    ]
};

impl Workload {
    const fn aiming_at(self, lead: f64) -> Self {
        Self { target: Some(lead), ..self }
    }

    fn answers_to(&self, word: &str) -> bool {
        word == "all" || self.id.contains(word) || self.name.contains(word)
    }
}

pub fn chosen(words: &[String]) -> Vec<&'static Workload> {
    let is_chosen = |workload: &&Workload| match words {
        [] => !matches!(workload.measure, Measure::Scaling),
        _ => words.iter().any(|word| workload.answers_to(word)),
    };
    WORKLOADS.iter().filter(is_chosen).collect()
}

/// Checks a word of `--rows`.
pub fn word(word: &str) -> Result<String, String> {
    if WORKLOADS.iter().any(|workload| workload.answers_to(word)) {
        return Ok(word.into());
    }
    Err(format!("no row has that in its id or name. The rows are:\n{}", listing()))
}

pub fn help() -> String {
    let how = "The rows to run, by any part of their ids or names, such as `tls,udp-memory`, or \
               `all`. The default is all but `scaling`";
    format!("{how}\n\n{}", listing())
}

fn listing() -> String {
    WORKLOADS.iter().map(|it| format!("  {:18}{}\n", it.id, it.name)).collect()
}
