//! Pools that share a store which is a map, on clocks that the test moves.

mod cluster;
mod seeded;
mod simulation;

use cluster::{Cluster, host};

use crate::config::Endpoint;
use crate::pool::{
    Action, Changes, Digest, Label, Move, RouteReason, Rule, Scope, SharedDrain, SharedRoute,
};

#[test]
fn a_route_reaches_the_others_whatever_their_clocks_and_outlasts_its_connections() {
    let mut cluster = Cluster::new("a b", "sticky: 1m");
    let key = cluster.key_of("a");
    let lease = cluster.connect_away(0, &key, "a");
    cluster.run(300.0);
    assert_eq!(cluster.routes(&key), ["b"; 3]);
    cluster.release(0, lease);
    cluster.run(59.0);
    assert_eq!(cluster.routes(&key), ["b"; 3]);
    cluster.run(8.0);
    assert_eq!(cluster.routes(&key), ["a"; 3]);
}

#[test]
fn the_routes_of_an_instance_that_dies_expire() {
    let mut cluster = Cluster::new("a b", "sticky: 0s");
    let key = cluster.key_of("a");
    let _lease = cluster.connect_away(0, &key, "a");
    for _ in 0..100 {
        cluster.run(0.2);
        assert_eq!(cluster.routes(&key), ["b"; 3]);
    }
    cluster.cut_off(0);
    cluster.run(3.1);
    assert_eq!(cluster.routes(&key)[1..], ["a"; 2]);
}

#[test]
fn a_key_that_stays_connected_while_sticky_is_off_has_its_route_again() {
    let mut cluster = Cluster::new("a b", "sticky: 1s");
    let key = cluster.key_of("a");
    let _lease = cluster.connect_away(0, &key, "a");
    cluster.reload(0, "a b", "");
    cluster.run(10.0);
    assert_eq!(cluster.routes(&key), ["a"; 3]);
    cluster.reload(0, "a b", "sticky: 1s");
    cluster.run(10.0);
    assert_eq!(cluster.routes(&key), ["b"; 3]);
}

#[test]
fn a_key_that_comes_and_goes_is_written_only_now_and_then() {
    let mut cluster = Cluster::new("a b", "sticky: 10m");
    for turn in 0..600 {
        let lease = cluster.connect(turn % 3, "key");
        cluster.release(turn % 3, lease);
        cluster.run(0.1);
    }
    assert!(cluster.log.len() <= 4, "{:?}", cluster.log);
}

#[test]
fn a_placement_made_in_ignorance_gives_way_to_a_connection_and_not_to_an_idle_route() {
    for (stays_connected, winner) in [(true, "b"), (false, "a")] {
        let mut cluster = Cluster::new("a b", "sticky: 1m");
        let key = cluster.key_of("a");
        cluster.cut_off(1);
        let mut first = Some(cluster.connect_away(0, &key, "a"));
        if let Some(lease) = first.take_if(|_| !stays_connected) {
            cluster.release(0, lease);
        }
        cluster.run(1.0);
        let second = cluster.connect(1, &key);
        assert_eq!(&*second.backend_name(), "a");
        cluster.rejoin(1);
        cluster.run(0.5);
        assert_eq!(cluster.routes(&key), [winner; 3]);
        assert!(!second.is_evicted());

        // The route ends up where the key is.
        first.into_iter().for_each(|lease| cluster.release(0, lease));
        cluster.run(12.0);
        assert_eq!(cluster.routes(&key), ["a"; 3]);
    }
}

#[test]
fn a_failover_moves_a_key_everywhere_though_it_is_still_connected() {
    let mut cluster = Cluster::new("a b", "sticky: 1m");
    let key = cluster.key_of("a");
    let _old = cluster.connect(0, &key);
    cluster.run(1.0);
    let _new = cluster.connect_away(1, &key, "a");
    cluster.run(100.0);
    assert_eq!(cluster.routes(&key), ["b"; 3]);
}

