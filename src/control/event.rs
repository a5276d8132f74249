//! What the control thread is asked to do.

use std::io;

use anyhow::Result;
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::Signals;
use tokio::sync::{mpsc, oneshot};

use crate::config::Source;
use crate::report::Version;

pub type Events = (mpsc::Sender<Event>, mpsc::Receiver<Event>);
pub type Reply<T> = oneshot::Sender<Result<T>>;

pub enum Event {
    Signal(i32),
    /// With the file as the watcher saw it once it had settled; `None` if it could not be read.
    FileChanged(Option<Source>),
    Reload(Reply<Applied>),
    Reopen(Reply<()>),
    /// From a command, whose reply has the new process's id, or from a signal.
    Upgrade(Option<Reply<u32>>),
    /// Answered when no upgrade is under way, during which a change of state would be lost.
    Turn(Reply<()>),
    Stop(Manner),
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

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Manner {
    Graceful,
    AtOnce,
}

/// Turns signals into events. Those that come while the channel is full are merged, not lost.
pub fn forward_signals(events: mpsc::Sender<Event>) -> io::Result<()> {
    let mut signals = Signals::new([SIGHUP, SIGUSR1, SIGUSR2, SIGTERM, SIGQUIT, SIGINT])?;
    let event =
        |signal| if signal == SIGUSR2 { Event::Upgrade(None) } else { Event::Signal(signal) };
    let forward = move || signals.forever().map(event).any(|it| events.blocking_send(it).is_err());
    std::thread::Builder::new().name("signals".into()).spawn(forward).map(drop)
}
