//! PostgreSQL, alone and under Patroni.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;

use super::*;
use crate::real::{NOBODY, alone};

/// Debian keeps the server's programs off the `PATH`.
fn programs() -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql").unwrap();
    versions.map(|version| version.unwrap().path()).max().unwrap().join("bin")
}

/// PostgreSQL will not run as root.
fn unprivileged(line: &str) -> Command {
    let mut command = command(line);
    let path = format!("{}:/usr/bin:/bin", programs().display());
    command.uid(NOBODY).gid(NOBODY).env_clear().env("PATH", path);
    command
}

/// The server ends with all its processes, and frees its shared memory, however the test ends.
struct Cluster<'a> {
    machine: &'a Machine,
    daemon: Daemon,
}

impl Drop for Cluster<'_> {
    fn drop(&mut self) {
        // Or Patroni would start it again.
        if self.daemon.process() != self.postmaster().unwrap_or(self.daemon.process()) {
            self.daemon.0.kill().ok();
        }
        self.machine.run(&mut unprivileged("pg_ctl stop -D data -m immediate"));
    }
}

impl Cluster<'_> {
    fn postmaster(&self) -> Option<Process> {
        let file = fs::read_to_string(self.machine.files.path("data/postmaster.pid")).ok()?;
        file.lines().next()?.parse().ok().map(Process)
    }
}

fn query(client: &Machine, port: u16, sql: &str) -> Ran {
    let mut psql = command(&format!("psql -X -h 10.0.0.10 -p {port} -U postgres -Atc"));
    client.run(psql.arg(sql).env("PGPASSWORD", "secret"))
}

/// The lines that are not just `log_connections` at work.
fn complaints(log: &str) -> Vec<&str> {
    let is_routine = |line: &str| {
        ["connection received", "connection authorized"].iter().any(|words| line.contains(words))
    };
    log.lines().filter(|line| !is_routine(line)).collect()
}

fn wait_for_checks(machine: &Machine, count: usize) {
    let received = || machine.log().matches("connection received: host=10.0.0.10").count();
    let before = received();
    wait_for("checks", || received() >= before + count);
}

#[test]
#[ignore = "needs root, iproute2 and postgresql"]
fn postgres_logs_nothing_for_a_check_while_it_is_accepting_connections() {
    let _alone = alone();
    let network = Network::new();
    let machine = network.join(1);
    machine.run(&mut unprivileged("initdb -D data -U postgres --no-sync")).ok();
    machine.write(
        "data/pg_hba.conf",
        "host all postgres,missing 10.0.0.10/32 trust\n\
         host all ringway 10.0.0.10/32 scram-sha-256\n\
         host all plain 10.0.0.10/32 password\n",
    );
    let start = |flags: &str| {
        let line = format!("postgres -D data -h 10.0.0.1 -k . -F -c log_connections=on {flags}");
        Cluster { machine: &machine, daemon: machine.serve(&mut unprivileged(&line), 5432) }
    };
    let mut cluster = start("");
    wait_for("PostgreSQL", || machine.log().contains("ready to accept connections"));
    let started = machine.log().len();

    let recipe = block("Postgres", "yaml");
    let ringway = network.start(&recipe);
    let state = field("any", machine.address(5432), "state");
    let check_as = |login: &str| {
        ringway.reload(&hurried(&recipe, "20s").replace("user: ringway", login));
        wait_for_checks(&machine, 10);
        assert_eq!(ringway.get(&state), "up");
    };
    wait_for_checks(&machine, 1);
    for login in ["user: ringway", "user: plain", "user: postgres"] {
        check_as(login);
    }
    assert_eq!(complaints(&machine.log()[started..]), [""; 0]);

    let refusals = [
        ("user: missing", "28000: role"),
        ("user: stranger", "28000: no pg_hba.conf entry"),
        ("user: postgres, database: missing", "3D000: database"),
    ];
    for (login, words) in refusals {
        check_as(login);
        assert_eq!(ringway.log().matches(words).count(), 1, "{words}");
    }

    // A session keeps a smart shutdown waiting.
    check_as("user: ringway");
    let mut psql = command("psql -X -h 10.0.0.1 -U postgres -c");
    let session = network.front.inside(|| Daemon::start(psql.arg("SELECT pg_sleep(600)")));
    wait_for("a session", || machine.log().contains("application_name=psql"));
    cluster.daemon.process().signal(Signal::TERM);
    let fails_with = |words| wait_for_reason(&ringway, "any", machine.address(5432), words);
    fails_with("57P03: the database system is shutting down");
    drop(session);
    cluster.daemon.process().signal(Signal::INT);
    cluster.daemon.0.wait().unwrap();
    drop(cluster);

    machine.write("data/standby.signal", "");
    let cold_standby = start("-c hot_standby=off");
    fails_with("57P03: the database system is not accepting connections");
    drop(cold_standby);
    let _hot_standby = start("");
    ringway.wait_until(&state, "up");
}

fn patroni(machine: &Machine) -> Cluster<'_> {
    let settings = fs::read_to_string(beside_this_file("patroni.yml")).unwrap();
    let settings = settings
        .replace("ADDRESS", &machine.address(0).ip().to_string())
        .replace("FOLDER", &machine.files.path("").display().to_string());
    machine.write("patroni.yml", &settings);
    Cluster { machine, daemon: machine.serve(&mut unprivileged("patroni patroni.yml"), 8008) }
}

