//! A check's connection, on which nothing waits past the check's deadline.

use std::io;
use std::net::SocketAddr;

use socket2::Socket;
use tokio::time::{Instant, timeout_at};

use super::failure::Failure;
use super::stream::Stream;
use crate::tls::Handshake;

/// No more than this is searched for what a check expects.
pub const MAX_BYTES_KEPT: usize = 16 << 10;
/// Nor is more than this read in all.
const MAX_BYTES_READ: usize = 1 << 20;

pub struct Connection {
    stream: Stream,
    deadline: Instant,
    /// Goes out with the first request.
    unsent: Vec<u8>,
    /// Read from the socket, and not yet taken by the check.
    received: Vec<u8>,
    total_read: usize,
}

impl Connection {
    /// Waits for a socket that has begun to connect. Only this fails with `TimedOut`.
    pub async fn establish(socket: Socket, deadline: Instant) -> io::Result<Self> {
        let stream = before(deadline, Stream::connected(socket)).await;
        let stream = stream.map_err(|late| io::Error::new(io::ErrorKind::TimedOut, late))??;
        Ok(Self { stream, deadline, unsent: Vec::new(), received: Vec::new(), total_read: 0 })
    }

    pub fn local_address(&self) -> Option<SocketAddr> {
        self.stream.local_address()
    }

    pub async fn shake_hands(&mut self, handshake: Handshake) -> io::Result<()> {
        before(self.deadline, self.stream.shake_hands(handshake)).await?
    }

    /// In TLS 1.3 a server judges a client's certificate once the client is done. Its verdict
    /// comes before its answer to a close.
    pub async fn await_tls_verdict(&mut self) -> io::Result<()> {
        before(self.deadline, self.stream.shut()).await?.ok();
        // A server need not answer a close, and may well reset after one.
        self.receive().await.ok();
        self.stream.tls_alert().map_or(Ok(()), |alert| Err(io::Error::other(alert)))
    }

    /// Has `header` sent in one packet with the first request.
    pub fn put_first(&mut self, header: Vec<u8>) {
        self.unsent = header;
    }

    pub async fn send(&mut self, request: &[u8]) -> io::Result<()> {
        self.unsent.extend_from_slice(request);
        let bytes = std::mem::take(&mut self.unsent);
        before(self.deadline, self.stream.send(&bytes)).await?
    }

    /// Takes the answer up to the end of `wanted`.
    pub async fn read_through(&mut self, wanted: &[u8]) -> Result<Vec<u8>, Failure> {
        loop {
            if let Some(start) = memchr::memmem::find(&self.received, wanted) {
                return Ok(self.received.drain(..start + wanted.len()).collect());
            }
            self.receive_more().await?;
        }
    }

    /// The next `N` bytes, which stay to be read.
    pub async fn peek<const N: usize>(&mut self) -> Result<[u8; N], Failure> {
        loop {
            if let Some(start) = self.received.first_chunk() {
                return Ok(*start);
            }
            self.receive_more().await?;
        }
    }

    /// Takes the next `count` bytes. A count beyond what is kept fails at once.
    pub async fn read_exactly(&mut self, count: usize) -> Result<Vec<u8>, Failure> {
        if count > MAX_BYTES_KEPT {
            return Err(self.unexpected());
        }
        while self.received.len() < count {
            self.receive_more().await?;
        }
        Ok(self.received.drain(..count).collect())
    }

    /// Takes up to `most` bytes, and none only at the end of the stream.
    pub async fn read_some(&mut self, most: usize) -> io::Result<Vec<u8>> {
        if self.received.is_empty() {
            self.receive().await?;
        }
        Ok(self.received.drain(..most.min(self.received.len())).collect())
    }

    pub fn is_late(&self) -> bool {
        Instant::now() >= self.deadline
    }

    /// Closing a socket on bytes that are unread, or yet to come, resets the backend. So it is given
    /// the chance to close first, until `latest` or the check's deadline.
    pub async fn close(mut self, latest: Instant) {
        self.deadline = self.deadline.min(latest);
        if matches!(before(self.deadline, self.stream.shut()).await, Ok(Ok(()))) {
            while self.read_some(MAX_BYTES_KEPT).await.is_ok_and(|bytes| !bytes.is_empty()) {}
        }
    }

    /// For when what has come is not yet what the check needs.
    async fn receive_more(&mut self) -> Result<(), Failure> {
        if self.received.len() == MAX_BYTES_KEPT {
            return Err(self.unexpected());
        }
        match self.receive().await {
            Ok(0) => Err(self.unexpected()),
            Ok(_) => Ok(()),
            // Where the limit fell says nothing of the answer.
            Err(error) if self.total_read >= MAX_BYTES_READ => Err(error.into()),
            Err(error) => Err(Failure::from(error).having_read(&self.received)),
        }
    }

    /// Returns how many bytes came, which is 0 at the end of the stream.
    async fn receive(&mut self) -> io::Result<usize> {
        if self.total_read >= MAX_BYTES_READ {
            return Err(io::Error::other("the answer is too long"));
        }
        let room = MAX_BYTES_KEPT - self.received.len();
        let bytes = before(self.deadline, self.stream.receive(room)).await??;
        self.received.extend_from_slice(&bytes);
        self.total_read += bytes.len();
        Ok(bytes.len())
    }

    /// The failure for bytes that have come and are of no use.
    pub fn unexpected(&self) -> Failure {
        match self.received.is_empty() {
            true => Failure::new("closed without an answer"),
            false => Failure::quoting("unexpected answer", &self.received),
        }
    }
}

/// Fails the check if `work` has not ended by `deadline`.
pub async fn before<T>(deadline: Instant, work: impl Future<Output = T>) -> io::Result<T> {
    timeout_at(deadline, work).await.map_err(|_| io::Error::other("the check timed out"))
}
