//! The hand-overs that earlier releases made, replayed to this one with real descriptors.

mod version_3;

use std::io::{IoSlice, Write};
use std::mem::MaybeUninit;
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::os::unix::process::CommandExt;

use base64::prelude::{BASE64_STANDARD, Engine};
use rustix::event::{EventfdFlags, eventfd};
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use serde_json::{Value, json};

use crate::support::stream::Pattern;
use crate::support::*;

/// The test's end of the channel to a new process.
struct Predecessor(UnixStream);

impl Predecessor {
    fn start(site: Site) -> (Self, Ringway) {
        let (ours, theirs) = UnixStream::pair().unwrap();
        ours.set_read_timeout(Some(PATIENCE)).unwrap();
        std::os::unix::fs::symlink(BINARY, site.path("ringway")).unwrap();
        let mut command = site.command(site.path("ringway"));
        command.env("RINGWAY_HANDOVER", "1").stdin(OwnedFd::from(theirs)).process_group(0);
        let child =
            command.stderr(std::fs::File::create(site.path("log")).unwrap()).spawn().unwrap();
        (Self(ours), Ringway { daemon: Daemon(child), site })
    }

    fn send(&mut self, message: &Value, fds: &[OwnedFd]) {
        let (text, fds) = (message.to_string(), fds.iter().map(AsFd::as_fd).collect::<Vec<_>>());
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(253))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        assert!(control.push(SendAncillaryMessage::ScmRights(&fds)));
        let length = (text.len() as u32).to_le_bytes();
        sendmsg(&self.0, &[IoSlice::new(&length)], &mut control, SendFlags::empty()).unwrap();
        self.0.put(text);
    }

    fn hear(&mut self) -> Value {
        let length = u32::from_le_bytes(self.0.exactly(4).try_into().unwrap());
        serde_json::from_slice(&self.0.exactly(length as usize)).unwrap()
    }
}

fn nonblocking(socket: impl Into<OwnedFd>) -> OwnedFd {
    let socket = socket.into();
    socket2::SockRef::from(&socket).set_nonblocking(true).unwrap();
    socket
}

/// A recorded connection with new descriptors: the test's ends, and the bytes due at each.
struct Revived {
    saved: Value,
    client: TcpStream,
    backend: Option<TcpStream>,
    due: [Vec<u8>; 2],
}

fn revive(saved: &Value, fds: &mut Vec<OwnedFd>) -> Revived {
    let mut pair = || {
        let (listener, address) = server();
        let ours = connect(address);
        fds.push(nonblocking(accept(&listener)));
        ours
    };
    let (client, backend) = (pair(), saved.get("backend").map(|_| pair()));
    let due = ["up", "down"].map(|direction| {
        let flow = &saved[direction];
        let Some(held) = flow["pipe"].as_u64() else {
            return BASE64_STANDARD.decode(flow["buffer"].as_str().unwrap_or_default()).unwrap();
        };
        let ((reader, mut writer), mut bytes) = (std::io::pipe().unwrap(), Vec::new());
        rustix::pipe::fcntl_setpipe_size(&writer, 1 << 20).unwrap();
        Pattern(0).write(&mut bytes, held as usize).unwrap();
        writer.write_all(&bytes).unwrap();
        fds.extend([reader.into(), writer.into()]);
        bytes
    });
    Revived { saved: saved.clone(), client, backend, due }
}

/// Plays the old process of a sample. `furnish` writes the files that its configuration names, and
/// `add_descriptors` makes those of a frame's connections or sessions.
fn hand_over(
    sample: &str,
    furnish: impl FnOnce(&Site),
    mut add_descriptors: impl FnMut(&Value, &mut Vec<OwnedFd>),
) -> Ringway {
    let mut messages: Vec<Value> =
        sample.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let site = Site::new(messages[1]["setup"]["sources"][0]["text"].as_str().unwrap());
    furnish(&site);
    let (mut old, ringway) = Predecessor::start(site);

    for message in &mut messages {
        let mut fds = Vec::new();
        for socket in message["sockets"].as_array().into_iter().flatten() {
            fds.push(match socket["tcp"].as_str() {
                Some(address) => nonblocking(TcpListener::bind(address).unwrap()),
                None => nonblocking(UdpSocket::bind(socket["udp"].as_str().unwrap()).unwrap()),
            });
        }
        if let Some(path) = message.get_mut("admin") {
            *path = json!(ringway.path("admin.sock"));
            fds.push(nonblocking(UnixListener::bind(ringway.path("admin.sock")).unwrap()));
        }
        if message.get("batch").is_some() {
            fds.push(eventfd(1, EventfdFlags::NONBLOCK).unwrap());
        }
        add_descriptors(message, &mut fds);
        old.send(message, &fds);
        if message == "prepare" {
            assert_eq!(old.hear()["ready"]["pid"], ringway.daemon.0.id());
        } else if message == "sync" {
            assert_eq!(old.hear(), "synced");
        } else if message.get("finish").is_some() {
            assert_eq!(old.hear(), "confirm");
        } else if message.get("batch").is_some() {
            while old.hear() != "batch" {}
        }
    }
    ringway
}

