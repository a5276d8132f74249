//! The algorithms that ignore the key.

use super::Algorithm;

/// Draws that `random` makes to find two usable members before it looks at them all.
const DRAWS: usize = 20;

/// Chooses among weighted members by turn or by load.
pub struct Balancer {
    weights: Box<[u64]>,
    /// Running totals of the weights, for drawing by weight.
    ends: Box<[u64]>,
    /// How much each member is owed in round robin.
    credits: Box<[i64]>,
    /// Where the next search for the least loaded starts, so that equals take turns.
    cursor: usize,
    rng: fastrand::Rng,
}

impl Balancer {
    pub fn new(weights: Vec<u64>) -> Self {
        let ends = weights.iter().scan(0, |total, weight| {
            *total += weight;
            Some(*total)
        });
        Self {
            ends: ends.collect(),
            credits: vec![0; weights.len()].into(),
            weights: weights.into(),
            cursor: 0,
            rng: fastrand::Rng::new(),
        }
    }

    pub fn weights(&self) -> &[u64] {
        &self.weights
    }

    /// `load` gives a member's connections, or `None` if it must not be chosen. A hashing
    /// algorithm gets the least loaded, which is what a client without a key needs.
    pub fn pick(&mut self, how: Algorithm, load: impl Fn(usize) -> Option<u32>) -> Option<usize> {
        match how {
            Algorithm::RoundRobin => self.next_in_turn(load),
            Algorithm::Random => self.better_of_two(&load).or_else(|| self.least_loaded(load)),
            _ => self.least_loaded(load),
        }
    }

    /// Smooth weighted round robin: weights 5, 1, 1 give a a b a c a a.
    fn next_in_turn(&mut self, load: impl Fn(usize) -> Option<u32>) -> Option<usize> {
        let mut total = 0;
        let mut best: Option<usize> = None;
        for member in (0..self.weights.len()).filter(|&member| load(member).is_some()) {
            total += self.weights[member] as i64;
            self.credits[member] += self.weights[member] as i64;
            if best.is_none_or(|best| self.credits[member] > self.credits[best]) {
                best = Some(member);
            }
        }
        self.credits[best?] -= total;
        best
    }

    fn least_loaded(&mut self, load: impl Fn(usize) -> Option<u32>) -> Option<usize> {
        let order = (self.cursor..self.weights.len()).chain(0..self.cursor);
        let (member, _) = order
            .filter_map(|member| Some((member, load(member)?)))
            .reduce(|a, b| self.lighter(a, b))?;
        self.cursor = member + 1;
        Some(member)
    }

    fn better_of_two(&mut self, load: impl Fn(usize) -> Option<u32>) -> Option<usize> {
        let total = *self.ends.last()?;
        let mut first = None;
        for _ in 0..DRAWS {
            let slot = self.rng.u64(..total);
            let member = self.ends.partition_point(|&end| end <= slot);
            match (first, load(member)) {
                (None, Some(held)) => first = Some((member, held)),
                (Some(first), Some(held)) if first.0 != member => {
                    return Some(self.lighter(first, (member, held)).0);
                }
                _ => {}
            }
        }
        None
    }

    /// The one with fewer connections for its weight; `a` if they are level.
    fn lighter(&self, a: (usize, u32), b: (usize, u32)) -> (usize, u32) {
        let scaled = |held: u32, other: usize| u128::from(held) * u128::from(self.weights[other]);
        if scaled(b.1, a.0) < scaled(a.1, b.0) { b } else { a }
    }
}
