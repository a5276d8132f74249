//! The check by an HTTP request.

use std::io;
use std::net::SocketAddr;

use super::connection::{Connection, MAX_BYTES_KEPT};
use super::failure::Failure;
use crate::config::{Endpoint, HttpCheck};

/// Whom a request goes to.
pub struct Server<'a> {
    /// The backend's host name, if it has one.
    pub name: Option<&'a str>,
    pub address: &'a Endpoint,
}

impl Server<'_> {
    fn host(&self) -> String {
        match (self.name, self.address.tcp()) {
            (Some(name), Some(address)) => format!("{name}:{}", address.port()),
            // A scope means nothing to the server.
            (None, Some(address)) => SocketAddr::new(address.ip(), address.port()).to_string(),
            (_, None) => "localhost".into(),
        }
    }
}

/// How the end of an answer's body is told.
enum Framing {
    Length(usize),
    Chunked,
    UntilClose,
}

pub async fn check(
    connection: &mut Connection,
    rule: &HttpCheck,
    server: Server<'_>,
) -> Result<(), Failure> {
    connection.send(request(rule, &server).as_bytes()).await?;
    let status = final_status(connection).await?;
    // All of it is read for the server's sake, but its end need not come for the check to pass.
    let mut body = Vec::new();
    let ending = read_rest(connection, status, &mut body).await;
    if !rule.accepts(status) {
        return Err(Failure::new(format!("http status {status}")));
    }
    let Some(wanted) = &rule.body else { return Ok(()) };
    if memchr::memmem::find(&body, &wanted.payload()).is_some() {
        return Ok(());
    }
    Err(match ending {
        Err(failure) => failure.having_read(&body),
        Ok(()) if body.is_empty() => Failure::new("the body is empty"),
        Ok(()) => Failure::quoting("unexpected body", &body),
    })
}

fn request(rule: &HttpCheck, server: &Server) -> String {
    let path = &rule.path.0;
    let host = rule.host.as_ref().map_or_else(|| server.host(), |host| host.0.clone());
    format!(
        "GET {path} HTTP/1.1\r\nHost: {host}\r\nUser-Agent: ringway\r\nConnection: close\r\n\r\n"
    )
}

/// Steps over interim answers, such as 103 Early Hints. After 101 there is no more HTTP.
async fn final_status(connection: &mut Connection) -> Result<u16, Failure> {
    loop {
        let line = connection.read_through(b"\n").await?;
        let Some(status) = status_in(&line) else {
            return Err(Failure::quoting("the answer is not http", &line));
        };
        if !matches!(status, 100 | 102..200) {
            return Ok(status);
        }
        read_headers(connection).await?;
    }
}

fn status_in(line: &[u8]) -> Option<u16> {
    let mut words = line.split(u8::is_ascii_whitespace);
    words.next().filter(|version| version.starts_with(b"HTTP/"))?;
    let code = words.next().filter(|code| code.len() == 3)?;
    str::from_utf8(code).ok()?.parse().ok()
}

/// Leaves the start of the body in `kept`, also when it fails.
async fn read_rest(
    connection: &mut Connection,
    status: u16,
    kept: &mut Vec<u8>,
) -> Result<(), Failure> {
    match read_headers(connection).await? {
        _ if matches!(status, 101 | 204 | 304) => {}
        Framing::Length(length) => read_body(connection, length, kept).await?,
        Framing::Chunked => read_chunks(connection, kept).await?,
        Framing::UntilClose => read_body(connection, usize::MAX, kept).await?,
    }
    Ok(())
}

async fn read_headers(connection: &mut Connection) -> Result<Framing, Failure> {
    let mut framing = Framing::UntilClose;
    loop {
        let line = read_line(connection).await?;
        if line.is_empty() {
            return Ok(framing);
        }
        match (line.split_once(':'), &framing) {
            (Some(("transfer-encoding", value)), _) if value.ends_with("chunked") => {
                framing = Framing::Chunked;
            }
            (Some(("content-length", value)), Framing::UntilClose) => {
                framing = value.trim().parse().map_or(Framing::UntilClose, Framing::Length);
            }
            _ => {}
        }
    }
}

/// Reads `length` bytes, or as many as come before the end of the stream.
async fn read_body(
    connection: &mut Connection,
    mut length: usize,
    kept: &mut Vec<u8>,
) -> io::Result<()> {
    while length > 0 {
        let piece = connection.read_some(length).await?;
        if piece.is_empty() {
            break;
        }
        length -= piece.len();
        let room = MAX_BYTES_KEPT - kept.len();
        kept.extend(piece.into_iter().take(room));
    }
    Ok(())
}

async fn read_chunks(connection: &mut Connection, kept: &mut Vec<u8>) -> Result<(), Failure> {
    loop {
        let line = read_line(connection).await?;
        let digits = line.split_once(';').map_or(&*line, |(digits, _extension)| digits);
        let Ok(size) = usize::from_str_radix(digits.trim(), 16) else {
            return Err(Failure::quoting("a chunk has no size", line.as_bytes()));
        };
        if size == 0 {
            // Trailers end as headers do.
            return read_headers(connection).await.map(drop);
        }
        read_body(connection, size, kept).await?;
        read_line(connection).await?;
    }
}

/// In lower case, and without its end.
async fn read_line(connection: &mut Connection) -> Result<String, Failure> {
    let line = connection.read_through(b"\n").await?;
    Ok(String::from_utf8_lossy(line.trim_ascii_end()).to_ascii_lowercase())
}
