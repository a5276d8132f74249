//! The main log and the access log.

use std::fs;
use std::net::{Shutdown, SocketAddr};

use serde_json::Value;

use crate::support::*;

fn logging(log: &str, listener: &str, backends: &[String], pool: &str) -> (Ringway, SocketAddr) {
    let front = free_address();
    (
        Ringway::start(&format!("{}log: {{{log}}}\n", one_pool(front, listener, backends, pool))),
        front,
    )
}

/// The access log's lines, once there are `count` of them.
fn access_lines(ringway: &Ringway, file: &str, count: usize) -> Vec<String> {
    wait_for("the access log", || ringway.read(file).matches('\n').count() >= count);
    ringway.read(file).lines().map(String::from).collect()
}

#[test]
fn an_access_line_says_who_went_where_and_why_and_how_it_ended() {
    let [mut a, b] = backends();
    let members = [a.entry("max_connections: 1"), b.entry("")];
    let (ringway, front) = logging(
        "format: json, access: access.log",
        "key: first_line",
        &members,
        "health_check: off",
    );
    let key = ringway.key_of("a");
    let last = |count| {
        serde_json::from_str::<Value>(&access_lines(&ringway, "access.log", count)[count - 1])
            .unwrap()
    };

    let (mut home, spilled) = (hold(front, &key).1, hold(front, &key).1);
    reset(spilled);
    let line = last(1);
    assert_eq!(
        [&line["backend"], &line["why"], &line["closed_by"], &line["how"]],
        ["b", "spilled", "client", "reset"]
    );

    home.shutdown(Shutdown::Write).unwrap();
    home.rest();
    let line = last(2);
    assert_eq!(
        [&line["backend"], &line["why"], &line["closed_by"], &line["how"]],
        ["a", "home", "client", "close"]
    );
    assert_eq!(
        [&line["client"], &line["key"], &line["listener"]],
        [&home.local_addr().unwrap().to_string(), &key, "app"]
    );
    assert_eq!(
        [&line["bytes_from_client"], &line["bytes_to_client"]],
        [key.len() + 1, key.len() + 3]
    );
    assert!(["wait_ms", "connect_ms", "duration_ms"].iter().all(|field| line[field].is_number()));

    ringway.wait_until("/pools/app/active", 0);
    a.stop();
    ask(front, &key);
    assert_eq!(last(3)["why"], "failed_over");
    assert!(
        ringway
            .log()
            .lines()
            .all(|line| serde_json::from_str::<Value>(line).unwrap()["level"].is_string())
    );
}

