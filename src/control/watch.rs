//! Noticing that the file has changed, however it was saved.
//!
//! Folders are watched, since most ways of saving replace the file. Events are only hints: the
//! control thread compares the content.

use std::collections::BTreeSet;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use notify::event::{AccessKind, AccessMode, EventKind, ModifyKind};
use notify::{EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::event::Event;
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
    let mut folders = Folders::new(seen.clone(), hint.clone());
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
        folders.follow(&file, &seen);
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

struct Folders {
    watcher: Option<RecommendedWatcher>,
    watched: BTreeSet<PathBuf>,
}

impl Folders {
    fn new(seen: Arc<Mutex<Seen>>, hint: Arc<Notify>) -> Self {
        let handler = move |event: notify::Result<notify::Event>| {
            let Ok(event) = event else { return };
            let is_change = seen.lock().note(&event);
            if is_change {
                hint.notify_one();
            }
        };
        let kinds = EventKindMask::CORE | EventKindMask::ACCESS_OPEN | EventKindMask::ACCESS_CLOSE;
        let settings = notify::Config::default().with_event_kinds(kinds);
        let watcher = RecommendedWatcher::new(handler, settings);
        if let Err(error) = &watcher {
            warn!(%error, "cannot watch the file; polling it");
        }
        Self { watcher: watcher.ok(), watched: BTreeSet::new() }
    }

    /// Watches the folders on the way to the file as it is now.
    fn follow(&mut self, file: &Path, seen: &Mutex<Seen>) {
        let chain = chain(file);
        let wanted: BTreeSet<_> =
            chain.iter().filter_map(|it| Some(it.parent()?.to_owned())).collect();
        seen.lock().set_chain(chain);

        let Some(watcher) = &mut self.watcher else { return };
        // A folder may have gone, or have been made again; polling covers what fails here.
        for folder in self.watched.difference(&wanted) {
            watcher.unwatch(folder).ok();
        }
        for folder in &wanted {
            watcher.watch(folder, RecursiveMode::NonRecursive).ok();
        }
        self.watched = wanted;
    }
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
        match event.kind {
            EventKind::Modify(ModifyKind::Data(_)) if self.writer == Writer::Closed => {}
            EventKind::Modify(ModifyKind::Data(_)) => self.writer = Writer::Writing,
            EventKind::Modify(ModifyKind::Metadata(_)) => {}
            EventKind::Access(AccessKind::Close(AccessMode::Write)) => self.writer = Writer::Closed,
            // An open is no news, or reading the file would set off the next read.
            EventKind::Access(_) => {
                if self.writer == Writer::Closed {
                    self.writer = Writer::Unknown;
                }
                return false;
            }
            _ => self.writer = Writer::Unknown,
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
