//! The rounds in which subjects take turns at the workloads.

mod growth;

use std::io::IsTerminal;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use anyhow::Result;
use rustix::thread::{CpuSet, sched_getaffinity};

use crate::Args;
use crate::configs::Plan;
use crate::engine::{Endpoint, Engine, Load, Sample, Transport};
use crate::reloads::{Reloads, Witness};
use crate::report::Report;
use crate::rows::{self, Listener, Measure, Workload};
use crate::subject::{BASELINE, DIRECT, Kind, Program, RINGWAY, Subject, pin};
use crate::support::stream::SetOnDrop;
use crate::support::{BINARY, free_address, stolen};
use crate::tls::Credentials;

/// A round of latency is this many times as long as the others, since a tail takes many samples.
const LATENCY_ROUND: u32 = 3;

struct Suite<'a> {
    args: &'a Args,
    engine: Engine,
    credentials: Credentials,
    /// The proxy's core comes first, and the load's last.
    cores: Vec<usize>,
    connections: u64,
    started: u32,
    report: Report,
}

pub fn run(args: &Args, descriptors: u64) -> Result<Report> {
    let allowed = sched_getaffinity(None)?;
    let cores: Vec<_> = (0..CpuSet::MAX_CPU).filter(|core| allowed.is_set(*core)).collect();
    let report = Report::new(args.rounds, args.round, cores.len());
    pin(&cores[cores.len() - 1..]);
    let connections = (descriptors.saturating_sub(500) / 2).min(9000);
    let (engine, credentials) = (Engine::new(), Credentials::new()?);
    let mut suite = Suite { args, engine, credentials, cores, connections, started: 0, report };

    let (began, stolen_before) = (Instant::now(), stolen());
    let programs = suite.programs()?;
    for transport in [Transport::Tcp, Transport::Tls, Transport::Udp] {
        let mut workloads = rows::chosen(&args.rows);
        workloads.retain(|it| it.listener.transport() == transport);
        if !workloads.is_empty() {
            suite.run_all(&workloads, transport, &programs)?;
        }
    }
    progress("");
    let share = (stolen() - stolen_before) as f64 / began.elapsed().as_millis() as f64;
    if share > 0.01 {
        let percent = 100.0 * share;
        let note =
            format!("the hypervisor took {percent:.0}% of a core, which blurs the latencies");
        suite.report.notes.push(note);
    }
    Ok(suite.report)
}

fn progress(text: &str) {
    if std::io::stderr().is_terminal() {
        eprint!("\r\x1b[K{text}");
    } else if text.ends_with(" 1") {
        eprintln!("{}", text.trim_end_matches(", round 1"));
    }
}

