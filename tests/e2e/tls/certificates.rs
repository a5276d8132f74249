//! Certificates as files: their forms, their faults, the choice among them, and their renewal.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::symlink;

use base64::prelude::{BASE64_STANDARD, Engine};
use rcgen::{KeyPair, PKCS_RSA_SHA256, date_time_ymd};
use rustls::ClientConfig;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::CertificateDer;

use super::{TLS, start};
use crate::support::tls::*;
use crate::support::*;

pub fn shown(front: SocketAddr, config: &ClientConfig, name: &str) -> Vec<CertificateDer<'static>> {
    try_tls(front, config, name).unwrap().conn.peer_certificates().unwrap().into()
}

fn block(label: &str, der: &[u8]) -> String {
    format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", BASE64_STANDARD.encode(der))
}

/// PKCS#8 ends with the key in its older form, which is a sequence inside a string of octets.
fn older_form(label: &str, key: &KeyPair) -> String {
    let der = key.serialize_der();
    let start = (10..der.len()).find(|at| der[*at] == 0x30 && der[at - 4..*at].contains(&4));
    block(label, &der[start.unwrap()..])
}

#[test]
fn pem_works_as_people_have_it() {
    let ([a], front) = (backends(), free_address());
    let (ringway, root) = start(&one_pool(front, TLS, &[a.entry("")], ""));
    let middle = root.intermediate();
    let near = middle.intermediate();
    let rsa = KeyPair::generate_for(&PKCS_RSA_SHA256).unwrap();
    for (key, label) in [(new_key(), "EC PRIVATE KEY"), (rsa, "RSA PRIVATE KEY")] {
        let issued = near.sign(named("", &[SERVER_NAME]), key);
        let (leaf, key) = (issued.certificate.pem(), issued.key.serialize_pem());
        let (near, middle) = (near.pem(), middle.pem());
        let plain = format!("{leaf}{near}{middle}{key}");
        let parameters = block("EC PARAMETERS", b"\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07");
        let mut future = named("", &[SERVER_NAME]);
        (future.not_before, future.not_after) =
            (date_time_ymd(4000, 1, 1), date_time_ymd(5000, 1, 1));
        let future = future.self_signed(&issued.key).unwrap().pem();
        let files = [
            format!("{plain}{future}"),
            format!("{middle}{key}{near}{leaf}"),
            format!("{parameters}{}{leaf}{middle}{near}", older_form(label, &issued.key)),
            format!("Bag Attributes\n  id: 1\n{leaf}subject=x\n\n{near}# é\n{middle}{key}the end"),
            format!("\u{FEFF}{}", plain.replace('\n', "\r\n")),
            plain.replace('\n', " \n    "),
            plain.replace("-----\n-----", "----------").trim_end().into(),
        ];
        for file in files {
            fs::write(ringway.path("site.pem"), &file).unwrap();
            ringway.run("reload").ok();
            let chain = shown(front, &root.client(), SERVER_NAME);
            assert_eq!((chain.len(), &chain[0]), (3, issued.certificate.der()), "{file}");
        }
    }
}

#[test]
fn a_bad_file_is_a_located_error_and_the_old_certificate_keeps_serving() {
    let ([a], front) = (backends(), free_address());
    let (ringway, authority) = start(&one_pool(front, TLS, &[a.entry("")], ""));
    let before = shown(front, &authority.client(), SERVER_NAME);
    let issued = authority.issue(SERVER_NAME);
    let (leaf, key) = (issued.certificate.pem(), issued.key.serialize_pem());
    let old_style = key.replacen("KEY-----\n", "KEY-----\nProc-Type: 4,ENCRYPTED\n\n", 1);
    let cases = [
        (
            leaf.clone() + &new_key().serialize_pem(),
            "no certificate that belongs to the private key",
        ),
        (leaf.clone() + &block("ENCRYPTED PRIVATE KEY", b"x"), "holds an encrypted key"),
        (leaf.clone() + &old_style, "holds an encrypted key"),
        (leaf.clone() + &block("PRIVATE KEY", b"x"), "a key that cannot be used"),
        (leaf.clone(), "holds no private key"),
        (key.clone(), "holds no certificate"),
        (key.clone() + &leaf[..200], "damaged or cut short"),
        (key.clone() + &block("CERTIFICATE", b"x"), "a certificate that is damaged"),
    ];
    for (file, message) in cases {
        fs::write(ringway.path("site.pem"), file).unwrap();
        for command in ["check", "reload"] {
            let said = ringway.run(command).failed();
            assert!(said.contains(message) && said.contains("balancer.yaml:2:"), "{said}");
            assert!(!said.contains(key.lines().nth(1).unwrap()));
        }
    }
    fs::remove_file(ringway.path("site.pem")).unwrap();
    let checked = ringway.run("check");
    assert!(checked.code == Some(0) && checked.err.contains("warning: cannot read site.pem"));
    assert!(ringway.run("reload").failed().contains("cannot read site.pem: no such file"));
    assert!(ringway.run("upgrade").failed().contains("cannot read site.pem"));
    fs::create_dir(ringway.path("site.pem")).unwrap();
    assert!(ringway.run("check").failed().contains("there is no certificate in site.pem"));
    assert_eq!(shown(front, &authority.client(), SERVER_NAME), before);
}

