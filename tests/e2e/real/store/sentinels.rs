//! A primary, its replica, and three real sentinels.

use std::fs;

use super::*;

const PASSWORD: &str = "sesame";

struct Sentinel {
    address: SocketAddr,
    daemon: Daemon,
    _site: Site,
}

impl Sentinel {
    fn start(primary: SocketAddr, more: &str) -> Self {
        let (site, address) = (Site::new(""), free_address());
        let (port, primary) = (address.port(), primary.port());
        let settings = format!(
            "bind 127.0.0.1\nport {port}\n{more}\nsentinel monitor main 127.0.0.1 {primary} 2\n\
             sentinel down-after-milliseconds main 1000\nsentinel failover-timeout main 2000\n"
        );
        fs::write(site.path("sentinel.conf"), settings).unwrap();
        let mut server = command("redis-sentinel sentinel.conf");
        Self {
            address,
            daemon: Daemon::serving(server.current_dir(site.path("")), port),
            _site: site,
        }
    }

    fn ask(&self, words: &str) -> String {
        run(&mut command(&format!("redis-cli -p {} sentinel {words}", self.address.port()))).ok()
    }
}

struct Fleet {
    primary: Redis,
    replica: Redis,
    sentinels: [Sentinel; 3],
    all: [Backend; 3],
    instances: [Instance; 2],
    /// Keys whose home is `a`.
    keys: Vec<String>,
}

impl Fleet {
    /// The store has a route and a drain that the replica has too.
    fn start() -> Self {
        let primary = Redis::start("--repl-diskless-sync-delay 0");
        let replica = Redis::start(&format!("--replicaof 127.0.0.1 {}", primary.address.port()));
        wait_for("the replica", || {
            replica.ask(&["info", "replication"]).contains("link_status:up")
        });
        let sentinels = [(); 3].map(|()| Sentinel::start(primary.address, ""));
        for sentinel in &sentinels {
            let known = "num-slaves\n1\nnum-other-sentinels\n2\n";
            wait_for("the sentinels to meet", || sentinel.ask("master main").contains(known));
        }
        let hosts = sentinels.each_ref().map(|it| it.address.to_string()).join(",");
        let store =
            format!("store: {{redis: \"redis+sentinel://{},{hosts}/main\"}}\n", free_address());
        let mut all = backends();
        let instances = [(); 2].map(|()| Instance::start(&store, &entries(&all), &unchecked(POOL)));
        let keys = instances[0].keys_of("a");
        instances[0].run("drain app c").ok();
        instances[0].hold_away(&keys[0], &mut all[0], "b");
        wait_until_stored(&replica, &keys[0], "b");
        instances[1].wait_for_route(&keys[0], "b");
        Self { primary, replica, sentinels, all, instances, keys }
    }

    /// Each instance serves, and makes changes that the replica has not got.
    fn go_on(&mut self) {
        for (instance, key) in self.instances.iter().zip(&self.keys[1..]) {
            instance.hold_away(key, &mut self.all[0], "b");
            assert_eq!(ask(instance.front, &self.keys[0]), "b");
        }
        self.instances[1].run("drain app a").ok();
    }

    fn assert_nothing_is_lost(&self) {
        let is_promoted = || self.replica.ask(&["role"]).starts_with("master");
        wait_for("the failover", is_promoted);
        self.keys[..3].iter().for_each(|key| wait_until_stored(&self.replica, key, "b"));
        wait_for("the drains", || self.replica.ask(&["hlen", "ringway:1:drains"]) == "2");
        for instance in &self.instances {
            instance.wait_for_backend("a", "state", "draining");
            instance.wait_for_store("up");
        }
        self.instances[0].run("enable app a").ok();
        for instance in &self.instances {
            instance.wait_for_backend("a", "state", "up");
            assert_eq!(instance.backend("c", "state"), "draining");
            wait_for("the routes", || instance.routes(&self.keys[..3]) == ["b"; 3]);
        }
    }
}

#[test]
#[ignore = "needs redis-sentinel"]
fn a_dead_primary_is_replaced_and_nothing_is_lost_even_through_an_upgrade() {
    let mut fleet = Fleet::start();
    fleet.primary.kill();
    fleet.go_on();
    fleet.instances[1].upgrade();
    fleet.assert_nothing_is_lost();
}

#[test]
#[ignore = "needs redis-sentinel"]
fn a_primary_that_is_replaced_while_it_takes_writes_is_left() {
    let mut fleet = Fleet::start();
    // The replica hears no more, and the primary cannot be told to step down.
    fleet
        .primary
        .play("ACL SETUSER default -psync -sync -slaveof -replicaof\nCLIENT KILL TYPE replica\n");
    fleet.go_on();
    wait_until_stored(&fleet.primary, &fleet.keys[2], "b");
    assert_eq!(stored(&fleet.replica, &fleet.keys[2], 3), "");

    // A sentinel that has missed the failover must not lead anybody back.
    let [leader, stale, _] = &fleet.sentinels;
    stale.daemon.process().while_stopped(|| {
        wait_for("a failover to begin", || leader.ask("failover main").starts_with("OK"));
        fleet.assert_nothing_is_lost();
    });
    assert!(fleet.primary.ask(&["role"]).starts_with("master"));
}

#[test]
#[ignore = "needs redis-sentinel"]
fn sentinels_get_the_password_only_if_they_ask_and_are_not_needed_once_connected() {
    let (redis, all) = (Redis::start(&format!("--requirepass {PASSWORD}")), backends::<2>());
    let sentinels =
        ["", &format!("requirepass {PASSWORD}")].map(|it| Sentinel::start(redis.address, it));
    let start = |sentinel: &Sentinel, name: &str| {
        let url = format!("redis+sentinel://:{PASSWORD}@{}/{name}", sentinel.address);
        Instance::start(&format!("store: {{redis: \"{url}\"}}\n"), &entries(&all), POOL)
    };
    let [one, two] = sentinels.each_ref().map(|sentinel| start(sentinel, "main/2"));
    start(&sentinels[0], "other").wait_for_log("it does not watch a primary of that name");
    assert_eq!(one.get("/store/url"), format!("redis+sentinel://{}/main/2", sentinels[0].address));
    assert!(!(one.log() + &one.run("-T").ok()).contains(PASSWORD));

    drop(sentinels);
    one.run("drain app a").ok();
    two.wait_for_backend("a", "state", "draining");
    assert_eq!([&one, &two].map(|it| it.get("/store/outages")), [0, 0]);
}

#[test]
#[ignore = "needs redis-sentinel"]
fn a_primary_that_is_named_by_monitoring_anew_is_followed() {
    let ([old, new], all) = ([(); 2].map(|()| Redis::start("")), backends::<2>());
    let sentinel = Sentinel::start(old.address, "");
    let store = format!("store: {{redis: \"redis+sentinel://{}/main\"}}\n", sentinel.address);
    let instance = Instance::start(&store, &entries(&all), POOL);
    instance.run("drain app a").ok();
    sentinel.ask("remove main");
    sentinel.ask(&format!("monitor main 127.0.0.1 {} 1", new.address.port()));
    wait_for("the drain", || new.ask(&["hlen", "ringway:1:drains"]) == "1");
}
