//! Which chains of certificates pass. `real::chains` holds many more of them to OpenSSL.

use std::fs;
use std::net::SocketAddr;

use rustls::version::{TLS12, TLS13};

use super::forge::*;
use super::start;
use crate::support::tls::*;
use crate::support::*;

/// A balancer whose listener and whose pool `secure` both trust the file `trusted.pem`.
struct Gate {
    ringway: Ringway,
    servers: Authority,
    front: SocketAddr,
    to_secure: SocketAddr,
    plain: Backend,
}

impl Gate {
    fn new() -> Self {
        let ([plain], front) = (backends(), free_address());
        let (ringway, servers) = start(&one_pool(front, "", &[plain.entry("")], ""));
        Self { ringway, servers, front, to_secure: free_address(), plain }
    }

    /// Returns what `reload` says.
    fn trust(&self, trusted: &str, more: &str, backend: SocketAddr) -> String {
        fs::write(self.ringway.path("trusted.pem"), trusted).unwrap();
        self.ringway.reload(&format!(
            "listeners:
  app: {{listen: {}, pool: app, tls: {{certificate: site.pem, client_ca: trusted.pem, {more}}}}}
  out: {{listen: {}, pool: secure}}
pools:
  app: {{backends: [{}]}}
  secure: {{backends: [{backend}], health_check: off, eject: off,
    tls: {{ca: trusted.pem, server_name: device.fleet.test}}}}\n",
            self.front,
            self.to_secure,
            self.plain.entry("")
        ))
    }

    fn trust_with_lists(&self, trusted: &str, lists: &str) -> String {
        fs::write(self.ringway.path("crl"), lists).unwrap();
        self.trust(trusted, "client_crl: crl", self.plain.address())
    }

    fn lets_in(&self, leaf: &Signed, more: &[&Signed]) -> bool {
        let [old, new] = [&TLS12, &TLS13].map(|version| {
            let attempt =
                try_tls(self.front, &leaf.client(more, &self.servers, version), SERVER_NAME);
            attempt.and_then(|mut client| client.read_one()).is_ok()
        });
        assert_eq!(old, new, "the two versions of TLS disagree");
        new
    }

    /// Whether the chain passes, as a client's and as a backend's alike.
    fn passes(&self, trusted: &str, leaf: &Signed, more: &[&Signed]) -> bool {
        let backend = TlsBackend::start("secure", leaf.server(more, &TLS13));
        self.trust(trusted, "", backend.address);
        let reaches_backend = connect(self.to_secure).read_one().is_ok_and(|count| count == 1);
        assert_eq!(self.lets_in(leaf, more), reaches_backend, "the two sides disagree");
        reaches_backend
    }
}

fn device() -> Draft {
    Draft::leaf("device.fleet.test")
}

#[test]
fn a_listed_leaf_lets_in_only_itself() {
    let gate = Gate::new();
    let unlisted = Draft::authority("unlisted").self_signed();
    for listed in [device().self_signed(), device().signed_by(&unlisted)] {
        assert!(gate.passes(&listed.pem(), &listed, &[]));
        assert!(gate.passes(&listed.pem(), &listed, &[&unlisted]));
        let other = Draft::leaf("other").with(Extension::names(&[(DNS, b"device.fleet.test")]));
        assert!(!gate.passes(&listed.pem(), &other.signed_by(&listed), &[&listed]));
        assert!(!gate.passes(&listed.pem(), &device().signed_by(&unlisted), &[&unlisted]));
    }
    let expired = device().lasting(-9, -1).self_signed();
    assert!(!gate.passes(&expired.pem(), &expired, &[]));
}

#[test]
fn an_authority_counts_only_within_its_dates_its_path_length_and_its_key_usages() {
    let gate = Gate::new();
    let root = || Draft::authority("root");
    let middle = || Draft::authority("middle");
    let passes = |root: Draft, middle: Draft| {
        let root = root.self_signed();
        let middle = middle.signed_by(&root);
        gate.passes(&root.pem(), &device().signed_by(&middle), &[&middle])
    };
    assert!(passes(root().with(Extension::basic_constraints(true, Some(1))), middle()));
    assert!(!passes(root().with(Extension::basic_constraints(true, Some(0))), middle()));
    assert!(!passes(root().lasting(-400, -30), middle()));
    assert!(!passes(root().lasting(30, 400), middle()));
    assert!(!passes(root(), middle().with(Extension::key_usage(SIGNS_DATA))));
    let within = |name| middle().with(Extension::name_constraint(PERMITTED, DNS, name));
    assert!(passes(root(), within(b"fleet.test")));
    assert!(!passes(root(), within(b"other.test")));

    let anchor = middle().lasting(-400, -30).signed_by(&root());
    assert!(!gate.passes(&anchor.pem(), &device().signed_by(&anchor), &[]));
}

