//! Random runs, in which the kernel's list of open descriptors judges the ledger.
//!
//! `LEDGER_SEEDS=100` runs more of them than the default.

use std::net::SocketAddr;

use fastrand::Rng;
use serde_json::Value;

use super::{aliases, many_at, number, start_under};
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
            "workers: {}\nstatus_listen: {page}\nlog: {{access: {access}}}\nlisteners:\n  \
             app: {{listen: {all:?}, pool: app}}\n  \
             udp: {{listen: {front}, pool: app, protocol: udp}}\npools:\n  \
             app: {{backends: [{near}], health_check: off}}\n  \
             far: {{backends: [{far}], health_check: {{interval: 1h, timeout: 1h}}}}\n",
            file.workers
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
    }
}

/// Waits until the ledger and the kernel agree exactly.
fn audit(ringway: &Ringway, limit: usize) {
    let process = ringway.process();
    let mut last = String::new();
    let deadline = std::time::Instant::now() + PATIENCE;
    while std::time::Instant::now() < deadline {
        let used = ringway.get("/descriptors/used");
        let sum: u64 = used.as_object().unwrap().values().filter_map(Value::as_u64).sum();
        // The command that asked has been counted, and has gone since.
        let entered = (sum - used["admin"].as_u64().unwrap()) as usize;
        let open = process.descriptors().len();
        assert!(open < limit, "every descriptor is taken: {used}");
        if open == entered {
            return;
        }
        last = format!("{open} descriptors are open, and the ledger has {entered}: {used}");
    }
    panic!("{last}");
}

fn run_seed(seed: u64) {
    let mut random = Rng::with_seed(seed);
    let (limit, workers) = (random.usize(200..600), random.usize(1..=32));
    let [backend] = backends();
    let _over_udp = UdpBackend::at("a", backend.address());
    let world =
        World { front: free_address(), page: free_address(), backend, hole: BlackHole::new() };
    let mut file = File { workers, addresses: 0, hanging_checks: 1, has_access_log: false };
    let ringway = start_under(limit as u64, &world.yaml(&file));
    let mut clients = Vec::new();
    let mut udp_clients = Vec::new();

    for _ in 0..STEPS {
        let step = random.u8(..8);
        println!("seed {seed}, limit {limit}, {} clients, {file:?}: step {step}", clients.len());
        match step {
            0..=2 => {
                let room = number(&ringway, "/descriptors/room_for_connections");
                let count = if random.bool() { room } else { random.u64(..=room) };
                clients.extend((0..count).map(|_| hold(world.front, "key").1));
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
    (0..seeds).for_each(run_seed);
}
