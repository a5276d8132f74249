//! A certificate with its chain and its private key.

use std::cmp::Reverse;
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use rustls::sign::{CertifiedKey, SigningKey};
use x509_parser::prelude::X509Certificate;

use super::PROVIDER;
use super::certificate::{self, Validity};
use super::pem::{Pem, Unusable};
use crate::clock::unix_seconds;

/// More than any real chain has.
const MAX_PER_FILE: usize = 32;

pub struct Identity {
    pub(super) key: Arc<CertifiedKey>,
    pub names: Vec<String>,
    /// While every certificate on the way to the root is valid.
    pub validity: Validity,
}

/// What a file's certificates come to.
pub struct Identities {
    /// One for each certificate that has its key, in the file's order. There is at least one.
    pub usable: Vec<Identity>,
    /// The labels of those that have no key, and are no authorities either.
    pub keyless: Vec<String>,
}

/// A file's private keys, ready to sign.
pub struct PrivateKeys(Vec<Arc<dyn SigningKey>>);

impl PrivateKeys {
    fn key_of(&self, certificate: &X509Certificate) -> Option<&Arc<dyn SigningKey>> {
        let wanted = certificate.public_key().raw;
        self.0.iter().find(|key| key.public_key().is_some_and(|it| *it == *wanted))
    }
}

impl Pem {
    pub fn has_key(&self) -> bool {
        !self.keys.is_empty() || self.has_encrypted_key
    }

    /// For a file that was found in a folder: whether it is meant to be served, and is not a key, a
    /// chain or the like. One that holds nothing at all is taken for a damaged site.
    pub fn seems_a_site(&self, has_key_beside: bool) -> bool {
        let is_leaf = |der: &CertificateDer| !certificate::parse(der).is_ok_and(|it| it.is_ca());
        match &self.certificates[..] {
            [] => !self.has_blocks,
            certificates => self.has_key() || has_key_beside || certificates.iter().any(is_leaf),
        }
    }

    pub fn private_keys(&self) -> Result<PrivateKeys, Unusable> {
        if !self.has_blocks {
            return Err(Unusable::new(
                "holds nothing in PEM",
                "give a file with `-----BEGIN` lines",
            ));
        }
        if self.keys.is_empty() && self.has_encrypted_key {
            let mend = "take off its password, with `openssl pkey -in OLD -out NEW`";
            return Err(Unusable::new("holds an encrypted key", mend));
        }
        if self.keys.is_empty() {
            let mend = "name a PEM file with the key in `private_key`";
            return Err(Unusable::new("holds no private key", mend));
        }
        let mut keys = Vec::new();
        for key in self.keys.iter().take(MAX_PER_FILE) {
            let mend = "use RSA of 2,048 to 8,192 bits, P-256, P-384, P-521 or Ed25519";
            let loaded = PROVIDER.key_provider.load_private_key(key.clone_key());
            keys.push(loaded.map_err(|_| Unusable::new("holds a key that cannot be used", mend))?);
        }
        Ok(PrivateKeys(keys))
    }
}

impl Identity {
    /// Its own certificate first.
    pub fn chain(&self) -> &[CertificateDer<'static>] {
        &self.key.cert
    }

    /// Whether it serves all the clients that `other` does.
    pub fn can_replace(&self, other: &Self) -> bool {
        self.names == other.names && self.key.key.algorithm() == other.key.key.algorithm()
    }

    /// Of those that have begun, if any has.
    pub fn longest_lasting<T: AsRef<Self>>(all: impl Iterator<Item = T>) -> Option<T> {
        let now = unix_seconds() as i64;
        all.max_by_key(|it| (it.as_ref().validity.from <= now, it.as_ref().validity.until))
    }
}

impl Identities {
    /// The file's certificates may be in any order: each that a key belongs to starts a chain.
    pub fn new(pem: &Pem, keys: &PrivateKeys) -> Result<Self, Unusable> {
        if pem.certificates.is_empty() {
            return Err(Pem::no_certificate());
        }
        if pem.certificates.len() > MAX_PER_FILE {
            let reason = format!("holds more than {MAX_PER_FILE} certificates");
            return Err(Unusable::new(reason, "keep one, and the chain that leads to its root"));
        }
        let parsed: Vec<_> =
            pem.certificates.iter().map(|der| certificate::parse(der)).collect::<Result<_, _>>()?;
        let places = || 0..parsed.len();
        let issues_another = |index: usize| {
            let issuer = parsed[index].subject();
            parsed.iter().any(|it| it.issuer() == issuer && it.subject() != issuer)
        };
        let with_key = |index: usize| Some((index, keys.key_of(&parsed[index])?));
        let mut leaves: Vec<_> = places().filter_map(with_key).collect();
        // An export may hold the authority's own key too.
        if leaves.iter().any(|(index, _)| !issues_another(*index)) {
            leaves.retain(|(index, _)| !issues_another(*index));
        }
        if leaves.is_empty() {
            let reason = "holds no certificate that belongs to the private key";
            return Err(Unusable::new(reason, "name the key that this certificate was made with"));
        }

        let paths: Vec<_> = leaves.iter().map(|(leaf, _)| path_from(*leaf, &parsed)).collect();
        let (others, keyless): (Vec<_>, Vec<_>) = places()
            .filter(|index| paths.iter().all(|path| !path.contains(index)))
            .partition(|index| parsed[*index].is_ca() || issues_another(*index));
        let identity = |((leaf, key), path): (&(usize, &Arc<dyn SigningKey>), &Vec<usize>)| {
            let validities = path.iter().map(|index| certificate::validity(&parsed[*index]));
            // The others are further ways to further roots, for older clients.
            let chain = path.iter().chain(&others).map(|index| pem.certificates[*index].clone());
            Identity {
                key: Arc::new(CertifiedKey::new(chain.collect(), Arc::clone(key))),
                names: certificate::server_names(&parsed[*leaf]),
                validity: validities.fold(Validity::ALWAYS, Validity::and),
            }
        };
        let mut usable: Vec<_> = leaves.iter().zip(&paths).map(identity).collect();
        put_renewals_first(&mut usable);
        let keyless = keyless.iter().map(|index| certificate::label(&pem.certificates[*index]));
        Ok(Self { usable, keyless: keyless.collect() })
    }
}

/// A renewal may have been added to the end of a file. It then takes the place of the first that it
/// can replace, since a client gets the first that is within its dates.
fn put_renewals_first(all: &mut Vec<Identity>) {
    let first_like = |one: &Identity| all.iter().position(|other| other.can_replace(one));
    let ranks: Vec<_> = all.iter().map(|it| (first_like(it), Reverse(it.validity.until))).collect();
    let mut ranked: Vec<_> = ranks.into_iter().zip(all.drain(..)).collect();
    ranked.sort_by_key(|(rank, _)| *rank);
    all.extend(ranked.into_iter().map(|(_, identity)| identity));
}

/// The leaf, its issuer, and so on, as far as the file has them.
fn path_from(leaf: usize, certificates: &[X509Certificate]) -> Vec<usize> {
    let now = unix_seconds() as i64;
    let mut path = vec![leaf];
    let mut last = &certificates[leaf];
    while last.issuer() != last.subject() {
        let is_issuer = |index: &usize| {
            !path.contains(index) && certificates[*index].subject() == last.issuer()
        };
        let is_stale = |index: &usize| !certificate::validity(&certificates[*index]).includes(now);
        let Some(issuer) = (0..certificates.len()).filter(is_issuer).min_by_key(is_stale) else {
            break;
        };
        path.push(issuer);
        last = &certificates[issuer];
    }
    path
}
