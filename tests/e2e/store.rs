//! The store's settings, and a store that is absent or is no Redis. `real/store` has a real one.

use std::io::{Read, Write};
use std::net::SocketAddr;

use ringway::internals::store_layout;

use crate::support::*;

const PASSWORD: &str = "hunter2";

fn with_store(store: &str) -> String {
    format!("{}store: {store}\n", one_pool(free_address(), "", &["127.0.0.1:9".into()], ""))
}

/// An instance whose store is down, and the address of its status server.
pub fn with_absent_store() -> (Ringway, SocketAddr) {
    let (front, status) = (free_address(), free_address());
    let pool = one_pool(front, "", &["unix:absent".into()], "health_check: off");
    let store = "store: {redis: \"unix:absent\"}";
    (Ringway::start(&format!("{pool}status_listen: {status}\n{store}\n")), status)
}

#[test]
fn a_printed_file_has_no_password() {
    let stores = [
        ("{redis: \"redis://:hunter2@db\"}", "redis://:HIDDEN@db\""),
        ("{redis: 'rediss://me:a/b@hunter2#@db:1/2', prefix: p}", "me:HIDDEN@db:1/2', prefix"),
        ("{redis: \"redis://:a\\\" hunter2@db\"}", "redis://:HIDDEN@db\""),
        ("{redis: \"redis://:a\\\n  hunter2@db\"}", "redis://:HIDDEN@db\""),
        ("\n  redis: redis://hunter2@db  # was redis://:hunter2@old", "HIDDEN@db  # was"),
        ("\n  redis:\n    valkey://:hunter2, and more@db", "valkey://:HIDDEN@db"),
        ("{redis: \"unix:/run/a.sock?pass=hunter2&db=3\"}", "?pass=HIDDEN&db=3"),
        ("{redis: !env \"redis://:${UNSET:-hunter2}@db\"}", "redis://:HIDDEN@db"),
        ("{redis: !env \"${UNSET:-redis://:hunter2@db}\"}", "redis://:HIDDEN@db}"),
        ("{redis: !env \"redis://:${SECRET}@db\"}", "redis://:${SECRET}@db"),
        ("{redis: \"redis+sentinel://:hunter2@a,b:1/m\"}", "sentinel://:HIDDEN@a,b:1/m"),
        ("off  # was redis+sentinel://:hunter2@a,b/m", "sentinel://:HIDDEN@a,b/m"),
        ("{redis: \"unix:@name\"}", "unix:@name"),
    ];
    for (store, shown) in stores {
        let site = Site::new(with_store(store));
        let ran = run(site.command(BINARY).arg("-T").env("SECRET", PASSWORD));
        assert!(!format!("{ran:?}").contains(PASSWORD), "{ran:?}");
        let printed = ran.ok();
        assert!(printed.contains(shown), "{printed}");
    }
}

#[test]
fn a_faulty_store_is_explained_without_its_password() {
    let stores = [
        ("{redis: \"rdis://:hunter2@db\"}", "not the URL of a Redis server"),
        ("{redis: \":hunter2@db:6379\"}", "not the URL of a Redis server"),
        ("{redis: \"redis://:hunter2@db:99999\"}", "no valid host and port"),
        ("{redis: \"redis+sentinel://:hunter2@a,b\"}", "the name that the sentinels have"),
        ("{redis: \"redis+sentinel://:hunter2@a,,b/m\"}", "no valid host and port"),
        ("{redis: \"redis://:hunter2\"}", "no valid host and port"),
        ("{redis: \"redis://:hunter2@db/first\"}", "database is not a number"),
        ("{redis: \"redis://db?password=a@hunter2\"}", "only the URL of a unix socket"),
        ("{redis: \"unix://:hunter2@/a.sock\"}", "`?user=USER&pass=PASSWORD`"),
        ("{redis: \"unix:/a.sock?pass=hunter2&x=1\"}", "`db`, `user` and `pass`"),
        ("{redis: \"redis://:hunter2@db\", prefix: \"a*\"}", "not a valid prefix"),
        ("{redis: \"redis://db\", password: hunter2}", "`password`"),
        ("{url: \"redis://:hunter2@db\"}", "`url`"),
        ("{redis: \"redis://:hunter2@db}", "balancer.yaml"),
        ("{\"redis://:hunter2@db\"}", "unknown key"),
        ("redis://:hunter2@db", "expected"),
        ("{redis: !env \"redis://:${SECRET}@db/first\"}", "database is not a number"),
        ("{redis: \"redis://:hunter2@db\", tls: {ca: ca.pem}}", "`rediss://`"),
        ("on", "`redis`"),
    ];
    for (store, cause) in stores {
        let site = Site::new(with_store(store));
        let error = run(site.command(BINARY).arg("check").env("SECRET", PASSWORD)).failed();
        assert!(error.contains(cause) && !error.contains(PASSWORD), "{error}");
    }
}

