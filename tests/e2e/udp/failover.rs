//! Backends that refuse, go down or are drained.

use super::*;
use crate::health::QUICK;

const FIRST: &str = "algorithm: first";

#[test]
fn first_datagrams_go_on_to_the_next_backend_and_refusals_eject() {
    for listener in ["", "udp: {replies: 1}"] {
        let [a, b] = udp_backends();
        a.stop();
        let (ringway, front) =
            start(listener, &udp_entries([&a, &b]), "algorithm: first, eject: {for: 1h}");
        for _ in 0..5 {
            let client = UdpClient::new(front);
            ringway.process().while_stopped(|| ["one", "two"].map(|text| client.send(text)));
            for text in ["one", "two"] {
                let (path, echo) = client.reply();
                assert_eq!((&*path.backend, &*echo), ("b", text));
            }
        }
        assert_eq!(b.received().len(), 10);
        assert_eq!(ringway.backend("a", "state"), "ejected");
        assert_eq!(ringway.backend("a", "connect_failures"), 3);
        assert_eq!(ringway.get("/listeners/app/dropped"), json!({}));
    }
}

#[test]
fn a_datagram_that_awaits_no_reply_fails_over_too() {
    let [a, b] = udp_backends();
    a.stop();
    let (_ringway, front) = start("udp: {replies: 0}", &udp_entries([&a, &b]), FIRST);
    UdpClient::new(front).send("<13>message");
    assert_eq!(b.wait_for_datagrams(1)[0].bytes, b"<13>message");
}

#[test]
fn with_no_backend_left_the_datagram_is_counted_and_nothing_answers() {
    let [a, b] = udp_backends();
    a.stop();
    b.stop();
    let (ringway, front) = start("", &udp_entries([&a, &b]), "");
    let client = UdpClient::new(front);
    client.send("anybody?");
    ringway.wait_until("/listeners/app/dropped", json!({"no_backend": 1}));
    assert_eq!(access_lines(&ringway, 1)[0]["how"], "no_backend");
    ringway.wait_until("/listeners/app/active", 0);
    client.assert_has_nothing();
    b.start();
    assert_eq!(client.ask("now?").backend, "b");
}

#[test]
fn an_established_session_loses_one_datagram_to_a_closed_port_and_keeps_its_key() {
    let backends = udp_backends::<4>();
    let (ringway, front) = start("key: first_line", &udp_entries(&backends), "eject: off");
    let key = ringway.key_of("a");
    let (client, _) = session(front, &key);
    backends[0].stop();
    client.send("lost");
    ringway.wait_until("/listeners/app/dropped", json!({"unreachable": 1}));
    assert_eq!(ringway.backend("a", "connect_failures"), 1);

    let moved = client.ask("not a key");
    assert_eq!(moved.backend, session(front, &key).1.backend);
    assert_eq!(client.ask("again"), moved);
    assert_eq!(access_lines(&ringway, 1)[0]["how"], "unreachable");
}

#[test]
fn a_session_on_a_backend_that_fails_its_checks_moves_at_its_next_datagram() {
    let [a, b] = udp_backends();
    let check =
        "protocol: udp, send: ping, expect: ping, interval: 20ms, timeout: 1s, fall: 1, rise: 1";
    let (ringway, front) =
        start("", &udp_entries([&a, &b]), &format!("{FIRST}, health_check: {{{check}}}"));
    let (client, _) = session(front, "hello");
    a.set_replies(0);
    ringway.wait_for_backend("a", "reason", "the check timed out");
    assert_eq!(ringway.backend("a", "active"), 1);

    let moved = client.ask("after");
    assert_eq!(moved.backend, "b");
    assert_eq!(access_lines(&ringway, 1)[0]["how"], "backend_down");
    a.set_replies(1);
    ringway.wait_for_backend("a", "state", "up");
    assert_eq!(client.ask("again"), moved);
}

#[test]
fn a_session_stays_where_it_is_when_every_backend_is_down() {
    let [a, checked] = udp_backends();
    let check =
        format!("health_check: {{protocol: udp, port: {}, {QUICK}}}", checked.address.port());
    let (ringway, front) = start("", &[a.entry("")], &check);
    let held = sessions(front, 1);
    checked.stop();
    ringway.wait_for_backend("a", "reason", "connection refused");
    assert_unmoved(&held);
}

