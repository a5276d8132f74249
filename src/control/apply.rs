//! The steps by which a configuration comes to run, at a start, a reload or an upgrade.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use anyhow::Result;
use socket2::Socket;
use tokio::task::spawn_blocking;
use tracing::warn;

use super::event::Applied;
use super::names::{Names, follow_names};
use super::sockets::{Assigned, OpenError, Opened, Owner, Owners};
use super::timers;
use super::{Control, PoolTasks, certificates, moves, spawn, watch};
use crate::clock::{Time, unix_seconds};
use crate::config::{Config, Loaded, Name, Source};
use crate::net::descriptors::Held;
use crate::pool::{Answers, Pool};
use crate::proxy::{Backlog, Listener, Routes};
use crate::report::{ByName, LastReload, Running, Version};
use crate::text::reason;
use crate::{health, log};

/// A configuration that is ready to apply.
pub struct Prepared {
    version: Version,
    /// The text of the listeners and pools that it removes.
    removed: Source,
    names: Names,
    access_log: Option<File>,
    opened: Opened,
    /// Stands for `opened` in the ledger of descriptors, until those sockets are kept.
    room: Held,
}

impl Control {
    /// Resolves new names, and opens the new log and sockets. Dropping the result undoes it.
    pub(super) async fn prepare(&self, version: Version) -> Result<Prepared> {
        let loaded = &version.loaded;
        let names = self.look_up_names(loaded).await?;
        let removed = self.removed_by(loaded.clone()).await?;

        let access_log = log::open_access(&loaded.config.log).map_err(|error| {
            let message = format!("cannot open the access log: {}", reason(&error));
            loaded.problem_at(&["log", "access"], message)
        })?;
        let owners = self.owners(loaded);
        let room = self.sockets.make_room(&owners);
        let room =
            room.map_err(|shortage| loaded.problem_at(&["listeners"], shortage.to_string()))?;
        let opened = self.sockets.open(&owners);
        let opened = opened.map_err(|OpenError { owner, message }| match owner {
            Owner::Listener { name, index, .. } => {
                loaded.problem_at(&["listeners", &name, "listen", &index.to_string()], message)
            }
            Owner::Status => loaded.problem_at(&["status_listen"], message),
        })?;
        Ok(Prepared { version, removed, names, access_log, opened, room })
    }

    async fn removed_by(&self, next: Arc<Loaded>) -> Result<Source> {
        let running = self.running.load().loaded.clone();
        if !running.config.has_more_than(&next.config) {
            return Ok(running.source.clone());
        }
        Ok(spawn_blocking(move || running.removed_by(&next.config)).await?)
    }

    /// Who is to get the clients of each address.
    pub(super) fn owners(&self, loaded: &Loaded) -> Owners {
        let mut owners = Owners::new();
        let configured = loaded.config.status_listen.as_ref().map(|listen| &listen.0);
        let of_demo = self.options.demo.as_ref().map(|demo| &demo.status);
        if let Some(address) = configured.or(of_demo) {
            owners.insert(address.clone(), Owner::Status);
        }
        for (name, settings) in &loaded.config.listeners {
            owners.extend(Owner::of_listener(name, settings));
        }
        owners
    }

    /// Makes `prepared` the running configuration.
    pub(super) fn swap(&mut self, prepared: Prepared) -> Applied {
        let Prepared { version, removed, names, access_log, opened, room } = prepared;
        let loaded = &version.loaded;
        let before = self.running.load_full();
        let old = before.version();
        let generation = before.history.generation + 1;

        self.access_log.set(access_log.is_some().into());
        log::configure(&loaded.config.log, access_log);
        self.sockets.keep(opened);
        drop(room);
        let pools = self.swap_pools(&before, &version, names.answers);
        let listeners = swap_listeners(&before, &loaded.config, &pools);
        self.publish(|running| {
            running.listeners = before.listeners.succeeded_by(listeners, &removed);
            running.pools = before.pools.succeeded_by(pools, &removed);
            running.loaded = loaded.clone();
            running.history.generation = generation;
            let error = loaded.stale_files.clone();
            running.history.last_reload =
                LastReload { ok: error.is_none(), at: unix_seconds(), error };
        });
        self.certificate_files.send_replace(loaded.certificates.files.clone());
        self.update_tasks();
        if timers_differ(&before.loaded.config, &loaded.config) {
            self.workers.recheck();
        }

        let mut warnings = self.warnings(loaded, names.warnings);
        warnings.extend(added_but_drained(&old, &self.running.load().pools.current));
        for warning in &warnings {
            warn!("{warning}");
        }
        Applied { generation, old, new: version, by_watcher: false, warnings }
    }

    /// Updates the pools that stay, makes the new ones, and retires the rest.
    fn swap_pools(
        &self,
        before: &Running,
        version: &Version,
        mut answers: BTreeMap<Name, Answers>,
    ) -> ByName<Pool> {
        let now = Time::now();
        let mut pools = ByName::new();
        for (name, spec) in version.specs.clone() {
            let answers = answers.remove(&name).unwrap_or_default();
            let pool = match before.pools.get(&name) {
                Some(pool) => {
                    pool.apply(spec, answers, now);
                    pool
                }
                None => {
                    let pool = Pool::new(name.0.clone(), spec, answers, now);
                    self.start_timers(&pool);
                    pool
                }
            };
            pools.insert(name.0, pool);
        }
        for (name, pool) in &before.pools.current {
            if !pools.contains_key(name) {
                pool.retire(now);
            }
        }
        pools
    }

