//! What makes no sense for UDP.

use super::Scope;
use crate::config::{Config, HealthCheck, Key, Listener, Pool, Protocol};
use crate::preread::proxy_header::Version;
use crate::text::{quoted, word};

/// A listener's keys that only a stream has a use for.
const FOR_STREAMS: [&[&str]; 8] = [
    &["tls"],
    &["socket_mode"],
    &["sni_routes"],
    &["alpn_routes"],
    &["accept_proxy"],
    &["keepalive"],
    &["connect_rate"],
    &["preread", "timeout"],
];

pub fn check(config: &Config, root: &mut Scope) {
    for (name, settings) in &config.listeners {
        listener(settings, &mut root.enter(&["listeners", name]));
    }
    let over_tcp = config.pools_over(Protocol::Tcp);
    for name in config.pools_over(Protocol::Udp) {
        let Some(settings) = config.pools.get(&name) else { continue };
        let scope = &mut root.enter(&["pools", &name]);
        pool(&name, settings, scope);
        if settings.send_proxy_tlvs && !over_tcp.contains(&name) {
            scope.error(&["send_proxy_tlvs"], "a UDP session has no TLVs to send", "remove it");
        }
    }
}

fn listener(listener: &Listener, scope: &mut Scope) {
    if !listener.is_udp() {
        if scope.has(&["udp"]) && !scope.is_damaged(&[]) {
            scope.error(&["udp"], "this listener is not for UDP", "add `protocol: udp`");
        }
        return;
    }
    for path in FOR_STREAMS {
        if scope.is_on(path) {
            scope.error(path, format!("`{}` does not apply to UDP", path.join(".")), "remove it");
        }
    }
    if listener.preread.on_timeout.is_some() {
        scope.enter(&["preread"]).no_effect("on_timeout", "over UDP, where no key is waited for");
    }
    for (index, entry) in listener.listen.entries.iter().enumerate() {
        if entry.endpoints().any(|endpoint| endpoint.tcp().is_none()) {
            let message = "UDP cannot listen on a unix socket".into();
            scope.bad_value(&["listen", &index.to_string()], message, "give it a port");
        }
    }
    if !listener.key.is_address() && listener.key != Key::FirstLine {
        let message = format!("`{}` is not a key of a UDP session", word(listener.key));
        scope.bad_value(&["key"], message, "use `client_ip`, `client_ip_port` or `first_line`");
    }
    if listener.idle_timeout.is_none() {
        let message = "UDP has no close, so a silent session would never end".into();
        scope.bad_value(&["idle_timeout"], message, "give it a time, however long");
    }
}

fn pool(name: &str, pool: &Pool, scope: &mut Scope) {
    let name = quoted(name);
    if *pool.send_proxy == Some(Version::V1) {
        let message = format!("pool {name} gets UDP, which version 1 of the header cannot name");
        scope.bad_value(&["send_proxy"], message, "write `send_proxy: v2`");
    }
    if pool.tls.is_some() {
        let message = format!("pool {name} gets UDP, which cannot go through TLS");
        scope.error(&["tls"], message, "give the UDP listener a pool of its own");
    }
    if let Some(index) = first_unix_backend(pool) {
        let message = format!("pool {name} gets UDP, which cannot go to a unix socket");
        let path = ["backends", &index.to_string(), "address"];
        scope.bad_value(&path, message, "give it a host and a port");
    }
}

pub fn health_check(check: &HealthCheck, pool: &Pool, scope: &mut Scope) {
    let named = [
        check.http.as_ref().map(|_| "http"),
        check.mysql.as_ref().map(|_| "mysql"),
        check.postgres.as_ref().map(|_| "postgres"),
        check.own_tls().map(|_| "tls"),
    ];
    for probe in named.into_iter().flatten() {
        let help = "remove `protocol: udp`, or use `send` and `expect`";
        scope.error(&[probe], format!("`{probe}` needs a TCP connection"), help);
    }
    if first_unix_backend(pool).is_some() {
        let message = "a backend on a unix socket cannot be checked over UDP";
        scope.error(&["protocol"], message, "remove `protocol`");
    }
}

fn first_unix_backend(pool: &Pool) -> Option<usize> {
    pool.backends.iter().position(|backend| backend.address.is_unix())
}
