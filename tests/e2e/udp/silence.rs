//! Replies that do not come, and what TCP and UDP say of each other.

use std::time::Duration;

use super::*;
use crate::health::QUICK;

/// Sends again and again, as a client does that gets no answer, until `backend` answers.
#[track_caller]
pub fn ask_until_answered_by(client: &UdpClient, backend: &str) -> Path {
    let mut path = None;
    client.0.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    wait_for(&format!("a reply from {backend}"), || {
        client.send("again");
        let has_reply = client.0.peek(&mut [0]).is_ok();
        path = has_reply.then(|| client.reply().0).filter(|path| path.backend == backend);
        path.is_some()
    });
    client.0.set_read_timeout(Some(PATIENCE)).unwrap();
    path.unwrap()
}

/// Two listeners on one port and one pool, whose backends serve both protocols.
fn both_protocols(pool: &str) -> (Ringway, SocketAddr, [Backend; 2], [UdpBackend; 2]) {
    let (over_tcp, front) = (backends::<2>(), free_address());
    let over_udp = over_tcp.each_ref().map(|it| UdpBackend::at(&it.name, it.address()));
    let members = entries(&over_tcp).join(", ");
    let ringway = Ringway::start(&format!(
        "listeners:\n  t: {{listen: {front}, pool: app}}\n  \
         u: {{listen: {front}, protocol: udp, pool: app}}\n\
         pools: {{app: {{backends: [{members}], algorithm: first, eject: {{for: 1h}}, {pool}}}}}\n"
    ));
    (ringway, front, over_tcp, over_udp)
}

#[test]
fn a_lost_reply_ties_no_client_to_its_backend_and_still_arrives_if_it_is_only_late() {
    let [a, b] = udp_backends();
    let (ringway, front) = start("udp: {replies: 1}", &udp_entries([&a, &b]), "algorithm: first");
    let client = UdpClient::new(front);
    a.set_replies(0);
    client.send("slow");
    let waiting_port = a.wait_for_datagrams(1)[0].from;
    a.set_replies(1);
    assert_eq!(client.ask("quick").backend, "a");

    ringway.run("drain app a").ok();
    wait_for("queries to go to b", || client.ask("quick").backend == "b");
    ringway.upgrade();
    assert_eq!(client.ask("quick").backend, "b");
    assert_eq!(ringway.backend("a", "active"), 1);
    a.send_to(b"late", waiting_port);
    assert_eq!(client.receive(), b"late");
    ringway.wait_until("/listeners/app/active", 0);
    assert_eq!(ringway.get("/listeners/app/dropped"), json!({}));
}

#[test]
fn a_client_at_its_limit_of_sessions_keeps_the_one_that_has_lost_a_reply() {
    let [a] = udp_backends();
    let listener = "udp: {replies: 1}, max_connections_per_client: 1";
    let (ringway, front) = start(listener, &[a.entry("")], "");
    let client = UdpClient::new(front);
    a.set_replies(0);
    client.send("lost");
    let port = a.wait_for_datagrams(1)[0].from.port();
    a.set_replies(1);
    wait_for("a second session to be asked for", || {
        assert_eq!(client.ask("quick").port, port);
        ringway.get("/listeners/app/connections") != 1
    });
    assert_eq!(client.ask("quick").port, port);
    assert_eq!(ringway.get("/listeners/app/dropped"), json!({}));
}

#[test]
fn a_backend_that_answers_no_query_is_ejected_until_it_answers_one() {
    let [a, b] = udp_backends();
    let pool = "algorithm: first, eject: {failures: 1, for: 10ms}";
    let (ringway, front) = start("udp: {replies: 1}", &udp_entries([&a, &b]), pool);
    a.set_replies(0);
    ask_until_answered_by(&UdpClient::new(front), "b");
    assert_eq!(ringway.backend("a", "reason"), "no reply");
    wait_for("a trial to fail", || {
        UdpClient::new(front).send("ignored");
        ringway.backend("a", "ejections").as_u64() >= Some(2)
    });
    assert_eq!(ringway.backend("a", "state"), "ejected");

    a.set_replies(1);
    wait_for("a to be back", || {
        UdpClient::new(front).send("answered");
        ringway.backend("a", "state") == "up"
    });
}

