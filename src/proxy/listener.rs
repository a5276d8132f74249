//! A listener's live state: its routes, limits and counters. It outlives reloads, by its name.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use socket2::Socket;

use super::clients::Clients;
use super::close::Refusal;
use super::drop_reason::DropReason;
use super::socket_options::{is_prepared, prepare_listening};
use crate::clock::Time;
use crate::config::{self, Key, Name, Protocol, Rate};
use crate::net::sys;
use crate::pool::{Meter, Pool};
use crate::traffic::{Bytes, DatagramCounter, Datagrams, Traffic};

/// A client that was already in the accept queue when its listening socket got new options has not
/// inherited them. It cannot be told from later clients, so the options are set by hand on all that
/// were waiting, and on this many more.
const UNPREPARED_MARGIN: u32 = 4096;

pub struct Listener {
    pub name: Arc<str>,
    pub traffic: Traffic,
    pub datagrams: DatagramCounter,
    routes: ArcSwap<Routes>,
    state: Mutex<ListenerState>,
    /// How many of the next clients may not have inherited their socket options.
    unprepared: AtomicU32,
}

/// What becomes of the clients that the kernel has let in at a socket that is given up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Backlog {
    /// Closing the socket would reset them.
    Serve,
    /// The socket lives on, for another process.
    Leave,
}

/// A listener's settings and the pools that they name; a reload swaps them as one.
pub struct Routes {
    pub settings: Arc<config::Listener>,
    pub pools: BTreeMap<Name, Arc<Pool>>,
}

impl Routes {
    pub fn new(settings: Arc<config::Listener>, pool: impl Fn(&str) -> Option<Arc<Pool>>) -> Self {
        let pools = settings.pools().filter_map(|name| Some((name.clone(), pool(name)?))).collect();
        Self { settings, pools }
    }

    /// The pool of clients that no route matches, and so that of every UDP session.
    pub fn default_pool(&self) -> Option<&Arc<Pool>> {
        self.pools.get(self.settings.pool.as_ref()?)
    }
}

#[derive(Default)]
struct ListenerState {
    active: u32,
    clients: Clients,
    /// For `connect_rate`.
    accepts: Meter,
    stats: ListenerStats,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ListenerStats {
    /// Accepted, whether or not they were then refused.
    pub connections: u64,
    pub spills: u64,
    pub failovers: u64,
    pub connect_failures: u64,
    pub refused: BTreeMap<Refusal, u64>,
    /// Datagrams that were dropped, by reason.
    #[serde(default)]
    pub dropped: BTreeMap<DropReason, u64>,
    #[serde(default)]
    pub tls_handshakes: HandshakeCounts,
}

/// The TLS handshakes with clients that were completed.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct HandshakeCounts {
    pub full: u64,
    pub resumed: u64,
}

#[derive(Serialize)]
pub struct ListenerView {
    pub listen: Vec<String>,
    pub protocol: Protocol,
    pub key: Key,
    pub tls: bool,
    pub pools: Vec<Arc<str>>,
    /// The listener has left the configuration, and still has connections. The status report fills
    /// this in.
    pub removed: bool,
    pub active: u32,
    pub bytes: Bytes,
    pub datagrams: Datagrams,
    #[serde(flatten)]
    pub stats: ListenerStats,
}

/// Counts of connections are left out: they follow from the connections.
#[derive(Serialize, Deserialize)]
pub struct SavedListener {
    stats: ListenerStats,
    pub bytes: Bytes,
    meters: Vec<(IpAddr, Meter)>,
    #[serde(default)]
    unprepared: u32,
    #[serde(default)]
    datagrams: Datagrams,
}

impl Listener {
    pub fn new(name: Arc<str>, routes: Routes) -> Arc<Self> {
        Arc::new(Self {
            name,
            traffic: Traffic::default(),
            datagrams: DatagramCounter::default(),
            routes: ArcSwap::from_pointee(routes),
            state: Mutex::default(),
            unprepared: AtomicU32::new(0),
        })
    }

    #[inline]
    pub fn routes(&self) -> Guard<Arc<Routes>> {
        self.routes.load()
    }

    pub fn set_routes(&self, routes: Routes) {
        // The listening sockets follow a moment later.
        if routes.settings.keepalive != self.routes().settings.keepalive {
            self.expect_unprepared(0);
        }
        let rate = routes.settings.connect_rate_per_client;
        let accept_rate = routes.settings.connect_rate;
        let old = self.routes.swap(Arc::new(routes));
        // What was counted against the old rate says nothing about the new one.
        if old.settings.connect_rate != accept_rate {
            self.state.lock().accepts = Meter::default();
        }
        if old.settings.connect_rate_per_client != rate {
            let _freed_outside_the_lock = self.state.lock().clients.forget_rates();
        }
    }

    /// Counts one client against `connect_rate`, and returns when it may be accepted.
    pub fn book_turn(&self, rate: Rate, now: Time) -> Time {
        let meter = &mut self.state.lock().accepts;
        let turn = meter.ready_at(rate, rate.smooth_burst());
        meter.count(rate, now);
        turn
    }

