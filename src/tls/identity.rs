//! A certificate with its chain and its private key.

use std::sync::Arc;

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
    /// Of whichever certificate ends first, on the way to the root.
    pub validity: Validity,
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
    pub fn private_keys(&self) -> Result<PrivateKeys, Unusable> {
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
    /// The file's certificates may be in any order: the one that a key belongs to goes first.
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
        let validity_at = |index: usize| certificate::validity(&parsed[index]);
        let has_key = |index: &usize| keys.key_of(&parsed[*index]).is_some();

        // A renewal may have been added to the file, with the same key.
        let now = unix_seconds() as i64;
        let leaf = (0..parsed.len()).filter(has_key).max_by_key(|index| {
            let validity = validity_at(*index);
            (validity.from <= now, validity.until)
        });
        let Some((leaf, key)) = leaf.and_then(|leaf| Some((leaf, keys.key_of(&parsed[leaf])?)))
        else {
            let reason = "holds no certificate that belongs to the private key";
            return Err(Unusable::new(reason, "name the key that this certificate was made with"));
        };

        let path = path_from(leaf, &parsed);
        let first_to_end = path.iter().copied().min_by_key(|index| validity_at(*index).until);
        let validity = validity_at(first_to_end.unwrap_or(leaf));
        // Another way to another root, for older clients.
        let others = (0..parsed.len()).filter(|index| !path.contains(index) && !has_key(index));
        let order = path.iter().copied().chain(others);
        let chain = order.map(|index| pem.certificates[index].clone()).collect();
        Ok(Self {
            key: Arc::new(CertifiedKey::new(chain, key.clone())),
            names: certificate::server_names(&parsed[leaf]),
            validity,
        })
    }
}

/// The leaf, its issuer, and so on, as far as the file has them.
fn path_from(leaf: usize, certificates: &[X509Certificate]) -> Vec<usize> {
    let mut path = vec![leaf];
    let mut last = &certificates[leaf];
    while last.issuer() != last.subject() {
        let is_issuer = |index: &usize| {
            !path.contains(index) && certificates[*index].subject() == last.issuer()
        };
        let Some(issuer) = (0..certificates.len()).find(is_issuer) else { break };
        path.push(issuer);
        last = &certificates[issuer];
    }
    path
}
