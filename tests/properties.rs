//! Seeded property tests of placement and of the parsers.

#[path = "fuzz/checks.rs"]
mod checks;

use std::path::Path;

use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use ringway::internals::{
    Acquired, Algorithm, Client, Config, Layout, Member, Pool, PoolSpec, Source, Time,
};

fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

fn members() -> impl Strategy<Value = Vec<Member>> {
    let member = |(name, weight): (String, u32)| Member { name: name.into(), weight };
    btree_map("[a-c0-2.:]{1,6}", 1..4_u32, 2..12)
        .prop_map(move |all| all.into_iter().map(member).collect())
        .prop_shuffle()
}

/// Rings, and rendezvous: those in which a key's order does not depend on who else is there.
fn consistent() -> impl Strategy<Value = Algorithm> {
    select(Vec::from_iter(
        Algorithm::HASHING.into_iter().filter(|it| it.is_ring() || *it == Algorithm::Rendezvous),
    ))
}

fn place(
    algorithm: Algorithm,
    members: &[Member],
    usable: impl Fn(&Member) -> bool,
) -> Vec<Option<String>> {
    let layout = Layout::new(algorithm, 40, members.into()).unwrap();
    let find = |key: String| layout.find(layout.locate(key.as_bytes()), |at| usable(&members[at]));
    (0..300).map(|key| Some(members[find(format!("key-{key}"))?].name.to_string())).collect()
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn list_order_does_not_matter(algorithm in prop_oneof![9 => consistent(), 1 => Just(Algorithm::Maglev)], members in members()) {
        let mut sorted = members.clone();
        sorted.sort_by(|a, b| a.name.cmp(&b.name));
        let usable = |member: &Member| member.name != sorted[0].name;
        prop_assert_eq!(place(algorithm, &members, |_| true), place(algorithm, &sorted, |_| true));
        prop_assert_eq!(place(algorithm, &members, usable), place(algorithm, &sorted, usable));
    }

    /// Read backwards, this is also: adding a backend moves keys only to it.
    #[test]
    fn removing_a_backend_moves_only_its_keys_and_is_the_same_as_its_being_down(algorithm in consistent(), members in members()) {
        let (all, fewer) = (place(algorithm, &members, |_| true), place(algorithm, &members[1..], |_| true));
        prop_assert!(all.iter().zip(&fewer).all(|(was, is)| was == is || was.as_deref() == Some(&*members[0].name)));
        prop_assert_eq!(place(algorithm, &members, |it| *it != members[0]), fewer);
    }

    #[test]
    fn adding_a_backend_or_weight_moves_keys_only_to_it(algorithm in consistent(), members in members()) {
        let mut heavier = members.clone();
        heavier[0].weight += 1;
        let stages = [&members[1..], &members, &heavier].map(|members| place(algorithm, members, |_| true));
        for pair in stages.windows(2) {
            prop_assert!(pair[0].iter().zip(&pair[1]).all(|(was, is)| was == is || is.as_deref() == Some(&*members[0].name)));
        }
    }

    #[test]
    fn every_order_reaches_the_last_usable_backend(algorithm in select(&Algorithm::HASHING[..]), members in members()) {
        let only = Some(members[0].name.to_string());
        prop_assert!(place(algorithm, &members, |it| *it == members[0]).iter().all(|found| *found == only));
        prop_assert!(place(algorithm, &members, |_| false).iter().all(Option::is_none));
    }

    #[test]
    fn the_bound_is_never_passed(
        algorithm in prop_oneof![consistent(), select(vec![Algorithm::Maglev, Algorithm::NginxModulo, Algorithm::Random])],
        members in members(),
        (hundredths, headroom) in (100..300_u64, 0..3_u64),
        steps in vec((0..6_u8, proptest::option::weighted(0.3, any::<Index>())), 1..300),
    ) {
        let entries: Vec<_> = members.iter().map(|it| format!("{{address: 127.0.0.1:9, name: '{}', weight: {}}}", it.name, it.weight)).collect();
        let yaml = format!(
            "listeners: {{l: {{listen: 1, pool: p}}}}\npools: {{p: {{algorithm: {algorithm}, backends: [{}], \
             bounded_load: {{factor: {}, headroom: {headroom}}}}}}}",
            entries.join(", "),
            hundredths as f64 / 100.0
        );
        let settings = Config::parse(Source::new("", yaml.as_bytes())).unwrap().config.pools["p"].clone();
        let pool = Pool::new("p".into(), PoolSpec::new(settings, None), Vec::new(), Time(0));
        let (total, mut held) = (members.iter().map(|it| u64::from(it.weight)).sum::<u64>(), Vec::new());
        for (key, release) in steps {
            let (mut client, waker) = (Client::new(Time(0)), || std::task::Waker::noop().clone());
            let acquired = pool.acquire(Some(&[key]), &mut client, &waker, Time(0));
            let Ok(Acquired::Lease(lease)) = acquired else { panic!("there is no room") };
            held.push(lease);
            let name = held[held.len() - 1].backend_name();
            let weight = u64::from(members.iter().find(|it| it.name == name).unwrap().weight);
            let load = held.iter().filter(|lease| lease.backend_name() == name).count() as u64;
            prop_assert!(load <= (hundredths * held.len() as u64 * weight).div_ceil(100 * total) + headroom);
            release.map(|index| held.swap_remove(index.index(held.len())));
        }
    }
}

/// Runs `check` on each of a parser's seeds, which include what fuzzing has found, and on
/// mutations of them.
fn survives(parser: &str, check: fn(&[u8])) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fuzz/seeds").join(parser);
    let mut seeds: Vec<_> =
        folder.read_dir().unwrap().map(|it| std::fs::read(it.unwrap().path()).unwrap()).collect();
    seeds.sort();
    seeds.iter().for_each(|seed| check(seed));
    let edit = (
        any::<Index>(),
        0..4_usize,
        prop_oneof![vec(any::<u8>(), 0..3), vec(select(&b"\n :,-[]{}\"'&*#;09"[..]), 0..3)],
    );
    proptest!(seeded(1500), |(mut bytes in select(seeds), edits in vec(edit, 1..5))| {
        for (at, removed, inserted) in edits {
            let at = at.index(bytes.len() + 1);
            bytes.splice(at..bytes.len().min(at + removed), inserted);
        }
        check(&bytes);
    });
}

macro_rules! parsers {
    ($($parser:ident)+) => {
        mod any_input_is_survived_by {$(
            #[test]
            fn $parser() {
                super::survives(stringify!($parser), super::checks::$parser);
            }
        )+}
    };
}

parsers!(config nginx haproxy first_line mqtt http proxy_header tls_hello tls_records pem admin_request
    store_lines store_url);
