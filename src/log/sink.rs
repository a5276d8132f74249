//! A bounded buffer of lines, and the thread that writes them out.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tracing::warn;

use super::REPEATS;

/// About 10,000 access lines.
const CAPACITY: usize = 2 << 20;
/// Under load the writer gathers lines this long, so that workers seldom have to wake it.
const GATHER: Duration = Duration::from_millis(5);

/// A reader that takes nothing for this long is given up, if the log has moved on to another file.
const STALL: Timespec = Timespec { tv_sec: 1, tv_nsec: 0 };

pub struct Sink(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    filled: Condvar,
    emptied: Condvar,
}

#[derive(Default)]
struct State {
    lines: Vec<u8>,
    target: Option<Arc<File>>,
    is_writing: bool,
    dropped: u64,
    /// How many of those the main log has been told of.
    reported: u64,
}

impl Sink {
    pub fn start(name: &'static str, target: Option<File>) -> Self {
        let sink = Self(Arc::default());
        sink.redirect(target);
        let shared = sink.0.clone();
        let writer = std::thread::Builder::new().name(name.into());
        // Without its thread the buffer fills, and lines are counted as dropped.
        writer.spawn(move || shared.write_out(name)).ok();
        sink
    }

    pub fn redirect(&self, target: Option<File>) {
        self.0.state.lock().target = target.map(Arc::new);
    }

    pub fn push(&self, line: &str) {
        let mut state = self.0.state.lock();
        if state.lines.len() + line.len() > CAPACITY {
            state.dropped += 1;
            return;
        }
        state.lines.extend_from_slice(line.as_bytes());
        self.0.filled.notify_one();
    }

    pub fn dropped(&self) -> u64 {
        self.0.state.lock().dropped
    }

    /// Counts the lines that an earlier process dropped, and has reported.
    pub fn inherit_dropped(&self, lines: u64) {
        let mut state = self.0.state.lock();
        state.dropped += lines;
        state.reported += lines;
    }

    /// Returns whether all was written.
    pub fn flush(&self, timeout: Duration) -> bool {
        let is_busy = |state: &mut State| state.is_writing || !state.lines.is_empty();
        let mut state = self.0.state.lock();
        let wait = self.0.emptied.wait_while_for(&mut state, is_busy, timeout);
        !wait.timed_out()
    }
}

impl Shared {
    fn write_out(&self, name: &str) {
        // The file that ends in a part of a line, which could not be taken back.
        let mut torn = Weak::new();
        loop {
            let mut state = self.state.lock();
            self.filled.wait_while(&mut state, |state| state.lines.is_empty());
            let batch = std::mem::take(&mut state.lines);
            let target = state.target.clone();
            state.is_writing = true;
            drop(state);

            let mut rest = &batch[..];
            let result = match target {
                Some(file) => self.write_lines(&file, &mut rest, &mut torn),
                None => Ok(()),
            };

            let mut state = self.state.lock();
            if result.is_err() {
                state.dropped += memchr::memchr_iter(b'\n', rest).count() as u64;
            }
            let lines = state.dropped - state.reported;
            state.reported = state.dropped;
            state.is_writing = false;
            drop(state);
            self.emptied.notify_all();
            if lines > 0 {
                let reason = result.err().map_or("its reader is slow".into(), |e| e.to_string());
                warn!(target: REPEATS, log = name, lines, reason, "log lines dropped");
            }
            std::thread::sleep(GATHER);
        }
    }

    /// Leaves only whole lines in the file, or at least starts the next one on a line of its own.
    fn write_lines(
        &self,
        file: &Arc<File>,
        rest: &mut &[u8],
        torn: &mut Weak<File>,
    ) -> io::Result<()> {
        if torn.ptr_eq(&Arc::downgrade(file)) {
            self.write_all(file, &mut &b"\n"[..])?;
            *torn = Weak::new();
        }
        let lines = *rest;
        let result = self.write_all(file, rest);
        let written = &lines[..lines.len() - rest.len()];
        let whole = memchr::memrchr(b'\n', written).map_or(0, |end| end + 1);
        if whole < written.len() && take_back(file, (written.len() - whole) as u64).is_err() {
            *torn = Arc::downgrade(file);
        }
        result
    }

    /// On an error, `rest` is what was not written.
    fn write_all(&self, file: &Arc<File>, rest: &mut &[u8]) -> io::Result<()> {
        let is_target =
            || self.state.lock().target.as_ref().is_some_and(|it| Arc::ptr_eq(it, file));
        let is_regular = file.metadata().is_ok_and(|it| it.is_file());
        while !rest.is_empty() {
            let piece = if is_regular { *rest } else { atomic_piece(rest) };
            match (&**file).write(piece) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(count) => *rest = &rest[count..],
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    let room = poll(&mut [PollFd::new(file, PollFlags::OUT)], Some(&STALL));
                    if room == Ok(0) && !is_target() {
                        return Err(io::Error::other("its last reader has stalled"));
                    }
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

/// Cuts the last `count` bytes that were written off the end of a regular file.
fn take_back(mut file: &File, count: u64) -> io::Result<()> {
    let end = file.stream_position()?;
    // During an upgrade the other process may have written since, and its lines must stay.
    let is_last_writer = file.metadata()?.len() == end;
    let start = end.checked_sub(count).filter(|_| is_last_writer).ok_or(io::ErrorKind::Other)?;
    file.set_len(start)?;
    // A redirected standard stream need not be in append mode, and would leave a hole.
    file.seek(SeekFrom::Start(start)).map(drop)
}

/// Two processes share a pipe during an upgrade, and it keeps only short writes in one piece.
fn atomic_piece(lines: &[u8]) -> &[u8] {
    let most = &lines[..lines.len().min(libc::PIPE_BUF)];
    memchr::memrchr(b'\n', most).map_or(most, |end| &most[..=end])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_to_a_pipe_is_short_and_ends_with_a_line_if_it_can() {
        let lines = format!("{}\n", "x".repeat(999)).repeat(9);
        assert_eq!(atomic_piece(lines.as_bytes()).len(), 4000);
        assert_eq!(atomic_piece(&[b'x'; 9000]).len(), libc::PIPE_BUF);
    }
}
