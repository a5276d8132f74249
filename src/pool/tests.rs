//! A pool's logic, on a clock that the test moves.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::{
    Acquired, Action, Answer, BackendState, Cause, Client, Failure, Lease, Pool, PoolSpec, Ticket,
    Unavailable, Why,
};
use crate::clock::Time;
use crate::config::{Config, Source};

pub fn at(seconds: f64) -> Time {
    Time(1 << 62) + Duration::from_secs_f64(seconds)
}

/// `backends` are names, each with any more settings after a slash.
pub fn spec(backends: &str, settings: &str) -> PoolSpec {
    let entry = |text: &str| {
        let (name, more) = text.split_once('/').unwrap_or((text, ""));
        format!("{{address: 127.0.0.1:9, name: {name}, {}}}", more.replace('=', ": "))
    };
    let backends = backends.split(' ').map(entry).collect::<Vec<_>>().join(", ");
    let yaml = format!(
        "listeners: {{l: {{listen: 1, pool: p}}}}\npools: {{p: {{backends: [{backends}], {settings}}}}}"
    );
    PoolSpec::new(
        Config::parse(Source::new("", yaml.as_bytes())).unwrap().config.pools["p"].clone(),
        None,
    )
}

fn pool(backends: &str, settings: &str) -> Arc<Pool> {
    Pool::new("p".into(), spec(backends, settings), Vec::new(), at(0.0))
}

/// A client, with its room on a backend.
struct Placed {
    key: String,
    client: Client,
    lease: Lease,
}

impl std::ops::Deref for Placed {
    type Target = Lease;

    fn deref(&self) -> &Lease {
        &self.lease
    }
}

/// A client that a backend has failed.
struct Retrying {
    key: String,
    client: Client,
}

impl Placed {
    fn connect(mut self, now: f64) -> Self {
        self.lease.connected(Duration::ZERO, at(now));
        self
    }

    /// The attempt has taken a second.
    fn fail(mut self, cause: Cause, now: f64) -> Result<Retrying, Unavailable> {
        let dialed_at = at(now).earlier_by(Duration::from_secs(1));
        self.lease.failed(Failure { cause, reason: "", dialed_at }, &mut self.client, at(now))?;
        Ok(Retrying { key: self.key, client: self.client })
    }

    fn refuse(self, now: f64) -> Option<Retrying> {
        self.fail(Cause::Refused, now).ok()
    }
}

impl Retrying {
    fn new(key: &str, arrived: f64) -> Self {
        Self { key: key.into(), client: Client::new(at(arrived)) }
    }

    fn acquire(&mut self, pool: &Arc<Pool>, now: f64) -> Result<Acquired, Unavailable> {
        let waker = || Waker::noop().clone();
        pool.acquire(Some(self.key.as_bytes()), &mut self.client, &waker, at(now))
    }

    fn take(mut self, pool: &Arc<Pool>, now: f64) -> Placed {
        let Ok(Acquired::Lease(lease)) = self.acquire(pool, now) else {
            panic!("there is no room")
        };
        Placed { key: self.key, client: self.client, lease }
    }

    fn wait(&mut self, pool: &Arc<Pool>, now: f64) -> Ticket {
        let Ok(Acquired::Ticket(ticket)) = self.acquire(pool, now) else {
            panic!("it does not wait")
        };
        ticket
    }
}

/// The backend that a waiter has been given by now.
fn served(ticket: &mut Ticket, now: f64) -> Option<Lease> {
    ticket.poll(at(now)).map(Result::unwrap)
}

impl Pool {
    fn take(self: &Arc<Self>, key: &str, now: f64) -> Placed {
        Retrying::new(key, now).take(self, now)
    }

    fn wait(self: &Arc<Self>, now: f64) -> Ticket {
        Retrying::new("waiter", now).wait(self, now)
    }

    fn serves(self: &Arc<Self>, key: &str, now: f64) -> String {
        self.take(key, now).backend_name().to_string()
    }

    fn keys_of(&self, name: &str) -> Vec<String> {
        let keys = (0..2000).map(|number| format!("key-{number}"));
        keys.filter(|key| &*self.route(key.as_bytes(), at(0.0)).unwrap() == name).collect()
    }

    fn check(&self, name: &str, result: Result<(), &str>, now: f64) {
        let backend = self.backends().into_iter().find(|it| &*it.entry == name).unwrap();
        self.checked(&backend, result, at(now));
    }

    fn state_of(&self, name: &str) -> BackendState {
        self.view().backends[name].state
    }
}