#[test]
fn silence_ejects_no_backend_whose_check_gets_replies() {
    let [a, b, checked] = udp_backends();
    let port = checked.address.port();
    let check = format!("protocol: udp, port: {port}, send: ping, expect: ping, {QUICK}");
    let pool = format!("algorithm: first, eject: {{failures: 1}}, health_check: {{{check}}}");
    let (ringway, front) = start("udp: {replies: 1}", &udp_entries([&a, &b]), &pool);
    a.set_replies(0);
    let clients = [(); 3].map(|()| UdpClient::new(front));
    clients.iter().for_each(|client| client.send("junk"));
    ringway.wait_for_backend("a", "connections", 3);
    assert_eq!(ringway.backend("a", "ejections"), 0);
}

#[test]
fn junk_never_ejects_the_last_backend_that_serves() {
    let [a] = udp_backends();
    let pool = "eject: {failures: 1}, when_all_down: reject";
    let (ringway, front) = start("udp: {replies: 1}", &[a.entry("")], pool);
    a.set_replies(0);
    UdpClient::new(front).send("junk");
    ringway.wait_for_backend("a", "connections", 1);
    a.set_replies(1);
    assert_eq!(session(front, "query").1.backend, "a");
}

#[test]
fn silence_at_a_port_that_the_client_has_chosen_ejects_nobody() {
    let port = free_address().port();
    let kept = UdpBackend::at("kept", ([127, 0, 0, 3], port).into());
    kept.set_replies(0);
    let members = ["a", "b"]
        .map(|name| format!("{{name: {name}, address: 127.0.0.3:{}}}", free_address().port()));
    let (front, pool) = (
        SocketAddr::from(([127, 0, 0, 1], port)),
        "keep_port: true, algorithm: first, eject: {failures: 1}",
    );
    let ringway = Ringway::start(&udp_pool(front, "udp: {replies: 1}", &members, pool));
    UdpClient::new(front).send("ignored");
    ringway.wait_for_backend("a", "connections", 1);
    assert_eq!(ringway.backend("a", "ejections"), 0);
}

#[test]
fn a_conversation_leaves_a_backend_that_has_fallen_silent_without_any_check() {
    let [a, b] = udp_backends();
    let pool = "algorithm: first, eject: {failures: 1, for: 1h}";
    let (ringway, front) = start("", &udp_entries([&a, &b]), pool);
    let client = UdpClient::new(front);
    (0..10).for_each(|_| assert_eq!(client.ask("hello").backend, "a"));
    a.set_replies(0);
    ask_until_answered_by(&client, "b");
    assert_eq!(ringway.backend("a", "reason"), "no reply");
}

#[test]
fn a_session_leaves_a_silent_backend_that_is_removed_drained_or_down_in_the_file() {
    let [a, b, c, rest] = udp_backends();
    let (ringway, front) = start("", &udp_entries([&a, &b, &c]), "algorithm: round_robin");
    let held = sessions(front, 3);
    let members = [b.entry("down: true"), c.entry(""), rest.entry("")];
    ringway.reload(&udp_pool(front, "", &members, ""));
    ringway.run("drain app c").ok();
    assert_unmoved(&held);

    [&a, &b, &c].iter().for_each(|backend| backend.set_replies(0));
    std::thread::scope(|scope| {
        for (client, _) in &held {
            scope.spawn(|| ask_until_answered_by(client, "d"));
        }
    });
    assert!(access_lines(&ringway, 3).iter().all(|line| line["how"] == "unanswered"));
}

#[test]
fn rebalance_ends_the_sessions_of_a_backend_that_is_down_in_the_file() {
    let [a, b] = udp_backends();
    let (ringway, front) = start("", &[a.entry("")], "");
    let held = sessions(front, 3);
    ringway.reload(&udp_pool(
        front,
        "",
        &[a.entry("down: true"), b.entry("")],
        "drain_timeout: 0s",
    ));
    assert_unmoved(&held);
    ringway.run("rebalance app --rate 1000").ok();
    assert!(held.iter().all(|(client, _)| client.ask("again").backend == "b"));
}

#[test]
fn a_session_stays_on_a_backend_that_is_down_until_another_has_room() {
    let [a, b, checked] = udp_backends();
    let members = |cap: u32| {
        let check_port = format!("check_port: {}", checked.address.port());
        [a.entry(&check_port), b.entry(&format!("max_connections: {cap}"))]
    };
    let pool = format!("algorithm: first, health_check: {{protocol: udp, {QUICK}}}");
    let (ringway, front) = start("", &members(1), &pool);
    let held = sessions(front, 2);
    checked.stop();
    ringway.wait_for_backend("a", "state", "down");
    assert_eq!(held[0].0.ask("again").backend, "b");
    assert_unmoved(&held[1..]);

    ringway.reload(&udp_pool(front, "", &members(2), &pool));
    assert_eq!(held[1].0.ask("again").backend, "b");
    assert_eq!(ringway.get("/listeners/app/dropped"), json!({}));
}

