//! The pool's part of the hand-over format, in which an upgrade passes state to the new process.
//!
//! **Every name in this file is part of that format**, which other releases read and write. Only
//! add fields that may be missing, and that an older release can ignore. No live type is written
//! as it is, so the rest of the pool can be renamed freely. `tests/recorded` has samples.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::ops::Not;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::clock::Time;
use crate::config::Endpoint;
use crate::traffic::Bytes;

/// Loads are left out: they follow from the leases.
#[derive(Serialize, Deserialize)]
pub struct SavedState {
    pub answers: Vec<(SavedHost, Vec<SavedAnswer>)>,
    /// The names of the drained backends, which is all that the first release has.
    pub drains: BTreeSet<Arc<str>>,
    /// By entry. If this is there, `drains` is not read.
    pub drain_rules: Option<BTreeMap<Arc<str>, Vec<SavedRule>>>,
    /// The commands that the rules follow from.
    pub drain_commands: Option<SavedCommands>,
    #[serde(default)]
    pub has_store: bool,
    #[serde(default)]
    pub expected: Vec<SavedReservation>,
    #[serde(default)]
    pub is_starting: bool,
    pub budget: SavedBudget,
    pub stats: SavedPoolStats,
    pub backends: Vec<SavedBackend>,
}

#[derive(Serialize, Deserialize)]
pub struct SavedHost {
    pub name: Arc<str>,
    pub port: Option<u16>,
}

#[derive(Serialize, Deserialize)]
pub struct SavedAnswer {
    pub id: Arc<str>,
    pub address: SocketAddr,
    pub weight: u32,
    pub backup: bool,
}

