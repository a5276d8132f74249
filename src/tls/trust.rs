//! Whom to believe: the certificates in `client_ca` or `ca`, and the chains that lead to them.
//!
//! The verdict is meant to be OpenSSL's. aws-lc gives it, and `tighten` adds the rules in which
//! aws-lc is the laxer of the two.

use std::collections::{HashMap, HashSet};

use aws_lc_sys::{X509_V_ERR_CERT_HAS_EXPIRED, X509_V_ERR_UNHANDLED_CRITICAL_EXTENSION};
use rustls::CertificateError;
use rustls::pki_types::{CertificateDer, ServerName};

use super::certificate::{self, Validity};
use super::pem::{Pem, Unusable};
use super::refusal::{self, BadCertificate};
use super::x509::{Answer, Certificate, Code, Flaw, NameHash, Peer, Query, RevocationList};

/// Certificates that a peer sends beyond these are not looked at, since each takes time to parse.
const MAX_SENT: usize = 16;

/// The certificates of one file, or those that the system trusts.
pub struct Roots {
    /// In the file's order.
    listed: Vec<Certificate>,
    /// The labels of those in the file that cannot be parsed.
    pub(super) unreadable: Vec<String>,
    /// Places in `listed`.
    by_subject: HashMap<NameHash, Vec<usize>>,
    /// What the file's `TRUSTED CERTIFICATE` blocks rule out.
    distrusted: Vec<(CertificateDer<'static>, Peer)>,
}

/// What a peer's certificate must pass, besides leading to one of the [`Roots`].
#[derive(Clone, Copy)]
pub struct ChainRules<'a> {
    pub peer: Peer,
    pub name: Option<&'a ServerName<'a>>,
    pub lists: Option<&'a [RevocationList]>,
    /// In seconds since 1970.
    pub now: i64,
    /// The flaws that the peer's own certificate may have. Its authorities may have none.
    pub excused: &'a [Code],
}

impl Roots {
    pub fn new(pem: &Pem) -> Result<Self, Unusable> {
        let roots = Self::of(&pem.certificates).ok_or_else(Pem::no_certificate)?;
        Ok(Self { distrusted: pem.distrusted.clone(), ..roots })
    }

    /// Those that OpenSSL would find, so `SSL_CERT_FILE` and `SSL_CERT_DIR` count.
    pub fn of_system() -> Option<Self> {
        Self::of(&rustls_native_certs::load_native_certs().certs)
    }

    /// A bundle may hold some that cannot be parsed. `None` if it holds no others.
    fn of(certificates: &[CertificateDer]) -> Option<Self> {
        let (mut listed, mut unreadable) = (Vec::new(), Vec::new());
        for der in certificates {
            match Certificate::parse(der).filter(|_| certificate::parse(der).is_ok()) {
                Some(certificate) => listed.push(certificate),
                None => unreadable.push(certificate::label(der)),
            }
        }
        let mut by_subject = HashMap::<_, Vec<_>>::new();
        for (index, certificate) in listed.iter().enumerate() {
            by_subject.entry(certificate.subject()).or_default().push(index);
        }
        (!listed.is_empty()).then(|| Self {
            listed,
            unreadable,
            by_subject,
            distrusted: Vec::new(),
        })
    }

    pub(super) fn listed(&self) -> &[Certificate] {
        &self.listed
    }

    /// Until the last anchor, or the last intermediate, ends: a bundle may hold some that have.
    pub fn validity(&self) -> Option<Validity> {
        let last_to_end = |are_anchors: bool| {
            let group = self.listed.iter().filter(|it| self.is_anchor(it) == are_anchors);
            group.filter_map(|it| certificate::validity_of(it.der())).max_by_key(|it| it.until)
        };
        [true, false].into_iter().filter_map(last_to_end).min_by_key(|it| it.until)
    }

    /// Judges the certificates that a peer has sent, and returns when the first of the chain ends.
    pub(super) fn verify(
        &self,
        leaf: &CertificateDer,
        sent: &[CertificateDer],
        rules: ChainRules,
    ) -> Result<i64, BadCertificate> {
        let damaged = || BadCertificate::of_leaf(leaf, "is damaged", CertificateError::BadEncoding);
        let leaf = Certificate::parse(leaf).ok_or_else(damaged)?;
        let sent = sent.iter().take(MAX_SENT).filter_map(|der| Certificate::parse(der));
        let sent: Vec<_> = sent.collect();
        let chain = self.chain(&leaf, &sent.iter().collect::<Vec<_>>(), rules)?;

        let may_be_expired = rules.excused.contains(&X509_V_ERR_CERT_HAS_EXPIRED);
        let dated = chain.iter().skip(may_be_expired.into());
        let ends = dated.filter_map(|it| certificate::validity_of(it.der())).map(|it| it.until);
        Ok(ends.min().unwrap_or(i64::MAX))
    }

