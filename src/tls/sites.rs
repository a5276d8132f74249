//! Which of a listener's certificates a client is shown.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use rustls::pki_types::DnsName;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use super::certificate::plain_name;
use super::{Identity, PROVIDER};
use crate::clock::unix_seconds;

pub struct Sites {
    all: Vec<Arc<Identity>>,
    /// Wildcards are here with their star.
    by_name: HashMap<String, Vec<Arc<Identity>>>,
    /// Whether a client is shown only a certificate with the name that it asks for.
    is_strict: bool,
}

impl Sites {
    pub fn new(all: Vec<Arc<Identity>>, is_strict: bool) -> Self {
        let mut by_name = HashMap::<_, Vec<_>>::new();
        for identity in &all {
            for name in &identity.names {
                by_name.entry(name.clone()).or_default().push(identity.clone());
            }
        }
        Self { all, by_name, is_strict }
    }

    pub fn serves(&self, server_name: Option<&str>) -> bool {
        let host_name = server_name.filter(|name| DnsName::try_from(*name).is_ok());
        !self.is_strict || host_name.is_some_and(|name| self.named(name).next().is_some())
    }

    /// Those with this name, and then those with a wildcard for it.
    fn named(&self, name: &str) -> impl Iterator<Item = &Arc<Identity>> + use<'_> {
        let wildcard = name.split_once('.').map(|(_, parent)| format!("*.{parent}"));
        let groups = [self.by_name.get(name), wildcard.and_then(|it| self.by_name.get(&it))];
        groups.into_iter().flatten().flatten()
    }

    /// The first that the client can use. One that is within its dates goes before one that is not.
    fn best_for(&self, name: &str, hello: &ClientHello) -> Option<&Arc<Identity>> {
        let now = unix_seconds() as i64;
        let usable = self.named(name).filter(|it| is_usable(&it.key, hello));
        usable.min_by_key(|it| !it.validity.includes(now))
    }

    /// For a client whose name has no certificate: the first in the list, or its renewal.
    fn fallback(&self, hello: &ClientHello) -> Option<&Arc<Identity>> {
        let first = self.all.iter().find(|it| is_usable(&it.key, hello)).or(self.all.first())?;
        if first.validity.includes(unix_seconds() as i64) {
            return Some(first);
        }
        first.names.first().and_then(|name| self.best_for(name, hello)).or(Some(first))
    }
}

impl ResolvesServerCert for Sites {
    fn resolve(&self, hello: ClientHello) -> Option<Arc<CertifiedKey>> {
        let named = hello.server_name().and_then(|name| self.best_for(&plain_name(name), &hello));
        let chosen = if self.is_strict { named } else { named.or_else(|| self.fallback(&hello)) };
        chosen.map(|identity| identity.key.clone())
    }
}

impl fmt::Debug for Sites {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Sites")
    }
}

/// In TLS 1.2 the suites too say which kinds of key a client takes.
fn is_usable(certificate: &CertifiedKey, hello: &ClientHello) -> bool {
    let key = &certificate.key;
    let mut suites = PROVIDER.cipher_suites.iter();
    key.choose_scheme(hello.signature_schemes()).is_some()
        && suites.any(|suite| {
            suite.usable_for_signature_algorithm(key.algorithm())
                && hello.cipher_suites().contains(&suite.suite())
        })
}
