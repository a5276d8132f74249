//! Takes the simulation's steps on real pools, and asks the model about every client.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};

use super::model::{Member, Room, Site};
use super::{BACKENDS, BACKUP, INSTANCES, KEYS, Step};
use crate::config::{Config, Endpoint, Source};
use crate::pool::shared::tests::cluster::{Cluster, TICK, host};
use crate::pool::{Action, Answer, Answers, BackendState, Lease, Move, Pool, PoolSpec, Survey};

const BEHIND_NAME: [usize; 2] = [2, 3];

struct Connection {
    key: usize,
    member: Member,
    lease: Lease,
}

pub struct World {
    cluster: Cluster,
    settings: Settings,
    connections: Vec<Connection>,
    rooms: [Room; KEYS],
    fails: [bool; BACKENDS],
    /// How many clients the model has had an opinion on.
    pub judged: u64,
}

#[derive(Clone, Copy)]
struct Settings {
    sticky: Duration,
    cap: Option<u32>,
    has_bound: bool,
}

impl Settings {
    fn file(self, lacks: Option<usize>) -> (PoolSpec, Answers) {
        let cap = self.cap.map_or("off".into(), |cap| cap.to_string());
        let listed = [0, 1, BACKUP].into_iter().filter(|it| Some(*it) != lacks).map(|it| {
            format!("{{address: 10.0.0.{it}:9, max_connections: {cap}, backup: {}}}", it == BACKUP)
        });
        let yaml = format!(
            "listeners: {{l: {{listen: 1, pool: p}}}}\npools: {{p: {{backends: [{}, \"db:9\"], \
             sticky: {:?}, {} health_check: off, eject: off, queue: off, tries: 9}}}}",
            listed.collect::<Vec<_>>().join(", "),
            self.sticky,
            if self.has_bound {
                "bounded_load: {factor: 1.25, headroom: 1},"
            } else {
                "bounded_load: off,"
            },
        );
        let loaded = Config::parse(Source::new("", yaml.as_bytes())).unwrap();
        let answers = BEHIND_NAME.into_iter().filter(|it| Some(*it) != lacks).map(|it| Answer {
            id: format!("10.0.0.{it}").into(),
            address: ([10, 0, 0, it as u8], 9).into(),
            weight: 1,
            backup: false,
        });
        (PoolSpec::new(loaded.config.pools["p"].clone(), None), vec![(host(), answers.collect())])
    }
}

fn number_of(address: &Endpoint) -> usize {
    let Endpoint::Tcp(std::net::SocketAddr::V4(address)) = address else { unreachable!() };
    address.ip().octets()[3].into()
}

fn name_of(key: usize) -> String {
    format!("room-{key}")
}

impl World {
    pub fn new(seed: u64) -> Self {
        let settings = Settings {
            sticky: Duration::from_secs([60, 60, 2][seed as usize % 3]),
            cap: seed.is_multiple_of(4).then_some(4),
            has_bound: seed % 5 < 2,
        };
        let (spec, answers) = settings.file(None);
        let cluster = Cluster::of(|now| Pool::new("p".into(), spec.clone(), answers.clone(), now));
        let (connections, rooms) = Default::default();
        Self { cluster, settings, connections, rooms, fails: [false; BACKENDS], judged: 0 }
    }