    /// Starts and ends the tasks that the running configuration calls for.
    pub(super) fn update_tasks(&mut self) {
        self.update_store();
        let running = self.running.load();
        self.pool_tasks.retain(|name, _| running.pools.current.contains_key(name));
        for (name, pool) in &running.pools.current {
            if !self.pool_tasks.contains_key(name) {
                let tasks = PoolTasks {
                    _checks: spawn(health::watch(pool.clone())),
                    _lookups: follow_names(pool, &self.running),
                    _moves: spawn(moves::finish(pool.clone(), self.workers.clone())),
                };
                self.pool_tasks.insert(name.clone(), tasks);
            }
        }
        if !running.loaded.config.watch {
            self.watcher = None;
        } else if self.watcher.is_none() {
            let events = &self.events.sender;
            let file = watch::watch(self.options.file.clone(), events.clone());
            let writers = Arc::default();
            self.certificate_writers = Arc::downgrade(&writers);
            let others =
                certificates::watch(self.certificate_files.subscribe(), writers, events.clone());
            self.watcher = Some(spawn(async { tokio::join!(file, others).0 }));
        }
    }

    /// Has every socket accepted on by its owner, and closes those that have none.
    pub(super) async fn start_accepting(&mut self) {
        let assigned = self.assign_sockets();
        self.serve_status_on(assigned.status).await;
        self.workers.listen(assigned.listening, Backlog::Serve).await;
        self.start_relaying_udp().await;
        self.sockets.recount();
        self.sockets.store();
        self.tell_predecessor_of_sockets();
    }

    /// More sockets make the kernel steer clients anew. So what waits is relayed first, or a
    /// client's later datagrams could overtake it.
    async fn start_relaying_udp(&mut self) {
        let running = self.running.load_full();
        let workers = self.workers.count();
        self.workers.listen_udp(self.sockets.udp_ports(&running.listeners, workers)).await;
        if self.sockets.add_udp_siblings(&running.listeners, workers) {
            self.workers.catch_up_udp().await;
            self.workers.listen_udp(self.sockets.udp_ports(&running.listeners, workers)).await;
        }
        self.sockets.prune_kernel_drops(&mut self.workers.sessions.kernel_drops.lock());
    }

    pub(super) fn assign_sockets(&mut self) -> Assigned {
        let running = self.running.load_full();
        let owners = self.owners(&running.loaded);
        self.sockets.assign(owners, &running.listeners, self.workers.count())
    }

    async fn serve_status_on(&mut self, sockets: Vec<Arc<Socket>>) {
        let mut previous = std::mem::take(&mut self.status_tasks);
        for socket in sockets {
            let fd = socket.as_raw_fd();
            let task = match previous.remove(&fd) {
                Some(task) => task,
                None => spawn(self.status_server.clone().serve(socket)),
            };
            self.status_tasks.insert(fd, task);
        }
        // A task has its own copy of the socket, which must be closed before anyone is told so.
        for task in previous.into_values() {
            task.abort();
            task.await.ok();
        }
    }

    /// Starts the task that runs a new pool's timers for as long as it lives.
    pub(super) fn start_timers(&self, pool: &Arc<Pool>) {
        let timers =
            timers::run(Arc::downgrade(pool), pool.reschedule.clone(), self.workers.clone());
        tokio::spawn(timers);
    }

    fn warnings(&self, loaded: &Loaded, of_names: Vec<String>) -> Vec<String> {
        let mut warnings: Vec<_> =
            loaded.warnings.iter().map(|it| it.one_line(&loaded.source)).collect();
        warnings.extend(of_names);
        let now = self.workers.count();
        let wanted = loaded.config.workers.count();
        if now != wanted {
            warnings.push(format!(
                "a reload cannot change `workers` from {now} to {wanted}; `ringway upgrade` applies it"
            ));
        }
        warnings
    }
}

/// With a store, a drain outlives its entry, and holds again when the entry comes back.
fn added_but_drained(old: &Version, pools: &ByName<Pool>) -> Vec<String> {
    let mut warnings = Vec::new();
    for (name, pool) in pools {
        let Some(before) = old.specs.get(&**name) else { continue };
        for entry in pool.settings().backends.iter().map(|entry| entry.name()) {
            if before.entry(entry).is_none() && pool.has_drains_for(entry) {
                warnings.push(format!(
                    "{entry} was added, but is still drained; `ringway enable {name} {entry}` ends that"
                ));
            }
        }
    }
    warnings
}

/// Updates the listeners that stay, and makes the new ones.
fn swap_listeners(before: &Running, config: &Config, pools: &ByName<Pool>) -> ByName<Listener> {
    let mut listeners = ByName::new();
    for (name, settings) in &config.listeners {
        let routes = Routes::new(settings.clone(), |name| pools.get(name).cloned());
        let listener = match before.listeners.get(name) {
            Some(listener) => {
                listener.set_routes(routes);
                listener
            }
            None => Listener::new(name.0.clone(), routes),
        };
        listeners.insert(name.0.clone(), listener);
    }
    listeners
}

/// Whether connections that are open have a new setting to take in.
fn timers_differ(old: &Config, new: &Config) -> bool {
    let timers = |config: &Config, name| {
        config.listeners.get(name).map(|it| (it.idle_timeout, it.keepalive, it.udp.replies))
    };
    new.listeners.keys().any(|name| timers(old, name) != timers(new, name))
}
