//! The files that a configuration names, and how to tell that one has changed.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// The watcher looks at each, again and again.
pub const MAX_FILES: usize = 20_000;

/// Two of these are equal if the file was left alone in between. Links are followed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stat {
    device: u64,
    inode: u64,
    size: u64,
    changed_seconds: i64,
    changed_nanoseconds: i64,
}

impl Stat {
    /// `None` while there is no file.
    pub fn of(file: &Path) -> Option<Self> {
        let metadata = file.metadata().ok()?;
        Some(Self {
            device: metadata.dev(),
            inode: metadata.ino(),
            size: metadata.size(),
            changed_seconds: metadata.ctime(),
            changed_nanoseconds: metadata.ctime_nsec(),
        })
    }
}

/// Several certificate files, named at once.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Listing {
    Folder(PathBuf),
    Glob(String),
}

impl Listing {
    /// `None` if `written` names a single file, as it does if there is one of that very name.
    pub fn of(folder: &Path, written: &Path) -> Option<Self> {
        let path = folder.join(written);
        if path.exists() {
            return path.is_dir().then_some(Self::Folder(path));
        }
        let pattern = Path::new(&glob::Pattern::escape(folder.to_str()?)).join(written);
        let is_glob = written.to_str()?.contains(['*', '?', '[']);
        is_glob.then(|| Self::Glob(pattern.to_string_lossy().into()))
    }

    /// By name. Hidden files and folders are left out, since editors and Kubernetes keep their own there.
    fn paths(&self) -> io::Result<Vec<PathBuf>> {
        let ends_in = |path: &Path, endings: &[&str]| {
            path.extension()
                .is_some_and(|it| endings.iter().any(|end| it.eq_ignore_ascii_case(end)))
        };
        let found: Box<dyn Iterator<Item = _>> = match self {
            Self::Folder(folder) => {
                let paths = folder.read_dir()?.map(|entry| entry.map(|entry| entry.path()));
                let is_certificate = move |it: &PathBuf| ends_in(it, &["pem", "crt", "cer"]);
                Box::new(paths.filter(move |path| path.as_ref().map_or(true, is_certificate)))
            }
            // It would follow links round in circles.
            Self::Glob(pattern) if pattern.contains("**") => {
                return Err(io::Error::other("`**` is not supported"));
            }
            Self::Glob(pattern) => {
                let visible = glob::MatchOptions {
                    require_literal_leading_dot: true,
                    ..glob::MatchOptions::new()
                };
                let paths = glob::glob_with(pattern, visible)
                    .map_err(|error| io::Error::other(error.msg))?;
                Box::new(paths.map(|path| path.map_err(io::Error::from)))
            }
        };
        let is_hidden = |path: &Path| {
            path.file_name().is_some_and(|it| it.as_encoded_bytes().starts_with(b"."))
        };
        let shown =
            found.filter(|path| !path.as_ref().is_ok_and(|it| is_hidden(it) || it.is_dir()));
        // One more than the limit, so that the reader reports it.
        let mut paths: Vec<_> = shown.take(MAX_FILES + 1).collect::<io::Result<_>>()?;
        paths.sort();
        Ok(paths)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Files {
    /// Each as it was just before it was read.
    stats: BTreeMap<PathBuf, Option<Stat>>,
    listings: BTreeSet<Listing>,
}

impl Files {
    pub(super) fn note(&mut self, path: &Path) {
        self.stats.entry(path.into()).or_insert_with(|| Stat::of(path));
    }

    /// From now on the file counts as changed, whatever it is like.
    pub fn note_unread(&mut self, path: &Path) {
        self.stats.insert(path.into(), None);
    }

    /// Returns its files.
    pub(super) fn note_listing(&mut self, listing: Listing) -> io::Result<Vec<PathBuf>> {
        let paths = listing.paths();
        self.listings.insert(listing);
        paths.iter().flatten().for_each(|path| self.note(path));
        paths
    }

    pub fn is_empty(&self) -> bool {
        self.stats.is_empty() && self.listings.is_empty()
    }

    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.stats.keys().map(PathBuf::as_path)
    }

    /// The same files as they are now, and those that have joined a listing since.
    pub fn now(&self) -> Self {
        let mut now = Self::default();
        self.paths().for_each(|path| now.note(path));
        self.listings.iter().for_each(|listing| drop(now.note_listing(listing.clone())));
        now
    }

    pub fn changed_since(&self, earlier: &Self) -> Vec<PathBuf> {
        let changed =
            self.stats.iter().filter(|(path, stat)| earlier.stats.get(*path) != Some(stat));
        changed.map(|(path, _)| path.clone()).collect()
    }

    /// Those of both. Where both have a file, `later` knows better.
    pub fn with(&self, later: &Self) -> Self {
        let mut both = self.clone();
        both.stats.extend(later.stats.clone());
        both.listings.extend(later.listings.clone());
        both
    }

    /// Whether a file that both have is not the same, or the same listings have other files.
    pub fn differ_from(&self, other: &Self) -> bool {
        let has_listings = !self.listings.is_empty() && self.listings == other.listings;
        (has_listings && self.stats.len() != other.stats.len())
            || self
                .stats
                .iter()
                .any(|(path, stat)| other.stats.get(path).is_some_and(|it| it != stat))
    }
}
