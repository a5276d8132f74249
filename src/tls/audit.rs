//! Telling the operator beforehand which listed certificates let nobody in, or too many.
//!
//! The verifier itself is asked, with a made-up certificate from each authority. So a warning cannot
//! disagree with what a handshake would do.

use std::collections::HashSet;

use aws_lc_sys as sys;
use x509_parser::prelude::X509Certificate;

use super::certificate;
use super::trust::{ChainRules, Roots};
use super::x509::{Certificate, Code, Peer};
use crate::clock::unix_seconds;

/// The made-up certificate has no true signature, and is in no particular list.
const FLAWS_OF_PROBE: &[Code] =
    &[sys::X509_V_ERR_CERT_SIGNATURE_FAILURE, sys::X509_V_ERR_DIFFERENT_CRL_SCOPE];
/// Each takes a verification, and a file may list a whole fleet.
const MAX_AUDITED: usize = 2000;

pub fn lockouts_of_backends(roots: &Roots) -> Vec<String> {
    let now = unix_seconds() as i64;
    lockouts(roots, ChainRules { peer: Peer::Backend, name: None, lists: None, now, excused: &[] })
}

/// A sentence for each listed certificate that lets nobody in.
pub(super) fn lockouts(roots: &Roots, rules: ChainRules) -> Vec<String> {
    let sentence = |listed: &Certificate| {
        let parsed = certificate::parse(listed.der()).ok()?;
        let label = certificate::label(listed.der());
        if is_meant_as_authority(listed, &parsed) {
            let reason = why_nobody_passes(listed, &parsed, roots, rules)?;
            let but_itself = if seems_a_device(listed, roots) { " but itself" } else { "" };
            return Some(format!("the authority {label} lets nobody in{but_itself}: it {reason}"));
        }
        let refusal = roots.chain(listed, &[], rules).err()?;
        Some(format!("{label} is listed but not let in: it {}", refusal.told_of(0)))
    };
    let unreadable = roots.unreadable.iter();
    let unreadable =
        unreadable.map(|label| format!("the certificate {label} is damaged, and lets nobody in"));
    unreadable.chain(roots.listed().iter().take(MAX_AUDITED).filter_map(sentence)).collect()
}

fn why_nobody_passes(
    authority: &Certificate,
    parsed: &X509Certificate,
    roots: &Roots,
    rules: ChainRules,
) -> Option<String> {
    if !authority.is_authority() {
        return Some(super::refusal::NO_AUTHORITY.into());
    }
    let probe = Certificate::parse(&probe_from(parsed))?;
    match roots.chain(&probe, &[], ChainRules { excused: FLAWS_OF_PROBE, ..rules }) {
        Err(refusal) => Some(refusal.told_of(1)),
        Ok(chain) => {
            let chosen = certificate::parse(chain.get(1)?.der()).ok()?;
            let is_hidden = chosen.public_key().raw != parsed.public_key().raw;
            is_hidden.then(|| "has another's name, and no key identifier to tell them apart".into())
        }
    }
}

fn is_meant_as_authority(listed: &Certificate, parsed: &X509Certificate) -> bool {
    let constraints = parsed.basic_constraints().ok().flatten();
    let usage = parsed.key_usage().ok().flatten();
    match (constraints, usage) {
        (Some(constraints), _) => constraints.value.ca,
        (None, Some(usage)) => usage.value.key_cert_sign(),
        (None, None) => listed.is_self_issued() && !has_marks_of_leaf(parsed),
    }
}

fn has_marks_of_leaf(parsed: &X509Certificate) -> bool {
    parsed.subject_alternative_name().is_ok_and(|it| it.is_some())
        || parsed.extended_key_usage().is_ok_and(|it| it.is_some())
}

/// The labels of listed certificates that seem to be devices' own, and yet can sign for others.
pub(super) fn devices_that_can_sign(roots: &Roots) -> impl Iterator<Item = String> {
    let issued = roots.listed().iter().filter(|it| !it.is_self_issued());
    let issuers: HashSet<_> = issued.map(Certificate::issuer).collect();
    let can_sign = move |it: &&Certificate| {
        it.is_authority() && !issuers.contains(&it.subject()) && seems_a_device(it, roots)
    };
    roots.listed().iter().filter(can_sign).map(|it| certificate::label(it.der()))
}

/// `openssl req -x509` writes the same for a device as for a homemade authority: CA:TRUE, and no key
/// usage. So only the common name can tell the two apart.
fn seems_a_device(listed: &Certificate, roots: &Roots) -> bool {
    let name = certificate::client_name(listed.der()).unwrap_or_default();
    let is_called_authority = name.split(|c: char| !c.is_alphanumeric()).any(|word| {
        let lower = word.to_lowercase();
        let is_like_my_ca =
            word.strip_suffix("CA").is_some_and(|it| it.ends_with(char::is_lowercase));
        lower == "ca" || is_like_my_ca || lower.contains("root") || lower.contains("authority")
    });
    let has_no_usage =
        certificate::parse(listed.der()).is_ok_and(|it| matches!(it.key_usage(), Ok(None)));
    roots.is_anchor(listed) && has_no_usage && !is_called_authority
}

/// A certificate (RFC 5280, 4.1) that names `authority` as its issuer, and has nothing else that
/// could be held against it: no name, no key usage, and dates that include any day.
fn probe_from(authority: &X509Certificate) -> Vec<u8> {
    const SEQUENCE: u8 = 0x30;
    const VERSION_3: &[u8] = &[0xA0, 3, 2, 1, 2];
    const ED25519: &[u8] = &[SEQUENCE, 5, 6, 3, 0x2B, 0x65, 0x70];
    const AUTHORITY_KEY_IDENTIFIER: &[u8] = &[6, 3, 0x55, 0x1D, 0x23];
    const NO_NAME: &[u8] = &[SEQUENCE, 0];
    const NO_SIGNATURE: &[u8] = &[3, 1, 0];

    let serial = der(2, &[b"made up by ringway"]);
    let dates =
        der(SEQUENCE, &[&der(0x17, &[b"700101000000Z"]), &der(0x18, &[b"99991231235959Z"])]);
    let extensions = certificate::key_identifier(authority).map_or_else(Vec::new, |identifier| {
        let value = der(4, &[&der(SEQUENCE, &[&der(0x80, &[identifier])])]);
        der(0xA3, &[&der(SEQUENCE, &[&der(SEQUENCE, &[AUTHORITY_KEY_IDENTIFIER, &value])])])
    });
    let (issuer, key) = (authority.subject().as_raw(), authority.public_key().raw);
    let body =
        der(SEQUENCE, &[VERSION_3, &serial, ED25519, issuer, &dates, NO_NAME, key, &extensions]);
    der(SEQUENCE, &[&body, ED25519, NO_SIGNATURE])
}

fn der(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let content = parts.concat();
    let length = content.len().to_be_bytes();
    let digits = &length[content.len().leading_zeros() as usize / 8..];
    match content.len() {
        short @ ..0x80 => [&[tag, short as u8][..], &content].concat(),
        _ => [&[tag, 0x80 | digits.len() as u8], digits, &content].concat(),
    }
}
