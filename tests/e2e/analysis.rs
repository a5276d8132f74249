//! `ring` and `plan` tell the truth about where keys go.

use serde_json::Value;

use crate::placement::HASHING;
use crate::support::*;

fn yaml(listener: &str, names: &str, pool: &str) -> String {
    let entry = |name: &str| {
        let (name, more) = name.split_once('/').unwrap_or((name, ""));
        format!("{{address: 127.0.0.1:9, name: '{name}', {}}}", more.replace('=', ": "))
    };
    one_pool("127.0.0.1:1", listener, &names.split(' ').map(entry).collect::<Vec<_>>(), pool)
}

/// The plan as JSON and as text, and the share of sample keys that really moves.
fn plan(old: &str, new: &str) -> (Value, String, f64) {
    let (before, after) = (Site::new(old), Site::new(new));
    let words = format!("plan balancer.yaml {}", after.file().display());
    let json: Value = serde_json::from_str(&before.run(&format!("{words} --json")).ok()).unwrap();
    let pairs = before.route("", &keys(20_000)).into_iter().zip(after.route("", &keys(20_000)));
    let moved = pairs.filter(|(from, to)| from != to).count() as f64 / 20_000.0;
    (json["pools"]["app"].clone(), before.run(&words).ok(), moved)
}

#[track_caller]
fn assert_near(value: &Value, expected: f64) {
    assert!((value.as_f64().unwrap() - expected).abs() < 0.015, "{value} is not near {expected}");
}

#[test]
fn plan_gives_the_share_that_really_moves() {
    for algorithm in ["ketama", "rendezvous", "maglev", "nginx_modulo"] {
        let pool = format!("algorithm: {algorithm}");
        let (json, text, moved) =
            plan(&yaml("", "a b c d", &pool), &yaml("", "a/weight=2 b c/down=true e", &pool));
        assert_near(&json["moved"], moved);
        assert_near(&json["least"], 0.5);
        let flows =
            json["flows"].as_array().unwrap().iter().map(|flow| flow["share"].as_f64().unwrap());
        assert_near(&json["moved"], flows.sum());
        for line in ["added e", "removed d", "reweighted a 1 -> 2", "edited c (down)", "d  ->  a"] {
            assert!(text.contains(line), "{text}");
        }
    }
}

#[test]
fn plan_finds_nothing_moved_by_a_new_order() {
    let (json, _, moved) = plan(&yaml("", "a b c", ""), &yaml("", "c a b", "tries: 2"));
    assert_eq!((json["moved"].as_f64(), moved), (Some(0.0), 0.0));
    assert!(plan(&yaml("", "a b", ""), &yaml("", "a b", "")).1.contains("no change"));
}

#[test]
fn plan_calls_out_a_new_algorithm_or_key() {
    let (json, text, moved) =
        plan(&yaml("", "a b c d", ""), &yaml("", "a b c d", "algorithm: maglev"));
    assert!(
        text.starts_with("WARNING: pool app: THE ALGORITHM CHANGES from ketama to maglev"),
        "{text}"
    );
    assert_near(&json["moved"], moved);

    let (json, text, _) = plan(&yaml("", "a b c d", ""), &yaml("ipv4_prefix: 24", "a b c d", ""));
    assert!(text.starts_with("WARNING: listener app: THE KEY CHANGES"), "{text}");
    assert_near(&json["moved"], 0.75);
}

#[test]
fn ring_gives_the_shares_that_keys_really_get() {
    // `jdk` is left out: it does not spread similar keys over its ring.
    for algorithm in HASHING.into_iter().filter(|algorithm| *algorithm != "jdk") {
        let site = Site::new(yaml("", "a b c", &format!("algorithm: {algorithm}")));
        let (text, placed) = (site.run("ring").ok(), site.route("", &keys(20_000)));
        let row: Vec<_> =
            text.lines().find(|line| line.starts_with("a ")).unwrap().split_whitespace().collect();
        let share = row[2].trim_end_matches('%').parse::<f64>().unwrap() / 100.0;
        assert_near(
            &share.into(),
            placed.iter().filter(|name| *name == "a").count() as f64 / 20_000.0,
        );
        for part in ["standard deviation", "peak-to-mean", "ITS KEYS GO TO", "worst survivor"] {
            assert!(text.contains(part), "{text}");
        }
    }
}

