//! A listener that ends TLS.

mod backends;
mod certificates;
mod chains;
mod clients;
mod folders;
pub mod forge;
mod logs;
mod overload;
mod settings;
mod streams;
pub mod upgrade;

use std::io;
use std::net::SocketAddr;

use rustix::process::Signal;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, HandshakeKind, NamedGroup};

use crate::support::tls::*;
use crate::support::*;

pub const TLS: &str = "tls: {certificate: site.pem}";

/// A balancer whose site has the files of a new authority.
pub fn start(yaml: &str) -> (Ringway, Authority) {
    let (site, authority) = (Site::new(with_defaults(yaml)), Authority::new());
    authority.furnish(&site);
    (Ringway::start_with(site, |_| {}), authority)
}

/// As [`Ringway::front`], with [`TLS`] beside the settings in `listener`.
pub fn front(listener: &str, backends: &[String], pool: &str) -> (Ringway, SocketAddr, Authority) {
    let address = free_address();
    let (ringway, authority) =
        start(&one_pool(address, &format!("{TLS}, {listener}"), backends, pool));
    (ringway, address, authority)
}

/// The alert or error that ends a client's attempt, which in TLS 1.3 may come after its handshake.
#[track_caller]
fn refusal(attempt: io::Result<TlsClient>) -> String {
    attempt.and_then(|mut client| client.read_one()).expect_err("it was served").to_string()
}

fn is_resumed(client: &TlsClient) -> bool {
    client.conn.handshake_kind() == Some(HandshakeKind::Resumed)
}

#[test]
fn every_suite_of_both_versions_carries_a_key_to_its_backend() {
    let backends = backends::<3>();
    let (ringway, front, authority) = front("key: first_line", &entries(&backends), "");
    let suites = aws_lc_rs::ALL_CIPHER_SUITES.iter();
    let suites: Vec<_> = suites.filter(|it| !format!("{it:?}").contains("_RSA_")).collect();
    assert_eq!(suites.len(), 6);
    let keys = keys(suites.len());
    for ((suite, key), home) in suites.into_iter().zip(&keys).zip(ringway.route("", &keys)) {
        let provider =
            CryptoProvider { cipher_suites: vec![*suite], ..aws_lc_rs::default_provider() };
        let builder = ClientConfig::builder_with_provider(provider.into());
        let builder = builder.with_protocol_versions(&[suite.version()]).unwrap();
        let config = builder.with_root_certificates(authority.roots()).with_no_client_auth();
        let (name, mut client) = hold_tls(front, &config, key);
        assert_eq!(name, home);
        client.assert_echoes();
    }
    assert_eq!(ringway.get("/listeners/app/tls_handshakes/full"), 6);
}

#[test]
fn the_key_exchange_is_post_quantum_and_old_versions_can_be_refused() {
    let ([a], front) = (backends(), free_address());
    let settings = "tls: {certificate: site.pem, min_version: 1.3}";
    let (ringway, authority) = start(&one_pool(front, settings, &[a.entry("")], ""));
    let (_, client) = hold_tls(front, &authority.client(), "hello");
    let group = client.conn.negotiated_key_exchange_group().unwrap().name();
    assert_eq!(group, NamedGroup::X25519MLKEM768);

    let old = authority.client_with(&[&TLS12], None);
    assert!(refusal(try_tls(front, &old, SERVER_NAME)).contains("ProtocolVersion"));
    ringway.wait_until("/listeners/app/refused/tls_handshake", 1);
}

#[test]
fn an_mqtt_id_inside_tls_is_the_key_beside_routes_by_name_and_protocol() {
    let ([a, b, c, d], front) = (backends(), free_address());
    let (site, authority) = (Site::new(""), Authority::new());
    let names = named("", &["site.test", "*.other.test"]);
    std::fs::write(site.path("site.pem"), authority.sign(names, new_key()).pem()).unwrap();
    let yaml = format!(
        "listeners:\n  app: {{listen: {front}, pool: app, key: mqtt_client_id, {TLS},\n    \
         sni_routes: {{\"*.other.test\": other}}, alpn_routes: {{special: special}}}}\n\
         pools:\n  app: {{backends: [{}, {}]}}\n  other: {{backends: [{}]}}\n  \
         special: {{backends: [{}]}}\n",
        a.entry(""),
        b.entry(""),
        c.entry(""),
        d.entry(""),
    );
    std::fs::write(site.file(), with_defaults(&yaml)).unwrap();
    let ringway = Ringway::start_with(site, |_| {});
    let ask = |name: &str, protocols: &[&str], id: &str| {
        let mut config = authority.client();
        config.alpn_protocols = protocols.iter().map(|it| it.as_bytes().into()).collect();
        let mut client = try_tls(front, &config, name).unwrap();
        let length = id.len() as u8;
        let head = [0x10, 12 + length, 0, 4, b'M', b'Q', b'T', b'T', 4, 2, 0, 60, 0, length];
        // A record for each byte.
        head.iter().chain(id.as_bytes()).for_each(|byte| client.put([*byte]));
        (client.line(), client.conn.alpn_protocol().map(<[u8]>::to_vec))
    };
    let ids = keys(8);
    for (id, home) in ids.iter().zip(ringway.route("--pool app", &ids)) {
        assert_eq!(ask("site.test", &["mqtt"], id), (home, None));
    }
    assert_eq!(ask("x.other.test", &[], "id"), ("c".into(), None));
    assert_eq!(ask("x.other.test", &["h2", "special"], "id"), ("d".into(), Some("special".into())));
}

