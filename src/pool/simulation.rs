//! A seeded simulation of one pool, with no sockets and a clock of its own. After every step, the
//! pool is held to a plain model of what the manual promises.
//!
//! ```sh
//! SIMULATION_STEPS=10000000 SIMULATION_SEED=7 cargo test --release --lib simulation
//! ```

mod audit;
mod file;
mod findings;
mod model;
mod operator;
mod step;
mod world;

use std::panic::{AssertUnwindSafe, catch_unwind};

use anyhow::{Result, anyhow};

use step::Step;
use world::World;

/// Each run starts with a new pool. Longer ones find no more, and take longer to shrink.
const RUN_LENGTH: usize = 500;
const MAX_FAILURES: usize = 5;
const DEFAULT_STEPS: u64 = 100_000;

fn play(steps: &[Step]) -> Result<()> {
    fastrand::seed(0);
    let mut world = World::new();
    let run = || {
        for step in steps {
            world.take(step)?;
        }
        world.recover()
    };
    catch_unwind(AssertUnwindSafe(run)).unwrap_or_else(|_| {
        // Its leases would panic again as they are dropped.
        std::mem::forget(world);
        Err(anyhow!("the pool panicked"))
    })
}

/// Leaves out ever smaller stretches of a failing run, for as long as it still fails.
fn shrink(mut steps: Vec<Step>) -> Vec<Step> {
    let mut stretch = steps.len() / 2;
    while stretch > 0 {
        let before = steps.len();
        let mut from = 0;
        while from < steps.len() {
            let rest = &steps[(from + stretch).min(steps.len())..];
            let shorter = [&steps[..from], rest].concat();
            match play(&shorter) {
                Err(_) => steps = shorter,
                Ok(()) => from += stretch,
            }
        }
        if stretch > 1 || steps.len() == before {
            stretch /= 2;
        }
    }
    steps
}

fn number_from(variable: &str) -> Option<u64> {
    Some(std::env::var(variable).ok()?.parse().expect("a whole number"))
}

#[test]
fn the_pool_keeps_its_promises_whatever_happens() {
    let first_seed = number_from("SIMULATION_SEED").unwrap_or(0);
    let runs = number_from("SIMULATION_STEPS").unwrap_or(DEFAULT_STEPS).div_ceil(RUN_LENGTH as u64);
    let mut failures = Vec::new();
    for seed in first_seed..first_seed + runs {
        let steps = Step::draw_run(seed, RUN_LENGTH);
        if failures.len() < MAX_FAILURES && play(&steps).is_err() {
            let steps = shrink(steps);
            let trace: String = steps.iter().map(|step| format!("    {step:?},\n")).collect();
            failures.push(format!("seed {seed}: {:#}, after\n{trace}", play(&steps).unwrap_err()));
        }
    }
    assert!(failures.is_empty(), "{}", failures.concat());
}
