//! The balancer's file: the addresses that stay, and the settings that are drawn anew.

use std::net::SocketAddr;
use std::time::Duration;

use crate::fleet::{self, BACKUPS, HOST, LISTED, SOMETIMES_LISTED};
use crate::room::RoomLayout;
use crate::support::free_address;
use crate::support::tls::SERVER_NAME;

pub const POOLS: [&str; 2] = ["app", "datagrams"];
pub const DRAIN_TIMEOUT: Duration = Duration::from_millis(300);
pub const SESSION_IDLE_TIMEOUT: Duration = Duration::from_secs(3);
pub const MOST_WORKERS: u8 = 3;

#[derive(Clone, Copy)]
pub struct Layout {
    pub tcp: SocketAddr,
    pub tls: SocketAddr,
    /// Its pool speaks TLS, to the listener above.
    pub reencrypting: SocketAddr,
    pub udp: SocketAddr,
    pub backend_port: u16,
    pub dns: SocketAddr,
    pub store: Option<StoreLayout>,
}

#[derive(Clone, Copy)]
pub struct StoreLayout {
    pub redis: SocketAddr,
    pub second_instance: SocketAddr,
    pub room: RoomLayout,
}

impl StoreLayout {
    pub fn new(redis: SocketAddr, room: RoomLayout) -> Self {
        Self { redis, second_instance: free_address(), room }
    }
}

impl Layout {
    pub fn new(dns: SocketAddr, store: Option<StoreLayout>) -> Self {
        Self {
            tcp: free_address(),
            tls: free_address(),
            reencrypting: free_address(),
            udp: free_address(),
            backend_port: free_address().port(),
            dns,
            store,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub workers: u8,
    pub lists_all: bool,
    pub has_drain_timeout: bool,
    pub closes_on_down: bool,
    is_sticky: bool,
    algorithm: &'static str,
    weights: [u8; LISTED.end],
}

const BY_LINE: &str = "key: first_line, first_line: {strip: true}";

impl Settings {
    pub fn draw(workers: u8, rng: &mut fastrand::Rng) -> Self {
        Self {
            workers,
            lists_all: rng.bool(),
            has_drain_timeout: rng.bool(),
            closes_on_down: rng.bool(),
            is_sticky: rng.u8(..4) > 0,
            algorithm: rng.choice(["ketama", "nginx", "rendezvous", "least_conn"]).unwrap(),
            weights: std::array::from_fn(|_| rng.u8(1..4)),
        }
    }

    pub fn places_by_key(&self) -> bool {
        self.algorithm != "least_conn"
    }

    pub fn file(&self, layout: &Layout) -> String {
        let Layout { tcp, tls, reencrypting, udp, .. } = layout;
        let (workers, store) = (self.workers, store_setting(layout));
        let (room_listener, room_pool) = room_settings(layout, 0);
        // A session has no queue to wait in, so its pool has no caps.
        let capped = self.pool(layout, "max_connections: 12");
        let uncapped = self.pool(layout, "max_connections: off");
        format!(
            "workers: {workers}
log: {{access: /dev/null}}
store: {store}
listeners:
  {room_listener}
  tcp: {{listen: {tcp}, pool: app, {BY_LINE}}}
  tls: {{listen: {tls}, pool: app, {BY_LINE}, tls: {{certificate: site.pem}}}}
  reencrypting: {{listen: {reencrypting}, pool: secure, tls: {{certificate: site.pem}}}}
  udp: {{listen: {udp}, pool: datagrams, protocol: udp, key: first_line, idle_timeout: {SESSION_IDLE_TIMEOUT:?}}}
pools:
  {room_pool}
  app: {capped}
  datagrams: {uncapped}
  secure:
    backends: [{tls}]
    tls: {{ca: ca.pem, server_name: {SERVER_NAME}}}
    connect_timeout: 20s
    health_check: off
"
        )
    }

    /// It has every backend, and cuts no connection.
    pub fn file_of_second_instance(&self, layout: &Layout, listen: SocketAddr) -> String {
        let gentle = Self {
            lists_all: true,
            has_drain_timeout: false,
            closes_on_down: false,
            is_sticky: true,
            ..self.clone()
        };
        let (store, pool) = (store_setting(layout), gentle.pool(layout, "max_connections: off"));
        let (room_listener, room_pool) = room_settings(layout, 1);
        format!(
            "workers: 1
store: {store}
listeners:
  {room_listener}
  tcp: {{listen: {listen}, pool: app, {BY_LINE}}}
pools:
  {room_pool}
  app: {pool}
"
        )
    }

    fn pool(&self, layout: &Layout, cap: &str) -> String {
        let port = layout.backend_port;
        let entry = |index, more: &str| {
            let (address, name) = (fleet::address(index, port), fleet::name(index));
            format!("{{address: {address}, name: {name}, {cap}, {more}}}")
        };
        let listed = LISTED.filter(|index| self.lists_all || *index != SOMETIMES_LISTED);
        let mut entries: Vec<_> =
            listed.map(|index| entry(index, &format!("weight: {}", self.weights[index]))).collect();
        entries.push(format!("{{address: {HOST}:{port}, name: {HOST}, {cap}}}"));
        entries.extend(BACKUPS.map(|index| entry(index, "backup: true")));

        let (entries, algorithm, dns) = (entries.join(", "), self.algorithm, layout.dns);
        let sticky = if self.is_sticky { "2s" } else { "off" };
        let on_down = if self.closes_on_down { "close" } else { "keep" };
        let drain_timeout =
            if self.has_drain_timeout { format!("{DRAIN_TIMEOUT:?}") } else { "off".into() };
        format!(
            "{{backends: [{entries}], algorithm: {algorithm}, sticky: {sticky}, on_down: {on_down}, \
             drain_timeout: {drain_timeout}, resolver: [{dns}], slow_start: 500ms, tries: 6, \
             eject: {{for: 200ms}}, health_check: {{interval: 100ms, timeout: 5s}}, \
             queue: {{timeout: 20s}}}}"
        )
    }
}

fn room_settings(layout: &Layout, instance: usize) -> (String, String) {
    layout.store.map(|store| store.room.settings(instance)).unwrap_or_default()
}

fn store_setting(layout: &Layout) -> String {
    let setting =
        |it: StoreLayout| format!("{{redis: \"redis://{}\", load_timeout: 1s}}", it.redis);
    layout.store.map_or("off".into(), setting)
}
