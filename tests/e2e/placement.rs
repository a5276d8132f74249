//! Keys land where other systems put them, and the bound holds across workers.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::Value;

use crate::support::*;

pub const HASHING: [&str; 12] = [
    "ketama",
    "dubbo",
    "nginx",
    "nginx_modulo",
    "fnv",
    "murmur",
    "crc16",
    "jdk",
    "md5_fold",
    "jump",
    "rendezvous",
    "maglev",
];

fn matches_vectors(file: &Path) {
    let vectors: Value = serde_json::from_slice(&std::fs::read(file).unwrap()).unwrap();
    let entry = |it: &Value| {
        format!(
            "{{address: 127.0.0.1:9, name: {}, weight: {}, down: {}}}",
            it["name"], it["weight"], it["down"]
        )
    };
    let mut backends: Vec<_> = vectors["backends"].as_array().unwrap().iter().map(entry).collect();
    let pool =
        format!("algorithm: {}, virtual_nodes: {}", vectors["algorithm"], vectors["virtual_nodes"]);
    let expected = vectors["keys"].as_object().unwrap();
    let keys: Vec<_> = expected.keys().cloned().collect();
    let is_ordered = ["jump", "nginx_modulo"].contains(&vectors["algorithm"].as_str().unwrap());
    for _ in 0..if is_ordered { 1 } else { 2 } {
        let placed = Site::new(one_pool("127.0.0.1:1", "", &backends, &pool)).route("", &keys);
        for (key, backend) in keys.iter().zip(placed) {
            assert_eq!(expected[key], backend, "{key} in {}", file.display());
        }
        backends.reverse();
    }
}

#[test]
fn every_vector_file_is_matched_exactly() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/vectors").read_dir().unwrap();
    let files = folder
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().unwrap() == "json");
    assert_eq!(files.inspect(|file| matches_vectors(file)).count(), 29);
}

/// Where keys land is a promise. No other system vouches for weights, fallbacks or two of the
/// algorithms, so this records ringway's own answers. The file must never change.
#[test]
fn placements_of_the_first_release_are_kept() {
    let mut now = String::new();
    for algorithm in HASHING {
        for down in [0, 3, 7] {
            let entry = |index: usize| {
                let weight = if algorithm == "jump" { 1 } else { 1 + index % 3 };
                format!(
                    "{{address: 127.0.0.1:9, name: {index}, weight: {weight}, down: {}}}",
                    index < down
                )
            };
            let backends: Vec<_> = (0..9).map(entry).collect();
            let site = Site::new(one_pool(
                "127.0.0.1:1",
                "",
                &backends,
                &format!("algorithm: {algorithm}"),
            ));
            now += &format!("{algorithm} {down} {}\n", site.route("", &keys(400)).concat());
        }
    }
    assert_eq!(now, include_str!("../recorded/placements.txt"));
}

#[test]
fn every_hashing_algorithm_fails_over_in_the_order_that_route_gives() {
    let mut backends = backends::<4>();
    backends[..2].iter_mut().for_each(Backend::kill);
    for algorithm in HASHING {
        let pool = format!("algorithm: {algorithm}, health_check: off, eject: off");
        let (_ringway, front) = Ringway::front("key: first_line", &entries(&backends), &pool);
        let marked: Vec<_> = backends
            .iter()
            .enumerate()
            .map(|(at, it)| it.entry(&format!("down: {}", at < 2)))
            .collect();
        let expected = Site::new(one_pool(front, "", &marked, &pool)).route("", &keys(40));
        assert_eq!(
            keys(40).iter().map(|key| ask(front, key)).collect::<Vec<_>>(),
            expected,
            "{algorithm}"
        );
    }
}

fn tally(names: impl IntoIterator<Item = String>) -> BTreeMap<String, usize> {
    names.into_iter().fold(BTreeMap::new(), |mut tally, name| {
        *tally.entry(name).or_default() += 1;
        tally
    })
}

