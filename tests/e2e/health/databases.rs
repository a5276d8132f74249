//! The `mysql` and `postgres` checks, against servers that the test plays.

use super::*;

const QUIT: &[u8] = b"\x01\0\0\0\x01";
const OK: &[u8] = b"\0\0\0\x02\0\0\0";

fn packet(number: u8, payload: &[u8]) -> Vec<u8> {
    [&[payload.len() as u8, 0, 0, number], payload].concat()
}

fn read_packet(check: &mut TcpStream, number: u8) -> Vec<u8> {
    let header = check.exactly(4);
    assert_eq!(header[1..], [0, 0, number]);
    check.exactly(header[0].into())
}

fn greeting(plugin: &str) -> Vec<u8> {
    let fixed = b"\x0a8.4.0\0\x07\0\0\0scramble\0\xff\xff\xff\x02\0\xff\xdf\x15";
    packet(0, &[fixed, &[0; 10][..], b"and the rest\0", plugin.as_bytes(), b"\0"].concat())
}

#[test]
fn a_mysql_check_logs_in_with_the_servers_plugin_and_quits() {
    let (ringway, mut check) = one_check("mysql: {user: check}");
    for piece in greeting("caching_sha2_password").chunks(30) {
        ringway.status();
        check.put(piece);
    }
    assert_eq!(read_packet(&mut check, 1)[32..], *b"check\0\0caching_sha2_password\0");
    check.put([packet(2, b"\x01\x03"), packet(3, OK)].concat());
    assert_eq!(check.exactly(5), QUIT);
    assert_eq!(verdict(&ringway, check), None);
}

#[test]
fn a_mysql_check_follows_a_switch_of_plugin_to_the_servers_verdict() {
    let plugins = [("mysql_native_password", 0), ("sha256_password", 1), ("client_ed25519", 64)];
    for (plugin, length) in plugins {
        let (ringway, mut check) = one_check("mysql: {user: check}");
        check.put(greeting("caching_sha2_password"));
        read_packet(&mut check, 1);
        check.put(packet(2, &[b"\xfe", plugin.as_bytes(), b"\0a new scramble"].concat()));
        assert_eq!(read_packet(&mut check, 3).len(), length);
        check.put(packet(4, b"\xff\x15\x04#28000Access denied\x1b[0m"));
        let reason = verdict(&ringway, check).unwrap();
        assert_eq!(reason, r"mysql error 1045: Access denied\u{1b}[0m");
    }
}

#[test]
fn a_mysql_check_says_what_came_in_place_of_a_greeting() {
    let cases = [
        (packet(0, b"\xff\x69\x04Host is blocked"), "mysql error 1129: Host is blocked"),
        (b"SSH-2.0-x\r\n".into(), r"unexpected answer: SSH-2.0-x\r\n"),
        (packet(0, b"\x0a3.23"), "not a greeting of mysql 4.1 or later: 3.23"),
        (Vec::new(), "closed without an answer"),
    ];
    for (answer, reason) in cases {
        let (ringway, mut check) = one_check("mysql: {user: check}");
        check.put(answer);
        assert_eq!(verdict(&ringway, check).unwrap(), reason);
    }
}

#[test]
fn a_mysql_server_that_is_only_full_passes_with_a_warning() {
    for (code, has_greeted) in [(1040_u16, false), (1040, true), (1203, true), (1226, true)] {
        let (ringway, mut check) = one_check("mysql: {user: check}");
        if has_greeted {
            check.put(greeting("mysql_native_password"));
            read_packet(&mut check, 1);
        }
        let error = [b"\xff", &code.to_le_bytes()[..], b"Too many"].concat();
        check.put(packet(if has_greeted { 2 } else { 0 }, &error));
        assert_eq!(verdict(&ringway, check), None);
        ringway.wait_for_log(&format!("mysql error {code}: Too many"));
    }
}

