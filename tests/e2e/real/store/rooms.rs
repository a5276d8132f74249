//! A sticky key whose clients come through several instances.

use std::net::TcpStream;

use super::*;

/// Two instances that have each of `keys` connected to the backup `b`, though `a` is back.
fn on_backup(
    redis: &Redis,
    all: &[Backend; 2],
    keys: &[String],
) -> [(Instance, Vec<TcpStream>); 2] {
    let backends = [all[0].entry(""), all[1].entry("backup: true")];
    let both = [(); 2].map(|()| Instance::start(&redis.setting(), &backends, "sticky: 30s"));
    both[0].run("drain app a").ok();
    both[1].wait_for_backend("a", "state", "draining");
    let both = both.map(|instance| {
        let members = keys.iter().map(|key| hold(instance.front, key).1).collect();
        (instance, members)
    });
    both[0].0.run("enable app a").ok();
    both[1].0.wait_for_backend("a", "state", "up");
    keys.iter().for_each(|key| wait_until_stored(redis, key, "b"));
    both
}

#[test]
#[ignore = "needs redis-server"]
fn a_room_on_a_backup_stays_together_through_reconnects_and_goes_home_when_it_is_empty() {
    let (redis, all, keys) = (Redis::start(""), backends(), keys(10));
    let [(one, leavers), (two, stayers)] = on_backup(&redis, &all, &keys);
    for (left, (key, leaver)) in (0..keys.len()).rev().zip(keys.iter().zip(leavers)) {
        drop(leaver);
        wait_for("the member to have left", || one.backend("b", "active") == left);
        assert_eq!(ask(one.front, key), "b");
    }
    drop(stayers);
    for instance in [one, two] {
        keys.iter().for_each(|key| instance.wait_for_route(key, "a"));
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_room_on_a_backup_stays_together_while_the_store_is_frozen() {
    let (redis, all, keys) = (Redis::start(""), backends(), keys(1));
    let [(one, leavers), (_two, _stayers)] = on_backup(&redis, &all, &keys);
    drop(leavers);
    one.wait_for_backend("b", "active", 0);
    let time_of_day = || std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64;
    // A lease is three seconds here.
    let leases_end = time_of_day() + 4000;
    redis.process().while_stopped(|| {
        one.wait_for_store("down");
        wait_for("every lease to have run out", || time_of_day() > leases_end);
        assert_eq!(ask(one.front, &keys[0]), "b");
    });
    one.wait_for_store("up");
    assert_eq!(ask(one.front, &keys[0]), "b");
}

#[test]
#[ignore = "needs redis-server"]
fn an_instance_that_loses_a_backend_first_takes_no_room_from_the_others() {
    let (redis, all) = (Redis::start(""), backends::<2>());
    let [one, two] = pair(&redis, &all, POOL);
    let key = one.key_of("a");
    let _member = hold(one.front, &key);
    two.wait_until("/pools/app/sticky_keys", 1);
    let first_version = stored(&redis, &key, 0);

    two.change(&redis.setting(), &entries(&all[1..]), POOL);
    let (backend, _stray) = hold(two.front, &key);
    assert_eq!(backend, "b");
    wait_for("the stray to be heard of", || stored(&redis, &key, 0) != first_version);
    wait_until_stored(&redis, &key, "a");
    assert_eq!(ask(one.front, &key), "a");
}

#[test]
#[ignore = "needs redis-server"]
fn rebalance_moves_the_members_on_other_instances_too() {
    let (redis, mut all) = (Redis::start(""), backends::<2>());
    let [one, two] = pair(&redis, &all, &unchecked(POOL));
    let [room, other] = [0, 1].map(|index| one.keys_of("a").swap_remove(index));
    let mut members = vec![one.hold_away(&room, &mut all[0], "b")];
    let mut bystander = two.hold_away(&other, &mut all[0], "b");
    two.wait_for_route(&room, "b");
    members.extend((0..3).map(|_| hold(two.front, &room).1));

    assert!(one.run("rebalance app").ok().contains("closed 1 of 1"));
    members.iter_mut().for_each(|member| member.assert_closed());
    assert_eq!([&one, &two].map(|instance| ask(instance.front, &room)), ["a", "a"]);
    bystander.assert_echoes();
    assert_eq!([2, 3, 4].map(|field| stored(&redis, &room, field)), ["moved", "a", "rebalance"]);
}
