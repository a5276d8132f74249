//! MariaDB and MySQL, which block an address after a few broken handshakes here.

use super::*;
use crate::real::alone;

const SETTINGS: &str = "--no-defaults --user=root --innodb-log-file-size=4M \
    --innodb-buffer-pool-size=16M --innodb-flush-method=nosync";
const MYSQL_SETTINGS: &str = "--no-defaults --user=root --innodb-redo-log-capacity=8M \
    --innodb-buffer-pool-size=16M --innodb-flush-method=nosync";

struct Database {
    server: Daemon,
    machine: Machine,
}

impl Database {
    fn start(network: &Network, number: u8) -> Self {
        let machine = network.join(number);
        let data = machine.files.path("data");
        let place = format!("{SETTINGS} --datadir={}", data.display());
        machine.run(&mut command(&format!("mariadb-install-db {place} --skip-test-db"))).ok();
        let flags = format!("--max-connect-errors=5 --server-id={number}");
        Self::serve(machine, &format!("mariadbd {place} {flags}"))
    }

    /// MySQL 8.4, whose program `MYSQLD` names: Debian has only MariaDB.
    fn start_mysql(network: &Network) -> Self {
        let program = std::env::var("MYSQLD").expect("MYSQLD must be the path of MySQL's mysqld");
        let machine = network.join(1);
        let data = machine.files.path("data");
        let mysqld = format!("{program} {MYSQL_SETTINGS} --datadir={}", data.display());
        machine.run(&mut command(&format!("{mysqld} --initialize-insecure"))).ok();
        let flags = "--bind-address=0.0.0.0 --mysqlx=off --max-connect-errors=25 \
                     --mysql-native-password=on";
        Self::serve(machine, &format!("{mysqld} {flags}"))
    }

    fn serve(machine: Machine, line: &str) -> Self {
        // It blocks only addresses whose name it could look up, and here there is no DNS.
        machine.write("hosts", "127.0.0.1 localhost\n10.0.0.10 front\n");
        let script = format!("mount --bind hosts /etc/hosts && exec {line} --socket=socket");
        let server = machine.serve(command("unshare --mount sh -c").arg(script), 3306);
        wait_for("the server", || machine.log().contains("ready for connections"));
        let database = Self { server, machine };
        database.query(&block("MySQL", "sql"));
        database.query("CREATE USER app IDENTIFIED BY 'secret'");
        database
    }

    fn query(&self, sql: &str) -> String {
        self.machine.run(command("mariadb --no-defaults -S data/socket -Nse").arg(sql)).ok()
    }

    fn counter(&self, name: &str) -> u64 {
        // The pause keeps a loop that asks from taking a whole core.
        let row = self.query(&format!("DO SLEEP(0.1); SHOW GLOBAL STATUS LIKE '{name}'"));
        row.split_whitespace().nth(1).unwrap().parse().unwrap()
    }

    /// Waits for so many connections beside those that ask.
    fn wait_for_checks(&self, count: u64) {
        let mut enough = self.counter("Connections") + count;
        wait_for("checks", || {
            enough += 1;
            self.counter("Connections") >= enough
        });
    }

    /// Connections that the server has yet to accept.
    fn backlog(&self) -> usize {
        let listening = self.machine.run(&mut command("ss -Hltn4")).ok();
        listening.split_whitespace().nth(1).unwrap().parse().unwrap()
    }

    fn address(&self) -> SocketAddr {
        self.machine.address(3306)
    }
}

/// Which server a client of ringway reaches.
fn server_id(client: &Machine) -> Ran {
    let mut mariadb = command("mariadb --no-defaults -h 10.0.0.10 -u app -psecret -Nse");
    client.run(mariadb.arg("SELECT @@server_id"))
}

#[test]
#[ignore = "needs root, iproute2 and mariadb-server"]
fn mariadb_never_blocks_the_mysql_check_and_there_is_one_writer() {
    let _alone = alone();
    let network = Network::new();
    let [first, second, third] = [1, 2, 3].map(|number| Database::start(&network, number));
    let clients = CLIENTS.map(|number| network.join(number));
    let writers = || clients.each_ref().map(|client| server_id(client).ok());
    let started = first.machine.log();
    let recipe = block("MySQL", "yaml");
    let ringway = network.start(&recipe);

    // No client comes meanwhile: its login would clear the server's count.
    first.wait_for_checks(7);
    assert_eq!(writers(), ["1\n", "1\n"]);
    assert_eq!([first.counter("Aborted_connects"), first.counter("Aborted_clients")], [0, 0]);
    assert_eq!(first.machine.log(), started);

    ringway.reload(&hurried(&recipe, "20s"));
    drop(first.server);
    ringway.wait_until(&field("writer", first.machine.address(3306), "state"), "down");
    third.wait_for_checks(120);
    assert_eq!(writers(), ["2\n", "2\n"]);
    assert_eq!(ringway.get(&field("writer", second.address(), "state")), "up");
}

