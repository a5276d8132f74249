//! One direction of a connection.

mod records;

use std::net::Shutdown;

use rustix::io::Errno;

pub use records::RecordBuffers;

use super::pipe::{Pipe, Pipes};
use super::side::Side;
use crate::clock::Time;
use crate::net::sys::memory;

/// The size of a worker's one buffer. A read that fills it turns its direction to `splice`; below
/// that, copying is cheaper than the extra system calls.
pub const BUFFER: usize = 32 << 10;
/// A `splice` that brings less than this turns the direction back to copying.
const SMALL_SPLICE: usize = BUFFER / 4;
/// Reads in one turn, so that a bulk stream cannot keep a chatty one waiting. A `splice` uses all.
const READS_PER_TURN: u32 = 4;

/// What a worker lends to whichever connection it is serving.
pub struct Scratch {
    pub buffer: Box<[u8]>,
    pub records: RecordBuffers,
    pub pipes: Pipes,
    pub now: Time,
    /// The cryptography of a handshake takes as long as hundreds of round trips, so it has a
    /// part of each turn to itself.
    pub is_turn_of_handshakes: bool,
    /// Set during an upgrade, once the new process has taken over the pools.
    pub is_switched: bool,
}

impl Default for Scratch {
    fn default() -> Self {
        Self {
            buffer: vec![0; BUFFER].into(),
            records: RecordBuffers::default(),
            pipes: Pipes::default(),
            now: Time::now(),
            is_turn_of_handshakes: false,
            is_switched: false,
        }
    }
}

/// Bytes that were read and that the other socket has not taken yet. While there are any, no more
/// are read: that is the back-pressure. For a socket with TLS they are sealed already.
#[derive(Default)]
pub enum Unsent {
    #[default]
    Nothing,
    Buffer {
        bytes: Vec<u8>,
        sent: usize,
    },
    Pipe(Pipe),
}

