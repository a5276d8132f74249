//! `ringway demo`.

use std::fs::File;
use std::net::SocketAddr;

use crate::support::*;

const EXAMPLE: &str = include_str!("../../conf/balancer.yaml");

/// The example, on ports that are free.
fn example() -> (Site, [SocketAddr; 5]) {
    let addresses = std::array::from_fn(|_| free_address());
    let ports = ["7000", "7001", "7101", "7102", "7103"].into_iter().zip(addresses);
    let moved = ports.fold(EXAMPLE.to_owned(), |text, (port, to)| {
        text.replace(&format!("127.0.0.1:{port}"), &to.to_string())
    });
    (Site::new(moved), addresses)
}

#[test]
fn the_demo_does_what_it_tells_you_to_try() {
    let (site, [by_ip, by_line, .., last]) = example();
    let ringway = Ringway::start_with(site, |command| _ = command.arg("demo"));
    wait_for("the welcome", || ringway.read("stdout").contains("Ctrl-C"));
    let welcome = ringway.read("stdout");
    assert!(welcome.contains(&format!("nc 127.0.0.1 {}", by_ip.port())), "{welcome}");
    let page = welcome.split("http://").nth(1).unwrap().split('/').next().unwrap();
    assert_eq!(http(page.parse().unwrap(), "GET", "/healthz", "").0, 200);

    let (key, greeting) = (ringway.key_of(&last.to_string()), format!("hello from backend {last}"));
    let (said, mut held) = hold(by_line, &key);
    assert_eq!(said, greeting);
    std::fs::write(ringway.file(), ringway.read("balancer.yaml").replace(&format!("- {last}"), ""))
        .unwrap();
    wait_for("the key to move", || ask(by_line, &key) != greeting);
    held.assert_echoes();
}

#[test]
fn the_keys_that_the_demo_suggests_reach_every_backend() {
    let placed = Site::new(EXAMPLE).run("route alice bob dave erin grace victor").ok();
    assert!(["7101", "7102", "7103"].iter().all(|port| placed.contains(port)));
}

#[test]
fn a_taken_port_gets_a_clear_error() {
    for which in [0, 3] {
        let (site, addresses) = example();
        let _taken = std::net::TcpListener::bind(addresses[which]).unwrap();
        let error = site.run("demo").failed();
        assert!(
            error.contains(&format!("{}: address already in use", addresses[which])),
            "{error}"
        );
    }
}

#[test]
fn outside_a_checkout_it_writes_the_example_to_a_temporary_folder() {
    let site = Site::new("");
    let mut command = std::process::Command::new(BINARY);
    command
        .args(["demo", "--socket", "admin.sock"])
        .current_dir(site.path(""))
        .env("TMPDIR", site.path(""));
    let output = File::create(site.path("output")).unwrap();
    let _demo = Daemon::start(command.stderr(output.try_clone().unwrap()).stdout(output));
    // The example's own ports may be taken on this machine; the file is written either way.
    let said = || std::fs::read_to_string(site.path("output")).unwrap();
    wait_for("the demo to speak", || {
        said().contains("Ctrl-C") || said().contains("already in use")
    });
    let mut folders = site.path("").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let file = folders.find(|path| path.is_dir()).unwrap().join("balancer.yaml");
    assert_eq!(std::fs::read_to_string(&file).unwrap(), EXAMPLE);
    assert!(said().contains(file.to_str().unwrap()) || said().contains("already in use"));
}
