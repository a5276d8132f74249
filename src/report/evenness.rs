//! How evenly a pool is laid out, in words.

use std::collections::BTreeMap;

use super::percent;
use crate::config;
use crate::placement::{Algorithm, Layout, Member, Spread};
use crate::text::{count, row, table};

/// Heirs named for each backend.
const HEIRS_SHOWN: usize = 3;
const COMPARED_POINTS: [u32; 4] = [12, 40, 160, 640];
/// Larger rings are left out of a comparison, which builds dozens.
const MAX_COMPARED_POINTS: u64 = 2_000_000;

struct Analysis {
    spread: Spread,
    heirs: Vec<BTreeMap<usize, f64>>,
}

/// What one member's death does to one survivor.
struct Death {
    dead: usize,
    heir: usize,
    /// As a part of the heir's fair share.
    gain: f64,
}

fn worst(deaths: impl Iterator<Item = Death>) -> Option<Death> {
    deaths.max_by(|a, b| a.gain.total_cmp(&b.gain))
}

impl Analysis {
    fn new(layout: &Layout, enabled: &[bool]) -> Self {
        let usable = |member: usize| enabled[member];
        Self { spread: Spread::of(layout, usable), heirs: Spread::heirs(layout, usable) }
    }

    /// For the survivor that gains most, for its size.
    fn death_of(&self, dead: usize) -> Option<Death> {
        let heirs = self.heirs[dead].iter();
        worst(heirs.map(|(&heir, share)| Death {
            dead,
            heir,
            gain: share / self.spread.fair[heir],
        }))
    }

    fn worst_death(&self) -> Option<Death> {
        worst((0..self.heirs.len()).filter_map(|member| self.death_of(member)))
    }

    /// The largest heirs of `dead`, each with its part of that member's keys.
    fn list_heirs(&self, dead: usize, members: &[Member]) -> String {
        let mut heirs: Vec<_> = self.heirs[dead].iter().collect();
        heirs.sort_by(|(_, a), (_, b)| b.total_cmp(a));
        let mut list = Vec::new();
        for &(&heir, share) in heirs.iter().take(HEIRS_SHOWN) {
            let part = percent(share / self.spread.shares[dead]);
            list.push(format!("{} {part}", members[heir].name));
        }
        if heirs.len() > HEIRS_SHOWN {
            list.push(format!("{} more", heirs.len() - HEIRS_SHOWN));
        }
        list.join(", ")
    }
}

pub fn evenness(name: &str, pool: &config::Pool, layout: &Layout) -> String {
    let enabled = pool.enabled();
    let members = layout.members();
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
        let name = &*member.name;
        let weight = member.weight.to_string();
        let ratio = if enabled[index] { &ratio } else { "down" };
        rows.push(row([name, &weight, &percent(shares[index]), &percent(fair[index]), ratio]));

        if let Some(death) = analysis.death_of(index) {
            let heirs = analysis.list_heirs(index, members);
            deaths.push(row([name, &heirs, &format!("+{}", percent(death.gain))]));
        }
    }

    let deviation = percent(analysis.spread.deviation());
    let peak = analysis.spread.peak_to_mean();
    text += &format!("\n\n{}\n", table(&rows, 1));
    text += &format!("standard deviation {deviation} of the fair share, peak-to-mean {peak:.2}\n");
    if let Some(death) = analysis.worst_death() {
        let dead = &members[death.dead].name;
        let heir = &members[death.heir].name;
        let gain = percent(death.gain);
        text += &format!("\n{}\n", table(&deaths, 2));
        text += &format!("worst survivor: if {dead} dies, {heir} gains {gain} of its fair share\n");
    }
    text
}

/// Every hashing algorithm, and several ring sizes, on this pool's backends.
pub fn comparison(name: &str, pool: &config::Pool) -> String {
    let enabled = pool.enabled();
    let mut sizes = Vec::from(COMPARED_POINTS);
    sizes.retain(|points| u64::from(*points) * pool.total_weight() <= MAX_COMPARED_POINTS);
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
        let sizes = if algorithm.is_ring() { &sizes[..] } else { &[0] };
        for &points in sizes {
            let is_now = algorithm == pool.algorithm && [0, pool.virtual_nodes()].contains(&points);
            if u64::from(points) * pool.total_weight() > config::MAX_POINTS {
                continue;
            }
            let Some(layout) = pool.layout_as(algorithm, points) else { continue };
            let analysis = Analysis::new(&layout, &enabled);
            rows.push(vec![
                label.clone(),
                if points == 0 { "-".into() } else { points.to_string() },
                percent(analysis.spread.deviation()),
                format!("{:.2}", analysis.spread.peak_to_mean()),
                analysis
                    .worst_death()
                    .map_or("-".into(), |death| format!("+{}", percent(death.gain))),
                if is_now { "<- now".into() } else { String::new() },
            ]);
        }
    }
    format!("pool {name}: {}\n\n{}", count(enabled.len(), "backend"), table(&rows, 1))
}
