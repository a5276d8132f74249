//! "A backend's states" in `docs/health.md`.

use std::time::Duration;

use super::{BackendId, Model};
use crate::clock::Time;
use crate::config::{OnDown, Protocol};
use crate::pool::Evidence;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Checks {
    /// Up, until a single check says otherwise.
    #[default]
    Trusted,
    Awaited,
    Passing,
    Failing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ejection {
    Until(Time),
    Over,
    TriedBy(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Tcp,
    Refusal,
    Silence,
}

#[derive(Clone, Debug, Default)]
pub struct Health {
    pub checks: Checks,
    pub is_unproven: bool,
    /// The latest results, all alike.
    pub results: Vec<bool>,
    pub ejection: Option<Ejection>,
    pub starting_since: Option<Time>,
    /// Those that nothing has disproved yet.
    pub failures: Vec<Fault>,
    pub ejections: u32,
    pub returned_at: Time,
    pub was_called_early: bool,
}

impl Health {
    pub fn is_good(&self) -> bool {
        matches!(self.checks, Checks::Trusted | Checks::Passing) && self.ejection.is_none()
    }

    fn count(&self, fault: Fault) -> u32 {
        self.failures.iter().filter(|it| **it == fault).count() as u32
    }
}

impl Model {
    pub fn bring_back(&mut self, id: BackendId) {
        let (now, has_slow_start) = (self.now, self.settings.slow_start.is_some());
        let backend = self.backend_mut(id);
        backend.health.starting_since = (has_slow_start && backend.is_enabled()).then_some(now);
        backend.health.is_unproven = false;
        backend.health.ejection = None;
        backend.health.returned_at = now;
        backend.health.was_called_early = false;
    }

    /// "Failures of one kind are cleared only by a success that disproves them."
    fn disprove(&mut self, id: BackendId, faults: &[Fault]) {
        self.backend_mut(id).health.failures.retain(|fault| !faults.contains(fault));
    }

    fn is_held_against(&self, id: BackendId, fault: Fault) -> bool {
        let count = self.backends[&id].health.count(fault);
        self.settings.eject.as_ref().is_some_and(|rule| count >= rule.failures.0)
    }

    fn would_be_cleared(&self, id: BackendId, disproved: &[Fault]) -> bool {
        let all = [Fault::Tcp, Fault::Refusal, Fault::Silence];
        all.into_iter().all(|fault| disproved.contains(&fault) || !self.is_held_against(id, fault))
    }

    fn disproved_by_checks(&self) -> &'static [Fault] {
        match &*self.settings.health_check {
            None => &[],
            Some(rule) if rule.protocol == Protocol::Tcp => &[Fault::Tcp],
            Some(rule) if rule.expect.is_some() => &[Fault::Refusal, Fault::Silence],
            Some(_) => &[Fault::Refusal],
        }
    }

    pub fn check(&mut self, id: BackendId, passed: bool) {
        let settings = self.settings.clone();
        let Some(rule) = &*settings.health_check else { return };
        let disproved = self.disproved_by_checks();
        let would_be_cleared = self.would_be_cleared(id, disproved);
        let health = &mut self.backend_mut(id).health;
        health.results.retain(|result| *result == passed);
        health.results.push(passed);
        let in_a_row = health.results.len() as u32;
        let before = health.checks;
        health.checks = match (before, passed) {
            (Checks::Failing, true) if in_a_row < rule.rise.0 => Checks::Failing,
            (Checks::Passing, false) if in_a_row < rule.fall.0 => Checks::Passing,
            (_, true) => Checks::Passing,
            (_, false) => Checks::Failing,
        };
        health.was_called_early &= passed;

        match (before, health.checks, health.ejection) {
            (Checks::Failing, Checks::Failing, _) => {}
            (_, Checks::Failing, _) => {
                health.ejection = None;
                health.starting_since = None;
                if settings.on_down == OnDown::Close {
                    self.close_connections_of(id);
                }
            }
            (Checks::Awaited | Checks::Failing, ..) | (.., Some(Ejection::Over)) if passed => {
                self.disprove(id, disproved);
                self.bring_back(id);
            }
            (.., Some(Ejection::Until(_)))
                if passed && would_be_cleared && !health.was_called_early =>
            {
                health.ejection = Some(Ejection::Over);
                health.was_called_early = true;
            }
            _ => {}
        }
    }

    /// "When a backend fails" in `docs/udp.md`.
    pub fn observe(&mut self, id: BackendId, client: u32, evidence: Evidence, since: Time) {
        let now = self.now;
        let silence_counts = !self.disproved_by_checks().contains(&Fault::Silence);
        let is_reply_due = evidence == Evidence::Unanswered
            || evidence == Evidence::Quiet
                && silence_counts
                && self.is_held_against(id, Fault::Silence);
        let has_another = self.backends.iter().any(|(other, it)| *other != id && it.serves());
        let backend = self.backend_mut(id);
        let is_mute =
            backend.replied_at < since && backend.replied_at + Duration::from_secs(5) < now;
        match evidence {
            Evidence::Connected => {
                backend.connected_at = now;
                self.worked(id, &[Fault::Tcp], true);
            }
            Evidence::Replied => {
                backend.replied_at = now;
                self.worked(id, &[Fault::Refusal, Fault::Silence], true);
            }
            _ if is_reply_due && is_mute && has_another && silence_counts => {
                self.failed(id, client, Fault::Silence)
            }
            _ if is_reply_due || evidence == Evidence::Inconclusive => {}
            _ if since < backend.refused_at + Duration::from_secs(2) => {}
            _ => self.worked(id, &[Fault::Refusal], false),
        }
        let health = &mut self.backend_mut(id).health;
        if health.ejection == Some(Ejection::TriedBy(client)) {
            health.ejection = Some(Ejection::Over);
        }
    }

    fn worked(&mut self, id: BackendId, disproved: &[Fault], is_answer: bool) {
        self.disprove(id, disproved);
        match self.backends[&id].health.ejection {
            Some(Ejection::Until(_)) if !is_answer || !self.would_be_cleared(id, &[]) => {}
            Some(_) => self.bring_back(id),
            None => {}
        }
    }

    pub fn failed(&mut self, id: BackendId, client: u32, fault: Fault) {
        let (now, settings) = (self.now, self.settings.clone());
        if fault == Fault::Refusal {
            self.backend_mut(id).refused_at = now;
        }
        let Some(rule) = &*settings.eject else { return };
        let span = |ejections: u32| rule.span.0 * 2_u32.pow(ejections.min(5));
        let health = &mut self.backend_mut(id).health;
        if health.is_good() {
            health.failures.push(fault);
        }
        let is_too_many = health.is_good() && health.count(fault) >= rule.failures.0;
        if is_too_many && now >= health.returned_at + span(health.ejections) {
            health.ejections = 0;
        }
        if is_too_many || health.ejection == Some(Ejection::TriedBy(client)) {
            health.ejection = Some(Ejection::Until(now + span(health.ejections)));
            health.ejections += 1;
            while health.count(fault) < rule.failures.0 {
                health.failures.push(fault);
            }
            health.starting_since = None;
        }
    }

    /// What a reload has turned off holds no backend any longer.
    pub fn follow_rules(&mut self, id: BackendId, has_new_eject: bool) {
        let (now, settings) = (self.now, self.settings.clone());
        let health = &mut self.backend_mut(id).health;
        let was_good = health.is_good();
        if settings.health_check.is_none() {
            health.checks = Checks::Trusted;
            health.results.clear();
        }
        if settings.slow_start.is_none() {
            health.starting_since = None;
        }
        match (&*settings.eject, &mut health.ejection) {
            (None, ejection) => *ejection = None,
            (Some(rule), Some(Ejection::Until(until))) if has_new_eject => {
                *until = (*until).min(now + rule.span.0 * 2_u32.pow(health.ejections.min(5)));
            }
            _ => {}
        }
        if health.is_good() && !was_good {
            health.failures.clear();
            self.bring_back(id);
        }
    }
}