#[test]
fn ring_compares_every_algorithm_and_draws_names_as_text() {
    let site = Site::new(yaml("", "<b>&x b", ""));
    let text = site.run("ring --compare --svg ring.svg").ok();
    assert!(HASHING.iter().all(|algorithm| text.contains(&format!("\n{algorithm} "))), "{text}");
    assert_eq!(text.matches("<- now").count(), 1);
    let picture = std::fs::read_to_string(site.path("ring.svg")).unwrap();
    assert!(picture.contains("<title>&lt;b&gt;&amp;x</title>") && !picture.contains("<b>"));
}

#[test]
fn check_warns_of_an_uneven_ring_and_names_a_mend_that_works() {
    let names = "a b c d e f g h i j";
    let ran = Site::new(yaml("", names, "virtual_nodes: 4")).run("check");
    assert!(ran.code == Some(0) && ran.err.contains("warning: pool `app` is uneven"), "{ran:?}");
    let mend = ran.err.split('`').find(|part| part.starts_with("virtual_nodes: ")).unwrap();
    assert_eq!(Site::new(yaml("", names, mend)).run("check").err, "");
}

#[test]
fn plan_says_what_another_pool_does_to_a_listeners_keys() {
    let file = |listener: &str| {
        format!(
            "listeners: {{app: {{listen: 1, key: sni, {listener}}}}}\n\
             pools: {{old: {{backends: [a:1, b:1]}}, same: {{backends: [b:1, a:1]}}, other: {{backends: [c:1]}}}}"
        )
    };
    let site = Site::new(file("pool: old"));
    std::fs::write(site.path("new.yaml"), file("pool: same, sni_routes: {x.test: other}")).unwrap();
    let text = site.run("plan balancer.yaml new.yaml").ok();
    for warning in ["from old to same, and 0.0% of", "from old to other for x.test, and 100.0% of"]
    {
        assert!(text.contains(warning), "{text}");
    }
}

#[test]
fn ring_is_not_slowed_by_a_backend_that_has_nearly_all_the_points() {
    let site = Site::new(yaml("", "a/weight=20000 b", "algorithm: nginx"));
    let text = crate::check::run_capped(&site, "ring -c balancer.yaml").ok();
    assert!(text.contains("b 100.0%") && text.contains("a 100.0%"), "{text}");
}

#[test]
fn route_makes_keys_as_a_listener_does() {
    let site = Site::new(
        "listeners:
  ip: {listen: 1, pool: many}
  line: {listen: 2, pool: lines, key: first_line, first_line: {field: 2}}
  tls: {listen: 3, key: sni, sni_routes: {x.test: x, y.test: y}}
pools:
  many: &many {backends: [a:1, b:1, c:1, d:1, e:1, f:1, g:1, h:1]}
  lines: *many
  x: {backends: [x:1]}
  y: {backends: [y:1]}",
    );
    let route =
        |flags, key: fn(u8) -> String| site.route(flags, &(1..20).map(key).collect::<Vec<_>>());
    assert_eq!(
        route("--pool many", |n| format!("::FFFF:10.0.0.{n}")),
        route("--pool many", |n| format!("10.0.0.{n}"))
    );
    assert_eq!(
        route("--listener line", |n| format!("HELLO sensor-{n} v2")),
        route("--pool lines", |n| format!("sensor-{n}"))
    );
    assert_eq!(
        site.run("route --listener tls Y.test x.test z.test").out,
        "Y.test\ty:1\nx.test\tx:1\nz.test\t-\n"
    );
}
