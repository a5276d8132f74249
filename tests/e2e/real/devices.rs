//! The TLS libraries of small devices, each in a client of a few lines that is compiled here.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::process::Stdio;

use crate::support::tls::SERVER_NAME;
use crate::support::*;
use crate::tls::forge::*;

fn exchanges_a_megabyte_across_an_upgrade(library: &str, links: &str, versions: &[&str]) {
    let ([a], front) = (backends(), free_address());
    let site = Site::new(with_defaults(&one_pool(front, crate::tls::TLS, &[a.entry("")], "")));
    let root = Draft::authority("root").self_signed();
    let middle = Draft::authority("middle").signed_by(&root);
    let names = Extension::names(&[(DNS, SERVER_NAME.as_bytes())]);
    let leaf = Draft::leaf(SERVER_NAME).with(names).signed_by(&middle);
    // Each message of the handshake fits a record of 1 KiB, but not all of them together.
    assert!((800..1000).contains(&(leaf.der.len() + middle.der.len())));
    fs::write(site.path("site.pem"), leaf.pem() + &middle.pem() + &leaf.key.pem()).unwrap();
    fs::write(site.path("ca.der"), &root.der).unwrap();
    let ringway = Ringway::start_with(site, |_| {});

    let source = format!("{}/tests/e2e/real/devices/{library}.c", env!("CARGO_MANIFEST_DIR"));
    let mut compile = command("cc -Wall -Wextra -Werror -fanalyzer -o");
    run(compile.arg(ringway.path("device")).arg(source).args(links.split(' '))).ok();
    for version in versions {
        let mut device = std::process::Command::new(ringway.path("device"));
        device.args([&front.port().to_string(), *version]).current_dir(ringway.path(""));
        device.stdin(Stdio::piped()).stdout(Stdio::piped()).process_group(0);
        let mut device = Daemon(device.spawn().unwrap());
        let mut said = BufReader::new(device.0.stdout.take().unwrap()).lines();
        assert_eq!(said.next().expect("the client has failed").unwrap(), "halfway");
        ringway.upgrade();
        device.0.stdin.take().unwrap().write_all(b"\n").unwrap();
        assert!(device.0.wait().unwrap().success());
    }
    let echoed = versions.len() * (2 + (1 << 20));
    ringway.wait_until("/listeners/app/bytes/to_client", echoed);
}

#[test]
#[ignore = "needs libwolfssl-dev"]
fn wolfssl_is_served_in_small_records_and_takes_the_ticket() {
    exchanges_a_megabyte_across_an_upgrade("wolfssl", "-lwolfssl", &["2", "3"]);
}

#[test]
#[ignore = "needs libmbedtls-dev"]
fn mbedtls_is_served_in_small_records() {
    exchanges_a_megabyte_across_an_upgrade("mbedtls", "-lmbedtls -lmbedx509 -lmbedcrypto", &["2"]);
}

#[test]
#[ignore = "needs libbearssl-dev"]
fn bearssl_is_served_in_small_records() {
    exchanges_a_megabyte_across_an_upgrade("bearssl", "-lbearssl", &["2"]);
}
