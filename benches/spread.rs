//! The table in `docs/placement.md`: 100 backends, 10,000 keys, and then 20 backends removed.

#[path = "../tests/support/figures.rs"]
#[allow(dead_code, reason = "only the table is used")]
mod figures;

use ringway::internals::{Algorithm, Layout, Member};

const BACKENDS: usize = 100;
const KEPT: usize = 80;
const KEYS: usize = 10_000;
const RUNS: u32 = 20;

/// The standard deviation of keys for a backend, and the share of keys that stay.
fn trial(algorithm: Algorithm, points: u32, rng: &mut fastrand::Rng) -> (f64, f64) {
    let member = |n: usize| Member {
        name: format!("10.{n}.{}.{}:8080", rng.u8(..), rng.u8(..)).into(),
        weight: 1,
    };
    let members: Vec<_> = (0..BACKENDS).map(member).collect();
    let [all, fewer] = [BACKENDS, KEPT]
        .map(|count| Layout::new(algorithm, points, members[..count].into()).unwrap());
    let (mut counts, mut unchanged) = ([0.0_f64; BACKENDS], 0.0);
    for _ in 0..KEYS {
        let digits = format!("{:032x}", rng.u128(..));
        let key = [&digits[..8], &digits[8..12], &digits[12..16], &digits[16..20], &digits[20..]]
            .join("-");
        let [before, after] =
            [&all, &fewer].map(|it| it.find(it.locate(key.as_bytes()), |_| true).unwrap());
        counts[before] += 1.0;
        unchanged += f64::from(before == after);
    }
    let squares: f64 = counts.iter().map(|count| (count - (KEYS / BACKENDS) as f64).powi(2)).sum();
    ((squares / BACKENDS as f64).sqrt(), unchanged / KEYS as f64)
}

fn main() {
    let mut lines = vec![
        ["`algorithm`", "Deviation", "Unchanged", "Deviation, few points", "Unchanged, few points"]
            .map(String::from)
            .to_vec(),
    ];
    for algorithm in Algorithm::HASHING {
        // As in the published comparison: three digests, or ten labels.
        let few = if matches!(algorithm, Algorithm::Ketama | Algorithm::Dubbo) { 12 } else { 10 };
        let mut line = vec![format!("`{algorithm}`")];
        for points in [160, few] {
            let mut rng = fastrand::Rng::with_seed(1);
            let runs = (0..RUNS).map(|_| trial(algorithm, points, &mut rng));
            let (deviation, unchanged) =
                runs.fold((0.0, 0.0), |sum, run| (sum.0 + run.0, sum.1 + run.1));
            let cells = [
                format!("{:.1}", deviation / f64::from(RUNS)),
                format!("{:.3}", unchanged / f64::from(RUNS)),
            ];
            line.extend(if points == 160 || algorithm.is_ring() {
                cells
            } else {
                Default::default()
            });
        }
        lines.push(line);
    }
    print!("{}", figures::markdown(&lines));
}
