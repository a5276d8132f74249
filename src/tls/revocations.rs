//! The certificate revocation lists (CRLs) of one file.

use std::cmp::Reverse;
use std::collections::HashSet;

use aws_lc_rs::digest::Context;
use x509_parser::extensions::ParsedExtension;
use x509_parser::oid_registry::{
    OID_X509_EXT_DELTA_CRL_INDICATOR, OID_X509_EXT_ISSUER_DISTRIBUTION_POINT,
};
use x509_parser::prelude::{CertificateRevocationList, FromDer};

use super::certificate::Validity;
use super::pem::{Pem, Unusable};
use super::x509::RevocationList;

pub struct Revocations {
    /// The newest first.
    pub(super) lists: Vec<RevocationList>,
    /// The same, as they were read.
    encoded: Vec<Vec<u8>>,
    /// Of the list that is due to be replaced first.
    pub validity: Option<Validity>,
}

impl Revocations {
    pub fn new(pem: &Pem) -> Result<Self, Unusable> {
        let mend = "give a file in DER, or in PEM with a line `-----BEGIN X509 CRL-----`";
        let none = || Unusable::new("holds no revocation list", mend);
        if pem.revocations.is_empty() {
            return Err(none());
        }
        let mut read = Vec::new();
        for der in &pem.revocations {
            let (_, parsed) = CertificateRevocationList::from_der(der).map_err(|_| none())?;
            refuse_if_skipped(&parsed)?;
            read.push((der, parsed));
        }
        // Of lists that were made in the same second the verifier takes the first, and a newer one
        // may have been appended.
        read.reverse();
        read.sort_by_key(|(_, list)| Reverse((list.last_update(), list.crl_number().cloned())));

        let mut signers = HashSet::new();
        let newest = read.iter().filter(|(_, list)| signers.insert(signer(list)));
        let validity = newest.filter_map(|(_, list)| validity(list)).min_by_key(|it| it.until);

        let damaged = || Unusable::new("holds a list that is damaged", "copy the file again");
        let lists = read.iter().map(|(der, _)| RevocationList::parse(der).ok_or_else(damaged));
        Ok(Self {
            lists: lists.collect::<Result<_, _>>()?,
            encoded: read.iter().map(|(der, _)| der.to_vec()).collect(),
            validity,
        })
    }

    pub(super) fn add_to(&self, digest: &mut Context) {
        self.encoded.iter().for_each(|der| digest.update(der));
    }
}

/// The verifier would pass over such a list in silence, and let in whom it revokes.
fn refuse_if_skipped(list: &CertificateRevocationList) -> Result<(), Unusable> {
    let mend = "give each authority's complete list";
    if list.extensions().iter().any(|it| it.oid == OID_X509_EXT_DELTA_CRL_INDICATOR) {
        return Err(Unusable::new("holds a delta list, which is not supported", mend));
    }
    let of_entries = list.iter_revoked_certificates().flat_map(|entry| entry.extensions());
    match list
        .extensions()
        .iter()
        .chain(of_entries)
        .find(|it| it.critical && it.oid != OID_X509_EXT_ISSUER_DISTRIBUTION_POINT)
    {
        Some(it) => {
            let id = it.oid.to_id_string();
            let reason = format!(
                "holds a list with the critical extension {id:.80}, which is not supported"
            );
            Err(Unusable::new(reason, mend))
        }
        None => Ok(()),
    }
}

/// An authority's name and the identifier of its key. A renewed one may have kept its name.
fn signer<'a>(list: &'a CertificateRevocationList) -> (&'a [u8], Option<&'a [u8]>) {
    let key = list.extensions().iter().find_map(|extension| match extension.parsed_extension() {
        ParsedExtension::AuthorityKeyIdentifier(it) => Some(it.key_identifier.as_ref()?.0),
        _ => None,
    });
    (list.issuer().as_raw(), key)
}

fn validity(list: &CertificateRevocationList) -> Option<Validity> {
    Some(Validity { from: list.last_update().timestamp(), until: list.next_update()?.timestamp() })
}
