//! The promises that are checked between steps, and at the end of a run.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::model::{Backend, Checks, Ejection};
use super::step::{KEYS, Step};
use super::world::{Phase, World};
use crate::pool::BackendState;
use crate::pool::sticky::Digest;

/// The longest ejection and slow start that the simulation sets, and some checks.
const RECOVERY: Duration = Duration::from_secs(32 * 10 + 30 + 30);
const CHECK_INTERVAL: Duration = Duration::from_secs(10);

fn shown_state(backend: &Backend, is_pool_removed: bool) -> BackendState {
    match backend.health.checks {
        _ if is_pool_removed || !backend.is_member || backend.is_drained => BackendState::Draining,
        _ if backend.is_disabled => BackendState::Down,
        Checks::Awaited | Checks::Failing => BackendState::Down,
        _ if backend.health.ejection.is_some() => BackendState::Ejected,
        _ => BackendState::Up,
    }
}

impl World {
    /// Checks what the pool has given each waiter that it woke, and that it has left out nobody.
    pub fn follow_queue(&mut self) -> Result<()> {
        self.model.pass_time();
        let woken = std::mem::take(&mut *self.woken.lock());
        for number in woken {
            let first = self.first_to_serve();
            ensure!(first == Some(number), "waiter {number} was served, but {first:?} was next");
            let connection = self.clients.get_mut(&number).context("no such client")?;
            if let Phase::Waiting { is_woken, .. } = &mut connection.phase {
                *is_woken = true;
            }
            let seeker = connection.seeker.clone();

            let state = self.pool.state.lock();
            let mut served = state.queue.served();
            let served = served.find(|it| it.waiter.client.arrived.0 == u64::from(number));
            match &served.context("a waiter was woken for nothing")?.outcome {
                Ok(grant) => self.model.grant(number, &seeker, self.id_of(&grant.backend)?)?,
                Err(why) => {
                    ensure!(self.model.refuses(&seeker), "a waiter got {why:?}")
                }
            }
        }
        match self.first_to_serve() {
            Some(number) => bail!("client {number} is left waiting"),
            None => Ok(()),
        }
    }

    fn first_to_serve(&self) -> Option<u32> {
        let waiting = self.numbers(|it| matches!(it.phase, Phase::Waiting { is_woken: false, .. }));
        waiting.into_iter().find(|number| self.model.has_answer_for(&self.clients[number].seeker))
    }

    pub fn audit(&self) -> Result<()> {
        let (view, model) = (self.pool.view(), &self.model);
        ensure!(view.active as usize == model.leases.len(), "the pool's load is {}", view.active);
        ensure!(
            view.backends.len() == model.backends.len(),
            "the pool has {:?}",
            view.backends.keys()
        );
        for (name, shown) in &view.backends {
            let id =
                model.find(&shown.entry, &shown.address).context("a backend should be gone")?;
            let backend = &model.backends[&id];
            ensure!(shown.active == model.load(id), "the load of {name} is {}", shown.active);
            let state = shown_state(backend, model.is_removed);
            ensure!(shown.state == state, "{name} is {:?}, not {state:?}", shown.state);
            let is_starting = shown.reason.as_deref() == Some("slow start");
            let should_be = state == BackendState::Up && backend.health.starting_since.is_some();
            ensure!(is_starting == should_be, "the slow start of {name} is wrong");
        }

        let state = self.pool.state.lock();
        for (number, lease) in &model.leases {
            let is_held = self.clients[number].lease().is_some();
            ensure!(!(is_held && lease.must_close), "connection {number} should have been closed");
        }
        for key in 0..KEYS {
            let digest = Digest::of(&[key]);
            let slots = state.sticky.table().backends_of(digest);
            let counted: u32 =
                slots.map(|slot| state.sticky.table().connections(digest, slot)).sum();
            ensure!(counted as usize == model.connected(key).len(), "key {key} counts {counted}");
        }
        Ok(())
    }

    /// Faults stop: every check passes, and every connect works.
    pub fn recover(&mut self) -> Result<()> {
        self.reload(|_| ());
        self.wait(Duration::ZERO)?;
        while let Some(&number) = self.clients.keys().next() {
            self.leave(number)?;
        }
        let end = self.model.now + RECOVERY;
        let is_back =
            |it: &Backend| !it.is_enabled() || it.serves() && it.health.starting_since.is_none();
        while self.model.now < end && !self.model.backends.values().all(is_back) {
            for which in 0..self.model.backends.len() {
                self.check(which as u8, true);
            }
            self.take(&Step::Arrive(None))?;
            self.take(&Step::Connect(0))?;
            self.take(&Step::Leave(0))?;
            self.wait(CHECK_INTERVAL)?;
        }
        self.audit()?;
        // With no checks, only a client can bring a backend back, and it is ready for the first.
        let is_unchecked = self.model.settings.health_check.is_none();
        for backend in self.model.backends.values().filter(|it| it.is_enabled() && !it.serves()) {
            let is_ready = is_unchecked && backend.health.ejection == Some(Ejection::Over);
            ensure!(is_ready, "{} is not back", backend.label);
        }
        ensure!(self.pool.state.lock().queue.served().next().is_none(), "room is held for nobody");
        Ok(())
    }
}
