//! What a TLS client that never reads costs the proxy, and whether that comes back.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::AsyncReadExt;
use tokio::net::TcpSocket;
use tokio::time::sleep;

use crate::proxies::{Credentials, Kind, Proxy};
use crate::support::tls::new_key;
use crate::support::{free_address, markdown};

const CLIENTS: u64 = 200;
/// Long enough for every buffer to fill, or to be freed.
const SETTLE: Duration = Duration::from_secs(3);

pub fn run() {
    let credentials = Credentials::new(new_key());
    let subjects =
        [("ringway", Kind::Ringway("")), ("HAProxy", Kind::Haproxy), ("nginx", Kind::Nginx)];
    let mut lines = vec![["", "While stalled", "After it has left"].map(String::from).into()];
    for (name, kind) in subjects {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let backend = free_address();
        runtime.spawn(flood_all(backend));
        let Some(proxy) = Proxy::start(kind, backend, &credentials) else { continue };
        let before = proxy.process().memory();
        let each =
            || format!("{} KiB", (proxy.process().memory().saturating_sub(before) / CLIENTS) >> 10);
        lines.push(runtime.block_on(async {
            let mut clients = Vec::new();
            for _ in 0..CLIENTS {
                clients.push(credentials.client.connect(proxy.front).await.unwrap());
            }
            sleep(SETTLE).await;
            let stalled = each();
            drop(clients);
            sleep(SETTLE).await;
            vec![name.into(), stalled, each()]
        }));
    }
    println!(
        "Memory in the process for each of {CLIENTS} TLS clients that never read\n\n{}",
        markdown(&lines)
    );
}

async fn flood_all(address: SocketAddr) -> std::io::Result<()> {
    let socket = TcpSocket::new_v4()?;
    socket.bind(address)?;
    // This keeps the kernel's share, for all the clients together, to some hundred MiB.
    socket.set_send_buffer_size(128 << 10)?;
    let listener = socket.listen(CLIENTS as u32)?;
    loop {
        let (mut client, _) = listener.accept().await?;
        let mut flood = tokio::io::repeat(0).take(64 << 20);
        tokio::spawn(async move { tokio::io::copy(&mut flood, &mut client).await });
    }
}