#[test]
fn a_file_counts_towards_the_limit_for_all_that_is_made_of_it() {
    let check = |listeners: usize, tls: &str| {
        let listener = |n| format!("  l{n}: {{listen: {n}, pool: app, tls: {{{tls}}}}}\n");
        let listeners: String = (1..=listeners).map(listener).collect();
        let site = Site::new(format!("listeners:\n{listeners}pools: {{app: {{backends: h:1}}}}"));
        let authority = Authority::new();
        authority.furnish(&site);
        let names = authority.sign(named("", &[SERVER_NAME; 1000]), new_key());
        fs::write(site.path("names.pem"), names.pem()).unwrap();
        let padding = "#".repeat(1 << 20);
        fs::write(site.path("crl"), authority.revoke(&[], 3000).pem().unwrap() + &padding).unwrap();
        site.run("check")
    };
    check(300, "certificate: site.pem, client_ca: ca.pem, client_crl: crl").ok();
    let repeated = format!("certificate: [{}]", "names.pem, ".repeat(2500));
    assert!(check(1, &repeated).failed().contains("the limit is 256 MiB"));
    let missing: String = (0..=20_000).map(|n| format!("m{n}, ")).collect();
    assert!(check(1, &format!("certificate: [{missing}]")).failed().contains("the limit is 20000"));
}

#[test]
fn settings_that_cannot_work_are_refused() {
    let cases = [
        ("tls: on", "", "`tls` needs a certificate"),
        ("key: client_certificate", "", "no client is asked for a certificate"),
        ("tls: {certificate: a, client_crl: b}", "", "add `client_ca`"),
        ("tls: {certificate: [a, b, c], private_key: [a, b]}", "", "2 keys for 3 certificates"),
        ("tls: {certificate: a, min_version: 1.0}", "", "write 1.2 or 1.3"),
        ("tls: {certificate: \"-----BEGIN KEY----- secret\"}", "", "expected a path"),
        ("tls: {certificate: a, private_key: LS0tLS1CRUdJTiBsecret}", "", "expected a path"),
        ("tls: {certificate: a, client_auth: optional}", "", "add `client_ca`"),
        ("tls: {certificate: a, client_ca: b, client_names: []}", "", "this lets nobody in"),
        ("tls: {certificate: a, client_ca: b, client_names: }", "", "this lets nobody in"),
        ("tls: {certificate: a, tickets: {keys: []}}", "", "there is no key"),
        ("tls: {certificate: \"**/a.pem\"}", "", "`**` is not supported"),
        ("tls: {certificate: a, client_ca: b, client_names: a*b}", "", "is not a client's name"),
        ("tls: {certificate: a, min_version: 1.3, max_version: 1.2}", "", "below `min_version`"),
        ("tls: {certificate: a, groups: X448}", "", "is not a group that ringway has"),
        ("tls: {certificate: a, groups: X25519MLKEM768}", "", "none of these works in TLS 1.2"),
        ("", "tls: {verify: name}", "expected `true`, `false` or `chain`"),
        ("", "tls: on", "add `server_name`"),
        ("", "health_check: {tls: on}", "add `server_name`"),
        ("", "tls: {server_name: \"*.a.test\"}", "is not a server's name"),
        ("", "tls: {verify: false, private_key: a}", "the key has no certificate"),
    ];
    for (listener, pool, message) in cases {
        let yaml = one_pool(7000, listener, &["\"unix:/backend\"".into()], pool);
        let said = Site::new(yaml).run("check").failed();
        assert!(said.contains(message) && !said.contains("secret"), "{said}");
    }
}