#[test]
fn neither_tcp_clients_nor_tcp_checks_excuse_a_closed_udp_port() {
    let (ringway, front, over_tcp, [a, _b]) = both_protocols(&format!("health_check: {{{QUICK}}}"));
    a.stop();
    for _ in 0..3 {
        assert_eq!(ask(front, "hello"), "a");
        assert_eq!(session(front, "hello").1.backend, "b");
    }
    let checks_before = over_tcp[0].accepted();
    wait_for("more checks", || over_tcp[0].accepted() > checks_before + 3);
    assert_eq!(ringway.backend("a", "state"), "ejected");
    assert_eq!(ask(front, "hello"), "b");
}

#[test]
fn udp_replies_do_not_excuse_a_closed_tcp_port() {
    let (ringway, front, [mut a, _b], _over_udp) = both_protocols("health_check: off");
    a.stop();
    for _ in 0..3 {
        assert_eq!(session(front, "hello").1.backend, "a");
        assert_eq!(ask(front, "hello"), "b");
    }
    ringway.upgrade();
    assert_eq!(ringway.backend("a", "state"), "ejected");
}

#[test]
fn with_replies_set_each_datagram_goes_by_its_own_key_whatever_came_before() {
    for (replies, strip) in [(0, false), (0, true), (1, false), (1, true)] {
        let backends = udp_backends::<3>();
        backends.iter().for_each(|backend| backend.set_replies(0));
        let listener =
            format!("udp: {{replies: {replies}}}, key: first_line, first_line: {{strip: {strip}}}");
        let (ringway, front) =
            start(&listener, &udp_entries(&backends), "bounded_load: off, eject: off");
        let (keys, client) = (keys(20), UdpClient::new(front));
        let homes = ringway.route("", &keys);
        let send_all = || keys.iter().for_each(|key| client.send(format!("{key}\nof {key}")));
        ringway.process().while_stopped(|| (0..2).for_each(|_| send_all()));
        ringway.upgrade();
        send_all();

        for backend in &backends {
            let own = keys.iter().zip(&homes).filter(|(_, home)| **home == backend.name);
            let text = |key| if strip { format!("of {key}") } else { format!("{key}\nof {key}") };
            let expected: Vec<_> = own.map(|(key, _)| text(key).into_bytes()).collect();
            let received = backend.wait_for_datagrams(3 * expected.len());
            assert!(received.iter().all(|it| expected.contains(&it.bytes)), "{listener}");
        }
    }
}

#[test]
fn a_datagram_that_is_only_a_key_places_the_query_after_it() {
    let backends = udp_backends::<3>();
    let listener = "udp: {replies: 1}, key: first_line, first_line: {strip: true}";
    let (ringway, front) = start(listener, &udp_entries(&backends), "");
    let client = UdpClient::new(front);
    for name in ["a", "b", "c"] {
        client.send(format!("{}\n", ringway.key_of(name)));
        assert_eq!(client.ask("query").backend, name);
    }
}

#[test]
fn a_session_that_only_waits_for_a_lost_reply_ends_long_before_the_idle_timeout() {
    let [a] = udp_backends();
    let (ringway, front) = start("udp: {replies: 1}, idle_timeout: 1h", &[a.entry("")], "");
    let client = UdpClient::new(front);
    a.set_replies(0);
    client.send("lost");
    let port = a.wait_for_datagrams(1)[0].from.port();
    a.set_replies(1);
    wait_for("a new session", || client.ask("quick").port != port);
    ringway.wait_until("/listeners/app/active", 0);
}

#[test]
fn a_conversation_with_few_acknowledgements_stays_on_a_drained_backend() {
    let [a, b] = udp_backends();
    let (ringway, front) = start("", &udp_entries([&a, &b]), "algorithm: first");
    let client = UdpClient::new(front);
    (0..10).for_each(|_| assert_eq!(client.ask("hello").backend, "a"));
    ringway.run("drain app a").ok();
    a.set_replies(0);
    // A session that has never been answered would leave after six of these.
    for sent in 1..=8 {
        std::thread::sleep(Duration::from_secs(1));
        client.send("keepalive");
        a.wait_for_datagrams(10 + sent);
    }
    assert!(b.received().is_empty());
}
