//! Reading the certificates, keys and lists that the TLS settings name.

use std::collections::{BTreeMap, HashMap};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use zeroize::Zeroizing;

use super::files::Files;
use super::source::read_file;
use super::tls::{
    BackendTls, ClientAuth, ClientExpiry, FilePath, GroupName, ListenerTls, Verification,
};
use super::validate::Scope;
use super::{Config, Listener};
use crate::clock::unix_seconds;
use crate::text::{Escaped, reason};
use crate::tls::{
    self, ClientCheck, ClientTrust, Identity, NamePatterns, Pem, Revocations, Roots, SharedKeys,
    TicketSource, Unusable, Validity, Verify,
};

/// Of all the files together. A file counts again whenever something new is made of it.
const MAX_BYTES: usize = 256 << 20;
/// Each listener has a table of its certificates' names, which counts too.
const BYTES_FOR_A_NAME: usize = 128;
/// The watcher looks at each, again and again.
const MAX_FILES: usize = 20_000;
/// An end draws a warning this long before, or a quarter of a short life before.
const NOTICE: i64 = 14 * 86_400;

/// What was read for a configuration.
#[derive(Clone, Debug, Default)]
pub struct Certificates {
    pub files: Files,
    /// When what each file holds ends, in seconds since 1970, by the file's path.
    pub expiries: BTreeMap<String, i64>,
}

/// What a file that does not exist is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Missing {
    Error,
    /// A configuration is often checked on another machine than the one that has its keys.
    Warning,
}

/// A file, and the place of the setting that names it.
#[derive(Clone, Copy)]
struct Named<'a> {
    file: &'a FilePath,
    at: &'a [&'a str],
}

/// Reads each file once, however many settings name it.
struct Reader<'a> {
    folder: &'a Path,
    missing: Missing,
    bytes_used: usize,
    sizes: HashMap<PathBuf, usize>,
    found: Certificates,
    /// `None` for a file whose fault has been reported.
    pems: HashMap<PathBuf, Option<Rc<Pem>>>,
    identities: HashMap<IdentityFiles, Arc<Identity>>,
    roots: HashMap<Option<PathBuf>, Arc<Roots>>,
    client_checks: HashMap<ClientFiles, Arc<ClientTrust>>,
}

#[derive(PartialEq, Eq, Hash)]
struct IdentityFiles {
    certificate: PathBuf,
    key: PathBuf,
}

/// What a listener judges clients' certificates by.
#[derive(PartialEq, Eq, Hash)]
struct ClientFiles {
    ca: PathBuf,
    crl: Option<PathBuf>,
}

/// Gives each TLS setting of `config` what it needs for a handshake.
pub fn read(config: &Config, folder: &Path, missing: Missing, root: &mut Scope) -> Certificates {
    let mut reader = Reader {
        folder,
        missing,
        bytes_used: 0,
        sizes: HashMap::new(),
        found: Certificates::default(),
        pems: HashMap::new(),
        identities: HashMap::new(),
        roots: HashMap::new(),
        client_checks: HashMap::new(),
    };
    for (name, listener) in &config.listeners {
        if let Some(settings) = &*listener.tls {
            reader.server(name, listener, settings, &mut root.enter(&["listeners", name, "tls"]));
        }
    }
    for (name, pool) in &config.pools {
        if let Some(settings) = &*pool.tls {
            reader.client(settings, &mut root.enter(&["pools", name, "tls"]));
        }
        if let Some(settings) = pool.health_check.as_ref().and_then(|check| check.own_tls()) {
            reader.client(settings, &mut root.enter(&["pools", name, "health_check", "tls"]));
        }
    }
    if let Some(store) = config.store.as_ref().filter(|store| store.redis.uses_tls) {
        reader.client(&store.tls, &mut root.enter(&["store", "tls"]));
    }
    reader.found
}

