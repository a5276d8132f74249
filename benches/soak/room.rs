//! A sticky key that spans both instances, and must never be split.
//!
//! It lives on a backup while its primary is up, which is the hardest place to keep it. One member
//! stays on the second instance. The first instance's members come and go, so that all it has to
//! go by is the store.

use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::sleep;
use std::time::Duration;

use crate::support::{Backend, Ringway, ask, backends, free_address, hold, wait_for};

#[derive(Clone, Copy)]
pub struct RoomLayout {
    /// Of the first instance, and of the second.
    fronts: [SocketAddr; 2],
    primary: SocketAddr,
    backup: SocketAddr,
}

pub struct Room {
    pub layout: RoomLayout,
    servers: [Backend; 2],
    /// How often it has been opened.
    number: u32,
}

/// A room with its lasting member.
pub struct OpenRoom {
    key: String,
    front: SocketAddr,
    _member: TcpStream,
}

impl RoomLayout {
    /// The lines for the `listeners` and for the `pools` of one instance.
    pub fn settings(&self, instance: usize) -> (String, String) {
        let Self { fronts, primary, backup } = self;
        let listener = format!(
            "rooms: {{listen: {}, pool: rooms, key: first_line, idle_timeout: off}}",
            fronts[instance]
        );
        let pool = format!(
            "rooms: {{backends: [{{address: {primary}, name: a}}, {{address: {backup}, name: b, backup: true}}], \
             sticky: 10m, health_check: off, eject: off}}"
        );
        (listener, pool)
    }
}

impl Room {
    pub fn new() -> Self {
        let servers = backends();
        let [primary, backup] = servers.each_ref().map(Backend::address);
        let layout = RoomLayout { fronts: [free_address(), free_address()], primary, backup };
        Self { layout, servers, number: 0 }
    }

    /// The store must be up.
    pub fn open(&mut self, first_instance: &Ringway) -> OpenRoom {
        self.number += 1;
        let key = format!("room-{}", self.number);
        self.servers[0].stop();
        let (backend, member) = hold(self.layout.fronts[1], &key);
        self.servers[0].start();
        assert_eq!(backend, "b");
        let route = || first_instance.route("--pool rooms --live", std::slice::from_ref(&key));
        wait_for("the first instance to hear of the room", || route() == ["b"]);
        OpenRoom { key, front: self.layout.fronts[0], _member: member }
    }
}

impl OpenRoom {
    /// Returns the number of visits. A few come after a pause that outlasts every grace period.
    pub fn keep_visiting(self, mut rng: fastrand::Rng, stop: &AtomicBool) -> u64 {
        let mut visits = 0;
        while !stop.load(SeqCst) {
            assert_eq!(ask(self.front, &self.key), "b", "{} has been split", self.key);
            visits += 1;
            let longest = if rng.u8(..20) == 0 { 5000 } else { 100 };
            sleep(Duration::from_millis(rng.u64(..longest)));
        }
        visits
    }
}
