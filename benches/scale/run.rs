//! One balancer with one worker, through a reload, a scrape, an upgrade and a backend's death.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use rustls::version::TLS12;

use crate::backends::{Backends, VICTIM};
use crate::fleet::{self, Client, FRONTS, Ports};
use crate::support::tls::Authority;
use crate::support::{Ringway, Site, free_address, http, markdown};

/// So many clients make round trips, one after the other. The slowest is the longest pause.
const PROBES: usize = 200;
const PROBE_INTERVAL: Duration = Duration::from_millis(2);
/// Each event is watched for this long at least.
const WINDOW: Duration = Duration::from_secs(5);

pub fn print_table(counts: &[usize]) {
    let titles = [
        "Clients",
        "Bytes for each",
        "Pause at rest, ms",
        "In a reload",
        "In a scrape",
        "In an upgrade",
        "At a death",
        "Whole upgrade, s",
        "Lost",
    ];
    let mut lines = vec![titles.map(String::from).to_vec()];
    for count in counts {
        lines.push(measure(*count));
        // A larger run takes long, and may run out of memory.
        println!("\n{}", markdown(&lines));
    }
}

fn measure(count: usize) -> Vec<String> {
    let (backends, status, authority) = (Backends::start(), free_address(), Authority::new());
    let ports = Ports { plain: free_address().port(), tls: free_address().port() };
    let yaml = |weight| file(&ports, status, &backends, weight);
    let site = Site::new(yaml(1));
    authority.furnish(&site);
    let ringway = Ringway::start_with(site, |_| {});

    let began = Instant::now();
    let note = |what: &str| eprintln!("{count} clients: {what}, after {:.0?}", began.elapsed());
    let memory_before = ringway.process().memory();
    // A resumed handshake of TLS 1.2 needs no public key, which an emulator is slow at.
    let mut clients = fleet::connect(count, &ports, &authority.client_with(&[&TLS12], None));
    let bytes_for_each = (ringway.process().memory() - memory_before) / count as u64;
    note("connected");

    let (mut survivors, doomed): (Vec<_>, Vec<_>) =
        clients.drain(..).partition(|it| it.backend != VICTIM);
    let mut probes: Vec<_> = survivors.iter_mut().step_by(count / PROBES + 1).collect();
    let (at_rest, _) = watch(&mut probes, || ());
    let (in_reload, _) = watch(&mut probes, || drop(ringway.reload(&yaml(2))));
    let (in_scrape, _) =
        watch(&mut probes, || assert_eq!(http(status, "GET", "/metrics", "").0, 200));
    let (in_upgrade, upgrade) = watch(&mut probes, || drop(ringway.run("upgrade").ok()));
    note("upgraded");
    let (at_death, _) = watch(&mut probes, || {
        backends.kill_victim();
        drop(doomed);
        ringway.wait_for_backend("0", "state", "down");
    });
    let lost = fleet::count_lost(&mut survivors);
    note("checked");

    let pauses = [at_rest, in_reload, in_scrape, in_upgrade, at_death];
    let mut cells = vec![count.to_string(), bytes_for_each.to_string()];
    cells.extend(pauses.map(|pause| format!("{:.0}", pause.as_secs_f64() * 1000.0)));
    cells.extend([format!("{:.1}", upgrade.as_secs_f64()), lost.to_string()]);
    cells
}

/// The slowest round trip during `event`, and how long that took.
fn watch(probes: &mut [&mut Client], event: impl FnOnce() + Send) -> (Duration, Duration) {
    std::thread::scope(|scope| {
        let began = Instant::now();
        let event = scope.spawn(move || {
            event();
            began.elapsed()
        });
        let mut slowest = Duration::ZERO;
        for turn in (0..).take_while(|_| began.elapsed() < WINDOW || !event.is_finished()) {
            let probe = &mut probes[turn % probes.len()];
            let asked = Instant::now();
            probe.ask();
            assert_eq!(probe.answer(), Some(probe.backend), "a busy client was lost");
            slowest = slowest.max(asked.elapsed());
            std::thread::sleep(PROBE_INTERVAL);
        }
        (slowest, event.join().unwrap())
    })
}

/// `weight` is the last backend's.
fn file(ports: &Ports, status: SocketAddr, backends: &Backends, weight: u32) -> String {
    let fronts = |port| {
        (0..FRONTS).map(|it| fleet::front(it, port).to_string()).collect::<Vec<_>>().join(", ")
    };
    let (plain, tls) = (fronts(ports.plain), fronts(ports.tls));
    let entry = |(number, address)| {
        let weight = if number + 1 == backends.addresses.len() { weight } else { 1 };
        format!("{{address: {address}, name: \"{number}\", weight: {weight}}}")
    };
    let entries = backends.addresses.iter().enumerate().map(entry).collect::<Vec<_>>().join(", ");
    let keyed = "pool: app, key: first_line, preread: {timeout: 1m}";
    format!(
        "workers: 1
watch: false
status_listen: {status}
listeners:
  plain: {{listen: [{plain}], {keyed}}}
  tls: {{listen: [{tls}], {keyed}, tls: {{certificate: site.pem, handshake_timeout: 1m}}}}
  udp: {{listen: [{plain}], pool: app, key: first_line, protocol: udp, idle_timeout: 1d, max_connections: off}}
pools:
  app: {{sticky: 1d, source: [127.4.0.1, 127.4.0.2, 127.4.0.3, 127.4.0.4], backends: [{entries}]}}
"
    )
}
