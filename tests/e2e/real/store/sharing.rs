//! What instances share while the store works.

use super::*;
use crate::support::udp;

#[test]
#[ignore = "needs redis-server"]
fn keys_keep_their_backends_at_every_instance_through_a_scale_out_and_a_restart() {
    let (redis, all) = (Redis::start(""), backends::<4>());
    let (store, keys) = (redis.setting(), keys(60));
    let [one, two] = [(); 2].map(|()| Instance::start(&store, &entries(&all[..2]), POOL));
    one.wait_for_store("up");
    let before: Vec<_> = keys.iter().map(|key| ask(one.front, key)).collect();
    two.wait_until("/pools/app/sticky_keys", keys.len());

    two.change(&store, &entries(&all), POOL);
    assert_ne!(two.route("", &keys), before, "the ring alone would move some");
    assert_eq!(keys.iter().map(|key| ask(two.front, key)).collect::<Vec<_>>(), before);

    drop((one, two));
    // Its very first client finds the table loaded.
    let fresh = Instance::start(&store, &entries(&all), POOL);
    assert_eq!(keys.iter().map(|key| ask(fresh.front, key)).collect::<Vec<_>>(), before);
    assert!(!redis.ask(&["keys", "*"]).contains("key-"));
}

#[test]
#[ignore = "needs redis-server"]
fn a_drain_holds_everywhere_and_outlives_a_restart() {
    let (redis, all) = (Redis::start(""), backends::<2>());
    let start = || Instance::start(&redis.setting(), &entries(&all), "drain_timeout: 100ms");
    let (one, two) = (start(), start());
    let key = one.key_of("a");
    let (_, mut held) = hold(two.front, &key);

    one.run("drain app a").ok();
    held.assert_closed();
    assert_eq!(ask(two.front, &key), "b");
    two.wait_for_log("backend draining pool=app backend=a reason=store");

    drop(one);
    let one = start();
    assert_eq!(ask(one.front, &key), "b");
    two.run("enable app a").ok();
    one.wait_for_backend("a", "state", "up");
}

#[test]
#[ignore = "needs redis-server"]
fn a_route_lasts_while_its_key_is_connected_and_expires_after_its_instance_dies() {
    let (redis, mut all) = (Redis::start(""), backends::<2>());
    let pool = unchecked("sticky: 1s");
    let [one, two] = [(); 2].map(|()| Instance::start(&redis.setting(), &entries(&all), &pool));
    let key = one.key_of("a");
    let _held = one.hold_away(&key, &mut all[0], "b");
    wait_until_stored(&redis, &key, "b");

    let first_expiry: u64 = stored(&redis, &key, 1).parse().unwrap();
    wait_for("the first lease to have run out", || redis.now() > first_expiry);
    two.wait_for_route(&key, "b");

    drop(one);
    two.wait_for_route(&key, "a");
    wait_until_stored(&redis, &key, "");
}

#[test]
#[ignore = "needs redis-server"]
fn a_udp_session_keeps_its_route_at_every_instance() {
    let (redis, all) = (Redis::start(""), udp::udp_backends::<2>());
    let start = |backends: &[udp::UdpBackend]| {
        let (front, listener) = (free_address(), "protocol: udp, key: first_line");
        let yaml = one_pool(front, listener, &udp::udp_entries(backends), POOL);
        Instance { ringway: Ringway::start(&(yaml + &redis.setting())), front }
    };
    let (before, after) = (start(&all[..1]), start(&all));
    let key = after.key_of("b");
    let (_session, path) = crate::udp::session(before.front, &key);
    assert_eq!(path.backend, "a");
    after.wait_for_route(&key, "a");
    assert_eq!(crate::udp::session(after.front, &key).1.backend, "a");
}

#[test]
#[ignore = "needs redis-server"]
fn a_drain_that_outlives_its_entry_is_shown_and_can_be_ended() {
    let (redis, all) = (Redis::start(""), backends::<2>());
    let instance = Instance::start(&redis.setting(), &entries(&all), "");
    let list = |count: usize| {
        instance.write(&file(instance.front, &redis.setting(), &entries(&all[..count]), ""));
        format!("{:?}", instance.run("reload"))
    };
    instance.run("drain app b").ok();
    list(1);
    assert_eq!(instance.get("/pools/app/dormant_drains"), serde_json::json!(["b"]));
    assert!(instance.run("status").ok().contains("b is not in the pool now, but stays drained"));
    assert!(list(2).contains("b was added, but is still drained"));

    list(1);
    instance.run("enable app b").ok();
    assert_eq!(instance.get("/pools/app/dormant_drains"), serde_json::json!([]));
    assert!(!list(2).contains("drained"));
    instance.wait_for_backend("b", "state", "up");
}
