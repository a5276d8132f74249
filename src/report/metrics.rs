//! The counters in Prometheus's text format.

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge, Histogram};
use prometheus_client::registry::Registry;

use super::Status;
use crate::pool::{BackendState, BackendView, CONNECT_BUCKETS, PoolView};
use crate::proxy::{ListenerView, Refusal};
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
/// The values of one metric for one subject, with any labels beyond the subject's own.
type Samples = Vec<(Labels, u64)>;

/// A name, a type, a help text, and how to read it.
struct Metric<T>(&'static str, MetricType, &'static str, fn(&T) -> Samples);

fn one(value: impl TryInto<u64>) -> Samples {
    vec![(Labels::new(), value.try_into().unwrap_or(u64::MAX))]
}

fn by<L: fmt::Display>(label: &'static str, values: impl IntoIterator<Item = (L, u64)>) -> Samples {
    values.into_iter().map(|(text, value)| (vec![(label, text.to_string())], value)).collect()
}

fn directions(bytes: Bytes) -> Samples {
    by("direction", [("from_client", bytes.from_client), ("to_client", bytes.to_client)])
}

#[rustfmt::skip]
const PROCESS: &[Metric<Status>] = &[
    Metric("build_info", Gauge, "The version that is running.", |s| by("version", [(s.version, 1)])),
    Metric("start_time_seconds", Gauge, "When the service started; upgrades do not change it.", |s| one(s.history.started_at)),
    Metric("config_generation", Gauge, "Configurations applied.", |s| one(s.history.generation)),
    Metric("reloads_total", Counter, "Reloads, by result.", |s| {
        by("result", [("applied", s.history.reloads_applied), ("rejected", s.history.reloads_rejected)])
    }),
    Metric("last_reload_successful", Gauge, "Whether the last reload was applied.", |s| one(s.history.last_reload.ok)),
    Metric("last_reload_timestamp_seconds", Gauge, "When the last reload was tried.", |s| one(s.history.last_reload.at)),
    Metric("upgrades_total", Counter, "Upgrades completed.", |s| one(s.history.upgrades)),
    Metric("log_lines_dropped_total", Counter, "Log lines that could not be written.", |s| {
        by("log", [("main", s.log_lines_dropped.main), ("access", s.log_lines_dropped.access)])
    }),
];

#[rustfmt::skip]
const LISTENER: &[Metric<ListenerView>] = &[
    Metric("listener_connections_active", Gauge, "Open connections.", |l| one(l.active)),
    Metric("listener_connections_total", Counter, "Clients accepted.", |l| one(l.stats.connections)),
    Metric("listener_refused_total", Counter, "Clients that got no backend, by reason.", |l| {
        by("reason", Refusal::ALL.map(|why| (word(why), l.stats.refused.get(&why).copied().unwrap_or(0))))
    }),
    Metric("listener_bytes_total", Counter, "Bytes relayed.", |l| directions(l.bytes)),
    Metric("listener_spliced_bytes_total", Counter, "Bytes relayed without a copy.", |l| one(l.bytes.spliced)),
    Metric("listener_spills_total", Counter, "Clients sent past their backend for its load.", |l| one(l.stats.spills)),
    Metric("listener_failovers_total", Counter, "Clients sent past a backend that was down or failed.", |l| one(l.stats.failovers)),
    Metric("listener_connect_failures_total", Counter, "Failed attempts to reach a backend.", |l| one(l.stats.connect_failures)),
];

#[rustfmt::skip]
const POOL: &[Metric<PoolView>] = &[
    Metric("pool_queue_length", Gauge, "Clients waiting for room.", |p| one(p.queue)),
    Metric("pool_queued_total", Counter, "Clients that have had to wait.", |p| one(p.stats.queued)),
    Metric("pool_retries_denied_total", Counter, "Retries past the budget.", |p| one(p.stats.retries_denied)),
    Metric("pool_sticky_keys", Gauge, "Keys in the route table.", |p| one(p.sticky_keys)),
    Metric("pool_unresolved_names", Gauge, "Host names with no address yet.", |p| one(p.unresolved.len())),
];

#[rustfmt::skip]
const BACKEND: &[Metric<BackendView>] = &[
    Metric("backend_state", Gauge, "1 for the state that the backend is in.", |b| {
        by("state", BackendState::ALL.map(|state| (word(state), (b.state == state).into())))
    }),
    Metric("backend_connections_active", Gauge, "Open connections, and those being made.", |b| one(b.active)),
    Metric("backend_connections_bound", Gauge, "The load bound as it stands.", |b| b.bound.map(one).unwrap_or_default()),
    Metric("backend_connections_total", Counter, "Connections made.", |b| one(b.stats.connections)),
    Metric("backend_bytes_total", Counter, "Bytes relayed.", |b| directions(b.bytes)),
    Metric("backend_spills_total", Counter, "Its clients that went elsewhere for its load.", |b| one(b.stats.spills)),
    Metric("backend_connect_failures_total", Counter, "Connects for clients that failed.", |b| one(b.stats.connect_failures)),
    Metric("backend_check_failures_total", Counter, "Health checks that failed.", |b| one(b.stats.check_failures)),
    Metric("backend_ejections_total", Counter, "Times that it was ejected.", |b| one(b.stats.ejections)),
];

impl Collector for Snapshot {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let Status { listeners, pools, .. } = &self.0;
        let label = |key, name: &str| (key, name.to_owned());
        let listeners = listeners.iter().map(|(name, it)| (vec![label("listener", name)], it));
        let backends = pools.iter().flat_map(|(pool, it)| {
            let labels = move |name| vec![label("pool", pool), label("backend", name)];
            it.backends.iter().map(move |(name, backend)| (labels(name), backend))
        });
        let backends: Vec<_> = backends.collect();
        let pools = pools.iter().map(|(name, pool)| (vec![label("pool", name)], pool));

        encode(&mut encoder, PROCESS, &[(Labels::new(), &self.0)])?;
        encode(&mut encoder, LISTENER, &listeners.collect::<Vec<_>>())?;
        encode(&mut encoder, POOL, &pools.collect::<Vec<_>>())?;
        encode(&mut encoder, BACKEND, &backends)?;

        let help = "How long connects took.";
        let mut times =
            encoder.encode_descriptor("backend_connect_seconds", help, None, Histogram)?;
        for (labels, BackendView { stats, .. }) in &backends {
            let mut buckets: Vec<_> =
                CONNECT_BUCKETS.into_iter().zip(stats.connect_buckets).collect();
            buckets.push((f64::MAX, stats.connections - stats.connect_buckets.iter().sum::<u64>()));
            let (sum, count) = (stats.connect_seconds, stats.connections);
            times
                .encode_family(labels)?
                .encode_histogram::<NoLabelSet>(sum, count, &buckets, None)?;
        }
        Ok(())
    }
}

fn encode<T>(
    encoder: &mut DescriptorEncoder,
    metrics: &[Metric<T>],
    subjects: &[(Labels, &T)],
) -> fmt::Result {
    for Metric(name, kind, help, read) in metrics {
        let mut family = encoder.encode_descriptor(name, help, None, *kind)?;
        for (labels, subject) in subjects {
            for (more, value) in read(subject) {
                // The crate writes OpenMetrics, where `_total` is on a counter's samples but not
                // on its name. Written like a gauge, it is on both, as every Prometheus expects.
                match [&labels[..], &more].concat() {
                    labels if labels.is_empty() => family.encode_gauge(&value)?,
                    labels => family.encode_family(&labels)?.encode_gauge(&value)?,
                }
            }
        }
    }
    Ok(())
}
