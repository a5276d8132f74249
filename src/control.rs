//! The control thread. It owns the running state, and makes one change to it at a time.

pub mod admin;
mod apply;
mod bind;
mod certificates;
mod descriptors;
mod event;
mod moves;
mod names;
mod reload;
mod sockets;
mod start;
mod stop;
mod store;
mod systemd;
mod timers;
mod upgrade;
mod watch;
mod writers;

use std::collections::BTreeMap;
use std::os::fd::RawFd;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use signal_hook::consts::{SIGHUP, SIGUSR1};
use tokio::time::timeout_at;
use tokio_util::task::AbortOnDropHandle;

use event::{Applied, Event, Events, Reply};
use reload::Trigger;
use sockets::Sockets;
pub use start::run;

use crate::config::{Endpoint, Files, Source};
use crate::log;
use crate::net::descriptors::Held;
use crate::proxy::Workers;
use crate::report::{Running, Shared, StatusServer};
use crate::store::Store;

/// What the command line decides.
pub struct Options {
    pub file: PathBuf,
    /// `None` for the default place.
    pub admin_socket: Option<PathBuf>,
    pub demo: Option<Demo>,
}

pub struct Demo {
    /// Where the status page is, if the file does not say.
    pub status: Endpoint,
    /// Printed once clients can connect.
    pub welcome: String,
}

type Task = AbortOnDropHandle<()>;

fn spawn(task: impl Future<Output = ()> + Send + 'static) -> Task {
    AbortOnDropHandle::new(tokio::spawn(task))
}

/// What feeds a pool for as long as it is configured.
struct PoolTasks {
    _checks: Task,
    _lookups: Task,
    _moves: Task,
}

struct Control {
    options: Options,
    /// What an upgrade starts.
    binary: PathBuf,
    running: Shared,
    workers: Workers,
    sockets: Sockets,
    admin: admin::Server,
    status_server: StatusServer,
    /// One for each socket of `status_listen`, by its descriptor.
    status_tasks: BTreeMap<RawFd, Task>,
    /// By the pool's name.
    pool_tasks: BTreeMap<Arc<str>, PoolTasks>,
    store: Option<Store>,
    /// The access log's entry in the ledger of descriptors.
    access_log: Held,
    watcher: Option<Task>,
    /// For the watcher: the certificates of the running file, and of one that was rejected since.
    /// The watcher owns it, so that it ends when `watch` is turned off.
    certificate_writers: std::sync::Weak<writers::Writers>,
    certificate_files: tokio::sync::watch::Sender<Files>,
    /// That file's text.
    rejected: Option<Source>,
    watchdog: Option<Task>,
    /// What the watcher has applied that no `reload` has been told of.
    unreported: Option<Applied>,
    events: Events,
    /// The process before an upgrade, which may still have connections.
    predecessor: Option<upgrade::Predecessor>,
}

impl Control {
    /// Runs until a stop, or until another process has taken over.
    async fn serve(mut self) {
        while let Some(event) = self.next_event().await {
            match event {
                Event::SocketsExpired => self.start_accepting().await,
                Event::Signal(SIGHUP) => {
                    self.reload(Trigger::Signal).await.ok();
                }
                Event::FileChanged(seen) => {
                    self.reload(Trigger::Watcher(seen)).await.ok();
                }
                Event::CertificatesChanged { unfinished } => {
                    self.reload_certificates(unfinished).await
                }
                Event::Reload(reply) => {
                    let result = self.reload(Trigger::Command).await;
                    reply.send(result).ok();
                }
                Event::Upgrade(reply) => {
                    if self.upgrade(reply).await.is_break() {
                        return;
                    }
                }
                other => self.answer(other),
            }
        }
        self.stop().await;
    }

    /// Does what is the same while serving and while stopping.
    fn answer(&self, event: Event) {
        match event {
            Event::Signal(SIGUSR1) => {
                self.reopen_log().ok();
            }
            Event::Reopen(reply) => {
                reply.send(self.reopen_log()).ok();
            }
            Event::Turn(reply) => {
                reply.send(Ok(())).ok();
            }
            Event::AllConnectionsHere(reply) => self.answer_when_alone(reply),
            // These ask for a change, which is the caller's to make or refuse.
            Event::Signal(_)
            | Event::FileChanged(_)
            | Event::Reload(_)
            | Event::Upgrade(_)
            | Event::CertificatesChanged { .. }
            | Event::SocketsExpired => {}
        }
    }

    /// `None` once a stop has been asked for.
    async fn next_event(&mut self) -> Option<Event> {
        let queued = self.events.stop.unless_raised(self.events.receiver.recv());
        let Some(time) = self.sockets.next_close() else { return queued.await.ok()? };
        match timeout_at(time, queued).await {
            Ok(event) => event.ok()?,
            Err(_) => Some(Event::SocketsExpired),
        }
    }

    fn answer_when_alone(&self, reply: Reply<()>) {
        let gone = self.predecessor.as_ref().map(upgrade::Predecessor::gone);
        tokio::spawn(async move {
            if let Some(gone) = gone {
                gone.await;
            }
            reply.send(Ok(())).ok();
        });
    }

    fn tell_predecessor_of_sockets(&self) {
        if let Some(predecessor) = &self.predecessor {
            predecessor.tell_listening(|| self.sockets.addresses());
        }
    }

    fn publish(&self, edit: impl FnOnce(&mut Running)) {
        let mut running = Running::clone(&self.running.load());
        edit(&mut running);
        self.running.store(Arc::new(running));
    }

    fn reopen_log(&self) -> Result<()> {
        if let Some(predecessor) = &self.predecessor {
            predecessor.tell_reopen();
        }
        log::reopen(&self.running.load().loaded.config.log)
    }
}