#[test]
fn a_rebalance_moves_a_key_everywhere() {
    let mut cluster = Cluster::new("a b", "sticky: 1m");
    let key = cluster.key_of("a");
    let closed = cluster.connect_away(0, &key, "a");
    cluster.run(1.0);
    let _elsewhere = cluster.connect(1, &key);
    assert_eq!(closed.rebalance(key.as_bytes(), cluster.now(0)), Move::Close);
    cluster.release(0, closed);
    cluster.run(1.0);
    let back = cluster.connect(2, &key);
    assert_eq!(&*back.backend_name(), "a");
    cluster.run(100.0);
    assert_eq!(cluster.routes(&key), ["a"; 3]);
}

#[test]
fn a_key_stays_on_a_backup_while_it_is_connected_there_through_any_instance() {
    let mut cluster = Cluster::new("a b/backup=true", "sticky: 10m");
    let first = cluster.connect_away(0, "key", "a");
    cluster.run(100.0);
    let second = cluster.connect(1, "key");
    cluster.release(0, first);
    cluster.run(0.5);
    assert_eq!(cluster.routes("key"), ["b"; 3]);
    cluster.release(1, second);
    cluster.run(1.5);
    assert_eq!(cluster.routes("key"), ["a"; 3]);
}

#[test]
fn a_key_leaves_a_backup_however_the_reports_of_its_last_departures_cross() {
    for seed in 0..300 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut cluster = Cluster::new("a b/backup=true", "sticky: 10m");
        let mut members = vec![(0, cluster.connect_away(0, "key", "a"))];
        cluster.run(4.0);
        (0..3).for_each(|at| cluster.set_delay(at, rng.u32(..4)));
        while !members.is_empty() {
            if rng.u8(..5) < 2 {
                let at = rng.usize(..3);
                members.push((at, cluster.connect(at, "key")));
            } else {
                let (at, lease) = members.swap_remove(rng.usize(..members.len()));
                cluster.release(at, lease);
            }
            cluster.run(0.1 * f64::from(rng.u8(..4)));
        }
        cluster.run(12.0);
        assert_eq!(cluster.routes("key"), ["a"; 3], "seed {seed}");
    }
}

#[test]
fn an_instance_that_lacks_a_backend_takes_no_connected_key_from_it() {
    let mut cluster = Cluster::new("a b", "sticky: 1m");
    let key = cluster.key_of("b");
    cluster.reload(1, "a", "sticky: 1m");
    let _first = cluster.connect(0, &key);
    cluster.run(1.0);
    let _second = cluster.connect(1, &key);
    cluster.run(1.0);
    assert_eq!(cluster.routes(&key), ["b", "a", "b"]);
}

#[test]
fn absurd_routes_choose_nothing_and_block_nothing() {
    let mut cluster = Cluster::new("a b", "sticky: 1m");
    let [early, endless] = [cluster.key_of("a"), cluster.key_of("b")];
    let route = |key: &str, version, backend: &str| SharedRoute {
        key: Digest::of(key.as_bytes()),
        version,
        expires: u64::MAX,
        origin: RouteReason::Moved,
        backend: Label::new(backend),
    };
    let mut routes = vec![route(&early, u64::MAX, "b"), route(&endless, 1, "a")];
    routes.extend((0..5000).map(|number| route(&number.to_string(), 1, &format!("x{number}"))));
    cluster.tell(0, Changes { routes, drains: Vec::new() });
    assert_eq!([&early, &endless].map(|key| cluster.routes(key).remove(0)), ["a", "a"]);
    assert_eq!(cluster.pool(0).view().sticky_keys, 1 + 4096);
    cluster.cut_off(0);
    cluster.run(300.0);
    assert_eq!(cluster.pool(0).view().sticky_keys, 0);
}