#[derive(Serialize, Deserialize)]
pub struct SavedRule {
    pub scope: SavedScope,
    pub action: SavedAction,
    pub typed: Arc<str>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SavedScope {
    Entry,
    Label(Arc<str>),
    Address(#[serde(with = "SavedEndpoint")] Endpoint),
}

#[derive(Serialize, Deserialize, PartialEq)]
#[serde(rename_all = "snake_case")]
pub enum SavedAction {
    Drain,
    Enable,
}

#[derive(Serialize, Deserialize)]
pub struct SavedCommands {
    pub by_entry: BTreeMap<Arc<str>, Vec<SavedCommand>>,
}

#[derive(Serialize, Deserialize)]
pub struct SavedCommand {
    pub rule: SavedRule,
    pub version: u64,
    pub given_at: Option<Time>,
}

/// A client that `rebalance` has closed, with the `id` of the backend that it is expected on.
#[derive(Serialize, Deserialize)]
pub struct SavedReservation {
    pub key: SavedDigest,
    pub until: Time,
    pub backend: usize,
}

/// The high and the low half of a key's MD5, read as a little-endian number.
pub type SavedDigest = (u64, u64);

/// Each pair is the count of this window, and that of the one before.
#[derive(Serialize, Deserialize)]
pub struct SavedBudget {
    pub window_start: Time,
    pub connections: [u64; 2],
    pub retries: [u64; 2],
}

#[derive(Serialize, Deserialize)]
pub struct SavedPoolStats {
    pub queued: u64,
    pub retries_denied: u64,
}

#[derive(Serialize, Deserialize)]
pub struct SavedBackend {
    /// What leases and reservations call it.
    pub id: usize,
    pub entry: Arc<str>,
    pub name: Arc<str>,
    #[serde(with = "SavedEndpoint")]
    pub address: Endpoint,
    /// The label and the tier are read only for a removed backend. The file gives the others theirs.
    pub label: Option<Arc<str>>,
    #[serde(default)]
    pub backup: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub former_label: Option<Arc<str>>,
    pub life: SavedLife,
    #[serde(with = "SavedBytes")]
    pub bytes: Bytes,
    #[serde(default)]
    pub epoch: u32,
}

#[derive(Serialize, Deserialize)]
pub struct SavedLife {
    #[serde(flatten)]
    pub machine: SavedMachine,
    pub meter: Time,
    #[serde(default)]
    pub connected_at: Time,
    #[serde(default)]
    pub replied_at: Time,
    #[serde(default)]
    pub refused_at: Time,
    pub stats: SavedBackendStats,
}

/// What the operator wants of the backend is left out: it follows from the file and the drains.
#[derive(Serialize, Deserialize)]
pub struct SavedMachine {
    pub checks: SavedChecks,
    pub ejection: SavedEjection,
    pub warming_since: Option<Time>,
    pub draining_since: Option<Time>,
    pub reason: Option<Arc<str>>,
}

#[derive(Serialize, Deserialize)]
pub struct SavedChecks {
    pub verdict: SavedVerdict,
    pub streak: u32,
    #[serde(default)]
    pub unproven: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SavedVerdict {
    Assumed,
    Pending,
    Up,
    Down,
}

#[derive(Serialize, Deserialize)]
pub struct SavedEjection {
    pub stage: SavedStage,
    pub failures: u32,
    #[serde(default)]
    pub refusals: u32,
    #[serde(default)]
    pub silences: u32,
    pub repeats: u32,
    pub returned_at: Time,
    #[serde(default)]
    pub called_early: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SavedStage {
    In,
    OutUntil(Time),
    Due,
    OnTrial,
}

#[derive(Serialize, Deserialize)]
pub struct SavedBackendStats {
    pub connections: u64,
    pub spills: u64,
    pub connect_failures: u64,
    #[serde(default)]
    pub empty_closes: u64,
    #[serde(default)]
    pub unanswered: u64,
    pub check_failures: u64,
    pub ejections: u64,
    pub connect_seconds: f64,
    pub connect_buckets: [u64; 8],
}

/// A sticky key, its backend's label, when it was last touched, and its stamp if it is shared.
#[derive(Serialize, Deserialize)]
pub struct SavedRoute(
    pub(super) SavedDigest,
    pub(super) Arc<str>,
    pub(super) Time,
    #[serde(default, skip_serializing_if = "Option::is_none")] pub(super) Option<SavedStamp>,
);

#[derive(Serialize, Deserialize)]
pub struct SavedStamp {
    /// A little-endian number.
    pub version: [u8; 6],
    pub origin: SavedOrigin,
    pub standing: SavedStanding,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SavedOrigin {
    Placed,
    Moved,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SavedStanding {
    Chosen,
    Queued,
    Doubted,
    Stored,
}

/// The lease of a connection that is being handed over. It names its backend by `id`, so it can be
/// restored only together with its pool.
#[derive(Serialize, Deserialize)]
pub struct SavedLease {
    pub(super) backend: usize,
    pub(super) why: SavedWhy,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) route: Option<SavedDigest>,
    #[serde(default, skip_serializing_if = "Not::not")]
    pub(super) moves_route: bool,
    #[serde(default, skip_serializing_if = "Not::not")]
    pub(super) trial: bool,
    #[serde(default, skip_serializing_if = "Not::not")]
    pub(super) evicted: bool,
}

/// The lease of an established connection. It names its backend in full, so the new process can
/// count it at any time, even while the connection is still in the old one.
#[derive(Serialize, Deserialize)]
pub struct SavedEstablished {
    #[serde(flatten)]
    pub(super) backend: BackendName,
    pub(super) epoch: u32,
    pub(super) why: SavedWhy,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) route: Option<SavedDigest>,
}

/// What a backend is called in any process, at any time.
#[derive(Serialize, Deserialize)]
pub struct BackendName {
    pub(super) entry: Arc<str>,
    #[serde(with = "SavedEndpoint")]
    pub(super) address: Endpoint,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SavedWhy {
    Home,
    Spilled,
    FailedOver,
    Sticky,
    Balanced,
}

/// A client that is still searching for a backend.
#[derive(Serialize, Deserialize)]
pub struct SavedClient {
    pub(super) tried: Vec<SavedAttempt>,
    pub(super) waits_until: Option<Time>,
    #[serde(default)]
    pub(super) has_queued: bool,
    #[serde(default)]
    pub(super) is_retrying: bool,
    #[serde(default)]
    pub(super) resumes_at: Time,
    #[serde(default)]
    pub(super) next_round_at: Time,
}

#[derive(Serialize, Deserialize)]
pub struct SavedAttempt {
    #[serde(flatten)]
    pub backend: BackendName,
    pub backup: bool,
}

// These two spell out the format of types from outside the pool. If a live name changes, they no
// longer compile, and need `#[serde(rename)]` to keep the old one.

#[derive(Serialize, Deserialize)]
#[serde(remote = "Endpoint", rename_all = "snake_case")]
enum SavedEndpoint {
    Tcp(SocketAddr),
    Udp(SocketAddr),
    Unix(Arc<Path>),
    Abstract(Arc<str>),
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Bytes")]
struct SavedBytes {
    from_client: u64,
    to_client: u64,
    spliced: u64,
}
