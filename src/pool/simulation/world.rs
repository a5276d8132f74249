//! The pool, its model, and clients that do with it what connections do.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::{Wake, Waker};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use parking_lot::Mutex;

use super::file::{File, host_answers, srv_answers};
use super::model::{BackendId, Fault, Key, Model, Seeker, Tried};
use super::step::Step;
use crate::clock::Time;
use crate::pool::{
    Acquired, Action, Answer, Backend, Cause, Client, Evidence, Failure, Lease, Pool, PoolSpec,
    SavedRoute, Ticket, Unavailable,
};

pub struct World {
    pub pool: Arc<Pool>,
    pub model: Model,
    pub file: File,
    pub host: Vec<Answer>,
    pub srv: Vec<Answer>,
    /// By number, which is their order of arrival.
    pub clients: BTreeMap<u32, Connection>,
    pub arrivals: u32,
    /// The waiters that the pool has woken, in order.
    pub woken: Arc<Mutex<Vec<u32>>>,
    /// What an upgrade has sent ahead, and when.
    pub sent_routes: Option<(Time, Vec<Vec<SavedRoute>>)>,
}

pub struct Connection {
    pub client: Client,
    pub seeker: Seeker,
    pub waits_until: Option<Time>,
    pub phase: Phase,
}

pub enum Phase {
    Choosing,
    Waiting { ticket: Ticket, is_woken: bool },
    Connecting { lease: Lease, dialed_at: Time },
    Established(Lease),
}

struct WakeUp {
    number: u32,
    woken: Arc<Mutex<Vec<u32>>>,
}

impl Wake for WakeUp {
    fn wake(self: Arc<Self>) {
        self.woken.lock().push(self.number);
    }
}

impl Connection {
    pub fn lease(&self) -> Option<&Lease> {
        match &self.phase {
            Phase::Connecting { lease, .. } | Phase::Established(lease) => Some(lease),
            Phase::Choosing | Phase::Waiting { .. } => None,
        }
    }
}

impl World {
    pub fn new() -> Self {
        let (file, host, now) = (File::new(), host_answers(1), Time(1 << 50));
        let settings = file.parse().unwrap();
        let answers = vec![(settings.backends[2].address.host().unwrap().clone(), host.clone())];
        Self {
            model: Model::new(settings.clone(), answers.iter().cloned().collect(), now),
            pool: Pool::new("p".into(), PoolSpec::new(settings, None), answers, now),
            file,
            host,
            srv: srv_answers(0o11),
            clients: BTreeMap::new(),
            arrivals: 0,
            woken: Arc::default(),
            sent_routes: None,
        }
    }

    pub fn take(&mut self, step: &Step) -> Result<()> {
        let is_connecting = |phase: &Phase| matches!(phase, Phase::Connecting { .. });
        let is_waiting = |phase: &Phase| matches!(phase, Phase::Waiting { .. });
        match *step {
            Step::Arrive(key) => drop(self.arrive(key)?),
            Step::Connect(which) => self.with(which, is_connecting, Self::connect)?,
            Step::Fail(which, cause) => {
                self.with(which, is_connecting, |it, n| it.fail(n, cause))?
            }
            Step::Observe(which, evidence) => {
                let has_lease =
                    |phase: &Phase| !matches!(phase, Phase::Choosing | Phase::Waiting { .. });
                self.with(which, has_lease, |it, n| it.observe(n, evidence))?
            }
            Step::Poll(which) => self.with(which, is_waiting, Self::poll)?,
            Step::Leave(which) => self.with(which, |_| true, Self::leave)?,
            Step::WaitMs(span) => self.wait(Duration::from_millis(span.into()))?,
            Step::CheckPasses(which) => self.check(which, true),
            Step::CheckFails(which) => self.check(which, false),
            Step::HostHas(bits) => self.publish(|world| world.host = host_answers(bits)),
            Step::SrvHas(bits) => self.publish(|world| world.srv = srv_answers(bits)),
            Step::Drain(typed) => self.command(Action::Drain, typed),
            Step::Enable(typed) => self.command(Action::Enable, typed),
            Step::Rebalance(back) => self.rebalance(back)?,
            Step::Set(key, value) => self.reload(|file| _ = file.pool.insert(key, value)),
            Step::SetBackend(name, key, value) => self.reload(|file| {
                file.entries.entry(name).and_modify(|entry| _ = entry.insert(key, value));
            }),
            Step::AddOrRemove(name) => self.reload(|file| file.add_or_remove(name)),
            Step::RemovePool => self.remove_pool(),
            Step::PrepareUpgrade => self.prepare_upgrade(),
            Step::Upgrade => self.upgrade()?,
        }
        self.wait(Duration::ZERO)?;
        self.audit()
    }

