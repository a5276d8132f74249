//! The relay and the pool, with the clients, machines and checks around them.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::{Ipv4Addr, UdpSocket};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use anyhow::{Result, ensure};
use rustix::buffer::spare_capacity;
use rustix::event::Timespec;
use rustix::event::epoll::{self, EventData, EventFlags};

use super::machine::{Machine, Service};
use super::scenario::{BACKENDS, Check, Kind, Leaving, Scenario};
use crate::clock::Time;
use crate::config::Protocol;
use crate::pool::{Action, BackendState, Client, Evidence, Lease, Pool, PoolSpec};
use crate::proxy::listener::{Listener, Routes};
use crate::proxy::search::{DialError, Search, SearchStep};
use crate::proxy::udp::{Port, PortRole, Sessions, UdpCommand, UdpRelay};

const TICK: Duration = Duration::from_millis(250);
const TICKS_BETWEEN_CHECKS: u64 = 8;
const CHECK_TIMEOUT: Duration = Duration::from_secs(1);
const BETWEEN_LOST_REPLIES: Duration = Duration::from_secs(7);
/// The token of the first machine's socket, above all of the relay's.
const FIRST_MACHINE: u64 = 1 << 40;
/// A datagram that takes more turns than this is going round in circles.
const MAX_TURNS: usize = 100;

pub struct World<'a> {
    pub now: Time,
    pub log: Vec<Step>,
    scenario: &'a Scenario,
    pool: Arc<Pool>,
    listeners: BTreeMap<&'static str, Arc<Listener>>,
    relay: UdpRelay,
    poller: Arc<OwnedFd>,
    machines: [Machine; BACKENDS],
    /// For each UDP client.
    sockets: Vec<Option<UdpSocket>>,
    /// TCP connects that will time out, in that order.
    hanging: VecDeque<(Time, Search, Lease, usize)>,
    ticks: u64,
    loses_reply_at: Time,
}

/// One datagram or connection.
pub struct Step {
    pub client: usize,
    pub at: Time,
    /// The working backend that got it without delay.
    pub served_by: Option<usize>,
}

fn address_of(client: usize) -> Ipv4Addr {
    Ipv4Addr::new(127, 0, 1, client as u8 + 1)
}

impl<'a> World<'a> {
    pub fn new(scenario: &'a Scenario) -> Self {
        let now = Time(1 << 60);
        let machines = [(); BACKENDS].map(|()| Machine::new(scenario.refusal_burst));
        let config = scenario.config(machines.iter().map(|it| it.address).enumerate());
        let spec = PoolSpec::new(config.pools["p"].clone(), None);
        let pool = Pool::new("p".into(), spec, Vec::new(), now);
        let listeners = BTreeMap::from(["tcp", "query", "log", "endless"].map(|name| {
            let routes = Routes::new(config.listeners[name].clone(), |_| Some(pool.clone()));
            (name, Listener::new(name.into(), routes))
        }));
        let ports = BTreeMap::from(["query", "log", "endless"].map(|name| {
            let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
            socket.set_nonblocking(true).unwrap();
            let port = Port {
                address: socket.local_addr().unwrap(),
                socket: Arc::new(socket.into()),
                listener: listeners[name].clone(),
                role: PortRole::ReadAndReply,
                takes_broadcasts: false,
            };
            (name, port)
        }));
        let socket_of = |number: usize| {
            let port = ports.get(scenario.clients[number].kind.listener())?;
            let socket = UdpSocket::bind((address_of(number), 0)).unwrap();
            socket.connect(port.address).unwrap();
            Some(socket)
        };
        let sockets = (0..scenario.clients.len()).map(socket_of).collect();

        let poller = Arc::new(epoll::create(epoll::CreateFlags::CLOEXEC).unwrap());
        for (token, machine) in (FIRST_MACHINE..).zip(&machines) {
            let token = EventData::new_u64(token);
            epoll::add(&poller, &machine.socket, token, EventFlags::IN).unwrap();
        }
        let waker = Box::new(|_| Waker::noop().clone());
        let mut relay = UdpRelay::new(0, Arc::new(Sessions::new(1)), poller.clone(), waker);
        let (ports, done) = (ports.into_values().collect(), tokio::sync::oneshot::channel().0);
        relay.obey(UdpCommand::Listen { ports, done }, now);
        Self {
            now,
            log: Vec::new(),
            scenario,
            pool,
            listeners,
            relay,
            poller,
            machines,
            sockets,
            hanging: VecDeque::new(),
            ticks: 0,
            loses_reply_at: now,
        }
    }

