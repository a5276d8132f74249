//! The results, as tables.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use serde::Serialize;

use crate::engine::{Load, Sample};
use crate::support::markdown;

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Table {
    Cpu,
    Latency,
    Memory,
    Rate,
    Scaling,
}

impl Table {
    pub fn title(self) -> &'static str {
        match self {
            Self::Cpu => "Proxy CPU: µs for an operation, or for a MiB of bulk",
            Self::Latency => "Latency in µs, at 10,000 round trips a second",
            Self::Memory => "Resident bytes for each connection",
            Self::Rate => {
                "Thousands of operations a second, or GiB a second; the load side can be the limit"
            }
            Self::Scaling => "ringway against itself",
        }
    }
}

#[derive(Serialize)]
pub struct Row {
    pub table: Table,
    pub name: String,
    /// Each column's value in each round.
    pub rounds: BTreeMap<String, Vec<f64>>,
    pub medians: BTreeMap<String, f64>,
    pub lead: Option<Lead>,
}

/// The best peer's cost over ringway's, taken round by round.
#[derive(Serialize)]
pub struct Lead {
    pub peer: String,
    pub median: f64,
    pub quartiles: [f64; 2],
}

#[derive(Serialize)]
pub struct Report {
    pub method: String,
    pub subjects: Vec<String>,
    versions: BTreeMap<String, String>,
    pub rows: Vec<Row>,
    errors: BTreeMap<String, u64>,
    pub notes: Vec<String>,
}

const SCALING: [&str; 5] =
    ["CPU, round trip", "CPU, new connection", "k round trips/s", "p50 µs", "p99 µs"];

fn quantile(values: &[f64], share: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    let at = share * (sorted.len() - 1) as f64;
    (sorted[at.floor() as usize] + sorted[at.ceil() as usize]) / 2.0
}

/// Three significant digits, at least.
pub fn figure(value: f64) -> String {
    format!("{value:.*}", if value < 10.0 { 2 } else { usize::from(value < 100.0) })
}

impl Sample {
    fn cpu_for_each(&self, unit: f64) -> f64 {
        self.cpu as f64 / 1000.0 / (self.tally.operations.max(1) as f64 / unit)
    }

    fn rate(&self, unit: f64) -> f64 {
        self.tally.operations as f64 / unit / self.seconds
    }

    fn latency(&self, share: f64) -> f64 {
        self.tally.nanoseconds.value_at_quantile(share) as f64 / 1000.0
    }
}

impl Report {
    pub fn new(rounds: u32, round: Duration, cores: usize) -> Self {
        let read = |path| std::fs::read_to_string(path).unwrap_or_default();
        let cpus = read("/proc/cpuinfo");
        let model = cpus
            .lines()
            .find_map(|line| Some(line.strip_prefix("model name")?.split_once(": ")?.1));
        let (model, kernel) =
            (model.unwrap_or("unknown processor"), read("/proc/sys/kernel/osrelease"));
        let user = if rustix::process::geteuid().is_root() { "root" } else { "an ordinary user" };
        let kernel = kernel.split(['-', '\n']).next().unwrap_or_default();
        let method = format!(
            "Medians of {rounds} rounds of {round:?}; {model}, {cores} cores, Linux {kernel}, as {user}"
        );
        let notes = (cores < 2)
            .then(|| "with one core, the proxy and the load compete".into())
            .into_iter()
            .collect();
        Self {
            method,
            subjects: Vec::new(),
            versions: BTreeMap::new(),
            rows: Vec::new(),
            errors: BTreeMap::new(),
            notes,
        }
    }

    pub fn introduce(&mut self, name: &str, version: Option<String>) {
        self.subjects.push(name.into());
        self.versions.extend(version.map(|version| (name.into(), version)));
    }

    pub fn count_errors(&mut self, subject: &str, errors: u64) {
        *self.errors.entry(subject.into()).or_default() += errors;
    }

    pub fn errors_of(&self, subject: &str) -> u64 {
        self.errors.get(subject).copied().unwrap_or(0)
    }

