//! A state machine to and from the hand-over's types, which keep checks, ejection and slow start
//! side by side.

use super::{Health, Machine, Trial};
use crate::pool::backends::evidence::{FailureCounts, FailureKind};
use crate::pool::saved::{SavedChecks, SavedEjection, SavedMachine, SavedStage, SavedVerdict};

impl Machine {
    pub fn save(&self) -> SavedMachine {
        let verdict = match self.health {
            Health::Unchecked => SavedVerdict::Pending,
            Health::Down => SavedVerdict::Down,
            _ if self.is_checked => SavedVerdict::Up,
            _ => SavedVerdict::Assumed,
        };
        let stage = match self.health {
            Health::Ejected { until } => SavedStage::OutUntil(until),
            Health::TrialDue => SavedStage::Due,
            Health::OnTrial => SavedStage::OnTrial,
            _ => SavedStage::In,
        };
        let warming_since = match self.health {
            Health::SlowStart { since } => Some(since),
            _ => None,
        };
        SavedMachine {
            checks: SavedChecks { verdict, streak: self.streak, unproven: self.is_unproven },
            ejection: SavedEjection {
                stage,
                failures: self.failures[FailureKind::Connect],
                refusals: self.failures[FailureKind::Refusal],
                silences: self.failures[FailureKind::Silence],
                repeats: self.repeats,
                returned_at: self.returned_at,
                called_early: self.was_called_early,
            },
            warming_since,
            draining_since: self.draining_since,
            reason: self.reason.clone(),
        }
    }

    /// A trial starts again when its lease is restored. One that was only being held for a waiter
    /// has no lease, and would never end.
    pub(in crate::pool::backends) fn restore(&mut self, saved: SavedMachine) {
        let admin = self.admin;
        let health = match (saved.checks.verdict, saved.ejection.stage, saved.warming_since) {
            (SavedVerdict::Pending, ..) => Health::Unchecked,
            (SavedVerdict::Down, ..) => Health::Down,
            (_, SavedStage::OutUntil(until), _) => Health::Ejected { until },
            (_, SavedStage::Due | SavedStage::OnTrial, _) => Health::TrialDue,
            (_, SavedStage::In, Some(since)) => Health::SlowStart { since },
            (_, SavedStage::In, None) => Health::Up,
        };
        let mut failures = FailureCounts::default();
        failures[FailureKind::Connect] = saved.ejection.failures;
        failures[FailureKind::Refusal] = saved.ejection.refusals;
        failures[FailureKind::Silence] = saved.ejection.silences;
        *self = Self {
            health,
            admin,
            draining_since: saved.draining_since.filter(|_| admin.is_leaving()),
            reason: saved.reason,
            is_checked: matches!(saved.checks.verdict, SavedVerdict::Up | SavedVerdict::Down),
            is_unproven: saved.checks.unproven || health == Health::Unchecked,
            streak: saved.checks.streak,
            failures,
            repeats: saved.ejection.repeats,
            returned_at: saved.ejection.returned_at,
            was_called_early: saved.ejection.called_early,
            trial: Trial::default(),
        };
    }
}
