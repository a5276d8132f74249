//! The package, under a real systemd in a container that has no network but its own loopback.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::alone;
use super::network::Host;
use crate::support::stream::SetOnDrop;
use crate::support::*;

const FILE: &str = "/etc/ringway/balancer.yaml";

struct Container {
    nspawn: Daemon,
    init: Process,
    site: Site,
}

impl Container {
    /// It shares the network namespace of the calling thread.
    fn boot(site: Site) -> Self {
        let mut nspawn =
            command("systemd-nspawn --boot --register=no --keep-unit --console=passive --quiet -D");
        let nspawn = Daemon::start(nspawn.arg(site.path("root")).stdout(Stdio::null()));
        let mut init = None;
        wait_for("systemd to start", || {
            let children = nspawn.process().tasks("children").collect::<String>();
            let mut children = children.split_whitespace().map(|pid| Process(pid.parse().unwrap()));
            init = children.find(|child| child.tasks("comm").any(|name| name == "systemd\n"));
            init.is_some()
        });
        let container = Self { nspawn, init: init.unwrap(), site };
        let state = || container.run("systemctl is-system-running").out;
        wait_for("the boot to end", || ["running\n", "degraded\n"].contains(&&*state()));
        container
    }

    fn run(&self, script: &str) -> Ran {
        let mut enter = command(&format!("nsenter -t {} -a sh -c", self.init.0));
        run(enter.arg(script).env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin"))
    }

    fn show(&self, property: &str) -> String {
        self.run(&format!("systemctl show ringway --value -p {property}")).ok().trim().into()
    }

    fn write(&self, path: &str, text: &str) {
        fs::write(self.site.path(&format!("root{path}")), text).unwrap();
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.run("journalctl -u ringway -n 60 --no-pager").out);
        }
        self.init.signal(Signal::KILL);
        self.nspawn.0.wait().ok();
    }
}

/// A Debian tree with two versions of the package in `/opt`.
fn prepare() -> Site {
    let (site, project) = (Site::new(""), Path::new(env!("CARGO_MANIFEST_DIR")));
    let targets = run(command("apt-get indextargets --format").arg("$(RELEASE) $(REPO_URI)")).ok();
    let mirror = targets
        .lines()
        .find_map(|line| line.strip_prefix("bookworm "))
        .expect("apt knows no bookworm mirror");
    run(command("debootstrap --variant=minbase --include=systemd,dbus bookworm")
        .arg(site.path("root"))
        .arg(mirror))
    .ok();
    // The package is made of the binary that the other tests run, which saves a second build.
    let profile = if cfg!(debug_assertions) { "dev" } else { "release" };
    for version in [1, 2] {
        let flags = format!("--no-build --fast --profile {profile} --deb-revision {version}");
        let mut deb = command(&format!("cargo deb {flags} --output"));
        run(deb.arg(site.path(&format!("root/opt/{version}.deb"))).current_dir(project)).ok();
    }
    site
}

#[test]
#[ignore = "needs root, debootstrap, systemd-nspawn and cargo-deb"]
fn the_package_works_under_systemd() {
    let _alone = alone();
    let site = prepare();
    Host::new().inside(|| {
        let (container, backends) = (Container::boot(site), backends::<2>());
        installs_and_is_confined(&container);
        // A low port, and no watcher, so that only systemctl reloads.
        let front = SocketAddr::from(([127, 0, 0, 1], 80));
        let yaml = |count| with_defaults(&one_pool(front, "", &entries(&backends[..count]), ""));
        container.write(FILE, &yaml(1));
        container.run("systemctl reload ringway").ok();
        let (_, mut held) = hold(front, "held");

        container.write(FILE, "listeners: {app: {lisen: 1}}");
        container.run("systemctl reload ringway").failed();
        assert!(container.show("StatusText").contains("last reload rejected"));
        container.write(FILE, &yaml(2));
        container.run("systemctl reload ringway").ok();
        held.assert_echoes();

        upgrades_in_place(&container);
        held.assert_echoes();
        drop(held);
        refuses_nobody_through_a_crash_or_a_restart(&container, front);
        starts_from_the_socket_unit(&container, &backends[0]);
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

fn upgrades_in_place(container: &Container) {
    let (before, started) = (container.show("MainPID"), container.show("InvocationID"));
    assert!(container.run("dpkg -i /opt/2.deb").ok().contains("upgraded"));
    wait_for("the new main process", || container.show("MainPID") != before);
    let fed = container.show("WatchdogTimestampMonotonic");
    wait_for("the watchdog to be fed", || container.show("WatchdogTimestampMonotonic") != fed);
    assert_eq!(
        [container.show("ActiveState"), container.show("InvocationID")],
        ["active".into(), started]
    );
    container.run("systemctl reload ringway").ok();
}

fn refuses_nobody_through_a_crash_or_a_restart(container: &Container, front: SocketAddr) {
    let stop = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let _stop = SetOnDrop(&stop);
        scope.spawn(|| {
            while !stop.load(SeqCst) {
                connect(front);
                std::thread::sleep(std::time::Duration::from_millis(2));
            }
        });
        for script in
            ["kill -9 $(systemctl show ringway --value -p MainPID)", "systemctl restart ringway"]
        {
            let before = container.show("InvocationID");
            container.run(script).ok();
            assert_eq!(connect(front).line().len(), 1);
            wait_for("the restart", || {
                container.show("InvocationID") != before && container.show("SubState") == "running"
            });
        }
    });
}

fn starts_from_the_socket_unit(container: &Container, backend: &Backend) {
    let front = SocketAddr::from(([127, 0, 0, 1], 7000));
    container.run("systemctl stop ringway").ok();
    container.write(FILE, &one_pool(front, "", &[backend.entry("")], ""));
    container.run("systemctl start ringway.socket").ok();
    assert_eq!(connect(front).line(), backend.name);
    container.run("dpkg --purge ringway").ok();
    assert!(std::net::TcpStream::connect(front).is_err());
}