    fn with(
        &mut self,
        which: u8,
        fits: impl Fn(&Phase) -> bool,
        act: impl FnOnce(&mut Self, u32) -> Result<()>,
    ) -> Result<()> {
        let fitting = self.numbers(|connection| fits(&connection.phase));
        match usize::from(which).checked_rem(fitting.len()) {
            Some(index) => act(self, fitting[index]),
            None => Ok(()),
        }
    }

    pub fn numbers(&self, fits: impl Fn(&Connection) -> bool) -> Vec<u32> {
        self.clients.iter().filter(|(_, it)| fits(it)).map(|(number, _)| *number).collect()
    }

    pub fn waker(&self, number: u32) -> Waker {
        Arc::new(WakeUp { number, woken: self.woken.clone() }).into()
    }

    pub fn id_of(&self, backend: &Backend) -> Result<BackendId> {
        let id = self.model.find(&backend.entry, &backend.address);
        id.with_context(|| format!("{} at {} should be gone", backend.entry, backend.address))
    }

    /// Returns the client's number.
    pub fn arrive(&mut self, key: Option<Key>) -> Result<u32> {
        self.arrivals += 1;
        let connection = Connection {
            client: Client::new(Time(self.arrivals.into())),
            seeker: Seeker { key, ..Seeker::default() },
            waits_until: None,
            phase: Phase::Choosing,
        };
        self.choose(self.arrivals, connection)?;
        Ok(self.arrivals)
    }

    fn choose(&mut self, number: u32, mut connection: Connection) -> Result<()> {
        self.follow_queue()?;
        let (now, seeker) = (self.model.now, &connection.seeker);
        let key = seeker.key.as_ref().map(std::slice::from_ref);
        let acquired = self.pool.acquire(key, &mut connection.client, &|| self.waker(number), now);
        if let Ok(Acquired::Lease(lease)) = acquired {
            self.model.grant(number, seeker, self.id_of(lease.backend())?)?;
            connection.phase = Phase::Connecting { lease, dialed_at: now };
            self.clients.insert(number, connection);
            return self.follow_queue();
        }

        let waiting = self.numbers(|it| matches!(it.phase, Phase::Waiting { is_woken: false, .. }));
        let expected = match &*self.model.settings.queue {
            _ if self.model.refuses(seeker) => Err(Unavailable::NoBackend),
            _ if self.model.has_answer_for(seeker) => bail!("a client got no backend beside room"),
            None => Err(Unavailable::QueueFull),
            Some(queue) => match *connection.waits_until.get_or_insert(now + queue.timeout.0) {
                until if until <= now => Err(Unavailable::QueueTimeout),
                _ if waiting.len() >= queue.size.0 as usize => Err(Unavailable::QueueFull),
                until => Ok(until),
            },
        };
        match acquired {
            Ok(Acquired::Ticket(ticket)) => {
                ensure!(expected == Ok(ticket.deadline), "a client waits, but not {expected:?}");
                connection.phase = Phase::Waiting { ticket, is_woken: false };
                self.clients.insert(number, connection);
            }
            other => ensure!(other.err() == expected.err(), "a refusal is not {expected:?}"),
        }
        Ok(())
    }

    pub fn connect(&mut self, number: u32) -> Result<()> {
        self.observe(number, Evidence::Connected)
    }

    fn observe(&mut self, number: u32, evidence: Evidence) -> Result<()> {
        let now = self.model.now;
        let connection = self.clients.get_mut(&number).context("no such client")?;
        let (mut lease, since) = match std::mem::replace(&mut connection.phase, Phase::Choosing) {
            Phase::Connecting { lease, dialed_at } => (lease, dialed_at),
            Phase::Established(lease) => (lease, now),
            _ => bail!("it has no backend"),
        };
        if evidence == Evidence::Replied {
            lease.backend().note_reply(now);
        }
        lease.settle(evidence, since, now);
        connection.phase = Phase::Established(lease);

        let held = self.model.leases.get_mut(&number).context("no lease")?;
        let (id, key) = (held.backend, held.sticky_key);
        let has_worked = !matches!(evidence, Evidence::Unanswered | Evidence::Inconclusive);
        if let Some(key) = key.filter(|_| std::mem::take(&mut held.moves_route) && has_worked) {
            self.model.set_route(key, id);
        }
        self.model.observe(id, number, evidence, since);
        self.follow_queue()
    }

