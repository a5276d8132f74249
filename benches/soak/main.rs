//! Checked traffic over TCP, TLS and UDP, while all that can happen to a balancer comes at random.
//! The seed fixes the order of those events, not their timing against the traffic.

#[path = "../../tests/support/mod.rs"]
mod support;

mod chaos;
mod checks;
mod clients;
mod fleet;
mod ledger;
mod room;
mod settings;
mod store;
mod tls;
mod udp;

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use clap::Parser;

use chaos::{Chaos, Upgrades};
use checks::Footprint;
use clients::Clients;
use ledger::Ledger;
use support::stream::SetOnDrop;

/// The allocator keeps some of what was freed.
const MEMORY_SLACK: u64 = 2 << 20;
const LONGEST_CALM: Duration = Duration::from_millis(200);
const PROGRESS_INTERVAL: Duration = Duration::from_secs(30);

/// Runs checked traffic through ringway while it is reloaded and upgraded, and its backends fail
#[derive(Parser)]
#[command(bin_name = "cargo bench --bench soak --")]
struct Args {
    #[arg(long, default_value = "20m", value_parser = humantime::parse_duration)]
    duration: Duration,
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Share a store with a second instance, and make it fail too. This needs `redis-server`
    #[arg(long)]
    store: bool,
    /// Run the second instance with another release, as in a fleet that is half upgraded
    #[arg(long, requires = "store")]
    second_binary: Option<std::path::PathBuf>,
    /// Print each event
    #[arg(long)]
    verbose: bool,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

struct Soak<'a> {
    chaos: Chaos<'a>,
    clients: Clients<'a>,
    ledger: &'a Ledger,
    rng: fastrand::Rng,
}

impl Soak<'_> {
    /// Runs traffic and events for a while, and then waits for every count to be zero.
    fn storm(&mut self, length: Duration, upgrades: Upgrades) {
        let (stop, started, mut told) = (&AtomicBool::new(false), Instant::now(), Instant::now());
        scope(|scope| {
            let _stop = SetOnDrop(stop);
            for route in self.clients.routes() {
                let (clients, rng) = (&self.clients, self.rng.fork());
                scope.spawn(move || clients.keep_visiting(route, rng, stop));
            }
            let (room, rng) = (self.chaos.open_room(), self.rng.fork());
            let visitor = room.map(|room| scope.spawn(move || room.keep_visiting(rng, stop)));
            while started.elapsed() < length {
                self.chaos.strike(upgrades);
                sleep(LONGEST_CALM.mul_f64(self.rng.f64()));
                if told.elapsed() >= PROGRESS_INTERVAL {
                    told = Instant::now();
                    eprintln!("{} connections so far", self.ledger.connections());
                }
            }
            stop.store(true, SeqCst);
            if let Some(visitor) = visitor {
                *self.chaos.counts.entry("visit to the room").or_default() +=
                    visitor.join().unwrap();
            }
        });
        for instance in self.chaos.instances() {
            checks::wait_until_idle(instance);
            checks::assert_nobody_was_refused(instance);
            assert!(!instance.log().contains("panicked"));
        }
    }
}

fn main() {
    let args = Args::parse();
    let (ledger, mut rng) = (Ledger::new(), fastrand::Rng::with_seed(args.seed));
    let chaos = Chaos::start(&args, &ledger, rng.fork());
    let clients = Clients::new(chaos.layout, &chaos.authority, &ledger);
    let mut soak = Soak { chaos, clients, ledger: &ledger, rng };
    let first = Footprint::at_rest(&soak.chaos.ringway);

    // A new process would hide a leak, so one process lives through the last third.
    soak.storm(args.duration * 2 / 3, Upgrades::Any);
    soak.chaos.upgrade_to_most_workers();
    soak.storm(args.duration / 10, Upgrades::OnlyFailing);
    soak.chaos.mend_store();
    let warm = Footprint::at_rest(&soak.chaos.ringway);
    soak.storm(args.duration * 7 / 30, Upgrades::OnlyFailing);
    soak.chaos.mend_store();
    let last = Footprint::at_rest(&soak.chaos.ringway);

    println!("seed {}, {}", args.seed, humantime::format_duration(args.duration));
    println!("events: {:?}", soak.chaos.counts);
    print!("{ledger}");
    println!("at the start: {first}\nin the last process, warmed up: {warm}\nat the end: {last}");
    ledger.assert_no_fault();
    assert!(last.descriptors <= first.descriptors, "descriptors leak");
    assert!(last.memory <= warm.memory + MEMORY_SLACK, "memory leaks");
}