#[test]
fn a_hot_key_spills_at_exactly_the_bound_across_workers() {
    let backends = backends::<4>();
    for algorithm in ["ketama", "rendezvous", "maglev", "jump", "nginx_modulo"] {
        let (front, pool) = (
            free_address(),
            format!("algorithm: {algorithm}, bounded_load: {{factor: 1.25, headroom: 2}}"),
        );
        let ringway = Ringway::start(
            &(one_pool(front, "key: first_line", &entries(&backends), &pool) + "workers: 4\n"),
        );
        let mut held: Vec<_> = (0..80).map(|_| connect(front)).collect();
        held.iter_mut().for_each(|client| client.put("hot\n"));
        let loads = tally(held.iter_mut().map(Talk::line));
        // ceil(1.25 * 80 / 4) + 2
        assert_eq!(loads.values().max(), Some(&27), "{algorithm}");
        assert_eq!(loads[&ringway.route("", &["hot".into()])[0]], 27);
        assert_eq!(ringway.get("/listeners/app/spills"), 80 - 27);
    }
}

#[test]
fn without_the_bound_or_within_its_headroom_a_key_stays_home() {
    let backends = backends::<3>();
    for (pool, count) in [("bounded_load: off", 60), ("", 17)] {
        let (_ringway, front) = Ringway::front("key: first_line", &entries(&backends), pool);
        let held: Vec<_> = (0..count).map(|_| hold(front, "hot")).collect();
        assert!(held.iter().all(|(name, _)| *name == held[0].0));
    }
}

#[test]
fn round_robin_is_smooth_and_weighted() {
    let [a, b, c] = backends();
    let (_ringway, front) = Ringway::front(
        "",
        &[a.entry("weight: 5"), b.entry(""), c.entry("")],
        "algorithm: round_robin",
    );
    assert_eq!((0..14).map(|_| connect(front).line()).collect::<String>(), "aabacaa".repeat(2));
}

#[test]
fn least_conn_and_random_level_the_load_by_weight() {
    let [a, b] = backends();
    for algorithm in ["least_conn", "random"] {
        let (_ringway, front) = Ringway::front(
            "",
            &[a.entry("weight: 3"), b.entry("")],
            &format!("algorithm: {algorithm}"),
        );
        let held: Vec<_> = (0..40).map(|_| hold(front, "any")).collect();
        assert_eq!(tally(held.iter().map(|(name, _)| name.clone()))["a"], 30, "{algorithm}");
    }
}

#[test]
fn a_sticky_key_outlives_a_reload_and_outranks_the_bound() {
    let backends = backends::<3>();
    let pool = "sticky: 1h, bounded_load: {factor: 1, headroom: 0}";
    let (ringway, front) = Ringway::front("key: first_line", &entries(&backends[..1]), pool);
    assert!(keys(20).iter().all(|key| ask(front, key) == "a"));

    ringway.reload(&one_pool(front, "key: first_line", &entries(&backends), pool));
    let held: Vec<_> = keys(20).iter().map(|key| hold(front, key)).collect();
    assert!(held.iter().all(|(name, _)| name == "a"));
    assert_eq!(ringway.route("--live", &keys(20)), ["a"; 20]);
    assert_ne!(ask(front, "a newcomer"), "a");
}

#[test]
fn a_sticky_key_gives_way_to_caps_and_health_and_lapses() {
    let [mut a, b] = backends();
    let pool = "sticky: 500ms, health_check: off, eject: off";
    let (ringway, front) =
        Ringway::front("key: first_line", &[a.entry("max_connections: 1"), b.entry("")], pool);
    let key = ringway.key_of("a");
    let first = hold(front, &key);
    assert_eq!([first.0.clone(), ask(front, &key)], ["a", "b"]);
    drop(first);
    ringway.wait_until("/pools/app/active", 0);

    a.stop();
    let moved = hold(front, &key);
    a.start();
    assert_eq!([moved.0.clone(), ask(front, &key)], ["b", "b"]);
    drop(moved);
    ringway.wait_until("/pools/app/sticky_keys", 0);
    assert_eq!(ask(front, &key), "a");
}