#[test]
fn a_check_sends_its_steps_as_datagrams_and_quotes_a_wrong_answer() {
    let [a] = udp_backends();
    let pool = |expect| {
        let steps = format!("steps: [{{send: one, expect: one}}, {{send: two, expect: {expect}}}]");
        format!("send_proxy: v2, health_check: {{protocol: udp, start: down, rise: 1, {steps}}}")
    };
    let (ringway, front) = start("", &[a.entry("")], &pool("two"));
    ringway.wait_for_backend("a", "state", "up");
    let header = b"\r\n\r\n\0\r\nQUIT\n\x20\0\0\0";
    let received: Vec<_> = a.received().into_iter().map(|it| it.bytes).collect();
    assert_eq!(received[..2], [b"one", b"two"].map(|text| [&header[..], text].concat()));

    ringway.reload(&udp_pool(front, "", &[a.entry("")], &pool("three").replace("rise", "fall")));
    ringway.wait_for_backend("a", "state", "down");
    let reason = ringway.backend("a", "reason").to_string();
    assert!(reason.contains("step 2: the check timed out, having read: a "), "{reason}");
}

#[test]
fn a_drain_keeps_sessions_until_its_timeout() {
    let [a, b] = udp_backends();
    let (ringway, front) = start("", &udp_entries([&a, &b]), FIRST);
    let held = sessions(front, 5);
    ringway.run("drain app a").ok();
    assert_unmoved(&held);
    assert_eq!(session(front, "new").1.backend, "b");

    ringway.reload(&udp_pool(
        front,
        "",
        &udp_entries([&a, &b]),
        "algorithm: first, drain_timeout: 0s",
    ));
    ringway.wait_for_backend("a", "active", 0);
    assert!(access_lines(&ringway, 5).iter().all(|line| line["how"] == "evicted"));
    assert!(held.iter().all(|(client, _)| client.ask("again").backend == "b"));
}

#[test]
fn on_down_close_takes_sessions_off_at_once() {
    let [a, b] = udp_backends();
    let pool = format!("{FIRST}, on_down: close, health_check: {{protocol: udp, {QUICK}}}");
    let (ringway, front) = start("", &udp_entries([&a, &b]), &pool);
    let (client, _) = session(front, "hello");
    a.stop();
    ringway.wait_for_backend("a", "active", 0);
    assert_eq!(client.ask("again").backend, "b");
}

#[test]
fn rebalance_moves_only_misplaced_sessions_and_sticky_holds_them_until_then() {
    let backends = udp_backends::<3>();
    let (listener, pool) = ("key: first_line", "sticky: 1h, bounded_load: off");
    let (ringway, front) = start(listener, &udp_entries(&backends[..2]), pool);
    let held = sessions(front, 60);
    ringway.reload(&udp_pool(front, listener, &udp_entries(&backends), pool));
    let homes = ringway.route("", &keys(60));
    let first_misplaced = homes.iter().position(|home| home == "c").unwrap();
    let twin = session(front, &keys(60)[first_misplaced]);
    assert_eq!(twin.1.backend, held[first_misplaced].1.backend);

    let moved = homes.iter().filter(|home| *home == "c").count() + 1;
    let said = ringway.run("rebalance app --rate 1000").ok();
    assert_eq!(said, format!("closed {moved} of 61 connections\n"));
    for ((client, path), home) in held.iter().zip(homes) {
        let now = client.ask("not a key");
        assert!(now.backend == home && (home == "c" || now == *path), "{path:?} to {now:?}");
    }
}

#[test]
fn a_burst_to_a_closed_port_is_counted_or_sent_on() {
    let [a, b] = udp_backends();
    let (ringway, front) = start("", &udp_entries([&a, &b]), FIRST);
    let (client, _) = session(front, "hello");
    a.stop();
    ringway.process().while_stopped(|| (0..20).for_each(|number| client.send(number.to_string())));
    (2..20).for_each(|number| assert_eq!(client.reply().1, number.to_string()));
    assert_eq!(ringway.get("/listeners/app/dropped"), json!({"unreachable": 2}));
}
