//! The rules for TLS settings that hold whatever their files contain.

use std::collections::HashSet;

use super::Scope;
use crate::config::tls::Verification;
use crate::config::{Backend, BackendTls, Config, Key, Listener, Pool, Store};
use crate::text::{count, quoted};
use crate::tls::Version;

pub fn listener(listener: &Listener, scope: &mut Scope) {
    let verifies_clients = listener.tls.as_ref().is_some_and(|tls| tls.client_ca.is_some());
    if listener.key == Key::ClientCertificate && !verifies_clients && !scope.is_damaged(&["tls"]) {
        let message = "no client is asked for a certificate";
        scope.error(&["key"], message, "add `tls` with a `client_ca`");
    }
    let Some(tls) = &*listener.tls else { return };
    let scope = &mut scope.enter(&["tls"]);
    let certificates = tls.certificate.len();
    let keys = tls.private_key.len();
    if certificates == 0 {
        let example = "write `tls: {certificate: /etc/ringway/tls/site.pem}`";
        scope.missing("certificate", "`tls` needs a certificate".into(), example);
    } else if keys > 1 && keys != certificates && !scope.is_damaged(&[]) {
        let message = format!("there are {keys} keys for {}", count(certificates, "certificate"));
        scope.error(&["private_key"], message, "give one for all, or one for each, in their order");
    }
    if scope.is_damaged(&[]) {
        return;
    }
    for key in ["client_crl", "client_auth", "client_names", "client_expiry"] {
        if scope.is_on(&[key]) && !verifies_clients {
            scope.error(&[key], "no client is asked for a certificate", "add `client_ca`");
        }
    }
    // An empty value would mean the default, and deleting the last name would let everybody in.
    if scope.mentions(&["client_names"]) && tls.client_names.as_ref().is_none_or(Vec::is_empty) {
        scope.error(&["client_names"], "this lets nobody in", "name a client, or remove it");
    }
    if scope.mentions(&["tickets", "keys"])
        && tls.tickets.as_ref().is_some_and(|it| it.keys.is_empty())
    {
        scope.error(&["tickets", "keys"], "there is no key", "name a file, or write `tickets: on`");
    }
    if tls.max_version.0 < tls.min_version.0 {
        scope.error(&["max_version"], "it is below `min_version`", "remove one of the two");
    }
    let lacks_old_group = !tls.groups.is_empty() && tls.groups.iter().all(|it| it.0.needs_tls13());
    if lacks_old_group && tls.min_version.0 < Version::Tls13 {
        let mend = "add X25519, or set `min_version: 1.3`";
        scope.error(&["groups"], "none of these works in TLS 1.2", mend);
    }
}

/// For a pool's `tls`, and for that of its checks.
pub fn backends(tls: &BackendTls, pool: &Pool, scope: &mut Scope) {
    if scope.is_damaged(&["tls"]) {
        return;
    }
    let scope = &mut scope.enter(&["tls"]);
    client(tls, scope);
    // What DNS says of an SRV name's targets is not proof of who they are.
    let is_nameless = |it: &&Backend| it.address.is_srv() || it.address.is_unix();
    if let Some(backend) = pool.backends.iter().find(is_nameless)
        && tls.verify == Verification::ChainAndName
        && tls.server_name.is_none()
    {
        let message = format!("there is no name to verify {} by", quoted(backend.name()));
        scope.error(&[], message, "add `server_name`");
    }
}

pub fn store(store: &Store, scope: &mut Scope) {
    if scope.is_damaged(&["tls"]) {
        return;
    }
    if store.redis.uses_tls {
        client(&store.tls, &mut scope.enter(&["tls"]));
        without_client(&store.tls, scope);
    } else if store.tls != BackendTls::default() {
        scope.error(&["tls"], "the store's URL does not ask for TLS", "start it with `rediss://`");
    }
}

/// For the TLS of checks and of the store, which act for no client.
pub fn without_client(tls: &BackendTls, scope: &mut Scope) {
    if tls.pass_server_name {
        scope.enter(&["tls"]).no_effect("pass_server_name", "where there is no client");
    }
}

/// A name can be passed on only from a listener that has read it in a handshake of its own.
pub fn passed_names(config: &Config, root: &mut Scope) {
    let ending_tls = config.listeners.values().filter(|listener| listener.tls.is_some());
    let fed: HashSet<_> = ending_tls.flat_map(|listener| listener.pools()).collect();
    for (name, pool) in &config.pools {
        let passes_name = pool.tls.as_ref().is_some_and(|tls| tls.pass_server_name);
        if passes_name && !fed.contains(name) && !root.is_section_damaged("listeners") {
            let why = "while no listener with `tls` leads to this pool";
            root.enter(&["pools", name, "tls"]).no_effect("pass_server_name", why);
        }
    }
}

fn client(tls: &BackendTls, scope: &mut Scope) {
    if tls.private_key.is_some() && tls.certificate.is_none() {
        scope.error(&["private_key"], "the key has no certificate", "add `certificate`");
    }
    if tls.ca.is_none() && tls.verify == Verification::Chain {
        let message = "anyone with a certificate from a public authority can pose as a backend";
        scope.warn(&["verify"], message, "add the `ca` of your own authority");
    }
    if tls.ca.is_some() && tls.verify == Verification::Nothing {
        scope.no_effect("ca", "with `verify: false`");
    }
}
