//! Many certificates at once, and renewals that meet other files' troubles.

use std::fs::{self, File};
use std::io::Write;
use std::net::SocketAddr;

use super::certificates::shown;
use crate::support::tls::*;
use crate::support::*;

/// A balancer that watches its files.
struct Sites {
    ringway: Ringway,
    authority: Authority,
    front: SocketAddr,
    _backend: Backend,
}

impl Sites {
    /// `furnish` writes the files that `tls` names.
    fn start(tls: &str, furnish: impl FnOnce(&Site, &Authority)) -> Self {
        let ([backend], front, authority) = (backends(), free_address(), Authority::new());
        let yaml = one_pool(front, &format!("tls: {{{tls}}}"), &[backend.entry("")], "");
        let site = Site::new(with_defaults(&(yaml + "watch: true\n")));
        fs::create_dir(site.path("tls")).unwrap();
        furnish(&site, &authority);
        Self { ringway: Ringway::start_with(site, |_| {}), authority, front, _backend: backend }
    }

    fn serves(&self, name: &str) -> bool {
        try_tls(self.front, &self.authority.client(), name).is_ok()
    }

    /// Writes a new pair to `file`, and waits until it is shown.
    fn renew(&self, name: &str, file: &str) {
        let issued = self.authority.issue(name);
        write(&self.ringway, file, issued.pem());
        wait_for("the new certificate", || {
            self.serves(name) && shown(self.front, &self.authority.client(), name) == issued.chain()
        });
    }
}

fn write(site: &Site, file: &str, text: String) {
    fs::create_dir_all(site.path(file).parent().unwrap()).unwrap();
    fs::write(site.path(file), text).unwrap();
}

#[test]
fn a_folder_serves_each_site_in_it_and_is_watched() {
    let settings = "certificate: tls/, client_ca: tls/devices.pem, client_auth: optional";
    let sites = Sites::start(settings, |site, authority| {
        let apart = [
            ("a.test", "a.crt", "a.key"),
            ("b.test", "b.pem", "b.pem.key"),
            ("c.test", "c.pem", "c-key.pem"),
        ];
        for (name, certificate, key) in apart {
            let issued = authority.issue(name);
            write(site, &format!("tls/{certificate}"), issued.certificate.pem());
            write(site, &format!("tls/{key}"), issued.key.serialize_pem());
        }
        write(
            site,
            "tls/two.pem",
            authority.issue("d.test").pem() + &authority.issue("e.test").pem(),
        );
        write(site, "tls/devices.pem", authority.issue("device").certificate.pem());
        write(site, "tls/0-chain.pem", authority.pem());
        write(site, "tls/.f.pem", authority.issue("f.test").pem());
        write(site, "tls/f.pem.old", authority.issue("f.test").pem());
    });
    assert_eq!(sites.ringway.run("check").err, "");
    assert!(
        ["a.test", "b.test", "c.test", "d.test", "e.test"].iter().all(|name| sites.serves(name))
    );
    let unknown = try_tls(sites.front, &sites.authority.client(), "f.test").unwrap_err();
    assert!(unknown.to_string().contains("a.test"), "{unknown}");

    // A certificate whose key has not come yet is an error, and holds up no other.
    let late = sites.authority.issue("g.test");
    write(&sites.ringway, "tls/g.crt", late.certificate.pem());
    sites.renew("f.test", "tls/f.pem");
    sites.ringway.wait_for_log("tls/g.crt holds no private key");
    assert!(sites.ringway.run("reload").failed().contains("balancer.yaml:2:"));
    write(&sites.ringway, "tls/g.key", late.key.serialize_pem());
    sites.ringway.wait_until("/last_reload/ok", true);
    assert!(sites.serves("g.test"));

    // A damaged file keeps its site, and a deleted one ends it.
    write(&sites.ringway, "tls/f.pem", late.key.serialize_pem());
    sites.ringway.wait_for_log("tls/f.pem holds no certificate");
    assert!(sites.serves("f.test"));
    fs::remove_file(sites.ringway.path("tls/f.pem")).unwrap();
    wait_for("the site to go", || !sites.serves("f.test"));
    sites.ringway.upgrade();
    sites.renew("h.test", "tls/h.pem");
}

#[test]
fn a_glob_finds_the_folders_that_certbot_makes() {
    let lineage = |site: &Site, authority: &Authority, name: &str| {
        let middle = authority.intermediate();
        let issued = middle.issue(name);
        let file = |file| format!("tls/{name}/{file}.pem");
        write(site, &file("privkey"), issued.key.serialize_pem());
        write(site, &file("cert"), issued.certificate.pem());
        write(site, &file("chain"), middle.pem());
        write(site, &file("fullchain"), issued.certificate.pem() + &middle.pem());
    };
    for glob in ["tls/*/fullchain.pem", "tls/*/*.pem"] {
        let settings = format!("certificate: \"{glob}\"");
        let sites = Sites::start(&settings, |site, authority| lineage(site, authority, "a.test"));
        assert!(sites.serves("a.test"));
        lineage(&sites.ringway, &sites.authority, ".old");
        lineage(&sites.ringway, &sites.authority, "b.test");
        wait_for("the new site", || sites.serves("b.test"));
        assert!(sites.ringway.get("/certificates").to_string().matches(".old").count() == 0);
    }
    let elsewhere =
        Site::new(one_pool(7000, "tls: {certificate: \"tls/*.pem\"}", &["h:1".into()], ""));
    let checked = elsewhere.run("check");
    assert!(
        checked.code == Some(0) && checked.err.contains("there is no certificate in tls/*.pem")
    );
}

