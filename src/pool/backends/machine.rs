//! A backend's state, and every way in which it changes. `docs/health.md` draws it as a table.

mod save;

use std::sync::Arc;
use std::time::Duration;

use super::evidence::{FailureCounts, FailureKind, Success};
use crate::clock::Time;
use crate::config::{self, Eject};

/// With the default of 10 s, an ejection grows to a little over five minutes.
const MAX_DOUBLINGS: u32 = 5;

/// What checks and clients have shown of a backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    /// It was added, and its first check is not back.
    Unchecked,
    SlowStart {
        since: Time,
    },
    Up,
    /// Clients have failed to reach it.
    Ejected {
        until: Time,
    },
    /// The next client for it is its trial.
    TrialDue,
    OnTrial,
    /// Its checks fail.
    Down,
}

/// What the file and the operator want of a backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admin {
    Enabled,
    /// By `down: true`.
    Disabled,
    Drained,
    /// Its pool has left the file. It still serves the clients that were accepted before.
    Retired,
    Removed,
}

/// How a backend begins when it joins the pool.
#[derive(Clone, Copy, Debug)]
pub enum Start<'a> {
    /// It counts as up until its first check says otherwise.
    Trusted,
    /// It must pass a check, and go through the slow start, if the pool has those.
    Added,
    /// It is the new address of a backend that was in this state.
    InPlaceOf(&'a Machine),
}

#[derive(Clone, Copy, Debug)]
pub enum Event<'a> {
    Joined(Start<'a>),
    CheckPassed,
    CheckFailed {
        reason: &'a str,
    },
    ClientSucceeded(Success),
    /// With the trial that this client was, if any.
    ClientFailed {
        kind: FailureKind,
        reason: &'a str,
        trial: Option<Trial>,
    },
    TrialStarted,
    /// Its client left before there was a result.
    TrialAbandoned(Trial),
    SlowStartEnded,
    EjectionEnded,
    DrainTimedOut,
    Set(Admin),
    /// A reload has changed how the pool checks, ejects or starts its backends.
    RulesChanged,
}

/// What an event has led to, that somebody must be told of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    Up { reason: &'static str },
    Down,
    Ejected { span: Duration },
    Back,
    DrainTimedOut,
}

/// Tells a backend's trials apart: a client can outlast the one that it was sent on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Trial(u16);

#[derive(Clone, Debug)]
pub struct Machine {
    health: Health,
    admin: Admin,
    /// From a drain or a removal, until `drain_timeout` has closed its connections.
    draining_since: Option<Time>,
    /// Why it is down or ejected.
    reason: Option<Arc<str>>,

    /// Until its first check is back, one failure is enough to take it down.
    is_checked: bool,
    /// It has yet to be up for the first time.
    is_unproven: bool,
    /// Failed checks in a row while it is not down, or passed ones while it is.
    streak: u32,

    /// They outlast an ejection until they are disproved. So a backend that has come back by other
    /// evidence is ejected again at its next failure of the same kind.
    failures: FailureCounts,
    /// Ejections in close succession.
    repeats: u32,
    returned_at: Time,
    /// A check has cut this ejection short already. Checks that pass while clients fail know
    /// nothing of the fault, and must not undo the back-off.
    was_called_early: bool,
    trial: Trial,
}

impl Health {
    /// Whether it takes clients as a matter of course.
    pub fn serves(self) -> bool {
        matches!(self, Self::Up | Self::SlowStart { .. })
    }

    pub fn is_ejected(self) -> bool {
        matches!(self, Self::Ejected { .. } | Self::TrialDue | Self::OnTrial)
    }
}

impl Admin {
    fn is_leaving(self) -> bool {
        matches!(self, Self::Drained | Self::Retired | Self::Removed)
    }
}

impl Machine {
    fn trusted() -> Self {
        Self {
            health: Health::Up,
            admin: Admin::Enabled,
            draining_since: None,
            reason: None,
            is_checked: false,
            is_unproven: false,
            streak: 0,
            failures: FailureCounts::default(),
            repeats: 0,
            returned_at: Time::default(),
            was_called_early: false,
            trial: Trial::default(),
        }
    }

    /// A backend that is not a member.
    pub(super) fn absent() -> Self {
        Self { admin: Admin::Removed, ..Self::trusted() }
    }

    fn added(rules: &config::Pool, now: Time) -> Self {
        let mut machine = Self { is_unproven: true, ..Self::trusted() };
        match *rules.health_check {
            Some(_) => machine.health = Health::Unchecked,
            None => machine.start_serving(rules, now),
        }
        machine
    }

    /// The same backend at another address. It keeps its keys, or must earn them as it had to.
    fn moved(&self, rules: &config::Pool, now: Time) -> Self {
        match self.health {
            Health::Up | Health::SlowStart { .. } if !rules.starts_down() => {
                Self { health: self.health, ..Self::trusted() }
            }
            Health::Down => Self {
                health: Health::Down,
                reason: self.reason.clone(),
                is_checked: true,
                is_unproven: true,
                ..Self::trusted()
            },
            _ => Self::added(rules, now),
        }
    }

