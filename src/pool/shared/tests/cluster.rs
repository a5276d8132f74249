//! Three pools, and a store that keeps to the rules of the server's script.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use crate::clock::Time;
use crate::config::{Config, Host, Source};
use crate::pool::tests::spec;
use crate::pool::{
    Acquired, Action, Answer, BackendState, Cause, Changes, Client, Digest, Failure, Lease, Pool,
    PoolSpec, Scope, SharedDrain, SharedRoute, StoreClock,
};

pub const TICK: Duration = Duration::from_millis(100);
const EPOCH_MS: u64 = 1_800_000_000_000;

struct Instance {
    pool: Arc<Pool>,
    /// Its clock, when the test began.
    start: Time,
    /// How much of the log it has read; `None` while it is cut off.
    position: Option<usize>,
    /// How many ticks a request or an answer is on its way.
    delay: u32,
    /// With the ticks that it has yet to go.
    in_flight: Option<(u32, Message)>,
}

enum Message {
    Request(Changes),
    Answer(Vec<Changes>),
}

type RoutesByKey = BTreeMap<Digest, SharedRoute>;
type Drains = BTreeMap<(Arc<str>, Scope), SharedDrain>;

pub struct Cluster {
    instances: [Instance; 3],
    elapsed: Duration,
    routes: RoutesByKey,
    drains: Drains,
    snapshot: (RoutesByKey, Drains),
    /// Each entry with its writer.
    pub log: Vec<(usize, Changes)>,
}

pub fn host() -> Host {
    Host { name: "db".into(), port: Some(9) }
}

/// A failed connect moves one client, and takes no backend out.
fn rules(backends: &str, settings: &str) -> PoolSpec {
    spec(backends, &format!("health_check: off, eject: off, bounded_load: off, {settings}"))
}

impl Cluster {
    pub fn new(backends: &str, settings: &str) -> Self {
        Self::of(|now| Pool::new("p".into(), rules(backends, settings), Vec::new(), now))
    }

    /// Its one entry is a host name with so many addresses.
    pub fn with_name(host: &Host, addresses: u8) -> Self {
        let yaml = "listeners: {l: {listen: 1, pool: p}}\npools: {p: {backends: [\"db:9\"]}}";
        let loaded = Config::parse(Source::new("", yaml.as_bytes())).unwrap();
        let spec = PoolSpec::new(loaded.config.pools["p"].clone(), None);
        let answer = |last| Answer {
            id: format!("10.0.0.{last}").into(),
            address: ([10, 0, 0, last], 9).into(),
            weight: 1,
            backup: false,
        };
        let answers = vec![(host.clone(), (1..=addresses).map(answer).collect())];
        Self::of(|now| Pool::new("p".into(), spec.clone(), answers.clone(), now))
    }

    pub fn of(pool: impl Fn(Time) -> Arc<Pool>) -> Self {
        let instance = |start| Instance {
            pool: pool(start),
            start,
            position: None,
            delay: 0,
            in_flight: None,
        };
        let mut cluster = Self {
            instances: [Time(1 << 62), Time(1 << 61), Time(3 << 61)].map(instance),
            elapsed: Duration::ZERO,
            routes: BTreeMap::new(),
            drains: BTreeMap::new(),
            snapshot: Default::default(),
            log: Vec::new(),
        };
        (0..3).for_each(|at| cluster.rejoin(at));
        cluster
    }

    pub fn pool(&self, at: usize) -> &Arc<Pool> {
        &self.instances[at].pool
    }

    pub fn now(&self, at: usize) -> Time {
        self.instances[at].start + self.elapsed
    }

    pub fn elapsed(&self) -> Duration {
        self.elapsed
    }

    fn clock(&self, at: usize) -> StoreClock {
        StoreClock { here: self.now(at), there: EPOCH_MS + self.elapsed.as_millis() as u64 }
    }

