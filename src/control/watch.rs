//! Noticing that the file has changed, however it was saved.
//!
//! Folders are watched, since most ways of saving replace the file. Events are only hints: the
//! control thread compares the content.

use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use notify::event::{AccessKind, AccessMode, EventKind, ModifyKind};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};
use tracing::info;

use super::event::Event;
use super::writers::Folders;
use crate::config::{Source, Stat};

/// The file must be left alone this long, before and after it is read.
const QUIET: Duration = Duration::from_millis(25);
/// For changes that give no event: a network file system, or a folder that is moved.
const POLL: Duration = Duration::from_secs(1);
/// As many links as the kernel follows.
const MAX_LINKS: usize = 40;

/// What the watcher's thread has seen.
#[derive(Default)]
struct Seen {
    /// The links that lead to the file, and the file.
    chain: Vec<PathBuf>,
    events: u64,
    writer: Writer,
}

/// What is known of whoever writes the file.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Writer {
    #[default]
    Unknown,
    /// It has written to the file, and has not closed it.
    Writing,
    /// It has closed the file, and nobody has opened it since. Setting its time then looks like a
    /// write, but no close will follow.
    Closed,
}

impl Writer {
    fn after(self, event: EventKind) -> Self {
        match event {
            EventKind::Modify(ModifyKind::Data(_)) if self == Self::Closed => self,
            EventKind::Modify(ModifyKind::Data(_)) => Self::Writing,
            EventKind::Modify(ModifyKind::Metadata(_)) => self,
            EventKind::Access(AccessKind::Close(AccessMode::Write)) => Self::Closed,
            EventKind::Access(_) if self == Self::Writing => self,
            _ => Self::Unknown,
        }
    }
}

/// Two of these are equal if the file was left alone in between.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Snapshot {
    events: u64,
    /// `None` while there is no file.
    stat: Option<Stat>,
}

pub async fn watch(file: PathBuf, control: mpsc::Sender<Event>) {
    let seen = Arc::new(Mutex::new(Seen::default()));
    let hint = Arc::new(Notify::new());
    let (noted, hinted) = (seen.clone(), hint.clone());
    let mut folders = Folders::new(move |event: notify::Result<notify::Event>| {
        if event.is_ok_and(|event| noted.lock().note(&event)) {
            hinted.notify_one();
        }
    });
    let snapshot = || {
        let events = seen.lock().events;
        Snapshot { events, stat: Stat::of(&file) }
    };
    let mut settled = None;
    loop {
        let before = snapshot();
        if settled == Some(before) {
            timeout(POLL, hint.notified()).await.ok();
            continue;
        }
        follow(&file, &mut folders, &seen);
        sleep(QUIET).await;
        if snapshot() != before {
            continue;
        }
        if seen.lock().writer == Writer::Writing {
            if timeout(5 * POLL, hint.notified()).await.is_err() {
                info!("the file has changed, and is applied when its writer closes it");
                settled = Some(before);
            }
            continue;
        }
        let path = file.clone();
        let source = spawn_blocking(move || Source::read(&path).ok()).await.ok().flatten();
        // The event of a write that this read saw may still be on its way.
        sleep(QUIET).await;
        if snapshot() == before {
            settled = Some(before);
            control.send(Event::FileChanged(source)).await.ok();
        }
    }
}

/// Watches the folders on the way to the file as it is now.
fn follow(file: &Path, folders: &mut Folders, seen: &Mutex<Seen>) {
    let chain = chain(file);
    let wanted = chain.iter().filter_map(|it| Some(it.parent()?.to_owned())).collect();
    seen.lock().set_chain(chain);
    folders.set(wanted);
}

impl Seen {
    fn set_chain(&mut self, chain: Vec<PathBuf>) {
        if self.chain.last() != chain.last() {
            self.writer = Writer::Unknown;
        }
        self.chain = chain;
    }

    /// Returns whether the event concerns the file.
    fn note(&mut self, event: &notify::Event) -> bool {
        if !event.need_rescan() && !event.paths.iter().any(|path| self.chain.contains(path)) {
            return false;
        }
        self.writer = self.writer.after(event.kind);
        // An open is no news, or reading the file would set off the next read.
        if matches!(event.kind, EventKind::Access(kind) if kind != AccessKind::Close(AccessMode::Write))
        {
            return false;
        }
        self.events += 1;
        true
    }
}

/// Every link on the way to the file, and then the file or the first thing that is missing.
fn chain(file: &Path) -> Vec<PathBuf> {
    let mut rest = std::path::absolute(file).unwrap_or_else(|_| file.into());
    let mut at = PathBuf::new();
    let mut chain = Vec::new();
    while chain.len() < MAX_LINKS {
        let mut parts = rest.components();
        match parts.next() {
            Some(Component::ParentDir) => {
                at.pop();
            }
            Some(Component::CurDir) => {}
            Some(part) => at.push(part),
            None => break,
        }
        rest = parts.as_path().into();
        if let Ok(target) = at.read_link() {
            chain.push(at.clone());
            at.pop();
            rest = target.join(rest);
        } else if !at.exists() {
            break;
        }
    }
    chain.push(at);
    chain
}
