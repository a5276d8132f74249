//! Whether a fleet gets back in when all of it reconnects at once.
//!
//! Each handshake takes an RSA-4096 signature. A client gives up after three seconds, and tries
//! again at once. One that has had the backend's first byte is in, and stays.

use std::net::SocketAddr;
use std::time::Duration;

use rcgen::{KeyPair, PKCS_RSA_SHA256, RsaKeySize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_rustls::client::TlsStream;

use crate::proxies::{Client, Credentials, Kind, Proxy};
use crate::support::{free_address, markdown};

const CLIENTS: usize = 4000;
const PATIENCE: Duration = Duration::from_secs(3);
const MAX_STORM: Duration = Duration::from_secs(60);
/// The rate without overload is that of so few clients at a time, for so long.
const CALM_CLIENTS: usize = 8;
const CALM: Duration = Duration::from_secs(3);

pub fn run() {
    let key = KeyPair::generate_rsa_for(&PKCS_RSA_SHA256, RsaKeySize::_4096).unwrap();
    let credentials = Credentials::new(key);
    let subjects = [
        ("ringway", Kind::Ringway("")),
        ("ringway, `connect_rate: 100/s`", Kind::Ringway("connect_rate: 100/s")),
        ("HAProxy", Kind::Haproxy),
        ("nginx", Kind::Nginx),
    ];
    let titles = ["", "In a second, calm", "In a second, storm", "Share", "Got in", "Seconds"];
    let mut lines = vec![titles.map(String::from).into()];
    for (name, kind) in subjects {
        eprintln!("storm: {name}");
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let backend = free_address();
        runtime.spawn(greet_all(backend));
        let Some(proxy) = Proxy::start(kind, backend, &credentials) else { continue };
        let calm = runtime.block_on(calm_rate(proxy.front, &credentials.client));
        let (got_in, seconds) = runtime.block_on(storm(proxy.front, &credentials.client));
        let rate = got_in as f64 / seconds;
        let share = 100.0 * rate / calm;
        let figures = format!("{calm:.0} {rate:.0} {share:.0}% {got_in} {seconds:.1}");
        lines.push([name].into_iter().chain(figures.split(' ')).map(String::from).collect());
    }
    println!(
        "{CLIENTS} TLS clients reconnect at once; the target share is 80%\n\n{}",
        markdown(&lines)
    );
}

async fn greet_all(address: SocketAddr) -> std::io::Result<()> {
    let socket = TcpSocket::new_v4()?;
    socket.bind(address)?;
    let listener = socket.listen(CLIENTS as u32)?;
    loop {
        let (mut client, _) = listener.accept().await?;
        tokio::spawn(async move {
            client.write_all(b"!").await?;
            tokio::io::copy(&mut client, &mut tokio::io::sink()).await
        });
    }
}

async fn get_in(front: SocketAddr, client: Client) -> TlsStream<TcpStream> {
    loop {
        let attempt = async {
            let mut stream = client.connect(front).await?;
            stream.read_u8().await.map(|_| stream)
        };
        if let Ok(Ok(stream)) = timeout(PATIENCE, attempt).await {
            return stream;
        }
    }
}

async fn calm_rate(front: SocketAddr, client: &Client) -> f64 {
    let (began, mut attempts, mut done) = (Instant::now(), JoinSet::new(), 0);
    while began.elapsed() < CALM {
        while attempts.len() < CALM_CLIENTS {
            attempts.spawn(get_in(front, client.clone()));
        }
        attempts.join_next().await;
        done += 1;
    }
    f64::from(done) / began.elapsed().as_secs_f64()
}

/// How many clients got in, and the seconds until the last did or the time was up.
async fn storm(front: SocketAddr, client: &Client) -> (usize, f64) {
    let began = Instant::now();
    let mut fleet: JoinSet<_> = (0..CLIENTS).map(|_| get_in(front, client.clone())).collect();
    let mut held = Vec::new();
    while let Ok(Some(stream)) = timeout_at(began + MAX_STORM, fleet.join_next()).await {
        held.push(stream.unwrap());
    }
    (held.len(), began.elapsed().as_secs_f64())
}