#[test]
fn more_changes_than_the_queue_holds_all_arrive() {
    let mut cluster = Cluster::new("a b", "sticky: 10m");
    for number in 0..70_000 {
        let lease = cluster.connect(0, &number.to_string());
        cluster.release(0, lease);
    }
    cluster.run(0.2);
    assert_eq!(cluster.pool(2).view().sticky_keys, 70_000);
}

#[test]
fn the_last_command_holds_even_if_it_was_given_without_the_store() {
    let mut cluster = Cluster::new("a b", "");
    cluster.cut_off(1);
    cluster.cut_off(2);
    cluster.command(2, Action::Drain, "b");
    cluster.command(0, Action::Drain, "a");
    cluster.run(1.0);
    // It has not heard of the drain that it ends.
    cluster.command(1, Action::Enable, "a");
    cluster.command(0, Action::Enable, "b");
    cluster.run(1.0);
    cluster.flush();
    cluster.rejoin(2);
    cluster.rejoin(1);
    cluster.run(0.5);
    assert_eq!(cluster.drained(), ["", "", ""]);
}

#[test]
fn drains_of_two_addresses_of_one_name_both_hold_until_the_name_is_enabled() {
    let mut cluster = Cluster::with_name(&host(), 3);
    cluster.command(0, Action::Drain, "10.0.0.1:9");
    cluster.command(1, Action::Drain, "10.0.0.2:9");
    cluster.run(0.5);
    assert_eq!(cluster.drained(), ["db:9/10.0.0.1 db:9/10.0.0.2"; 3]);
    cluster.command(2, Action::Enable, "db:9");
    cluster.run(0.5);
    assert_eq!(cluster.drained(), [""; 3]);
}

#[test]
fn a_drain_waits_for_its_entry_and_outlives_it() {
    let mut cluster = Cluster::new("a b", "");
    cluster.reload(1, "a", "");
    cluster.command(0, Action::Drain, "b");
    cluster.run(0.5);
    cluster.reload(0, "a", "");
    cluster.reload(1, "a b", "");
    cluster.run(0.5);
    assert_eq!(cluster.drained(), ["", "b", "b"]);

    // With no store, it has ended with its entry.
    cluster.pool(0).stop_sharing();
    cluster.reload(0, "a b", "");
    assert_eq!(cluster.drained()[0], "");
}

#[test]
fn an_upgrade_keeps_what_the_store_has_not_been_told() {
    let mut cluster = Cluster::new("a b c", "sticky: 1m");
    let key = cluster.key_of("a");
    let lease = cluster.connect(1, &key);
    cluster.release(1, lease);
    cluster.command(1, Action::Drain, "c");
    cluster.run(0.5);
    cluster.cut_off(0);
    let lease = cluster.connect_away(0, &key, "a");
    cluster.release(0, lease);
    cluster.command(0, Action::Enable, "c");
    cluster.upgrade(0);
    cluster.rejoin(0);
    cluster.run(0.5);
    assert_eq!(cluster.routes(&key), ["b"; 3]);
    assert_eq!(cluster.drained(), [""; 3]);
}

#[test]
fn drains_of_addresses_that_are_long_gone_crowd_out_no_new_one() {
    let mut cluster = Cluster::with_name(&host(), 2);
    let gone = |port: u16| SharedDrain {
        entry: "db:9".into(),
        rule: Rule {
            scope: Scope::Address(Endpoint::Tcp(([10, 9, 9, 9], port).into())),
            action: Action::Drain,
            typed: "gone".into(),
        },
        version: port.into(),
    };
    cluster.tell(1, Changes { routes: Vec::new(), drains: (1..3000).map(gone).collect() });
    cluster.command(0, Action::Drain, "10.0.0.1:9");
    cluster.run(0.5);
    assert_eq!(cluster.drained(), ["db:9/10.0.0.1"; 3]);
}

#[test]
fn a_route_is_three_words_with_its_stamp() {
    assert_eq!(size_of::<crate::pool::sticky::Route>(), 24);
}
