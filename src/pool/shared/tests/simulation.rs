//! A seeded simulation of three instances and their store, held to what users need of sticky keys.
//! `simulation/model.rs` says what that is. It takes the same variables as the pool's simulation.

mod model;
mod world;

use fastrand::Rng;

use world::World;

const INSTANCES: usize = 3;
const KEYS: usize = 3;
/// Two primaries that the file lists, two behind a host name, and a backup.
const BACKENDS: usize = 5;
const BACKUP: usize = 4;
const RUN_LENGTH: u64 = 250;
const DEFAULT_STEPS: u64 = 100_000;

#[derive(Clone, Copy, Debug)]
enum Step {
    Join {
        at: usize,
        key: usize,
    },
    Leave {
        nth: usize,
    },
    /// A client leaves, and is back after so many ticks.
    Reconnect {
        nth: usize,
        ticks: u32,
    },
    Wait {
        ticks: u32,
    },
    /// It refuses new clients, or takes them again.
    Fail {
        backend: usize,
        fails: bool,
    },
    /// All the primaries do.
    Outage {
        fails: bool,
    },
    Drain {
        at: usize,
        backend: usize,
    },
    EnableAll {
        at: usize,
    },
    Rebalance {
        at: usize,
    },
    /// One instance's file or DNS answer lacks this backend, or has them all again.
    Lack {
        at: usize,
        backend: Option<usize>,
    },
    Restart {
        at: usize,
    },
    Upgrade {
        at: usize,
    },
    /// Each request and each answer takes so many ticks.
    Delay {
        at: usize,
        ticks: u32,
    },
    CutOff {
        at: usize,
    },
    Freeze,
    /// The instances find the store again, this one a few ticks after the others.
    Thaw {
        last: usize,
    },
    Flush,
    Snapshot,
    /// A replica that has only the last snapshot takes over.
    Failover,
}

impl Step {
    fn draw(rng: &mut Rng) -> Self {
        let (at, backend, nth) = (rng.usize(..INSTANCES), rng.usize(..BACKENDS), rng.usize(..64));
        match rng.u8(..100) {
            0..24 => Self::Join { at, key: rng.usize(..KEYS) },
            24..42 => Self::Leave { nth },
            42..52 => Self::Reconnect { nth, ticks: rng.u32(..4) },
            52..62 => Self::Wait { ticks: rng.u32(1..15) },
            62..71 => Self::Wait { ticks: rng.u32(15..120) },
            71 => Self::Fail { backend, fails: true },
            72 | 73 => Self::Outage { fails: true },
            74..79 => Self::Outage { fails: false },
            79 => Self::Drain { at, backend },
            80 | 81 => Self::EnableAll { at },
            82 => Self::Rebalance { at },
            83 | 84 => Self::Lack { at, backend: Some(backend) },
            85..88 => Self::Lack { at, backend: None },
            88 => [Self::Restart { at }, Self::Upgrade { at }][rng.usize(..2)],
            89 => Self::Delay { at, ticks: rng.u32(..2) },
            90 => Self::CutOff { at },
            91 | 92 => Self::Freeze,
            93..98 => Self::Thaw { last: at },
            98 => Self::Snapshot,
            _ => [Self::Flush, Self::Failover][rng.usize(..2)],
        }
    }
}

fn draw_run(seed: u64) -> Vec<Step> {
    let mut rng = Rng::with_seed(seed);
    (0..RUN_LENGTH).map(|_| Step::draw(&mut rng)).collect()
}

/// Returns how many clients the model had an opinion on. The seed chooses the pool's settings.
fn play(seed: u64, steps: &[Step]) -> anyhow::Result<u64> {
    let mut world = World::new(seed);
    steps.iter().try_for_each(|step| world.take(*step))?;
    Ok(world.judged)
}

/// Leaves out each step that the failure does not need.
fn shrink(seed: u64, mut steps: Vec<Step>) -> Vec<Step> {
    for index in (0..steps.len()).rev().cycle().take(3 * steps.len()) {
        if index < steps.len() {
            let step = steps.remove(index);
            if play(seed, &steps).is_ok() {
                steps.insert(index, step);
            }
        }
    }
    steps
}

#[test]
fn a_room_stays_together_whatever_happens_to_the_instances_and_their_store() {
    let number = |name| Some(std::env::var(name).ok()?.parse::<u64>().expect("a whole number"));
    let first_seed = number("SIMULATION_SEED").unwrap_or(0);
    let runs = number("SIMULATION_STEPS").unwrap_or(DEFAULT_STEPS).div_ceil(RUN_LENGTH);
    let (mut judged, mut failed, mut traces) = (0, 0, String::new());
    for seed in first_seed..first_seed + runs {
        let steps = draw_run(seed);
        match play(seed, &steps) {
            Ok(count) => judged += count,
            Err(_) if failed >= 5 => failed += 1,
            Err(_) => {
                failed += 1;
                let steps = shrink(seed, steps);
                let fault = play(seed, &steps).unwrap_err();
                traces += &format!("seed {seed}: {fault}, after\n    {steps:?}\n");
            }
        }
    }
    assert!(failed == 0, "{failed} of {runs} runs failed\n{traces}");
    println!("{judged} clients had to join their room");
    assert!(judged > runs, "the model excuses nearly everything");
}

/// Each of these has failed once, in a way that is too rare for the runs above to find.
#[test]
fn the_runs_that_longer_simulations_have_failed_on_pass() {
    for seed in [1343, 1708, 1870, 2315, 3111, 11357, 12559, 12638, 14180, 15830, 100911] {
        play(seed, &draw_run(seed)).unwrap();
    }
}