    fn join(&mut self, start: Start, rules: &config::Pool, now: Time) {
        let fresh = match start {
            Start::Trusted => Self::trusted(),
            Start::Added => Self::added(rules, now),
            Start::InPlaceOf(predecessor) => predecessor.moved(rules, now),
        };
        // If it has been a member before, a client of one of its trials may still be about.
        *self = Self { trial: self.trial, ..fresh };
    }

    #[inline]
    pub fn health(&self) -> Health {
        self.health
    }

    pub fn admin(&self) -> Admin {
        self.admin
    }

    pub fn reason(&self) -> Option<&Arc<str>> {
        self.reason.as_ref()
    }

    /// The trial that is under way.
    pub fn trial(&self) -> Option<Trial> {
        (self.health == Health::OnTrial).then_some(self.trial)
    }

    /// Whether the file and the operator let it have new clients.
    pub fn is_enabled(&self) -> bool {
        match self.admin {
            Admin::Enabled => true,
            Admin::Retired => self.draining_since.is_some(),
            Admin::Disabled | Admin::Drained | Admin::Removed => false,
        }
    }

    /// Under `start: down`, a backend that has never passed a check is not even a last resort.
    pub fn is_barred(&self, rules: &config::Pool) -> bool {
        self.is_unproven && self.health == Health::Down && rules.starts_down()
    }

    /// Whether [`Event::ClientSucceeded`] would change nothing, as it mostly does not.
    #[inline]
    pub fn is_untroubled(&self, success: Success) -> bool {
        self.health.serves() && !self.failures.has_any_disproved_by(success)
    }

    /// Whether it was ejected for not replying to datagrams, and has sent no reply since.
    pub fn owes_a_reply(&self, rules: &config::Pool) -> bool {
        let silences = self.failures[FailureKind::Silence];
        rules.eject.as_ref().is_some_and(|rule| silences >= rule.failures.0)
    }

    /// Whether it gets no new clients and no checks, so that nothing would notice if it vanished.
    pub fn is_unwatched(&self, rules: &config::Pool) -> bool {
        match self.admin {
            Admin::Enabled => false,
            Admin::Disabled | Admin::Drained => rules.health_check.is_none(),
            Admin::Retired | Admin::Removed => true,
        }
    }

    /// The next event that only time brings about, and when.
    pub fn timer(&self, rules: &config::Pool) -> Option<(Time, Event<'static>)> {
        let of_health = match self.health {
            Health::SlowStart { since } => {
                let span = rules.slow_start.map_or(Duration::ZERO, |span| span.0);
                Some((since + span, Event::SlowStartEnded))
            }
            Health::Ejected { until } => Some((until, Event::EjectionEnded)),
            _ => None,
        };
        let drain = self.draining_since.zip(*rules.drain_timeout);
        let of_drain = drain.map(|(since, timeout)| (since + timeout.0, Event::DrainTimedOut));
        of_health.into_iter().chain(of_drain).min_by_key(|(at, _)| *at)
    }

    pub(super) fn handle(
        &mut self,
        event: Event,
        rules: &config::Pool,
        now: Time,
    ) -> Option<Notice> {
        match (event, self.health) {
            (Event::CheckPassed, _) => return self.check_passed(rules, now),
            (Event::CheckFailed { reason }, _) => return self.check_failed(reason, rules),
            (Event::ClientFailed { kind, reason, trial }, _) => {
                return self.client_failed(kind, reason, trial, rules.eject.as_ref()?, now);
            }
            (Event::ClientSucceeded(success), _) => {
                return self.client_succeeded(success, rules, now);
            }

            (Event::EjectionEnded, Health::Ejected { .. }) => self.health = Health::TrialDue,
            (Event::TrialStarted, Health::TrialDue) => {
                self.health = Health::OnTrial;
                self.trial.0 = self.trial.0.wrapping_add(1);
            }
            (Event::TrialAbandoned(trial), Health::OnTrial) if trial == self.trial => {
                self.health = Health::TrialDue;
            }
            (Event::SlowStartEnded, Health::SlowStart { .. }) => self.health = Health::Up,

            (Event::Joined(start), _) => self.join(start, rules, now),
            (Event::Set(admin), _) => self.set(admin, rules, now),
            (Event::RulesChanged, _) => self.follow(rules, now),
            (Event::DrainTimedOut, _) => {
                self.draining_since = None;
                return Some(Notice::DrainTimedOut);
            }
            _ => {}
        }
        None
    }

