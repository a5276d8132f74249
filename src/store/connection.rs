//! A connection to the server, which carries one request at a time.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use redis::{Cmd, ServerError, Value, cmd};
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::failure::Failure;
use crate::config::{self, Address, Endpoint, Nameserver};
use crate::discovery::dns;
use crate::net::descriptors::{Held, Use};
use crate::net::dial;
use crate::text::quoted;

/// For a connect, and for each answer.
const TIMEOUT: Duration = Duration::from_secs(2);
/// The scripts answer with less, whatever the store holds.
const MAX_ANSWER_LEN: u64 = 8 << 20;

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub struct Connection {
    stream: Box<dyn Stream>,
    settings: Arc<config::Store>,
    pub peer: Endpoint,
    _descriptor: Held,
}

impl Connection {
    /// Connects, logs in, and chooses the database.
    pub async fn open(settings: &Arc<config::Store>, to: &Address) -> Result<Self, Failure> {
        let mut connection = Self::connect(settings, to).await?;
        connection.log_in().await?;
        if settings.redis.database > 0 {
            connection.ask(cmd("SELECT").arg(settings.redis.database)).await?;
        }
        Ok(connection)
    }

    pub async fn connect(settings: &Arc<config::Store>, to: &Address) -> Result<Self, Failure> {
        let (mut stream, peer) = connect_to_any(to).await?;
        if settings.redis.uses_tls {
            stream = in_time(secure(stream, settings, to)).await??;
        }
        Ok(Self { stream, settings: settings.clone(), peer, _descriptor: Held::new(Use::Store, 1) })
    }

    pub async fn log_in(&mut self) -> Result<(), Failure> {
        let url = &self.settings.redis;
        let Some(password) = &url.password else { return Ok(()) };
        let mut login = cmd("AUTH");
        login.arg(url.user.as_deref()).arg(&password[..]);
        match self.send(&login).await? {
            Value::ServerError(error) => Err(login_failure(&error)),
            _ => Ok(()),
        }
    }

    pub async fn ask(&mut self, request: &Cmd) -> Result<Value, Failure> {
        let error = match self.send(request).await? {
            Value::ServerError(error) if error.code() == "NOSCRIPT" => {
                return Err(Failure::NoScript);
            }
            Value::ServerError(error) if is_too_many_clients(&error) => {
                return Err(Failure::TooManyClients);
            }
            Value::ServerError(error) => error,
            answer => return Ok(answer),
        };
        let mut words = format!("{} {}", error.code(), error.details().unwrap_or_default());
        if let Some(password) = self.settings.redis.password.as_ref().filter(|it| !it.is_empty()) {
            words = words.replace(&*String::from_utf8_lossy(password), "...");
        }
        Err(Failure::Refused(quoted(without_preamble(&words).trim_end())))
    }

    async fn send(&mut self, request: &Cmd) -> Result<Value, Failure> {
        in_time(async {
            self.stream.write_all(&request.get_packed_command()).await?;
            self.stream.flush().await?;
            let mut answer = (&mut self.stream).take(MAX_ANSWER_LEN);
            let parsed = redis::parse_redis_value_async(&mut Default::default(), &mut answer).await;
            parsed.map_err(|error| match error.is_io_error() && answer.limit() > 0 {
                true => Failure::Closed,
                false => Failure::Garbled,
            })
        })
        .await?
    }
}

/// A server may answer a login with an error that has nothing to do with it. Its words are never
/// passed on, since they may quote the password.
fn login_failure(error: &ServerError) -> Failure {
    match (error.code(), error.details().unwrap_or_default()) {
        _ if is_too_many_clients(error) => Failure::TooManyClients,
        (_, words) if words.contains("without any password configured") => Failure::NeedlessLogin,
        (code @ ("DENIED" | "LOADING" | "BUSY"), _) => Failure::Refused(quoted(code)),
        _ => Failure::Login,
    }
}

fn is_too_many_clients(error: &ServerError) -> bool {
    error.details().is_some_and(|words| words.starts_with("max number of clients"))
}

/// Redis 6.2 says where a script has failed before it says why, at more length than is quoted.
fn without_preamble(error: &str) -> &str {
    match error.rsplit_once(": ") {
        Some((_, cause)) if error.starts_with("ERR Error running script") => {
            cause.trim_start_matches('-')
        }
        _ => error,
    }
}

async fn in_time<T>(work: impl Future<Output = T>) -> Result<T, Failure> {
    timeout(TIMEOUT, work).await.map_err(|_| Failure::Silent)
}

/// A name is looked up for each connection, so a server that has moved is found.
pub async fn endpoints_of(address: &Address) -> Result<Vec<Endpoint>, Failure> {
    let Some(host) = address.host() else { return Ok(Vec::from_iter(address.endpoint().cloned())) };
    let answers = dns::first_answer(&[Nameserver::System], host, Vec::new()).await;
    Ok(answers.map_err(Failure::Name)?.iter().map(|answer| Endpoint::Tcp(answer.address)).collect())
}

async fn connect_to_any(address: &Address) -> Result<(Box<dyn Stream>, Endpoint), Failure> {
    let mut endpoints = endpoints_of(address).await?;
    // Some of them may be replicas, which refuse writes.
    fastrand::shuffle(&mut endpoints);
    let mut failure = Failure::Silent;
    for endpoint in &endpoints {
        match in_time(connect(endpoint)).await {
            Ok(Ok(stream)) => return Ok((stream, endpoint.clone())),
            Ok(Err(error)) => failure = error.into(),
            Err(silent) => failure = silent,
        }
    }
    Err(failure)
}

async fn connect(to: &Endpoint) -> io::Result<Box<dyn Stream>> {
    let Some(address) = to.tcp() else {
        let socket = dial::socket(to, None)?;
        dial::connect(&socket, to)?;
        return Ok(Box::new(UnixStream::from_std(socket.into())?));
    };
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    Ok(Box::new(stream))
}

async fn secure(
    stream: Box<dyn Stream>,
    settings: &config::Store,
    address: &Address,
) -> io::Result<Box<dyn Stream>> {
    let tls = &settings.tls;
    let given = tls.server_name.as_ref().map(|name| name.0.clone());
    let host = || Some(address.host()?.name.trim_end_matches('.').to_owned());
    let ip = || Some(address.endpoint()?.tcp()?.ip().to_string());
    let name = ServerName::try_from(given.or_else(host).or_else(ip).unwrap_or_default());
    let name = name.map_err(io::Error::other)?;
    let config = tls.client.get().map_err(io::Error::other)?.whole_connection_config();
    Ok(Box::new(TlsConnector::from(config).connect(name, stream).await?))
}
