//! The package, under a real systemd in a container that has no network but its own loopback.

mod container;

use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use container::{Container, prepare};

use super::alone;
use super::network::Host;
use crate::support::stream::SetOnDrop;
use crate::support::tls::{Authority, SERVER_NAME, hold_tls};
use crate::support::udp::{UdpBackend, UdpClient};
use crate::support::*;

const FILE: &str = "/etc/ringway/balancer.yaml";

/// A low port.
const FRONT: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 80);

/// The service, and what its file is made of.
struct Service {
    container: Container,
    backend: Backend,
    name: AbstractName,
}

#[derive(Clone, Copy, Debug)]
enum History {
    Fresh,
    Upgraded,
}

impl Service {
    /// There is no watcher, so that only the test reloads.
    fn yaml(&self) -> String {
        let Self { backend, name, .. } = self;
        with_defaults(&format!(
            "listeners:\n  app: {{listen: ['{FRONT}', 'unix:{name}'], pool: app}}\n  \
             udp: {{listen: '{FRONT}', pool: app, protocol: udp, udp: {{replies: 1}}}}\n\
             pools:\n  app: {{backends: [{}]}}\n\
             shutdown_timeout: 1h\n",
            backend.entry("weight: 1")
        ))
    }

    /// Starts it anew, and returns a connection that has been through that history.
    fn start(&self, history: History) -> TcpStream {
        let container = &self.container;
        container.write(FILE, &self.yaml());
        // The limit on starts is forgotten.
        container.run("systemctl reset-failed && systemctl restart ringway").ok();
        let (_, held) = hold(FRONT, "held");
        if let History::Upgraded = history {
            let before = container.show("MainPID");
            container.run("ringway upgrade").ok();
            wait_for("the old process to end", || {
                container.run(&format!("kill -0 {before}")).code != Some(0)
            });
            assert_ne!(container.show("MainPID"), before);
        }
        held
    }

    /// A stop has been asked for. It must wait for `held`, and end with it.
    fn assert_drains(&self, mut held: TcpStream) {
        let container = &self.container;
        let invocation = container.show("InvocationID");
        wait_for("the stop", || container.run("ringway status").ok().contains("stopping"));
        assert_eq!(container.show("ActiveState"), "deactivating");
        held.assert_echoes();
        drop(held);
        let log = format!("journalctl -u ringway _SYSTEMD_INVOCATION_ID={invocation}");
        wait_for("a clean end", || container.run(&log).out.contains("stopped connections_cut=0"));
    }

    fn assert_serves(&self) {
        assert_eq!(connect(FRONT).line(), "a");
        assert_eq!(self.name.connect().unwrap().line(), "a");
        // Enough to reach every socket of the port, and so to find one that nobody reads.
        (0..20).for_each(|_| assert_eq!(UdpClient::new(FRONT).ask("query").backend, "a"));
    }
}

#[test]
#[ignore = "needs root, debootstrap, systemd-nspawn and cargo-deb"]
fn the_package_works_under_systemd() {
    let _alone = alone();
    let site = prepare();
    Host::new().inside(|| {
        let [backend] = backends();
        let _over_udp = UdpBackend::at("a", backend.address());
        let service =
            Service { container: Container::boot(site), backend, name: AbstractName::new() };
        installs_and_is_confined(&service.container);
        for history in [History::Fresh, History::Upgraded] {
            println!("{history:?}");
            reloads(&service, history);
            drains_at_a_stop(&service, history);
            drains_at_a_stop_during_a_reload(&service, history);
            drains_and_refuses_nobody_at_a_restart(&service, history);
            refuses_nobody_through_a_crash(&service, history);
        }
        survives_either_death_in_mid_upgrade(&service);
        reads_its_environment_file(&service);
        reads_a_key_that_others_cannot(&service);
        upgrades_in_place(&service);
        starts_again_when_it_is_reinstalled(&service);
        starts_from_the_socket_unit(&service);
    });
}

