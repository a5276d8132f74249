//! TLS to backends, for clients and for checks.

use std::fs;
use std::io::{ErrorKind, Write};
use std::net::Shutdown;

use rustls::version::{TLS12, TLS13};
use rustls::{ALL_VERSIONS, ServerConnection, StreamOwned};

use super::streams::{Bench, close_notify};
use crate::health::QUICK;
use crate::support::tls::*;
use crate::support::*;

/// A balancer without TLS at its listener. Its site has the files of `authority`.
pub fn in_front_of(
    backends: &[String],
    pool: &str,
    authority: &Authority,
) -> (Ringway, std::net::SocketAddr) {
    let front = free_address();
    let site = Site::new(with_defaults(&one_pool(front, "", backends, pool)));
    authority.furnish(&site);
    let roots = site.path("ca.pem");
    let trust_only_those = |command: &mut std::process::Command| {
        command.env("SSL_CERT_FILE", roots).env_remove("SSL_CERT_DIR");
    };
    (Ringway::start_with(site, trust_only_those), front)
}

fn backend(name: &'static str, issued: &Issued) -> TlsBackend {
    TlsBackend::start(name, issued.server(ALL_VERSIONS, None))
}

#[test]
fn a_failed_handshake_goes_on_to_the_next_backend_and_the_systems_roots_are_the_default() {
    let authority = Authority::new();
    let (plain, silent) = (Backend::at("plain", free_address()), server());
    let foreign = backend("foreign", &Authority::new().issue("127.0.0.1"));
    let misnamed = backend("misnamed", &authority.issue("other.test"));
    let good = backend("good", &authority.issue("127.0.0.1"));
    let members =
        [plain.entry(""), silent.1.to_string(), foreign.entry(), misnamed.entry(), good.entry()];
    let pool = "tls: on, algorithm: first, tries: 5, connect_timeout: 1s, health_check: off";
    let (ringway, front) = in_front_of(&members, pool, &authority);
    assert_eq!(ask(front, "secret"), "good");
    assert_eq!(ringway.get("/listeners/app/connect_failures"), 4);
    for reason in
        ["does not speak TLS", "timed out", "not from a trusted authority", "not valid for name"]
    {
        ringway.wait_for_log(reason);
    }
    let got = accept(&silent.0).rest();
    assert!(got[0] == 22 && !got.windows(6).any(|it| it == b"secret"));
}

#[test]
fn a_backend_is_verified_by_its_host_name_or_by_server_name_or_not_at_all() {
    let authority = Authority::new();
    let by_host = backend("a", &authority.issue("localhost"));
    let members = [format!("localhost:{}", by_host.address.port())];
    let (ringway, front) = in_front_of(&members, "tls: {ca: ca.pem}", &authority);
    assert_eq!(ask(front, "hello"), "a");

    let mut params = named("db", &["db.test"]);
    params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    let self_signed = Issued::self_signed(params);
    fs::write(ringway.path("db.pem"), self_signed.certificate.pem()).unwrap();
    let db = backend("db", &self_signed);
    let with = |tls| {
        let pool = format!("tls: {tls}, eject: off, health_check: off");
        ringway.reload(&one_pool(front, "", &[db.entry()], &pool));
    };
    with("{ca: db.pem, server_name: db.test}");
    assert_eq!(ask(front, "hello"), "db");
    with("{ca: db.pem, server_name: other.test}");
    connect(front).assert_closed();
    with("{ca: ca.pem, server_name: db.test}");
    connect(front).assert_closed();
    with("{verify: false}");
    assert_eq!(ask(front, "hello"), "db");
}

#[test]
fn a_backend_that_asks_for_a_certificate_is_down_until_the_pool_has_one() {
    let authority = Authority::new();
    let issued = authority.issue("127.0.0.1");
    let old = TlsBackend::start("old", issued.server(&[&TLS12], Some(&authority)));
    let new = TlsBackend::start("new", issued.server(&[&TLS13], Some(&authority)));
    let members = [old.entry(), new.entry()];
    let pool = |tls| format!("tls: {tls}, algorithm: round_robin, health_check: {{{QUICK}}}");
    let (ringway, front) = in_front_of(&members, &pool("on"), &authority);
    ["old", "new"].iter().for_each(|name| ringway.wait_for_backend(name, "state", "down"));

    ringway.reload(&one_pool(front, "", &members, &pool("{certificate: site.pem}")));
    ["old", "new"].iter().for_each(|name| ringway.wait_for_backend(name, "state", "up"));
    assert_ne!(ask(front, "hello"), ask(front, "hello"));
}

