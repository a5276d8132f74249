//! The counters in Prometheus's text format.

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge, Histogram};
use prometheus_client::registry::Registry;

use super::Status;
use crate::config::Protocol;
use crate::pool::{BackendState, BackendView, CONNECT_BUCKETS, PoolView};
use crate::proxy::{DropReason, ListenerView, Refusal};
use crate::store::{StoreState, StoreView};
use crate::text::word;
use crate::traffic::Bytes;

pub fn render(status: Status) -> Result<String, fmt::Error> {
    let mut registry = Registry::with_prefix("ringway");
    registry.register_collector(Box::new(Snapshot(status)));
    let mut page = String::new();
    text::encode_registry(&mut page, &registry)?;
    Ok(page)
}

struct Snapshot(Status);

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Snapshot")
    }
}

type Labels = Vec<(&'static str, String)>;

/// One value of a metric, with any labels beyond its subject's own.
struct Sample {
    labels: Labels,
    value: u64,
}

/// A listener, a pool or a backend, with the labels that name it.
struct Subject<'a, T> {
    labels: Labels,
    view: &'a T,
}

struct Metric<T> {
    name: &'static str,
    kind: MetricType,
    help: &'static str,
    read: Read<T>,
}

type Read<T> = fn(&T) -> Vec<Sample>;

const fn gauge<T>(name: &'static str, help: &'static str, read: Read<T>) -> Metric<T> {
    Metric { name, kind: Gauge, help, read }
}

const fn counter<T>(name: &'static str, help: &'static str, read: Read<T>) -> Metric<T> {
    Metric { name, kind: Counter, help, read }
}

fn one(value: impl TryInto<u64>) -> Vec<Sample> {
    vec![Sample { labels: Labels::new(), value: value.try_into().unwrap_or(u64::MAX) }]
}

fn by<L: fmt::Display>(
    label: &'static str,
    values: impl IntoIterator<Item = (L, u64)>,
) -> Vec<Sample> {
    let sample =
        |(text, value): (L, u64)| Sample { labels: vec![(label, text.to_string())], value };
    values.into_iter().map(sample).collect()
}

fn directions(bytes: Bytes) -> Vec<Sample> {
    by("direction", [("from_client", bytes.from_client), ("to_client", bytes.to_client)])
}

#[rustfmt::skip]
const PROCESS: &[Metric<Status>] = &[
    gauge("build_info", "The version that is running.", |s| by("version", [(s.version, 1)])),
    gauge("start_time_seconds", "When the service started; upgrades do not change it.", |s| one(s.history.started_at)),
    gauge("config_generation", "Configurations applied.", |s| one(s.history.generation)),
    counter("reloads_total", "Reloads, by result.", |s| {
        by("result", [("applied", s.history.reloads_applied), ("rejected", s.history.reloads_rejected)])
    }),
    gauge("last_reload_successful", "Whether the last reload was applied.", |s| one(s.history.last_reload.ok)),
    gauge("last_reload_timestamp_seconds", "When the last reload was tried.", |s| one(s.history.last_reload.at)),
    counter("upgrades_total", "Upgrades completed.", |s| one(s.history.upgrades)),
    counter("log_lines_dropped_total", "Log lines that could not be written.", |s| {
        by("log", [("main", s.log_lines_dropped.main), ("access", s.log_lines_dropped.access)])
    }),
    gauge("descriptors_limit", "The limit on open file descriptors.", |s| one(s.descriptors.limit)),
    gauge("descriptors_used", "File descriptors, by what they are used for.", |s| {
        by("use", s.descriptors.used.iter().map(|(purpose, count)| (word(purpose), *count)))
    }),
    gauge("room_for_connections", "How many more clients the descriptors allow.", |s| one(s.descriptors.room_for_connections)),
    gauge("accepts_paused", "Whether new clients are left waiting for descriptors.", |s| one(s.pauses.accepts_paused)),
    counter("accept_pauses_total", "Times that a worker has paused its accepts.", |s| one(s.pauses.accept_pauses)),
    gauge("certificate_expiry_timestamp_seconds", "When what a TLS file holds expires.", |s| {
        by("file", s.certificates.iter().map(|(file, end)| (file, (*end).try_into().unwrap_or(0))))
    }),
];

#[rustfmt::skip]
const STORE: &[Metric<StoreView>] = &[
    gauge("store_up", "Whether this instance is in step with the store.", |s| one(s.state == StoreState::Up)),
    gauge("store_state", "1 for the state that the store is in.", |s| {
        by("state", StoreState::ALL.map(|state| (word(state), (s.state == state).into())))
    }),
    counter("store_outages_total", "Times that it was slow, gone, full or emptied.", |s| one(s.outages)),
];

#[rustfmt::skip]
const LISTENER: &[Metric<ListenerView>] = &[
    gauge("listener_connections_active", "Open connections.", |l| one(l.active)),
    counter("listener_connections_total", "Clients accepted.", |l| one(l.stats.connections)),
    counter("listener_refused_total", "Clients that got no backend, by reason.", |l| {
        by("reason", Refusal::ALL.map(|why| (word(why), l.stats.refused.get(&why).copied().unwrap_or(0))))
    }),
    counter("listener_bytes_total", "Bytes relayed.", |l| directions(l.bytes)),
    counter("listener_spliced_bytes_total", "Bytes relayed without a copy.", |l| one(l.bytes.spliced)),
    counter("listener_spills_total", "Clients sent past their backend for its load.", |l| one(l.stats.spills)),
    counter("listener_failovers_total", "Clients sent past a backend that was down or failed.", |l| one(l.stats.failovers)),
    counter("listener_connect_failures_total", "Failed attempts to reach a backend.", |l| one(l.stats.connect_failures)),
    counter("listener_tls_handshakes_total", "TLS handshakes completed with clients.", |l| {
        by("kind", [("full", l.stats.tls_handshakes.full), ("resumed", l.stats.tls_handshakes.resumed)])
    }),
];

