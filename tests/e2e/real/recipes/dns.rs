//! `dig` and dnsmasq.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::*;
use crate::support::stream::SetOnDrop;

const QUERIES_IN_A_RUN: usize = 50;

/// It answers every name with an address that ends in its own number.
fn dnsmasq(machine: &Machine) -> Daemon {
    let flags = "--keep-in-foreground --conf-file=/dev/null --no-resolv --no-hosts --pid-file=";
    let answer = format!("--address=/#/192.0.2.{}", machine.number);
    machine.serve(&mut command(&format!("dnsmasq {flags} --log-facility=- {answer}")), 53)
}

/// The answers to so many queries, none of which is sent twice.
fn dig(client: &Machine, queries: usize, flags: &str) -> Vec<String> {
    let mut dig = command(&format!("dig @10.0.0.{FRONT} +short +tries=1 {flags}"));
    dig.args((0..queries).map(|number| format!("host-{number}.example.com")));
    client.run(&mut dig).out.lines().map(Into::into).collect()
}

#[test]
#[ignore = "needs root, iproute2, dnsmasq and dig"]
fn dig_loses_no_query_through_reloads_and_upgrades_and_outlives_a_server() {
    let network = Network::new();
    let (machines, client) = ([1, 2].map(|number| network.join(number)), network.join(CLIENTS[0]));
    let mut servers = Vec::from(machines.each_ref().map(dnsmasq));
    let recipe = block("DNS", "yaml");
    let ringway = network.start(&recipe);
    assert_eq!(dig(&client, 2, "+tcp").len(), 2);

    let stop = AtomicBool::new(false);
    let seen = std::thread::scope(|scope| {
        let stop_on_drop = SetOnDrop(&stop);
        let asking = scope.spawn(|| {
            let mut seen = BTreeSet::new();
            while !stop.load(SeqCst) {
                let answers = dig(&client, QUERIES_IN_A_RUN, "+notcp +time=20");
                assert_eq!(answers.len(), QUERIES_IN_A_RUN, "{answers:?}");
                seen.extend(answers);
            }
            seen
        });
        let queries = || ringway.get("/listeners/dns/connections").as_u64();
        for change in 1..=60 {
            let before = queries();
            wait_for("more queries", || queries() > before);
            let edited =
                recipe.replace("idle_timeout: 5s", &format!("idle_timeout: {}s", 20 + change));
            ringway.write(&format!("{edited}workers: {}\n", 1 + change / 6 % 4));
            if change % 6 == 0 { ringway.upgrade() } else { drop(ringway.run("reload").ok()) }
        }
        drop(stop_on_drop);
        asking.join().unwrap()
    });
    assert_eq!(Vec::from_iter(seen), ["192.0.2.1", "192.0.2.2"]);
    assert_eq!([ringway.get("/reloads_applied"), ringway.get("/upgrades")], [50, 10]);
    assert_eq!(ringway.get("/listeners/dns/dropped"), serde_json::json!({}));

    servers.remove(0);
    assert_eq!(dig(&client, 20, "+notcp +time=20"), ["192.0.2.2"; 20]);
    ringway.wait_until(&field("resolvers", machines[0].address(53), "state"), "down");
    assert_eq!(ringway.get(&field("resolvers", machines[1].address(53), "check_failures")), 0);
}

#[test]
#[ignore = "needs root, iproute2, dnsmasq and dig"]
fn without_any_check_queries_leave_a_server_that_has_frozen() {
    let network = Network::new();
    let (machines, client) = ([1, 2].map(|number| network.join(number)), network.join(CLIENTS[0]));
    let servers = machines.each_ref().map(dnsmasq);
    let recipe = block("DNS", "yaml");
    let (unchecked, _) = recipe.split_once("    health_check:").unwrap();
    let ringway =
        network.start(&format!("{unchecked}    health_check: off\n    eject: {{for: 1h}}\n"));
    servers[0].process().while_stopped(|| {
        wait_for("the frozen server to be ejected", || {
            dig(&client, 1, "+notcp +time=1");
            // Its kernel still completes connections, which must not excuse it.
            (0..2).for_each(|_| drop(client.connect_to_front(53)));
            ringway.get(&field("resolvers", machines[0].address(53), "state")) == "ejected"
        });
        assert_eq!(ringway.get(&field("resolvers", machines[0].address(53), "reason")), "no reply");
        assert_eq!(dig(&client, 20, "+notcp +time=20"), ["192.0.2.2"; 20]);
    });
}