#[test]
fn a_lost_file_keeps_its_old_certificate_and_holds_up_no_renewal() {
    let settings = "certificate: [one.pem, two.pem], client_ca: ca.pem, client_auth: optional";
    let sites = Sites::start(settings, |site, authority| {
        write(site, "one.pem", authority.issue("one.test").pem());
        write(site, "two.pem", authority.issue("two.test").pem());
        write(site, "ca.pem", authority.pem());
    });
    fs::remove_file(sites.ringway.path("two.pem")).unwrap();
    write(&sites.ringway, "ca.pem", "damaged".into());
    sites.ringway.run("reload").failed();
    for _ in 0..2 {
        sites.renew("one.test", "one.pem");
        assert!(sites.serves("two.test"));
    }
    let error = sites.ringway.get("/last_reload/error").to_string();
    assert!(error.contains("cannot read two.pem") && error.contains("ca.pem holds no certificate"));
    assert!(sites.ringway.get("/certificates/two.pem").is_number());

    write(&sites.ringway, "ca.pem", sites.authority.pem());
    sites.renew("two.test", "two.pem");
    sites.ringway.wait_until("/last_reload/ok", true);
}

#[test]
fn a_chain_that_is_still_being_written_applies_when_it_is_closed() {
    let sites = Sites::start("certificate: [one.pem, two.pem]", |site, authority| {
        write(site, "one.pem", authority.issue("one.test").pem());
        write(site, "two.pem", authority.issue("two.test").pem());
    });
    // The watcher has surely begun once it has applied something.
    sites.renew("two.test", "two.pem");
    let chain = || shown(sites.front, &sites.authority.client(), "one.test");
    let before = chain();
    let middle = sites.authority.intermediate();
    let mut file = File::create(sites.ringway.path("one.pem")).unwrap();
    file.write_all(middle.issue("one.test").pem().as_bytes()).unwrap();
    sites.ringway.wait_for_log("is applied when its writer closes it");
    sites.renew("two.test", "two.pem");
    assert!(sites.ringway.run("reload").failed().contains("one.pem is still being written"));
    assert_eq!(chain(), before);

    file.write_all(middle.pem().as_bytes()).unwrap();
    drop(file);
    wait_for("the whole chain", || chain().len() == 2);
    sites.ringway.wait_until("/last_reload/ok", true);
}

#[test]
fn a_certificate_without_its_key_beside_a_whole_pair_draws_a_warning() {
    let sites = Sites::start("certificate: both.pem", |site, authority| {
        let keyless = authority.issue("two.test").certificate.pem();
        write(site, "both.pem", keyless + &authority.issue("one.test").pem());
    });
    assert_eq!(shown(sites.front, &sites.authority.client(), "one.test").len(), 1);
    let said = sites.ringway.run("check").err;
    assert!(
        said.contains("both.pem holds `two.test` (serial ") && said.contains("without its key")
    );
}

#[test]
fn a_lost_folder_a_damaged_list_and_a_touched_file_hold_up_nothing() {
    let (stays, goes) = (Authority::new(), Authority::new());
    let settings =
        "certificate: [tls, one.pem], client_ca: ca.pem, client_crl: crl, client_auth: optional";
    let sites = Sites::start(settings, |site, authority| {
        write(site, "one.pem", authority.issue("one.test").pem());
        write(site, "tls/two.pem", authority.issue("two.test").pem());
        write(site, "ca.pem", stays.pem() + &goes.pem());
        write(site, "crl", [&stays, &goes].map(|it| it.revoke(&[], 3000).pem().unwrap()).concat());
    });
    let lets_in = |issuer: &Authority| {
        let config =
            sites.authority.client_with(rustls::ALL_VERSIONS, Some(&issuer.issue("device")));
        try_tls(sites.front, &config, "two.test").and_then(|mut it| it.read_one()).is_ok()
    };
    assert!(lets_in(&goes));
    fs::rename(sites.ringway.path("tls"), sites.ringway.path("away")).unwrap();
    write(&sites.ringway, "crl", "<html>404".into());
    write(&sites.ringway, "ca.pem", stays.pem());
    sites.renew("one.test", "one.pem");
    assert!(lets_in(&stays) && !lets_in(&goes));

    let issued = sites.authority.issue("one.test");
    write(&sites.ringway, "next", issued.pem());
    fs::rename(sites.ringway.path("next"), sites.ringway.path("one.pem")).unwrap();
    run(command("touch -c -m").arg(sites.ringway.path("one.pem"))).ok();
    let is_shown = || shown(sites.front, &sites.authority.client(), "one.test") == issued.chain();
    wait_for("the touched certificate", is_shown);
}