#[test]
fn ordinary_certificates_that_are_not_by_the_book_are_let_in() {
    let gate = Gate::new();
    let root =
        Draft::authority("root").with(Extension::name_constraint(PERMITTED, URI, b"fleet.test"));
    let root = root.self_signed();
    let leaves = [
        device().with(Extension::basic_constraints(true, None)),
        Draft { is_version_1: true, ..device() },
        device().with(Extension::critical_policy()),
        device().with(Extension::names(&[(URI, b"spiffe://fleet.test/device")])),
    ];
    for leaf in leaves {
        assert!(gate.passes(&root.pem(), &leaf.signed_by(&root), &[]));
    }
}

#[test]
fn a_refusal_names_the_certificate_its_serial_number_and_the_reason() {
    let gate = Gate::new();
    let root = Draft::authority("root").lasting(-400, -30).self_signed();
    let leaf = Draft::leaf("device\u{1B}[2J").signed_by(&root);
    assert!(!gate.passes(&root.pem(), &leaf, &[]));
    let reason =
        format!("(serial {:08X}) comes from {}, which has expired", leaf.serial, root.label());
    gate.ringway.wait_for_log(&reason);
    assert!(!gate.ringway.log().contains('\u{1B}'));
}

#[test]
fn trust_settings_in_the_file_are_read_and_obeyed() {
    let gate = Gate::new();
    let root = Draft::authority("root").self_signed();
    let leaf = device().signed_by(&root);
    let any_use = "2.5.29.37.0";
    assert!(gate.passes(&root.trusted_pem(any_use, false), &leaf, &[]));
    assert!(!gate.passes(&root.trusted_pem(any_use, true), &leaf, &[]));
    for (usage, is_rejected) in [(CLIENT_AUTH, true), (SERVER_AUTH, false)] {
        gate.trust(&root.trusted_pem(usage, is_rejected), "", gate.plain.address());
        assert!(!gate.lets_in(&leaf, &[]));
    }
}

#[test]
fn an_authority_that_was_renewed_under_its_name_has_a_list_for_each_key() {
    let gate = Gate::new();
    let [old, new] = [(); 2].map(|()| Draft::authority("fleet").self_signed());
    let revoked = device().signed_by(&old);
    let lists = List { revoked: vec![revoked.serial], days: (-9, Some(90)), ..List::empty() }
        .signed_by(&old)
        + &List::empty().signed_by(&new);
    gate.trust_with_lists(&(old.pem() + &new.pem()), &lists);
    assert!(gate.lets_in(&device().signed_by(&old), &[]));
    assert!(gate.lets_in(&device().signed_by(&new), &[]));
    assert!(!gate.lets_in(&revoked, &[]));
}

#[test]
fn an_intermediate_or_a_device_that_is_listed_alone_needs_no_list_above_it() {
    let gate = Gate::new();
    let middle = Draft::authority("middle").signed_by(&Draft::authority("root"));
    let pinned = Draft::leaf("pinned").self_signed();
    let revoked = device().signed_by(&middle);
    let list = List { revoked: vec![revoked.serial], is_version_1: true, ..List::empty() };
    gate.trust_with_lists(&(middle.pem() + &pinned.pem()), &list.signed_by(&middle));
    assert!(gate.lets_in(&device().signed_by(&middle), &[]));
    assert!(gate.lets_in(&pinned, &[]));
    assert!(!gate.lets_in(&revoked, &[]));
}

