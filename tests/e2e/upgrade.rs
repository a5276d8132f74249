//! An upgrade keeps every connection, and a failed one changes nothing.

pub mod midway;
mod recorded;

use std::fs;
use std::net::Shutdown;

use crate::health::QUICK;
use crate::relay::Wire;
use crate::reload::under_traffic;
use crate::status::with_status;
use crate::support::stream::{Pace, Pattern};
use crate::support::*;

pub const PACES: [Pace; 4] = [Pace::Bulk, Pace::SlowReader, Pace::SlowReader, Pace::Chatty];

/// Puts a script where the binary was.
pub fn install(ringway: &Ringway, script: &str) {
    write_script(&ringway.path("ringway"), script);
}

#[test]
fn fifty_upgrades_in_a_row_lose_no_byte_and_no_client() {
    let backends = backends::<3>();
    let (mut ringway, front) = Ringway::front("key: first_line", &entries(&backends), "");
    let descriptors = ringway.process().descriptors().len();
    under_traffic(front, &PACES, || (0..55).for_each(|_| ringway.upgrade()));

    assert_eq!((ringway.exit_code(), ringway.get("/upgrades")), (Some(0), 55.into()));
    ringway.wait_until("/pools/app/active", 0);
    let process = ringway.process();
    wait_for("descriptors to be back at base", || process.descriptors().len() <= descriptors);
}

#[test]
fn full_pipes_and_half_closes_are_handed_over() {
    let wire = Wire::new("", "");
    let ((client, backend), (mut up, mut down)) = (wire.open(), (Pattern(0), Pattern(0)));
    up.fill(&client);
    down.fill(&backend);
    client.shutdown(Shutdown::Write).unwrap();
    let (mut asker, mut answerer) = wire.open();
    asker.shutdown(Shutdown::Write).unwrap();
    assert_eq!(answerer.rest(), b"");

    wire.ringway.upgrade();
    wire.ringway.upgrade();
    assert_eq!(Pattern(0).verify_all(&backend), up.0);
    backend.shutdown(Shutdown::Write).unwrap();
    assert_eq!(Pattern(0).verify_all(&client), down.0);
    answerer.put("late\n");
    assert_eq!(asker.line(), "late");
    reset(answerer);
    asker.assert_reset();
}

#[test]
fn connections_are_handed_over_in_every_phase() {
    let ([a, b], hole) = (backends(), BlackHole::new());
    let [app, slow, gone] = [(); 3].map(|()| free_address());
    let kept = format!(
        "pools:
           app: {{backends: [{}], queue: {{timeout: 1h}}}}
           slow: {{backends: [{}], connect_timeout: 1h, health_check: off}}
           #gone: {{backends: [{}]}}
         listeners:
           app: {{listen: {app}, pool: app, key: first_line, preread: {{timeout: 1h}}}}
           slow: {{listen: {slow}, pool: slow, accept_proxy: 127.0.0.1, preread: {{timeout: 1h}}}}
           #gone: {{listen: {gone}, pool: gone, key: first_line, preread: {{timeout: 1h}}}}\n",
        a.entry("max_connections: 1"),
        hole.entry("hole"),
        b.entry("")
    )
    .replace("\n         ", "\n");
    let ringway = Ringway::start(&kept.replace('#', ""));
    let (first, mut half_line) = (hold(app, "first").1, send(app, "la"));
    let queue = |place: usize| {
        let client = send(app, format!("queued-{place}\n"));
        ringway.wait_until("/pools/app/queue", place + 1);
        client
    };
    let queued: Vec<_> = (0..6).map(queue).collect();
    let (_connecting, mut half_header) =
        (send(slow, "PROXY UNKNOWN\r\nearly\n"), send(slow, "PROXY UNK"));
    let (mut on_removed, mut midway_on_removed) = (hold(gone, "key").1, send(gone, "ke"));
    ringway.wait_until("/pools/slow/active", 1);
    ringway.reload(&kept);

    ringway.upgrade();
    ringway.upgrade();
    ringway.wait_until("/pools/app/queue", 6);
    drop(first);
    for (place, mut client) in queued.into_iter().enumerate() {
        assert_eq!([client.line(), client.line()], ["a".into(), format!("queued-{place}")]);
    }
    half_line.put("st\n");
    assert_eq!([half_line.line(), half_line.line()], ["a", "last"]);
    on_removed.assert_echoes();
    midway_on_removed.put("y\n");
    assert_eq!([midway_on_removed.line(), midway_on_removed.line()], ["b", "key"]);
    let backend = hole.open();
    assert_eq!(accept(&backend).line(), "early");
    half_header.put("NOWN\r\nlate\n");
    assert_eq!(accept(&backend).line(), "late");
}

#[test]
fn loads_health_drains_routes_and_counters_are_handed_over() {
    let [a, b, mut c, d, e] = backends();
    let pool = format!("sticky: 1h, health_check: {{{QUICK}, rise: 1000}}");
    let (ringway, front, status) = with_status(&entries([&a, &e]), &pool);
    let stuck: Vec<_> = keys(20).iter().map(|key| ask(front, key)).collect();
    let mut held = ["a", "e"].map(|name| hold(front, &ringway.key_of(name)).1);
    ringway.reload(
        &ringway.read("balancer.yaml").replace(&e.entry(""), &entries([&b, &c, &d]).join(", ")),
    );
    ringway.wait_for_backend("c", "state", "up");
    c.stop();
    ringway.wait_for_backend("c", "state", "down");
    c.start();
    ringway.run("drain app d").ok();
    ringway.wait_until("/listeners/app/active", 2);

    let essence = || {
        let mut status = ringway.status();
        status["pools"]["app"]["backends"]["c"]["check_failures"].take();
        (status["listeners"].take(), status["pools"].take(), status["started_at"].take())
    };
    let before = essence();
    ringway.upgrade();
    assert_eq!(essence(), before);
    assert_eq!(http(status, "GET", "/healthz", "").0, 200);
    held.iter_mut().for_each(Talk::assert_echoes);
    assert!(keys(20).iter().zip(stuck).all(|(key, was)| was != "a" || ask(front, key) == "a"));
}

