//! Knowing whether a file is still being written. Half of a file can be valid, and yet be wrong.

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use notify::event::{AccessKind, AccessMode, EventKind, ModifyKind};
use notify::{EventHandler, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use parking_lot::Mutex;
use tracing::warn;

use crate::net::descriptors::{Held, Use};

/// A set of folders whose events go to a handler, on a thread of the watcher's own.
pub struct Folders {
    watcher: Option<RecommendedWatcher>,
    watched: BTreeSet<PathBuf>,
    _descriptors: Held,
}

impl Folders {
    pub fn new(handler: impl EventHandler) -> Self {
        let kinds = EventKindMask::CORE | EventKindMask::ACCESS_OPEN | EventKindMask::ACCESS_CLOSE;
        let settings = notify::Config::default().with_event_kinds(kinds);
        let watcher = RecommendedWatcher::new(handler, settings);
        if let Err(error) = &watcher {
            warn!(%error, "cannot watch the file; polling it");
        }
        // A watcher has an inotify instance, an epoll set and an eventfd.
        let descriptors = Held::new(Use::Process, if watcher.is_ok() { 3 } else { 0 });
        Self { watcher: watcher.ok(), watched: BTreeSet::new(), _descriptors: descriptors }
    }

    pub fn set(&mut self, wanted: BTreeSet<PathBuf>) {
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

/// A file that somebody has open. Setting a file's time looks like a write but has no close, so a
/// write counts only after an open.
#[derive(Default)]
struct Opened {
    times: u32,
    is_written: bool,
}

impl Opened {
    fn note(&mut self, event: EventKind) {
        match event {
            EventKind::Access(AccessKind::Open(_)) => self.times = self.times.saturating_add(1),
            EventKind::Access(AccessKind::Close(AccessMode::Read)) if self.is_written => {}
            EventKind::Access(AccessKind::Close(AccessMode::Read)) => {
                self.times = self.times.saturating_sub(1)
            }
            EventKind::Modify(ModifyKind::Data(_)) => self.is_written = true,
            EventKind::Modify(ModifyKind::Metadata(_)) => {}
            // Its writer has closed it, or the name is another file's by now.
            _ => self.times = 0,
        }
    }
}

/// The writers of all the files in some folders.
#[derive(Default)]
pub struct Writers {
    /// `None` until there is something to watch, since a watcher takes a thread.
    folders: Mutex<Option<Folders>>,
    /// By the path with its links followed.
    by_file: Arc<Mutex<HashMap<PathBuf, Opened>>>,
}

impl Writers {
    /// Watches the folders in which these files truly lie.
    pub fn follow<'a>(&self, files: impl Iterator<Item = &'a Path>) {
        let folder_of = |file: &Path| Some(file.canonicalize().ok()?.parent()?.to_owned());
        let wanted: BTreeSet<_> = files.filter_map(folder_of).collect();
        self.by_file.lock().retain(|file, _| file.parent().is_some_and(|it| wanted.contains(it)));

        let by_file = self.by_file.clone();
        let handler = move |event: notify::Result<notify::Event>| {
            let Ok(event) = event else { return };
            let mut by_file = by_file.lock();
            // Events have been lost, and a close may be among them.
            if event.need_rescan() {
                by_file.clear();
            }
            for file in event.paths {
                let mut opened = by_file.remove(&file).unwrap_or_default();
                opened.note(event.kind);
                if opened.times > 0 {
                    by_file.insert(file, opened);
                }
            }
        };
        self.folders.lock().get_or_insert_with(|| Folders::new(handler)).set(wanted);
    }

    /// Those of `files` that have been written to, and not closed.
    pub fn still_open(&self, mut files: Vec<PathBuf>) -> Vec<PathBuf> {
        let is_open =
            |file: PathBuf| self.by_file.lock().get(&file).is_some_and(|it| it.is_written);
        files.retain(|file| file.canonicalize().is_ok_and(is_open));
        files
    }
}
