//! More handshakes than a worker can sign.

use std::net::Shutdown;

use rustls::ClientConnection;

use super::{TLS, start};
use crate::support::tls::*;
use crate::support::*;

fn hello(authority: &Authority) -> Vec<u8> {
    let name = SERVER_NAME.try_into().unwrap();
    let mut hello = Vec::new();
    ClientConnection::new(authority.client().into(), name).unwrap().write_tls(&mut hello).unwrap();
    hello
}

#[test]
fn a_hello_whose_client_has_left_is_not_answered() {
    let ([a], front) = (backends(), free_address());
    let (ringway, authority) = start(&one_pool(front, TLS, &[a.entry("")], ""));
    let (mut left, mut waiting) = ringway.process().while_stopped(|| {
        let left = send(front, hello(&authority));
        left.shutdown(Shutdown::Write).unwrap();
        (left, send(front, hello(&authority)))
    });
    left.assert_closed();
    assert_eq!(waiting.read_one().unwrap(), 1);
    ringway.wait_for_log("the client left before its hello was answered");
}

#[test]
fn a_worker_that_cannot_keep_up_answers_the_newest_hello_before_older_ones() {
    let ([a], front) = (backends(), free_address());
    let listener = "tls: {certificate: site.pem, handshake_timeout: 1h}";
    let (ringway, authority) = start(
        &(one_pool(front, listener, &[a.entry("")], "") + "workers: 1\nlog: {access: access}\n"),
    );
    let key = rcgen::KeyPair::generate_rsa_for(&rcgen::PKCS_RSA_SHA256, rcgen::RsaKeySize::_4096);
    let issued = authority.sign(named("", &[SERVER_NAME]), key.unwrap());
    std::fs::write(ringway.path("site.pem"), issued.pem()).unwrap();
    ringway.run("reload").ok();

    // Each hello is followed by what is not TLS, so the access log has the order of the answers.
    let doomed = [hello(&authority), b"junk".into()].concat();
    let crowd = || (0..400).map(|_| send(front, &doomed)).collect::<Vec<_>>();
    let clients = ringway.process().while_stopped(crowd);
    wait_for("all to be answered", || ringway.read("access").lines().count() == clients.len());
    let log = ringway.read("access");
    let turn =
        |index: usize| log.find(&format!("client={} ", clients[index].local_addr().unwrap()));
    assert!(turn(0) < turn(399) && turn(399) < turn(200));
}
