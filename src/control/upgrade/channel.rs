//! Frames of JSON, with descriptors, over a unix socket.

use std::io::{self, IoSlice, IoSliceMut, Write};
use std::mem::MaybeUninit;
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use anyhow::{Result, ensure};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use socket2::SockRef;
use tokio::io::{AsyncWriteExt, Interest};
use tokio::net::UnixStream;
use zeroize::Zeroizing;

use crate::net::descriptors::{Held, Use};

/// Set for a process whose standard input is the channel.
pub const VARIABLE: &str = "RINGWAY_HANDOVER";
/// What one `SCM_RIGHTS` message holds.
pub const MAX_DESCRIPTORS: usize = 253;
/// Any four bytes of text make a larger number, so a program that is not ringway is soon found out.
const MAX_FRAME_LEN: usize = 1 << 29;

pub struct Channel {
    stream: UnixStream,
    /// A frame so far. It is kept here, so that a time-out in the middle of one loses nothing.
    partial: Wiped,
    fds: Vec<OwnedFd>,
    lacks_fds: bool,
    /// Likewise, a frame whose start has been sent, and how much of it.
    outgoing: Wiped,
    sent: usize,
    _descriptor: Held,
}

/// A buffer that leaves no copy behind, when it grows or ends. Frames hold the keys of TLS.
#[derive(Default)]
struct Wiped(Zeroizing<Vec<u8>>);

impl Write for Wiped {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let needed = self.0.len() + bytes.len();
        if needed > self.0.capacity() {
            let mut larger = Vec::with_capacity(needed.max(2 * self.0.len()));
            larger.extend_from_slice(&self.0);
            self.0 = Zeroizing::new(larger);
        }
        self.0.extend_from_slice(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub struct Frame<T> {
    pub message: T,
    pub fds: Vec<OwnedFd>,
    /// `false` if this process had no room for all its descriptors.
    pub is_whole: bool,
}

/// The channel to the process that started this one for an upgrade, if one did.
pub fn predecessor() -> Result<Option<Channel>> {
    if std::env::var_os(VARIABLE).is_none() {
        return Ok(None);
    }
    let channel = Channel::new(io::stdin().as_fd().try_clone_to_owned()?)?;
    rustix::stdio::dup2_stdin(std::fs::File::open("/dev/null")?)?;
    Ok(Some(channel))
}

impl Channel {
    pub fn new(socket: OwnedFd) -> io::Result<Self> {
        SockRef::from(&socket).set_nonblocking(true)?;
        Ok(Self {
            stream: UnixStream::from_std(socket.into())?,
            partial: Wiped::default(),
            fds: Vec::new(),
            lacks_fds: false,
            outgoing: Wiped::default(),
            sent: 0,
            _descriptor: Held::new(Use::Upgrade, 1),
        })
    }

    /// A frame is its length, as four bytes with the least significant first, and then its JSON.
    pub async fn send(&mut self, message: &impl Serialize, fds: &[BorrowedFd<'_>]) -> Result<()> {
        let mut frame = Wiped(vec![0; 4].into());
        serde_json::to_writer(&mut frame, message)?;
        let length = u32::try_from(frame.0.len() - 4)?;
        frame.0[..4].copy_from_slice(&length.to_le_bytes());

        self.flush().await?;
        let first = self.stream.async_io(Interest::WRITABLE, || {
            let mut space =
                [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS))];
            let mut control = SendAncillaryBuffer::new(&mut space);
            if !fds.is_empty() && !control.push(SendAncillaryMessage::ScmRights(fds)) {
                return Err(io::Error::other("too many descriptors for one frame"));
            }
            Ok(sendmsg(&self.stream, &[IoSlice::new(&frame.0)], &mut control, SendFlags::NOSIGNAL)?)
        });
        self.sent = first.await?;
        self.outgoing = frame;
        Ok(self.flush().await?)
    }

    async fn flush(&mut self) -> io::Result<()> {
        while self.sent < self.outgoing.0.len() {
            self.sent += self.stream.write(&self.outgoing.0[self.sent..]).await?;
        }
        self.outgoing = Wiped::default();
        Ok(())
    }

    /// `None` at the end of the stream.
    pub async fn receive<T: DeserializeOwned>(&mut self) -> Result<Option<Frame<T>>> {
        loop {
            let length =
                self.partial.0.first_chunk().map_or(0, |it| u32::from_le_bytes(*it) as usize);
            ensure!(length <= MAX_FRAME_LEN, "what came is not a hand-over frame");
            let missing = 4 + length - self.partial.0.len();
            if missing == 0 {
                break;
            }
            let count = self.read(missing).await?;
            if count == 0 {
                return Ok(None);
            }
        }
        let Wiped(frame) = std::mem::take(&mut self.partial);
        // Checking the whole text once is quicker than checking each string in it.
        let message = serde_json::from_str(str::from_utf8(&frame[4..])?)?;
        let is_whole = !std::mem::take(&mut self.lacks_fds);
        Ok(Some(Frame { message, fds: std::mem::take(&mut self.fds), is_whole }))
    }

    /// Reads no more than `most` bytes, so that the next frame's descriptors stay with it. Returns
    /// how many there were.
    async fn read(&mut self, most: usize) -> io::Result<usize> {
        let mut bytes = Zeroizing::new(vec![0; most.min(1 << 18)]);
        let read = self.stream.async_io(Interest::READABLE, || {
            let mut space =
                [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS))];
            let mut control = RecvAncillaryBuffer::new(&mut space);
            let buffers = &mut [IoSliceMut::new(&mut bytes)];
            let got = recvmsg(&self.stream, buffers, &mut control, RecvFlags::CMSG_CLOEXEC)?;
            for message in control.drain() {
                if let RecvAncillaryMessage::ScmRights(fds) = message {
                    self.fds.extend(fds);
                }
            }
            self.lacks_fds |= got.flags.contains(ReturnFlags::CTRUNC);
            Ok(got.bytes)
        });
        let count = match read.await {
            Err(error) if error.kind() == io::ErrorKind::ConnectionReset => 0,
            count => count?,
        };
        self.partial.write_all(&bytes[..count])?;
        Ok(count)
    }

    /// From now on the other side's writes fail. What it has written can still be read, so both
    /// sides agree on whether its last frame counts.
    pub fn refuse_more(&self) {
        SockRef::from(&self.stream).shutdown(Shutdown::Read).ok();
    }
}