fn installs_and_is_confined(container: &Container) {
    container.run("dpkg -i /opt/1.deb").ok();
    assert_eq!(
        [container.show("ActiveState"), container.show("UnitFileState")],
        ["active", "enabled"]
    );
    assert_eq!(
        container.run(&format!("stat -c %U /proc/{}", container.show("MainPID"))).ok(),
        "ringway\n"
    );
    assert!(container.run("dpkg-query -W -f '${Conffiles}' ringway").ok().contains(FILE));
    container.run("test -e /usr/share/man/man1/ringway.1.gz -a -e /usr/share/bash-completion/completions/ringway").ok();
    assert!(container.run("ringway status").ok().contains("by_line"));

    // It exits with 0 after warnings.
    let verified = container.run("systemd-analyze verify --man=no ringway.service ringway.socket");
    assert_eq!(verified.out + &verified.err, "");
    container.run("systemd-analyze security --threshold=20 ringway.service").ok();
}

fn reloads(service: &Service, history: History) {
    let container = &service.container;
    let mut held = service.start(history);
    container.write(FILE, "listeners: {app: {lisen: 1}}");
    container.run("systemctl reload ringway").failed();
    assert!(container.show("StatusText").contains("last reload rejected"));

    // Narrowing works without a capability.
    let other = SocketAddr::from(([127, 0, 0, 2], FRONT.port()));
    container.write(FILE, &service.yaml().replace(&FRONT.to_string(), "0.0.0.0:80"));
    container.run("systemctl reload ringway").ok();
    assert_eq!(connect(other).line(), "a");
    container.write(FILE, &service.yaml());
    container.run("systemctl reload ringway").ok();
    assert!(TcpStream::connect(other).is_err());
    held.assert_echoes();
    service.assert_serves();
}

fn drains_at_a_stop(service: &Service, history: History) {
    let container = &service.container;
    let held = service.start(history);
    container.run("systemctl stop --no-block ringway").ok();
    service.assert_drains(held);
    container.wait_until("ActiveState", "inactive");
    assert_eq!(container.show("Result"), "success");

    let mut held = service.start(history);
    container.write(FILE, &service.yaml().replace("1h", "100ms"));
    container.run("systemctl reload ringway && systemctl stop ringway").ok();
    assert_eq!(held.rest(), b"");
    assert_eq!(container.show("Result"), "success");

    // systemd runs `ExecStop=` after this too.
    let held = service.start(history);
    container.run("ringway -s quit").ok();
    container.wait_until("ActiveState", "deactivating");
    container.run("systemctl stop --no-block ringway").ok();
    service.assert_drains(held);
    container.wait_until("ActiveState", "inactive");
}

fn drains_at_a_stop_during_a_reload(service: &Service, history: History) {
    let container = &service.container;
    let reloads = [
        "systemctl reload --no-block ringway",
        "ringway reload >/dev/null 2>&1 &",
        "systemctl kill -s HUP --kill-whom=main ringway",
    ];
    for reload in reloads {
        let held = service.start(history);
        container.write(FILE, &service.yaml().replace("weight: 1", "weight: 100000"));
        container.run(reload).ok();
        let threads = format!("cat /proc/{}/task/*/stat", container.show("MainPID"));
        wait_for("the ring to be built", || container.run(&threads).out.contains("(builder) R"));
        container.run("systemctl stop --no-block ringway").ok();
        service.assert_drains(held);
        wait_for("the end", || container.show("MainPID") == "0");
    }
}

fn drains_and_refuses_nobody_at_a_restart(service: &Service, history: History) {
    let container = &service.container;
    let held = service.start(history);
    let before = container.show("InvocationID");
    while_clients_arrive(|| {
        container.run("systemctl restart --no-block ringway").ok();
        service.assert_drains(held);
        service.assert_serves();
    });
    container.wait_until("SubState", "running");
    assert_ne!(container.show("InvocationID"), before);
}