#[test]
fn a_certificate_is_chosen_by_name_and_by_what_the_client_can_use() {
    let ([a], front) = (backends(), free_address());
    let yaml = |listener| one_pool(front, listener, &[a.entry("")], "");
    let (ringway, authority) = start(&yaml(TLS));
    let rsa = KeyPair::generate_for(&PKCS_RSA_SHA256).unwrap();
    let issued = [
        authority.sign(named("", &["first.test", "127.0.0.1"]), new_key()),
        authority.issue("*.site.test"),
        authority.issue("www.site.test"),
        authority.sign(named("", &["WWW.site.test"]), rsa),
    ];
    for (index, issued) in issued.iter().enumerate() {
        fs::write(ringway.path(&format!("{index}.crt")), issued.certificate.pem()).unwrap();
        fs::write(ringway.path(&format!("{index}.key")), issued.key.serialize_pem()).unwrap();
    }
    ringway.reload(&yaml(
        "tls: {certificate: [0.crt, 1.crt, 2.crt, 3.crt], private_key: [0.key, 1.key, 2.key, 3.key]}",
    ));
    for (name, index) in [("127.0.0.1", 0), ("a.site.test", 1), ("www.site.test.", 2)] {
        assert_eq!(shown(front, &authority.client(), name), issued[index].chain(), "{name}");
    }
    let unknown = try_tls(front, &authority.client(), "a.b.site.test").unwrap_err();
    assert!(unknown.to_string().contains("first.test"), "{unknown}");

    let only_rsa = vec![aws_lc_rs::cipher_suite::TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256];
    let provider = CryptoProvider { cipher_suites: only_rsa, ..aws_lc_rs::default_provider() };
    let builder = ClientConfig::builder_with_provider(provider.into());
    let builder = builder.with_protocol_versions(&[&rustls::version::TLS12]).unwrap();
    let config = builder.with_root_certificates(authority.roots()).with_no_client_auth();
    assert_eq!(shown(front, &config, "www.site.test"), issued[3].chain());
}

#[test]
fn a_renewal_by_links_applies_by_itself_even_beside_a_broken_edit() {
    let ([a], front, authority) = (backends(), free_address(), Authority::new());
    let yaml = |key: &str| {
        let listener = format!("tls: {{certificate: live/tls.crt, private_key: {key}}}");
        one_pool(front, &listener, &[a.entry("")], "") + "watch: true\n"
    };
    let site = Site::new(with_defaults(&yaml("live/tls.key")));
    let renew = |site: &Site, folder: &str| {
        let issued = authority.issue(SERVER_NAME);
        fs::create_dir(site.path(folder)).unwrap();
        fs::write(site.path(folder).join("tls.crt"), issued.certificate.pem()).unwrap();
        fs::write(site.path(folder).join("tls.key"), issued.key.serialize_pem()).unwrap();
        symlink(folder, site.path("next")).unwrap();
        fs::rename(site.path("next"), site.path("live")).unwrap();
        issued.chain()
    };
    renew(&site, "1");
    let ringway = Ringway::start_with(site, |_| {});
    let (_, mut held) = hold_tls(front, &authority.client(), "hello");
    let wait_for_chain = |chain: Vec<_>| {
        wait_for("the new one", || shown(front, &authority.client(), SERVER_NAME) == chain);
    };
    let second = renew(&ringway, "2");
    wait_for_chain(second.clone());
    ringway.wait_for_log("by=\"certificate change\"");

    let point_at = |folder| {
        symlink(folder, ringway.path("next")).unwrap();
        fs::rename(ringway.path("next"), ringway.path("live")).unwrap();
    };
    point_at("1");
    ringway.run("reload").ok();
    point_at("2");
    wait_for_chain(second);
    point_at("nowhere");
    ringway.wait_until("/last_reload/ok", false);
    point_at("2");
    ringway.wait_until("/last_reload/ok", true);

    ringway.write(&yaml("moved.key"));
    ringway.wait_until("/last_reload/ok", false);
    wait_for_chain(renew(&ringway, "3"));
    ringway.wait_until("/last_reload/ok", false);

    // What the edit lacked has come.
    fs::copy(ringway.path("live/tls.key"), ringway.path("moved.key")).unwrap();
    ringway.wait_until("/last_reload/ok", true);
    held.assert_echoes();
}

#[test]
fn expiry_is_a_metric_and_a_warning() {
    let ([a], front, status) = (backends(), free_address(), free_address());
    let yaml = one_pool(front, TLS, &[a.entry("")], "") + &format!("status_listen: {status}\n");
    let (ringway, authority) = start(&yaml);
    assert_eq!(ringway.run("check").err, "");
    let ending = |not_after| {
        let mut params = named("", &[SERVER_NAME]);
        params.not_after = not_after;
        fs::write(ringway.path("site.pem"), authority.sign(params, new_key()).pem()).unwrap();
        ringway.run("check").err
    };
    let tomorrow =
        std::time::UNIX_EPOCH.elapsed().unwrap() + std::time::Duration::from_secs(86_400);
    assert!(ending(date_time_ymd(1970, 1, 1) + tomorrow).contains("warning: site.pem expires on"));
    assert!(ending(date_time_ymd(2001, 1, 1)).contains("site.pem expired on 2001-01-01"));

    ringway.run("reload").ok();
    let sample = "ringway_certificate_expiry_timestamp_seconds{file=\"site.pem\"} 978307200\n";
    assert!(http(status, "GET", "/metrics", "").1.contains(sample));
}

#[test]
fn a_relative_path_starts_at_the_files_folder() {
    let site = Site::new(one_pool(7000, TLS, &["127.0.0.1:7001".into()], ""));
    Authority::new().furnish(&site);
    let ran =
        run(std::process::Command::new(BINARY).current_dir("/").arg("check").arg(site.file()));
    assert_eq!((ran.code, &*ran.err), (Some(0), ""));
}