impl Suite<'_> {
    /// Finds whatever is installed, and notes what is not. ringway comes first.
    fn programs(&mut self) -> Result<Vec<Program>> {
        let ringway = Program { name: RINGWAY.into(), kind: Kind::Ringway, binary: BINARY.into() };
        let direct = Program { name: DIRECT.into(), kind: Kind::Direct, ..ringway.clone() };
        let mut programs = vec![ringway, direct];
        let baseline = self.args.baseline.iter().map(|binary| (BASELINE.into(), binary));
        let others = self.args.also.iter().map(|binary| (binary.display().to_string(), binary));
        for (name, binary) in baseline.chain(others) {
            anyhow::ensure!(binary.is_file(), "there is no file {}", binary.display());
            let binary = std::path::absolute(binary)?;
            programs.push(Program { name, binary, kind: Kind::Ringway });
        }
        let peers = [
            ("HAProxy", Kind::Haproxy { is_tuned: false }, "haproxy"),
            ("HAProxy tuned", Kind::Haproxy { is_tuned: true }, "haproxy"),
            ("nginx", Kind::Nginx { is_lean: false }, "nginx"),
            ("nginx lean", Kind::Nginx { is_lean: true }, "nginx"),
            ("Envoy", Kind::Envoy, "envoy"),
        ];
        for (name, kind, file) in peers {
            match Program::find(name, kind, file) {
                _ if self
                    .args
                    .without
                    .iter()
                    .any(|word| name.to_lowercase().contains(&word.to_lowercase())) => {}
                Some(program) => programs.push(program),
                None => self
                    .report
                    .notes
                    .push(format!("{name} was not found: there is no `{file}` on the PATH")),
            }
        }
        Ok(programs)
    }

    /// Each transport has processes of its own, so that no row pays for what it does not use.
    fn run_all(
        &mut self,
        workloads: &[&Workload],
        transport: Transport,
        all: &[Program],
    ) -> Result<()> {
        let (mut programs, mut subjects) = (Vec::new(), Vec::new());
        for program in all.iter().filter(|it| it.speaks(transport)) {
            match self.introduce(program, transport) {
                Ok(subject) => {
                    subjects.push(subject);
                    programs.push(program);
                }
                Err(error) => {
                    self.report.count_errors(&program.name, 1);
                    self.report.note(format!("{} is left out: {error:#}", program.name));
                }
            }
        }
        for workload in workloads {
            self.engine.tls = Some(self.credentials.client(workload.listener));
            self.note_stock_handshakes(workload, &subjects)?;
            match workload.measure {
                Measure::Under(load) => self.compare(workload, load, &mut subjects),
                Measure::DuringReloads(load) => self.compare_reloads(workload, load, &mut subjects),
                Measure::Memory | Measure::Scaling => {}
            }
        }
        drop(subjects);
        programs.retain(|it| it.kind != Kind::Direct);
        for workload in workloads {
            self.engine.tls = Some(self.credentials.client(workload.listener));
            match workload.measure {
                Measure::Memory => self.weigh_all(workload, &programs)?,
                Measure::Scaling => self.scale(&all[0])?,
                Measure::Under(_) | Measure::DuringReloads(_) => {}
            }
        }
        Ok(())
    }

    /// A stock client leaves each subject a choice, and the row means little without knowing it.
    fn note_stock_handshakes(&mut self, workload: &Workload, subjects: &[Subject]) -> Result<()> {
        let listener = workload.listener;
        if matches!(listener, Listener::StockTls | Listener::StockTlsWithGroups) {
            for subject in subjects {
                let (credentials, front) =
                    (&self.credentials, subject.plan.endpoint(listener).address);
                let agreed = self.engine.serve_during(|| credentials.probe(listener, front))?;
                self.report
                    .note(format!("in {}, {} agreed on {agreed}", workload.id, subject.name));
            }
        }
        Ok(())
    }

    fn introduce(&mut self, program: &Program, transport: Transport) -> Result<Subject> {
        let subject = self.start(program, |plan| plan.transport = transport)?;
        let version = program.version().filter(|_| program.kind != Kind::Direct);
        self.report.introduce(&program.name, version);
        if transport == Transport::Tls {
            let (credentials, front) = (&self.credentials, subject.plan.tls);
            let agreed = self.engine.serve_during(|| credentials.probe(Listener::Tls, front))?;
            if program.name == RINGWAY {
                self.credentials.tickets = agreed.tickets;
            }
            let agreed = agreed.to_string();
            if self.report.tls.values().any(|other| *other != agreed) {
                self.report.note("the subjects' TLS differs, so its rows are not fair".into());
            }
            self.report.tls.insert(program.name.clone(), agreed);
        }
        Ok(subject)
    }

    fn start(&mut self, program: &Program, adjust: impl FnOnce(&mut Plan)) -> Result<Subject> {
        // Each has backends of its own, so that none meets another's closed connections.
        self.started += 1;
        let mut plan = Plan {
            transport: Transport::Tcp,
            by_ip: free_address(),
            by_line: free_address(),
            tls: free_address(),
            tls_with_groups: (program.name == RINGWAY).then(free_address),
            udp: free_address(),
            one_query: free_address(),
            backends: self.backends(3),
            weight: 1,
            connections: self.connections,
            workers: 1,
            checked: Vec::new(),
        };
        adjust(&mut plan);
        if plan.transport == Transport::Udp {
            plan.backends.iter().for_each(|backend| self.engine.serve_udp(*backend));
        }
        let cores = &self.cores[..plan.workers.min(self.cores.len())];
        let subject = Subject::start(program, plan, &self.credentials, cores)?;
        self.engine.idle(Duration::from_millis(100));
        Ok(subject)
    }

    fn backends(&self, count: u32) -> Vec<SocketAddr> {
        let first = 0x7F80_0001 + ((self.started % 127) << 16);
        (first..first + count).map(|ip| (Ipv4Addr::from(ip), self.engine.port).into()).collect()
    }

    fn sample(&mut self, load: Load, subject: &Subject, to: Endpoint, length: Duration) -> Sample {
        let processes = subject.processes();
        let cpu = || processes.iter().map(|process| process.cpu()).sum();
        let sample = self.engine.run(load, to, cpu, |elapsed| elapsed >= length);
        self.report.count_errors(&subject.name, sample.tally.errors);
        sample
    }

    /// Runs the rounds, and records them. `sample` gives nothing for a subject that sits out.
    fn take_turns(
        &mut self,
        workload: &Workload,
        load: Load,
        subjects: &mut [Subject],
        mut sample: impl FnMut(&mut Self, &mut Subject, Duration) -> Option<Sample>,
    ) {
        let is_latency = matches!(load, Load::Paced { .. });
        let length = self.args.round * if is_latency { LATENCY_ROUND } else { 1 };
        let mut samples: Vec<_> = subjects.iter().map(|_| Vec::new()).collect();
        for round in 0..self.args.rounds as usize {
            progress(&format!("{}, round {}", workload.name, round + 1));
            // The order turns, so that nobody always follows the same neighbour.
            for turn in 0..subjects.len() {
                let index = (round + turn) % subjects.len();
                samples[index].extend(sample(self, &mut subjects[index], length));
            }
        }
        for (subject, rounds) in subjects.iter().zip(samples) {
            self.report.record(workload, load, &subject.name, &rounds);
        }
    }

    fn compare(&mut self, workload: &Workload, load: Load, subjects: &mut [Subject]) {
        let sample = |suite: &mut Self, subject: &mut Subject, length| {
            Some(suite.sample(load, subject, subject.endpoint(workload.listener)?, length))
        };
        if matches!(load, Load::Bulk { .. }) {
            self.engine.check_every_byte(true);
            for subject in subjects.iter_mut() {
                sample(self, subject, Duration::from_millis(50));
            }
            self.engine.check_every_byte(false);
        }
        self.take_turns(workload, load, subjects, sample);
    }

    fn compare_reloads(&mut self, workload: &Workload, load: Load, subjects: &mut [Subject]) {
        let mut witnesses = std::collections::HashMap::new();
        for subject in subjects.iter_mut().filter(|it| it.kind != Kind::Direct) {
            if let Some(witness) = self.engine.serve_during(|| Witness::find(subject)) {
                witnesses.insert(subject.name.clone(), witness);
            } else {
                self.report.count_errors(&subject.name, 1);
                self.report.note(format!("a reload of {} moved no client", subject.name));
            }
        }
        self.take_turns(workload, load, subjects, |suite, subject, length| {
            if subject.kind == Kind::Direct {
                return Some(suite.sample(load, subject, subject.plan.by_ip.into(), length));
            }
            let witness = *witnesses.get(&subject.name)?;
            Some(suite.sample_with_reloads(load, subject, witness, length))
        });
    }

    fn sample_with_reloads(
        &mut self,
        load: Load,
        subject: &mut Subject,
        witness: Witness,
        length: Duration,
    ) -> Sample {
        let (to, stop) = (subject.plan.by_ip, AtomicBool::new(false));
        let (sample, Reloads { made, seen }) = std::thread::scope(|scope| {
            // Writing a file can take long enough to show in the latencies, so it has its own thread.
            let reloads = scope.spawn(|| witness.reload_until(&stop, subject));
            let stops = SetOnDrop(&stop);
            // Processes that end in a reload take their time with them, so none is counted.
            let sample = self.engine.run(load, to, || 0, |elapsed| elapsed >= length);
            drop(stops);
            (sample, self.engine.serve_during(|| reloads.join().unwrap()))
        });
        self.report.count_errors(&subject.name, sample.tally.errors + made - seen);
        let total = self.report.reloads.entry(subject.name.clone()).or_default();
        total.made += made;
        total.seen += seen;
        sample
    }
}
