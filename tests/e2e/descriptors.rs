//! The ledger of descriptors, under low limits.

mod seeded;

use std::net::{SocketAddr, TcpStream};

use serde_json::Value;

use crate::support::dns::{Dns, Fault};
use crate::support::*;

fn start_under(limit: u64, yaml: &str) -> Ringway {
    let site = Site::new(with_defaults(yaml));
    write_script(&site.path("ringway"), &format!("ulimit -n {limit}; exec {BINARY} \"$@\""));
    Ringway::start_with(site, |_| {})
}

/// The port of `front`, at so many other addresses of the loopback interface.
fn aliases(front: SocketAddr, count: usize) -> Vec<SocketAddr> {
    let alias = |n: usize| ([127, 1, (n / 250) as u8, (n % 250 + 1) as u8], front.port()).into();
    (0..count).map(alias).collect()
}

/// A file whose listener has `front` and so many of its aliases.
fn with_aliases(front: SocketAddr, count: usize, backend: &Backend) -> String {
    let all: Vec<_> = [vec![front], aliases(front, count)].concat();
    one_pool("ALL", "", &[backend.entry("")], "").replace("\"ALL\"", &format!("{all:?}"))
}

/// Entries for so many backends that are all at `address`.
fn many_at(address: SocketAddr, count: usize) -> String {
    let entries = (0..count).map(|n| format!("{{address: \"{address}\", name: n{n}}}"));
    entries.collect::<Vec<_>>().join(", ")
}

