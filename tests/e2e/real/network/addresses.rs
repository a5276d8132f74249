//! Addresses that depend on the machine's interfaces.

use std::net::{SocketAddr, TcpListener, UdpSocket};

use super::Host;
use crate::support::*;

/// Each of two links has these addresses, so that only the interface tells them apart.
fn host_with_two_links() -> Host {
    let host = Host::new();
    host.run("ip link add left-1 index 7 type veth peer name right index 8");
    for link in ["left-1", "right"] {
        host.run(&format!("ip link set {link} up"));
        host.run(&format!("ip address add fe80::1/64 dev {link} nodad"));
        host.run(&format!("ip address add fe80::2/64 dev {link} nodad"));
    }
    host
}

#[test]
#[ignore = "needs root and iproute2"]
fn an_interface_can_be_named_in_a_listener_a_backend_and_a_source() {
    host_with_two_links().inside(|| {
        let front: SocketAddr = "[fe80::1%7]:7001".parse().unwrap();
        let back = TcpListener::bind("[fe80::1%8]:7101").unwrap();
        let members = ["\"[fe80::1%right]:7101\"".to_owned()];
        for source in ["fe80::2%right", "fe80::2"] {
            let pool = format!("source: '{source}', health_check: off");
            let ringway =
                Ringway::start(&one_pool("[fe80::1%left-1]:7000-7001", "", &members, &pool));
            ringway.upgrade();
            let _client = send(front, "hello\n");
            let mut backend = accept(&back);
            assert_eq!(backend.line(), "hello");
            assert_eq!(backend.peer_addr().unwrap().ip().to_string(), "fe80::2");
            assert!(std::net::TcpStream::connect("[fe80::1%8]:7001").is_err());
            ringway.run("-s stop").ok();
            wait_for("the port to be free", || TcpListener::bind(front).is_ok());
        }

        let unknown = Site::new(one_pool("[fe80::1%eth9]:7000", "", &members, ""));
        assert!(unknown.run("check").failed().contains("this machine has no interface `eth9`"));
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn an_interface_can_be_named_in_a_resolver() {
    host_with_two_links().inside(|| {
        for (resolver, port) in [("fe80::1%right", 53), ("[fe80::1%right]:5353", 5353)] {
            let server = UdpSocket::bind(format!("[fe80::1%8]:{port}")).unwrap();
            server.set_read_timeout(Some(PATIENCE)).unwrap();
            let members = ["db.test:7101".to_owned()];
            let pool = format!("resolver: '{resolver}'");
            let site = Site::new(one_pool(free_address(), "", &members, &pool));
            let _ringway = Daemon::start(&mut site.command(BINARY));
            let mut query = [0; 512];
            uninterrupted(|| server.recv(&mut query)).unwrap();
            assert!(query.windows(8).any(|name| name == b"\x02db\x04test"));
        }
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_floating_address_needs_free_bind_and_serves_once_it_has_come() {
    let host = Host::new();
    host.inside(|| {
        let backends = backends::<1>();
        for (address, flags) in [("192.0.2.10:7000", ""), ("[2001:db8::10]:7000", "nodad")] {
            let front: SocketAddr = address.parse().unwrap();
            let file = |listener| one_pool(front, listener, &entries(&backends), "");
            let said = Site::new(file("")).run("").failed();
            assert!(said.contains("add `free_bind: true`"), "{said}");

            let ringway = Ringway::start(&file("free_bind: true"));
            ringway.upgrade();
            host.run(&format!("ip address add {} dev lo {flags}", front.ip()));
            assert_eq!(connect(front).line(), "a");

            host.run(&format!("ip address del {} dev lo", front.ip()));
            ringway.run("reload").ok();
        }
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_source_with_no_port_left_is_stepped_over_by_clients_sessions_and_checks() {
    use crate::support::udp::{UdpBackend, UdpClient};
    let host = Host::new();
    host.inside(|| {
        let ([a], front, site) = (backends(), free_address(), Site::new(""));
        let _over_udp = UdpBackend::at("a", a.address());
        let udp_clients: Vec<_> = (0..20).map(|_| UdpClient::new(front)).collect();
        host.set("ip_local_port_range", "40000 40099");
        let path = site.path("front.sock");
        let file = |pool: &str| {
            let udp = format!("listeners:\n  udp: {{listen: {front}, pool: app, protocol: udp}}\n");
            one_pool(format!("unix:{}", path.display()), "", &[a.entry("")], pool)
                .replace("listeners:\n", &udp)
        };
        let served = |_| {
            let mut client = std::os::unix::net::UnixStream::connect(&path).unwrap();
            assert_eq!(client.line(), "a");
            client
        };
        let ringway = Ringway::start(&file("source: 127.0.8.1, health_check: off"));
        let _tcp_ports: Vec<_> = (0..100).map(served).collect();
        let _udp_ports: Vec<_> =
            (40000..40100).map(|port| UdpSocket::bind(("127.0.8.1", port))).collect();

        let sources = "source: [127.0.8.1, 127.0.8.2]";
        ringway.reload(&file(&format!("{sources}, health_check: off")));
        let _more: Vec<_> = (0..20).map(served).collect();
        udp_clients.iter().for_each(|client| drop(client.ask("hello")));
        assert_eq!(ringway.get("/listeners/udp/connect_failures"), 0);

        // The first check has the first source's turn.
        ringway.reload(&file(&format!("{sources}, health_check: {{interval: 1h}}")));
        wait_for("the check", || a.accepted() == 121);
    });
}