    pub fn record(&mut self, name: &str, load: Load, subject: &str, sample: &Sample) {
        if let Load::Paced { .. } = load {
            for (label, share) in [("p50", 0.5), ("p99", 0.99), ("p99.9", 0.999)] {
                let name = format!("{label} {}", name.trim_start_matches("latency "));
                self.add(Table::Latency, &name, subject, sample.latency(share));
            }
            return;
        }
        let (unit, many) =
            if let Load::Bulk { .. } = load { (1 << 20, 1 << 30) } else { (1, 1000) };
        if subject != "direct" {
            self.add(Table::Cpu, name, subject, sample.cpu_for_each(unit.into()));
        }
        self.add(Table::Rate, name, subject, sample.rate(many.into()));
    }

    pub fn record_scaling(&mut self, name: &str, load: Load, sample: &Sample) {
        let values = match load {
            Load::RoundTrips { .. } => {
                vec![(0, sample.cpu_for_each(1.0)), (2, sample.rate(1000.0))]
            }
            Load::Connects { .. } => vec![(1, sample.cpu_for_each(1.0))],
            _ => vec![(3, sample.latency(0.5)), (4, sample.latency(0.99))],
        };
        values
            .into_iter()
            .for_each(|(column, value)| self.add(Table::Scaling, name, SCALING[column], value));
    }

    pub fn add(&mut self, table: Table, name: &str, column: &str, value: f64) {
        let index =
            self.rows.iter().position(|row| row.table == table && row.name == name).unwrap_or_else(
                || {
                    self.rows.push(Row {
                        table,
                        name: name.into(),
                        rounds: BTreeMap::new(),
                        medians: BTreeMap::new(),
                        lead: None,
                    });
                    self.rows.len() - 1
                },
            );
        let row = &mut self.rows[index];
        let rounds = row.rounds.entry(column.into()).or_default();
        rounds.push(value);
        row.medians.insert(column.into(), quantile(rounds, 0.5));
        row.lead = row.lead().filter(|_| table != Table::Rate);
    }
}

impl Row {
    fn lead(&self) -> Option<Lead> {
        let own = self.rounds.get("ringway")?;
        let peers =
            self.rounds.iter().filter(|(name, _)| !["ringway", "direct"].contains(&name.as_str()));
        let leads = peers.map(|(peer, theirs)| {
            let ratios: Vec<f64> =
                theirs.iter().zip(own).map(|(theirs, own)| theirs / own).collect();
            let [low, median, high] = [0.25, 0.5, 0.75].map(|share| quantile(&ratios, share));
            Lead { peer: peer.clone(), median, quartiles: [low, high] }
        });
        leads.min_by(|a, b| a.median.total_cmp(&b.median))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for table in [Table::Cpu, Table::Latency, Table::Memory, Table::Rate, Table::Scaling] {
            let rows: Vec<_> = self.rows.iter().filter(|row| row.table == table).collect();
            let known = self.subjects.iter().map(String::as_str).chain(SCALING);
            let columns: Vec<_> =
                known.filter(|it| rows.iter().any(|row| row.medians.contains_key(*it))).collect();
            let lead_title =
                rows.iter().any(|row| row.lead.is_some()).then_some("best peer / ringway");
            let mut lines = vec![
                [""].iter().chain(&columns).copied().chain(lead_title).map(String::from).collect(),
            ];
            for row in &rows {
                let values = columns
                    .iter()
                    .map(|it| row.medians.get(*it).map_or("-".into(), |value| figure(*value)));
                let lead = lead_title.map(|_| match &row.lead {
                    Some(Lead { median, quartiles: [low, high], .. }) if low < high => {
                        format!("{median:.2} ({low:.2}-{high:.2})")
                    }
                    Some(lead) => format!("{:.2}", lead.median),
                    None => "-".into(),
                });
                lines.push([row.name.clone()].into_iter().chain(values).chain(lead).collect());
            }
            if !rows.is_empty() {
                write!(f, "\n{}\n\n{}", table.title(), markdown(&lines))?;
            }
        }
        let versions: Vec<_> =
            self.versions.iter().map(|(name, version)| format!("{name} {version}")).collect();
        let errors: Vec<_> =
            self.errors.iter().map(|(name, count)| format!("{name} {count}")).collect();
        writeln!(
            f,
            "\n{}.\nA ratio above 1 is a lead; its quartiles are in brackets.",
            self.method
        )?;
        writeln!(f, "Versions: {}.\nErrors: {}.", versions.join(", "), errors.join(", "))?;
        self.notes.iter().try_for_each(|note| writeln!(f, "Note: {note}."))
    }
}
