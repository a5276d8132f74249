//! UDP: sessions, their keys, their datagrams and their ends.

mod failover;
mod limits;
mod reload;
mod settings;
pub mod silence;
mod stop;
pub mod upgrade;

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use serde_json::{Value, json};

use crate::support::udp::*;
use crate::support::*;

/// As [`one_pool`], for UDP, with an access log.
pub fn udp_pool(listen: impl ToString, listener: &str, backends: &[String], pool: &str) -> String {
    let yaml = one_pool(listen, &format!("protocol: udp, {listener}"), backends, pool);
    yaml + "log: {access: access.log, format: json}\n"
}

pub fn start(listener: &str, backends: &[String], pool: &str) -> (Ringway, SocketAddr) {
    let front = free_address();
    (Ringway::start(&udp_pool(front, listener, backends, pool)), front)
}

/// A client whose first datagram was `key`, and where that went.
pub fn session(front: SocketAddr, key: &str) -> (UdpClient, Path) {
    let client = UdpClient::new(front);
    let path = client.ask(key);
    (client, path)
}

pub fn sessions(front: SocketAddr, count: usize) -> Vec<(UdpClient, Path)> {
    keys(count).iter().map(|key| session(front, key)).collect()
}

#[track_caller]
pub fn assert_unmoved(sessions: &[(UdpClient, Path)]) {
    sessions.iter().for_each(|(client, path)| assert_eq!(client.ask("again"), *path));
}