    pub fn steps_of(&self, client: usize) -> impl Iterator<Item = &Step> {
        self.log.iter().filter(move |step| step.client == client)
    }

    pub fn state_of(&self, backend: usize) -> BackendState {
        self.pool.view().backends[&*format!("b{backend}")].state
    }

    pub fn ejections_of(&self, backend: usize) -> u64 {
        self.pool.view().backends[&*format!("b{backend}")].stats.ejections
    }

    pub fn set_services(&mut self, tcp: Service, udp: Service) {
        let machine = &mut self.machines[self.scenario.faulty];
        (machine.tcp, machine.udp) = (tcp, udp);
    }

    pub fn take_out(&mut self, leaving: Leaving) {
        let faulty = self.scenario.faulty;
        match leaving {
            Leaving::Stays => {}
            Leaving::Drained => {
                let targets = self.pool.find_targets(&format!("b{faulty}"));
                self.pool.set_drain(&targets, Action::Drain, self.now);
            }
            Leaving::Removed => {
                let all = self.machines.iter().map(|it| it.address).enumerate();
                let config = self.scenario.config(all.filter(|(number, _)| *number != faulty));
                let spec = PoolSpec::new(config.pools["p"].clone(), Some(&self.pool.spec()));
                self.pool.apply(spec, Vec::new(), self.now);
            }
        }
    }

    pub fn run(&mut self, span: Duration) -> Result<()> {
        let clients = &self.scenario.clients;
        for _ in 0..span.as_millis() / TICK.as_millis() {
            self.ticks += 1;
            if self.ticks.is_multiple_of(TICKS_BETWEEN_CHECKS) {
                self.check_backends();
            }
            for (number, client) in clients.iter().enumerate() {
                self.wait(TICK / clients.len() as u32);
                if (self.ticks + number as u64).is_multiple_of(client.period) {
                    let served_by = match &self.sockets[number] {
                        Some(socket) => {
                            socket.send(&[number as u8])?;
                            self.deliver()?
                        }
                        None => {
                            let client = Client::new(self.now);
                            self.connect(Search::new(self.pool.clone(), client, self.now), number)
                        }
                    };
                    self.log.push(Step { client: number, at: self.now, served_by });
                }
            }
        }
        Ok(())
    }

    fn wait(&mut self, span: Duration) {
        let until = self.now + span;
        while self.relay.due <= until {
            self.now = self.now.max(self.relay.due);
            self.relay.pass_deadlines(self.now);
        }
        self.now = until;
        self.pool.run_timers(until);
        while let Some((_, mut search, lease, client)) =
            self.hanging.pop_front_if(|it| it.0 <= until)
        {
            if self.fail_connect(&mut search, lease, libc::ETIMEDOUT) {
                self.connect(search, client);
            }
        }
    }

