//! Reading each file once, within limits, and reporting its faults at the setting that names it.

use std::collections::{HashMap, HashSet};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use zeroize::Zeroizing;

use super::Certificates;
use crate::clock::unix_seconds;
use crate::config::files::MAX_FILES;
use crate::config::source::read_file;
use crate::config::tls::FilePath;
use crate::config::validate::Scope;
use crate::text::{Escaped, reason};
use crate::tls::{ClientTrust, Identity, Pem, Revocations, Roots, SharedKeys, Unusable, Validity};

/// Of all the files together. A file counts again whenever something new is made of it.
const MAX_BYTES: usize = 256 << 20;
/// An end draws a warning this many seconds before, or a quarter of a short life before.
const NOTICE: i64 = 14 * 86_400;

/// What a file that does not exist is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Missing {
    Error,
    /// A configuration is often checked on another machine than the one that has its keys.
    Warning,
}

/// For reading the files of the running configuration again.
pub struct Renewal {
    pub running: Certificates,
    /// The files that a writer still has open.
    pub unfinished: Vec<PathBuf>,
}

/// What has been made of the files, by the paths of those that it was made of.
#[derive(Clone, Default)]
pub struct Parts {
    pub identities: Table<Vec<Arc<Identity>>>,
    /// The same for a file that was found in a folder or by a glob, and so may give none.
    pub listed_files: Table<Vec<Arc<Identity>>>,
    /// The identities of a whole folder or glob.
    pub listings: Table<Vec<Arc<Identity>>>,
    /// Those of no file are the system's.
    pub backend_roots: Table<Arc<Roots>>,
    pub client_roots: Table<Arc<Roots>>,
    pub revocations: Table<Arc<Revocations>>,
    pub client_trusts: Table<Arc<ClientTrust>>,
    pub ticket_keys: Table<Arc<SharedKeys>>,
}

type Table<T> = HashMap<Vec<PathBuf>, T>;

/// A file, and the place of the setting that names it.
#[derive(Clone, Copy)]
pub struct Named<'a> {
    pub path: &'a Path,
    pub at: &'a [&'a str],
}

pub struct Reader<'a> {
    pub folder: &'a Path,
    /// The files of authorities and revocation lists, with links followed. They may lie in a folder
    /// of certificates, and are then not to be served.
    pub authorities: HashSet<PathBuf>,
    pub found: Certificates,
    /// The clients' files that have been searched for lockouts, each with whether expiry was ignored.
    pub audited: HashSet<(Vec<PathBuf>, bool)>,
    missing: Missing,
    earlier: Certificates,
    unfinished: &'a [PathBuf],
    bytes_used: usize,
    sizes: HashMap<PathBuf, usize>,
    /// `None` for a file whose fault has been reported.
    pems: HashMap<PathBuf, Option<Rc<Pem>>>,
}

impl<'a> Reader<'a> {
    pub fn new(
        folder: &'a Path,
        missing: Missing,
        renewal: Option<&'a Renewal>,
        authorities: HashSet<PathBuf>,
    ) -> Self {
        Self {
            folder,
            authorities,
            found: Certificates::default(),
            audited: HashSet::new(),
            missing,
            earlier: renewal.map(|it| it.running.clone()).unwrap_or_default(),
            unfinished: renewal.map_or(&[], |it| &it.unfinished),
            bytes_used: 0,
            sizes: HashMap::new(),
            pems: HashMap::new(),
        }
    }

    /// Makes something of these files, unless another setting has asked for the same. If that fails
    /// in a renewal, what they gave last time stays, so that one bad file holds up no other.
    pub fn once<T: Clone>(
        &mut self,
        table: fn(&mut Parts) -> &mut Table<T>,
        paths: &[PathBuf],
        make: impl FnOnce(&mut Self) -> Option<T>,
    ) -> Option<T> {
        if let Some(known) = table(&mut self.found.parts).get(paths) {
            return Some(known.clone());
        }
        let part = make(self).or_else(|| {
            let kept = table(&mut self.earlier.parts).remove(paths)?;
            let ends =
                paths.iter().filter_map(|path| self.earlier.expiries.remove_entry(&shown(path)));
            self.found.expiries.extend(ends);
            Some(kept)
        })?;
        table(&mut self.found.parts).insert(paths.into(), part.clone());
        Some(part)
    }

    /// Whether the running configuration serves a certificate from this listed file.
    pub fn was_serving(&self, paths: &[PathBuf]) -> bool {
        self.earlier.parts.listed_files.get(paths).is_some_and(|it| !it.is_empty())
    }

    /// Whether the running configuration has found certificates in a folder at this path.
    pub fn was_listing(&self, paths: &[PathBuf]) -> bool {
        self.earlier.parts.listings.contains_key(paths)
    }