/// The access log, once it has so many lines.
#[track_caller]
pub fn access_lines(ringway: &Ringway, count: usize) -> Vec<Value> {
    wait_for("the access log", || ringway.read("access.log").matches('\n').count() >= count);
    ringway.read("access.log").lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn a_session_keeps_one_backend_and_one_source_port() {
    let backends = udp_backends::<3>();
    let (ringway, front) = start("", &udp_entries(&backends), "algorithm: round_robin");
    let held = sessions(front, 30);
    assert_unmoved(&held);
    assert_eq!(ringway.get("/listeners/app/active"), 30);
    assert_eq!(
        ringway.get("/listeners/app/datagrams"),
        json!({"from_client": 60, "to_client": 60})
    );
    for backend in &backends {
        assert_eq!(ringway.backend(&backend.name, "active"), 10);
        assert_eq!(ringway.backend(&backend.name, "connections"), 10);
    }
}

#[test]
fn datagrams_keep_their_bounds_from_none_to_the_largest() {
    let [a] = udp_backends();
    a.set_replies(0);
    let (_ringway, front) = start("", &[a.entry("")], "");
    let client = UdpClient::new(front);
    for (index, size) in [65_507, 0, 1, 1472, 1473, 0, 32_768, 65_507].into_iter().enumerate() {
        let bytes: Vec<_> = (0..size).map(|_| fastrand::u8(..)).collect();
        client.send(&bytes);
        let datagram = a.wait_for_datagrams(index + 1).remove(index);
        assert!(datagram.bytes == bytes, "{size} bytes came as {}", datagram.bytes.len());
        a.send_to(&bytes, datagram.from);
        assert!(client.receive() == bytes, "{size} bytes");
    }
}

#[test]
fn bursts_keep_their_order_both_ways() {
    let [a] = udp_backends();
    let (ringway, front) = start("", &[a.entry("")], "");
    let clients = [(); 3].map(|()| UdpClient::new(front));
    for round in 0..3 {
        // It finds several batches at once, with runs of one client's and a mix of all.
        ringway.process().while_stopped(|| {
            for numbers in [0..1, 1..2, 2..40, 40..41, 41..50] {
                for client in &clients {
                    numbers.clone().for_each(|number| client.send(format!("{round}.{number}")));
                }
            }
        });
        for client in &clients {
            (0..50).for_each(|number| assert_eq!(client.reply().1, format!("{round}.{number}")));
        }
    }
    assert_eq!(ringway.get("/listeners/app/dropped"), json!({}));
}

#[test]
fn replies_leave_from_the_address_that_the_client_sent_to() {
    let [a] = udp_backends();
    for listen in ["0.0.0.0", "[::]"] {
        let port = free_address().port();
        let ringway = Ringway::start(&udp_pool(format!("{listen}:{port}"), "", &[a.entry("")], ""));
        // One port of one client, at three of our addresses, is three sessions.
        let client = roomy_socket(([127, 0, 0, 1], 0));
        let fronts = [1, 2, 3].map(|last| SocketAddr::from(([127, 0, 0, last], port)));
        ringway.process().while_stopped(|| {
            for front in fronts {
                client.send_to(front.to_string().as_bytes(), front).unwrap();
            }
        });
        for _ in fronts {
            let mut reply = [0; 64];
            let (length, from) = uninterrupted(|| client.recv_from(&mut reply)).unwrap();
            assert!(reply[..length].ends_with(from.to_string().as_bytes()), "from {from}");
        }
        assert_eq!(ringway.get("/listeners/app/active"), 3);
        if listen == "[::]" && std::net::UdpSocket::bind("[::1]:0").is_ok() {
            session((Ipv6Addr::LOCALHOST, port).into(), "over IPv6");
        }
    }
}

#[test]
fn only_the_sessions_backend_can_reply() {
    let [a, b] = udp_backends();
    let (_ringway, front) = start("", &udp_entries([&a, &b]), "algorithm: first");
    let (client, path) = session(front, "hello");
    b.send_to(b"b 1 not yours", ([127, 0, 0, 1], path.port).into());
    assert_eq!(client.ask("again"), path);
    client.assert_has_nothing();
}

#[test]
fn one_key_goes_to_one_backend_over_tcp_and_udp_on_one_port() {
    let (over_tcp, front) = (backends::<4>(), free_address());
    let _over_udp = over_tcp.each_ref().map(|it| UdpBackend::at(&it.name, it.address()));
    let members = entries(&over_tcp).join(", ");
    for key in ["first_line", "client_ip"] {
        let ringway = Ringway::start(&format!(
            "listeners:\n  t: {{listen: {front}, pool: app, key: {key}}}\n  \
             u: {{listen: {front}, protocol: udp, pool: app, key: {key}}}\n\
             pools: {{app: {{backends: [{members}], bounded_load: off}}}}\n"
        ));
        let mut held = Vec::new();
        for (last, word) in (1..).zip(keys(20)) {
            let source = IpAddr::from([127, 0, 0, last]);
            let (client, mut stream) =
                (UdpClient::from(source, front), connect_from(source, front));
            stream.put(format!("{word}\n"));
            let backend = client.ask(&word).backend;
            assert_eq!(backend, stream.line());
            if key == "first_line" {
                assert_eq!([backend], *ringway.route("--listener u", &[word]));
            }
            held.push((client, stream));
        }
        assert_eq!(ringway.get("/pools/app/active"), 40);
    }
}

#[test]
fn the_key_is_the_first_line_of_the_first_datagram_only() {
    let backends = udp_backends::<3>();
    let listener = "key: first_line, first_line: {field: 2, strip: true}, \
                    preread: {on_missing: reject, max_bytes: 32}";
    let (ringway, front) = start(listener, &udp_entries(&backends), "");
    let [of_a, of_b] = ["a", "b"].map(|name| ringway.key_of(name));

    let client = UdpClient::new(front);
    client.send(format!("HELLO {of_a}\r\nrest"));
    let (path, echo) = client.reply();
    assert_eq!((&*path.backend, &*echo), ("a", "rest"));
    assert_eq!(client.ask(&format!("HELLO {of_b}\n")), path);

    let client = UdpClient::new(front);
    client.send("one-field");
    client.send(format!("HELLO {of_a} {}\n", "x".repeat(32)));
    client.send(format!("HELLO {of_b}"));
    assert_eq!(client.ask(&format!("HELLO {of_a}")).backend, "b");
    assert_eq!(ringway.get("/listeners/app/dropped"), json!({"no_key": 2}));
}

#[test]
fn a_session_ends_when_it_is_idle_and_is_logged() {
    let [a] = udp_backends();
    let (ringway, front) = start("idle_timeout: 1s", &[a.entry("")], "");
    let before = ringway.process().descriptors().len();
    let (client, path) = session(front, "hello");
    let line = access_lines(&ringway, 1).remove(0);
    let expected = json!({
        "protocol": "udp", "client": client.address(), "key": "127.0.0.1", "backend": "a",
        "bytes_from_client": 5, "bytes_to_client": format!("a {} hello", path.port).len(),
        "datagrams_from_client": 1, "datagrams_to_client": 1, "how": "idle_timeout",
    });
    expected.as_object().unwrap().iter().for_each(|(key, value)| assert_eq!(line[key], *value));
    assert!(line["duration_ms"].as_f64().unwrap() >= 1000.0);
    ringway.wait_until("/listeners/app/active", 0);
    wait_for("its socket to close", || ringway.process().descriptors().len() <= before);
}

#[test]
fn a_session_ends_when_each_datagram_has_had_its_replies() {
    let [a] = udp_backends();
    a.set_replies(0);
    let (ringway, front) = start("udp: {replies: 2}", &[a.entry("")], "");
    let client = UdpClient::new(front);
    client.send("one");
    client.send("two");
    let from = a.wait_for_datagrams(2)[0].from;
    for still_active in [1, 1, 1, 0] {
        a.send_to(b"reply", from);
        assert_eq!(client.receive(), b"reply");
        assert_eq!(ringway.get("/listeners/app/active"), still_active);
    }
    assert_eq!(access_lines(&ringway, 1)[0]["how"], "done");
}

#[test]
fn with_no_reply_awaited_one_client_is_spread_over_the_backends() {
    let [a, b] = udp_backends();
    let members = udp_entries([&a, &b]);
    let (ringway, front) = start("udp: {replies: 0}", &members, "algorithm: round_robin");
    let client = UdpClient::new(front);
    for (index, backend) in [&a, &b, &a, &b].into_iter().enumerate() {
        backend.set_replies(0);
        client.send("<13>message");
        backend.wait_for_datagrams(index / 2 + 1);
        ringway.wait_until("/listeners/app/active", 0);
    }
    assert_eq!(ringway.backend("a", "connections"), 2);
    assert_eq!(ringway.backend("a", "unanswered"), 0);
}

#[test]
fn every_datagram_gets_a_proxy_header_that_says_udp() {
    let [a] = udp_backends();
    a.set_replies(0);
    let port = free_address().port();
    let ringway = Ringway::start(&udp_pool(port, "", &[a.entry("")], "send_proxy: v2"));
    let client = UdpClient::from([127, 0, 0, 7], ([127, 0, 0, 9], port).into());
    let header = [
        &b"\r\n\r\n\0\r\nQUIT\n\x21\x12\0\x0c\x7f\0\0\x07\x7f\0\0\x09"[..],
        &client.address().port().to_be_bytes(),
        &port.to_be_bytes(),
    ];
    client.send("one");
    client.send(vec![0; 65_507]);
    client.send("");
    let bytes: Vec<_> = a.wait_for_datagrams(2).into_iter().map(|it| it.bytes).collect();
    assert_eq!(bytes, [[&header.concat()[..], b"one"].concat(), header.concat()]);
    assert_eq!(ringway.get("/listeners/app/dropped"), json!({"too_large": 1}));
}

#[test]
fn keep_port_and_source_apply() {
    let port = free_address().port();
    let kept = UdpBackend::at("kept", ([127, 0, 0, 3], port).into());
    let members = [format!("127.0.0.3:{}", free_address().port())];
    let (front, pool) =
        (SocketAddr::from(([127, 0, 0, 1], port)), "keep_port: true, source: 127.0.0.5");
    let _ringway = Ringway::start(&udp_pool(front, "", &members, pool));
    assert_eq!(session(front, "hello").1.backend, "kept");
    assert_eq!(kept.received()[0].from.ip().to_string(), "127.0.0.5");
}