#[test]
fn alpn_goes_by_the_listeners_order_and_refuses_other_protocols() {
    let ([a], front) = (backends(), free_address());
    let settings = "tls: {certificate: site.pem, alpn: [mqtt, h2]}";
    let (_ringway, authority) = start(&one_pool(front, settings, &[a.entry("")], ""));
    let offering = |protocols: &[&str]| {
        let mut config = authority.client();
        config.alpn_protocols = protocols.iter().map(|it| it.as_bytes().into()).collect();
        try_tls(front, &config, SERVER_NAME)
    };
    assert_eq!(offering(&["h2", "mqtt"]).unwrap().conn.alpn_protocol(), Some(&b"mqtt"[..]));
    assert_eq!(offering(&[]).unwrap().line(), "a");
    assert!(refusal(offering(&["imap"])).contains("NoApplicationProtocol"));
}

#[test]
fn a_proxy_header_comes_before_the_handshake_and_its_client_meets_the_rules() {
    let (backend, address) = server();
    let listener = "accept_proxy: 127.0.0.1, deny: 192.0.2.66, key: sni";
    let pool = "send_proxy: v1, health_check: off";
    let (ringway, front, authority) = front(listener, &[address.to_string()], pool);
    let from = |ip: &str| {
        let mut client = tls_on(connect(front), &authority.client(), SERVER_NAME);
        let mut bytes = format!("PROXY TCP4 {ip} 192.0.2.9 5000 443\r\n").into_bytes();
        client.conn.write_tls(&mut bytes).unwrap();
        client.sock.put(bytes);
        client
    };
    from("192.0.2.7").put("hello\n");
    let mut served = accept(&backend);
    assert_eq!(served.line(), "PROXY TCP4 192.0.2.7 192.0.2.9 5000 443\r");
    assert_eq!(served.line(), "hello");

    from("192.0.2.66").sock.assert_closed();
    ringway.wait_until("/listeners/app/refused/denied", 1);
    assert_eq!(ringway.get("/listeners/app/tls_handshakes/full"), 1);
}

#[test]
fn a_client_that_does_not_finish_a_handshake_never_reaches_a_backend() {
    let ([a], front) = (backends(), free_address());
    let settings = "tls: {certificate: site.pem, handshake_timeout: 500ms}";
    let (ringway, authority) =
        start(&one_pool(front, settings, &[a.entry("")], "health_check: off"));
    // Port checks, which are no failures. HAProxy's end with a reset.
    drop(connect(front));
    ringway.process().while_stopped(|| reset(connect(front)));
    send(front, "GET / HTTP/1.0\r\n\r\n").assert_closed();
    send(front, [22, 3, 1, 0xFF, 0xFF]).assert_closed();
    connect(front).assert_closed();
    let mut stalled = tls_on(connect(front), &authority.client(), SERVER_NAME);
    stalled.conn.write_tls(&mut stalled.sock).unwrap();
    stalled.sock.rest();

    ringway.wait_until("/listeners/app/active", 0);
    assert_eq!(ringway.get("/listeners/app/refused/tls_handshake"), 4);
    ringway.wait_for_log("does not speak TLS");
    assert_eq!(a.accepted(), 0);
}

#[test]
fn resumption_outlives_a_reload_a_new_certificate_and_an_upgrade() {
    let [a] = backends();
    let (ringway, front, authority) = front("", &[a.entry("")], "");
    let configs = [&TLS12, &TLS13].map(|version| authority.client_with(&[version], None));
    let resumed = || configs.each_ref().map(|it| is_resumed(&hold_tls(front, it, "hello").1));
    assert_eq!(resumed(), [false; 2]);
    authority.furnish(&ringway);
    assert!(ringway.run("reload").ok().contains("certificates"));
    assert_eq!(resumed(), [true; 2]);
    ringway.upgrade();
    assert_eq!(resumed(), [true; 2]);
    assert_eq!(ringway.get("/listeners/app/tls_handshakes/resumed"), 4);
}

#[test]
fn a_crowd_of_hellos_is_all_answered_while_a_connection_goes_on() {
    let [a] = backends();
    let (ringway, front, authority) = front("", &[a.entry("")], "");
    let config = authority.client();
    let (_, mut held) = hold_tls(front, &config, "hello");
    let greet = |_| {
        let mut client = tls_on(connect(front), &authority.client(), SERVER_NAME);
        client.conn.write_tls(&mut client.sock).unwrap();
        client
    };
    let crowd: Vec<_> = ringway.process().while_stopped(|| (0..100).map(greet).collect());
    for mut client in crowd {
        held.assert_echoes();
        assert_eq!(client.line(), "a");
    }
}

#[test]
fn a_graceful_stop_finishes_a_handshake_and_its_cut_is_a_close_notify() {
    let ([a], front) = (backends(), free_address());
    let yaml = one_pool(front, TLS, &[a.entry("")], "") + "shutdown_timeout: 1m\n";
    let (mut ringway, authority) = start(&yaml);
    let (_, mut held) = hold_tls(front, &authority.client_with(&[&TLS12], None), "hello");
    let mut late = upgrade::amid_handshake(front, &authority.client());
    let process = ringway.process();
    process.signal(Signal::QUIT);
    ringway.wait_until("/stopping", true);
    assert_eq!(late.line(), "a");
    held.assert_echoes();

    process.signal(Signal::INT);
    assert_eq!((held.rest(), late.rest()), (vec![], vec![]));
    assert_eq!(ringway.exit_code(), Some(0));
}
