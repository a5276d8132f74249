//! The check by `send` and `expect` over UDP, once or in `steps`.

use std::io;
use std::net::SocketAddr;

use socket2::Socket;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::time::Instant;

use super::connection::{MAX_BYTES_KEPT, before};
use super::failure::Failure;
use crate::config::{SourceAddress, Step};
use crate::net::{dial, sys};

pub struct Exchange {
    socket: AsyncFd<Socket>,
    /// Goes before each datagram.
    header: Vec<u8>,
    deadline: Instant,
    has_answered: bool,
}

impl Exchange {
    pub fn open(
        target: SocketAddr,
        source: Option<SourceAddress>,
        header: Vec<u8>,
        deadline: Instant,
    ) -> io::Result<Self> {
        let socket = sys::watch(dial::udp(target, source)?, Interest::READABLE)?;
        Ok(Self { socket, header, deadline, has_answered: false })
    }

    pub async fn check(mut self, steps: &[Step]) -> Result<(), Failure> {
        for (number, step) in (1..).zip(steps) {
            // The backend cannot speak first: it does not know of this socket.
            let request = step.send.as_ref().map(|send| send.payload());
            let request = request.or_else(|| (number == 1).then(Default::default));
            let taken = self.take(request.as_deref(), step).await;
            taken.map_err(|failure| failure.in_step(number, steps.len()))?;
        }
        // With nothing expected, all that can be learnt is that the port is not closed.
        if !self.has_answered
            && let Ok(answer) = before(self.deadline, self.receive()).await
        {
            answer?;
        }
        Ok(())
    }

    async fn take(&mut self, request: Option<&[u8]>, step: &Step) -> Result<(), Failure> {
        if let Some(request) = request {
            self.socket.get_ref().send(&[&self.header, request].concat())?;
        }
        let Some(wanted) = step.expect.as_ref().map(|expect| expect.payload()) else {
            return Ok(());
        };
        let mut last = Vec::new();
        loop {
            last = match before(self.deadline, self.receive()).await {
                Ok(answer) => answer?,
                Err(late) => return Err(Failure::from(late).having_read(&last)),
            };
            if memchr::memmem::find(&last, &wanted).is_some() {
                self.has_answered = true;
                return Ok(());
            }
        }
    }

    /// The start of the next datagram.
    async fn receive(&self) -> io::Result<Vec<u8>> {
        // A backend that never pauses must not keep the control thread from its other work.
        tokio::task::consume_budget().await;
        let read = |socket: &Socket| {
            let mut datagram = Vec::with_capacity(MAX_BYTES_KEPT);
            let room = rustix::buffer::spare_capacity(&mut datagram);
            rustix::net::recv(socket, room, rustix::net::RecvFlags::empty())?;
            Ok(datagram)
        };
        self.socket.async_io(Interest::READABLE | Interest::ERROR, read).await
    }
}
