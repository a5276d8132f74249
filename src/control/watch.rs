//! Noticing that the file has changed, however it was saved.
//!
//! Folders are watched, since most ways of saving replace the file. Events are only hints: the
//! control thread compares the content.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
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
use crate::config::Source;

/// The file must be left alone this long, before and after it is read.
const QUIET: Duration = Duration::from_millis(25);
/// For changes that give no event: a network file system, or a folder that is moved.
const POLL: Duration = Duration::from_secs(1);
/// As many links as the kernel follows.
const MOST_LINKS: usize = 40;

/// What the watcher's thread has seen.
#[derive(Default)]
struct Seen {
    /// The links that lead to the file, and the file.
    chain: Vec<PathBuf>,
    events: u64,
    /// Somebody has written to the file, and has not closed it.
    is_open: bool,
    /// Its writer has closed it, and nobody has opened it since. Setting its time then looks like
    /// a write, but no close will follow.
    is_closed: bool,
}

pub async fn watch(file: PathBuf, control: mpsc::Sender<Event>) {
    let (seen, hint) = (Arc::new(Mutex::new(Seen::default())), Arc::new(Notify::new()));
    let mut folders = Folders::new(seen.clone(), hint.clone());
    let mut settled = None;
    loop {
        let events = seen.lock().events;
        if settled == Some((events, signature(&file))) {
            timeout(POLL, hint.notified()).await.ok();
            continue;
        }
        folders.follow(&file, &seen);
        let before = (events, signature(&file));
        let is_quiet = || seen.lock().events == events && signature(&file) == before.1;
        sleep(QUIET).await;
        if !is_quiet() {
            continue;
        }
        if seen.lock().is_open {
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
        if is_quiet() {
            settled = Some(before);
            control.send(Event::FileChanged(source)).await.ok();
        }
    }
}

fn signature(file: &Path) -> Option<[i64; 5]> {
    let it = file.metadata().ok()?;
    Some([it.dev() as i64, it.ino() as i64, it.size() as i64, it.ctime(), it.ctime_nsec()])
}

struct Folders {
    watcher: Option<RecommendedWatcher>,
    watched: BTreeSet<PathBuf>,
}

impl Folders {
    fn new(seen: Arc<Mutex<Seen>>, hint: Arc<Notify>) -> Self {
        let handler = move |event: notify::Result<notify::Event>| {
            if event.is_ok_and(|event| seen.lock().note(&event)) {
                hint.notify_one();
            }
        };
        let kinds = EventKindMask::CORE | EventKindMask::ACCESS_OPEN | EventKindMask::ACCESS_CLOSE;
        let watcher =
            RecommendedWatcher::new(handler, notify::Config::default().with_event_kinds(kinds));
        let watcher =
            watcher.inspect_err(|error| warn!(%error, "cannot watch the file; polling it"));
        Self { watcher: watcher.ok(), watched: BTreeSet::new() }
    }

    /// Watches the folders on the way to the file as it is now.
    fn follow(&mut self, file: &Path, seen: &Mutex<Seen>) {
        let chain = chain(file);
        let wanted: BTreeSet<_> =
            chain.iter().filter_map(|it| Some(it.parent()?.to_owned())).collect();
        let mut seen = seen.lock();
        if seen.chain.last() != chain.last() {
            (seen.is_open, seen.is_closed) = (false, false);
        }
        seen.chain = chain;
        drop(seen);

        let Some(watcher) = &mut self.watcher else { return };
        // A folder may have gone, or have been made again; polling covers what fails here.
        self.watched.difference(&wanted).for_each(|folder| drop(watcher.unwatch(folder)));
        wanted.iter().for_each(|folder| drop(watcher.watch(folder, RecursiveMode::NonRecursive)));
        self.watched = wanted;
    }
}

impl Seen {
    /// Returns whether the event concerns the file.
    fn note(&mut self, event: &notify::Event) -> bool {
        if !event.need_rescan() && !event.paths.iter().any(|path| self.chain.contains(path)) {
            return false;
        }
        match event.kind {
            EventKind::Modify(ModifyKind::Data(_)) => self.is_open = !self.is_closed,
            EventKind::Modify(ModifyKind::Metadata(_)) => {}
            EventKind::Access(AccessKind::Close(AccessMode::Write)) => {
                (self.is_open, self.is_closed) = (false, true);
            }
            // An open is no news, or reading the file would set off the next read.
            EventKind::Access(_) => {
                self.is_closed = false;
                return false;
            }
            _ => (self.is_open, self.is_closed) = (false, false),
        }
        self.events += 1;
        true
    }
}

/// Every link on the way to the file, and then the file or the first thing that is missing.
fn chain(file: &Path) -> Vec<PathBuf> {
    let mut rest = std::path::absolute(file).unwrap_or_else(|_| file.into());
    let (mut at, mut chain) = (PathBuf::new(), Vec::new());
    while chain.len() < MOST_LINKS {
        let mut parts = rest.components();
        match parts.next() {
            Some(Component::ParentDir) => drop(at.pop()),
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
