//! The files of `docs/recipes.md`, as they stand there, in front of real servers.

mod dns;
mod mqtt;
mod mysql;
mod postgres;
mod quic;
mod radius;
mod redis;
mod ssh;
mod syslog;
mod websocket;

use std::fs::{self, File};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use super::network::Host;
use crate::support::*;

/// The last byte of ringway's address, and of two clients'.
const FRONT: u8 = 10;
const CLIENTS: [u8; 2] = [101, 102];

/// The first block in `language` under a heading.
fn block(heading: &str, language: &str) -> String {
    let page = crate::docs::read("docs/recipes.md");
    let section = page.split("\n## ").find(|section| section.starts_with(heading)).unwrap();
    let (_, rest) = section.split_once(&format!("```{language}\n")).unwrap();
    rest.split_once("```").unwrap().0.into()
}

/// The recipes' 10.0.0.0/24: a bridge on ringway's host, with no way out.
struct Network {
    front: Host,
}

impl Network {
    fn new() -> Self {
        let front = Host::new();
        front.run("ip link add lan type bridge");
        // Left to itself, a bridge changes its hardware address as hosts join.
        front.run("ip link set lan address 02:00:00:00:00:10 up");
        front.run(&format!("ip address add 10.0.0.{FRONT}/24 dev lan"));
        Self { front }
    }

    /// A new host, at 10.0.0.`number`.
    fn join(&self, number: u8) -> Machine {
        let host = Host::new();
        self.front.inside(|| {
            let here = rustix::thread::gettid().as_raw_nonzero();
            host.run(&format!("ip link add up0 type veth peer name to{number} netns {here}"));
        });
        self.front.run(&format!("ip link set to{number} master lan up"));
        host.run(&format!("ip address add 10.0.0.{number}/24 dev up0"));
        host.run("ip link set up0 up");
        let files = Site::new("");
        // Servers drop to users of their own.
        fs::set_permissions(files.path(""), fs::Permissions::from_mode(0o777)).unwrap();
        Machine { host, number, files }
    }

    fn start(&self, yaml: &str) -> Ringway {
        self.start_with(yaml, |_| {})
    }

    fn start_with(&self, yaml: &str, adjust: impl FnOnce(&mut Command) + Send) -> Ringway {
        self.front.inside(|| Ringway::start_with(Site::new(yaml), adjust))
    }
}

/// A host, with a folder in which its commands run.
struct Machine {
    host: Host,
    number: u8,
    files: Site,
}

impl Machine {
    fn address(&self, port: u16) -> SocketAddr {
        ([10, 0, 0, self.number], port).into()
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.files.path(name), text).unwrap();
    }

    fn run(&self, command: &mut Command) -> Ran {
        self.host.inside(|| run(command.current_dir(self.files.path(""))))
    }

    /// Starts a server whose output goes to [`Self::log`], and waits until it listens on `port`.
    fn serve(&self, command: &mut Command, port: u16) -> Daemon {
        let log = File::options().create(true).append(true).open(self.files.path("log")).unwrap();
        command.current_dir(self.files.path("")).stderr(log);
        self.host.inside(|| Daemon::serving(command, port))
    }

    /// As [`Self::serve`], for a UDP port.
    fn serve_udp(&self, command: &mut Command, port: u16) -> Daemon {
        let log = File::options().create(true).append(true).open(self.files.path("log")).unwrap();
        command.current_dir(self.files.path("")).stdout(log.try_clone().unwrap()).stderr(log);
        let daemon = self.host.inside(|| Daemon::start(command));
        wait_for("a server to listen", || {
            let sockets = fs::read_to_string(format!("/proc/{}/net/udp", self.host.pid())).unwrap();
            sockets.contains(&format!(":{port:04X} 00000000:0000"))
        });
        daemon
    }

    fn log(&self) -> String {
        fs::read_to_string(self.files.path("log")).unwrap_or_default()
    }

    fn connect_to_front(&self, port: u16) -> TcpStream {
        self.host.inside(|| connect(([10, 0, 0, FRONT], port).into()))
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.log();
            let earlier = log.lines().count().saturating_sub(15);
            log.lines().skip(earlier).for_each(|line| eprintln!("host {}: {line}", self.number));
        }
    }
}

/// Where the status has a field of the backend at `address`.
fn field(pool: &str, address: SocketAddr, name: &str) -> String {
    format!("/pools/{pool}/backends/{address}/{name}")
}

#[track_caller]
fn wait_for_reason(ringway: &Ringway, pool: &str, address: SocketAddr, words: &str) {
    wait_for(&format!("{address} to fail with {words:?}"), || {
        ringway.get(&field(pool, address, "reason")).as_str().is_some_and(|it| it.contains(words))
    });
}

/// The recipe with its checks made more often, so that a test sees many.
fn hurried(yaml: &str, timeout: &str) -> String {
    let quick = format!("health_check: {{interval: 20ms, timeout: {timeout}, ");
    assert!(yaml.contains("health_check: {"));
    yaml.replace("health_check: {", &quick)
}

fn beside_this_file(name: &str) -> std::path::PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/e2e/real/recipes").join(name)
}
