//! The certificates that ringway shows, from files, folders and globs, each with its key.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::reader::{Named, Reader, shown};
use crate::config::files::Listing;
use crate::config::tls::{FilePath, ListenerTls};
use crate::config::validate::Scope;
use crate::text::reason;
use crate::tls::{Identities, Identity, Pem};

/// Each listener has a table of its certificates' names, which counts toward the limit too.
const BYTES_FOR_A_NAME: usize = 128;

type Shared = Vec<Arc<Identity>>;

impl Reader<'_> {
    /// All that a listener's `certificate` names, in its order.
    pub fn sites(&mut self, settings: &ListenerTls, scope: &mut Scope) -> Option<Shared> {
        let mut all = Vec::new();
        for (index, file) in settings.certificate.iter().enumerate() {
            let key_index = index.min(settings.private_key.len().saturating_sub(1));
            let key_path = settings.private_key.get(key_index).map(|file| self.path(file));
            let key_at = ["private_key", &key_index.to_string()];
            let key = key_path.as_deref().map(|path| Named { path, at: &key_at });
            let named = Named { path: &self.path(file), at: &["certificate", &index.to_string()] };
            // A folder that has gone is still a folder, and keeps what it held.
            let lost = || {
                self.was_listing(&paths_of(named, key)).then(|| Listing::Folder(named.path.into()))
            };
            let found = match Listing::of(self.folder, &file.0).or_else(lost) {
                Some(listing) => self.listed(listing, named, key, scope),
                None => self.in_file(named, key, scope),
            };
            let names = found.iter().flatten().flat_map(|identity| &identity.names);
            self.count(names.map(|name| name.len() + BYTES_FOR_A_NAME).sum(), named, scope)?;
            all.push(found);
        }
        Some(all.into_iter().collect::<Option<Vec<_>>>()?.concat())
    }

    /// The one certificate to show to backends or to the store.
    pub fn own_identity(
        &mut self,
        file: &FilePath,
        key: Option<&FilePath>,
        scope: &mut Scope,
    ) -> Option<Arc<Identity>> {
        let named = Named { path: &self.path(file), at: &["certificate"] };
        let key_path = key.map(|file| self.path(file));
        let key = key_path.as_deref().map(|path| Named { path, at: &["private_key"] });
        let all = self.in_file(named, key, scope)?;
        let chosen = Identity::longest_lasting(all.iter())?;
        if all.iter().any(|other| other.names != chosen.names) {
            let message =
                format!("{} holds several pairs, and only one is shown", shown(named.path));
            scope.warn(named.at, message, "keep the one that is meant");
        }
        Some(chosen.clone())
    }

    fn in_file(&mut self, named: Named, key: Option<Named>, scope: &mut Scope) -> Option<Shared> {
        self.once(
            |parts| &mut parts.identities,
            &paths_of(named, key),
            |reader| {
                let chain = reader.pem(named, scope);
                reader.pair(chain.as_deref(), named, key, scope)
            },
        )
    }

    /// `chain` is what `named` holds. Without `key`, the keys are in it too.
    fn pair(
        &mut self,
        chain: Option<&Pem>,
        named: Named,
        key: Option<Named>,
        scope: &mut Scope,
    ) -> Option<Shared> {
        let keys = match key {
            Some(key) => self.pem(key, scope)?.private_keys(),
            None => chain?.private_keys(),
        };
        let keys = self.usable(keys, key.unwrap_or(named), scope)?;
        let Identities { usable, keyless } =
            self.usable(Identities::new(chain?, &keys), named, scope)?;
        for label in keyless {
            let message = format!("{} holds {label} without its key", shown(named.path));
            scope.warn(named.at, message, "add the key, or take the certificate out");
        }
        let usable: Shared = usable.into_iter().map(Arc::new).collect();
        // A certificate that has been renewed in the same file no longer matters.
        let current = usable.iter().filter_map(|identity| {
            Identity::longest_lasting(usable.iter().filter(|other| other.can_replace(identity)))
        });
        self.note_end(current.map(|it| it.validity).min_by_key(|it| it.until), named, scope);
        Some(usable)
    }

    fn listed(
        &mut self,
        listing: Listing,
        named: Named,
        key: Option<Named>,
        scope: &mut Scope,
    ) -> Option<Shared> {
        self.once(
            |parts| &mut parts.listings,
            &paths_of(named, key),
            |reader| {
                let is_folder = matches!(listing, Listing::Folder(_));
                let paths = reader.found.files.note_listing(listing).map_err(|error| {
                    let message = format!("cannot list {}: {}", shown(named.path), reason(&error));
                    scope.bad_value(
                        named.at,
                        message,
                        "name a folder or a glob that ringway's group can read",
                    );
                });
                let mut all = Vec::new();
                let mut has_error = false;
                for path in &paths.ok()? {
                    let found = reader.in_listed_file(Named { path, ..named }, key, scope);
                    has_error |= found.is_none();
                    all.extend(found.into_iter().flatten());
                }
                if all.is_empty() && !has_error {
                    let message = format!("there is no certificate in {}", shown(named.path));
                    let mend = "a folder's certificates end in .pem, .crt or .cer";
                    match is_folder {
                        true => scope.bad_value(named.at, message, mend),
                        false => reader.report_missing(
                            named.at,
                            message,
                            "ringway needs one to start or reload",
                            scope,
                        ),
                    }
                }
                Some(with_longest_chains(all)).filter(|all| !all.is_empty())
            },
        )
    }

    /// A folder may also hold keys, authorities and the like, which give no identity and no error.
    fn in_listed_file(
        &mut self,
        named: Named,
        key: Option<Named>,
        scope: &mut Scope,
    ) -> Option<Shared> {
        if named.path.canonicalize().is_ok_and(|path| self.authorities.contains(&path)) {
            return Some(Vec::new());
        }
        let paths = paths_of(named, key);
        self.once(
            |parts| &mut parts.listed_files,
            &paths,
            |reader| {
                let chain = reader.pem(named, scope)?;
                let beside = match key {
                    None if !chain.has_key() => reader.key_beside(named.path),
                    _ => None,
                };
                let key = key.or(beside.as_deref().map(|path| Named { path, ..named }));
                let is_own_key = beside.as_ref().is_some_and(|it| !it.ends_with(CERTBOT_KEY));
                // A file that has been a site's stays one, so that damage to it is not taken for removal.
                if !chain.seems_a_site(is_own_key) && !reader.was_serving(&paths) {
                    return Some(Vec::new());
                }
                reader.pair(Some(&chain), named, key, scope)
            },
        )
    }

    /// The key of `site.crt`, under the names that HAProxy, cfssl and certbot give it.
    fn key_beside(&mut self, certificate: &Path) -> Option<PathBuf> {
        let mut dashed = certificate.with_extension("").into_os_string();
        dashed.push("-key.pem");
        let places = [
            certificate.with_extension("key"),
            certificate.with_added_extension("key"),
            dashed.into(),
            certificate.with_file_name(CERTBOT_KEY),
        ];
        places.into_iter().find(|place| {
            // The key may be copied after its certificate, and the watcher has to see it come.
            self.found.files.note(place);
            place.exists()
        })
    }
}

/// It belongs to a whole folder, and so says nothing of any one file in it.
const CERTBOT_KEY: &str = "privkey.pem";

fn paths_of(certificate: Named, key: Option<Named>) -> Vec<PathBuf> {
    [Some(certificate), key].into_iter().flatten().map(|named| named.path.into()).collect()
}

/// certbot's folder has each certificate twice: alone, and with its chain.
fn with_longest_chains(all: Shared) -> Shared {
    let mut places = HashMap::new();
    let mut kept = Shared::new();
    for identity in &all {
        let place = *places.entry(identity.chain().first()).or_insert(kept.len());
        match kept.get_mut(place) {
            None => kept.push(identity.clone()),
            Some(known) if known.chain().len() < identity.chain().len() => {
                *known = identity.clone()
            }
            Some(_) => {}
        }
    }
    kept
}