#[test]
fn route_takes_keys_as_people_save_them() {
    let site = Site::new(include_str!("../../conf/balancer.yaml"));
    let route = |input: &[u8]| run_with_input(site.command(BINARY).arg("route"), input).ok();
    let clean = site.run("route alice zoë 10.0.0.1").ok();
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(order).collect::<Vec<_>>()
    };
    let text = "\u{FEFF}alice\r\nzoë\r\n10.0.0.1\r\n";
    let inputs = [
        text.into(),
        b"alice\n\n  zo\xC3\xAB\t\n10.0.0.1".to_vec(),
        "alice\rzoë\r10.0.0.1\r".into(),
        utf16(text, u16::to_le_bytes),
        utf16(text, u16::to_be_bytes),
        utf16(&text[3..], u16::to_le_bytes),
    ];
    inputs.iter().for_each(|input| assert_eq!(route(input), clean));
    let odd = run_with_input(site.command(BINARY).arg("route"), b"\x1b[2J\xff\n");
    assert!(
        odd.out.starts_with("\\u{1b}[2J\\xff\t") && odd.err.contains("1 key not in UTF-8"),
        "{odd:?}"
    );
    assert!(site.run("route").failed().contains("there is no key"));
}

#[test]
fn route_says_when_it_cannot_answer() {
    let two = "listeners: {l: {listen: 1, pool: a}}\npools:\n  a: {backends: [{address: \"h:2\", down: true}]}\n  \
               rr: {backends: [\"h:2\"], algorithm: round_robin}\n";
    let site = Site::new(two);
    assert!(site.run("route key").failed().contains("say which pool with `--pool NAME`"));
    assert!(site.run("route --pool rrr key").failed().contains("did you mean `rr`?"));
    assert!(site.run("route --pool rr key").failed().contains("does not place by key"));
    assert!(site.run("route --listener l key").failed().contains("no backend can take 1 key"));
}

#[test]
fn first_fills_one_backend_before_the_next_and_rebalance_brings_clients_back() {
    let [a, b, c] = backends();
    let members =
        [a.entry("max_connections: 30"), b.entry("backup: true"), c.entry("backup: true")];
    let (ringway, front) = Ringway::front("key: first_line", &members, "algorithm: first");
    let hold_all = || keys(30).iter().map(|key| hold(front, key)).collect::<Vec<_>>();
    assert!(hold_all().iter().all(|(name, _)| name == "a"));
    ringway.wait_until("/pools/app/active", 0);

    ringway.run("drain app a").ok();
    let mut held = hold_all();
    assert!(held.iter().all(|(name, _)| name == "b"));
    assert_eq!(ringway.route("--live", &keys(2)), ["b", "b"]);
    ringway.run("enable app a").ok();
    assert!(ringway.run("rebalance app --rate 1000").ok().starts_with("closed 30 of 30"));
    held.iter_mut().for_each(|(_, client)| client.assert_closed());

    let listed = [c.entry("max_connections: 1"), a.entry(""), b.entry("")];
    ringway.reload(&one_pool(front, "key: first_line", &listed, "algorithm: first"));
    let held = ["x", "y", "z"].map(|key| hold(front, key));
    assert_eq!(held.map(|(name, _)| name), ["c", "a", "a"]);
}

#[test]
fn rebalance_moves_all_of_a_sticky_key_or_none() {
    for (bound, closed) in [("", 0), ("bounded_load: off", 60)] {
        let all = backends::<3>();
        let (ringway, front) =
            Ringway::front("key: first_line", &entries(&all), &format!("sticky: 1m, {bound}"));
        let room = ringway.key_of("a");
        ringway.run("drain app a").ok();
        let members: Vec<_> = (0..60).map(|_| hold(front, &room)).collect();
        ringway.run("enable app a").ok();

        assert!(
            ringway.run("rebalance app --dry-run").ok().starts_with(&format!("{closed} of 60"))
        );
        assert!(ringway.run("rebalance app").ok().starts_with(&format!("closed {closed} of 60")));
        assert_eq!(ask(front, &room), if closed == 0 { &members[0].0 } else { "a" });
    }
}

#[test]
fn an_interrupted_rebalance_finishes_the_key_that_it_has_begun() {
    let all = backends::<2>();
    let (ringway, front) =
        Ringway::front("key: first_line", &entries(&all), "sticky: 1m, bounded_load: off");
    let room = ringway.key_of("a");
    ringway.run("drain app a").ok();
    let _members: Vec<_> = (0..5).map(|_| hold(front, &room)).collect();
    ringway.run("enable app a").ok();

    let command = ringway.begin("rebalance app --rate 0.001");
    ringway.wait_for_backend("b", "active", 4);
    command.process().signal(Signal::KILL);
    ringway.wait_for_backend("b", "active", 0);
}
