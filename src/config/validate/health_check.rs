//! The rules for a pool's checks.

use super::{Scope, tls, udp};
use crate::config::words::Literal;
use crate::config::{Backend, HealthCheck, Pool, Protocol, Step};
use crate::text::quoted;

const MAX_STEPS: usize = 16;

/// A well-known port whose server takes it ill when a client hangs up without a word.
struct TouchyPort {
    number: u16,
    harm: &'static str,
    mend: &'static str,
}

const TOUCHY_PORTS: [TouchyPort; 2] = [
    TouchyPort {
        number: 3306,
        harm: "MySQL and MariaDB block an address that keeps doing that",
        mend: "log in, with `health_check: {mysql: {user: NAME}}`",
    },
    TouchyPort {
        number: 22,
        harm: "sshd logs each one, and may ban the address",
        mend: "write `health_check: off`: failed connects still eject a backend",
    },
];

pub fn check(check: &HealthCheck, pool: &Pool, scope: &mut Scope) {
    one_probe(check, scope);
    line_ends("send", check.send.as_ref(), scope);
    line_ends("expect", check.expect.as_ref(), scope);
    if let Some(settings) = check.own_tls() {
        tls::backends(settings, pool, scope);
        tls::without_client(settings, scope);
    }
    if let Some(list) = &check.steps {
        steps(list, scope);
    }
    if let Some(http) = &check.http {
        let scope = &mut scope.enter(&["http"]);
        line_ends("body", http.body.as_ref(), scope);
        if http.status.is_empty() {
            scope.missing("status", "no status would pass".into(), "write `[200]`");
        }
    }
    if check.port.is_some() && pool.backends.iter().any(|backend| backend.address.is_unix()) {
        scope.error(&["port"], "a backend on a unix socket has no other port", "remove `port`");
    }
    if check.protocol == Protocol::Udp {
        return udp::health_check(check, pool, scope);
    }
    // A probe that was refused has been taken out, and may have been the mend.
    if !check.speaks() && !scope.is_damaged(&[]) {
        touchy_ports(check, pool, scope);
    }
}

fn one_probe(check: &HealthCheck, scope: &mut Scope) {
    let probes = [
        check.http.as_ref().map(|_| "http"),
        check.mysql.as_ref().map(|_| "mysql"),
        check.postgres.as_ref().map(|_| "postgres"),
        check.steps.as_ref().map(|_| "steps"),
    ];
    let mut named = probes.into_iter().flatten();
    let Some(first) = named.next() else { return };
    let message = format!("`{first}` is a probe of its own");
    if let Some(second) = named.next() {
        scope.error(&[first], message, format!("remove it, or `{second}`"));
    } else if check.send.is_some() || check.expect.is_some() {
        scope.error(&[first], message, "remove `send` and `expect`");
    }
}

fn steps(steps: &[Step], scope: &mut Scope) {
    let example = r#"write a step like `{send: "PING\r\n", expect: "+PONG"}`"#;
    if steps.is_empty() {
        scope.missing("steps", "there is no step".into(), example);
    } else if steps.len() > MAX_STEPS {
        let message = format!("there are {} steps", steps.len());
        scope.error(&["steps"], message, format!("the limit is {MAX_STEPS}"));
    }
    for (index, step) in steps.iter().enumerate().take(MAX_STEPS) {
        let index = index.to_string();
        let scope = &mut scope.enter(&["steps", &index]);
        if step.send.is_none() && step.expect.is_none() {
            scope.missing("send", "this step has neither `send` nor `expect`".into(), example);
        }
        line_ends("send", step.send.as_ref(), scope);
        line_ends("expect", step.expect.as_ref(), scope);
    }
}

fn line_ends(key: &str, text: Option<&Literal>, scope: &mut Scope) {
    if text.is_some_and(|text| text.0.contains("\\n") || text.0.contains("\\r")) {
        let help = "only double quotes make a line end of `\\r\\n`";
        scope.warn(&[key], format!("`{key}` holds a backslash and a letter"), help);
    }
}

fn touchy_ports(check: &HealthCheck, pool: &Pool, scope: &mut Scope) {
    for TouchyPort { number, harm, mend } in TOUCHY_PORTS {
        let is_there = |backend: &&Backend| checked_port(check, backend) == Some(number);
        if let Some(backend) = pool.backends.iter().find(is_there) {
            let name = quoted(backend.name());
            let message = format!("checks of {name} connect to port {number} and hang up; {harm}");
            scope.warn(&[], message, mend);
        }
    }
}

fn checked_port(check: &HealthCheck, backend: &Backend) -> Option<u16> {
    if let Some(port) = backend.check_port.or(check.port) {
        return Some(port.0 as u16);
    }
    match backend.address.endpoint() {
        Some(endpoint) => Some(endpoint.tcp()?.port()),
        None => backend.address.host()?.port,
    }
}
