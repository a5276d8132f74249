//! The warning that `check` gives of an uneven ring, and the search for a mend.

use std::sync::Arc;

use super::problem::MOST_PROBLEMS;
use super::tree::Tree;
use super::{Config, MOST_POINTS, Name, Pool, Problem};
use crate::placement::Spread;
use crate::text::quoted;

/// A backend with this multiple of its fair share draws a warning; the default ring stays below.
const UNEVEN: f64 = 1.5;
/// A mend must reach this, which is where the default load bound starts to move keys.
const EVEN: f64 = 1.25;

/// Warns of each pool in which a backend gets far more than its share.
pub fn warnings(config: &Config, tree: &Tree) -> Vec<Problem> {
    let warn = |(name, pool): (&Name, &Arc<Pool>)| {
        let peak = |virtual_nodes| {
            let layout = pool.layout_as(pool.algorithm, virtual_nodes)?;
            Some(Spread::of(&layout, |_| true).peak_to_mean())
        };
        let points = pool.virtual_nodes();
        let now = pool.algorithm.is_ring().then(|| peak(points))?.filter(|peak| *peak > UNEVEN)?;
        // The search stops at a ring that is still quick to build.
        let affordable = |n: &u32| u64::from(*n) * pool.total_weight() <= MOST_POINTS / 4;
        let mend = (0..6)
            .map(|doublings| 160 << doublings)
            .filter(|more| *more > points)
            .take_while(affordable)
            .find_map(|more| Some((more, peak(more).filter(|peak| *peak <= EVEN)?)));
        let help = match mend {
            Some((more, peak)) => format!("`virtual_nodes: {more}` brings that to {peak:.2}"),
            None => "no `virtual_nodes` mends that; `algorithm: rendezvous` does".into(),
        };
        let name_shown = quoted(name);
        let message =
            format!("pool {name_shown} is uneven: a backend gets {now:.2} times its share");
        let problem = Problem::warning(tree.key_span(&["pools", name, "virtual_nodes"]), message);
        Some(problem.help(help + "; see what would move with `ringway plan`"))
    };
    config.pools.iter().filter_map(warn).take(MOST_PROBLEMS).collect()
}
