//! A snapshot of the counters. Its fields are those of `status --json`.

use std::collections::{BTreeMap, HashSet};
use std::fmt;
use std::sync::Arc;

use serde::Serialize;

use super::{History, Running};
use crate::config::Protocol;
use crate::log::{self, Dropped, Event};
use crate::net::descriptors::{self, DescriptorsView};
use crate::pool::{BackendView, PoolView};
use crate::proxy::{ListenerView, PausesView};
use crate::store::StoreView;
use crate::text::{count, row, table, word};

#[derive(Serialize)]
pub struct Status {
    pub pid: u32,
    pub version: &'static str,
    pub file: String,
    pub workers: usize,
    pub stopping: bool,
    #[serde(flatten)]
    pub history: History,
    pub log_lines_dropped: Dropped,
    pub descriptors: DescriptorsView,
    #[serde(flatten)]
    pub pauses: PausesView,
    pub store: Option<StoreView>,
    pub listeners: BTreeMap<Arc<str>, ListenerView>,
    pub pools: BTreeMap<Arc<str>, PoolView>,
    /// When what each TLS file holds expires, in seconds since 1970.
    pub certificates: BTreeMap<String, i64>,
    /// A sentence for each certificate in a `client_ca` or a `ca` that let nobody in when it was read.
    pub certificate_lockouts: Vec<String>,
    pub events: Vec<Event>,
}

