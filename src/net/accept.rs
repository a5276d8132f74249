//! Accepting on the control thread's own sockets, a bounded number of clients at a time.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use socket2::Socket;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tracing::error;

use super::descriptors::{self, Held, Use};
use super::sys;
use crate::log::REPEATS;

/// Out of descriptors, clients are left in the kernel's queue for this long.
const PAUSE: Duration = Duration::from_millis(100);

pub struct Acceptor {
    socket: AsyncFd<Socket>,
    clients: Clients,
    _own_copy: Held,
}

/// What limits a server's clients.
pub struct Clients {
    pub permits: Arc<Semaphore>,
    pub purpose: Use,
    pub descriptors_each: u64,
}

pub struct Accepted {
    pub socket: Socket,
    /// Dropping it makes room for another client.
    pub permit: (OwnedSemaphorePermit, Held),
}

impl Acceptor {
    /// Waits for a descriptor, if there is none to spare.
    pub async fn new(socket: &Socket, clients: Clients) -> Self {
        loop {
            match socket.try_clone().and_then(|socket| sys::watch(socket, Interest::READABLE)) {
                Ok(socket) => {
                    return Self { socket, clients, _own_copy: Held::new(Use::Listeners, 1) };
                }
                Err(error) => error!(target: REPEATS, %error, "cannot watch a socket"),
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    pub async fn next(&self) -> Accepted {
        let Clients { permits, purpose, descriptors_each } = &self.clients;
        loop {
            let permit = permits.clone().acquire_owned().await;
            let permit = permit.expect("the semaphore is never closed");
            match self.accept(*purpose, *descriptors_each).await {
                Ok((socket, held)) => return Accepted { socket, permit: (permit, held) },
                Err(_) => tokio::time::sleep(PAUSE).await,
            }
        }
    }

    /// Takes descriptors from the ledger only once a client is there, so an idle server holds none.
    async fn accept(&self, purpose: Use, count: u64) -> io::Result<(Socket, Held)> {
        let flags = libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC;
        loop {
            let mut ready = self.socket.readable().await?;
            let held = descriptors::wait_for(purpose, count).await;
            if let Ok(result) = ready.try_io(|socket| socket.get_ref().accept4(flags)) {
                return result.map(|(socket, _peer)| (socket, held));
            }
        }
    }
}