fn number(ringway: &Ringway, pointer: &str) -> u64 {
    ringway.get(pointer).as_u64().unwrap()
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

#[test]
fn a_socket_that_many_workers_share_is_counted_once() {
    let ([a], front) = (backends(), free_address());
    let ringway = start_under(1024, &(with_aliases(front, 400, &a) + "workers: 32\n"));
    assert!(aliases(front, 400).into_iter().all(|address| ask(address, "key") == "a"));
    assert!(number(&ringway, "/descriptors/room_for_connections") > 200);
}

#[test]
fn a_reload_shares_sockets_when_each_worker_cannot_have_its_own() {
    let ([a], front) = (backends(), free_address());
    let file = |count| with_aliases(front, count, &a) + "workers: 16\n";
    let ringway = start_under(1024, &file(0));
    let before = number(&ringway, "/descriptors/used/listeners");
    ringway.reload(&file(70));
    let mut held: Vec<_> = aliases(front, 70).into_iter().map(|at| hold(at, "key").1).collect();
    assert!(number(&ringway, "/descriptors/used/listeners") <= 1024 / 4);
    ringway.upgrade();
    ringway.reload(&file(0));
    held.iter_mut().for_each(Talk::assert_echoes);
    assert_eq!(number(&ringway, "/descriptors/used/listeners"), before);
}

/// Offers 290 aliases under a limit of 300, and returns how many too many the refusal says that is.
fn excess(ringway: &Ringway, front: SocketAddr, backend: &Backend) -> usize {
    ringway.write(&with_aliases(front, 290, backend));
    let sum = regex::Regex::new(r"takes (\d+) file descriptors, and the limit is 300").unwrap();
    let said = ringway.run("reload").failed();
    sum.captures(&said).expect(&said)[1].parse::<usize>().unwrap() - 300
}

#[test]
fn a_file_that_cannot_fit_is_refused_with_the_sum_and_the_limit() {
    let ([a], front) = (backends(), free_address());
    let ringway = start_under(300, &with_aliases(front, 0, &a));
    let excess = excess(&ringway, front, &a);
    assert!(ringway.run("upgrade").failed().contains("and the limit is 300"));
    assert_eq!(ask(front, "key"), "a");

    // The sum is true: a file that is smaller by the difference is applied, and serves.
    ringway.reload(&with_aliases(front, 290 - excess, &a));
    assert_eq!(ask(front, "key"), "a");
    ringway.run("reload").ok();
}

#[test]
fn status_and_the_metrics_say_when_accepts_are_paused() {
    let ([a], front, page) = (backends(), free_address(), free_address());
    let ringway =
        start_under(200, &format!("{}status_listen: {page}\n", with_aliases(front, 0, &a)));
    let metrics = || http(page, "GET", "/metrics", "").1;
    assert!(metrics().contains("\nringway_accepts_paused 0\n"));

    let room = number(&ringway, "/descriptors/room_for_connections");
    let mut held: Vec<_> = (0..room).map(|_| hold(front, "key").1).collect();
    let mut waiting = connect(front);
    ringway.wait_until("/accepts_paused", true);
    assert_eq!(ringway.get("/listeners/app/active"), room);
    assert!(ringway.run("status").ok().contains("ACCEPTS ARE PAUSED"));
    assert!(metrics().contains("\nringway_accepts_paused 1\n"));

    held.truncate(1);
    assert_eq!(waiting.line(), "a");
    ringway.wait_until("/accepts_paused", false);
}

#[test]
fn checks_that_hang_leave_room_for_clients_reloads_and_the_checks_of_other_pools() {
    let ([mut a], front, hole) = (backends(), free_address(), BlackHole::new());
    let near = one_pool(front, "", &[a.entry("")], "health_check: {interval: 20ms, fall: 1}");
    let far = many_at(hole.address, 600);
    let checks = "health_check: {interval: 1h, timeout: 1h}";
    let ringway = start_under(400, &format!("{near}  far: {{backends: [{far}], {checks}}}\n"));
    ringway.wait_for_log("waiting for file descriptors");

    let mut held: Vec<_> = (0..100).map(|_| hold(front, "key").1).collect();
    ringway.run("reload").ok();
    a.stop();
    ringway.wait_for_backend("a", "state", "down");
    held.iter_mut().for_each(Talk::assert_echoes);
}

#[test]
fn checks_that_have_to_wait_are_all_made_and_none_fails_for_it() {
    let ([a], front) = (backends(), free_address());
    let checks = "health_check: {interval: 1h, timeout: 1m, expect: a}";
    let ringway = start_under(64, &one_pool(front, "", &[many_at(a.address(), 500)], checks));
    wait_for("every check", || a.accepted() == 500);
    ringway.wait_until("/descriptors/used/checks", 0);
    assert!(!ringway.log().contains("cannot check") && !ringway.log().contains("backend down"));
}

#[test]
fn a_silent_dns_server_leaves_room_for_clients_and_for_other_servers() {
    let ([a], front, silent, working) = (backends(), free_address(), Dns::start(), Dns::start());
    let names: Vec<_> = (0..300).map(|n| format!("n{n}.test")).collect();
    names.iter().for_each(|name| silent.fail(name, Fault::Silent));
    working.point("a.test", &[&a]);
    let far = format!("backends: [{}:1], resolver: {}", names.join(":1, "), silent.address);
    let file = |backend: String| {
        let near = one_pool(front, "", &[backend], &format!("resolver: {}", working.address));
        format!("{near}  far: {{{far}}}\n")
    };
    let ringway = start_under(200, &file(a.entry("")));
    ringway.wait_for_log("waiting for file descriptors");

    audit(&ringway, 200);
    let _held: Vec<_> = (0..40).map(|_| hold(front, "key")).collect();
    ringway.reload(&file(format!("a.test:{}", a.address().port())));
    ringway.wait_until("/pools/app/unresolved", serde_json::json!([]));
    assert!(!ringway.log().contains("too many open files"));
}

#[test]
fn idle_clients_of_the_status_server_leave_room_for_clients_and_commands() {
    let ([a], front, page) = (backends(), free_address(), free_address());
    let ringway =
        start_under(200, &format!("{}status_listen: {page}\n", with_aliases(front, 0, &a)));
    let _idle: Vec<TcpStream> = (0..128).map(|_| connect(page)).collect();
    ringway.wait_for_log("waiting for file descriptors");
    let _held: Vec<_> = (0..50).map(|_| hold(front, "key")).collect();
    ringway.run("reload").ok();
}

#[test]
#[ignore = "needs redis-server"]
fn the_store_keeps_its_descriptor_when_clients_have_taken_all_of_theirs() {
    let ([a], front, redis) = (backends(), free_address(), Redis::start(""));
    let store = redis.setting();
    let ringway = start_under(200, &(with_aliases(front, 0, &a) + &store));
    let room = number(&ringway, "/descriptors/room_for_connections");
    let _held: Vec<_> = (0..room).map(|_| hold(front, "key")).collect();
    ringway.upgrade();
    ringway.wait_until("/store/state", "up");
    ringway.wait_until("/descriptors/used/store", 1);
    audit(&ringway, 200);
}

#[test]
fn an_upgrade_ends_even_with_no_descriptor_to_spare() {
    let ([a], front) = (backends(), free_address());
    let ringway = start_under(300, &with_aliases(front, 0, &a));
    let mut held: Vec<_> = (0..20).map(|_| hold(front, "key").1).collect();
    ringway.reload(&with_aliases(front, 290 - excess(&ringway, front, &a), &a));
    ringway.upgrade();
    held.iter_mut().for_each(Talk::assert_echoes);
}

#[test]
fn status_prints_a_listener_with_a_very_long_list_of_addresses() {
    let ([a], front) = (backends(), free_address());
    // Together they are longer than the 65,535 columns that Rust can pad to.
    let names: Vec<_> = (0..700).map(|n| format!("unix:{}-{n:070}", AbstractName::new())).collect();
    let long = format!("listeners:\n  long: {{listen: {names:?}, pool: app}}\n");
    let ringway = Ringway::start(&with_aliases(front, 0, &a).replace("listeners:\n", &long));
    let status = ringway.run("status").ok();
    assert!(names.iter().all(|name| status.contains(name)));
    assert_eq!(status.lines().filter(|line| line.len() > 1000).count(), 1);
}