    pub fn run(&mut self, seconds: f64) {
        for _ in 0..(seconds / TICK.as_secs_f64()).round() as usize {
            self.elapsed += TICK;
            let now = self.clock(0).there;
            self.routes.retain(|_, route| route.expires > now);
            for at in 0..3 {
                while self.pool(at).run_timers(self.now(at)).next <= self.now(at) {}
                while self.exchange(at) {}
            }
        }
    }

    /// Takes an instance's exchange one step further. Returns whether the next follows at once.
    fn exchange(&mut self, at: usize) -> bool {
        let Instance { position: Some(position), delay, .. } = self.instances[at] else {
            return false;
        };
        let (pool, clock) = (self.pool(at).clone(), self.clock(at));
        let next = match self.instances[at].in_flight.take() {
            None => (delay, Message::Request(pool.outgoing(512, clock, clock.here))),
            Some((ticks @ 1.., message)) => {
                self.instances[at].in_flight = Some((ticks - 1, message));
                return false;
            }
            Some((_, Message::Request(changes))) => {
                let (written, winners) = self.write(changes);
                let others = self.log[position..].iter().filter(|(writer, _)| *writer != at);
                let answer = others.map(|(_, changes)| changes.clone()).chain([winners]).collect();
                if written.count() > 0 {
                    self.log.push((at, written));
                }
                self.instances[at].position = Some(self.log.len());
                (delay, Message::Answer(answer))
            }
            Some((_, Message::Answer(answer))) => {
                answer.iter().for_each(|changes| pool.merge(changes, clock, clock.here));
                return pool.has_outgoing();
            }
        };
        self.instances[at].in_flight = Some(next);
        true
    }

    /// Returns what was written, and what has outdone the rest.
    fn write(&mut self, changes: Changes) -> (Changes, Changes) {
        let (mut written, mut winners) = (Changes::default(), Changes::default());
        for new in changes.routes {
            let renews = |old: &SharedRoute| {
                old.expires < new.expires
                    && new == SharedRoute { expires: new.expires, ..old.clone() }
            };
            match self.routes.get(&new.key).filter(|it| it.version >= new.version && !renews(it)) {
                Some(old) => winners.routes.extend((*old != new).then(|| old.clone())),
                None => {
                    self.routes.insert(new.key, new.clone());
                    written.routes.push(new);
                }
            }
        }
        for new in changes.drains {
            let field = (new.entry.clone(), new.rule.scope.clone());
            match self.drains.get(&field).filter(|old| old.version >= new.version) {
                Some(old) => winners.drains.extend((*old != new).then(|| old.clone())),
                None => {
                    self.drains.insert(field, new.clone());
                    written.drains.push(new);
                }
            }
        }
        (written, winners)
    }

    pub fn cut_off(&mut self, at: usize) {
        self.instances[at].position = None;
        self.instances[at].in_flight = None;
    }

    pub fn reaches_store(&self, at: usize) -> bool {
        self.instances[at].position.is_some()
    }

    pub fn set_delay(&mut self, at: usize, ticks: u32) {
        self.instances[at].delay = ticks;
    }

    /// Its last write is lost on the way.
    pub fn cut_off_while_writing(&mut self, at: usize) {
        self.pool(at).outgoing(512, self.clock(at), self.now(at));
        self.cut_off(at);
    }

    pub fn rejoin(&mut self, at: usize) {
        self.cut_off(at);
        let (pool, clock) = (self.pool(at), self.clock(at));
        pool.share();
        pool.doubt_routes().count();
        let all = Changes {
            routes: self.routes.values().cloned().collect(),
            drains: self.drains.values().cloned().collect(),
        };
        pool.merge(&all, clock, clock.here);
        pool.resend_drains();
        pool.resend_routes();
        self.instances[at].position = Some(self.log.len());
    }

    pub fn flush(&mut self) {
        self.snapshot = Default::default();
        self.fail_over();
    }

    pub fn take_snapshot(&mut self) {
        self.snapshot = (self.routes.clone(), self.drains.clone());
    }

