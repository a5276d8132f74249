//! Random runs of all that can happen to three instances and their store.

use super::cluster::Cluster;
use crate::pool::{Action, Lease};

const BACKENDS: [&str; 3] = ["a", "b", "c"];
const KEYS: usize = 6;

struct Held {
    at: usize,
    key: String,
    lease: Lease,
}

fn step(cluster: &mut Cluster, held: &mut Vec<Held>, rng: &mut fastrand::Rng) {
    let (at, backend) = (rng.usize(..3), BACKENDS[rng.usize(..3)]);
    match rng.u8(..40) {
        0..12 => {
            let key = rng.usize(..KEYS).to_string();
            let lease = cluster.try_connect(at, &key, if rng.bool() { backend } else { "" });
            held.extend(lease.map(|lease| Held { at, key, lease }));
        }
        12..20 if !held.is_empty() => {
            let Held { at, lease, .. } = held.swap_remove(rng.usize(..held.len()));
            cluster.release(at, lease);
        }
        20 if !held.is_empty() => {
            let Held { at, key, lease } = &held[rng.usize(..held.len())];
            lease.rebalance(key.as_bytes(), cluster.now(*at));
        }
        21 => cluster.command(at, Action::Drain, backend),
        22 | 23 => cluster.command(at, Action::Enable, backend),
        24 => cluster.cut_off(at),
        25 => cluster.cut_off_while_writing(at),
        26..29 => cluster.rejoin(at),
        29 => cluster.flush(),
        30 => {
            held.retain(|it| it.at != at);
            cluster.restart(at);
        }
        31 if held.iter().all(|it| it.at != at) => cluster.upgrade(at),
        32 => cluster.run(4.0),
        _ => cluster.run(0.1),
    }
}

#[test]
fn whatever_has_happened_all_agree_and_then_fall_quiet() {
    for seed in 0..400 {
        let (mut rng, mut held) = (fastrand::Rng::with_seed(seed), Vec::new());
        let sticky = ["sticky: 2s", "sticky: 10m"][rng.usize(..2)];
        let mut cluster = Cluster::new("a b c", sticky);
        (0..150).for_each(|_| step(&mut cluster, &mut held, &mut rng));
        (0..3).for_each(|at| cluster.rejoin(at));
        cluster.run(1.0);
        let drained = cluster.drained();
        assert!(drained.iter().all(|it| *it == drained[0]), "seed {seed}: {drained:?}");

        // Around a drain, an instance sends a key to a connection that only it knows of.
        BACKENDS.iter().for_each(|backend| cluster.command(0, Action::Enable, backend));
        for wait in [4.0, 70.0] {
            cluster.run(wait);
            for key in (0..KEYS).map(|number| number.to_string()) {
                // A route that is changing hands takes a moment to arrive.
                let mut agree = || {
                    cluster.run(0.1);
                    let routes = cluster.routes(&key);
                    routes.iter().all(|it| *it == routes[0])
                };
                assert!(agree() || agree() || agree(), "seed {seed}: key {key}");
            }
        }
        for key in held.iter().map(|it| &it.key) {
            let route = cluster.routes(key).remove(0);
            let is_there = |it: &Held| it.key == *key && *it.lease.backend_name() == *route;
            assert!(held.iter().any(is_there), "seed {seed}: key {key} is not on {route}");
        }
        held.into_iter().for_each(|Held { at, lease, .. }| cluster.release(at, lease));
        cluster.run(1.0);
        let entries = cluster.log.len();
        cluster.run(5.0);
        assert_eq!(cluster.log.len(), entries, "seed {seed}");
    }
}