#[test]
fn check_reload_and_upgrade_name_each_listed_certificate_that_lets_nobody_in() {
    let gate = Gate::new();
    let good = Draft::authority("good root").self_signed();
    let short = Draft::authority("short root").with(Extension::basic_constraints(true, Some(0)));
    let short = short.self_signed();
    let listless = Draft::authority("listless root").self_signed();
    let useless = [
        (Draft::authority("old").lasting(-400, -30).self_signed(), "has expired".to_owned()),
        (
            Draft::authority("deep").signed_by(&short),
            format!("comes from {}, which allows", short.label()),
        ),
        (
            Draft::authority("mute").with(Extension::key_usage(SIGNS_DATA)).signed_by(&good),
            "may not sign".into(),
        ),
        (
            Draft::authority("middle").signed_by(&listless),
            format!("comes from {}, which has no revocation list", listless.label()),
        ),
    ];
    let listed = [&good, &short].into_iter().chain(useless.iter().map(|it| &it.0));
    let lists: String = listed.clone().map(|it| List::empty().signed_by(it)).collect();
    gate.trust_with_lists(&listed.chain([&listless]).map(Signed::pem).collect::<String>(), &lists);

    for command in ["check", "reload", "upgrade", "status"] {
        let ran = gate.ringway.run(command);
        let said = ran.err.clone() + &ran.ok();
        for (authority, reason) in &useless {
            let warning =
                format!("the authority {} lets nobody in: it {reason}", authority.label());
            assert!(said.contains(&warning), "{command}: {warning}\n{said}");
        }
        assert!(
            said.contains(&format!(
                "{} lets nobody in: it has no revocation list",
                listless.label()
            ))
        );
        assert!([&good, &short].iter().all(|it| !said.contains(&format!("{} lets", it.label()))));
    }
}

#[test]
fn check_warns_of_a_device_that_can_sign_for_others_and_not_of_a_root() {
    let gate = Gate::new();
    let as_openssl_writes = |name| Draft::authority(name).without(KEY_USAGE).self_signed();
    let (signer, fleet) = (as_openssl_writes("device-3ca9"), as_openssl_writes("fleet"));
    let harmless = [
        as_openssl_writes("Example Root CA"),
        Draft::authority("middle").signed_by(&fleet),
        fleet,
        Draft::authority("factory").self_signed(),
        device().self_signed(),
    ];
    let harmless: String = harmless.iter().map(Signed::pem).collect();
    gate.trust(&harmless, "", gate.plain.address());
    assert_eq!(gate.ringway.run("check").err, "");

    let issued = Draft::authority("device-4").without(KEY_USAGE).signed_by(&Draft::authority("x"));
    let harmless = harmless + &issued.pem();
    let expired = Draft::leaf("device-2").lasting(-9, -1).self_signed();
    gate.trust(&(harmless + &signer.pem() + &expired.pem()), "", gate.plain.address());
    let said = gate.ringway.run("check").err;
    assert!(said.contains(&format!("{}, whose key can sign", issued.label())));
    assert!(
        said.contains(&format!(
            "{}, whose key can sign a certificate for any name",
            signer.label()
        ))
    );
    assert!(
        said.contains(&format!("{} is listed but not let in: it has expired", expired.label()))
    );
}

#[test]
fn a_list_that_the_verifier_would_pass_over_is_an_error() {
    let gate = Gate::new();
    let root = Draft::authority("root").self_signed();
    let base = List::empty().signed_by(&root);
    gate.trust_with_lists(&root.pem(), &base);
    for (id, message) in [("2.5.29.27", "a delta list"), ("1.2.3.4", "critical extension 1.2.3.4")]
    {
        let newer =
            List { extensions: vec![Extension::critical(id, der(2, &[&[1]]))], ..List::empty() };
        fs::write(gate.ringway.path("crl"), base.clone() + &newer.signed_by(&root)).unwrap();
        assert!(gate.ringway.run("reload").failed().contains(message));
    }
}

#[test]
fn a_clients_common_name_is_held_to_name_constraints_beside_its_other_names() {
    let gate = Gate::new();
    let root = Draft::authority("root").with(Extension::name_constraint(PERMITTED, DNS, b"a.test"));
    let root = root.self_signed();
    gate.trust(&root.pem(), "", gate.plain.address());
    let called =
        |name| Draft::leaf(name).with(Extension::names(&[(DNS, b"x.a.test")])).signed_by(&root);
    assert!(gate.lets_in(&called("y.a.test"), &[]));
    assert!(!gate.lets_in(&called("admin.b.test"), &[]));
}

#[test]
fn a_damaged_certificate_beside_sound_ones_draws_a_warning() {
    let gate = Gate::new();
    let root = Draft::authority("root").self_signed();
    gate.trust(&(root.pem() + &pem("CERTIFICATE", &root.der[..99])), "", gate.plain.address());
    assert!(gate.ringway.run("check").err.contains("is damaged, and lets nobody in"));
}