impl Reader<'_> {
    fn server(
        &mut self,
        name: &str,
        listener: &Listener,
        settings: &ListenerTls,
        scope: &mut Scope,
    ) -> Option<()> {
        let mut identities = Vec::new();
        for (index, file) in settings.certificate.iter().enumerate() {
            let key_index = index.min(settings.private_key.len().saturating_sub(1));
            let place = index.to_string();
            let key_place = key_index.to_string();
            let key_at = ["private_key", &key_place];
            let key = settings.private_key.get(key_index).map(|file| Named { file, at: &key_at });
            let certificate = Named { file, at: &["certificate", &place] };
            let identity = self.identity(certificate, key, scope);
            let names = identity.iter().flat_map(|identity| &identity.names);
            self.count(names.map(|name| name.len() + BYTES_FOR_A_NAME).sum(), certificate, scope)?;
            identities.push(identity);
        }
        let clients = match &settings.client_ca {
            Some(file) => Some(ClientCheck {
                trust: self.client_check(file, settings.client_crl.as_ref(), scope)?,
                is_optional: settings.client_auth == ClientAuth::Optional,
                ignores_expiry: settings.client_expiry == ClientExpiry::Ignore,
                names: (settings.client_names.as_ref())
                    .map(|names| NamePatterns::new(names.iter().map(|name| &name.0))),
            }),
            None => None,
        };
        let tickets = match settings.tickets.as_ref().map(|tickets| &tickets.keys[..]) {
            None => None,
            Some([]) => Some(TicketSource::Process),
            Some(files) => Some(TicketSource::Files(self.ticket_keys(files, scope)?)),
        };
        settings.server.set(tls::Server::new(tls::ServerRules {
            listener: name,
            identities: identities.into_iter().collect::<Option<_>>()?,
            clients,
            is_strict: settings.strict_sni,
            versions: settings.min_version.0..=settings.max_version.0,
            groups: groups(&settings.groups),
            tickets,
            protocols: settings.alpn.iter().map(|protocol| &*protocol.0).collect(),
            routed_protocols: listener.alpn_routes.keys().map(|protocol| &*protocol.0).collect(),
        }));
        Some(())
    }

    fn ticket_keys(&mut self, files: &[FilePath], scope: &mut Scope) -> Option<Arc<SharedKeys>> {
        let mut keys = SharedKeys::default();
        for (index, file) in files.iter().enumerate() {
            let named = Named { file, at: &["tickets", "keys", &index.to_string()] };
            self.found.files.note(&self.path(named));
            let added = keys.add(&self.bytes(named, scope)?);
            self.usable(added, named, scope)?;
        }
        Some(keys.into())
    }

    fn client_check(
        &mut self,
        ca: &FilePath,
        crl: Option<&FilePath>,
        scope: &mut Scope,
    ) -> Option<Arc<ClientTrust>> {
        let ca = Named { file: ca, at: &["client_ca"] };
        let crl = crl.map(|file| Named { file, at: &["client_crl"] });
        let files = ClientFiles { ca: self.path(ca), crl: crl.map(|crl| self.path(crl)) };
        if let Some(known) = self.client_checks.get(&files) {
            return Some(known.clone());
        }
        let check = Arc::new(self.new_client_check(ca, crl, scope)?);
        self.client_checks.insert(files, check.clone());
        Some(check)
    }

    fn new_client_check(
        &mut self,
        ca: Named,
        crl: Option<Named>,
        scope: &mut Scope,
    ) -> Option<ClientTrust> {
        self.count_again(ca, scope)?;
        let roots = self.roots(ca, scope);
        let Some(crl) = crl else {
            return Some(ClientTrust::new(roots?, None));
        };
        self.count_again(crl, scope)?;
        let revocations = Revocations::new(&*self.pem(crl, scope)?);
        let revocations = self.usable(revocations, crl, scope)?;
        self.note_end(revocations.validity, crl, scope);
        Some(ClientTrust::new(roots?, Some(revocations)))
    }

    fn client(&mut self, settings: &BackendTls, scope: &mut Scope) -> Option<()> {
        let mut roots = || match &settings.ca {
            Some(file) => self.roots(Named { file, at: &["ca"] }, scope),
            None => self.system_roots(scope),
        };
        let verify = match settings.verify {
            Verification::ChainAndName => roots().map(Verify::ChainAndName),
            Verification::Chain => roots().map(Verify::Chain),
            Verification::Nothing => Some(Verify::Nothing),
        };
        let key = settings.private_key.as_ref().map(|file| Named { file, at: &["private_key"] });
        let identity = match &settings.certificate {
            Some(file) => Some(self.identity(Named { file, at: &["certificate"] }, key, scope)?),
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

    fn identity(
        &mut self,
        certificate: Named,
        key: Option<Named>,
        scope: &mut Scope,
    ) -> Option<Arc<Identity>> {
        let key = key.unwrap_or(certificate);
        let paths = IdentityFiles { certificate: self.path(certificate), key: self.path(key) };
        if let Some(known) = self.identities.get(&paths) {
            return Some(known.clone());
        }
        self.count_again(certificate, scope)?;
        self.count_again(key, scope)?;
        let chain = self.pem(certificate, scope);
        let keys = self.pem(key, scope);
        let keys = self.usable(keys?.private_keys(), key, scope)?;
        let identity = Arc::new(self.usable(Identity::new(&*chain?, &keys), certificate, scope)?);
        self.note_end(Some(identity.validity), certificate, scope);
        self.identities.insert(paths, identity.clone());
        Some(identity)
    }

    fn roots(&mut self, named: Named, scope: &mut Scope) -> Option<Arc<Roots>> {
        let path = Some(self.path(named));
        if !self.roots.contains_key(&path) {
            let roots = Roots::new(&*self.pem(named, scope)?);
            let roots = self.usable(roots, named, scope)?;
            self.note_end(roots.validity(), named, scope);
            self.roots.insert(path.clone(), roots.into());
        }
        self.roots.get(&path).cloned()
    }

    fn system_roots(&mut self, scope: &mut Scope) -> Option<Arc<Roots>> {
        if !self.roots.contains_key(&None) && scope.has_room() {
            match Roots::of_system() {
                Some(roots) => drop(self.roots.insert(None, roots.into())),
                None => {
                    let message = "this machine trusts no certificate authority".into();
                    let mend = "install `ca-certificates`, or add `ca`";
                    self.report_missing(&[], message, mend, scope);
                }
            }
        }
        self.roots.get(&None).cloned()
    }

    fn pem(&mut self, named: Named, scope: &mut Scope) -> Option<Rc<Pem>> {
        let path = self.path(named);
        if !self.pems.contains_key(&path) {
            if self.pems.len() == MAX_FILES {
                let limit = format!("the limit is {MAX_FILES}");
                scope.bad_value(named.at, "there are too many certificate files".into(), limit);
                return None;
            }
            self.found.files.note(&path);
            let pem = self.bytes(named, scope).map(|bytes| Pem::read(&bytes));
            let pem = pem.and_then(|pem| self.usable(pem, named, scope));
            self.pems.insert(path.clone(), pem.map(Rc::new));
        }
        self.pems[&path].clone()
    }

    /// Counts a file's bytes once more, if it has been read before. `None` past the limit.
    fn count_again(&mut self, named: Named, scope: &mut Scope) -> Option<()> {
        let size = self.sizes.get(&self.path(named)).copied().unwrap_or(0);
        self.count(size, named, scope)
    }

    fn count(&mut self, bytes: usize, named: Named, scope: &mut Scope) -> Option<()> {
        let was_within = self.bytes_used <= MAX_BYTES;
        self.bytes_used += bytes;
        if self.bytes_used <= MAX_BYTES {
            return Some(());
        }
        if was_within {
            let limit = format!("the limit is {} MiB, over all their uses", MAX_BYTES >> 20);
            scope.bad_value(named.at, "the certificate files are too large".into(), limit);
        }
        None
    }

    fn bytes(&mut self, named: Named, scope: &mut Scope) -> Option<Zeroizing<Vec<u8>>> {
        // Past the limit, nothing more is read.
        self.count(0, named, scope)?;
        let error = match read_file(&self.path(named)).map(Zeroizing::new) {
            Ok(bytes) => {
                self.sizes.insert(self.path(named), bytes.len());
                self.count(bytes.len(), named, scope)?;
                return Some(bytes);
            }
            Err(error) => error,
        };
        let file = self.shown(named);
        let message = format!("cannot read {file}: {}", reason(&error));
        match error.kind() {
            ErrorKind::NotFound => {
                let mend = "ringway needs it to start or reload";
                self.report_missing(named.at, message, mend, scope);
            }
            ErrorKind::PermissionDenied => {
                let mend = "give it to the group that ringway runs as, with mode 640";
                scope.bad_value(named.at, message, mend);
            }
            _ => scope.bad_value(named.at, message, "name a PEM file"),
        }
        None
    }

    fn report_missing(&self, at: &[&str], message: String, mend: &str, scope: &mut Scope) {
        match self.missing {
            Missing::Error => scope.bad_value(at, message, mend),
            Missing::Warning => scope.warn(at, message, mend),
        }
    }

    fn usable<T>(&self, read: Result<T, Unusable>, named: Named, scope: &mut Scope) -> Option<T> {
        let report = |Unusable { reason, mend }| {
            scope.bad_value(named.at, format!("{} {reason}", self.shown(named)), mend);
        };
        read.map_err(report).ok()
    }

    fn note_end(&mut self, validity: Option<Validity>, named: Named, scope: &mut Scope) {
        let Some(Validity { from, until }) = validity else { return };
        let file = self.shown(named);
        let now = unix_seconds() as i64;
        if now > until {
            scope.warn(named.at, format!("{file} expired on {}", date(until)), "renew it");
        } else if now < from {
            let message = format!("{file} is not valid before {}", date(from));
            scope.warn(named.at, message, "check this machine's clock");
        } else if until - now < NOTICE.min((until - from) / 4) {
            scope.warn(named.at, format!("{file} expires on {}", date(until)), "renew it");
        }
        let end = self.found.expiries.entry(file).or_insert(until);
        *end = until.min(*end);
    }

    fn path(&self, named: Named) -> PathBuf {
        self.folder.join(&named.file.0)
    }

    fn shown(&self, named: Named) -> String {
        Escaped(self.path(named).as_os_str().as_encoded_bytes()).to_string()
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

fn date(unix_seconds: i64) -> impl std::fmt::Display {
    const END_OF_9999: i64 = 253_402_300_799;
    let since = Duration::from_secs(unix_seconds.clamp(0, END_OF_9999) as u64);
    humantime::format_rfc3339_seconds(UNIX_EPOCH + since)
}
