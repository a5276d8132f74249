//! One description of a TCP connection or a UDP session, as the access log shows it.

use std::fmt::Display;
use std::net::SocketAddr;
use std::time::Duration;

use super::close::Party;
use super::key::ClientKey;
use crate::config::Protocol;
use crate::log::{self, Line};
use crate::pool::{Lease, Pool};
use crate::text::word;
use crate::tls;

/// A field is `None` if it does not apply, or if the client did not get that far.
pub struct ClientRecord<'a> {
    pub listener: &'a str,
    pub protocol: Protocol,
    /// A peer on a unix socket has no address.
    pub client: Option<SocketAddr>,
    pub tls: Option<tls::Version>,
    pub server_name: Option<&'a str>,
    pub cipher: Option<String>,
    /// The name on the client's certificate.
    pub client_name: Option<&'a str>,
    pub key: Option<&'a ClientKey>,
    pub pool: Option<&'a Pool>,
    pub lease: Option<&'a Lease>,
    pub bytes: Option<BothWays>,
    pub datagrams: Option<BothWays>,
    /// From the client's arrival until the attempt that worked began.
    pub wait: Option<Duration>,
    /// How long that attempt took.
    pub connect: Option<Duration>,
    pub duration: Option<Duration>,
}

#[derive(Clone, Copy)]
pub struct BothWays {
    pub from_client: u64,
    pub to_client: u64,
}

impl<'a> ClientRecord<'a> {
    /// For a client of which nothing more is known.
    pub fn new(listener: &'a str, protocol: Protocol, client: Option<SocketAddr>) -> Self {
        Self {
            listener,
            protocol,
            client,
            tls: None,
            server_name: None,
            cipher: None,
            client_name: None,
            key: None,
            pool: None,
            lease: None,
            bytes: None,
            datagrams: None,
            wait: None,
            connect: None,
            duration: None,
        }
    }

    /// Writes the access log's line. `closed_by` is `None` if ringway ended it.
    pub fn log(&self, mut line: Line, closed_by: Option<Party>, how: impl Display) {
        line.time();
        self.describe(&mut line);
        match closed_by {
            Some(party) => line.text("closed_by", word(party)),
            None => line.text("closed_by", "ringway"),
        }
        line.text("how", how);
        log::write_access(line);
    }

    fn describe(&self, line: &mut Line) {
        line.text("listener", self.listener);
        if self.protocol == Protocol::Udp {
            line.text("protocol", "udp");
        }
        line.text("client", client_text(self.client));
        if let Some(version) = self.tls {
            line.text("tls", word(version));
        }
        let of_tls = [
            ("server_name", self.server_name),
            ("cipher", self.cipher.as_deref()),
            ("client_name", self.client_name),
        ];
        for (name, value) in of_tls {
            if let Some(value) = value {
                line.text(name, value);
            }
        }
        if let Some((key, max_bytes)) = self.key.zip(log::key_bytes()) {
            line.text("key", key.shown(max_bytes));
        }
        if let Some(pool) = self.pool {
            line.text("pool", pool.name());
        }
        if let Some(lease) = self.lease {
            line.text("backend", lease.backend_name());
            line.text("why", word(lease.why()));
        }
        if let Some(bytes) = self.bytes {
            line.number("bytes_from_client", bytes.from_client);
            line.number("bytes_to_client", bytes.to_client);
        }
        if let Some(datagrams) = self.datagrams {
            line.number("datagrams_from_client", datagrams.from_client);
            line.number("datagrams_to_client", datagrams.to_client);
        }
        let spans =
            [("wait_ms", self.wait), ("connect_ms", self.connect), ("duration_ms", self.duration)];
        for (name, span) in spans {
            if let Some(span) = span {
                line.number(name, span.as_micros() as f64 / 1000.0);
            }
        }
    }
}

/// What the logs call a client.
pub fn client_text(address: Option<SocketAddr>) -> impl Display {
    std::fmt::from_fn(move |f| match address {
        Some(address) => write!(f, "{address}"),
        None => f.write_str("unix"),
    })
}
