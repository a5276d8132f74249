//! What the access log says of TLS.

use rustls::version::{TLS12, TLS13};
use serde_json::{Value, json};

use super::{refusal, start};
use crate::support::tls::*;
use crate::support::*;

/// These fields of the access log's line at `index`, once it is there.
fn logged<const N: usize>(ringway: &Ringway, index: usize, fields: [&str; N]) -> Value {
    wait_for("the line", || ringway.read("access").matches('\n').count() > index);
    let line: Value =
        serde_json::from_str(ringway.read("access").lines().nth(index).unwrap()).unwrap();
    fields.iter().map(|field| line[field].clone()).collect()
}

#[test]
fn the_access_log_has_the_names_and_the_cipher_after_an_upgrade_and_after_a_refusal() {
    let ([a], front) = (backends(), free_address());
    let yaml = |keys| {
        let listener = "tls: {certificate: site.pem, client_ca: ca.pem}, key: client_certificate";
        let log = format!("log: {{access: access, format: json, keys: {keys}}}\n");
        one_pool(front, listener, &[a.entry("")], "") + &log
    };
    let (ringway, authority) = start(&yaml("4"));
    let fields = ["server_name", "cipher", "client_name", "how"];
    let sensor = authority.client_with(&[&TLS13], Some(&authority.issue("sensor")));
    // The second is resumed.
    for index in 0..2 {
        let (_, client) = hold_tls(front, &sensor, "hello");
        ringway.upgrade();
        drop(client);
        let expected = json!([SERVER_NAME, "TLS_AES_256_GCM_SHA384", "sensor", "close"]);
        assert_eq!(logged(&ringway, index, fields), expected);
    }

    let claim = "a\"\n".repeat(1000);
    let foreign = Authority::new().sign(named(&claim, &[]), new_key());
    refusal(try_tls(front, &authority.client_with(&[&TLS12], Some(&foreign)), SERVER_NAME));
    let cipher = "TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384";
    assert_eq!(
        logged(&ringway, 2, fields),
        json!([SERVER_NAME, cipher, claim[..256], "tls_handshake"])
    );

    ringway.reload(&yaml("off"));
    hold_tls(front, &sensor, "hello");
    assert_eq!(
        logged(&ringway, 3, ["server_name", "client_name", "key"]),
        json!([SERVER_NAME, null, null])
    );
}

#[test]
fn no_route_says_which_name_had_none_whether_or_not_tls_ends_here() {
    let ([a], ending, passing) = (backends(), free_address(), free_address());
    let (ringway, authority) = start(&format!(
        "listeners:
  ending: {{listen: {ending}, sni_routes: {{other.test: app}}, tls: {{certificate: site.pem}}}}
  passing: {{listen: {passing}, sni_routes: {{other.test: app}}}}
pools: {{app: {{backends: [{}]}}}}
log: {{access: access, format: json, level: debug}}\n",
        a.entry("")
    ));
    for (index, front) in [ending, passing].into_iter().enumerate() {
        let attempt = try_tls(front, &authority.client(), SERVER_NAME);
        assert_ne!(attempt.and_then(|mut client| client.read_one()).ok(), Some(1));
        assert_eq!(
            logged(&ringway, index, ["server_name", "how"]),
            json!([SERVER_NAME, "no_route"])
        );
    }
    ringway.wait_for_log(r#""server_name":"site.test","reason":"no_route""#);
}