    fn check_passed(&mut self, rules: &config::Pool, now: Time) -> Option<Notice> {
        let check = rules.health_check.as_ref()?;
        let rise = check.rise.0;
        let failures = self.failures.after(Success::of_check(check));
        self.is_checked = true;
        let reason = match self.health {
            Health::Unchecked => "first check",
            // No client has come for it, as none does for an idle backup.
            Health::TrialDue => "checks pass, and no client has come for a trial",
            Health::Down if self.streak + 1 >= rise => "checks pass again",
            Health::Down => {
                self.streak += 1;
                return None;
            }
            health => {
                self.streak = 0;
                let is_ejected = matches!(health, Health::Ejected { .. });
                if is_ejected && !self.was_called_early && !are_enough_to_eject(failures, rules) {
                    self.health = Health::TrialDue;
                    self.was_called_early = true;
                }
                return None;
            }
        };
        self.streak = 0;
        self.failures = failures;
        self.start_serving(rules, now);
        Some(Notice::Up { reason })
    }

    fn check_failed(&mut self, reason: &str, rules: &config::Pool) -> Option<Notice> {
        let fall = rules.health_check.as_ref()?.fall.0;
        let is_first = !self.is_checked;
        self.is_checked = true;
        self.was_called_early = false;
        if self.health == Health::Down {
            self.streak = 0;
            self.reason = Some(reason.into());
            return None;
        }
        self.streak += 1;
        if !is_first && self.streak < fall {
            return None;
        }
        self.health = Health::Down;
        self.streak = 0;
        self.reason = Some(reason.into());
        Some(Notice::Down)
    }

    fn client_succeeded(
        &mut self,
        success: Success,
        rules: &config::Pool,
        now: Time,
    ) -> Option<Notice> {
        self.failures = self.failures.after(success);
        let is_back = match self.health {
            // Only an answer that disproves the reason for an ejection cuts it short.
            Health::Ejected { .. } => {
                success != Success::NotRefused && !are_enough_to_eject(self.failures, rules)
            }
            Health::TrialDue | Health::OnTrial => true,
            _ => false,
        };
        is_back.then(|| {
            self.start_serving(rules, now);
            Notice::Back
        })
    }

    fn client_failed(
        &mut self,
        kind: FailureKind,
        reason: &str,
        trial: Option<Trial>,
        rule: &Eject,
        now: Time,
    ) -> Option<Notice> {
        if self.health.serves() {
            self.failures[kind] += 1;
            if self.failures[kind] < rule.failures.0 {
                return None;
            }
            // It has behaved for as long as it would now be out: the past is forgiven.
            if now >= self.returned_at + self.ejection_span(rule) {
                self.repeats = 0;
            }
        } else if trial.is_none() || trial != self.trial() {
            return None;
        }
        self.failures[kind] = self.failures[kind].max(rule.failures.0);
        let span = self.ejection_span(rule);
        self.health = Health::Ejected { until: now + span };
        self.repeats = self.repeats.saturating_add(1);
        self.reason = Some(reason.into());
        Some(Notice::Ejected { span })
    }

    fn set(&mut self, admin: Admin, rules: &config::Pool, now: Time) {
        let was_enabled = self.is_enabled();
        if !admin.is_leaving() {
            self.draining_since = None;
        } else if !self.admin.is_leaving() {
            self.draining_since = Some(now);
        }
        self.admin = admin;
        if self.health.serves() && self.is_enabled() != was_enabled {
            self.health = self.fresh_health(rules, now);
        }
    }

    /// Leaves any state that the rules no longer provide for.
    fn follow(&mut self, rules: &config::Pool, now: Time) {
        if rules.health_check.is_none() {
            self.is_checked = false;
            self.streak = 0;
        }
        match (self.health, &*rules.eject) {
            (Health::Unchecked | Health::Down, _) if rules.health_check.is_none() => {
                self.start_afresh(rules, now);
            }
            (Health::SlowStart { .. }, _) if rules.slow_start.is_none() => self.health = Health::Up,
            (health, None) if health.is_ejected() => self.start_afresh(rules, now),
            (Health::Ejected { until }, Some(rule)) => {
                self.health = Health::Ejected { until: until.min(now + self.ejection_span(rule)) };
            }
            _ => {}
        }
    }

    fn start_afresh(&mut self, rules: &config::Pool, now: Time) {
        self.failures = FailureCounts::default();
        self.start_serving(rules, now);
    }

    fn start_serving(&mut self, rules: &config::Pool, now: Time) {
        self.health = self.fresh_health(rules, now);
        self.is_unproven = false;
        self.returned_at = now;
        self.was_called_early = false;
    }

    /// A slow start runs only while the backend can have clients.
    fn fresh_health(&self, rules: &config::Pool, now: Time) -> Health {
        match rules.slow_start.is_some() && self.is_enabled() {
            true => Health::SlowStart { since: now },
            false => Health::Up,
        }
    }

    fn ejection_span(&self, rule: &Eject) -> Duration {
        rule.span.0 * (1 << self.repeats.min(MAX_DOUBLINGS))
    }
}

fn are_enough_to_eject(failures: FailureCounts, rules: &config::Pool) -> bool {
    rules.eject.as_ref().is_some_and(|rule| !failures.are_all_below(rule.failures.0))
}
