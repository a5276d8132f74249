//! The ways to reach the store.

use std::fs;

use super::*;
use crate::support::tls::Authority;

const PASSWORD: &str = "p@ss/w:rd%";
const ESCAPED: &str = "p@ss/w:rd%25";

fn start(url: &str, backends: &[Backend]) -> Instance {
    Instance::start(&format!("store: {{redis: \"{url}\"}}\n"), &entries(backends), POOL)
}

#[test]
#[ignore = "needs redis-server"]
fn passwords_users_names_and_unix_sockets_all_reach_one_table() {
    // The manual's own rules for a user.
    let page = crate::docs::read("docs/store.md");
    let rules = page.lines().find_map(|line| line.strip_prefix("ACL SETUSER ")).unwrap();
    let user = rules.replace("PASSWORD", PASSWORD);
    let flags = format!("--requirepass {PASSWORD} --unixsocket redis.sock --user {user}");
    let (redis, all) = (Redis::start(&flags), backends::<2>());
    let (port, socket) = (redis.address.port(), redis.site.path("redis.sock"));
    let urls = [
        format!("redis://ringway:{ESCAPED}@localhost:{port}/3"),
        format!("redis://:{ESCAPED}@127.0.0.1:{port}/3"),
        format!("unix:{}?db=3&pass={ESCAPED}", socket.display()),
    ];
    let instances = urls.map(|url| start(&url, &all));
    for (instance, key) in instances.iter().zip(keys(3)) {
        ask(instance.front, &key);
    }
    instances[0].run("drain app a").ok();
    for instance in &instances {
        instance.wait_until("/pools/app/sticky_keys", 3);
        instance.wait_for_backend("a", "state", "draining");
        let shown = [instance.log(), instance.status().to_string(), instance.run("-T").ok()];
        assert!(!shown.concat().contains("w:rd"), "{shown:?}");
    }

    for (login, reason) in [(":wrong@", "refuses the user or the password"), ("", "NOAUTH")] {
        let refused = start(&format!("redis://{login}127.0.0.1:{port}"), &all);
        refused.wait_for_log(reason);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn rediss_verifies_the_server_and_shows_a_certificate_that_a_reload_renews() {
    let (site, secure, all) = (Site::new(""), free_address(), backends::<1>());
    let (authority, stranger) = (Authority::new(), Authority::new());
    fs::write(site.path("server.pem"), authority.issue("localhost").pem()).unwrap();
    fs::write(site.path("client.pem"), stranger.issue("client").pem()).unwrap();
    fs::write(site.path("ca.pem"), authority.pem()).unwrap();
    fs::write(site.path("other.pem"), stranger.pem()).unwrap();
    let flags = "--tls-cert-file server.pem --tls-key-file server.pem --tls-ca-cert-file ca.pem";
    let redis = Redis::start_in(site, &format!("--tls-port {} {flags}", secure.port()));
    let start = |host: &str, tls: &str| {
        let tls = tls.replace('~', redis.site.path("").to_str().unwrap());
        let url = format!("rediss://{host}:{}", secure.port());
        let front = free_address();
        let store = format!("store: {{redis: \"{url}\", tls: {{{tls}}}}}\n");
        let site = Site::new(with_defaults(&file(front, &store, &entries(&all), POOL)));
        let ringway = Ringway::start_with(site, |it| {
            it.env("SSL_CERT_FILE", redis.site.path("ca.pem"));
        });
        Instance { ringway, front }
    };

    let instance = start("localhost", "certificate: ~client.pem");
    instance.wait_for_store("down");
    ask(instance.front, "key");
    fs::write(redis.site.path("client.pem"), authority.issue("client").pem()).unwrap();
    instance.run("reload").ok();
    wait_until_stored(&redis, "key", "a");

    let named = start("127.0.0.1", "certificate: ~client.pem, ca: ~ca.pem, server_name: localhost");
    named.wait_for_store("up");
    start("localhost", "ca: ~other.pem").wait_for_log("invalid peer certificate");
    start("127.0.0.1", "").wait_for_log("not valid for name");
}

#[test]
#[ignore = "needs redis-server"]
fn a_script_is_sent_once_to_a_server_that_has_forgotten_it() {
    let (redis, all) = (Redis::start(""), backends::<1>());
    let instance = Instance::start(&redis.setting(), &entries(&all), POOL);
    instance.wait_for_store("up");
    redis.play("CONFIG RESETSTAT\nSCRIPT FLUSH\n");
    for key in keys(3) {
        ask(instance.front, &key);
        wait_until_stored(&redis, &key, "a");
    }
    assert!(redis.ask(&["info", "commandstats"]).contains("cmdstat_eval:calls=1,"));
    assert_eq!(instance.get("/store/outages"), 0);
}

#[test]
#[ignore = "needs redis-server"]
fn a_refused_login_is_given_its_true_reason() {
    let all = backends::<1>();
    let full = Redis::start("--requirepass sesame --maxclients 1");
    let url = format!("redis://:sesame@{}", full.address);
    let only_client = start(&url, &all);
    only_client.wait_for_store("up");
    start(&url, &all).wait_for_log("as many clients as its `maxclients` allows");

    let open = Redis::start("");
    start(&format!("redis://:sesame@{}", open.address), &all).wait_for_log("it has no password");
}

#[test]
#[ignore = "needs redis-server"]
fn a_store_behind_the_instances_own_listener_works_through_a_start_an_upgrade_and_a_stop() {
    let (redis, all) = (Redis::start(""), backends::<2>());
    let (front, port) = (free_address(), free_address().port());
    let yaml = format!(
        "listeners:\n  app: {{listen: {front}, pool: app, key: first_line}}\n  \
         redis: {{listen: 127.0.0.1:{port}, pool: redis}}\n\
         pools:\n  app: {{backends: [{}]}}\n  redis: {{backends: [{}]}}\n\
         store: {{redis: \"redis://localhost:{port}\"}}\nshutdown_timeout: 1h\n",
        entries(&all).join(", "),
        redis.address
    );
    let mut first = Ringway::start(&yaml);
    let key = keys(20).into_iter().find(|key| ask(front, key) == "a").unwrap();
    first.run("drain app a").ok();
    first.run("-s quit").ok();
    assert_eq!(first.exit_code(), Some(0));
    assert!(first.log().contains("connections_cut=0"), "{}", first.log());

    let second = Ringway::start(&yaml);
    assert_eq!(ask(front, &key), "b");
    assert_eq!(second.get("/store/outages"), 0);
    second.upgrade();
    second.run("enable app a").ok();
    wait_for("the enable", || redis.ask(&["hvals", "ringway:1:drains"]).contains("enable"));
}