#[test]
fn an_ejection_ends_in_a_single_trial_and_doubles_on_repeats() {
    let pool = pool("a b", "eject: {failures: 2, for: 10s}");
    let key = &pool.keys_of("a")[0];
    pool.take(key, 0.0).refuse(0.0);
    pool.take(key, 0.0).connect(0.0);
    pool.take(key, 0.0).refuse(0.0);
    assert_eq!(pool.state_of("a"), BackendState::Up, "failures count only in a row");
    pool.take(key, 1.0).refuse(1.0);
    assert_eq!((pool.run_timers(at(10.9)).next, pool.serves(key, 10.9)), (at(11.0), "b".into()));

    pool.run_timers(at(11.0));
    let abandoned = pool.take(key, 11.0);
    assert_eq!((&*abandoned.backend_name(), &*pool.serves(key, 11.0)), ("a", "b"));
    drop(abandoned);
    pool.take(key, 12.0).refuse(12.0);
    assert_eq!(pool.run_timers(at(12.0)).next, at(32.0));

    pool.run_timers(at(32.0));
    pool.take(key, 32.0).connect(32.0);
    assert_eq!(pool.state_of("a"), BackendState::Up);
    (0..2).for_each(|_| drop(pool.take(key, 1000.0).refuse(1000.0)));
    assert_eq!(pool.run_timers(at(1000.0)).next, at(1010.0), "the past is forgiven");
}

#[test]
fn a_passing_check_brings_a_trial_forward_until_one_has_misled() {
    let pool = pool("a b", "eject: {failures: 1, for: 10s}");
    let key = &pool.keys_of("a")[0];
    pool.check("a", Ok(()), 0.0);
    pool.take(key, 0.0).refuse(0.0);
    pool.check("a", Ok(()), 1.0);
    let trial = pool.take(key, 1.0);
    assert_eq!(&*trial.backend_name(), "a");
    trial.refuse(1.0);

    pool.check("a", Ok(()), 3.0);
    assert_eq!(pool.serves(key, 3.0), "b");
    pool.check("a", Err("dead"), 5.0);
    pool.check("a", Ok(()), 7.0);
    assert_eq!(pool.serves(key, 7.0), "a");
}

#[test]
fn a_last_resort_connect_that_works_ends_an_ejection() {
    let pool = pool("a", "eject: {failures: 1, for: 1h}");
    pool.take("key", 0.0).refuse(0.0);
    assert_eq!(pool.state_of("a"), BackendState::Ejected);
    pool.take("key", 1.0).connect(1.0);
    assert_eq!(pool.state_of("a"), BackendState::Up);
}

#[test]
fn a_local_fault_ejects_nobody() {
    let pool = pool("a", "eject: {failures: 1}");
    pool.take("key", 0.0).fail(Cause::NotItsFault, 0.0).ok();
    assert_eq!(pool.state_of("a"), BackendState::Up);
}

#[test]
fn slow_start_gives_back_a_growing_fixed_share_of_keys() {
    let pool = pool("a b c", "slow_start: 100s, health_check: {rise: 1}");
    let keys = pool.keys_of("a");
    pool.check("a", Err("dead"), 0.0);
    let meanwhile: Vec<_> = keys.iter().map(|key| pool.serves(key, 0.0)).collect();
    pool.check("a", Ok(()), 0.0);

    assert_eq!(pool.run_timers(at(0.0)).next, at(100.0));

    let mut before = meanwhile.clone();
    for seconds in [10.0, 35.0, 60.0, 90.0, 100.0] {
        let now: Vec<_> = keys.iter().map(|key| pool.serves(key, seconds)).collect();
        assert!(before.iter().zip(&now).all(|(was, is)| was == is || is == "a"));
        let share = now.iter().filter(|name| *name == "a").count() as f64 / keys.len() as f64;
        assert!((share - seconds / 100.0).abs() < 0.06, "{share} after {seconds} s");
        before = now;
    }
}

#[test]
fn the_bound_counts_only_usable_backends_and_gives_way_before_a_client_waits() {
    let pool = pool("a b/weight=3 c/max_connections=2 d", "bounded_load: {factor: 1, headroom: 0}");
    pool.check("d", Err("dead"), 0.0);
    let held: Vec<_> = (0..10).map(|_| pool.take("hot", 0.0)).collect();
    let loads = || pool.view().backends.values().map(|it| it.active).collect::<Vec<_>>();
    assert_eq!(loads(), [2, 6, 2, 0]);
    let more: Vec<_> = (0..40).map(|_| pool.take("hot", 0.0)).collect();
    assert_eq!((loads()[2], loads()[3]), (2, 0));
    drop((held, more));
    assert_eq!(loads(), [0; 4]);
}

