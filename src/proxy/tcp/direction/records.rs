//! A direction with TLS at either end, or at both.

use rustix::io::Errno;

use super::{BUFFER, Direction, FailedSocket, READS_PER_TURN, Scratch, StreamEnd};
use crate::clock::Time;
use crate::proxy::tcp::side::Side;
use crate::tls::{Fault, Reading};

/// In bulk the system calls cost more than the cipher, so each takes many records.
const MAX_READ: usize = 256 << 10;

/// A worker's buffers for TLS records. No page of them is touched until a connection has TLS.
pub struct RecordBuffers {
    received: Box<[u8]>,
    plain: Box<[u8]>,
    sealed: Vec<u8>,
}

impl Default for RecordBuffers {
    fn default() -> Self {
        let zeros = || vec![0; MAX_READ].into();
        Self { received: zeros(), plain: zeros(), sealed: Vec::new() }
    }
}

impl Direction {
    /// Reads once and writes once. Returns how many of a turn's reads that counts for.
    pub(super) fn copy_records(
        &mut self,
        from: &mut Side,
        to: &mut Side,
        scratch: &mut Scratch,
    ) -> Result<u32, FailedSocket> {
        let buffers = &mut scratch.records;
        // What `to` does not take has to be kept, so no more is read than it has room for.
        let room = if self.bulk { to.room_to_write().clamp(BUFFER, MAX_READ) } else { BUFFER };
        let count =
            self.read_plain(from, room, buffers, scratch.now).map_err(|_| FailedSocket::Source)?;
        let mut bytes = &buffers.plain[..count];
        if let Some(session) = &mut to.tls {
            buffers.sealed.clear();
            session.seal(bytes, &mut buffers.sealed).map_err(|_| FailedSocket::Sink)?;
            bytes = &buffers.sealed;
        }
        let is_large = count >= BUFFER / 4;
        if is_large {
            to.expect_bulk();
        }
        self.send(bytes, to).map_err(|_| FailedSocket::Sink)?;
        self.bulk = is_large && !self.has_unsent();
        // The records before one that fails are good, and have gone on.
        if from.tls_fault().is_some() {
            return Err(FailedSocket::Source);
        }
        Ok(if count > BUFFER { READS_PER_TURN } else { 1 })
    }

    pub(super) fn read_records_ahead(
        &mut self,
        from: &mut Side,
        scratch: &mut Scratch,
    ) -> Result<(), Errno> {
        let count = self.read_plain(from, BUFFER, &mut scratch.records, scratch.now)?;
        self.keep(&scratch.records.plain[..count]);
        if from.tls_fault().is_some() { Err(Errno::PROTO) } else { Ok(()) }
    }

    /// Reads until it has `room` bytes, counting those of an unfinished record. Returns how much
    /// plain text is then in `buffers`.
    fn read_plain(
        &mut self,
        from: &mut Side,
        room: usize,
        buffers: &mut RecordBuffers,
        now: Time,
    ) -> Result<usize, Errno> {
        let Some(session) = &from.tls else {
            let read = from.read(&mut buffers.plain[..room])?;
            return Ok(self.note_read(read.unwrap_or(0), read == Some(0)));
        };
        let kept = session.unopened().len();
        let wire = &mut buffers.received[..room.max(kept).min(MAX_READ)];
        wire.get_mut(..kept).ok_or(Errno::OVERFLOW)?.copy_from_slice(session.unopened());
        // Whole records are opened first, so that there is always room for more.
        let read = if session.has_record() { None } else { from.read(&mut wire[kept..])? };

        let Some(session) = &mut from.tls else { return Ok(0) };
        let count = session.open(&wire[..kept + read.unwrap_or(0)], &mut buffers.plain, now);
        if read == Some(0) {
            session.note_end();
        }
        from.readable |= session.has_record();
        Ok(self.note_read(count, read == Some(0) || session.reading() == Reading::Closed))
    }

    fn note_read(&mut self, count: usize, has_ended: bool) -> usize {
        self.bytes += count as u64;
        if has_ended {
            self.end = StreamEnd::Seen;
        }
        count
    }

    /// Seals what was read ahead, now that its socket has keys.
    pub fn seal_unsent(&mut self, to: &mut Side) -> Result<(), Fault> {
        if let Some(session) = &mut to.tls {
            let mut sealed = Vec::new();
            session.seal(self.buffered(), &mut sealed)?;
            self.replace_front(self.buffered().len(), &sealed);
        }
        Ok(())
    }

    /// Sends `to` its last record, if it has TLS and is not owed bytes before that.
    pub fn send_last_record(&mut self, to: &mut Side) {
        if let Some(session) = to.tls.as_mut().filter(|_| !self.has_unsent()) {
            let mut sealed = Vec::new();
            session.shut(&mut sealed);
            // It fails only on a socket that has been reset, which its own event reports.
            self.send(&sealed, to).ok();
        }
    }
}
