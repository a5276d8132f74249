//! The finer settings of TLS, at a listener and toward backends.

use std::fs;
use std::net::SocketAddr;
use std::sync::Arc;

use rcgen::{SanType, date_time_ymd};
use rustls::crypto::aws_lc_rs::{default_provider, kx_group};
use rustls::crypto::{CryptoProvider, SupportedKxGroup};
use rustls::version::{TLS12, TLS13};
use rustls::{ALL_VERSIONS, ClientConfig, HandshakeKind, NamedGroup, ProtocolVersion};

use super::backends::in_front_of;
use super::{is_resumed, refusal, start};
use crate::support::tls::*;
use crate::support::*;

/// A file whose listener has these settings under `tls`, besides its certificate.
fn with_tls(front: SocketAddr, tls: &str, backend: &Backend) -> String {
    one_pool(front, &format!("tls: {{certificate: site.pem, {tls}}}"), &[backend.entry("")], "")
}

#[test]
fn with_an_optional_certificate_the_backend_is_told_whether_one_was_shown() {
    let ((backend, address), front) = (server(), free_address());
    let yaml = |auth| {
        let listener =
            format!("tls: {{certificate: site.pem, client_ca: ca.pem, client_auth: {auth}}}");
        let pool = "send_proxy: v2, send_proxy_tlvs: true, health_check: off";
        one_pool(front, &listener, &[address.to_string()], pool)
    };
    let (ringway, authority) = start(&yaml("optional"));
    // The SSL field's flags, its verdict, and whether it has a name.
    let told = |config: &ClientConfig| {
        let mut client = connect_tls(front, config);
        let mut served = accept(&backend);
        let fixed = served.exactly(16);
        let fields =
            served.exactly(u16::from_be_bytes([fixed[14], fixed[15]]).into()).split_off(12);
        served.put("ticket follows\n");
        client.line();
        (fields[3], fields[7], fields.windows(6).any(|it| it == b"sensor"))
    };
    for version in [&TLS12, &TLS13] {
        ringway.reload(&yaml("optional"));
        let anonymous = authority.client_with(&[version], None);
        assert_eq!(told(&anonymous), (1, 1, false));
        let known = authority.client_with(&[version], Some(&authority.issue("sensor")));
        assert_eq!(told(&known), (7, 0, true));
        let foreign = authority.client_with(&[version], Some(&Authority::new().issue("sensor")));
        assert!(refusal(try_tls(front, &foreign, SERVER_NAME)).contains("UnknownCA"));

        // The anonymous client has a ticket by now.
        ringway.reload(&yaml("required"));
        assert!(refusal(try_tls(front, &anonymous, SERVER_NAME)).contains("alert"));
    }
}