#[test]
fn a_rate_releases_the_queue_in_order_as_time_passes() {
    let pool = pool("a/connect_rate=2/s", "");
    let _first = pool.take("key", 0.0);
    let mut later = Retrying::new("key", 0.2).wait(&pool, 0.3);
    let mut earlier = Retrying::new("key", 0.1).wait(&pool, 0.3);
    assert_eq!(pool.run_timers(at(0.3)).next, at(0.5));

    let _newcomer = pool.wait(0.5);
    assert!(served(&mut later, 0.5).is_none() && served(&mut earlier, 0.5).is_some());
    assert!(served(&mut later, 1.0).is_some());
}

#[test]
fn a_waiter_that_leaves_gives_back_its_turn_at_the_rate() {
    let pool = pool("a/connect_rate=1/s", "");
    let _first = pool.take("key", 0.0);
    let (mut quitter, mut next) = (pool.wait(0.1), pool.wait(0.2));
    pool.run_timers(at(1.0));
    quitter.leave(at(1.1));
    assert!(served(&mut next, 1.1).is_some());
}

#[test]
fn waiters_that_have_failed_on_the_free_backend_hold_up_nobody() {
    let pool = pool("a/max_connections=1 b/max_connections=1", "eject: off");
    let key = pool.keys_of("a").swap_remove(0);
    let mut failed: Vec<_> = (0..100).map(|_| pool.take(&key, 0.0).refuse(0.0).unwrap()).collect();
    let (on_a, on_b) = (pool.take(&key, 0.0), pool.take(&key, 0.0));
    let mut picky: Vec<_> = failed.iter_mut().map(|client| client.wait(&pool, 1.0)).collect();
    let mut next = pool.wait(2.0);
    on_a.lease.release(at(2.0));
    on_b.lease.release(at(2.0));
    let leases = [&mut next, &mut picky[0]].map(|ticket| served(ticket, 2.0).unwrap());
    assert_eq!(leases.map(|lease| lease.backend_name()), ["a", "b"].map(Arc::<str>::from));
}

#[test]
fn a_waiter_with_no_primary_left_gets_a_free_backup_from_behind_others() {
    let pool = pool("a/max_connections=1 b/max_connections=1 spare/backup=true", "eject: off");
    let key = pool.keys_of("a").swap_remove(0);
    let mut failed = pool.take(&key, 1.0).refuse(1.0).unwrap();
    let _held = [pool.take(&key, 1.0), pool.take(&key, 1.0)];
    let mut first = Retrying::new("first", 0.0).wait(&pool, 1.0);
    let mut second = failed.wait(&pool, 1.0);
    pool.check("b", Err("dead"), 2.0);
    assert_eq!(&*served(&mut second, 2.0).unwrap().backend_name(), "spare");
    assert!(served(&mut first, 2.0).is_none());
}

#[test]
fn all_of_a_clients_waits_share_one_time_out() {
    let pool = pool("a/max_connections=1 b/max_connections=1", "queue: {timeout: 5s}");
    let (first, _second) = (pool.take("key", 0.0), pool.take("key", 0.0));
    let mut client = Retrying::new("key", 0.0);
    let mut ticket = client.wait(&pool, 0.0);
    first.lease.release(at(4.0));
    let lease = served(&mut ticket, 4.0).unwrap();
    let placed = Placed { key: client.key, client: client.client, lease };
    let mut ticket = placed.refuse(4.0).unwrap().wait(&pool, 4.0);
    assert_eq!(ticket.poll(at(5.0)).unwrap().err(), Some(Unavailable::QueueTimeout));
    assert_eq!(pool.view().stats.queued, 1);
}

#[test]
fn a_client_tries_a_busy_backend_again_for_as_long_as_it_may_wait() {
    let pool = pool("a b", "eject: {failures: 1}, queue: {timeout: 5s}");
    let key = pool.keys_of("a").swap_remove(0);
    let mut placed = pool.take(&key, 0.0);
    let mut tried = String::new();
    for now in [2.0, 4.0, 6.0, 8.0] {
        pool.take(&key, now - 0.5).connect(now - 0.5);
        let retrying = placed.fail(Cause::TimedOut, now).unwrap();
        assert_eq!(retrying.client.resumes_at > at(now), now < 8.0, "it pauses, so as not to spin");
        placed = retrying.take(&pool, now);
        tried += &placed.backend_name();
    }
    assert_eq!((&*tried, pool.state_of("a")), ("aaab", BackendState::Up));
}

#[test]
fn the_retry_budget_follows_recent_connections() {
    let pool = pool("a b", "retry_budget: 20%, eject: off");
    let retries = |clients, now| {
        let placed: Vec<_> = (0..clients).map(|_| pool.take("key", now)).collect();
        placed.into_iter().filter_map(|it| it.fail(Cause::TimedOut, now).ok()).count()
    };
    assert_eq!([retries(1000, 0.0), retries(100, 6.0), retries(30, 60.0)], [210, 20, 16]);
}