    /// The store goes back to its snapshot.
    pub fn fail_over(&mut self) {
        (self.routes, self.drains) = self.snapshot.clone();
        let now = self.clock(0).there;
        self.routes.retain(|_, route| route.expires > now);
        self.log.clear();
        for at in 0..3 {
            if self.instances[at].position.is_some() {
                self.rejoin(at);
            }
        }
    }

    pub fn tell(&self, at: usize, changes: Changes) {
        self.pool(at).merge(&changes, self.clock(at), self.now(at));
    }

    pub fn reload(&self, at: usize, backends: &str, settings: &str) {
        self.pool(at).apply(rules(backends, settings), Vec::new(), self.now(at));
    }

    /// It comes back with nothing, and cut off.
    pub fn restart(&mut self, at: usize) {
        let answers = vec![(host(), self.pool(at).last_answers(&host()))];
        let pool = Pool::new("p".into(), self.pool(at).spec(), answers, self.now(at));
        pool.share();
        self.instances[at].pool = pool;
        self.cut_off(at);
    }

    /// It comes back cut off, and its connections are not handed over.
    pub fn upgrade(&mut self, at: usize) {
        let (old, now) = (self.pool(at).clone(), self.now(at));
        self.restart(at);
        for routes in old.save_routes(Time::default()) {
            let routes = serde_json::from_value(serde_json::json!(routes)).unwrap();
            self.pool(at).restore_routes(routes);
        }
        self.pool(at)
            .restore(serde_json::from_value(serde_json::json!(old.save(now))).unwrap(), now);
    }

    /// A connection to any backend but one that `refuses`. `None` if there is no other.
    pub fn try_connect(&self, at: usize, key: &str, refuses: &str) -> Option<Lease> {
        self.connect_unless(at, key, |lease| *lease.backend_name() == *refuses)
    }

    pub fn connect_unless(
        &self,
        at: usize,
        key: &str,
        refuses: impl Fn(&Lease) -> bool,
    ) -> Option<Lease> {
        let (now, waker) = (self.now(at), || Waker::noop().clone());
        let mut client = Client::new(now);
        loop {
            let acquired = self.pool(at).acquire(Some(key.as_bytes()), &mut client, &waker, now);
            let Ok(Acquired::Lease(mut lease)) = acquired else { return None };
            if !refuses(&lease) {
                lease.connected(Duration::ZERO, now);
                return Some(lease);
            }
            let failure = Failure { cause: Cause::Refused, reason: "", dialed_at: now };
            lease.failed(failure, &mut client, now).ok()?;
        }
    }

    pub fn connect_away(&self, at: usize, key: &str, refuses: &str) -> Lease {
        self.try_connect(at, key, refuses).unwrap()
    }

    pub fn connect(&self, at: usize, key: &str) -> Lease {
        self.connect_away(at, key, "")
    }

    pub fn release(&self, at: usize, lease: Lease) {
        lease.release(self.now(at));
    }

    pub fn command(&self, at: usize, action: Action, backend: &str) {
        self.pool(at).set_drain(&self.pool(at).find_targets(backend), action, self.now(at));
    }

    /// Where each instance would send a client.
    pub fn routes(&self, key: &str) -> Vec<String> {
        let route = |at| {
            let state = self.pool(at).state.lock();
            let slot = state.route(key.as_bytes(), self.now(at));
            slot.map(|slot| state.backends[slot].name.to_string()).unwrap_or_default()
        };
        (0..3).map(route).collect()
    }

    pub fn key_of(&self, backend: &str) -> String {
        let mut keys = (0..).map(|number| format!("key-{number}"));
        keys.find(|key| self.routes(key)[0] == backend).unwrap()
    }

    /// The names of the drained backends at each instance.
    pub fn drained(&self) -> Vec<String> {
        let drained = |at| {
            let mut backends = self.pool(at).view().backends;
            backends.retain(|_, backend| backend.state == BackendState::Draining);
            backends.into_keys().collect::<Vec<_>>().join(" ")
        };
        (0..3).map(drained).collect()
    }
}
