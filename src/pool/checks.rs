//! What a backend's health checks add up to.

use serde::{Deserialize, Serialize};

use crate::config::HealthCheck;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    /// Not checked yet, and counts as up: it was there at the start.
    Assumed,
    /// Not checked yet, and takes no keys: it was added later.
    Pending,
    Up,
    Down,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Checks {
    pub verdict: Verdict,
    /// Results in a row that speak against the verdict.
    streak: u32,
}

impl Checks {
    pub fn new(verdict: Verdict) -> Self {
        Self { verdict, streak: 0 }
    }

    /// The first result decides alone; after it, only `rise` or `fall` in a row do.
    pub fn count(&mut self, passed: bool, rule: &HealthCheck) {
        let (verdict, needed) = match passed {
            true => (Verdict::Up, rule.rise.0),
            false => (Verdict::Down, rule.fall.0),
        };
        self.streak += 1;
        let is_first = matches!(self.verdict, Verdict::Assumed | Verdict::Pending);
        if is_first || self.verdict == verdict || self.streak >= needed {
            *self = Self::new(verdict);
        }
    }
}
