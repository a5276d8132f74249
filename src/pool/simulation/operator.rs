//! What checks, DNS and the operator do to the pool.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::file::File;
use super::model::{Expected, Seeker};
use super::step::Return;
use super::world::{Connection, Phase, World};
use crate::clock::Time;
use crate::config;
use crate::pool::{Action, Answers, Move, Pool, PoolSpec, Survey};

fn through_json<T: Serialize + DeserializeOwned>(value: T) -> T {
    serde_json::from_str(&serde_json::to_string(&value).unwrap()).unwrap()
}

impl World {
    pub fn check(&mut self, which: u8, passed: bool) {
        let mut backends = self.pool.backends();
        backends.sort_by_key(|backend| (backend.entry.clone(), backend.address.clone()));
        // Nobody checks a pool that has been removed.
        if self.model.is_removed || backends.is_empty() {
            return;
        }
        let backend = &backends[usize::from(which) % backends.len()];
        self.pool.checked(backend, if passed { Ok(()) } else { Err("failed") }, self.model.now);
        if let Ok(id) = self.id_of(backend) {
            self.model.check(id, passed);
        }
    }

    fn answers_for(&self, settings: &config::Pool) -> Answers {
        let hosts = settings.backends.iter().filter_map(|entry| entry.address.host());
        let of = |port: Option<u16>| if port.is_some() { &self.host } else { &self.srv };
        hosts.map(|host| (host.clone(), of(host.port).clone())).collect()
    }

    pub fn publish(&mut self, edit_zone: impl FnOnce(&mut Self)) {
        edit_zone(self);
        if self.model.is_removed {
            return;
        }
        for (host, answers) in self.answers_for(&self.model.settings) {
            self.pool.resolved(&host, answers.clone(), self.model.now);
            self.model.answers.insert(host, answers);
        }
        self.model.update_members();
    }

    pub fn command(&mut self, action: Action, typed: &'static str) {
        self.pool.set_drain(&self.pool.find_targets(typed), action, self.model.now);
        self.model.command(action, typed);
    }

    pub fn reload(&mut self, edit: impl FnOnce(&mut File)) {
        let mut file = self.file.clone();
        edit(&mut file);
        let Some(settings) = file.parse() else { return };
        self.file = file;
        self.sent_routes = None;
        self.forget_lapsed_routes();

        let mut answers = self.answers_for(&settings);
        if self.model.is_removed {
            self.model.answers.clear();
        }
        answers.retain(|(host, _)| !self.model.answers.contains_key(host));
        let spec = PoolSpec::new(settings.clone(), Some(&self.pool.spec()));
        self.pool.apply(spec, answers.clone(), self.model.now);
        self.model.answers.extend(answers);
        self.model.reload(settings);
    }

    /// The pool does this once a second. Until then, a longer `sticky` may bring a route back.
    fn forget_lapsed_routes(&mut self) {
        let Some(linger) = *self.model.settings.sticky else { return };
        let now = self.model.now;
        self.pool.state.lock().sticky.expire(usize::MAX, now);
        let mut routes = std::mem::take(&mut self.model.routes);
        routes.retain(|key, it| {
            now < it.used_at + linger.0 || !self.model.connected(*key).is_empty()
        });
        self.model.routes = routes;
    }

    pub fn remove_pool(&mut self) {
        self.pool.retire(self.model.now);
        self.model.is_removed = true;
        self.model.update_members();
    }