#[test]
#[ignore = "needs root, iproute2, postgresql, patroni, etcd-server and python3-etcd"]
fn writes_follow_patronis_leader_through_a_switchover() {
    let _alone = alone();
    let network = Network::new();
    let [one, two, store, client] = [1, 2, 20, CLIENTS[0]].map(|number| network.join(number));
    let url = "http://10.0.0.20:2379";
    let etcd = format!("etcd --listen-client-urls {url} --advertise-client-urls {url}");
    let _etcd = store.serve(&mut command(&etcd), 2379);
    // The leader is not the first in the list.
    let _leader = patroni(&two);
    wait_for("a leader", || two.log().contains("initialized a new cluster"));
    let _replica = patroni(&one);
    wait_for("a replica", || one.log().contains("started streaming WAL"));
    let started = [&one, &two].map(|machine| machine.log().len());

    let ringway = network.start(&block("Postgres", "yaml"));
    let create = "CREATE TABLE writes AS SELECT host(inet_server_addr())";
    query(&client, 5432, create).ok();
    wait_for_reason(&ringway, "primary", one.address(5432), "http status 503");
    for (machine, started) in [&one, &two].into_iter().zip(started) {
        wait_for_checks(machine, 2);
        assert_eq!(ringway.get(&field("any", machine.address(5432), "state")), "up");
        let log = machine.log().split_off(started);
        let faults = ["FATAL", "ERROR", "Traceback", "could not", "incomplete", "unexpected"];
        assert!(!faults.iter().any(|fault| log.contains(fault)), "{log}");
    }
    assert_eq!(query(&client, 5433, "SELECT 1").ok(), "1\n");

    let switch = r#"{"leader": "10.0.0.2", "candidate": "10.0.0.1"}"#;
    let length = switch.len();
    let request = format!("POST /switchover HTTP/1.0\r\nContent-Length: {length}\r\n\r\n{switch}");
    // It answers 412 until the replica has announced itself.
    wait_for("Patroni to take the request", || {
        !client.host.inside(|| send(two.address(8008), &request)).line().contains(" 412 ")
    });
    ringway.wait_until(&field("primary", two.address(5432), "state"), "down");
    query(&client, 5432, "INSERT INTO writes SELECT host(inet_server_addr())").ok();
    assert_eq!(query(&client, 5432, "TABLE writes").ok(), "10.0.0.2\n10.0.0.1\n");
}

#[test]
#[ignore = "needs root, iproute2, postgresql and pgbouncer"]
fn pgbouncer_passes_while_it_is_full_or_refuses_only_the_check() {
    let _alone = alone();
    let network = Network::new();
    let machine = network.join(1);
    machine.run(&mut unprivileged("initdb -D data -U postgres --no-sync")).ok();
    let postgres = "postgres -D data -h 127.0.0.1 -p 5433 -k . -F";
    let _cluster =
        Cluster { machine: &machine, daemon: machine.serve(&mut unprivileged(postgres), 5433) };
    wait_for("PostgreSQL", || machine.log().contains("ready to accept connections"));
    machine.write("users", "\"postgres\" \"\"\n\"outsider\" \"\"\n");
    machine.write("hba", "host all postgres,stranger 10.0.0.0/24 trust\n");
    machine.write(
        "pgbouncer.ini",
        "[databases]\npostgres = host=127.0.0.1 port=5433\nlost = host=127.0.0.1 port=1\n\
         [pgbouncer]\nlisten_addr = 10.0.0.1\nlisten_port = 5432\nunix_socket_dir =\n\
         auth_type = hba\nauth_hba_file = hba\nauth_file = users\nmax_client_conn = 3\n\
         client_login_timeout = 1\n",
    );
    let _pooler = machine.serve(&mut unprivileged("/usr/sbin/pgbouncer pgbouncer.ini"), 5432);

    let file = |login: &str| {
        let check = format!("interval: 20ms, timeout: 20s, fall: 1, postgres: {{{login}}}");
        let pool = format!("on_down: close, health_check: {{{check}}}");
        one_pool("10.0.0.10:5432", "", &["10.0.0.1:5432".into()], &pool)
    };
    let ringway = network.start(&file("user: postgres"));
    let passes_with = |words: &str| {
        wait_for(words, || {
            let is_warning = |line: &str| line.contains("the check passes") && line.contains(words);
            ringway.log().lines().any(is_warning)
        });
        assert_eq!(ringway.get(&field("app", machine.address(5432), "state")), "up");
        let judged =
            network.front.inside(|| run(&mut command("pg_isready -h 10.0.0.1 -U postgres")));
        assert!(judged.ok().contains("accepting connections"));
    };

    // PgBouncer counts a client from the moment that it connects.
    let mut crowd = Vec::new();
    wait_for("PgBouncer to fill up", || {
        crowd.push(network.front.inside(|| connect(machine.address(5432))));
        ringway.status();
        ringway.log().contains("max_client_conn")
    });
    passes_with("max_client_conn");
    drop(crowd);

    let refusals = [
        ("user: postgres, database: missing", "no such database"),
        ("user: stranger", "authentication failed"),
        ("user: outsider", "login rejected"),
    ];
    for (login, words) in refusals {
        ringway.reload(&file(login));
        // A new process warns anew.
        ringway.upgrade();
        passes_with(words);
    }
    ringway.reload(&file("user: postgres, database: lost"));
    wait_for_reason(&ringway, "app", machine.address(5432), "08P01");
}
