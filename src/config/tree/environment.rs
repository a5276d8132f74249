//! Where the variables of `!env` come from, and which of them may be secret.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStringExt;

use crate::text::quoted;

/// The settings of a health check that are said to a backend or by it, and may hold a password.
const SECRET_KEYS: [&str; 5] = ["send", "expect", "http", "path", "body"];
/// A note lists no more names than this.
const MAX_LISTED: usize = 8;

/// Values by name; `None` for a variable that is not set.
pub type Variables = BTreeMap<String, Option<String>>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Environment {
    /// This process's own. An upgrade passes it on, so every file reads the same afterwards.
    #[default]
    Balancer,
    /// This process's own, which may not be the balancer's.
    Check,
    /// The same, under what the running balancer has told of its own. No secret is read.
    Analysis(Variables),
}

/// A kind of setting that may hold a password.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Secret {
    OfCheck,
    StoreUrl,
}

/// Items of a list add nothing to a path.
pub fn secret_at(path: &[&str]) -> Option<Secret> {
    match path {
        ["pools", _, "health_check", .., key] if SECRET_KEYS.contains(key) => Some(Secret::OfCheck),
        ["store", "redis"] => Some(Secret::StoreUrl),
        _ => None,
    }
}

/// The variables that a file names.
#[derive(Default)]
pub struct Named {
    /// Those in names, addresses, numbers and the like, which a running balancer shows anyway.
    pub public: Variables,
    pub secret: BTreeSet<String>,
}

impl Environment {
    pub fn get(&self, name: &str) -> Option<Vec<u8>> {
        match self.told(name) {
            Some(value) => value.clone().map(String::into_bytes),
            None => std::env::var_os(name).map(OsStringExt::into_vec),
        }
    }

    fn told(&self, name: &str) -> Option<&Option<String>> {
        match self {
            Self::Analysis(told) => told.get(name),
            Self::Balancer | Self::Check => None,
        }
    }

    pub fn reads_secrets(&self) -> bool {
        !matches!(self, Self::Analysis(_))
    }

    /// The mend for a variable that is not set.
    pub fn help_for_unset(&self, name: &str) -> &'static str {
        if *self == Self::Balancer || self.told(name).is_some() {
            "ringway keeps the environment that it was started with: set the variable and start \
             it anew, or write `${NAME:-default}`"
        } else {
            "this command cannot see the service's environment: set the variable for the command \
             too, or write `${NAME:-default}`"
        }
    }

    /// What a command owes its user, who may take its answer for the service's.
    pub fn note(&self, named: &Named) -> Option<String> {
        let mut own = BTreeSet::new();
        let mut told = BTreeSet::new();
        let mut unread = BTreeSet::new();
        for name in named.public.keys() {
            let group = if self.told(name).is_some() { &mut told } else { &mut own };
            group.insert(name);
        }
        for name in named.secret.iter().filter(|name| !named.public.contains_key(*name)) {
            let group = if self.reads_secrets() { &mut own } else { &mut unread };
            group.insert(name);
        }
        let clauses = [
            listed(&own).map(|names| format!("looked for {names} in its own")),
            listed(&told).map(|names| format!("asked the running ringway for {names}")),
            listed(&unread)
                .map(|names| format!("left {names} unexpanded in health checks and `store`")),
        ];
        let clauses: Vec<_> = clauses.into_iter().flatten().collect();
        let done = clauses.join(", and ");
        (!clauses.is_empty())
            .then(|| format!("this command cannot see the service's environment; it {done}"))
    }
}

fn listed(names: &BTreeSet<&String>) -> Option<String> {
    let mut shown: Vec<_> = names.iter().take(MAX_LISTED).map(|name| quoted(name)).collect();
    if names.len() > MAX_LISTED {
        shown.push(format!("{} more", names.len() - MAX_LISTED));
    }
    (!shown.is_empty()).then(|| shown.join(", "))
}