#[test]
fn only_the_client_names_are_let_in_whatever_tickets_they_hold() {
    let ([a], front) = (backends(), free_address());
    let yaml = |names| with_tls(front, &format!("client_ca: ca.pem, client_names: [{names}]"), &a);
    let (ringway, authority) = start(&yaml(r#""*.devices.test", Gateway 7, "spiffe://x/edge/*""#));
    let config = |common_name, other: &str| {
        let mut params = named(common_name, &[]);
        params.subject_alt_names.push(match other.contains(':') {
            true => SanType::URI(other.try_into().unwrap()),
            false => SanType::DnsName(other.try_into().unwrap()),
        });
        authority.client_with(&[&TLS13], Some(&authority.sign(params, new_key())))
    };
    let allowed = [("gateway 7", "x.test"), ("x", "a.b.Devices.test"), ("", "spiffe://x/edge/1")];
    let allowed = allowed.map(|(common_name, other)| config(common_name, other));
    allowed.iter().for_each(|config| drop(hold_tls(front, config, "hello")));
    for other in ["devices.test", "adevices.test", "spiffe://y/a.devices.test", "spiffe://x/edge/"]
    {
        let refused = refusal(try_tls(front, &config("Gateway 70", other), SERVER_NAME));
        assert!(refused.contains("AccessDenied"), "{other}: {refused}");
    }
    ringway.wait_for_log("has no name that is in `client_names`");

    ringway.reload(&yaml("x"));
    assert!(refusal(try_tls(front, &allowed[0], SERVER_NAME)).contains("AccessDenied"));
    hold_tls(front, &allowed[1], "hello");
}

#[test]
fn client_expiry_ignore_forgives_only_the_end_of_a_clients_own_certificate() {
    use super::forge::{Draft, List};

    let ([a], front) = (backends(), free_address());
    let (ringway, servers) = start(&with_tls(front, "", &a));
    let root = Draft::authority("root").self_signed();
    let middle = Draft::authority("middle").lasting(-9, -1).signed_by(&root);
    let expired = || Draft::leaf("device").lasting(-400, -30);
    let (old, revoked) = (expired().signed_by(&root), expired().signed_by(&root));
    let list = List { revoked: vec![revoked.serial], ..List::empty() }.signed_by(&root);
    fs::write(ringway.path("crl"), list + &List::empty().signed_by(&middle)).unwrap();
    fs::write(ringway.path("fleet.pem"), root.pem()).unwrap();
    let yaml = |how| {
        with_tls(front, &format!("client_ca: fleet.pem, client_crl: crl, client_expiry: {how}"), &a)
    };
    ringway.reload(&yaml("ignore"));

    let config = old.client(&[], &servers, &TLS13);
    hold_tls(front, &config, "hello");
    assert!(is_resumed(&hold_tls(front, &config, "hello").1));
    let early = Draft::leaf("device").lasting(30, 400).signed_by(&root);
    for leaf in [revoked, early, expired().signed_by(&middle)] {
        refusal(try_tls(front, &leaf.client(&[&middle], &servers, &TLS13), SERVER_NAME));
    }
    ringway.reload(&yaml("enforce"));
    assert!(refusal(try_tls(front, &config, SERVER_NAME)).contains("CertificateExpired"));
}

#[test]
fn max_version_holds_clients_to_tls_1_2() {
    let ([a], front) = (backends(), free_address());
    let settings = "max_version: 1.2, groups: [X25519MLKEM768, P-256]";
    let (_ringway, authority) = start(&with_tls(front, settings, &a));
    let (_, client) = hold_tls(front, &authority.client(), "hello");
    assert_eq!(client.conn.protocol_version(), Some(ProtocolVersion::TLSv1_2));
    let only_new = authority.client_with(&[&TLS13], None);
    assert!(refusal(try_tls(front, &only_new, SERVER_NAME)).contains("alert"));
}

#[test]
fn strict_sni_refuses_a_name_that_no_certificate_has() {
    let ([a], front) = (backends(), free_address());
    let (ringway, authority) = start(&with_tls(front, "strict_sni: true", &a));
    let issued = authority.sign(named("", &[SERVER_NAME, "*.rooms.test", "127.0.0.1"]), new_key());
    fs::write(ringway.path("site.pem"), issued.pem()).unwrap();
    ringway.run("reload").ok();
    for version in [&TLS12, &TLS13] {
        let attempt = |name| try_tls(front, &authority.client_with(&[version], None), name);
        for name in ["Site.test", "a.rooms.test"] {
            assert_eq!(attempt(name).unwrap().line(), "a");
        }
        for name in ["other.test", "a.b.rooms.test", "127.0.0.1"] {
            assert!(refusal(attempt(name)).contains("UnrecognisedName"));
        }
    }
    ringway.wait_for_log("`strict_sni` finds no certificate for `other.test`");
}

#[test]
fn the_first_of_the_groups_that_a_client_offers_is_agreed() {
    let ([a], front) = (backends(), free_address());
    let (ringway, authority) = start(&with_tls(front, "", &a));
    let attempt = |kx_groups: &[&'static dyn SupportedKxGroup]| {
        let provider = CryptoProvider { kx_groups: kx_groups.into(), ..default_provider() };
        let builder = ClientConfig::builder_with_provider(provider.into());
        let builder = builder.with_safe_default_protocol_versions().unwrap();
        let config = builder.with_root_certificates(authority.roots()).with_no_client_auth();
        let client = try_tls(front, &config, SERVER_NAME).ok()?.conn;
        Some((client.negotiated_key_exchange_group()?.name(), client.handshake_kind()?))
    };
    let stock = [kx_group::X25519, kx_group::SECP256R1, kx_group::SECP384R1];
    let retried = HandshakeKind::FullWithHelloRetryRequest;
    assert_eq!(attempt(&stock), Some((NamedGroup::secp384r1, retried)));

    ringway.reload(&with_tls(front, "groups: [X25519MLKEM768, x25519, secp384r1]", &a));
    assert_eq!(attempt(&stock), Some((NamedGroup::X25519, HandshakeKind::Full)));
    assert_eq!(attempt(&stock[1..]), Some((NamedGroup::secp384r1, retried)));
    assert_eq!(attempt(&default_provider().kx_groups).unwrap().0, NamedGroup::X25519MLKEM768);
    assert_eq!(attempt(&[kx_group::SECP256R1]), None);
}

#[test]
fn with_tickets_off_nobody_resumes() {
    let ([a], front) = (backends(), free_address());
    let (ringway, authority) = start(&with_tls(front, "tickets: on", &a));
    for version in [&TLS12, &TLS13] {
        let config = authority.client_with(&[version], None);
        ringway.reload(&with_tls(front, "tickets: on", &a));
        hold_tls(front, &config, "hello");
        ringway.reload(&with_tls(front, "tickets: off", &a));
        for _ in 0..2 {
            let (_, client) = hold_tls(front, &config, "hello");
            assert!(!is_resumed(&client) && client.conn.tls13_tickets_received() == 0);
        }
    }
}

#[test]
fn instances_with_the_same_ticket_keys_resume_each_others_sessions_through_a_rotation() {
    let ([a], authority) = (backends(), Authority::new());
    let [old, new] = [(); 2].map(|()| std::array::from_fn::<_, 80, _>(|_| fastrand::u8(..)));
    let [one, two] = [(); 2].map(|()| {
        let front = free_address();
        let site = Site::new(with_defaults(&with_tls(front, "tickets: {keys: keys}", &a)));
        authority.furnish(&site);
        fs::write(site.path("keys"), old).unwrap();
        (Ringway::start_with(site, |_| {}), front)
    });
    let give = |(ringway, _): &(Ringway, _), keys: &[[u8; 80]]| {
        fs::write(ringway.path("keys"), keys.concat()).unwrap();
        ringway.run("reload").ok();
    };
    // Whether a client of the first resumes at the second.
    let resumes = |from: SocketAddr, at: SocketAddr| {
        [&TLS12, &TLS13].map(|version| {
            let config = authority.client_with(&[version], None);
            hold_tls(from, &config, "hello");
            is_resumed(&hold_tls(at, &config, "hello").1)
        })
    };
    let both_ways = || [resumes(one.1, two.1), resumes(two.1, one.1)];
    assert_eq!(both_ways(), [[true; 2]; 2]);
    for keys in [&[old, new][..], &[new, old], &[new]] {
        for instance in [&one, &two] {
            give(instance, keys);
            assert_eq!(both_ways(), [[true; 2]; 2]);
        }
    }
    one.0.upgrade();
    assert_eq!(both_ways(), [[true; 2]; 2]);
    give(&two, &[old]);
    assert_eq!(both_ways(), [[false; 2]; 2]);

    fs::write(one.0.path("keys"), &new[..48]).unwrap();
    let said = one.0.run("reload").failed();
    assert!(
        said.contains("keys has 48 bytes, and a key has 80") && said.contains("balancer.yaml:2:")
    );
    assert_eq!(resumes(one.1, one.1), [true; 2]);
}

#[test]
fn an_expired_certificate_gives_way_to_a_valid_one_for_its_name() {
    let ([a], front) = (backends(), free_address());
    let (ringway, authority) = start(&with_tls(front, "", &a));
    let mut params = named("", &[SERVER_NAME, "127.0.0.1"]);
    let valid = authority.sign(params.clone(), new_key());
    params.not_after = date_time_ymd(2001, 1, 1);
    fs::write(ringway.path("old.pem"), authority.sign(params, new_key()).pem()).unwrap();
    fs::write(ringway.path("new.pem"), valid.pem()).unwrap();
    ringway.reload(&one_pool(front, "tls: {certificate: [old.pem, new.pem]}", &[a.entry("")], ""));
    for name in [SERVER_NAME, "127.0.0.1"] {
        assert_eq!(try_tls(front, &authority.client(), name).unwrap().line(), "a");
    }
}

#[test]
fn verify_chain_checks_the_authority_and_no_name() {
    let authority = Authority::new();
    let backend = |name, issuer: &Authority| {
        TlsBackend::start(name, issuer.issue("any.test").server(ALL_VERSIONS, None))
    };
    let (foreign, ours) = (backend("foreign", &Authority::new()), backend("ours", &authority));
    let pool = "tls: {verify: chain}, algorithm: first, health_check: off";
    let (ringway, front) = in_front_of(&[foreign.entry(), ours.entry()], pool, &authority);
    assert_eq!(ask(front, "hello"), "ours");
    ringway.wait_for_log("is not from a trusted authority");
}

#[test]
fn a_pool_offers_its_own_protocols_and_groups_and_passes_the_clients_name_on() {
    let ((backend, address), front) = (server(), free_address());
    let listener = "tls: {certificate: site.pem, alpn: [mqtt, other]}";
    let pool = "health_check: off, eject: {failures: 1}, tries: 1, tls: {ca: ca.pem, alpn: [h2, mqtt], \
                groups: P-256, server_name: own.test, pass_server_name: true}";
    let member = format!("{{address: \"{address}\", name: a}}");
    let (ringway, authority) = start(&one_pool(front, listener, &[member], pool));
    let names = named("", &[SERVER_NAME, "wrong.test", "127.0.0.1"]);
    fs::write(ringway.path("site.pem"), authority.sign(names, new_key()).pem()).unwrap();
    ringway.run("reload").ok();
    let issued = authority.sign(named("", &[SERVER_NAME, "own.test"]), new_key());
    let mut config = Arc::unwrap_or_clone(issued.server(ALL_VERSIONS, None));
    config.alpn_protocols = ["other", "h2", "mqtt"].map(Vec::from).into();
    let config = Arc::new(config);
    let reach = |name, protocol: &str| {
        let mut client = authority.client();
        client.alpn_protocols = vec![protocol.into()];
        let mut client = try_tls(front, &client, name).unwrap();
        client.put("x");
        let mut served = accept_tls(&backend, &config);
        served.read_one().ok()?;
        assert_eq!(served.conn.negotiated_key_exchange_group()?.name(), NamedGroup::secp256r1);
        let protocol = String::from_utf8_lossy(served.conn.alpn_protocol()?);
        Some(format!("{} {protocol}", served.conn.server_name()?))
    };
    assert_eq!(reach(SERVER_NAME, "mqtt").unwrap(), "site.test mqtt");
    assert_eq!(reach("127.0.0.1", "other").unwrap(), "own.test h2");

    // The client chose this name, so neither the wrong certificate nor a hang-up ejects the backend.
    assert_eq!(reach("wrong.test", "mqtt"), None);
    ringway.wait_for_log("when asked for the client's server name `wrong.test`");
    let mut client = try_tls(front, &authority.client(), "wrong.test").unwrap();
    reset(accept(&backend));
    assert_eq!(client.rest(), b"");
    assert_eq!(ringway.backend("a", "state"), "up");
}
