//! How evenly a pool is laid out, in words.

use std::collections::BTreeMap;

use super::percent;
use crate::config;
use crate::placement::{Algorithm, Layout, Spread};
use crate::text::{count, row, table};

/// Heirs named for each backend.
const HEIRS_SHOWN: usize = 3;
const COMPARED_POINTS: [u32; 4] = [12, 40, 160, 640];
/// Larger rings are left out of a comparison, which builds dozens.
const MOST_COMPARED_POINTS: u64 = 2_000_000;

struct Analysis {
    spread: Spread,
    heirs: Vec<BTreeMap<usize, f64>>,
}

impl Analysis {
    fn new(layout: &Layout, enabled: &[bool]) -> Self {
        let usable = |member: usize| enabled[member];
        Self { spread: Spread::of(layout, usable), heirs: Spread::heirs(layout, usable) }
    }

    /// The survivor that gains most, for its size, when `member` dies.
    fn worst_gain(&self, member: usize) -> Option<(usize, f64)> {
        let gain = |(&heir, share): (&usize, &f64)| (heir, share / self.spread.fair[heir]);
        self.heirs[member].iter().map(gain).max_by(|a, b| a.1.total_cmp(&b.1))
    }

    /// The death, the survivor and its gain.
    fn worst_death(&self) -> Option<(usize, usize, f64)> {
        let gain = |member| self.worst_gain(member).map(|(heir, gain)| (member, heir, gain));
        (0..self.heirs.len()).filter_map(gain).max_by(|a, b| a.2.total_cmp(&b.2))
    }
}

pub fn evenness(name: &str, pool: &config::Pool, layout: &Layout) -> String {
    let (enabled, members) = (pool.enabled(), layout.members());
    let analysis = Analysis::new(layout, &enabled);
    let Spread { shares, fair } = &analysis.spread;

    let mut text = format!("pool {name}: {}, {}", pool.algorithm, count(members.len(), "backend"));
    if pool.algorithm.is_ring() {
        text += &format!(", {} points for each unit of weight", pool.virtual_nodes());
    }
    if !layout.has_exact_shares() {
        text += &format!(", measured on {} sample keys", layout.samples());
    }

    let mut rows = vec![row(["BACKEND", "WEIGHT", "SHARE", "FAIR", "SHARE/FAIR"])];
    let mut deaths = vec![row(["IF THIS DIES", "ITS KEYS GO TO", "WORST GAIN"])];
    for (index, member) in members.iter().enumerate() {
        let ratio = format!("{:.2}", shares[index] / fair[index]);
        let (name, weight) = (&*member.name, member.weight.to_string());
        let ratio = if enabled[index] { &ratio } else { "down" };
        rows.push(row([name, &weight, &percent(shares[index]), &percent(fair[index]), ratio]));

        let Some((_, gain)) = analysis.worst_gain(index) else { continue };
        let mut heirs: Vec<_> = analysis.heirs[index].iter().collect();
        heirs.sort_by(|a, b| b.1.total_cmp(a.1));
        let named = heirs.iter().take(HEIRS_SHOWN);
        let mut named: Vec<_> = named
            .map(|(heir, share)| {
                format!("{} {}", members[**heir].name, percent(*share / shares[index]))
            })
            .collect();
        named.extend(
            (heirs.len() > HEIRS_SHOWN).then(|| format!("{} more", heirs.len() - HEIRS_SHOWN)),
        );
        deaths.push(row([name, &named.join(", "), &format!("+{}", percent(gain))]));
    }

    let (deviation, peak) = (percent(analysis.spread.deviation()), analysis.spread.peak_to_mean());
    text += &format!("\n\n{}\n", table(&rows, 1));
    text += &format!("standard deviation {deviation} of the fair share, peak-to-mean {peak:.2}\n");
    if let Some((dead, heir, gain)) = analysis.worst_death() {
        let (dead, heir, gain) = (&members[dead].name, &members[heir].name, percent(gain));
        text += &format!("\n{}\n", table(&deaths, 2));
        text += &format!("worst survivor: if {dead} dies, {heir} gains {gain} of its fair share\n");
    }
    text
}

/// Every hashing algorithm, and several ring sizes, on this pool's backends.
pub fn comparison(name: &str, pool: &config::Pool) -> String {
    let enabled = pool.enabled();
    let mut sizes = Vec::from(COMPARED_POINTS);
    sizes.retain(|points| u64::from(*points) * pool.total_weight() <= MOST_COMPARED_POINTS);
    sizes.push(pool.virtual_nodes());
    sizes.sort();
    sizes.dedup();

    let mut rows =
        vec![row(["ALGORITHM", "POINTS", "DEVIATION", "PEAK-TO-MEAN", "WORST GAIN", ""])];
    for algorithm in Algorithm::HASHING {
        let label = algorithm.to_string();
        if algorithm == Algorithm::Jump && pool.primaries().any(|backend| backend.weight.0 != 1) {
            rows.push(row([&label, "-", "-", "-", "-", "takes no weights"]));
            continue;
        }
        for &points in if algorithm.is_ring() { &sizes[..] } else { &[0] } {
            let is_now = algorithm == pool.algorithm && [0, pool.virtual_nodes()].contains(&points);
            let fits = u64::from(points) * pool.total_weight() <= config::MOST_POINTS;
            let Some(layout) = fits.then(|| pool.layout_as(algorithm, points)).flatten() else {
                continue;
            };
            let analysis = Analysis::new(&layout, &enabled);
            rows.push(vec![
                label.clone(),
                if points == 0 { "-".into() } else { points.to_string() },
                percent(analysis.spread.deviation()),
                format!("{:.2}", analysis.spread.peak_to_mean()),
                analysis
                    .worst_death()
                    .map_or("-".into(), |(.., gain)| format!("+{}", percent(gain))),
                if is_now { "<- now".into() } else { String::new() },
            ]);
        }
    }
    format!("pool {name}: {}\n\n{}", count(enabled.len(), "backend"), table(&rows, 1))
}
