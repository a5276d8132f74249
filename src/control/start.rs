//! Starting: afresh, or by taking over from the process before an upgrade.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use tracing::info;

use super::event::{self, Events};
use super::sockets::Sockets;
use super::{Control, Options, admin, descriptors, spawn, systemd, upgrade};
use crate::clock::unix_seconds;
use crate::config::{Config, Loaded, Source};
use crate::log;
use crate::net::descriptors::{Held, Use};
use crate::net::sys::{self, Passed};
use crate::proxy::Workers;
use crate::report::{History, Reports, Running, StatusServer, Version};

/// Half a megabyte of kernel memory.
const RESERVED_DESCRIPTORS: u64 = 65_536;

/// Runs the balancer in the foreground, until it is stopped or has handed over.
pub fn run(options: Options) -> Result<()> {
    let passed = sys::take_passed_descriptors();
    descriptors::raise_limit();
    descriptors::reserve(RESERVED_DESCRIPTORS);
    let events = Events::new();
    event::forward_signals(events.sender.clone()).context("cannot handle signals")?;
    events.stop.follow_signals().context("cannot handle signals")?;
    log::start();

    // One lasting thread reads files and builds rings, so that the number of threads never changes.
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .thread_name("builder")
        .max_blocking_threads(1)
        .thread_keep_alive(Duration::from_secs(u32::MAX.into()))
        .build()?;
    let _own_descriptors = descriptors::count_own(passed.len());
    let result = runtime.block_on(async {
        let control = match upgrade::predecessor()? {
            Some(channel) => Control::take_over(options, events, channel).await?,
            None => Control::start(options, events, passed).await?,
        };
        control.serve().await;
        Ok(())
    });
    log::flush();
    runtime.shutdown_background();
    result
}

impl Control {
    async fn start(options: Options, events: Events, passed: Vec<Passed>) -> Result<Self> {
        let loaded = Config::load(Source::read(&options.file)?, &options.file)?;
        let workers = loaded.config.workers.count();
        let mut control = Self::new(options, events, workers)?;
        control.sockets = Sockets::inherit(passed);
        let build = move || Version::build(loaded, |_| None);
        let version = tokio::task::spawn_blocking(build).await?;
        let prepared = control.prepare(version).await?;
        control.admin.bind(control.options.admin_socket.as_deref())?;

        control.publish(|running| running.history.started_at = unix_seconds());
        control.swap(prepared);
        control.load_store().await;
        control.start_serving("started").await;
        if let Some(demo) = &control.options.demo {
            log::flush();
            std::io::stdout().write_all(demo.welcome.as_bytes())?;
        }
        Ok(control)
    }

    /// A control thread with workers, that serves nothing yet.
    pub(super) fn new(options: Options, events: Events, workers: usize) -> Result<Self> {
        let running = Arc::new(ArcSwap::from_pointee(Running {
            loaded: Arc::new(Loaded::empty()),
            listeners: Default::default(),
            pools: Default::default(),
            store: None,
            workers,
            is_stopping: false,
            history: History::default(),
        }));
        let workers = Workers::start(workers).context("cannot start the workers")?;
        let reports = Reports::start(running.clone()).context("cannot start the report threads")?;
        Ok(Self {
            binary: own_path()?,
            admin: admin::Server::new(
                &options.file,
                running.clone(),
                workers.clone(),
                reports.clone(),
                &events,
            ),
            status_server: StatusServer::new(running.clone(), workers.clone(), reports),
            status_tasks: BTreeMap::new(),
            pool_tasks: BTreeMap::new(),
            store: None,
            access_log: Held::new(Use::Logs, 0),
            watcher: None,
            certificate_writers: Default::default(),
            certificate_files: Default::default(),
            rejected: None,
            watchdog: None,
            unreported: None,
            predecessor: None,
            options,
            running,
            workers,
            sockets: Sockets::default(),
            events,
        })
    }

    /// Starts to accept, and tells the log and systemd.
    pub(super) async fn start_serving(&mut self, message: &str) {
        self.start_accepting().await;
        self.admin.serve();
        let running = self.running.load();
        info!(
            version = env!("CARGO_PKG_VERSION"),
            pid = std::process::id(),
            workers = running.workers,
            file = running.loaded.source.name(),
            generation = running.history.generation,
            "{message}"
        );
        systemd::ready(&running);
        let watchdog = systemd::feed_watchdog(self.running.clone(), self.workers.clone());
        self.watchdog = Some(spawn(watchdog));
    }
}

/// The path that this process was started by. Links are not followed, for an upgrade is often a
/// link that points elsewhere.
fn own_path() -> Result<PathBuf> {
    let running = std::env::current_exe().context("cannot find the path of this program")?;
    let called = PathBuf::from(std::env::args_os().next().unwrap_or_default());
    let search = std::env::var_os("PATH").unwrap_or_default();
    let candidates: Vec<PathBuf> = match called.parent() {
        Some(parent) if parent != Path::new("") => vec![called],
        _ => std::env::split_paths(&search).map(|folder| folder.join(&called)).collect(),
    };
    let is_this = |path: &PathBuf| path.canonicalize().is_ok_and(|real| real == running);
    let path = candidates.into_iter().find(is_this).unwrap_or(running);
    Ok(std::path::absolute(path)?)
}