#[test]
fn a_mysql_check_sends_its_proxy_header_first_and_leaves_a_stalled_server_a_whole_login() {
    let (listener, address) = server();
    let pool = "send_proxy: v1, health_check: {interval: 1h, timeout: 1s, mysql: {user: check}}";
    let (ringway, _) = Ringway::front("", &[format!("{{address: {address}, name: a}}")], pool);
    let mut check = accept(&listener);
    assert!(check.line().starts_with("PROXY TCP4 "));
    assert_eq!(read_packet(&mut check, 1)[32..], *b"check\0\0");
    assert_eq!(check.rest(), QUIT);
    assert_eq!(ringway.backend("a", "reason"), "the check timed out");
}

#[test]
fn the_login_for_a_stalled_server_names_the_plugin_that_last_worked() {
    let (listener, address) = server();
    let pool = "health_check: {interval: 20ms, timeout: 500ms, mysql: {user: check}}";
    let _ringway = Ringway::front("", &[address.to_string()], pool);
    wait_for("a login that was answered in time, and then a stalled one", || {
        let mut answered = accept(&listener);
        answered.write_all(&[greeting("caching_sha2_password"), packet(2, OK)].concat()).ok();
        std::io::copy(&mut answered, &mut std::io::sink()).ok();
        drop(answered);
        accept(&listener).rest().ends_with(&[b"check\0\0caching_sha2_password\0", QUIT].concat())
    });
}

fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[kind, 0, 0, 0, body.len() as u8 + 4], body].concat()
}

/// A balancer, and its check once that has introduced itself.
fn postgres_check() -> (Ringway, TcpStream) {
    let (ringway, mut check) = one_check("postgres: {user: check, database: shop}");
    let startup = b"\0\0\0\x3b\0\x03\0\0user\0check\0database\0shop\0application_name\0ringway\0\0";
    assert_eq!(check.exactly(startup.len()), startup);
    (ringway, check)
}

#[test]
fn a_postgres_check_logs_out_if_it_is_let_in_and_else_says_no_more() {
    let (ringway, mut check) = postgres_check();
    check.put([message(b'R', &[0; 4]), message(b'S', b"a\0b\0"), message(b'Z', b"I")].concat());
    assert_eq!(check.exactly(5), message(b'X', b""));
    assert_eq!(verdict(&ringway, check), None);

    let (ringway, mut check) = postgres_check();
    check.put(message(b'R', b"\0\0\0\x0aSCRAM-SHA-256\0\0"));
    assert_eq!(verdict(&ringway, check), None);
}

#[test]
fn a_postgres_check_fails_on_an_error_unless_that_is_about_its_own_login_or_a_full_server() {
    let codes = [("57P03", true), ("53300", false), ("28000", false), ("3D000", false)];
    for (code, fails) in codes {
        let (ringway, mut check) = postgres_check();
        let error = format!("SFATAL\0C{code}\0Mnot now\0\0");
        check.put([message(b'R', &[0; 4]), message(b'E', error.as_bytes())].concat());
        let reason = format!("postgres error {code}: not now");
        assert_eq!(verdict(&ringway, check).as_ref(), fails.then_some(&reason));
        ringway.wait_for_log(&reason);
    }
}

#[test]
fn a_postgres_check_tells_a_full_pgbouncer_from_one_that_cannot_serve() {
    let refusals = [
        ("no more connections allowed (max_client_conn)", false),
        ("client connections exceeded (max_db_client_connections)", false),
        ("pgbouncer cannot connect to server", true),
    ];
    for (words, fails) in refusals {
        let (ringway, mut check) = postgres_check();
        check.put(message(b'E', format!("SFATAL\0C08P01\0M{words}\0\0").as_bytes()));
        assert_eq!(verdict(&ringway, check).is_some(), fails, "{words}");
    }
}

#[test]
fn a_postgres_check_is_not_fooled_by_another_protocol_or_by_its_own_echo() {
    for answer in ["Ready to serve\n", "\0\0\0\x3b\0\x03", "Ecould not fork new process\0"] {
        let (ringway, mut check) = postgres_check();
        check.put(answer);
        assert!(verdict(&ringway, check).unwrap().starts_with("unexpected answer: "));
    }
}
