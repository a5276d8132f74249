//! What the control thread is asked to do.

use std::io;

use anyhow::Result;
use signal_hook::consts::{SIGHUP, SIGUSR1, SIGUSR2};
use signal_hook::iterator::Signals;
use tokio::sync::{mpsc, oneshot};

use super::stop::StopRequest;
use crate::config::Source;
use crate::report::Version;

const BACKLOG: usize = 64;

pub type Reply<T> = oneshot::Sender<Result<T>>;

/// The control thread's queue, and the stop that overtakes it.
pub struct Events {
    pub sender: mpsc::Sender<Event>,
    pub receiver: mpsc::Receiver<Event>,
    pub stop: StopRequest,
}

impl Events {
    pub fn new() -> Self {
        let (sender, receiver) = mpsc::channel(BACKLOG);
        Self { sender, receiver, stop: StopRequest::default() }
    }
}

pub enum Event {
    Signal(i32),
    /// With the file as the watcher saw it once it had settled; `None` if it could not be read.
    FileChanged(Option<Source>),
    CertificatesChanged {
        /// The changed files that a writer still has open.
        unfinished: Vec<std::path::PathBuf>,
    },
    Reload(Reply<Applied>),
    Reopen(Reply<()>),
    /// From a command, whose reply has the new process's id, or from a signal.
    Upgrade(Option<Reply<u32>>),
    /// Answered when no upgrade is under way, during which a change of state would be lost.
    Turn(Reply<()>),
    /// Answered once the process before an upgrade has no connection left.
    AllConnectionsHere(Reply<()>),
    /// The sockets of a narrowed address have had their time.
    SocketsExpired,
}

/// What a reload did.
#[derive(Clone)]
pub struct Applied {
    pub generation: u64,
    pub old: Version,
    pub new: Version,
    /// The watcher had applied this very file already, and `old` is what it replaced.
    pub by_watcher: bool,
    pub warnings: Vec<String>,
}

/// Turns signals into events. Those that come while the channel is full are merged, not lost.
pub fn forward_signals(events: mpsc::Sender<Event>) -> io::Result<()> {
    let mut signals = Signals::new([SIGHUP, SIGUSR1, SIGUSR2])?;
    let forward = move || {
        for signal in signals.forever() {
            let event = match signal {
                SIGUSR2 => Event::Upgrade(None),
                _ => Event::Signal(signal),
            };
            if events.blocking_send(event).is_err() {
                return;
            }
        }
    };
    std::thread::Builder::new().name("signals".into()).spawn(forward)?;
    Ok(())
}