    pub fn path(&self, file: &FilePath) -> PathBuf {
        self.folder.join(&file.0)
    }

    /// Its bytes count toward the limit at each call, since something is then made of them.
    pub fn pem(&mut self, named: Named, scope: &mut Scope) -> Option<Rc<Pem>> {
        if let Some(known) = self.pems.get(named.path).cloned() {
            self.count_again(&[named.path.into()], named, scope)?;
            return known;
        }
        if self.pems.len() == MAX_FILES {
            let limit = format!("the limit is {MAX_FILES}");
            scope.bad_value(named.at, "there are too many certificate files".into(), limit);
            return None;
        }
        let pem = self.bytes(named, scope).map(|bytes| Pem::read(&bytes));
        let pem = pem.and_then(|pem| self.usable(pem, named, scope)).map(Rc::new);
        self.pems.insert(named.path.into(), pem.clone());
        pem
    }

    /// Counts those of these files that have been read before.
    pub fn count_again(
        &mut self,
        paths: &[PathBuf],
        named: Named,
        scope: &mut Scope,
    ) -> Option<()> {
        self.count(paths.iter().filter_map(|path| self.sizes.get(path)).sum(), named, scope)
    }

    /// `None` past the limit.
    pub fn count(&mut self, bytes: usize, named: Named, scope: &mut Scope) -> Option<()> {
        let was_within = self.bytes_used <= MAX_BYTES;
        self.bytes_used += bytes;
        if self.bytes_used <= MAX_BYTES {
            return Some(());
        }
        if was_within {
            let limit = format!("the limit is {} MiB, over all their uses", MAX_BYTES >> 20);
            scope.bad_value(named.at, "the certificate files are too large".into(), limit);
        }
        None
    }

    pub fn bytes(&mut self, named: Named, scope: &mut Scope) -> Option<Zeroizing<Vec<u8>>> {
        let file = shown(named.path);
        if self.unfinished.iter().any(|path| path == named.path) {
            self.found.files.note_unread(named.path);
            let message = format!("{file} is still being written");
            scope.bad_value(named.at, message, "it applies when its writer closes it");
            return None;
        }
        self.found.files.note(named.path);
        // Past the limit, nothing more is read.
        self.count(0, named, scope)?;
        let error = match read_file(named.path).map(Zeroizing::new) {
            Ok(bytes) => {
                self.sizes.insert(named.path.into(), bytes.len());
                self.count(bytes.len(), named, scope)?;
                return Some(bytes);
            }
            Err(error) => error,
        };
        let message = format!("cannot read {file}: {}", reason(&error));
        match error.kind() {
            ErrorKind::NotFound => {
                let mend = "ringway needs it to start or reload";
                self.report_missing(named.at, message, mend, scope);
            }
            ErrorKind::PermissionDenied => {
                let mend = "give it to the group that ringway runs as, with mode 640";
                scope.bad_value(named.at, message, mend);
            }
            _ => scope.bad_value(named.at, message, "name a regular file"),
        }
        None
    }

    pub fn report_missing(&self, at: &[&str], message: String, mend: &str, scope: &mut Scope) {
        match self.missing {
            Missing::Error => scope.bad_value(at, message, mend),
            Missing::Warning => scope.warn(at, message, mend),
        }
    }

    pub fn usable<T>(
        &self,
        read: Result<T, Unusable>,
        named: Named,
        scope: &mut Scope,
    ) -> Option<T> {
        let report = |Unusable { reason, mend }| {
            scope.bad_value(named.at, format!("{} {reason}", shown(named.path)), mend);
        };
        read.map_err(report).ok()
    }

    /// Keeps the file's end for the metric, and warns if that is near.
    pub fn note_end(&mut self, validity: Option<Validity>, named: Named, scope: &mut Scope) {
        let Some(Validity { from, until }) = validity else { return };
        let file = shown(named.path);
        let now = unix_seconds() as i64;
        if now > until {
            scope.warn(named.at, format!("{file} expired on {}", date(until)), "renew it");
        } else if now < from {
            let message = format!("{file} is not valid before {}", date(from));
            scope.warn(named.at, message, "check this machine's clock");
        } else if until - now < NOTICE.min((until - from) / 4) {
            scope.warn(named.at, format!("{file} expires on {}", date(until)), "renew it");
        }
        let end = self.found.expiries.entry(file).or_insert(until);
        *end = until.min(*end);
    }
}

pub fn shown(path: &Path) -> String {
    Escaped(path.as_os_str().as_encoded_bytes()).to_string()
}

fn date(unix_seconds: i64) -> impl std::fmt::Display {
    const END_OF_9999: i64 = 253_402_300_799;
    let since = Duration::from_secs(unix_seconds.clamp(0, END_OF_9999) as u64);
    humantime::format_rfc3339_seconds(UNIX_EPOCH + since)
}