impl Unsent {
    pub fn buffer(bytes: Vec<u8>) -> Self {
        if bytes.is_empty() { Self::Nothing } else { Self::Buffer { bytes, sent: 0 } }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum StreamEnd {
    #[default]
    Open,
    /// The source has ended its stream.
    Seen,
    /// The other socket has been told.
    Passed,
}

#[derive(Default)]
pub struct Direction {
    pub unsent: Unsent,
    pub end: StreamEnd,
    /// All that was read from the source; under TLS, as plain text.
    pub bytes: u64,
    bulk: bool,
}

/// What one turn did.
#[derive(Default)]
pub struct Turn {
    /// Nothing had moved for a while before it.
    pub follows_stall: bool,
    pub spliced: u64,
    /// It wrote bytes that had waited, or read a part of a record.
    pub made_progress: bool,
    /// It stopped only because its time was up.
    pub unfinished: bool,
}

/// Which socket failed.
#[derive(Clone, Copy)]
pub enum FailedSocket {
    Source,
    Sink,
}

impl Direction {
    pub fn new(unsent: Unsent, end: StreamEnd, bytes: u64) -> Self {
        Self { unsent, end, bytes, bulk: false }
    }

    pub fn has_unsent(&self) -> bool {
        !matches!(self.unsent, Unsent::Nothing)
    }

    /// Whether the source has ended and all its bytes have been delivered.
    pub fn is_over(&self) -> bool {
        self.end != StreamEnd::Open && !self.has_unsent()
    }

    pub fn pass_end(&mut self, to: &Side) {
        self.end = StreamEnd::Passed;
        // It fails only on a socket that has been reset, which its own event reports.
        to.socket.shutdown(Shutdown::Write).ok();
    }

    /// Moves bytes until a socket would block or the turn is over.
    #[inline]
    pub fn pump(
        &mut self,
        from: &mut Side,
        to: &mut Side,
        scratch: &mut Scratch,
        turn: &mut Turn,
    ) -> Result<(), FailedSocket> {
        let mut reads = 0;
        loop {
            if self.has_unsent() {
                let sent = self.flush(to, &mut scratch.pipes, turn.follows_stall);
                turn.made_progress |= sent.map_err(|_| FailedSocket::Sink)? > 0;
            }
            if self.has_unsent() || self.end != StreamEnd::Open || !from.readable {
                return Ok(());
            }
            if reads >= READS_PER_TURN {
                turn.unfinished = true;
                return Ok(());
            }
            if from.tls.is_some() || to.tls.is_some() {
                let unopened = from.unopened();
                reads += self.copy_records(from, to, scratch)?;
                turn.made_progress |= from.unopened() > unopened;
                continue;
            }
            match self.splice_in(from, scratch).map_err(|_| FailedSocket::Source)? {
                // Only a read can tell an end of stream or an empty socket from an urgent byte.
                0 => {
                    self.copy(from, to, &mut scratch.buffer)?;
                    reads += 1;
                }
                count => {
                    turn.spliced += count as u64;
                    reads += READS_PER_TURN;
                }
            }
        }
    }

    #[inline]
    fn splice_in(&mut self, from: &Side, scratch: &mut Scratch) -> Result<usize, Errno> {
        if !self.bulk {
            return Ok(0);
        }
        let Some(mut pipe) = scratch.pipes.take(scratch.now) else { return Ok(0) };
        let count = pipe.fill(from)?;
        if count == 0 {
            scratch.pipes.give_back(pipe);
        } else {
            self.bytes += count as u64;
            self.bulk = count >= SMALL_SPLICE;
            self.unsent = Unsent::Pipe(pipe);
        }
        Ok(count)
    }

    #[inline]
    fn copy(
        &mut self,
        from: &mut Side,
        to: &mut Side,
        buffer: &mut [u8],
    ) -> Result<(), FailedSocket> {
        match from.read(buffer).map_err(|_| FailedSocket::Source)? {
            None => {}
            Some(0) => self.end = StreamEnd::Seen,
            Some(count) => {
                self.bytes += count as u64;
                self.bulk = count == buffer.len();
                if self.bulk {
                    to.expect_bulk();
                }
                self.send(&buffer[..count], to).map_err(|_| FailedSocket::Sink)?;
            }
        }
        Ok(())
    }

    /// Keeps what `to` does not take. Nothing must be unsent before.
    #[inline]
    fn send(&mut self, bytes: &[u8], to: &mut Side) -> Result<(), Errno> {
        let sent = to.write(bytes)?;
        if sent < bytes.len() {
            self.unsent = Unsent::buffer(bytes[sent..].into());
        }
        Ok(())
    }

    /// Returns how many of the unsent bytes `to` took. After a stall, an emptied buffer's memory goes
    /// back to the system. A stream that flows would only have to ask for those pages again.
    pub fn flush(
        &mut self,
        to: &mut Side,
        pipes: &mut Pipes,
        follows_stall: bool,
    ) -> Result<usize, Errno> {
        let (count, left) = match &mut self.unsent {
            Unsent::Nothing => return Ok(0),
            Unsent::Buffer { bytes, sent } => {
                let count = to.write(&bytes[*sent..])?;
                *sent += count;
                (count, bytes.len() - *sent)
            }
            Unsent::Pipe(pipe) => (pipe.drain(to)?, pipe.held()),
        };
        if left == 0 {
            match std::mem::take(&mut self.unsent) {
                Unsent::Pipe(pipe) => pipes.give_back(pipe),
                Unsent::Buffer { mut bytes, .. } if follows_stall => {
                    memory::release_pages(&mut bytes)
                }
                _ => {}
            }
        }
        Ok(count)
    }

    /// Drops the unsent bytes of a connection that has ended, and gives their memory back.
    pub fn release_unsent(&mut self) {
        if let Unsent::Buffer { bytes, .. } = &mut std::mem::take(&mut self.unsent) {
            memory::release_pages(bytes);
        }
    }

    /// Reads once and keeps the bytes, while there is nowhere to send them.
    pub fn read_ahead(&mut self, from: &mut Side, scratch: &mut Scratch) -> Result<(), Errno> {
        if from.tls.is_some() {
            return self.read_records_ahead(from, scratch);
        }
        match from.read(&mut scratch.buffer)? {
            None => {}
            Some(0) => self.end = StreamEnd::Seen,
            Some(count) => {
                self.bytes += count as u64;
                self.keep(&scratch.buffer[..count]);
            }
        }
        Ok(())
    }

    fn keep(&mut self, more: &[u8]) {
        match &mut self.unsent {
            Unsent::Buffer { bytes, .. } => bytes.extend_from_slice(more),
            unsent => *unsent = Unsent::buffer(more.into()),
        }
    }

    /// The unsent bytes, unless they are in a pipe.
    pub fn buffered(&self) -> &[u8] {
        match &self.unsent {
            Unsent::Buffer { bytes, sent } => &bytes[*sent..],
            _ => &[],
        }
    }

    /// Replaces the first `count` buffered bytes by `with`.
    pub fn replace_front(&mut self, count: usize, with: &[u8]) {
        self.unsent = Unsent::buffer([with, &self.buffered()[count..]].concat());
    }
}