#[test]
fn without_its_store_an_instance_serves_and_says_so_once_and_never_shows_the_password() {
    let ([a], (store, address)) = (backends(), server());
    let (front, status) = (free_address(), free_address());
    let yaml = format!(
        "{}status_listen: {status}\nstore: {{redis: !env \"redis://me:${{SECRET}}@{address}/2\"}}\n",
        one_pool(front, "key: first_line", &[a.entry("")], "sticky: 1m"),
    );
    let refuse_login = || {
        let mut client = accept(&store);
        while client.line() != format!("{PASSWORD}\r") {}
        client.put(format!("-ERR unknown command 'AUTH', with args '{PASSWORD}'\r\n"));
    };
    let ringway = std::thread::scope(|scope| {
        scope.spawn(refuse_login);
        Ringway::start_with(Site::new(with_defaults(&yaml)), |it| {
            it.env("SECRET", PASSWORD);
        })
    });
    assert_eq!(ask(front, "key"), "a");
    refuse_login();
    drop(store);
    ringway.wait_until("/store/reason", "connection refused");

    let said = ringway.run("status").ok();
    let line = format!("store redis://{address}/2, prefix ringway: down (connection refused)");
    assert!(said.contains(&line), "{said}");
    let metrics = http(status, "GET", "/metrics", "").1;
    for line in ["store_up 0", "store_state{state=\"down\"} 1", "store_outages_total 1"] {
        assert!(metrics.contains(&format!("\nringway_{line}\n")), "{metrics}");
    }
    assert!(ringway.run("drain app a").err.contains("the store is down"));
    let plan = ringway.run("plan balancer.yaml").ok();
    ringway.upgrade();
    assert_eq!(ringway.backend("a", "state"), "draining");
    let log = ringway.log();
    let before_upgrade = log.split("upgrading").next().unwrap();
    assert_eq!(before_upgrade.matches("store out of step").count(), 1, "{log}");
    assert!(![log, said, plan, ringway.status().to_string()].concat().contains(PASSWORD));
}

#[test]
fn a_server_that_is_no_redis_is_given_up_in_bounded_memory() {
    let ([a], (store, address), front) = (backends(), server(), free_address());
    let yaml = one_pool(front, "key: first_line", &[a.entry("")], "sticky: 1m");
    let setting = format!("store: {{redis: \"redis://{address}\", load_timeout: 0s}}\n");
    let ringway = Ringway::start(&(yaml + &setting));
    let answers: [&[u8]; 3] =
        [b"HTTP/1.1 400 Bad Request\r\n", b"*1\r\n:1\r\n", b"$9999999999\r\n"];
    for answer in answers {
        let mut client = accept(&store);
        client.read_exact(&mut [0]).unwrap();
        client.put(answer);
        let chunks = (0..4096).take_while(|_| client.write_all(&[0; 1 << 16]).is_ok()).count();
        assert!(chunks < 1024, "it has read {chunks} chunks");
        assert_eq!(ask(front, "key"), "a");
    }
    assert_eq!(ringway.get("/store/state"), "down");
    assert!(ringway.log().contains("store out of step"));
}

#[test]
fn a_refusal_in_the_words_of_redis_6_is_shown_by_its_cause() {
    let (store, address) = server();
    let yaml = one_pool(free_address(), "", &["unix:absent".into()], "health_check: off");
    let setting = format!("store: {{redis: \"redis://{address}\", load_timeout: 0s}}\n");
    let ringway = Ringway::start(&(yaml + &setting));
    let place = format!("(call to f_{}): @user_script:29: @user_script: 29", "0".repeat(40));
    let mut client = accept(&store);
    client.read_exact(&mut [0]).unwrap();
    client.put(format!("-ERR Error running script {place}: -READONLY It is a replica.\r\n"));
    client.shutdown(std::net::Shutdown::Write).unwrap();
    ringway.wait_for_log("it answers `READONLY It is a replica.`");
}

#[test]
fn a_start_does_not_wait_for_a_silent_store_beyond_its_limit() {
    let ([a], (_store, address), front) = (backends(), server(), free_address());
    let yaml = one_pool(front, "key: first_line", &[a.entry("")], "sticky: 1m");
    let setting = format!("store: {{redis: \"redis://{address}\", load_timeout: 100ms}}\n");
    let ringway = Ringway::start(&(yaml + &setting));
    assert_eq!(ask(front, "key"), "a");
    ringway.wait_until("/store/reason", "it does not answer");
}

#[test]
fn the_recorded_log_is_read_and_written_as_it_was() {
    let recorded = crate::docs::read("tests/recorded/store-1.txt");
    let entries = recorded.lines().filter_map(|line| line.split_once("\"changes\" "));
    let entries = entries.map(|(_, changes)| serde_json::from_str::<String>(changes).unwrap());
    let mut count = 0;
    for entry in entries.filter(|entry| !entry.is_empty()) {
        let mut written = Vec::new();
        for (pool, changes) in store_layout::read(entry.as_bytes(), |_| true) {
            store_layout::write(&pool, &changes, &mut written);
        }
        assert_eq!(String::from_utf8(written).unwrap(), entry + "\n");
        count += 1;
    }
    assert_eq!(count, 12);
    assert_eq!(store_layout::base("ringway"), "ringway:1:");
}
