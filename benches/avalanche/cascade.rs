//! Whether one death takes the other backends with it.
//!
//! Five backends each crash above a fixed number of connections, and restart after a pause.
//! Clients hold connections on skewed keys, and reconnect when cut. Two backends are killed.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use crate::support::{Ringway, Zipf, free_address, markdown};

const BACKENDS: usize = 5;
const LIMIT: usize = 200;
/// Just under the limit, to leave room for a health check.
const CAP: usize = LIMIT - 2;
const CLIENTS: usize = BACKENDS * LIMIT * 7 / 10;
const KEYS: usize = 2000;
const RESTART: Duration = Duration::from_secs(1);
/// The seconds after which the first and the second are killed, and both come back; and the last.
const KILLS: [u64; 2] = [3, 6];
const RETURN: u64 = 9;
const END: u64 = 13;

#[derive(Default)]
struct Backend {
    is_up: AtomicBool,
    is_killed: AtomicBool,
    crashes: AtomicUsize,
}

impl Backend {
    async fn live(self: Arc<Self>, mut listener: TcpListener) -> std::io::Result<()> {
        let address = listener.local_addr()?;
        loop {
            self.is_up.store(true, Relaxed);
            self.serve(listener).await;
            self.is_up.store(false, Relaxed);
            if !self.is_killed.load(Relaxed) {
                self.crashes.fetch_add(1, Relaxed);
                sleep(RESTART).await;
            }
            while self.is_killed.load(Relaxed) {
                sleep(Duration::from_millis(10)).await;
            }
            listener = TcpListener::bind(address).await?;
        }
    }

    /// Returning drops the listener and every connection.
    async fn serve(&self, listener: TcpListener) {
        let mut connections = JoinSet::new();
        while connections.len() <= LIMIT && !self.is_killed.load(Relaxed) {
            if let Ok(Ok((mut client, _))) =
                tokio::time::timeout(Duration::from_millis(10), listener.accept()).await
            {
                connections.spawn(async move {
                    client.write_all(b"!").await?;
                    tokio::io::copy(&mut client, &mut tokio::io::sink()).await
                });
            }
            while connections.try_join_next().is_some() {}
        }
    }
}

async fn client(
    front: SocketAddr,
    key: usize,
    served: Arc<AtomicUsize>,
    mut rng: fastrand::Rng,
) -> std::io::Result<()> {
    sleep(Duration::from_millis(rng.u64(..500))).await;
    loop {
        let mut stream = TcpStream::connect(front).await?;
        if stream.write_all(format!("key-{key}\n").as_bytes()).await.is_ok()
            && stream.read_u8().await.is_ok()
        {
            served.fetch_add(1, Relaxed);
            stream.read_u8().await.ok();
            served.fetch_sub(1, Relaxed);
        }
        sleep(Duration::from_millis(rng.u64(50..150))).await;
    }
}

/// The backends up and the clients served at each second, and the crashes in all.
async fn scenario(backend: &str, pool: &str) -> (Vec<(usize, usize)>, usize) {
    let (mut tasks, mut backends, mut entries) = (JoinSet::new(), Vec::new(), Vec::new());
    for index in 0..BACKENDS {
        let (address, state) = (free_address(), Arc::new(Backend::default()));
        tasks.spawn(state.clone().live(TcpListener::bind(address).await.unwrap()));
        entries.push(format!("{{address: {address}, name: backend-{index}, {backend}}}"));
        backends.push(state);
    }
    let pool = format!("health_check: {{interval: 250ms}}, {pool}");
    let (_ringway, front) = Ringway::front("key: first_line", &entries, &pool);
    let (served, mut rng, zipf) =
        (Arc::new(AtomicUsize::new(0)), fastrand::Rng::with_seed(1), Zipf::new(KEYS));
    for index in 0..CLIENTS {
        // Half share popular keys, as in chat rooms; half have a key of their own.
        let key = if index % 2 == 0 { zipf.draw(&mut rng) } else { KEYS + index };
        tasks.spawn(client(front, key, served.clone(), rng.fork()));
    }

    let (started, mut timeline) = (Instant::now(), Vec::new());
    for second in 1..=END {
        sleep_until(started + Duration::from_secs(second)).await;
        timeline.push((
            backends.iter().filter(|it| it.is_up.load(Relaxed)).count(),
            served.load(Relaxed),
        ));
        for (backend, killed_at) in backends.iter().zip(KILLS) {
            backend.is_killed.store((killed_at..RETURN).contains(&second), Relaxed);
        }
    }
    assert!(tasks.try_join_next().is_none(), "a backend or a client could not use its address");
    (timeline, backends.iter().map(|it| it.crashes.load(Relaxed)).sum())
}

pub fn run() {
    let capped = format!("max_connections: {CAP}");
    let scenarios = [
        ("One point each", "", "virtual_nodes: 1, bounded_load: off"),
        ("Virtual nodes", "", "bounded_load: off"),
        ("Load bound", "", ""),
        ("Bound, caps, slow start", &capped, "slow_start: 3s"),
    ];
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let results = scenarios.map(|(name, backend, pool)| {
        eprintln!("{name}");
        runtime.block_on(scenario(backend, pool))
    });

    let mut lines = vec![
        ["Second"]
            .into_iter()
            .chain(scenarios.map(|it| it.0))
            .map(String::from)
            .collect::<Vec<_>>(),
    ];
    for second in 1..=END {
        let events =
            [(KILLS[0], ", one killed"), (KILLS[1], ", two killed"), (RETURN, ", both restarted")];
        let event = events.iter().find(|(at, _)| at + 1 == second).map_or("", |(_, what)| what);
        let cells = results.iter().map(|(timeline, _)| timeline[second as usize - 1]);
        lines.push(
            [format!("{second}{event}")]
                .into_iter()
                .chain(cells.map(|(up, served)| format!("{} / {served}", BACKENDS - up)))
                .collect(),
        );
    }
    lines.push(
        ["Crashes".into()]
            .into_iter()
            .chain(results.iter().map(|(_, crashes)| crashes.to_string()))
            .collect(),
    );
    println!(
        "Backends lost / clients served, of {CLIENTS}; each backend crashes above {LIMIT}\n\n{}",
        markdown(&lines)
    );

    let (timeline, crashes) = &results[3];
    assert_eq!(*crashes, 0, "a protected backend crashed");
    for (up, served) in
        [KILLS[0], KILLS[1], RETURN, END].map(|second| timeline[second as usize - 1])
    {
        assert!(
            served * 100 >= CLIENTS.min(up * LIMIT) * 95,
            "only {served} served by {up} backends"
        );
    }
}
