//! Backends on other machines. Those can vanish, and refuse only one datagram a second, whereas
//! loopback refuses all.

use std::net::{IpAddr, SocketAddr};

use crate::real::network::{Host, Lan};
use crate::support::udp::*;
use crate::support::*;
use crate::udp::silence::ask_until_answered_by;
use crate::udp::{assert_unmoved, sessions, start, udp_pool};

/// A machine that serves both protocols on one port.
struct Server {
    host: Host,
    _tcp: Backend,
    udp: UdpBackend,
}

impl Server {
    fn switch_off(&self) {
        let rules =
            "table inet off { chain in { type filter hook input priority 0; policy drop; }; }";
        self.host.inside(|| run_with_input(&mut command("nft -f -"), rules.as_bytes()).ok());
    }
}

/// Runs `test` on the router, with servers called `a` and `b`.
fn beside_two_servers(test: impl FnOnce(&Host, &Server, &Server) + Send) {
    let lan = Lan::new();
    let [a, b] = [("a", 2), ("b", 3)].map(|(name, number)| {
        let (host, address) = (lan.join(number), SocketAddr::from(([10, 0, 0, number], 7000)));
        let (_tcp, udp) =
            host.inside(|| (Backend::at(name, address), UdpBackend::at(name, address)));
        Server { host, _tcp, udp }
    });
    lan.router.inside(|| test(&lan.router, &a, &b));
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_dead_collector_fails_its_checks_while_messages_are_sent_to_it() {
    beside_two_servers(|_, a, b| {
        a.udp.set_replies(0);
        let pool = "algorithm: first, health_check: {interval: 100ms}";
        let (ringway, front) = start("udp: {replies: 0}", &udp_entries([&a.udp, &b.udp]), pool);
        let client = UdpClient::new(front);
        client.send("message");
        a.udp.wait_for_datagrams(1);
        a.switch_off();
        wait_for("a to be down", || {
            client.send("message");
            ringway.backend("a", "state") == "down"
        });
        ask_until_answered_by(&client, "b");
    });
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn datagrams_do_not_keep_a_dead_machine_up_for_tcp_clients() {
    beside_two_servers(|_, a, b| {
        let (front, members) = (free_address(), udp_entries([&a.udp, &b.udp]).join(", "));
        let ringway = Ringway::start(&format!(
            "listeners:\n  t: {{listen: {front}, pool: app}}\n  \
             u: {{listen: {front}, protocol: udp, pool: app}}\n\
             pools: {{app: {{backends: [{members}], algorithm: first}}}}\n"
        ));
        let held = sessions(front, 1);
        a.switch_off();
        wait_for("a to be down", || {
            UdpClient::new(front).send("hello");
            ringway.backend("a", "state") == "down"
        });
        assert_eq!(ask(front, "hello"), "b");
        assert_eq!(held[0].0.ask("again").backend, "b");
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_closed_port_stays_ejected_though_most_datagrams_are_not_refused() {
    beside_two_servers(|_, a, b| {
        b.udp.set_replies(0);
        let pool = "algorithm: first, eject: {for: 1h}";
        let (ringway, front) = start("udp: {replies: 0}", &udp_entries([&a.udp, &b.udp]), pool);
        let clients: Vec<_> = (0..50).map(|_| UdpClient::new(front)).collect();
        a.udp.stop();
        ringway.process().while_stopped(|| clients.iter().for_each(|client| client.send("burst")));
        ringway.wait_until("/listeners/app/datagrams/from_client", 50);
        ringway.wait_until("/listeners/app/active", 0);
        assert!(ringway.backend("a", "connections").as_u64() > Some(0), "all were refused");
        assert_eq!(ringway.backend("a", "state"), "ejected");

        clients.iter().for_each(|client| client.send("later"));
        let later = || b.udp.received().iter().filter(|it| it.bytes == b"later").count();
        wait_for("every later message", || later() == clients.len());
    });
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_session_leaves_a_removed_backend_whose_machine_has_vanished() {
    beside_two_servers(|_, a, b| {
        let (ringway, front) = start("", &[a.udp.entry("")], "");
        let held = sessions(front, 1);
        ringway.reload(&udp_pool(front, "", &[b.udp.entry("")], ""));
        assert_unmoved(&held);
        a.switch_off();
        ask_until_answered_by(&held[0].0, "b");
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn sessions_keep_their_backend_when_the_address_of_this_machine_changes() {
    for (network, flags) in [("10.1.0.", "/24"), ("fd00::", "/64 nodad")] {
        let (near, far) = (Host::new(), Host::new());
        near.run(&format!("ip link add near type veth peer far netns {}", far.pid()));
        let change =
            |verb, last| near.run(&format!("ip address {verb} {network}{last}{flags} dev near"));
        change("add", 1);
        near.run("ip link set near up");
        far.run(&format!("ip address add {network}9{flags} dev far"));
        far.run("ip link set far up");
        let ip: IpAddr = format!("{network}9").parse().unwrap();
        let backends = far.inside(|| {
            [("a", 7001), ("b", 7002)].map(|(name, port)| UdpBackend::at(name, (ip, port).into()))
        });

        near.inside(|| {
            let (ringway, front) = start("", &udp_entries(&backends), "algorithm: round_robin");
            let held = sessions(front, 7);
            change("del", 1);
            held[0].0.send("with no address at all");
            ringway.wait_until("/listeners/app/dropped/unreachable", 1);
            change("add", 2);
            std::thread::scope(|scope| {
                for (client, path) in &held {
                    scope.spawn(|| ask_until_answered_by(client, &path.backend));
                }
            });
            assert_eq!(ringway.get("/listeners/app/connect_failures"), 0);
            assert_eq!(ringway.read("access.log"), "");
        });
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn replies_leave_from_an_address_that_is_local_only_by_a_route() {
    let host = Host::new();
    host.run("ip -6 route add local fd77::/64 dev lo");
    host.run("ip route add local 10.77.0.0/24 dev lo");
    host.inside(|| {
        let [a] = udp_backends();
        let _ringway = Ringway::start(&(udp_pool(7000, "", &[a.entry("")], "") + "workers: 1\n"));
        for front in ["[fd77::5]:7000", "10.77.0.5:7000"] {
            assert_eq!(UdpClient::new(front.parse().unwrap()).ask("hello").backend, "a");
        }
    });
}
