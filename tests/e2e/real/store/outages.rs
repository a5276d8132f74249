//! A store that is gone, frozen, slow, full or emptied.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use super::*;

/// Two instances, a route and a drain from before some trouble.
struct Trial {
    redis: Redis,
    all: [Backend; 3],
    instances: [Instance; 2],
    /// Keys whose home is `a`.
    keys: Vec<String>,
}

impl Trial {
    fn new() -> Self {
        let (redis, mut all) = (Redis::start(""), backends());
        let instances = pair(&redis, &all, &unchecked(POOL));
        let keys = instances[0].keys_of("a");
        instances[0].run("drain app c").ok();
        instances[0].hold_away(&keys[0], &mut all[0], "b");
        instances[1].wait_for_route(&keys[0], "b");
        Self { redis, all, instances, keys }
    }

    /// Each instance serves, and comes to know something that the other does not.
    fn go_on_while(&mut self, state: &str) {
        for (instance, key) in self.instances.iter().zip(&self.keys[1..]) {
            instance.hold_away(key, &mut self.all[0], "b");
            instance.wait_for_store(state);
            assert_eq!(ask(instance.front, &self.keys[0]), "b");
        }
        self.instances[1].run("enable app c").ok();
    }

    fn assert_catches_up(&self) {
        for instance in &self.instances {
            wait_for("the routes", || instance.routes(&self.keys[..3]) == ["b"; 3]);
            instance.wait_for_backend("c", "state", "up");
            instance.wait_for_store("up");
            assert_eq!(instance.log().matches("store out of step").count(), 1);
            assert_eq!(instance.get("/store/outages"), 1);
        }
        self.keys[..3].iter().for_each(|key| wait_until_stored(&self.redis, key, "b"));
    }
}

#[test]
#[ignore = "needs redis-server"]
fn instances_catch_up_both_ways_after_the_store_is_killed() {
    let mut trial = Trial::new();
    trial.redis.kill();
    trial.go_on_while("down");
    trial.redis.restart();
    trial.assert_catches_up();
}

#[test]
#[ignore = "needs redis-server"]
fn a_store_that_comes_back_from_an_old_snapshot_brings_back_no_drain() {
    let mut trial = Trial::new();
    trial.redis.ask(&["save"]);
    trial.go_on_while("up");
    trial.instances[0].wait_for_backend("c", "state", "up");
    trial.redis.restart();
    trial.instances.iter().for_each(|instance| instance.wait_for_log("store out of step"));
    trial.assert_catches_up();
}

#[test]
#[ignore = "needs redis-server"]
fn instances_catch_up_both_ways_after_the_store_is_frozen() {
    let mut trial = Trial::new();
    trial.redis.process().while_stopped(|| trial.go_on_while("down"));
    trial.assert_catches_up();
}

#[test]
#[ignore = "needs redis-server"]
fn a_full_store_is_still_loaded_and_is_caught_up_with_once_it_has_room() {
    let mut trial = Trial::new();
    trial.redis.ask(&["config", "set", "maxmemory", "1"]);
    trial.go_on_while("full");
    let late = Instance::start(&trial.redis.setting(), &entries(&trial.all), POOL);
    assert_eq!(ask(late.front, &trial.keys[0]), "b");
    trial.redis.ask(&["config", "set", "maxmemory", "0"]);
    trial.assert_catches_up();
    late.wait_for_route(&trial.keys[2], "b");
}

#[test]
#[ignore = "needs redis-server"]
fn a_store_that_is_emptied_is_filled_again() {
    let mut trial = Trial::new();
    trial.go_on_while("up");
    trial.redis.ask(&["flushall"]);
    trial.instances.iter().for_each(|instance| instance.wait_for_log("it was emptied"));
    trial.assert_catches_up();
    assert!(trial.redis.ask(&["hget", "ringway:1:drains", "app\tc\tall"]).contains("enable"));
}

/// Holds each answer back for half a second, while `delays`.
fn relay_slowly(
    mut client: TcpStream,
    mut server: TcpStream,
    delays: &AtomicBool,
) -> io::Result<()> {
    let (mut requests, mut to_server) = (client.try_clone()?, server.try_clone()?);
    std::thread::spawn(move || io::copy(&mut requests, &mut to_server));
    let mut answer = [0; 4096];
    while let count @ 1.. = server.read(&mut answer)? {
        if delays.load(SeqCst) {
            std::thread::sleep(Duration::from_millis(500));
        }
        client.write_all(&answer[..count])?;
    }
    Ok(())
}

