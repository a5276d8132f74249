//! How long connections stand still in an upgrade, and whether upgrades leak.

mod engine;
#[path = "../tests/support/mod.rs"]
mod support;

use std::time::Duration;

use engine::{Engine, Load};
use support::{Ringway, markdown, stolen};

const UPGRADES: usize = 10;
/// Over all the connections. The slowest of these round trips is the longest pause.
const PROBES: Load = Load::Paced { connections: 0, per_second: 5000, beside_bulk: false };

fn main() {
    let most = (support::raise_descriptor_limit().saturating_sub(500) / 2) as usize;
    let titles = [
        "Connections",
        "Median pause, ms",
        "Longest, ms",
        "Stolen during that one, ms",
        "Descriptors, first and last",
        "MiB, first and last",
    ];
    let (mut engine, mut lines) = (Engine::new(), vec![titles.map(String::from).to_vec()]);
    for count in [1000, 2000, 4000, 8000] {
        assert!(count <= most, "the limit on descriptors allows only {most} connections");
        eprintln!("{count} connections");
        let backends: Vec<_> =
            (2..5).map(|last| format!("127.0.0.{last}:{}", engine.port)).collect();
        let (ringway, front) = Ringway::front("", &backends, "");
        assert_eq!(engine.hold(front, count), 0);

        let (mut pauses, mut sizes) = (Vec::new(), Vec::new());
        for _ in 0..UPGRADES {
            let stolen_before = stolen();
            let sample = std::thread::scope(|scope| {
                // The load must not wait for a command, so that has a thread of its own.
                let upgrade = scope.spawn(|| {
                    std::thread::sleep(Duration::from_millis(100));
                    ringway.upgrade();
                });
                engine.run(PROBES, front, || 0, |_| upgrade.is_finished())
            });
            assert_eq!((sample.tally.errors, engine.held.len()), (0, count));
            pauses.push((sample.tally.nanoseconds.max() / 1_000_000, stolen() - stolen_before));
            engine.idle(Duration::from_millis(200));
            sizes.push((
                ringway.process().descriptors().len(),
                ringway.process().memory() as f64 / 1_048_576.0,
            ));
        }
        engine.hold(front, 0);
        pauses.sort();
        let (first, last) = (sizes[0], sizes[UPGRADES - 1]);
        lines.push(vec![
            count.to_string(),
            pauses[UPGRADES / 2].0.to_string(),
            pauses[UPGRADES - 1].0.to_string(),
            pauses[UPGRADES - 1].1.to_string(),
            format!("{}, {}", first.0, last.0),
            format!("{:.1}, {:.1}", first.1, last.1),
        ]);
    }
    println!("{UPGRADES} upgrades in a row at each size\n\n{}", markdown(&lines));
}