#[test]
fn drain_timeout_evicts_once_when_it_is_due() {
    let pool = pool("a", "drain_timeout: 10s");
    let lease = pool.take("key", 0.0);
    pool.apply(spec("b", "drain_timeout: 10s"), Vec::new(), at(5.0));
    pool.apply(spec("b c", "drain_timeout: 10s"), Vec::new(), at(9.0));
    assert_eq!((pool.run_timers(at(14.0)).next, lease.is_evicted()), (at(15.0), false));
    assert!(
        pool.run_timers(at(15.0)).evicted
            && lease.is_evicted()
            && !pool.run_timers(at(16.0)).evicted
    );
}

#[test]
fn a_pool_whose_members_stay_keeps_its_ring() {
    let first = spec("a b", "");
    let again = |backends, settings| PoolSpec::new(spec(backends, settings).settings, Some(&first));
    let is_kept = |it: PoolSpec| Arc::ptr_eq(it.layout().unwrap(), first.layout().unwrap());
    assert!(is_kept(again("a/down=true b/max_connections=1", "tries: 1")));
    assert!(!is_kept(again("a/weight=2 b", "")));
}

#[test]
fn each_choice_says_why() {
    let pool = pool("a/max_connections=1 b", "sticky: 1h");
    let keys = pool.keys_of("a");
    let mut whys = BTreeMap::new();
    let first = pool.take(&keys[0], 0.0);
    whys.insert("first", first.why());
    whys.insert("full", pool.take(&keys[1], 0.0).why());
    whys.insert("again", pool.take(&keys[1], 0.0).why());
    pool.check("a", Err("dead"), 0.0);
    whys.insert("dead", pool.take(&keys[0], 0.0).why());
    let expected = [
        ("first", Why::Home),
        ("full", Why::Spilled),
        ("again", Why::Sticky),
        ("dead", Why::FailedOver),
    ];
    assert_eq!(whys, expected.into());
}

#[test]
fn a_sticky_key_moves_only_to_a_backend_that_answers() {
    let pool = pool("a b", "sticky: 1h, eject: off");
    let key = pool.keys_of("a").swap_remove(0);
    let retry = || pool.take(&key, 0.0).refuse(0.0).unwrap().take(&pool, 0.0);
    let _held = pool.take(&key, 0.0);
    retry().refuse(0.0);
    assert_eq!(pool.serves(&key, 0.0), "a");
    retry().connect(0.0);
    assert_eq!(pool.serves(&key, 0.0), "b");
}

#[test]
fn backends_that_return_one_by_one_from_an_outage_keep_their_keys() {
    let pool = pool("a b", "slow_start: 10s, health_check: {rise: 1}");
    let keys = pool.keys_of("b");
    ["a", "b"].iter().for_each(|name| pool.check(name, Err("dead"), 0.0));
    pool.check("a", Ok(()), 0.0);
    pool.check("b", Ok(()), 7.0);
    for now in [8.0, 10.0, 12.0] {
        pool.run_timers(at(now));
        assert!(keys.iter().all(|key| pool.serves(key, now) == "b"), "after {now} s");
    }
}

#[test]
fn a_change_to_one_backend_touches_no_other() {
    let others = "b c d e f";
    let with_host = |backends: &str| {
        let mut settings = Arc::into_inner(spec(backends, "").settings).unwrap();
        settings.backends[0].address = "app.test:9".parse().unwrap();
        PoolSpec::new(Arc::new(settings), None)
    };
    let pool = Pool::new("p".into(), with_host(&format!("named a {others}")), Vec::new(), at(0.0));
    // Any edit of a record sets this right again.
    let mark = Time(1);
    for (_, record) in pool.state.lock().backends.records_mut() {
        if others.contains(&*record.name) {
            record.deadline = mark;
        }
    }

    pool.set_drain(&pool.find_targets("a"), Action::Drain, at(0.0));
    pool.check("a", Err("dead"), 0.0);
    let host = pool.settings().hosts().next().unwrap().clone();
    let address = "127.0.0.2:9".parse().unwrap();
    pool.resolved(
        &host,
        vec![Answer { id: "2".into(), address, weight: 1, backup: false }],
        at(0.0),
    );
    pool.apply(with_host(&format!("named new {others} a/weight=2")), Vec::new(), at(0.0));
    pool.run_timers(at(100.0));

    let state = pool.state.lock();
    assert_eq!(state.backends.records().filter(|record| record.deadline == mark).count(), 5);
    assert_eq!(state.backends.member_count(), 8);
}