#[test]
#[ignore = "needs redis-server"]
fn a_slow_store_is_reported() {
    let (redis, all) = (Redis::start(""), backends::<1>());
    let (listener, address) = server();
    let (server, is_slow) = (redis.address, Arc::new(AtomicBool::new(true)));
    let delays = is_slow.clone();
    std::thread::spawn(move || relay_slowly(accept(&listener), connect(server), &delays));
    let store = format!("store: {{redis: \"redis://{address}\", load_timeout: 0s}}\n");
    let instance = Instance::start(&store, &entries(&all), POOL);
    instance.wait_for_store("slow");
    assert_eq!(ask(instance.front, "key"), "a");
    wait_until_stored(&redis, "key", "a");

    is_slow.store(false, SeqCst);
    instance.wait_for_store("up");
    assert_eq!(instance.log().matches("store out of step").count(), 1);
}

#[test]
#[ignore = "needs redis-server"]
fn a_key_that_two_instances_placed_apart_settles_and_no_connection_is_cut() {
    let (mut redis, mut all) = (Redis::start(""), backends::<2>());
    let [one, two] = pair(&redis, &all, &unchecked(POOL));
    let key = one.key_of("a");
    redis.kill();
    let mut first = one.hold_away(&key, &mut all[0], "b");
    let (name, mut second) = hold(two.front, &key);
    assert_eq!(name, "a");

    redis.restart();
    wait_for("both to agree with the store", || {
        let winner = [stored(&redis, &key, 3)];
        [&one, &two].iter().all(|it| it.routes(std::slice::from_ref(&key)) == winner)
    });
    first.assert_echoes();
    second.assert_echoes();
}

#[test]
#[ignore = "needs redis-server"]
fn a_store_that_is_full_now_and_then_is_not_loaded_again() {
    let (redis, all) = (Redis::start(""), backends::<2>());
    let [one, two] = pair(&redis, &all, POOL);
    redis.ask(&["config", "resetstat"]);
    for (key, command, state) in [("first", "drain", "draining"), ("second", "enable", "up")] {
        redis.ask(&["config", "set", "maxmemory", "1"]);
        one.run(&format!("{command} app b")).ok();
        let backend = ask(one.front, key);
        one.wait_for_store("full");
        redis.ask(&["config", "set", "maxmemory", "0"]);
        wait_until_stored(&redis, key, &backend);
        two.wait_for_backend("b", "state", state);
    }
    one.wait_for_store("up");
    assert!(!redis.ask(&["info", "commandstats"]).contains("scan"));
}

#[test]
#[ignore = "needs redis-server"]
fn a_start_loads_from_a_replica_once_and_says_why_it_is_down() {
    let trial = Trial::new();
    let absent_primary = free_address().port().to_string();
    trial.redis.ask(&["replicaof", "127.0.0.1", &absent_primary]);
    let late = Instance::start(&trial.redis.setting(), &entries(&trial.all), POOL);
    late.wait_for_store("down");
    assert!(late.get("/store/reason").to_string().contains("READONLY"), "{}", late.log());
    assert_eq!(ask(late.front, &trial.keys[0]), "b");
    assert_eq!(late.backend("c", "state"), "draining");

    trial.redis.ask(&["config", "resetstat"]);
    let commands = || trial.redis.ask(&["info", "commandstats"]);
    wait_for("another try", || commands().contains("cmdstat_xadd"));
    assert!(!commands().contains("scan"));
    trial.redis.ask(&["replicaof", "no", "one"]);
    late.wait_for_store("up");
}

#[test]
#[ignore = "needs redis-server"]
fn a_store_that_stops_taking_writes_while_idle_is_down() {
    let (redis, all) = (Redis::start(""), backends::<1>());
    let instance = Instance::start(&redis.setting(), &entries(&all), "");
    let demote = format!("replicaof 127.0.0.1 {}", free_address().port());
    for (fault, reason, cure) in [
        (&*demote, "READONLY", "replicaof no one"),
        ("config set min-replicas-to-write 1", "NOREPLICAS", "config set min-replicas-to-write 0"),
    ] {
        instance.wait_for_store("up");
        redis.play(fault);
        instance.wait_for_store("down");
        assert!(instance.get("/store/reason").to_string().contains(reason), "{}", instance.log());
        redis.play(cure);
    }
}
