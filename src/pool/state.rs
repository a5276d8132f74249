//! All that the pool's lock guards.

use std::sync::Arc;

use super::backends::Backends;
use super::members::{Answers, Members};
use super::queue::{Queue, RetryBudget};
use super::spec::PoolSpec;
use super::sticky::Sticky;
use crate::clock::Time;

/// Each part keeps its data private. Work that needs several of them, such as choosing a backend,
/// is a method of this type, and goes through the parts' own operations.
pub struct State {
    pub backends: Backends,
    pub members: Members,
    pub sticky: Sticky,
    pub queue: Queue,
    pub budget: RetryBudget,
    /// When the timer task will next run without being asked.
    pub timers_run_at: Time,
}

impl State {
    pub fn new(name: Arc<str>, spec: PoolSpec, answers: Answers, now: Time) -> Self {
        let mut backends = Backends::new(name, spec.settings.clone());
        Self {
            sticky: Sticky::new(&spec.settings),
            members: Members::new(spec, answers, &mut backends, now),
            backends,
            queue: Queue::default(),
            budget: RetryBudget::default(),
            timers_run_at: Time::default(),
        }
    }
}