    pub fn take(&mut self, step: Step) -> Result<()> {
        match step {
            Step::Join { at, key } => self.join(at, key)?,
            Step::Leave { nth } => drop(self.leave(nth)),
            Step::Reconnect { nth, ticks } => {
                if let Some((at, key)) = self.leave(nth) {
                    self.wait(ticks);
                    self.join(at, key)?;
                }
            }
            Step::Wait { ticks } => self.wait(ticks),
            Step::Fail { backend, fails } => self.fails[backend] = fails,
            Step::Outage { fails } => self.fails = std::array::from_fn(|it| fails && it != BACKUP),
            Step::Drain { at, backend } => self.command(at, Action::Drain, backend),
            Step::EnableAll { at } => {
                (0..BACKENDS).for_each(|it| self.command(at, Action::Enable, it))
            }
            Step::Rebalance { at } => self.rebalance(at)?,
            Step::Lack { at, backend } => {
                let (spec, answers) = self.settings.file(backend);
                self.cluster.pool(at).apply(spec, answers, self.cluster.now(at));
            }
            Step::Restart { at } => {
                while let Some(nth) = self.connections.iter().position(|it| it.member.at == at) {
                    self.cluster.release(at, self.connections.remove(nth).lease);
                }
                self.replace(at, Cluster::restart);
                self.rooms.iter_mut().for_each(|room| room.forget_at(at));
            }
            Step::Upgrade { at } => self.replace(at, Cluster::upgrade),
            Step::Delay { at, ticks } => self.cluster.set_delay(at, ticks),
            Step::CutOff { at } => self.cluster.cut_off(at),
            Step::Freeze => (0..INSTANCES).for_each(|at| self.cluster.cut_off(at)),
            Step::Thaw { last } => self.thaw(last),
            Step::Flush => self.cluster.flush(),
            Step::Snapshot => self.cluster.take_snapshot(),
            Step::Failover => self.cluster.fail_over(),
        }
        self.observe(&self.sites());
        Ok(())
    }

    fn join(&mut self, at: usize, key: usize) -> Result<()> {
        let (now, pool) = (self.cluster.elapsed(), self.cluster.pool(at));
        let view = pool.view();
        let shown = |backend| view.backends.values().find(|it| number_of(&it.address) == backend);
        let refuses = |lease: &Lease| self.fails[number_of(&lease.backend().address)];
        let Some(lease) = self.cluster.connect_unless(at, &name_of(key), refuses) else {
            // It has tried others, and its last word may be that the room is there.
            self.rooms[key].scatter(now);
            return Ok(());
        };
        let backend = number_of(&lease.backend().address);
        self.connections.push(Connection { key, member: Member { at, backend }, lease });

        let room = &mut self.rooms[key];
        self.judged += u64::from(room.due(at, now).is_some());
        let Some(home) = room.home().filter(|home| *home != backend) else { return Ok(()) };
        let listed = shown(home).filter(|it| it.reason.as_deref() != Some("removed"));
        let is_drained = listed.is_some_and(|it| it.state == BackendState::Draining);
        if self.fails.contains(&true) && (self.fails[home] || room.due(at, now).is_none())
            || is_drained
        {
            room.scatter(now);
        } else if listed.is_none_or(|it| Some(it.active) >= it.max_connections.or(Some(u32::MAX))) {
            match room.due(at, now).is_some() && !self.fails.contains(&true) {
                true => room.strayed(at, now),
                false => room.scatter(now),
            }
        } else {
            ensure!(
                room.due(at, now).is_none(),
                "room {key} is on {home}, and {at} chose {backend}"
            );
            room.scatter(now);
        }
        Ok(())
    }

    /// Returns its instance and its key.
    fn leave(&mut self, nth: usize) -> Option<(usize, usize)> {
        let nth = nth.checked_rem(self.connections.len())?;
        let Connection { key, member, lease } = self.connections.remove(nth);
        self.cluster.release(member.at, lease);
        self.rooms[key].left(member, self.cluster.elapsed());
        self.observe(&self.sites());
        Some((member.at, key))
    }

    fn wait(&mut self, ticks: u32) {
        for _ in 0..ticks {
            self.cluster.run(TICK.as_secs_f64());
            for at in 0..INSTANCES {
                self.close_misplaced(at, &self.cluster.pool(at).take_unfinished_moves());
            }
            self.observe(&self.sites());
        }
    }

    /// That one instance is back a moment later is no excuse, so the model is not told.
    fn thaw(&mut self, last: usize) {
        for at in (0..INSTANCES).map(|turn| (last + 1 + turn) % INSTANCES) {
            if !self.cluster.reaches_store(at) {
                self.cluster.run(if at == last { 0.5 } else { 0.0 });
                self.cluster.rejoin(at);
            }
        }
    }