    pub fn rebalance(&mut self, back: Return) -> Result<()> {
        let (now, survey) = (self.model.now, Survey::default());
        let misplaced = self.numbers(|it| match (&it.phase, it.seeker.key) {
            (Phase::Established(lease), Some(key)) => lease.is_misplaced(&[key], &survey, now),
            _ => false,
        });
        let mut closed = Vec::new();
        for number in misplaced {
            let connection = &self.clients[&number];
            let (lease, key) = connection.lease().zip(connection.seeker.key).context("no lease")?;
            let better = self.model.better_than(self.model.leases[&number].backend, key);
            let verdict = lease.rebalance(&[key], now);
            ensure!(
                (verdict == Move::Keep) == better.is_none(),
                "rebalance should not say {verdict:?}"
            );
            let Some(backend) = better.filter(|_| verdict == Move::Close) else { continue };
            self.model.expected.push(Expected {
                key,
                backend,
                until: now + Duration::from_secs(30),
            });
            self.model.set_route(key, backend);
            self.follow_queue()?;
            self.leave(number)?;
            match back {
                Return::AtOnce => self.come_back(key, backend)?,
                Return::AfterTheLast => closed.push((key, backend)),
                Return::Never => {}
            }
        }
        // The bound sinks while many are away, so it promises them nothing.
        if self.model.settings.bound().is_none() {
            for (key, backend) in closed {
                self.come_back(key, backend)?;
            }
        }
        Ok(())
    }

    fn come_back(&mut self, key: u8, promised: u32) -> Result<()> {
        let is_alone = self.model.expected.len() == 1 || self.model.settings.bound().is_none();
        let candidates = self.model.candidates(&Seeker::default());
        let number = self.arrive(Some(key))?;
        let landed = self.model.leases.get(&number).map(|lease| lease.backend);
        let is_no_worse =
            |id| candidates.contains(&id) && self.model.first_for(key, &[id, promised]) == Some(id);
        ensure!(!is_alone || landed.is_some_and(is_no_worse), "key {key} was closed in vain");
        Ok(())
    }

    pub fn prepare_upgrade(&mut self) {
        self.sent_routes = Some((self.model.now, self.pool.save_routes(Time(0)).collect()));
    }

    pub fn upgrade(&mut self) -> Result<()> {
        let now = self.model.now;
        let spec = PoolSpec::new(self.model.settings.clone(), None);
        let pool = Pool::new("p".into(), spec.clone(), Vec::new(), now);
        if self.model.is_removed {
            pool.retire(now);
        }
        let (since, sent) = self.sent_routes.take().unwrap_or_default();
        for routes in sent.into_iter().chain(self.pool.save_routes(since)) {
            pool.restore_routes(through_json(routes));
        }
        let mut holds = BTreeMap::new();
        for (number, connection) in &self.clients {
            if let Phase::Established(lease) = &connection.phase {
                holds.insert(
                    *number,
                    pool.restore_established(through_json(lease.save_established())),
                );
            }
        }
        let restored = pool.restore(through_json(self.pool.save(now)), now);

        // Backwards, as another worker's connections may come first. The old ones end with the
        // old process, after all have been saved.
        let old = std::mem::take(&mut self.clients);
        self.woken = Arc::default();
        for (&number, connection) in old.iter().rev() {
            let arrived = Time(number.into());
            let mut client = restored.client(through_json(connection.client.save()), arrived);
            let lease = holds.remove(&number).or_else(|| {
                connection.lease().and_then(|it| restored.lease(through_json(it.save()), now))
            });
            let phase = match &connection.phase {
                Phase::Choosing => Phase::Choosing,
                Phase::Established(_) => Phase::Established(lease.context("a lease is lost")?),
                &Phase::Connecting { dialed_at, .. } => {
                    Phase::Connecting { lease: lease.context("a lease is lost")?, dialed_at }
                }
                Phase::Waiting { ticket, .. } => {
                    let key = connection.seeker.key.as_ref().map(std::slice::from_ref);
                    let ticket =
                        pool.rejoin_queue(key, &mut client, self.waker(number), ticket.deadline);
                    Phase::Waiting { ticket, is_woken: false }
                }
            };
            let mut seeker = connection.seeker.clone();
            for tried in &mut seeker.tried {
                tried.id = self
                    .model
                    .find(&tried.backend.entry, &tried.backend.address)
                    .unwrap_or(tried.id);
            }
            self.clients.insert(
                number,
                Connection { client, seeker, waits_until: connection.waits_until, phase },
            );
        }
        drop(restored);
        for number in self.numbers(|it| matches!(it.phase, Phase::Waiting { .. })) {
            self.model.unserve(number);
        }

        if !self.model.is_removed {
            pool.apply(spec, Vec::new(), now);
        }
        self.pool = pool;
        self.pool.run_timers(now);
        Ok(())
    }
}
