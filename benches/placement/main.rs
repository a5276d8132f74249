//! The time to build each layout, and to choose with it.

use std::hint::black_box;
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use criterion::{BatchSize, Bencher, BenchmarkId, Criterion, criterion_group, criterion_main};
use ringway::internals::{Acquired, Algorithm, Client, Config, Pool, PoolSpec, Source, Time, md5};

#[global_allocator]
static ALLOCATOR: &stats_alloc::StatsAlloc<std::alloc::System> = &stats_alloc::INSTRUMENTED_SYSTEM;

const SIZES: [usize; 3] = [10, 1000, 10_000];

fn algorithms() -> impl Iterator<Item = Algorithm> {
    Algorithm::HASHING.into_iter().chain([
        Algorithm::RoundRobin,
        Algorithm::LeastConn,
        Algorithm::Random,
        Algorithm::First,
    ])
}

/// `more` gives each backend's further settings.
fn spec(algorithm: Algorithm, count: usize, more: impl Fn(usize) -> &'static str) -> PoolSpec {
    let entry =
        |n: usize| format!("{{address: 127.1.{}.{}:7000, {}}}", n / 250, 1 + n % 250, more(n));
    let backends = (0..count).map(entry).collect::<Vec<_>>().join(", ");
    let yaml = format!(
        "listeners: {{l: {{listen: 1, pool: p}}}}\npools: {{p: {{algorithm: {algorithm}, backends: [{backends}]}}}}"
    );
    PoolSpec::new(
        Config::parse(Source::new("", yaml.as_bytes())).unwrap().config.pools["p"].clone(),
        None,
    )
}

fn pool(spec: PoolSpec) -> Arc<Pool> {
    Pool::new("p".into(), spec, Vec::new(), Time(0))
}

/// Enough different keys that they reach all of a ring, and no branch predictor learns them.
fn keys() -> impl FnMut() -> [u8; 14] {
    let mut rng = fastrand::Rng::with_seed(1);
    let keys: Vec<[u8; 14]> =
        (0..1 << 16).map(|_| std::array::from_fn(|_| rng.alphanumeric() as u8)).collect();
    let mut next = 0;
    move || {
        next += 1;
        keys[next % (1 << 16)]
    }
}

/// The lock, the hash, the search, the bound and the count.
fn choose(pool: &Arc<Pool>, key: &[u8]) -> impl Sized + use<> {
    match pool.acquire(Some(key), &mut Client::new(Time(0)), &|| Waker::noop().clone(), Time(0)) {
        Ok(Acquired::Lease(lease)) => lease,
        _ => panic!("the pool has no room"),
    }
}

/// Leases are given back between batches, off the clock.
fn time<T>(bench: &mut Bencher, mut work: impl FnMut() -> T) {
    bench.iter_batched(|| (), |()| work(), BatchSize::NumIterations(100));
}

fn against_md5(criterion: &mut Criterion) {
    let (mut group, mut key) = (criterion.benchmark_group("ketama among 1000"), keys());
    group.bench_function("MD5 of the key alone", |bench| time(bench, || md5(black_box(&key()))));

    let loaded = |more: fn(usize) -> &'static str, connections: usize| {
        let pool = pool(spec(Algorithm::Ketama, 1000, more));
        let take = |n: usize| choose(&pool, &n.to_le_bytes());
        ((0..connections).map(take).collect::<Vec<_>>(), pool)
    };
    let cases = [
        ("all up", loaded(|_| "", 50_000)),
        ("90% down", loaded(|n| if n % 10 == 0 { "" } else { "down: true" }, 50_000)),
        ("90% full", loaded(|n| if n % 10 == 0 { "" } else { "max_connections: 1" }, 2500)),
    ];
    for (name, (_held, pool)) in &cases {
        let region = stats_alloc::Region::new(ALLOCATOR);
        (0..100_000).for_each(|_| drop(choose(pool, &key())));
        assert_eq!(region.change().allocations, 0, "a choice allocates");
        group.bench_function(*name, |bench| time(bench, || choose(pool, &key())));
    }
}

fn look_up(criterion: &mut Criterion) {
    let (mut group, mut key) = (criterion.benchmark_group("choose"), keys());
    for (algorithm, count) in
        algorithms().flat_map(|algorithm| SIZES.map(|count| (algorithm, count)))
    {
        let pool = std::cell::LazyCell::new(|| pool(spec(algorithm, count, |_| "")));
        group.bench_function(BenchmarkId::new(algorithm.to_string(), count), |bench| {
            let pool = &*pool;
            time(bench, || choose(pool, &key()));
        });
    }
}

/// The time between two clients, when one thread or two bring them as fast as they can.
fn two_threads(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("choose and release among 1000");
    let algorithms =
        [Algorithm::Ketama, Algorithm::Rendezvous, Algorithm::RoundRobin, Algorithm::LeastConn];
    for algorithm in algorithms {
        let pool = pool(spec(algorithm, 1000, |_| ""));
        for threads in [1, 2] {
            let mut keys: Vec<_> = (0..threads).map(|_| keys()).collect();
            let mut run = |choices: u64| {
                let started = Instant::now();
                std::thread::scope(|scope| {
                    for key in &mut keys {
                        let pool = &pool;
                        scope.spawn(move || {
                            (0..choices / threads).for_each(|_| drop(choose(pool, &key())))
                        });
                    }
                });
                started.elapsed()
            };
            let id = BenchmarkId::new(algorithm.to_string(), format!("{threads} threads"));
            group.bench_function(id, |bench| bench.iter_custom(&mut run));
        }
    }
}

fn build(criterion: &mut Criterion) {
    let ring = spec(Algorithm::Ketama, 10_000, |_| "");
    let (points, bytes) = ring.layout().and_then(|it| it.ring_size()).unwrap();
    println!("a ring of 10,000 backends takes {:.1} bytes a point", bytes as f64 / points as f64);
    let mut group = criterion.benchmark_group("build");
    group.sample_size(10).sampling_mode(criterion::SamplingMode::Flat);
    for (algorithm, count) in
        algorithms().flat_map(|algorithm| SIZES.map(|count| (algorithm, count)))
    {
        let settings = std::cell::LazyCell::new(|| spec(algorithm, count, |_| "").settings);
        group.bench_function(BenchmarkId::new(algorithm.to_string(), count), |bench| {
            let settings = &*settings;
            bench.iter(|| pool(PoolSpec::new(settings.clone(), None)));
        });
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default().warm_up_time(Duration::from_millis(100)).measurement_time(Duration::from_millis(400)).nresamples(2000);
    targets = against_md5, look_up, two_threads, build
}
criterion_main!(benches);