    fn command(&self, at: usize, action: Action, backend: usize) {
        self.cluster.command(at, action, &format!("10.0.0.{backend}:9"));
    }

    /// Gives an instance a new process, which takes over the connections that are left.
    fn replace(&mut self, at: usize, start: fn(&mut Cluster, usize)) {
        let reached_store = self.cluster.reaches_store(at);
        start(&mut self.cluster, at);
        for Connection { lease, .. } in self.connections.iter_mut().filter(|it| it.member.at == at)
        {
            let successor = self.cluster.pool(at).restore_established(lease.save_established());
            self.cluster.release(at, std::mem::replace(lease, successor));
        }
        if reached_store {
            self.cluster.rejoin(at);
        }
    }

    /// All of a room moves, or none of it. If nothing is amiss, that goes for the members on the
    /// other instances too.
    fn rebalance(&mut self, at: usize) -> Result<()> {
        let now = self.cluster.elapsed();
        let is_sound =
            self.sites().iter().all(|it| it.reaches_store && !it.offers.contains(&false));
        let is_known = |key: usize| (0..INSTANCES).all(|at| self.rooms[key].due(at, now).is_some());
        let was_whole: Vec<_> = (0..KEYS).map(|key| self.backends_of(key).len() == 1).collect();
        let must_follow: Vec<_> =
            (0..KEYS).map(|key| is_sound && self.settings.cap.is_none() && is_known(key)).collect();
        let mut moved = self.close_misplaced(at, &Survey::default());
        moved.retain(|key| was_whole[*key]);
        for &key in &moved {
            let stayed = self.connections.iter().any(|it| it.key == key && it.member.at == at);
            ensure!(!stayed, "part of room {key} stayed behind");
        }
        self.wait(10);
        for key in moved.into_iter().filter(|key| must_follow[*key]) {
            ensure!(
                self.backends_of(key).is_empty(),
                "room {key} stayed behind on other instances"
            );
        }
        Ok(())
    }

    /// Does what the command does. Returns the key of each connection that it closed.
    fn close_misplaced(&mut self, at: usize, survey: &Survey) -> Vec<usize> {
        let now = self.cluster.now(at);
        let is_misplaced = |it: &mut Connection| {
            it.member.at == at && it.lease.is_misplaced(name_of(it.key).as_bytes(), survey, now)
        };
        let misplaced: Vec<_> = self.connections.extract_if(.., is_misplaced).collect();
        let mut closed = Vec::new();
        for connection in misplaced {
            if connection.lease.rebalance(name_of(connection.key).as_bytes(), now) == Move::Close {
                self.rooms[connection.key].scatter(self.cluster.elapsed());
                closed.push(connection.key);
                connection.lease.release(now);
            } else {
                self.connections.push(connection);
            }
        }
        closed
    }

    fn backends_of(&self, key: usize) -> std::collections::BTreeSet<usize> {
        self.connections.iter().filter(|it| it.key == key).map(|it| it.member.backend).collect()
    }

    fn sites(&self) -> [Site; INSTANCES] {
        std::array::from_fn(|at| Site {
            reaches_store: self.cluster.reaches_store(at),
            offers: offers(self.cluster.pool(at)),
        })
    }

    fn observe(&mut self, sites: &[Site]) {
        for (key, room) in self.rooms.iter_mut().enumerate() {
            let members = self.connections.iter().filter(|it| it.key == key);
            let members: Vec<_> = members.map(|it| it.member).collect();
            room.observe(&members, sites, self.settings.sticky, self.cluster.elapsed());
        }
    }
}

/// This is asked at every tick, for which a whole view would be too slow.
fn offers(pool: &Arc<Pool>) -> [bool; BACKENDS] {
    let mut offers = [false; BACKENDS];
    for record in pool.state.lock().backends.records().filter(|record| record.serves()) {
        offers[number_of(&record.backend.address)] = true;
    }
    offers
}
