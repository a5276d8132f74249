//! The main log and the access log. Writing a line never waits: a thread of its own does the
//! writing, and lines that it cannot keep up with are dropped and counted.

mod layer;
mod line;
mod sink;

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use anyhow::Context as _;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tracing_subscriber::layer::SubscriberExt;

pub use line::Line;
use sink::Sink;

use crate::config::{self, AccessLog, Format};

/// The target of messages that clients or faults can cause without end. Their rate is limited.
pub const REPEATS: &str = "ringway::repeats";

/// How long an exit waits for a reader that may never come.
const FLUSH_WAIT: Duration = Duration::from_millis(500);
const RECENT_EVENTS: usize = 100;

static MAIN: LazyLock<Sink> = LazyLock::new(|| Sink::start("log", duplicate(io::stderr()).ok()));
static ACCESS: LazyLock<Sink> = LazyLock::new(|| Sink::start("access-log", None));
static RECENT: Mutex<VecDeque<Event>> = Mutex::new(VecDeque::new());

static LEVEL: AtomicU8 = AtomicU8::new(config::Level::Info as u8);
static JSON: AtomicBool = AtomicBool::new(false);
static ACCESS_ON: AtomicBool = AtomicBool::new(false);
/// 0 leaves keys out.
static KEY_BYTES: AtomicU32 = AtomicU32::new(0);

/// A message that the status page shows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Event {
    pub time: String,
    pub level: String,
    pub text: String,
}

/// Starts the writers, and sends `tracing` events and panics to the main log.
pub fn start() {
    // A write past `ulimit -f` raises this signal, which ends a process unless it is caught. Caught,
    // it leaves a failed write like any other.
    signal_hook::flag::register(libc::SIGXFSZ, Arc::default()).ok();
    LazyLock::force(&MAIN);
    LazyLock::force(&ACCESS);
    let subscriber = tracing_subscriber::registry().with(layer::Writer::new());
    if tracing::subscriber::set_global_default(subscriber).is_ok() {
        // The default hook writes to standard error itself, which can block.
        std::panic::set_hook(Box::new(|panic| tracing::error!(target: REPEATS, "{panic}")));
    }
}

/// Opens the access log, so that a bad path fails a reload before anything is applied.
pub fn open_access(settings: &config::Log) -> io::Result<Option<File>> {
    let open = |target: &AccessLog| match target {
        AccessLog::Stdout => duplicate(io::stdout()),
        AccessLog::Stderr => duplicate(io::stderr()),
        AccessLog::File(path) => {
            // A named pipe without a reader fails, instead of waiting for one.
            let mut options = File::options();
            options.append(true).create(true).mode(0o640).custom_flags(libc::O_NONBLOCK).open(path)
        }
    };
    settings.access.as_ref().map(open).transpose()
}

/// For logrotate, which has renamed the file. A failure is also logged.
pub fn reopen(settings: &config::Log) -> anyhow::Result<()> {
    let file = open_access(settings).context("cannot reopen the access log");
    configure(settings, file.inspect_err(|error| tracing::error!("{error:#}"))?);
    tracing::info!("logs reopened");
    Ok(())
}

pub fn configure(settings: &config::Log, access: Option<File>) {
    LEVEL.store(settings.level as u8, Relaxed);
    JSON.store(settings.format == Format::Json, Relaxed);
    KEY_BYTES.store(settings.keys.map_or(0, |bytes| bytes.0), Relaxed);
    ACCESS_ON.store(access.is_some(), Relaxed);
    ACCESS.redirect(access);
}

/// A line for the access log, if that is on.
#[inline]
pub fn access_line() -> Option<Line> {
    ACCESS_ON.load(Relaxed).then(|| Line::new(format()))
}

#[inline]
fn format() -> Format {
    if JSON.load(Relaxed) { Format::Json } else { Format::Text }
}

pub fn write_access(line: Line) {
    ACCESS.push(&line.finish());
}

/// How much of a token the access log may show; `None` if it shows no keys at all.
pub fn key_bytes() -> Option<usize> {
    let bytes = KEY_BYTES.load(Relaxed) as usize;
    (bytes > 0).then_some(bytes)
}

/// Lines lost so far.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Dropped {
    pub main: u64,
    pub access: u64,
}

pub fn dropped() -> Dropped {
    Dropped { main: MAIN.dropped(), access: ACCESS.dropped() }
}

pub fn recent_events() -> Vec<Event> {
    RECENT.lock().iter().cloned().collect()
}

/// Takes over the record of the process before an upgrade.
pub fn restore(dropped: Dropped, events: Vec<Event>) {
    MAIN.inherit_dropped(dropped.main);
    ACCESS.inherit_dropped(dropped.access);
    for event in events {
        remember(event);
    }
}

fn remember(event: Event) {
    let mut recent = RECENT.lock();
    if recent.len() == RECENT_EVENTS {
        recent.pop_front();
    }
    recent.push_back(event);
}

/// Gives the writers a moment to finish, before an exit.
pub fn flush() {
    if !ACCESS.flush(FLUSH_WAIT) {
        tracing::warn!("the last lines of the access log are dropped: its reader is slow");
    }
    MAIN.flush(FLUSH_WAIT);
}

fn duplicate(stream: impl AsFd) -> io::Result<File> {
    Ok(stream.as_fd().try_clone_to_owned()?.into())
}
