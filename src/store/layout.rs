//! Routes and drains as the lines that the store holds. `docs/store.md` describes them, and what
//! it says is a promise. No I/O.

use std::collections::{BTreeMap, HashMap};
use std::io::Write;
use std::sync::Arc;

use crate::config::Address;
use crate::pool::{
    Action, Changes, Digest, Label, RouteReason, Rule, Scope, SharedDrain, SharedRoute,
};
use crate::text;

/// It is part of every key's name, so instances with different layouts share nothing.
const VERSION: u32 = 1;
/// Room for the longest names. The scripts have the same limit.
const MAX_LINE_LEN: usize = 2048;
/// Numbers have at most so many, which the scripts' floating point holds exactly.
const MAX_DIGITS: usize = 14;

/// By the pool's name.
pub type ByPool = BTreeMap<Arc<str>, Changes>;

/// What the name of every key starts with.
pub fn base(prefix: &str) -> String {
    format!("{prefix}:{VERSION}:")
}

pub fn write(pool: &str, changes: &Changes, lines: &mut Vec<u8>) {
    for drain in &changes.drains {
        write_drain(pool, drain, lines);
    }
    for route in &changes.routes {
        write_route(pool, route, lines);
    }
}

fn write_route(pool: &str, route: &SharedRoute, lines: &mut Vec<u8>) {
    let SharedRoute { key, version, expires, origin, backend } = route;
    let digit = |nibble: u8| b"0123456789abcdef"[usize::from(nibble)];
    let (origin, mark) = match origin {
        RouteReason::Placed => ("placed", ""),
        RouteReason::Moved => ("moved", ""),
        // Earlier releases skip the last field, and so take it for any other move.
        RouteReason::Rebalanced => ("moved", "\trebalance"),
    };
    write!(lines, "route\t{pool}\t").ok();
    lines.extend(key.md5().map(|byte| [digit(byte >> 4), digit(byte & 15)]).as_flattened());
    writeln!(lines, "\t{version}\t{expires}\t{origin}\t{}{mark}", backend.text()).ok();
}

fn write_drain(pool: &str, drain: &SharedDrain, lines: &mut Vec<u8>) {
    let SharedDrain { entry, rule: Rule { scope, action, typed }, version } = drain;
    let scope = match scope {
        Scope::Entry => "all".into(),
        Scope::Label(label) => format!("target={label}"),
        Scope::Address(address) => format!("address={address}"),
    };
    // An address may have been typed with blanks around it.
    let typed = typed.trim_matches(char::is_control);
    let action = text::word(action);
    writeln!(lines, "drain\t{pool}\t{entry}\t{scope}\t{version}\t{action}\t{typed}").ok();
}

/// Leaves out every line that is not valid, and those of the pools that are not `wanted`.
pub fn read(lines: &[u8], wanted: impl Fn(&str) -> bool) -> ByPool {
    let mut pools = ByPool::new();
    let mut labels = HashMap::new();
    for line in lines.split(|byte| *byte == b'\n').filter(|line| line.len() <= MAX_LINE_LEN) {
        let Some(([kind, pool, fields @ ..], mark)) = split(line) else { continue };
        if !pools.contains_key(pool) && wanted(pool) {
            pools.insert(pool.into(), Changes::default());
        }
        match (kind, pools.get_mut(pool)) {
            ("route", Some(changes)) => changes.routes.extend(route(fields, mark, &mut labels)),
            ("drain", Some(changes)) => changes.drains.extend(drain(fields)),
            _ => {}
        }
    }
    pools
}

/// The fields that every line has, and the one after them. A later release may add more.
fn split(line: &[u8]) -> Option<([&str; 7], Option<&str>)> {
    let mut rest = str::from_utf8(line).ok()?.split('\t');
    let mut fields = [""; 7];
    for field in &mut fields {
        *field = rest.next()?;
    }
    Some((fields, rest.next()))
}

fn route<'a>(
    fields: [&'a str; 5],
    mark: Option<&str>,
    labels: &mut HashMap<&'a str, Label>,
) -> Option<SharedRoute> {
    let [digest, version, expires, origin, backend] = fields;
    if !labels.contains_key(backend) {
        labels.insert(backend, Label::new(name(backend)?));
    }
    Some(SharedRoute {
        key: md5(digest)?,
        version: number(version)?,
        expires: number(expires)?,
        origin: match origin {
            "placed" => RouteReason::Placed,
            "moved" if mark == Some("rebalance") => RouteReason::Rebalanced,
            "moved" => RouteReason::Moved,
            _ => return None,
        },
        backend: labels[backend].clone(),
    })
}

fn drain([entry, scope, version, action, typed]: [&str; 5]) -> Option<SharedDrain> {
    let scope = match scope.split_once('=') {
        None if scope == "all" => Scope::Entry,
        Some(("target", label)) => Scope::Label(name(label)?),
        Some(("address", text)) => {
            Scope::Address(text.parse::<Address>().ok()?.endpoint()?.clone())
        }
        _ => return None,
    };
    let action = match action {
        "drain" => Action::Drain,
        "enable" => Action::Enable,
        _ => return None,
    };
    let rule = Rule { scope, action, typed: name(typed)? };
    Some(SharedDrain { entry: name(entry)?, rule, version: number(version)? })
}

fn name(text: &str) -> Option<Arc<str>> {
    (!text.is_empty() && !text.contains(text::is_unsafe)).then(|| text.into())
}

fn number(text: &str) -> Option<u64> {
    let is_plain = text.len() <= MAX_DIGITS && !text.starts_with('+');
    text.parse().ok().filter(|_| is_plain)
}

fn md5(hex: &str) -> Option<Digest> {
    let is_digit = |byte: u8| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
    let is_valid = hex.len() == 32 && hex.bytes().all(is_digit);
    let number = u128::from_str_radix(hex, 16).ok().filter(|_| is_valid)?;
    Some(Digest::from_md5(number.to_be_bytes()))
}