#[test]
fn a_check_follows_the_pools_tls_unless_it_has_a_port_or_a_tls_of_its_own() {
    let authority = Authority::new();
    let secure = backend("secure", &authority.issue("127.0.0.1"));
    let plain = Backend::at("plain", free_address());
    let members = [secure.entry(), plain.entry("")];
    let (ringway, front) = in_front_of(&members, "", &authority);
    let expect_states = |tls: &str, check: &str, states: [&str; 2]| {
        let check = format!("{QUICK}, send: ping, expect: ping, {check}");
        ringway.reload(&one_pool(
            front,
            "",
            &members,
            &format!("tls: {tls}, health_check: {{{check}}}"),
        ));
        ringway.wait_for_backend("secure", "state", states[0]);
        ringway.wait_for_backend("plain", "state", states[1]);
    };
    expect_states("on", "", ["up", "down"]);
    expect_states("on", "tls: off", ["down", "up"]);
    expect_states("off", "tls: on", ["up", "down"]);
    expect_states("off", &format!("port: {}, tls: on", secure.address.port()), ["up", "up"]);
    // For `plain`, that is still its own port.
    expect_states("on", &format!("port: {}", plain.address().port()), ["up", "down"]);
}

#[test]
fn with_tls_on_both_sides_the_header_goes_first_and_each_kind_of_end_is_passed_on() {
    let bench = Bench::new("", "tls: {ca: ca.pem}, send_proxy: v1");
    let config = bench.authority.issue("127.0.0.1").server(ALL_VERSIONS, None);
    let pair = || {
        let mut client = connect_tls(bench.front, &bench.authority.client());
        client.put("early");
        let mut socket = accept(&bench.backend);
        assert!(socket.line().starts_with("PROXY TCP4 127.0.0.1"));
        let mut served = StreamOwned::new(ServerConnection::new(config.clone()).unwrap(), socket);
        assert_eq!(served.exactly(5), b"early");
        (client, served)
    };
    let (mut client, mut served) = pair();
    close_notify(&mut client);
    assert_eq!(served.rest(), b"");
    served.conn.refresh_traffic_keys().unwrap();
    served.put("answer");
    served.conn.send_close_notify();
    served.flush().unwrap();
    assert_eq!(client.rest(), b"answer");

    let (mut client, mut served) = pair();
    client.sock.shutdown(Shutdown::Write).unwrap();
    assert_eq!(served.read_one().unwrap_err().kind(), ErrorKind::UnexpectedEof);
    // rustls answers garbage with an alert, as OpenSSL answers that end.
    let garbage = [23, 3, 3, 0, 17].iter().chain(&[0; 17]).copied().collect::<Vec<_>>();
    let (mut client_that_left, mut alerting) = pair();
    client_that_left.sock.shutdown(Shutdown::Write).unwrap();
    alerting.sock.rest();
    alerting.conn.read_tls(&mut &garbage[..]).unwrap();
    alerting.conn.process_new_packets().unwrap_err();
    alerting.conn.write_tls(&mut alerting.sock).unwrap();
    assert_eq!(client_that_left.read_one().unwrap_err().kind(), ErrorKind::UnexpectedEof);
    let (mut alerting, mut backend_that_left) = pair();
    backend_that_left.sock.shutdown(Shutdown::Write).unwrap();
    assert_eq!(alerting.read_one().unwrap_err().kind(), ErrorKind::UnexpectedEof);
    alerting.conn.read_tls(&mut &garbage[..]).unwrap();
    alerting.conn.process_new_packets().unwrap_err();
    alerting.conn.write_tls(&mut alerting.sock).unwrap();
    assert_eq!(backend_that_left.read_one().unwrap_err().kind(), ErrorKind::UnexpectedEof);
    assert!(!bench.ringway.log().contains("TLS failed"));

    served.sock.put(garbage);
    assert_eq!(client.read_one().unwrap_err().kind(), ErrorKind::ConnectionReset);
    bench.ringway.wait_for_log("side=backend");
}

#[test]
fn a_clients_protocol_is_offered_to_the_backend_and_cannot_get_it_ejected() {
    let (front, authority) = (free_address(), Authority::new());
    let mut config = (*authority.issue("127.0.0.1").server(ALL_VERSIONS, None)).clone();
    config.alpn_protocols = vec!["http/1.1".into()];
    let backend = TlsBackend::start("a", config.into());
    let listener = "tls: {certificate: site.pem, alpn: [h2, http/1.1]}";
    let pool = "tls: {ca: ca.pem}, health_check: off, eject: {failures: 1}";
    let site = Site::new(with_defaults(&one_pool(front, listener, &[backend.entry()], pool)));
    authority.furnish(&site);
    let ringway = Ringway::start_with(site, |_| {});
    let offering = |protocol: &str| {
        let mut config = authority.client();
        config.alpn_protocols = vec![protocol.into()];
        connect_tls(front, &config)
    };
    assert_eq!(offering("h2").rest(), b"");
    assert_eq!(ringway.backend("a", "state"), "up");
    assert_eq!(offering("http/1.1").line(), "a");
}