#[test]
#[ignore = "needs root, iproute2 and mariadb-server"]
fn mariadb_blocks_a_bare_connect_check_but_neither_a_refused_nor_a_stalled_login() {
    let _alone = alone();
    let network = Network::new();
    let database = Database::start(&network, 1);
    let client = network.join(CLIENTS[0]);
    let recipe = block("MySQL", "yaml");
    let ringway = network.start(&recipe);
    let state = field("writer", database.address(), "state");
    let fails_with = |words| wait_for_reason(&ringway, "writer", database.address(), words);

    database.query(
        "INSTALL SONAME 'auth_ed25519'; CREATE USER native IDENTIFIED BY 'secret'; \
         CREATE USER signer IDENTIFIED VIA ed25519 USING PASSWORD('secret')",
    );
    for user in ["native", "signer", "nobody"] {
        ringway.reload(&hurried(&recipe, "20s").replace("user: ringway", &format!("user: {user}")));
        fails_with("Access denied");
        database.wait_for_checks(20);
        ringway.reload(&hurried(&recipe, "20s"));
        ringway.wait_until(&state, "up");
    }

    ringway.reload(&hurried(&recipe, "50ms"));
    database.server.process().while_stopped(|| {
        wait_for("checks to pile up", || database.backlog() > 30);
        ringway.wait_until(&state, "down");
        // A check that was still waiting would log in, and clear the server's count.
        ringway.reload(&recipe.replace("{mysql: {user: ringway}}", "off"));
    });
    wait_for("the server to catch up", || {
        database.backlog() == 0 && database.counter("Threads_connected") == 1
    });
    ringway.reload(&hurried(&recipe, "20s"));
    database.wait_for_checks(20);
    assert_eq!(server_id(&client).ok(), "1\n");

    let bare = hurried(&recipe, "20s").replace("mysql: {user: ringway}", "");
    ringway.write(&bare);
    assert!(ringway.run("check").err.contains("block an address"));
    ringway.reload(&bare);
    database.wait_for_checks(20);
    assert!(server_id(&client).failed().contains("is blocked"));
    assert_eq!(ringway.get(&state), "up");
    ringway.reload(&hurried(&recipe, "20s"));
    fails_with("mysql error 1129: Host '10.0.0.10' is blocked");
}

/// Stalls the server before ringway has ever logged in, and then after it has.
fn stall_twice(network: &Network, database: &Database, client: &Machine, user: &str) {
    let recipe = block("MySQL", "yaml").replace("user: ringway", &format!("user: {user}"));
    let unchecked = block("MySQL", "yaml").replace("{mysql: {user: ringway}}", "off");
    let ringway = network.start(&unchecked);
    let hurried = hurried(&recipe, "50ms");
    for has_logged_in in [false, true] {
        if has_logged_in {
            ringway.reload(&hurried);
            database.wait_for_checks(10);
        }
        database.server.process().while_stopped(|| {
            ringway.reload(&hurried);
            wait_for("checks to pile up", || database.backlog() > 30);
            // A check that was still waiting would log in, and clear the server's count.
            ringway.reload(&unchecked);
        });
        wait_for("the server to catch up", || {
            database.backlog() == 0 && database.counter("Threads_connected") == 1
        });
        server_id(client).ok();
    }
}

#[test]
#[ignore = "needs root, iproute2, mariadb-client, and MYSQLD set to the mysqld of MySQL 8.4"]
fn a_stalled_mysql_does_not_block_the_check_whichever_usual_plugin_its_account_has() {
    let _alone = alone();
    let network = Network::new();
    let database = Database::start_mysql(&network);
    database.query("CREATE USER native IDENTIFIED WITH mysql_native_password");
    let client = network.join(CLIENTS[0]);
    for user in ["ringway", "native"] {
        stall_twice(&network, &database, &client, user);
    }
}

#[test]
#[ignore = "needs root, iproute2 and mariadb-server"]
fn a_stalled_mariadb_does_not_block_a_check_that_has_never_logged_in() {
    let _alone = alone();
    let network = Network::new();
    let database = Database::start(&network, 1);
    database.query("SET GLOBAL max_connect_errors = 25");
    stall_twice(&network, &database, &network.join(CLIENTS[0]), "ringway");
}
