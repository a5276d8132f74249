//! Backends that answer each line or datagram with one byte: their own number.

use std::net::{Ipv4Addr, SocketAddr};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, UdpSocket};
use tokio::sync::oneshot;
use tokio::task::{AbortHandle, JoinSet};

use crate::support::free_address;

/// Each has an address of its own, and so a whole range of source ports.
const COUNT: u8 = 100;
/// The number of the one that dies.
pub const VICTIM: u8 = 0;

pub struct Backends {
    pub addresses: Vec<SocketAddr>,
    victim: AbortHandle,
    /// Their thread ends when this is dropped.
    _running: oneshot::Sender<()>,
}

impl Backends {
    pub fn start() -> Self {
        let port = free_address().port();
        let address = |number| SocketAddr::from((Ipv4Addr::new(127, 1, number, 1), port));
        let addresses: Vec<_> = (0..COUNT).map(address).collect();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let tasks: Vec<_> =
            (0..COUNT).map(|number| runtime.spawn(serve(address(number), number))).collect();
        let (running, stopped) = oneshot::channel();
        std::thread::spawn(move || runtime.block_on(stopped));
        Self { addresses, victim: tasks[usize::from(VICTIM)].abort_handle(), _running: running }
    }

    /// Closes its ports and all its connections.
    pub fn kill_victim(&self) {
        self.victim.abort();
    }
}

async fn serve(address: SocketAddr, number: u8) -> std::io::Result<()> {
    let socket = TcpSocket::new_v4()?;
    socket.bind(address)?;
    let (listener, datagrams) = (socket.listen(4096)?, UdpSocket::bind(address).await?);
    let mut connections = JoinSet::<std::io::Result<()>>::new();
    let mut datagram = [0; 32];
    loop {
        tokio::select! {
            accepted = listener.accept() => {
                let (mut client, _) = accepted?;
                connections.spawn(async move {
                    let mut line = [0; 32];
                    while client.read(&mut line).await? > 0 {
                        client.write_u8(number).await?;
                    }
                    Ok(())
                });
            }
            received = datagrams.recv_from(&mut datagram) => {
                datagrams.send_to(&[number], received?.1).await?;
            }
            Some(_) = connections.join_next() => {}
        }
    }
}