    /// Lets a client's datagram, and any reply to it, go as far as they will. Returns the working
    /// backend that got it.
    fn deliver(&mut self) -> Result<Option<usize>> {
        let faulty = self.scenario.faulty;
        let refuses = self.machines[faulty].prepare(self.now);
        let refusals_before = self.refusals();
        let mut served_by = None;
        let mut events = Vec::with_capacity(8);
        for turn in 0.. {
            ensure!(turn < MAX_TURNS, "the relay does not come to rest");
            events.clear();
            epoll::wait(&self.poller, spare_capacity(&mut events), Some(&Timespec::default()))?;
            if events.is_empty() {
                break;
            }
            for token in events.iter().map(|event| event.data.u64()) {
                match token.checked_sub(FIRST_MACHINE) {
                    Some(backend) => served_by = self.answer(backend as usize)?.or(served_by),
                    None => self.relay.serve(token, self.now),
                }
            }
            self.relay.flush();
        }
        if refuses && self.refusals() > refusals_before {
            self.machines[faulty].count_refusal(self.now);
        }
        Ok(served_by)
    }

    fn refusals(&self) -> u64 {
        let mut total = 0;
        self.listeners.values().for_each(|it| it.count(|stats| total += stats.connect_failures));
        total
    }

    fn answer(&mut self, backend: usize) -> io::Result<Option<usize>> {
        let machine = &self.machines[backend];
        let mut client = [0];
        let (_, sender) = machine.socket.recv_from(&mut client)?;
        if machine.udp != Service::Works {
            return Ok(None);
        }
        let kind = self.scenario.clients[usize::from(client[0])].kind;
        if kind == Kind::Query && self.now >= self.loses_reply_at {
            self.loses_reply_at = self.now + BETWEEN_LOST_REPLIES;
        } else if kind.gets_replies() {
            machine.socket.send_to(&client, sender)?;
        }
        Ok(Some(backend))
    }

    /// Does what a TCP connection does, until it is served, refused, or has to wait.
    fn connect(&mut self, mut search: Search, client: usize) -> Option<usize> {
        let key = address_of(client).to_string();
        loop {
            let choice = search.acquire(Some(key.as_bytes()), &|| Waker::noop().clone(), self.now);
            let Ok(SearchStep::Backend(mut lease)) = choice else { return None };
            let backend = usize::from(lease.backend().entry.as_bytes()[1] - b'0');
            match self.machines[backend].tcp {
                Service::Works => {
                    search.succeed(
                        &mut lease,
                        Evidence::Connected,
                        &self.listeners["tcp"],
                        self.now,
                    );
                    lease.release(self.now);
                    return Some(backend);
                }
                Service::Closed => {
                    if !self.fail_connect(&mut search, lease, libc::ECONNREFUSED) {
                        return None;
                    }
                }
                Service::Vanished => {
                    let give_up_at = self.now + self.pool.settings().connect_timeout.0;
                    self.hanging.push_back((give_up_at, search, lease, client));
                    return None;
                }
            }
        }
    }

    /// Returns whether the client may try again.
    fn fail_connect(&self, search: &mut Search, lease: Lease, errno: i32) -> bool {
        let error = &io::Error::from_raw_os_error(errno);
        let failed = DialError { protocol: Protocol::Tcp, error, kept_address: None };
        search.fail(lease, failed, &self.listeners["tcp"], self.now).is_ok()
    }

    fn check_backends(&mut self) {
        let now = self.now;
        for backend in self.pool.backends() {
            let machine = &mut self.machines[usize::from(backend.entry.as_bytes()[1] - b'0')];
            let is_refused = self.scenario.check != Check::Tcp && machine.prepare(now);
            let passes = match self.scenario.check {
                Check::Off => return,
                Check::Tcp => machine.tcp == Service::Works,
                Check::UdpPortOpen => !is_refused,
                Check::UdpReply => machine.udp == Service::Works,
            };
            if is_refused {
                machine.count_refusal(now);
            }
            let has_timed_out =
                self.scenario.check == Check::Tcp && machine.tcp == Service::Vanished;
            let began_at = now.earlier_by(CHECK_TIMEOUT);
            if !(has_timed_out && self.pool.has_connected_since(&backend, began_at)) {
                self.pool.checked(&backend, if passes { Ok(()) } else { Err("failed") }, now);
            }
        }
    }
}
