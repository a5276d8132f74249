//! One check of one backend.

use std::io;
use std::sync::Arc;

use tokio::time::{Instant, sleep};

use super::connection::{Connection, before};
use super::failure::Failure;
use super::secrets::Secrets;
use super::{http, mysql, postgres, steps, udp};
use crate::config::{self, BackendTls, Endpoint, HealthCheck, Protocol};
use crate::net::dial;
use crate::pool::Backend;
use crate::preread::proxy_header::{self, Ends, Version};

pub struct Probe<'a> {
    pub backend: &'a Backend,
    pub pool: &'a config::Pool,
    pub rule: &'a HealthCheck,
    /// How many checks came before. They take the `source` addresses in turn.
    pub turn: usize,
    pub deadline: Instant,
    pub entry: Entry,
}

/// What a check needs of its backend's entry in the file.
#[derive(Default)]
pub struct Entry {
    check_port: Option<u16>,
    /// The name that the backend's address was found by.
    host_name: Option<Arc<str>>,
}

impl Entry {
    pub fn of(entry: &config::Backend) -> Self {
        Self {
            check_port: entry.check_port.map(|port| port.0 as u16),
            host_name: entry.host_name(),
        }
    }
}

pub struct Outcome {
    pub verdict: io::Result<()>,
    /// Why the backend turned the check away, though it passed.
    pub refusal: Option<String>,
    /// The connection, if the backend may have more to say on it.
    pub unfinished: Option<Connection>,
}

impl From<io::Result<()>> for Outcome {
    fn from(verdict: io::Result<()>) -> Self {
        Self { verdict, refusal: None, unfinished: None }
    }
}

impl Probe<'_> {
    pub async fn run(&self, memory: &mut mysql::Memory) -> Outcome {
        let target = self.target();
        if self.rule.protocol == Protocol::Udp {
            return Box::pin(self.run_over_udp(&target)).await.into();
        }
        let mut connection = match self.connect(&target).await {
            Ok(Some(connection)) => connection,
            other => return other.map(drop).into(),
        };
        let header = self.proxy_header(&connection, &target).unwrap_or_default();
        match self.tls() {
            None => connection.put_first(header),
            Some(tls) => {
                let verdict = Box::pin(self.secure(&mut connection, tls, header)).await;
                if verdict.is_err() || !self.exchanges_bytes() {
                    return verdict.into();
                }
            }
        }
        let server = http::Server { name: self.entry.host_name.as_deref(), address: &target };
        // On the heap, or every backend's task would have room for the largest kind of check.
        let result = Box::pin(converse(&mut connection, self.rule, server, memory)).await;
        let unfinished = self.exchanges_bytes().then_some(connection);

        let explain = |failure: Failure| failure.explain(&Secrets::of(self.rule));
        match result {
            Ok(refusal) => {
                let refusal = refusal.map(|refusal| explain(refusal).to_string());
                Outcome { verdict: Ok(()), refusal, unfinished }
            }
            Err(failure) => Outcome { verdict: Err(explain(failure)), refusal: None, unfinished },
        }
    }

    fn exchanges_bytes(&self) -> bool {
        self.rule.awaits_answer() || self.rule.speaks()
    }

    fn tls(&self) -> Option<&BackendTls> {
        match &self.rule.tls {
            Some(own) => own.as_ref(),
            // A separate port is not the service that the pool's settings are about.
            None => self.pool.tls.as_ref().filter(|_| self.is_on_own_port()),
        }
    }

    /// `header` goes before the handshake.
    async fn secure(
        &self,
        connection: &mut Connection,
        tls: &BackendTls,
        header: Vec<u8>,
    ) -> io::Result<()> {
        let ip = self.backend.address.tcp().map(|address| address.ip());
        let handshake = tls.connect(self.entry.host_name.as_deref(), ip, None, header);
        connection.shake_hands(handshake.map_err(io::Error::other)?).await?;
        if self.exchanges_bytes() { Ok(()) } else { connection.await_tls_verdict().await }
    }

    async fn run_over_udp(&self, target: &Endpoint) -> io::Result<()> {
        let address = target.inet().ok_or(io::ErrorKind::Unsupported)?;
        let has_header = *self.pool.send_proxy == Some(Version::V2) && self.is_on_own_port();
        let header = if has_header { proxy_header::encode(Version::V2, None) } else { Vec::new() };
        let open = |source| udp::Exchange::open(address, source, header.clone(), self.deadline);
        let exchange = dial::from_any_source(self.pool, Some(address), self.turn, open)?;
        let result = exchange.check(&self.rule.steps()).await;
        result.map_err(|failure| failure.explain(&Secrets::of(self.rule)))
    }

    /// Whether it goes where clients do, and shares their backlog.
    pub fn is_on_own_port(&self) -> bool {
        self.target() == self.backend.address
    }

    fn target(&self) -> Endpoint {
        let port = self.entry.check_port.or(self.rule.port.map(|port| port.0 as u16));
        match (self.backend.address.tcp(), port) {
            (Some(mut address), Some(port)) => {
                address.set_port(port);
                Endpoint::Tcp(address)
            }
            _ => self.backend.address.clone(),
        }
    }

    /// `None` if the check has passed with no connection.
    async fn connect(&self, target: &Endpoint) -> io::Result<Option<Connection>> {
        let open = |source| {
            let socket = dial::socket(target, source)?;
            dial::connect(&socket, target).map(|()| socket)
        };
        // A unix socket with a full backlog has somebody listening. If that is not all that the
        // check asks, it has until its time-out to make room.
        let socket = loop {
            match dial::from_any_source(self.pool, target.tcp(), self.turn, open) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                result => break result?,
            }
            if !self.rule.awaits_answer() {
                return Ok(None);
            }
            before(self.deadline, sleep(dial::BUSY_PAUSE)).await?;
        };
        Connection::establish(socket, self.deadline).await.map(Some)
    }

    fn proxy_header(&self, connection: &Connection, target: &Endpoint) -> Option<Vec<u8>> {
        // A separate port is not the service that expects the header.
        let version = self.pool.send_proxy.filter(|_| self.is_on_own_port())?;
        // Version 2 has a header for a proxy's own connections; version 1 gives their real
        // addresses, which more servers take than `UNKNOWN`.
        let ends = match (version, connection.local_address(), target.tcp()) {
            (Version::V1, Some(source), Some(destination)) => Some(Ends { source, destination }),
            _ => None,
        };
        Some(proxy_header::encode(version, ends))
    }
}

/// An arm for each kind of check. A pass may come with a refusal that does not count.
pub async fn converse(
    connection: &mut Connection,
    rule: &HealthCheck,
    server: http::Server<'_>,
    memory: &mut mysql::Memory,
) -> Result<Option<Failure>, Failure> {
    match rule {
        HealthCheck { postgres: Some(login), .. } => {
            return postgres::check(connection, login).await;
        }
        HealthCheck { mysql: Some(login), .. } => {
            return mysql::check(connection, login, memory).await;
        }
        HealthCheck { http: Some(request), .. } => http::check(connection, request, server).await?,
        _ => steps::check(connection, &rule.steps()).await?,
    }
    Ok(None)
}