#[test]
fn the_recorded_sample_of_version_1_is_taken_over_whole() {
    replay(include_str!("../../recorded/handover-1.jsonl"));
}

#[test]
fn the_recorded_sample_of_version_2_is_taken_over_whole() {
    let status = replay(include_str!("../../recorded/handover-2.jsonl"));
    assert_eq!(status["listeners"]["gone"]["active"], 1);
    let bytes = &status["pools"]["app"]["backends"]["a"]["bytes"];
    assert_eq!(*bytes, status["listeners"]["app"]["bytes"]);
    assert_eq!(bytes["from_client"], 1_048_545 + 8);
}

/// Both samples have the same eight connections. Returns the status once they have been taken over.
fn replay(sample: &str) -> Value {
    let ([a, b], fronts) = (backends(), [(); 4].map(|()| free_address()));
    let moves = (7001..).zip(fronts).chain([(7101, a.address()), (7102, b.address())]);
    let sample = moves.fold(sample.to_owned(), |text, (port, to)| {
        text.replace(&format!("127.0.0.1:{port}"), &to.to_string())
    });
    let mut connections = Vec::new();
    let ringway = hand_over(
        &sample,
        |_| {},
        |message, fds| {
            let unclaimed = message["connections"].as_array().into_iter().flatten();
            let claimed =
                message["batch"].as_array().into_iter().flatten().map(|it| &it["connection"]);
            connections.extend(unclaimed.chain(claimed).map(|saved| revive(saved, fds)));
        },
    );

    let status = ringway.status();
    let expected = [
        ("/upgrades", json!(1)),
        ("/listeners/gone/removed", json!(true)),
        ("/pools/app/queue", json!(1)),
        ("/pools/app/sticky_keys", json!(3)),
        ("/pools/app/backends/a/active", json!(3)),
        ("/pools/app/backends/b/state", json!("draining")),
        ("/pools/slow/backends/dead/state", json!("ejected")),
    ];
    expected
        .iter()
        .for_each(|(pointer, value)| assert_eq!(status.pointer(pointer), Some(value), "{pointer}"));

    // Established connections end first, which makes room for those that wait.
    connections.sort_by_key(|it| it.backend.is_none());
    assert_eq!(connections.len(), 8);
    for Revived { saved, mut client, backend, due: [up, down] } in connections {
        match (backend, saved["phase"].as_str().unwrap()) {
            (Some(mut backend), _) => {
                assert!(backend.exactly(up.len()) == up && client.exactly(down.len()) == down);
                backend.put("on it goes\n");
                assert_eq!(client.line(), "on it goes");
                reset(backend);
            }
            (None, phase) => {
                client.put(if phase == "proxy_header" { "NOWN\r\n" } else { "\n" });
                assert_eq!(client.line(), if phase == "proxy_header" { "b" } else { "a" });
                assert!(phase == "proxy_header" || client.exactly(up.len()) == up);
            }
        }
    }
    status
}

#[test]
fn an_unknown_version_is_refused_before_anything_moves() {
    let (mut old, mut ringway) =
        Predecessor::start(Site::new(include_str!("../../../conf/balancer.yaml")));
    old.send(&json!({"hello": {"version": 99, "more": true}}), &[]);
    assert!(old.hear()["failed"].as_str().unwrap().contains("version 99 is unknown"));
    assert_eq!(ringway.exit_code(), Some(1));
}

/// A hand-over is only the quickest way to fill the table.
#[test]
fn a_new_process_that_keeps_reading_sticky_routes_has_not_hung() {
    let pool = "sticky: 1h, health_check: off";
    let file = with_defaults(&one_pool(free_address(), "", &["127.0.0.1:1".into()], pool));
    let now = rustix::time::clock_gettime(rustix::time::ClockId::Monotonic).tv_sec * 1_000_000_000;
    let routes: Vec<_> = (0..60_000).map(|key| json!([[key, key], "127.0.0.1:1", now])).collect();
    let mut sample = include_str!("../../recorded/handover-2.jsonl").lines();
    let finish = sample.find(|line| line.starts_with(r#"{"finish""#)).unwrap();
    let frames = [
        json!({"hello": {"version": 2}}),
        json!({"setup": {
            "sources": [{"name": "balancer.yaml", "text": file}],
            "listeners": {"app": 0}, "pools": {"app": 0}, "borrowed": [], "connections": 0,
        }}),
        json!({"admin": "admin.sock"}),
        json!({"routes": {"pool": "app", "routes": routes}}),
        json!("prepare"),
        serde_json::from_str(finish).unwrap(),
        json!({"traffic": []}),
        json!("done"),
    ];
    let ringway = hand_over(&frames.map(|frame| frame.to_string()).join("\n"), |_| {}, |_, _| {});
    ringway.wait_until("/pools/app/sticky_keys", 60_000);

    // It reads for longer than a silent process is waited for, and gets through half of the table.
    let reader = "for second in $(seq 11); do head -c 120000 >/dev/null; sleep 1; done; exit 7";
    super::install(&ringway, reader);
    let mut error = String::new();
    wait_for("the last upgrade to be over", || {
        error = ringway.run("upgrade").failed();
        !error.contains("under way")
    });
    assert!(error.contains("ended early (exit status: 7)"), "{error}");
}
