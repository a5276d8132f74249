//! A backend's state as the hand-over has it: checks, ejection and slow start side by side.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Admin, Health, Machine, Trial};
use crate::clock::Time;

/// What the operator wants is left out: it follows from the file and the drains.
#[derive(Serialize, Deserialize)]
pub struct SavedMachine {
    checks: Checks,
    ejection: Ejection,
    warming_since: Option<Time>,
    draining_since: Option<Time>,
    reason: Option<Arc<str>>,
}

#[derive(Serialize, Deserialize)]
struct Checks {
    verdict: Verdict,
    streak: u32,
    #[serde(default)]
    unproven: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Verdict {
    Assumed,
    Pending,
    Up,
    Down,
}

#[derive(Serialize, Deserialize)]
struct Ejection {
    stage: Stage,
    failures: u32,
    repeats: u32,
    returned_at: Time,
    #[serde(default)]
    called_early: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Stage {
    In,
    OutUntil(Time),
    Due,
    OnTrial,
}

impl Machine {
    pub fn save(&self) -> SavedMachine {
        let verdict = match self.health {
            Health::Unchecked => Verdict::Pending,
            Health::Down => Verdict::Down,
            _ if self.is_checked => Verdict::Up,
            _ => Verdict::Assumed,
        };
        let stage = match self.health {
            Health::Ejected { until } => Stage::OutUntil(until),
            Health::TrialDue => Stage::Due,
            Health::OnTrial => Stage::OnTrial,
            _ => Stage::In,
        };
        let warming_since = match self.health {
            Health::SlowStart { since } => Some(since),
            _ => None,
        };
        SavedMachine {
            checks: Checks { verdict, streak: self.streak, unproven: self.is_unproven },
            ejection: Ejection {
                stage,
                failures: self.failures,
                repeats: self.repeats,
                returned_at: self.returned_at,
                called_early: self.was_called_early,
            },
            warming_since,
            draining_since: self.draining_since,
            reason: self.reason.clone(),
        }
    }
}

impl SavedMachine {
    /// A trial starts again when its lease is restored. One that was only being held for a waiter
    /// has no lease, and would never end.
    pub fn restore(self, admin: Admin) -> Machine {
        let health = match (self.checks.verdict, self.ejection.stage, self.warming_since) {
            (Verdict::Pending, ..) => Health::Unchecked,
            (Verdict::Down, ..) => Health::Down,
            (_, Stage::OutUntil(until), _) => Health::Ejected { until },
            (_, Stage::Due | Stage::OnTrial, _) => Health::TrialDue,
            (_, Stage::In, Some(since)) => Health::SlowStart { since },
            (_, Stage::In, None) => Health::Up,
        };
        Machine {
            health,
            admin,
            draining_since: self.draining_since.filter(|_| admin.is_leaving()),
            reason: self.reason,
            is_checked: matches!(self.checks.verdict, Verdict::Up | Verdict::Down),
            is_unproven: self.checks.unproven || health == Health::Unchecked,
            streak: self.checks.streak,
            failures: self.ejection.failures,
            repeats: self.ejection.repeats,
            returned_at: self.ejection.returned_at,
            was_called_early: self.ejection.called_early,
            trial: Trial::default(),
        }
    }
}