#[test]
fn a_signal_upgrades_and_a_changed_number_of_workers_takes_effect() {
    let backends = backends::<2>();
    let (ringway, front) = Ringway::front("key: first_line", &entries(&backends), "");
    under_traffic(front, &PACES, || {
        for workers in [4, 1, 3] {
            ringway.write(&format!(
                "{}workers: {workers}\n",
                one_pool(front, "key: first_line", &entries(&backends), "")
            ));
            ringway.process().signal(Signal::USR2);
            ringway.wait_until("/workers", workers);
            assert_eq!(
                ringway.process().tasks("comm").filter(|name| name.starts_with("worker-")).count(),
                workers
            );
            assert!(keys(30).iter().all(|key| ask(front, key).len() == 1));
        }
    });
}

#[test]
fn a_failed_upgrade_gives_the_reason_and_everything_carries_on() {
    let backends = backends::<2>();
    let (ringway, front) = Ringway::front("key: first_line", &entries(&backends), "");
    let (process, good) = (ringway.process(), ringway.read("balancer.yaml"));
    let fails = |reason: &str| {
        let error = ringway.run("upgrade").failed();
        assert!(error.contains(reason), "{error}");
        assert_eq!(ringway.process(), process);
    };
    // Says that it is ready and has read all, so that new clients are made to wait for it.
    let ready = r#"printf '\023\0\0\0{"ready":{"pid":1}}\010\0\0\0"synced"' >&0"#;
    under_traffic(front, &PACES, || {
        ringway.write(&good.replace("key:", "kye:"));
        fails("balancer.yaml:2:");
        let (_taken, address) = server();
        ringway.write(&format!("{good}status_listen: {address}\n"));
        fails("address already in use");
        ringway.write(&good);

        fs::remove_file(ringway.path("ringway")).unwrap();
        fails("no such file");
        for (script, reason) in [
            ("exit 3".into(), "exit status: 3"),
            ("echo not ringway >&0; exec sleep 60".into(), "not a hand-over frame"),
            (format!("{ready}; exec sleep 60"), "did not answer in time"),
            (format!("{ready}; sleep 0.2; kill -9 $$"), "SIGKILL"),
        ] {
            install(&ringway, &script);
            fails(reason);
        }
        install(&ringway, &format!("exec {BINARY} \"$@\""));
        ringway.upgrade();
    });
}

#[test]
fn a_new_process_that_never_answers_is_ended() {
    let [a] = backends();
    let (ringway, front) = Ringway::front("", &[a.entry("")], "");
    install(&ringway, "echo $$ > pid; exec sleep 600");
    assert!(ringway.run("upgrade").failed().contains("did not answer in time"));
    assert!(!Process(ringway.read("pid").trim().parse().unwrap()).is_alive());
    assert_eq!(connect(front).line(), "a");
}

#[test]
fn one_upgrade_runs_at_a_time_and_a_reload_waits_for_it() {
    let [a] = backends();
    let (ringway, _) = Ringway::front("", &[a.entry("")], "");
    install(&ringway, &format!("until [ -e go ]; do sleep 0.01; done; exec {BINARY} \"$@\""));
    let old = ringway.process();
    std::thread::scope(|scope| {
        let upgrade = scope.spawn(|| ringway.run("upgrade").ok());
        ringway.wait_for_log("upgrading");
        let waiting =
            ["reload", "drain app a"].map(|words| scope.spawn(|| ringway.run(words).ok()));
        old.signal(Signal::HUP);
        assert!(ringway.run("upgrade").failed().contains("already under way"));
        assert_eq!(ringway.get("/reloads_applied"), 0);
        fs::write(ringway.path("go"), "").unwrap();
        assert!(upgrade.join().unwrap().contains("upgraded"));
        assert!(waiting.map(|command| command.join().unwrap())[0].contains("reloaded"));
    });
    ringway.wait_until("/reloads_applied", 2);
    assert_eq!(ringway.backend("a", "state"), "draining");
}

#[test]
fn a_removed_pool_brings_its_own_settings_to_an_upgrade_and_not_its_whole_file() {
    let ([a], front, other) = (backends(), free_address(), free_address());
    let file = |round: u32| {
        format!(
            "listeners:\n  app: {{listen: {front}, pool: pool-{round}}}\n  \
             other: {{listen: {other}, pool: other}}\n\
             pools:\n  pool-{round}: {{backends: [{0}]}}\n  \
             other: {{backends: [{{address: {1}, name: unrelated}}]}}\n",
            a.entry(""),
            a.address()
        )
    };
    let ringway = Ringway::start(&file(0));
    let mut held = Vec::new();
    for round in 1..=3 {
        held.push(hold(front, "key").1);
        ringway.reload(&file(round));
    }
    ringway.upgrade();
    held.iter_mut().for_each(|client| client.assert_echoes());
    assert_eq!(ringway.get("/pools/pool-1/active"), 1);

    install(&ringway, "exec cat >offer");
    let _upgrade = ringway.begin("upgrade");
    let offer = || fs::read(ringway.path("offer")).unwrap_or_default().escape_ascii().to_string();
    wait_for("the offer", || offer().contains("prepare"));
    assert!(offer().contains("pool-0"));
    assert_eq!(offer().matches("name: unrelated").count(), 1, "only the running file has it");
}
