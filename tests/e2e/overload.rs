//! Caps, the queue, the retry budget and slow start.

mod failover;
mod pacing;
mod returning;

use std::time::{Duration, Instant};

use crate::health::QUICK;
use crate::support::*;

#[test]
fn caps_hold_across_workers_and_the_queue_is_first_come_first_served() {
    let [a, b] = backends();
    let members = [a.entry("max_connections: 2"), b.entry("max_connections: 1")];
    let (ringway, front) = Ringway::front("key: first_line", &members, "queue: {timeout: 1m}");
    let mut held: Vec<_> = keys(3).iter().map(|key| hold(front, key).1).collect();
    let queue = |place: usize| {
        let client = send(front, format!("waiter-{place}\n"));
        ringway.wait_until("/pools/app/queue", place + 1);
        client
    };
    let waiting: Vec<_> = (0..10).map(queue).collect();

    for (place, mut next) in waiting.into_iter().enumerate() {
        held.remove(0);
        next.line();
        assert_eq!(next.line(), format!("waiter-{place}"));
        let pool = ringway.get("/pools/app");
        assert_eq!((&pool["active"], &pool["queue"]), (&3.into(), &(9 - place).into()));
        held.push(next);
    }
}

#[test]
fn a_full_or_late_queue_refuses() {
    let [a] = backends();
    for (queue, reason) in [
        ("off", "queue_full"),
        ("{timeout: 100ms}", "queue_timeout"),
        ("{size: 1, timeout: 1m}", "queue_full"),
    ] {
        let (ringway, front) =
            Ringway::front("", &[a.entry("max_connections: 1")], &format!("queue: {queue}"));
        let mut held = vec![hold(front, "first").1];
        if queue.contains("size") {
            held.push(connect(front));
            ringway.wait_until("/pools/app/queue", 1);
        }
        connect(front).assert_closed();
        assert_eq!(ringway.get(&format!("/listeners/app/refused/{reason}")), 1);
    }
}

#[test]
fn a_waiter_that_resets_leaves_the_queue_and_a_raised_cap_serves_the_rest() {
    let [a] = backends();
    let (ringway, front) =
        Ringway::front("", &[a.entry("max_connections: 1")], "queue: {timeout: 1m}");
    let (_held, quitter, mut patient) = (hold(front, "first"), connect(front), connect(front));
    ringway.wait_until("/pools/app/queue", 2);
    reset(quitter);
    ringway.wait_until("/pools/app/queue", 1);
    ringway.reload(&one_pool(front, "", &[a.entry("max_connections: 2")], "queue: {timeout: 1m}"));
    assert_eq!(patient.line(), "a");
}

#[test]
fn connect_rate_paces_a_burst_and_drops_nobody() {
    let [a] = backends();
    let (_ringway, front) =
        Ringway::front("", &[a.entry("connect_rate: 20/s")], "queue: {timeout: 1m}");
    let started = Instant::now();
    let mut clients: Vec<_> = (0..22).map(|_| connect(front)).collect();
    assert!(clients.iter_mut().all(|client| client.line() == "a"));
    // Two may pass at once. A slow machine only makes this truer.
    assert!(started.elapsed() >= Duration::from_millis(990));
}

#[test]
fn the_retry_budget_stops_retries_after_time_outs() {
    let (holes, pool) = (
        [BlackHole::new(), BlackHole::new()],
        "connect_timeout: 100ms, health_check: off, eject: off",
    );
    let members = [holes[0].entry("a"), holes[1].entry("b")];
    for (budget, is_limited) in [("10%", true), ("off", false)] {
        let (ringway, front) =
            Ringway::front("", &members, &format!("{pool}, retry_budget: {budget}"));
        let mut clients: Vec<_> = (0..100).map(|_| connect(front)).collect();
        clients.iter_mut().for_each(Talk::assert_closed);
        let attempts = ringway.get("/listeners/app/connect_failures").as_u64().unwrap();
        assert!(
            if is_limited { (101..=120).contains(&attempts) } else { attempts == 200 },
            "{attempts}"
        );
    }
}