#[rustfmt::skip]
const UDP_LISTENER: &[Metric<ListenerView>] = &[
    counter("listener_datagrams_total", "Datagrams that sessions have read.", |l| {
        by("direction", [("from_client", l.datagrams.from_client), ("to_client", l.datagrams.to_client)])
    }),
    counter("listener_dropped_total", "Datagrams dropped, by reason.", |l| {
        by("reason", DropReason::all().map(|why| (word(why), l.stats.dropped.get(&why).copied().unwrap_or(0))))
    }),
];

#[rustfmt::skip]
const POOL: &[Metric<PoolView>] = &[
    gauge("pool_queue_length", "Clients waiting for room.", |p| one(p.queue)),
    counter("pool_queued_total", "Clients that have had to wait.", |p| one(p.stats.queued)),
    counter("pool_retries_denied_total", "Retries past the budget.", |p| one(p.stats.retries_denied)),
    gauge("pool_sticky_keys", "Keys in the route table.", |p| one(p.sticky_keys)),
    gauge("pool_unresolved_names", "Host names with no address yet.", |p| one(p.unresolved.len())),
];

#[rustfmt::skip]
const BACKEND: &[Metric<BackendView>] = &[
    gauge("backend_state", "1 for the state that the backend is in.", |b| {
        by("state", BackendState::ALL.map(|state| (word(state), (b.state == state).into())))
    }),
    gauge("backend_connections_active", "Open connections, and those being made.", |b| one(b.active)),
    gauge("backend_connections_bound", "The load bound as it stands.", |b| b.bound.map(one).unwrap_or_default()),
    counter("backend_connections_total", "Connections made.", |b| one(b.stats.connections)),
    counter("backend_bytes_total", "Bytes relayed.", |b| directions(b.bytes)),
    counter("backend_spills_total", "Its clients that went elsewhere for its load.", |b| one(b.stats.spills)),
    counter("backend_connect_failures_total", "Connects for clients that failed.", |b| one(b.stats.connect_failures)),
    counter("backend_empty_closes_total", "Connections that it ended without a byte.", |b| one(b.stats.empty_closes)),
    counter("backend_unanswered_total", "Connections that ended otherwise with bytes to it and none from it.", |b| one(b.stats.unanswered)),
    counter("backend_check_failures_total", "Health checks that failed.", |b| one(b.stats.check_failures)),
    counter("backend_ejections_total", "Times that it was ejected.", |b| one(b.stats.ejections)),
];

impl Collector for Snapshot {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let status = &self.0;
        let label = |key, name: &str| (key, name.to_owned());
        let mut listeners = Vec::new();
        for (name, view) in &status.listeners {
            listeners.push(Subject { labels: vec![label("listener", name)], view });
        }
        let mut pools = Vec::new();
        let mut backends = Vec::new();
        for (pool, view) in &status.pools {
            pools.push(Subject { labels: vec![label("pool", pool)], view });
            for (name, view) in &view.backends {
                let labels = vec![label("pool", pool), label("backend", name)];
                backends.push(Subject { labels, view });
            }
        }

        encode(&mut encoder, PROCESS, &[Subject { labels: Labels::new(), view: status }])?;
        if let Some(view) = &status.store {
            encode(&mut encoder, STORE, &[Subject { labels: Labels::new(), view }])?;
        }
        encode(&mut encoder, LISTENER, &listeners)?;
        listeners.retain(|listener| listener.view.protocol == Protocol::Udp);
        encode(&mut encoder, UDP_LISTENER, &listeners)?;
        encode(&mut encoder, POOL, &pools)?;
        encode(&mut encoder, BACKEND, &backends)?;
        encode_connect_times(&mut encoder, &backends)
    }
}

fn encode<T>(
    encoder: &mut DescriptorEncoder,
    metrics: &[Metric<T>],
    subjects: &[Subject<T>],
) -> fmt::Result {
    for Metric { name, kind, help, read } in metrics {
        let mut family = encoder.encode_descriptor(name, help, None, *kind)?;
        for subject in subjects {
            for sample in read(subject.view) {
                let labels = [&subject.labels[..], &sample.labels].concat();
                // The crate writes OpenMetrics, where `_total` is on a counter's samples but not
                // on its name. Written like a gauge, it is on both, as every Prometheus expects.
                if labels.is_empty() {
                    family.encode_gauge(&sample.value)?;
                } else {
                    family.encode_family(&labels)?.encode_gauge(&sample.value)?;
                }
            }
        }
    }
    Ok(())
}

fn encode_connect_times(
    encoder: &mut DescriptorEncoder,
    backends: &[Subject<BackendView>],
) -> fmt::Result {
    let help = "How long connects took.";
    let mut family = encoder.encode_descriptor("backend_connect_seconds", help, None, Histogram)?;
    for backend in backends {
        let stats = &backend.view.stats;
        let slower = stats.connections - stats.connect_buckets.iter().sum::<u64>();
        let mut buckets: Vec<_> = CONNECT_BUCKETS.into_iter().zip(stats.connect_buckets).collect();
        buckets.push((f64::INFINITY, slower));
        let mut histogram = family.encode_family(&backend.labels)?;
        histogram.encode_histogram::<NoLabelSet>(
            stats.connect_seconds,
            stats.connections,
            &buckets,
            None,
        )?;
    }
    Ok(())
}
