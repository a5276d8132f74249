//! Instances that share a real Redis.

mod changes;
mod connecting;
mod layout;
mod outages;
mod rooms;
mod seeded;
mod sentinels;
mod sharing;

use std::net::SocketAddr;
use std::ops::Deref;

use crate::support::*;

/// With no bound, only `sticky` keeps a key from its place on the ring.
const POOL: &str = "sticky: 10m, bounded_load: off";

struct Instance {
    ringway: Ringway,
    front: SocketAddr,
}

impl Deref for Instance {
    type Target = Ringway;

    fn deref(&self) -> &Ringway {
        &self.ringway
    }
}

fn file(front: SocketAddr, store: &str, backends: &[String], pool: &str) -> String {
    one_pool(front, "key: first_line", backends, pool) + store
}

impl Instance {
    /// `store` is the line that sets it.
    fn start(store: &str, backends: &[String], pool: &str) -> Self {
        let front = free_address();
        Self { ringway: Ringway::start(&file(front, store, backends, pool)), front }
    }

    fn change(&self, store: &str, backends: &[String], pool: &str) -> String {
        self.reload(&file(self.front, store, backends, pool))
    }

    /// Where a client would go. Asking leaves no route.
    fn routes(&self, keys: &[String]) -> Vec<String> {
        self.route("--live", keys)
    }

    #[track_caller]
    fn wait_for_route(&self, key: &str, backend: &str) {
        let what = format!("{key} to go to {backend}");
        wait_for(&what, || self.routes(&[key.into()]) == [backend]);
    }

    #[track_caller]
    fn wait_for_store(&self, state: &str) {
        self.wait_until("/store/state", state);
    }

    /// Connects `key` to `backend`, which is not its home.
    fn hold_away(&self, key: &str, home: &mut Backend, backend: &str) -> std::net::TcpStream {
        home.stop();
        let (name, stream) = hold(self.front, key);
        home.start();
        assert_eq!(name, backend);
        stream
    }
}

/// Two instances that are in step with `redis`.
fn pair(redis: &Redis, backends: &[Backend], pool: &str) -> [Instance; 2] {
    let both = [(); 2].map(|()| Instance::start(&redis.setting(), &entries(backends), pool));
    both.iter().for_each(|instance| instance.wait_for_store("up"));
    both
}

/// The name of a key's route in the store.
fn route_name(key: &str) -> String {
    let digest = u128::from_be_bytes(ringway::internals::md5(key.as_bytes()));
    format!("ringway:1:route:app:{digest:032x}")
}

/// A field of a key's route in the store; empty if it has none.
fn stored(redis: &Redis, key: &str, field: usize) -> String {
    redis.ask(&["get", &route_name(key)]).split('\t').nth(field).unwrap_or_default().into()
}

#[track_caller]
fn wait_until_stored(redis: &Redis, key: &str, backend: &str) {
    wait_for(&format!("the store to have {key} on {backend}"), || stored(redis, key, 3) == backend);
}

/// For tests in which a backend refuses one client, and must not be taken out for it.
fn unchecked(pool: &str) -> String {
    format!("{pool}, health_check: off, eject: off")
}
