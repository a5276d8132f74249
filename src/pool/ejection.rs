//! Takes a backend out when clients fail to reach it, and lets one client try before it returns.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::Time;
use crate::config::Eject;

/// With the default of 10 s, an ejection grows to a little over five minutes.
const MOST_DOUBLINGS: u32 = 5;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    #[default]
    In,
    OutUntil(Time),
    /// The next client for it is its trial.
    Due,
    OnTrial,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Ejection {
    pub stage: Stage,
    failures: u32,
    /// Ejections in close succession.
    repeats: u32,
    returned_at: Time,
}

impl Ejection {
    /// Counts a failed connect. Returns the length of the ejection, if one starts.
    pub fn failed(&mut self, is_trial: bool, rule: &Eject, now: Time) -> Option<Duration> {
        match self.stage {
            Stage::In => {
                self.failures += 1;
                if self.failures < rule.failures.0 {
                    return None;
                }
                // It has behaved for as long as it would now be out: the past is forgiven.
                if now >= self.returned_at + self.span(rule) {
                    self.repeats = 0;
                }
            }
            Stage::OnTrial if is_trial => {}
            _ => return None,
        }
        let span = self.span(rule);
        self.repeats = self.repeats.saturating_add(1);
        self.stage = Stage::OutUntil(now + span);
        Some(span)
    }

    /// Counts a connect that worked. Returns whether that ends an ejection.
    pub fn connected(&mut self, is_trial: bool, now: Time) -> bool {
        self.failures = 0;
        let returns = is_trial && self.stage == Stage::OnTrial;
        if returns {
            self.end(now);
        }
        returns
    }

    pub fn end(&mut self, now: Time) {
        if self.stage != Stage::In {
            *self = Self { stage: Stage::In, failures: 0, returned_at: now, ..*self };
        }
    }

    /// The trial's client left before there was a result.
    pub fn abandon_trial(&mut self) {
        if self.stage == Stage::OnTrial {
            self.stage = Stage::Due;
        }
    }

    fn span(&self, rule: &Eject) -> Duration {
        rule.span.0 * (1 << self.repeats.min(MOST_DOUBLINGS))
    }
}