    /// The way from `leaf` to an anchor, if it passes.
    pub(super) fn chain<'a>(
        &'a self,
        leaf: &'a Certificate,
        sent: &[&'a Certificate],
        rules: ChainRules,
    ) -> Result<Vec<&'a Certificate>, BadCertificate> {
        let Answer { chain, flaw } = self.ask(leaf, sent, rules);
        if let Some(flaw) = flaw {
            let name = rules.name.map(ServerName::to_str);
            return Err(BadCertificate::of_flaw(&chain, flaw, name.as_deref()));
        }
        for depth in (0..chain.len()).rev() {
            self.tighten(&chain, depth, rules.peer)?;
        }
        Ok(chain)
    }

    fn ask<'a>(
        &'a self,
        leaf: &'a Certificate,
        sent: &[&'a Certificate],
        rules: ChainRules,
    ) -> Answer<'a> {
        // aws-lc knows fewer critical extensions than OpenSSL, so those are left to `tighten`.
        let is_excused = |flaw: Flaw, _| {
            flaw.code == X509_V_ERR_UNHANDLED_CRITICAL_EXTENSION
                || (flaw.depth == 0 && rules.excused.contains(&flaw.code))
        };
        let listed = self.possible_issuers(leaf, sent);
        let as_in_nginx = Query {
            leaf,
            trusted: &listed,
            untrusted: sent,
            may_end_early: false,
            lists: rules.lists,
            peer: rules.peer,
            name: rules.name,
            now: rules.now,
            is_excused: &is_excused,
        };
        // A peer whose very certificate is an anchor needs no issuer, and so has no list to be on.
        if self.is_anchor(leaf) && self.named(leaf.subject()).any(|it| it.der() == leaf.der()) {
            let alone = &[leaf];
            return Query {
                trusted: alone,
                untrusted: &[],
                may_end_early: true,
                lists: None,
                ..as_in_nginx
            }
            .ask();
        }
        let answer = as_in_nginx.ask();
        if !answer.flaw.is_some_and(|flaw| refusal::lacks_issuer(flaw.code)) {
            return answer;
        }

        // Unlike nginx, ringway lets a chain end at an intermediate whose root is not listed. Only
        // that root could vouch for a list about it, so it needs none.
        let (anchors, mut others): (Vec<_>, Vec<_>) =
            listed.iter().partition(|it| self.is_anchor(it));
        others.extend(sent);
        let is_excused = &|flaw: Flaw, length: usize| {
            is_excused(flaw, length)
                || (flaw.depth + 1 == length && refusal::is_about_list(flaw.code))
        };
        Query {
            trusted: &anchors,
            untrusted: &others,
            may_end_early: true,
            is_excused,
            ..as_in_nginx
        }
        .ask()
    }

    /// Holds the certificate at `depth` to the rules of OpenSSL that aws-lc has not applied.
    fn tighten(
        &self,
        chain: &[&Certificate],
        depth: usize,
        peer: Peer,
    ) -> Result<(), BadCertificate> {
        use CertificateError::{BadEncoding, UnhandledCriticalExtension, UnknownIssuer};

        let refuse = |reason: &str, kind| Err(BadCertificate::new(chain, depth, reason, kind));
        let certificate = chain[depth];
        let Ok(parsed) = certificate::parse(certificate.der()) else {
            return refuse("is damaged", BadEncoding);
        };
        if let Some(id) = certificate::unsupported_extension(&parsed) {
            let reason = format!("has the extension {id:.80}, which is not supported");
            return refuse(&reason, UnhandledCriticalExtension);
        }
        if certificate::has_international_email(&parsed)
            && chain[depth + 1..].iter().any(|it| certificate::has_name_constraints(it.der()))
        {
            return refuse("has an email address in UTF-8, below name constraints", UnknownIssuer);
        }
        // aws-lc overlooks the path length of a root.
        let below = chain[..depth].iter().skip(1).filter(|it| !it.is_self_issued()).count();
        if certificate.max_path_length().is_some_and(|max| below > max) {
            return refuse(refusal::TOO_MANY_BELOW, UnknownIssuer);
        }
        if !certificate.has_strong_key() {
            return refuse("has a key that is too short, or of an unsupported kind", BadEncoding);
        }
        if self
            .distrusted
            .iter()
            .any(|(der, ruled_out)| *ruled_out == peer && der == certificate.der())
        {
            return refuse("is ruled out by its trust settings in the file", UnknownIssuer);
        }
        // An anchor is trusted because it is listed, whoever has signed it.
        if depth + 1 == chain.len() {
            return Ok(());
        }
        if certificate::has_broken_hash(&parsed) {
            return refuse("is signed with a broken hash, such as SHA-1", BadEncoding);
        }
        if certificate.is_self_issued() && !certificate::names_another_key(&parsed) {
            let reason = "has its issuer's name, and no key identifiers to tell the two apart";
            return refuse(reason, UnknownIssuer);
        }
        Ok(())
    }

    /// Whether a chain may end at this certificate, if it is listed. One whose issuer is listed too
    /// is trusted only through that issuer, so that it can be revoked.
    pub(super) fn is_anchor(&self, certificate: &Certificate) -> bool {
        certificate.is_self_issued() || !self.by_subject.contains_key(&certificate.issuer())
    }

    fn named(&self, subject: NameHash) -> impl Iterator<Item = &Certificate> {
        self.by_subject.get(&subject).into_iter().flatten().map(|index| &self.listed[*index])
    }

    /// The listed certificates that could be in this peer's chain. The verifier looks at all that it
    /// is given, and a file may list thousands of devices.
    fn possible_issuers(&self, leaf: &Certificate, sent: &[&Certificate]) -> Vec<&Certificate> {
        let mut wanted: Vec<_> = sent.iter().chain([&leaf]).map(|it| it.issuer()).collect();
        let mut seen = HashSet::new();
        let mut found = Vec::new();
        while let Some(subject) = wanted.pop() {
            if seen.insert(subject) {
                found.extend(self.named(subject));
                wanted.extend(self.named(subject).map(Certificate::issuer));
            }
        }
        found
    }
}