#[test]
fn tokens_are_cut_short_or_left_out_and_stay_text() {
    let [a] = backends();
    let token = "\x1b[2J\" how=x\rsecret-secret-secret";
    for (keys, shown) in [
        ("", r#" key="\\u{1b}[2J\" how=x\\r..." "#),
        ("keys: 1", r#" key="\\u{1b}..." "#),
        ("keys: off", ""),
    ] {
        let (ringway, front) = logging(
            &format!("level: trace, access: stdout, {keys}"),
            "key: first_line",
            &[a.entry("")],
            "",
        );
        ask(front, token);
        let line = access_lines(&ringway, "stdout", 1).remove(0);
        assert!(line.contains(shown) && line.contains(" key=") != shown.is_empty(), "{line}");
        assert!(!line.contains(['\x1b', '\r']) && !(line + &ringway.log()).contains("secret"));
    }
}

#[test]
fn the_access_log_is_reopened_for_rotation() {
    let [a] = backends();
    let (ringway, front) = logging("access: access.log", "", &[a.entry("")], "");
    let reopens: [&dyn Fn(); 2] =
        [&|| ringway.process().signal(Signal::USR1), &|| drop(ringway.run("-s reopen").ok())];
    for (round, reopen) in reopens.iter().enumerate() {
        fs::rename(ringway.path("access.log"), ringway.path("rotated")).unwrap();
        reopen();
        wait_for("the reopening", || ringway.log().matches("logs reopened").count() > round);
        ask(front, "key");
        assert_eq!(access_lines(&ringway, "access.log", 1).len(), 1);
    }
}

#[test]
fn a_reload_changes_the_level_and_refuses_a_log_that_cannot_be_opened() {
    let [a] = backends();
    let (ringway, front) = logging("level: error", "", &[a.entry("")], "");
    let with = |log: &str| format!("{}log: {{{log}}}\n", one_pool(front, "", &[a.entry("")], ""));
    ringway.write(&with("access: no/such/folder"));
    assert!(ringway.run("reload").failed().contains("cannot open the access log"));
    ringway.reload(&with("level: info"));
    ringway.wait_for_log("reloaded");
    assert!(!ringway.log().contains("started"));
}

#[test]
fn repeats_are_limited() {
    let (ringway, front) =
        Ringway::front("", &[free_address().to_string()], "health_check: off, eject: off");
    (0..300).for_each(|_| connect(front).assert_closed());
    ringway.wait_for_log("cannot connect");
    assert!(ringway.log().lines().count() < 50, "{}", ringway.log());
}

#[test]
fn a_stalled_reader_does_not_hold_up_the_log_that_replaces_it() {
    let ([a], front, site) = (backends(), free_address(), Site::new(""));
    let yaml = |log| format!("{}log: {{access: {log}}}\n", one_pool(front, "", &[a.entry("")], ""));
    rustix::fs::mkfifoat(rustix::fs::CWD, site.path("pipe"), 0o600.into()).unwrap();
    let reader = fs::File::options().read(true).write(true).open(site.path("pipe")).unwrap();
    let room = rustix::pipe::fcntl_setpipe_size(&reader, 4096).unwrap();
    fs::write(site.file(), with_defaults(&yaml("pipe"))).unwrap();
    let ringway = Ringway::start_with(site, |_| {});
    (0..room / 50).for_each(|_| reset(hold(front, "key").1));
    ringway.wait_until("/pools/app/active", 0);

    ringway.reload(&yaml("access.log"));
    ask(front, "key");
    assert!(access_lines(&ringway, "access.log", 1)[0].contains("backend=a"));
}

#[test]
fn a_reload_logs_what_it_changed() {
    let [a, b] = backends();
    let (ringway, front) = Ringway::front("", &[a.entry("")], "");
    ringway.write(&one_pool(front, "idle_timeout: 1m", &[b.entry("")], ""));
    ringway.process().signal(Signal::HUP);
    ringway.wait_for_log("listener app: changed idle_timeout; pool app: added b removed a");
}

#[test]
fn the_access_log_can_go_to_standard_error_but_not_to_syslog() {
    let [a] = backends();
    let (ringway, front) = logging("access: stderr", "", &[a.entry("")], "");
    assert_eq!(ask(front, "key"), "a");
    ringway.wait_for_log("listener=app client=");
    assert!(!ringway.path("stderr").exists());

    for target in ["syslog", "syslog:server=127.0.0.1:514"] {
        let yaml = ringway.read("balancer.yaml").replace("stderr", &format!("'{target}'"));
        assert!(Site::new(yaml).run("check").failed().contains("use `stdout`"));
    }
}

#[test]
fn a_log_that_cannot_grow_loses_whole_lines_and_goes_on_when_it_can() {
    use rustix::process::{Resource, Rlimit, getrlimit, prlimit};
    let [a] = backends();
    // The first is opened to append, and the second is not.
    for target in ["access.log", "stdout"] {
        let (ringway, front) =
            logging(&format!("format: json, access: {target}"), "", &[a.entry("")], "");
        let (process, maximum) = (ringway.process(), getrlimit(Resource::Fsize).maximum);
        let limit_size = |current| {
            prlimit(Some(process.id()), Resource::Fsize, Rlimit { current, maximum }).unwrap()
        };
        let dropped = || ringway.get("/log_lines_dropped/access").as_u64().unwrap() as usize;
        let written = || ringway.read(target).matches('\n').count();
        let mut held = hold(front, "key").1;

        limit_size(Some(5000));
        assert!((0..50).all(|_| ask(front, "key") == "a"));
        wait_for("each line to be written or dropped", || dropped() + written() == 50);
        assert!(dropped() > 0 && ringway.read(target).ends_with('\n'));
        held.assert_echoes();

        limit_size(maximum);
        drop(held);
        for line in access_lines(&ringway, target, 51 - dropped()) {
            serde_json::from_str::<Value>(&line).expect(&line);
        }
    }
}