    fn fail(&mut self, number: u32, cause: Cause) -> Result<()> {
        let mut connection = self.clients.remove(&number).context("no such client")?;
        let phase = std::mem::replace(&mut connection.phase, Phase::Choosing);
        let Phase::Connecting { lease, dialed_at } = phase else { bail!("it is not connecting") };
        let (now, id) = (self.model.now, self.model.leases[&number].backend);
        let failure = Failure { cause, reason: "failed", dialed_at };
        let verdict = lease.failed(failure, &mut connection.client, now);

        let backend = self.model.backends[&id].clone();
        let is_busy =
            matches!(cause, Cause::TimedOut | Cause::Busy) && backend.connected_at > dialed_at;
        let queue = self.model.settings.queue.as_ref().filter(|_| is_busy);
        let may_wait =
            queue.is_some_and(|it| now < *connection.waits_until.get_or_insert(now + it.timeout.0));
        if !may_wait {
            if connection.seeker.tried.iter().any(|tried| tried.id == id) {
                connection.seeker.tried.clear();
            }
            connection.seeker.tried.push(Tried { id, backend });
        }
        match cause {
            Cause::Refused | Cause::TimedOut if !is_busy => {
                self.model.failed(id, number, Fault::Tcp)
            }
            Cause::DatagramRefused => self.model.failed(id, number, Fault::Refusal),
            _ => {}
        }
        let next = self.model.candidates(&connection.seeker).first().copied();
        let is_failover = !self.model.backends[&id].serves()
            && next.is_none_or(|it| !self.model.is_last_resort(it));
        let costs_budget =
            cause == Cause::TimedOut && !is_failover && self.model.settings.retry_budget.is_some();
        let starts_again = !may_wait && next.is_none() && self.model.waits_for_backends();
        let queue = self.model.settings.queue.as_ref().filter(|_| starts_again);
        let has_time =
            queue.map(|it| now < *connection.waits_until.get_or_insert(now + it.timeout.0));
        if starts_again {
            connection.seeker.tried.clear();
            connection.seeker.next_round_at = Time((now.0 + 1).next_multiple_of(250_000_000));
        }
        self.model.release(number);
        match verdict {
            Err(Unavailable::QueueTimeout) if has_time == Some(false) => {}
            Ok(()) => return self.choose(number, connection),
            Err(Unavailable::NoBackend) if !may_wait && next.is_none() && has_time.is_none() => {}
            Err(Unavailable::RetryBudget) if !may_wait && costs_budget => {}
            Err(why) => bail!("a client that could go on was refused for {why:?}"),
        }
        self.follow_queue()
    }

    fn poll(&mut self, number: u32) -> Result<()> {
        let now = self.model.now;
        let connection = self.clients.get_mut(&number).context("no such client")?;
        let Phase::Waiting { ticket, is_woken } = &mut connection.phase else { return Ok(()) };
        let outcome = ticket.poll(now);

        let held = self.model.leases.get(&number);
        if held.is_some_and(|it| {
            it.must_close || !self.model.is_open(&self.model.backends[&it.backend])
        }) {
            self.model.refund(number);
            self.model.release(number);
            *is_woken = false;
        }
        let (was_woken, is_late) = (*is_woken, now >= ticket.deadline);
        match outcome {
            Some(Ok(lease)) if was_woken => {
                connection.phase = Phase::Connecting { lease, dialed_at: now }
            }
            Some(Err(Unavailable::NoBackend)) if was_woken => drop(self.clients.remove(&number)),
            Some(Err(Unavailable::QueueTimeout)) if !was_woken && is_late => {
                drop(self.clients.remove(&number))
            }
            None if !was_woken && (!is_late || self.woken.lock().contains(&number)) => {}
            other => bail!("a waiter should not get {:?}", other.map(|it| it.map(drop))),
        }
        self.follow_queue()
    }

    pub fn leave(&mut self, number: u32) -> Result<()> {
        let now = self.model.now;
        match self.clients.remove(&number).context("no such client")?.phase {
            Phase::Choosing => {}
            Phase::Connecting { lease, .. } | Phase::Established(lease) => lease.release(now),
            Phase::Waiting { mut ticket, .. } => {
                ticket.leave(now);
                self.model.refund(number);
            }
        }
        self.model.release(number);
        self.follow_queue()
    }

    /// Timers run just when the pool has asked for them, and at no other time.
    pub fn wait(&mut self, span: Duration) -> Result<()> {
        let end = self.model.now + span;
        loop {
            self.follow_queue()?;
            let asked_for = self.pool.state.lock().timers_run_at;
            self.model.now = asked_for.clamp(self.model.now, end);
            if asked_for > end {
                return self.follow_queue();
            }
            if self.pool.run_timers(self.model.now).evicted {
                self.follow_queue()?;
                self.close_evicted()?;
            }
        }
    }

    pub fn close_evicted(&mut self) -> Result<()> {
        for number in self.numbers(|it| it.lease().is_some_and(Lease::is_evicted)) {
            ensure!(self.model.leases[&number].must_close, "a connection was cut for no reason");
            let Connection { client, seeker, waits_until, phase } = &self.clients[&number];
            let again = matches!(phase, Phase::Connecting { .. }).then(|| Connection {
                client: client.clone(),
                seeker: seeker.clone(),
                waits_until: *waits_until,
                phase: Phase::Choosing,
            });
            self.leave(number)?;
            if let Some(connection) = again {
                self.choose(number, connection)?;
            }
        }
        Ok(())
    }
}