#[test]
fn in_a_slow_start_each_key_comes_back_once() {
    let mut backends = backends::<2>();
    let (ringway, front) = Ringway::front(
        "key: first_line",
        &entries(&backends),
        &format!("slow_start: 1h, health_check: {{{QUICK}}}"),
    );
    let own = &ringway.keys_of("a")[..40];
    let back = || own.iter().map(|key| ask(front, key) == "a").collect::<Vec<_>>();
    backends[0].stop();
    ringway.wait_for_backend("a", "state", "down");
    backends[0].start();
    ringway.wait_for_backend("a", "reason", "slow start");
    let mut before = back();
    assert!(before.iter().filter(|is_back| **is_back).count() < 5);

    ringway.reload(&one_pool(
        front,
        "key: first_line",
        &entries(&backends),
        &format!("slow_start: 2s, health_check: {{{QUICK}}}"),
    ));
    wait_for("every key to be back", || {
        let now = back();
        assert!(before.iter().zip(&now).all(|(was, is)| was <= is), "a key moved twice");
        before = now;
        !before.contains(&false)
    });
}

#[test]
fn a_waiter_that_leaves_without_a_word_gives_up_its_place() {
    let [a] = backends();
    let pool = "queue: {timeout: 1m}, health_check: off";
    let (ringway, front) = Ringway::front("", &[a.entry("max_connections: 1")], pool);
    let (held, silent, mut finished) = (hold(front, "first"), connect(front), send(front, "all\n"));
    ringway.wait_until("/pools/app/queue", 2);
    finished.shutdown(std::net::Shutdown::Write).unwrap();
    drop(silent);
    ringway.wait_until("/pools/app/queue", 1);
    drop(held);
    assert_eq!((finished.rest(), a.accepted()), (b"a\nall\n".to_vec(), 2));
}

#[test]
fn a_raised_rate_applies_at_once() {
    let [a] = backends();
    let front = free_address();
    let yaml = |rate: &str| {
        let backend = a.entry(&format!("connect_rate: {rate}"));
        one_pool(front, &format!("connect_rate_per_client: {rate}"), &[backend], "")
    };
    let ringway = Ringway::start(&yaml("1/h"));
    assert_eq!(ask(front, "first"), "a");
    connect(front).assert_closed();
    ringway.reload(&yaml("1000/s"));
    assert_eq!(ask(front, "second"), "a");
}

#[test]
fn clients_can_wait_out_a_restart_and_an_upgrade_meanwhile() {
    for noticing in [format!("health_check: {{{QUICK}}}"), "health_check: off, eject: off".into()] {
        let [mut a] = backends();
        let pool = format!("when_all_down: wait, queue: {{timeout: 1m}}, {noticing}");
        let (ringway, front) = Ringway::front("", &[a.entry("")], &pool);
        a.stop();
        let mut clients: Vec<_> = (0..10).map(|_| send(front, "early\n")).collect();
        ringway.wait_until("/pools/app/queued", 10);
        ringway.upgrade();
        a.start();
        assert!(clients.iter_mut().all(|client| client.line() == "a" && client.line() == "early"));
    }
}

#[test]
fn a_wait_for_a_backend_ends_at_the_queues_time_out() {
    for noticing in ["eject: {failures: 1}", "eject: off"] {
        let pool = format!(
            "when_all_down: wait, queue: {{timeout: 300ms}}, health_check: off, {noticing}"
        );
        let (ringway, front) = Ringway::front("", &[free_address().to_string()], &pool);
        connect(front).assert_closed();
        assert_eq!(ringway.get("/listeners/app/refused/queue_timeout"), 1);
        assert!(ringway.get("/listeners/app/connect_failures").as_u64() <= Some(4));
    }
}

#[test]
fn with_start_down_clients_wait_for_the_first_checks_and_never_reach_a_backend_that_fails_its() {
    let [(replica, replica_at), (primary, primary_at)] = [server(), server()];
    let members = [replica_at.to_string(), primary_at.to_string()];
    let check = "health_check: {start: down, expect: primary, interval: 1h, timeout: 1m}";
    let pool = format!("algorithm: first, queue: {{timeout: 1m}}, {check}");
    let (ringway, front) = Ringway::front("", &members, &pool);
    let _client = send(front, "write\n");
    ringway.wait_until("/pools/app/queue", 1);

    accept(&primary).put("primary");
    ringway.wait_for_backend(&members[1], "state", "up");
    assert_eq!(ringway.get("/pools/app/queue"), 1);
    accept(&replica).put("replica");
    assert_eq!(accept(&primary).line(), "write");

    ringway.run(&format!("drain app {primary_at}")).ok();
    connect(front).assert_closed();
    assert_eq!(ringway.backend(&members[0], "connections"), 0);
}
