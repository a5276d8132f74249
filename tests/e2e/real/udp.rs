//! UDP with iperf3, on link-local addresses, and in upgrades that are killed at each step.

mod machines;

use serde_json::Value;

use super::alone;
use super::faults::upgrade::killer;
use super::network::Host;
use crate::health::QUICK;
use crate::support::udp::*;
use crate::support::*;
use crate::udp::upgrade::{two_listeners, under_datagrams};
use crate::udp::{assert_unmoved, session, sessions, start, udp_pool};
use crate::upgrade::install;

#[test]
#[ignore = "needs iperf3"]
fn iperf3_runs_over_udp_with_its_control_connection_on_the_same_port() {
    let _alone = alone();
    for flags in ["", "--reverse"] {
        let (address, front) = (free_address(), free_address());
        let mut server = command(&format!("iperf3 -s -B 127.0.0.1 -p {}", address.port()));
        let _server = Daemon::serving(&mut server, address.port());
        let ringway = Ringway::start(&format!(
            "listeners:\n  control: {{listen: {front}, pool: app}}\n  \
             data: {{listen: {front}, protocol: udp, pool: app}}\n\
             pools: {{app: {{backends: [{address}], health_check: off}}}}\n"
        ));
        let line =
            format!("iperf3 -c 127.0.0.1 -p {} -u -b 5M -l 1200 -t 2 -J {flags}", front.port());
        let client = Begun::start(&mut command(&line));
        ringway.wait_until("/listeners/data/active", 1);
        ringway.upgrade();

        let report: Value = serde_json::from_str(&client.finish().ok()).unwrap();
        let stream = &report["end"]["streams"][0]["udp"];
        assert!(stream["packets"].as_u64() > Some(500), "{stream}");
        assert_eq!([&stream["lost_packets"], &stream["out_of_order"]], [0, 0]);
        assert_eq!(ringway.get("/listeners/data/connections"), 1);
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_wildcard_tells_links_apart_and_answers_a_broadcast_from_its_own_address() {
    let (host, peers) = (Host::new(), [Host::new(), Host::new()]);
    for (number, peer) in (1..).zip(&peers) {
        let far_end = format!("peer name up0 index 9 netns {}", peer.pid());
        host.run(&format!("ip link add to{number} index 2{number} type veth {far_end}"));
        for (side, link, last) in [(&host, &*format!("to{number}"), 1), (peer, "up0", 2)] {
            side.run(&format!("ip link set {link} up"));
            side.run(&format!("ip address add fe80::{last}/64 dev {link} nodad"));
            side.run(&format!("ip address add 10.0.{number}.{last}/24 broadcast + dev {link}"));
        }
    }
    let (backend, ringway) = host.inside(|| {
        let [a] = udp_backends();
        let ringway = Ringway::start(&udp_pool(7000, "", &[a.entry("")], ""));
        (a, ringway)
    });
    // They have one address and one port, and send to one address.
    let twins = peers.each_ref().map(|peer| {
        let socket = peer
            .inside(|| roomy_socket("[fe80::2%9]:5000".parse::<std::net::SocketAddr>().unwrap()));
        socket.connect("[fe80::1%9]:7000").unwrap();
        let client = UdpClient(socket);
        let path = client.ask("hello");
        (client, path)
    });
    assert_ne!(twins[0].1, twins[1].1);
    ringway.upgrade();
    assert_unmoved(&twins);

    let caller = peers[1].inside(|| roomy_socket(([10, 0, 2, 2], 0)));
    caller.set_broadcast(true).unwrap();
    caller.send_to(b"anybody?", "10.0.2.255:7000").unwrap();
    assert_eq!(
        uninterrupted(|| caller.recv_from(&mut [0; 64])).unwrap().1.to_string(),
        "10.0.2.1:7000"
    );
    // The kernel has given a copy to each worker's socket.
    ringway.process().wait_until_idle();
    assert_unmoved(&twins);
    assert_eq!(backend.received().iter().filter(|it| it.bytes == b"anybody?").count(), 1);
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_shortage_of_source_ports_drops_new_sessions_and_blames_no_backend() {
    let host = Host::new();
    host.inside(|| {
        let [a] = udp_backends();
        let (ringway, front) = start("", &[a.entry("")], "");
        let clients: Vec<_> = (0..100).map(|_| UdpClient::new(front)).collect();
        let held = sessions(front, 3);
        host.set("ip_local_port_range", "5000 5009");
        clients.iter().for_each(|client| client.send("hello"));
        ringway.wait_until("/listeners/app/dropped/no_socket", 90);
        assert_unmoved(&held);
        assert_eq!(ringway.backend("a", "connect_failures"), 0);
        ringway.wait_for_backend("a", "active", 13);
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_flood_of_sessions_leaves_source_ports_to_checks() {
    let host = Host::new();
    host.inside(|| {
        let ([a, checked], front) = (udp_backends(), free_address());
        let clients: Vec<_> = (0..100).map(|_| UdpClient::new(front)).collect();
        host.set("ip_local_port_range", "5000 5039");
        let port = checked.address.port();
        let check = format!("health_check: {{protocol: udp, port: {port}, {QUICK}}}");
        let ringway = Ringway::start(&udp_pool(front, "", &[a.entry("")], &check));
        clients.iter().for_each(|client| client.send("hello"));
        ringway.wait_until("/listeners/app/dropped/no_socket", 70);
        ringway.wait_for_backend("a", "active", 30);
        checked.stop();
        ringway.wait_for_backend("a", "state", "down");
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_full_send_buffer_drops_datagrams_and_blames_no_backend() {
    let host = Host::new();
    host.run("ip link add near type veth peer name far");
    host.run("ip address add 10.0.0.1/24 dev near");
    host.run("ip link set near up");
    host.run("ip link set far up");
    // Nobody has the backend's address. Datagrams wait for it, and count against their socket.
    host.set("neigh/near/unres_qlen_bytes", "100000000");
    host.set("neigh/near/retrans_time_ms", "600000");
    host.inside(|| {
        let (ringway, front) = start("", &["{address: 10.0.0.2:7000, name: a}".into()], "");
        let client = UdpClient::new(front);
        wait_for("a drop", || {
            (0..32).for_each(|_| client.send([0; 1400]));
            !ringway.get("/listeners/app/dropped/send_buffer_full").is_null()
        });
        assert_eq!(ringway.backend("a", "connect_failures"), 0);
        assert_eq!(ringway.backend("a", "active"), 1);
    });
}

#[test]
#[ignore = "needs strace"]
fn sessions_outlive_a_new_process_that_is_killed_at_any_step() {
    let (_alone, backends) = (alone(), udp_backends::<2>());
    let [front, short] = [(); 2].map(|()| free_address());
    let ringway = Ringway::start(&two_listeners(front, short, &backends));
    let (old, idle) = (ringway.process(), sessions(front, 300));
    let fails_when_killed_at = |call: &str, nth: usize| {
        install(&ringway, &format!("exec {} -D {BINARY} \"$@\"", killer(call, nth)));
        let ran = ringway.run("upgrade");
        assert!(ran.code == Some(1) && ran.err.contains("SIGKILL"), "{call} {nth}: {ran:?}");
        assert_eq!(ringway.process(), old);
    };
    under_datagrams(front, short, || {
        // Two reads for each frame: five to prepare, four to copy, and at least five to switch.
        (1..=28).for_each(|nth| fails_when_killed_at("recvmsg", nth));
        // As it says that it is ready, that it has counted, and as it confirms.
        (1..=3).for_each(|nth| fails_when_killed_at("sendmsg", nth));
    });
    // Its next word comes when it has had the sessions for a while.
    fails_when_killed_at("sendmsg", 4);
    assert_unmoved(&idle);
    session(short, "query");
    ringway.wait_until("/pools/app/active", 316);
}
