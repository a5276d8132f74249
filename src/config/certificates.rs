//! Giving each TLS setting what it needs for a handshake, from the files that it names.

mod authorities;
mod identities;
mod reader;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use self::reader::{Missing, Renewal};
use self::reader::{Named, Parts, Reader};
use super::Config;
use super::files::Files;
use super::listener::Listener;
use super::tls::{
    BackendTls, ClientAuth, ClientExpiry, FilePath, GroupName, ListenerTls, Verification,
};
use super::validate::Scope;
use crate::tls::{self, ClientCheck, NamePatterns, SharedKeys, TicketSource, Verify};

/// What was read for a configuration.
#[derive(Clone, Default)]
pub struct Certificates {
    pub files: Files,
    /// When what each file holds ends, in seconds since 1970, by the file's path.
    pub expiries: BTreeMap<String, i64>,
    /// A sentence for each listed certificate that lets nobody in.
    pub lockouts: Vec<String>,
    /// Whether every setting has got what it needs, if only from an earlier reading.
    pub(super) is_complete: bool,
    parts: Parts,
}

/// With a `renewal`, a file that has an error is reported, and what was made of it before is used.
pub fn read(
    config: &Config,
    folder: &Path,
    missing: Missing,
    renewal: Option<&Renewal>,
    root: &mut Scope,
) -> Certificates {
    let clients = tls_clients(config);
    let listeners =
        config.listeners.iter().filter_map(|(name, it)| Some((name, it, it.tls.as_ref()?)));
    let of_listeners = listeners.clone().flat_map(|(.., tls)| [&tls.client_ca, &tls.client_crl]);
    let authorities = of_listeners.chain(clients.iter().map(|(_, tls)| &tls.ca)).flatten();
    let authorities = authorities.filter_map(|file| folder.join(&file.0).canonicalize().ok());

    let mut reader = Reader::new(folder, missing, renewal, authorities.collect());
    let mut is_complete = true;
    for (name, listener, settings) in listeners {
        let scope = &mut root.enter(&["listeners", name, "tls"]);
        is_complete &= reader.server(name, listener, settings, scope).is_some();
    }
    for (path, settings) in &clients {
        is_complete &= reader.client(settings, &mut root.enter(path)).is_some();
    }
    Certificates { is_complete, ..reader.found }
}

/// The settings with which ringway is the client, each with its place in the file.
fn tls_clients(config: &Config) -> Vec<(Vec<&str>, &BackendTls)> {
    let mut clients = Vec::new();
    for (name, pool) in &config.pools {
        clients.extend(pool.tls.as_ref().map(|tls| (vec!["pools", name, "tls"], tls)));
        let of_check = pool.health_check.as_ref().and_then(|check| check.own_tls());
        clients.extend(of_check.map(|tls| (vec!["pools", name, "health_check", "tls"], tls)));
    }
    let store = config.store.as_ref().filter(|store| store.redis.uses_tls);
    clients.extend(store.map(|store| (vec!["store", "tls"], &store.tls)));
    clients
}

impl Reader<'_> {
    fn server(
        &mut self,
        name: &str,
        listener: &Listener,
        settings: &ListenerTls,
        scope: &mut Scope,
    ) -> Option<()> {
        // All are read before any failure counts, so that one run reports every fault.
        let identities = self.sites(settings, scope);
        let trust = settings.client_ca.as_ref().map(|ca| self.client_trust(ca, settings, scope));
        let tickets = settings.tickets.as_ref().map(|it| self.ticket_source(&it.keys, scope));

        let clients = match trust {
            Some(trust) => Some(ClientCheck {
                trust: trust?,
                is_optional: settings.client_auth == ClientAuth::Optional,
                ignores_expiry: settings.client_expiry == ClientExpiry::Ignore,
                names: (settings.client_names.as_ref())
                    .map(|names| NamePatterns::new(names.iter().map(|name| &name.0))),
            }),
            None => None,
        };
        settings.server.set(tls::Server::new(tls::ServerRules {
            listener: name,
            identities: identities?,
            is_strict: settings.strict_sni,
            clients,
            versions: settings.min_version.0..=settings.max_version.0,
            groups: groups(&settings.groups),
            tickets: match tickets {
                Some(source) => Some(source?),
                None => None,
            },
            protocols: settings.alpn.iter().map(|protocol| &*protocol.0).collect(),
            routed_protocols: listener.alpn_routes.keys().map(|protocol| &*protocol.0).collect(),
        }));
        Some(())
    }

    fn client(&mut self, settings: &BackendTls, scope: &mut Scope) -> Option<()> {
        let mut roots = || self.backend_roots(settings.ca.as_ref(), scope);
        let verify = match settings.verify {
            Verification::ChainAndName => roots().map(Verify::ChainAndName),
            Verification::Chain => roots().map(Verify::Chain),
            Verification::Nothing => Some(Verify::Nothing),
        };
        let identity = match &settings.certificate {
            Some(file) => Some(self.own_identity(file, settings.private_key.as_ref(), scope)?),
            None => None,
        };
        settings.client.set(tls::Client::new(tls::ClientRules {
            verify: verify?,
            identity: identity.as_deref(),
            groups: groups(&settings.groups),
            protocols: settings.alpn.iter().map(|protocol| &*protocol.0).collect(),
        }));
        Some(())
    }

    fn ticket_source(&mut self, files: &[FilePath], scope: &mut Scope) -> Option<TicketSource> {
        if files.is_empty() {
            return Some(TicketSource::Process);
        }
        let paths: Vec<PathBuf> = files.iter().map(|file| self.path(file)).collect();
        let read = |reader: &mut Self| {
            let mut keys = SharedKeys::default();
            for (index, path) in paths.iter().enumerate() {
                let named = Named { path, at: &["tickets", "keys", &index.to_string()] };
                let added = keys.add(&reader.bytes(named, scope)?);
                reader.usable(added, named, scope)?;
            }
            Some(Arc::new(keys))
        };
        self.once(|parts| &mut parts.ticket_keys, &paths, read).map(TicketSource::Files)
    }
}

/// Each once, in the order of its first mention.
fn groups(names: &[GroupName]) -> Vec<tls::Group> {
    let mut groups = Vec::new();
    for GroupName(group) in names {
        if !groups.contains(group) {
            groups.push(*group);
        }
    }
    groups
}