impl Status {
    pub fn of(running: &Running) -> Self {
        let listeners = running.listeners.all();
        let listeners = listeners.map(|(name, it, gone)| {
            (name.clone(), ListenerView { removed: gone.is_some(), ..it.view() })
        });
        Self {
            pid: std::process::id(),
            version: env!("CARGO_PKG_VERSION"),
            file: running.loaded.source.name().into(),
            workers: running.workers,
            stopping: running.is_stopping,
            history: running.history.clone(),
            log_lines_dropped: log::dropped(),
            descriptors: descriptors::view(),
            pauses: PausesView::now(),
            store: running.store.as_ref().map(|store| store.view()),
            listeners: listeners.collect(),
            pools: running.pools.all().map(|(name, pool, _)| (name.clone(), pool.view())).collect(),
            certificates: running.loaded.certificates.expiries.clone(),
            certificate_lockouts: running.loaded.certificates.lockouts.clone(),
            events: log::recent_events(),
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { pid, version, file, history, .. } = self;
        let workers = count(self.workers, "worker");
        let generation = history.generation;
        let stopping = if self.stopping { ", stopping" } else { "" };
        writeln!(f, "ringway {version}, pid {pid}, {workers}{stopping}")?;
        writeln!(f, "generation {generation} of {file}")?;
        write_descriptors(f, &self.descriptors)?;
        if self.pauses.accepts_paused {
            writeln!(f, "ACCEPTS ARE PAUSED: new clients wait until file descriptors are free")?;
        }
        if let Some(error) = &history.last_reload.error {
            writeln!(f, "THE LAST RELOAD WAS REJECTED: {error}")?;
        }
        self.certificate_lockouts
            .iter()
            .try_for_each(|lockout| writeln!(f, "warning: {lockout}"))?;
        if let Some(StoreView { url, prefix, state, reason, .. }) = &self.store {
            let reason = reason.as_ref().map(|reason| format!(" ({reason})")).unwrap_or_default();
            writeln!(f, "store {url}, prefix {prefix}: {}{reason}", word(state))?;
        }

        let titles = ["LISTENER", "ADDRESS", "KEY", "ACTIVE", "TOTAL", "REFUSED", "IN", "OUT"];
        let mut rows = vec![row(titles)];
        rows.extend(self.listeners.iter().map(|(name, listener)| listener_row(name, listener)));
        write!(f, "\n{}", table(&rows, 3))?;
        self.listeners.iter().try_for_each(|(name, listener)| write_drops(f, name, listener))?;
        self.pools.iter().try_for_each(|(name, pool)| write_pool(f, name, pool))
    }
}

fn write_descriptors(f: &mut fmt::Formatter<'_>, view: &DescriptorsView) -> fmt::Result {
    let used: u64 = view.used.values().sum();
    let room = count(view.room_for_connections as usize, "more connection");
    writeln!(f, "{used} of {} file descriptors in use, with room for {room}", view.limit)
}

/// Under the table, as few listeners have any.
fn write_drops(f: &mut fmt::Formatter<'_>, name: &str, listener: &ListenerView) -> fmt::Result {
    let dropped = &listener.stats.dropped;
    if dropped.is_empty() {
        return Ok(());
    }
    let reasons: Vec<_> = dropped.iter().map(|(why, n)| format!("{n} {}", word(why))).collect();
    writeln!(f, "{name} has dropped datagrams: {}", reasons.join(", "))
}

fn listener_row(name: &str, listener: &ListenerView) -> Vec<String> {
    let prefix = if listener.protocol == Protocol::Udp { "udp:" } else { "" };
    let addresses: Vec<_> = listener.listen.iter().map(|at| format!("{prefix}{at}")).collect();
    vec![
        name.to_string(),
        match (listener.removed, listener.tls) {
            (true, _) => "(removed)".into(),
            (_, true) => format!("{} (tls)", addresses.join(" ")),
            _ => addresses.join(" "),
        },
        word(listener.key).to_string(),
        listener.active.to_string(),
        listener.stats.connections.to_string(),
        listener.stats.refused.values().sum::<u64>().to_string(),
        size(listener.bytes.from_client),
        size(listener.bytes.to_client),
    ]
}

fn write_pool(f: &mut fmt::Formatter<'_>, name: &str, pool: &PoolView) -> fmt::Result {
    let connections = count(pool.active as usize, "connection");
    write!(f, "\npool {name}: {}, {connections}", pool.algorithm)?;
    if pool.queue > 0 {
        write!(f, ", {} queued", pool.queue)?;
    }
    if pool.sticky_keys > 0 {
        write!(f, ", {} sticky", pool.sticky_keys)?;
    }
    let titles = [
        "BACKEND",
        "STATE",
        "WEIGHT",
        "ACTIVE",
        "BOUND",
        "CAP",
        "TOTAL",
        "SPILLS",
        "FAILS",
        "EMPTY",
        "UNANSWERED",
        "IN",
        "OUT",
    ];
    let mut rows = vec![row(titles)];
    rows.extend(pool.backends.iter().map(|(name, backend)| backend_row(name, backend)));
    write!(f, "\n{}", table(&rows, 2))?;
    write_names(f, pool)
}

/// Under the table, whose columns a reason would stretch.
fn write_names(f: &mut fmt::Formatter<'_>, pool: &PoolView) -> fmt::Result {
    for name in &pool.unresolved {
        let reason = pool.name_errors.get(name).map_or("no answer yet", |reason| reason);
        writeln!(f, "{name} is not resolved: {reason}")?;
    }
    let unresolved: HashSet<_> = pool.unresolved.iter().collect();
    for (name, reason) in pool.name_errors.iter().filter(|(name, _)| !unresolved.contains(name)) {
        writeln!(f, "{name} may be out of date: {reason}")?;
    }
    for name in &pool.dormant_drains {
        writeln!(f, "{name} is not in the pool now, but stays drained until you enable it")?;
    }
    Ok(())
}

fn backend_row(name: &str, backend: &BackendView) -> Vec<String> {
    let or_dash = |number: Option<u64>| number.map_or("-".into(), |number| number.to_string());
    let reason = backend.reason.as_ref().map(|reason| format!(" ({reason})"));
    vec![
        backend_title(name, backend),
        format!("{}{}", word(backend.state), reason.unwrap_or_default()),
        ((backend.weight * 100.0).round() / 100.0).to_string(),
        backend.active.to_string(),
        or_dash(backend.bound),
        or_dash(backend.max_connections.map(u64::from)),
        backend.stats.connections.to_string(),
        backend.stats.spills.to_string(),
        backend.stats.connect_failures.to_string(),
        backend.stats.empty_closes.to_string(),
        backend.stats.unanswered.to_string(),
        size(backend.bytes.from_client),
        size(backend.bytes.to_client),
    ]
}

/// Its name, with what that does not tell.
fn backend_title(name: &str, backend: &BackendView) -> String {
    let address = backend.address.to_string();
    let mut notes = Vec::new();
    if address != name {
        notes.push(address.as_str());
    }
    if backend.backup {
        notes.push("backup");
    }
    if notes.is_empty() { name.into() } else { format!("{name} ({})", notes.join(", ")) }
}

fn size(bytes: u64) -> String {
    match bytes.checked_ilog(1024).unwrap_or(0) as usize {
        0 => format!("{bytes}B"),
        power => {
            let unit = ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power - 1];
            format!("{:.1}{unit}", bytes as f64 / 1024_f64.powi(power as i32))
        }
    }
}
