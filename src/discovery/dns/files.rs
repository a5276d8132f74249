//! The machine's files about names, read again whenever they change.

use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use tokio::sync::Mutex;

use super::Failure;
use super::hosts::Hosts;
use super::resolv_conf::{Overrides, ResolvConf};
use super::threads::Threads;
use crate::text::reason;

const HOSTS: &str = "/etc/hosts";
const RESOLV_CONF: &str = "/etc/resolv.conf";
/// Lists that block advertisers reach a few megabytes.
const MAX_FILE_SIZE: u64 = 64 << 20;
/// Two writes this close together may leave the same time on a file.
const CLOCK_GRAIN: Duration = Duration::from_secs(2);

static LATEST: Mutex<Option<Files>> = Mutex::const_new(None);
static READER: Threads = Threads::at_most(1);

#[derive(Clone)]
pub struct Files {
    pub hosts: Arc<Hosts>,
    pub resolv_conf: Arc<ResolvConf>,
    hosts_stamp: Option<Stamp>,
    read_at: Instant,
}

impl Files {
    /// The files as they are now. Callers that come together share one reading.
    pub async fn current() -> Result<Self, Failure> {
        let asked_at = Instant::now();
        let mut latest = LATEST.lock().await;
        if let Some(files) = latest.as_ref().filter(|files| files.read_at >= asked_at) {
            return Ok(files.clone());
        }
        let before = latest.clone();
        let files = READER.run(move || Self::read(before)).await?;
        *latest = Some(files.clone());
        Ok(files)
    }

    fn read(before: Option<Self>) -> Result<Self, Failure> {
        let read_at = Instant::now();
        let hosts_stamp = Stamp::of(HOSTS);
        let hosts = match before {
            Some(it) if hosts_stamp.is_some() && it.hosts_stamp == hosts_stamp => it.hosts,
            _ => Arc::new(Hosts::parse(&text_of(HOSTS)?)),
        };
        let resolv_conf = ResolvConf::parse(&text_of(RESOLV_CONF)?, &Overrides::of_process());
        Ok(Self { hosts, resolv_conf: Arc::new(resolv_conf), hosts_stamp, read_at })
    }
}

/// What tells one version of a file from another.
#[derive(Clone, PartialEq)]
struct Stamp {
    inode: u64,
    size: u64,
    modified: SystemTime,
}

impl Stamp {
    /// `None` while the file is too new for its stamp to be trusted.
    fn of(path: &str) -> Option<Self> {
        let metadata = fs::metadata(path).ok()?;
        let modified = metadata.modified().ok()?;
        let is_new = modified.elapsed().is_ok_and(|age| age < CLOCK_GRAIN);
        (!is_new).then(|| Self { inode: metadata.ino(), size: metadata.len(), modified })
    }
}

/// A file that is absent or forbidden is empty. One that only cannot be read just now is not.
fn text_of(path: &str) -> Result<String, Failure> {
    use ErrorKind::{IsADirectory, NotFound, PermissionDenied};
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| file.take(MAX_FILE_SIZE).read_to_end(&mut bytes)) {
        Err(error) if !matches!(error.kind(), NotFound | PermissionDenied | IsADirectory) => {
            Err(Failure::Other(format!("cannot read {path}: {}", reason(&error))))
        }
        _ => Ok(String::from_utf8_lossy(&bytes).into_owned()),
    }
}
