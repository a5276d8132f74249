//! Random runs, in which the kernel's list of open descriptors judges the ledger.
//!
//! `LEDGER_SEEDS=100` runs more of them than the default.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use fastrand::Rng;
use rustix::event::{PollFd, PollFlags, poll};

use super::{aliases, audit, many_at, number, start_under};
use crate::support::udp::{UdpBackend, UdpClient};
use crate::support::*;

const STEPS: usize = 25;

/// What a reload can change.
#[derive(Clone, Debug)]
struct File {
    workers: usize,
    addresses: usize,
    hanging_checks: usize,
    has_access_log: bool,
    is_watched: bool,
}

struct World {
    front: SocketAddr,
    page: SocketAddr,
    backend: Backend,
    hole: BlackHole,
}

impl World {
    fn yaml(&self, file: &File) -> String {
        let Self { front, page, .. } = self;
        let all = [vec![*front], aliases(*front, file.addresses)].concat();
        let (near, far) = (self.backend.entry(""), many_at(self.hole.address, file.hanging_checks));
        let access = if file.has_access_log { "access.log" } else { "off" };
        format!(
            "workers: {}\nwatch: {}\nstatus_listen: {page}\nlog: {{access: {access}}}\nlisteners:\n  \
             app: {{listen: {all:?}, pool: app}}\n  \
             udp: {{listen: {front}, pool: app, protocol: udp}}\npools:\n  \
             app: {{backends: [{near}], health_check: off}}\n  \
             far: {{backends: [{far}], algorithm: round_robin, \
             health_check: {{interval: 1h, timeout: 1h}}}}\n",
            file.workers, file.is_watched
        )
    }
}

fn random_file(random: &mut Rng, limit: usize, workers: usize) -> File {
    let most_addresses = if random.u8(..4) == 0 { limit } else { limit / 8 };
    File {
        workers,
        addresses: random.usize(..most_addresses),
        hanging_checks: random.usize(1..limit),
        has_access_log: random.bool(),
        is_watched: random.bool(),
    }
}

/// Connects `count` clients, and keeps those that are let in. Any other must be waiting because
/// there is no room, with `status` saying so.
fn add_clients(ringway: &Ringway, front: SocketAddr, count: u64, clients: &mut Vec<TcpStream>) {
    let is_greeted = |client: &TcpStream| {
        poll(&mut [PollFd::new(client, PollFlags::IN)], Some(&Default::default())) == Ok(1)
    };
    let mut waiting: Vec<_> = (0..count).map(|_| connect(front)).collect();
    wait_for("each client to be served, or accepts to pause", || {
        for mut client in waiting.extract_if(.., |client| is_greeted(client)) {
            assert_eq!(client.line(), "a");
            clients.push(client);
        }
        let status = ringway.status();
        let is_full =
            status["accepts_paused"] == true && status["descriptors"]["room_for_connections"] == 0;
        (waiting.is_empty() || is_full) && status["listeners"]["app"]["active"] == clients.len()
    });
    waiting.into_iter().for_each(reset);
}

/// Echoes enough at once for ringway to turn to pipes.
fn echo_bulk(mut client: &TcpStream) {
    let mut bytes = vec![0; 1 << 20];
    std::thread::scope(|scope| {
        scope.spawn(move || client.write_all(&vec![7; 1 << 20]).unwrap());
        client.read_exact(&mut bytes).unwrap();
    });
    assert!(bytes == [7; 1 << 20]);
}

fn run_seed(seed: u64) {
    let mut random = Rng::with_seed(seed);
    let (limit, workers) = (random.usize(200..600), random.usize(1..=32));
    let [backend] = backends();
    let _over_udp = UdpBackend::at("a", backend.address());
    let world =
        World { front: free_address(), page: free_address(), backend, hole: BlackHole::new() };
    let mut file =
        File { workers, addresses: 0, hanging_checks: 1, has_access_log: false, is_watched: false };
    let ringway = start_under(limit as u64, &world.yaml(&file));
    let mut clients = Vec::new();
    let mut udp_clients = Vec::new();

    for _ in 0..STEPS {
        let step = random.u8(..8);
        println!("seed {seed}, limit {limit}, {} clients, {file:?}: step {step}", clients.len());
        match step {
            0 => clients.iter().take(4).for_each(echo_bulk),
            1 | 2 => {
                let room = number(&ringway, "/descriptors/room_for_connections");
                let count = if random.bool() { room + 5 } else { random.u64(..=room) };
                add_clients(&ringway, world.front, count, &mut clients);
            }
            3 => {
                clients.truncate(random.usize(..=clients.len()));
                ringway.wait_until("/listeners/app/active", clients.len());
            }
            4 => udp_clients.extend((0..random.usize(..100)).map(|_| {
                let client = UdpClient::new(world.front);
                client.send("hello");
                client
            })),
            5 | 6 => {
                let next = random_file(&mut random, limit, workers);
                ringway.write(&world.yaml(&next));
                let reload = ringway.run("reload");
                if reload.code == Some(0) {
                    file = next;
                } else {
                    assert!(reload.failed().contains(&format!("and the limit is {limit}")));
                    ringway.reload(&world.yaml(&file));
                }
            }
            _ => ringway.upgrade(),
        }
        audit(&ringway, limit);
        assert_eq!(http(world.page, "GET", "/healthz", "").0, 200);
        clients.iter_mut().for_each(Talk::assert_echoes);
    }
    assert!(!ringway.log().contains("cannot connect") && !ringway.log().contains("cannot check"));
}

#[test]
fn the_ledger_agrees_with_the_kernel_whatever_happens() {
    let seeds = std::env::var("LEDGER_SEEDS").map_or(4, |count| count.parse().unwrap());
    // A run mostly waits, since each reload gives the hanging checks time to answer.
    for some in (0..seeds).collect::<Vec<u64>>().chunks(4) {
        std::thread::scope(|scope| {
            for seed in some {
                scope.spawn(|| run_seed(*seed));
            }
        });
    }
}
