//! A connection to the server, which carries one request at a time.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use redis::{Cmd, Value, cmd};
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::failure::Failure;
use crate::config::{self, Endpoint, Nameserver, RedisUrl};
use crate::discovery::dns;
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
}

impl Connection {
    /// Connects, logs in, and chooses the database.
    pub async fn open(settings: &Arc<config::Store>) -> Result<Self, Failure> {
        let url = &settings.redis;
        let mut stream = connect_to_any(url).await?;
        if url.uses_tls {
            stream = in_time(secure(stream, settings)).await??;
        }
        let mut connection = Self { stream, settings: settings.clone() };
        if let Some(password) = &url.password {
            let mut login = cmd("AUTH");
            login.arg(url.user.as_deref()).arg(&password[..]);
            // What it says may quote the password.
            if let Value::ServerError(_) = connection.send(&login).await? {
                return Err(Failure::Login);
            }
        }
        if url.database > 0 {
            connection.ask(cmd("SELECT").arg(url.database)).await?;
        }
        Ok(connection)
    }

    pub async fn ask(&mut self, request: &Cmd) -> Result<Value, Failure> {
        let error = match self.send(request).await? {
            Value::ServerError(error) if error.code() == "NOSCRIPT" => {
                return Err(Failure::NoScript);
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
async fn connect_to_any(url: &RedisUrl) -> Result<Box<dyn Stream>, Failure> {
    let mut endpoints = Vec::from_iter(url.address.endpoint().cloned());
    if let Some(host) = url.address.host() {
        let answers = dns::first_answer(&[Nameserver::System], host, Vec::new()).await;
        let answers = answers.map_err(Failure::Name)?;
        endpoints.extend(answers.into_iter().map(|answer| Endpoint::Tcp(answer.address)));
        // Some of them may be replicas, which refuse writes.
        fastrand::shuffle(&mut endpoints);
    }
    let mut failure = Failure::Silent;
    for endpoint in &endpoints {
        match in_time(connect(endpoint)).await {
            Ok(Ok(stream)) => return Ok(stream),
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

async fn secure(stream: Box<dyn Stream>, settings: &config::Store) -> io::Result<Box<dyn Stream>> {
    let tls = &settings.tls;
    let address = &settings.redis.address;
    let given = tls.server_name.as_ref().map(|name| name.0.clone());
    let host = || Some(address.host()?.name.trim_end_matches('.').to_owned());
    let ip = || Some(address.endpoint()?.tcp()?.ip().to_string());
    let name = ServerName::try_from(given.or_else(host).or_else(ip).unwrap_or_default());
    let name = name.map_err(io::Error::other)?;
    let config = tls.client.get().map_err(io::Error::other)?.whole_connection_config();
    Ok(Box::new(TlsConnector::from(config).connect(name, stream).await?))
}
