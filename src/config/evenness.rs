//! The warning that `check` gives of an uneven ring, and the search for a mend.

use super::problem::MAX_PROBLEMS;
use super::tree::Tree;
use super::{Config, MAX_POINTS, Name, Pool, Problem};
use crate::placement::Spread;
use crate::text::quoted;

/// A backend with this multiple of its fair share draws a warning; the default ring stays below.
const UNEVEN: f64 = 1.5;
/// A mend must reach this, which is where the default load bound starts to move keys.
const EVEN: f64 = 1.25;

/// Warns of each pool in which a backend gets far more than its share.
pub fn warnings(config: &Config, tree: &Tree) -> Vec<Problem> {
    let warnings = config.pools.iter().filter_map(|(name, pool)| warning(name, pool, tree));
    warnings.take(MAX_PROBLEMS).collect()
}

fn warning(name: &Name, pool: &Pool, tree: &Tree) -> Option<Problem> {
    if !pool.algorithm.is_ring() {
        return None;
    }
    let peak = peak_to_mean(pool, pool.virtual_nodes()).filter(|peak| *peak > UNEVEN)?;
    let message =
        format!("pool {} is uneven: a backend gets {peak:.2} times its share", quoted(name));
    let problem = Problem::warning(tree.key_span(&["pools", name, "virtual_nodes"]), message);
    Some(problem.help(mend(pool) + "; see what would move with `ringway plan`"))
}

/// Names the fewest `virtual_nodes` that make the ring even, if some do.
fn mend(pool: &Pool) -> String {
    let candidates = [160, 320, 640, 1280, 2560, 5120];
    for virtual_nodes in candidates.into_iter().filter(|more| *more > pool.virtual_nodes()) {
        // The search stops at a ring that is still quick to build.
        if u64::from(virtual_nodes) * pool.total_weight() > MAX_POINTS / 4 {
            break;
        }
        if let Some(peak) = peak_to_mean(pool, virtual_nodes)
            && peak <= EVEN
        {
            return format!("`virtual_nodes: {virtual_nodes}` brings that to {peak:.2}");
        }
    }
    "no `virtual_nodes` mends that; `algorithm: rendezvous` does".into()
}

fn peak_to_mean(pool: &Pool, virtual_nodes: u32) -> Option<f64> {
    let layout = pool.layout_as(pool.algorithm, virtual_nodes)?;
    Some(Spread::of(&layout, |_| true).peak_to_mean())
}