fn refuses_nobody_through_a_crash(service: &Service, history: History) {
    let container = &service.container;
    let mut held = service.start(history);
    let before = container.show("InvocationID");
    while_clients_arrive(|| {
        container.run(&format!("kill -9 {}", container.show("MainPID"))).ok();
        held.assert_closed();
        let early = UdpClient::new(FRONT);
        early.send("before the restart");
        service.assert_serves();
        assert_eq!(early.reply().1, "before the restart");
    });
    container.wait_until("SubState", "running");
    assert_ne!(container.show("InvocationID"), before);
}

/// None may be refused.
fn while_clients_arrive(change: impl FnOnce()) {
    let stop = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let _stop = SetOnDrop(&stop);
        scope.spawn(|| {
            while !stop.load(SeqCst) {
                connect(FRONT);
                std::thread::sleep(std::time::Duration::from_millis(20));
            }
        });
        change();
    });
}

fn survives_either_death_in_mid_upgrade(service: &Service) {
    let container = &service.container;
    for victim_is_new in [true, false] {
        let mut on_old = service.start(History::Fresh);
        let (old, invocation) = (container.show("MainPID"), container.show("InvocationID"));
        // With no descriptor to spare, the old process switches but moves no connection.
        // Root would need `CAP_SYS_RESOURCE`, which a container may lack.
        let prlimit = "setpriv --reuid ringway --regid ringway --clear-groups prlimit";
        let limit =
            |soft: u32| container.run(&format!("{prlimit} --pid {old} --nofile={soft}:")).ok();
        let gate = "#!/bin/sh\ntouch /run/ringway/waiting\n\
            until rm /run/ringway/go 2>/dev/null; do sleep 0.01; done\nexec /usr/bin/real \"$@\"\n";
        // The new process adds sockets, and has systemd store them.
        container.write(FILE, &service.yaml().replace("workers: 2", "workers: 6"));
        container.run("mv /usr/bin/ringway /usr/bin/real").ok();
        container.write("/usr/bin/ringway", gate);
        container.run(&format!("chmod 755 /usr/bin/ringway && kill -USR2 {old}")).ok();
        wait_for("the new process", || container.run("rm /run/ringway/waiting").code == Some(0));
        container.run("real status").ok();
        limit(3);
        container.run("touch /run/ringway/go").ok();
        wait_for("the switch", || container.show("MainPID") != old);
        container.run("mv /usr/bin/real /usr/bin/ringway").ok();
        let (new, mut on_new) = (container.show("MainPID"), hold(FRONT, "new").1);

        let (survivor, served, lost) = match victim_is_new {
            true => {
                container.run(&format!("kill -STOP {old}; kill -9 {new}")).ok();
                on_new.assert_closed();
                limit(1024);
                container.run(&format!("kill -CONT {old}")).ok();
                (&old, &mut on_old, &mut on_new)
            }
            false => {
                container.run(&format!("kill -9 {old}")).ok();
                (&new, &mut on_new, &mut on_old)
            }
        };
        lost.assert_closed();
        container.wait_until("MainPID", survivor);
        let fed = container.show("WatchdogTimestampMonotonic");
        wait_for("the watchdog to be fed", || container.show("WatchdogTimestampMonotonic") != fed);
        served.assert_echoes();
        service.assert_serves();
        assert_eq!(container.show("InvocationID"), invocation);
    }
}

fn reads_its_environment_file(service: &Service) {
    let container = &service.container;
    assert_eq!(container.run("stat -c %U%a /etc/ringway/environment").ok(), "root600\n");
    container.run("echo WEIGHT=7 >> /etc/ringway/environment").ok();
    drop(service.start(History::Upgraded));
    container.write(FILE, &service.yaml().replace("weight: 1", "weight: !env '${WEIGHT}'"));
    container.run("systemctl reload ringway && ringway upgrade").ok();
    assert!(container.run("ringway status --json").ok().contains("\"weight\": 7.0"));
}

