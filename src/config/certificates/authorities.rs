//! The files of authorities and their revocation lists, and warnings of those that let nobody in.

use std::sync::Arc;

use super::reader::{Named, Reader, shown};
use crate::config::tls::{ClientExpiry, FilePath, ListenerTls};
use crate::config::validate::Scope;
use crate::text::count;
use crate::tls::{ClientTrust, Revocations, Roots, audit};

/// Of one kind, for one file. The rest are counted.
const MAX_WARNINGS: usize = 5;

impl Reader<'_> {
    pub fn client_trust(
        &mut self,
        ca: &FilePath,
        settings: &ListenerTls,
        scope: &mut Scope,
    ) -> Option<Arc<ClientTrust>> {
        let paths: Vec<_> =
            [ca].into_iter().chain(&settings.client_crl).map(|it| self.path(it)).collect();
        let ca = Named { path: &paths[0], at: &["client_ca"] };
        let crl = paths.get(1).map(|path| Named { path, at: &["client_crl"] });
        let trust = self.once(
            |parts| &mut parts.client_trusts,
            &paths,
            |reader| {
                // Each pairing hashes both files again.
                reader.count_again(&paths, ca, scope)?;
                // They are kept apart, so that a damaged list holds up no change of authorities.
                let (ca_path, crl_path) = paths.split_at(1);
                let roots =
                    reader.once(|parts| &mut parts.client_roots, ca_path, |it| it.roots(ca, scope));
                let revocations = match crl {
                    Some(crl) => {
                        let read = |reader: &mut Self| reader.revocations(crl, scope);
                        Some(reader.once(|parts| &mut parts.revocations, crl_path, read)?)
                    }
                    None => None,
                };
                let trust = ClientTrust::new(roots?, revocations);
                let message = |label| {
                    format!(
                        "{} lists {label}, whose key can sign a certificate for any name",
                        shown(ca.path)
                    )
                };
                let mend = "if it is a device's own, make it again with CA:FALSE; \
                        if it is an authority, make it again with the key usage keyCertSign";
                for warning in first_few(trust.devices_that_can_sign().map(message).collect(), ca) {
                    scope.warn(ca.at, warning, mend);
                }
                Some(Arc::new(trust))
            },
        )?;
        let ignores_expiry = settings.client_expiry == ClientExpiry::Ignore;
        if self.audited.insert((paths.clone(), ignores_expiry)) {
            self.report_lockouts(trust.lockouts(ignores_expiry), ca, scope);
        }
        Some(trust)
    }

    /// With no file, the system's.
    pub fn backend_roots(
        &mut self,
        file: Option<&FilePath>,
        scope: &mut Scope,
    ) -> Option<Arc<Roots>> {
        let path = file.map(|file| self.path(file));
        self.once(
            |parts| &mut parts.backend_roots,
            path.as_slice(),
            |reader| {
                let Some(path) = &path else { return reader.system_roots(scope) };
                let named = Named { path, at: &["ca"] };
                let roots = reader.roots(named, scope)?;
                reader.report_lockouts(audit::lockouts_of_backends(&roots), named, scope);
                Some(roots)
            },
        )
    }

    fn roots(&mut self, named: Named, scope: &mut Scope) -> Option<Arc<Roots>> {
        let roots = Roots::new(&*self.pem(named, scope)?);
        let roots = self.usable(roots, named, scope)?;
        self.note_end(roots.validity(), named, scope);
        Some(roots.into())
    }

    fn system_roots(&mut self, scope: &mut Scope) -> Option<Arc<Roots>> {
        // Looking takes long, and after a failure it would be done again for each pool.
        let roots = scope.has_room().then(Roots::of_system)?;
        if roots.is_none() {
            let message = "this machine trusts no certificate authority".into();
            self.report_missing(&[], message, "install `ca-certificates`, or add `ca`", scope);
        }
        roots.map(Arc::new)
    }

    fn revocations(&mut self, named: Named, scope: &mut Scope) -> Option<Arc<Revocations>> {
        let revocations = Revocations::new(&*self.pem(named, scope)?);
        let revocations = self.usable(revocations, named, scope)?;
        self.note_end(revocations.validity, named, scope);
        Some(revocations.into())
    }

    fn report_lockouts(&mut self, lockouts: Vec<String>, named: Named, scope: &mut Scope) {
        let sentences =
            lockouts.iter().map(|lockout| format!("in {}, {lockout}", shown(named.path)));
        for warning in first_few(sentences.collect(), named) {
            scope.warn(named.at, &warning, "mend that, or take it out of the file");
            self.found.lockouts.push(warning);
        }
    }
}

fn first_few(mut warnings: Vec<String>, named: Named) -> Vec<String> {
    if warnings.len() > MAX_WARNINGS {
        let more = count(warnings.len() - MAX_WARNINGS, "more such certificate");
        warnings.truncate(MAX_WARNINGS);
        warnings.push(format!("{} has {more}", shown(named.path)));
    }
    warnings
}