    /// For a turn that no client has used. A reload may have emptied the meter since.
    pub fn give_back_turn(&self, rate: Rate) {
        if *self.routes().settings.connect_rate == Some(rate) {
            let Meter(paid_at) = &mut self.state.lock().accepts;
            *paid_at = paid_at.earlier_by(rate.per / rate.count);
        }
    }

    /// Gives one of its listening TCP sockets the options that clients are to inherit.
    pub fn prepare(&self, socket: &Socket) -> io::Result<()> {
        let keepalive = *self.routes().settings.keepalive;
        if !is_prepared(socket, keepalive)? {
            prepare_listening(socket, keepalive)?;
            match sys::accept_queue_length(socket) {
                0 => {}
                waiting => self.expect_unprepared(waiting),
            }
        }
        Ok(())
    }

    fn expect_unprepared(&self, waiting: u32) {
        self.unprepared.fetch_max(UNPREPARED_MARGIN, Relaxed);
        self.unprepared.fetch_add(waiting, Relaxed);
    }

    /// Whether a client that has just been accepted needs its socket options set.
    #[inline]
    pub(super) fn take_unprepared(&self) -> bool {
        self.unprepared.fetch_update(Relaxed, Relaxed, |count| count.checked_sub(1)).is_ok()
    }

    pub fn active(&self) -> u32 {
        self.state.lock().active
    }

    pub(super) fn count(&self, count: impl FnOnce(&mut ListenerStats)) {
        count(&mut self.state.lock().stats);
    }

    pub(super) fn count_drops(&self, loss: DropReason, datagrams: u64) {
        if datagrams > 0 {
            self.count(|stats| *stats.dropped.entry(loss).or_default() += datagrams);
        }
    }

    pub fn view(&self) -> ListenerView {
        let routes = self.routes();
        let state = self.state.lock();
        let active = state.active;
        let stats = state.stats.clone();
        drop(state);
        ListenerView {
            listen: routes.settings.listen.entries.iter().map(ToString::to_string).collect(),
            protocol: routes.settings.protocol,
            key: routes.settings.key,
            tls: routes.settings.tls.is_some(),
            pools: routes.pools.keys().map(|name| name.0.clone()).collect(),
            removed: false,
            active,
            bytes: self.traffic.read(),
            datagrams: self.datagrams.read(),
            stats,
        }
    }

    pub fn save(&self, now: Time) -> SavedListener {
        let state = self.state.lock();
        SavedListener {
            stats: state.stats.clone(),
            bytes: self.traffic.read(),
            meters: state.clients.meters(now),
            unprepared: self.unprepared.load(Relaxed),
            datagrams: self.datagrams.read(),
        }
    }

    pub fn restore(&self, saved: SavedListener) {
        let mut state = self.state.lock();
        state.stats = saved.stats;
        for (client, meter) in saved.meters {
            state.clients.remember(client, meter);
        }
        self.traffic.add(saved.bytes);
        self.datagrams.add_from_client(saved.datagrams.from_client);
        self.datagrams.add_to_client(saved.datagrams.to_client);
        self.unprepared.store(saved.unprepared, Relaxed);
    }
}

/// A connection's part in its listener's counts. Dropping it gives that back.
pub struct Admission {
    pub listener: Arc<Listener>,
    entered: bool,
    client: Option<IpAddr>,
}

impl Admission {
    pub fn new(listener: Arc<Listener>) -> Self {
        Self { listener, entered: false, client: None }
    }

    /// Counts the connection, within `max_connections`.
    pub fn enter(&mut self, settings: &config::Listener) -> Result<(), Refusal> {
        let mut state = self.listener.state.lock();
        state.stats.connections += 1;
        if settings.max_connections.is_some_and(|limit| state.active >= limit.0) {
            return Err(Refusal::MaxConnections);
        }
        state.active += 1;
        self.entered = true;
        Ok(())
    }

    /// Applies the rules and limits for a client's address, once that is known.
    pub fn identify(
        &mut self,
        client: Option<IpAddr>,
        settings: &config::Listener,
        now: Time,
    ) -> Result<(), Refusal> {
        if !settings.permits(client) {
            return Err(Refusal::Denied);
        }
        let Some(ip) = client else { return Ok(()) };
        let clients = &mut self.listener.state.lock().clients;
        if settings
            .max_connections_per_client
            .is_some_and(|limit| clients.connections(ip) >= limit.0)
        {
            return Err(Refusal::MaxConnectionsPerClient);
        }
        if let Some(rate) = *settings.connect_rate_per_client
            && !clients.try_count(ip, rate, now)
        {
            return Err(Refusal::ConnectRatePerClient);
        }
        clients.enter(ip);
        self.client = client;
        Ok(())
    }

    /// For a connection that was admitted before an upgrade, whatever the limits are now.
    pub fn restore(listener: Arc<Listener>, client: Option<IpAddr>) -> Self {
        let mut state = listener.state.lock();
        state.active += 1;
        if let Some(ip) = client {
            state.clients.enter(ip);
        }
        drop(state);
        Self { listener, entered: true, client }
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        if self.entered {
            let mut state = self.listener.state.lock();
            state.active -= 1;
            if let Some(ip) = self.client {
                state.clients.leave(ip);
            }
        }
    }
}