/// By the manual's hook for certbot, from a folder that only root can enter.
fn reads_a_key_that_others_cannot(service: &Service) {
    let (container, authority) = (&service.container, Authority::new());
    let manual = crate::docs::read("docs/certificates.md");
    let hook = manual.split("```sh\n").nth(1).unwrap().split("```").next().unwrap();
    let renew = || {
        let issued = authority.issue(SERVER_NAME);
        container.write("/root/fullchain.pem", &issued.certificate.pem());
        container.write("/root/privkey.pem", &issued.key.serialize_pem());
        container.run(&format!("RENEWED_LINEAGE=/root\n{hook}")).ok();
        issued.chain()
    };
    drop(service.start(History::Fresh));
    renew();
    let tls = "pool: app, tls: {certificate: tls/fullchain.pem, private_key: tls/privkey.pem}";
    container.write(FILE, &service.yaml().replacen("pool: app", tls, 1));
    container.run("systemctl reload ringway").ok();
    let (_, mut held) = hold_tls(FRONT, &authority.client(), "hello");
    let as_nobody = container.run("runuser -u nobody cat /etc/ringway/tls/privkey.pem").failed();
    assert!(as_nobody.contains("Permission denied"), "{as_nobody}");

    container.run("chmod 600 /etc/ringway/tls/privkey.pem").ok();
    container.run("systemctl reload ringway").failed();
    assert!(container.run("ringway reload").failed().contains("permission denied"));
    let renewed = renew();
    container.run("systemctl reload ringway && ringway upgrade").ok();
    let (_, client) = hold_tls(FRONT, &authority.client(), "hello");
    assert_eq!(client.conn.peer_certificates().unwrap(), renewed);
    held.assert_echoes();
}

fn upgrades_in_place(service: &Service) {
    let container = &service.container;
    let mut held = service.start(History::Fresh);
    let before = container.show("MainPID");
    let invocation = container.show("InvocationID");
    assert!(container.run("dpkg -i /opt/2.deb").ok().contains("upgraded"));
    wait_for("the new main process", || container.show("MainPID") != before);
    let fed = container.show("WatchdogTimestampMonotonic");
    wait_for("the watchdog to be fed", || container.show("WatchdogTimestampMonotonic") != fed);
    assert_eq!(container.show("ActiveState"), "active");
    assert_eq!(container.show("InvocationID"), invocation);
    held.assert_echoes();

    std::thread::scope(|scope| {
        scope.spawn(|| container.run("dpkg --remove ringway").ok());
        service.assert_drains(held);
    });
    assert!(TcpStream::connect(FRONT).is_err());
}

fn starts_again_when_it_is_reinstalled(service: &Service) {
    let container = &service.container;
    container.run("dpkg -i /opt/2.deb").ok();
    service.assert_serves();

    container.run("systemctl disable ringway && dpkg --remove ringway && dpkg -i /opt/2.deb").ok();
    assert_eq!(container.show("ActiveState"), "inactive");
    assert_eq!(container.show("UnitFileState"), "disabled");
}

fn starts_from_the_socket_unit(service: &Service) {
    let Service { container, name, .. } = service;
    container.run("mkdir /etc/systemd/system/ringway.socket.d").ok();
    container.write(
        "/etc/systemd/system/ringway.socket.d/addresses.conf",
        &format!("[Socket]\nListenStream=\nListenStream={FRONT}\nListenStream={name}\nListenDatagram={FRONT}\n"),
    );
    container.run("systemctl daemon-reload && systemctl enable --now ringway.socket").ok();
    assert_eq!(UdpClient::new(FRONT).ask("a datagram starts it").backend, "a");
    service.assert_serves();
    container.run("dpkg --remove ringway && dpkg -i /opt/2.deb").ok();
    service.assert_serves();
    container.run("dpkg --purge ringway").ok();
    assert!(TcpStream::connect(FRONT).is_err() && name.connect().is_err());
}
