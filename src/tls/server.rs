//! A listener's end of TLS: which certificate it shows, and which clients it lets in.

use std::collections::HashMap;
use std::num::NonZeroU16;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{
    ClientHello, NoServerSessionStorage, ResolvesServerCert, WebPkiClientVerifier,
};
use rustls::sign::CertifiedKey;
use rustls::version::{TLS12, TLS13};
use rustls::{Error, ServerConfig};

use super::adapted::SUITES;
use super::certificate::plain_name;
use super::notes::SecretKeeper;
use super::record::HEADER;
use super::tickets::Tickets;
use super::{ClientCheck, Identity, PROVIDER, Version};

pub struct Server {
    config: Arc<ServerConfig>,
    /// One that agrees to each protocol with a route.
    routed: HashMap<Vec<u8>, Arc<ServerConfig>>,
    verifier: Arc<dyn ClientCertVerifier>,
}

pub struct ServerRules<'a> {
    /// A ticket is good only at the listener that gave it.
    pub listener: &'a str,
    pub identities: Vec<Arc<Identity>>,
    pub clients: Option<Arc<ClientCheck>>,
    pub min_version: Version,
    /// For ALPN, the favourite first. A client that offers only others is refused.
    pub protocols: Vec<&'a str>,
    /// These win, in the client's order, and refuse nobody.
    pub routed_protocols: Vec<&'a str>,
}

impl Server {
    pub fn new(rules: ServerRules) -> Self {
        let mut scope = rules.listener.as_bytes().to_vec();
        scope.push(0);
        scope.extend(rules.clients.iter().flat_map(|check| check.digest()));
        let verifier =
            rules.clients.map_or_else(WebPkiClientVerifier::no_client_auth, |it| it as _);
        let versions: &[_] = match rules.min_version {
            Version::Tls12 => &[&TLS13, &TLS12],
            Version::Tls13 => &[&TLS13],
        };
        let provider =
            CryptoProvider { cipher_suites: SUITES.clone(), ..CryptoProvider::clone(&PROVIDER) };
        let mut config = ServerConfig::builder_with_provider(provider.into())
            .with_protocol_versions(versions)
            .expect("the provider has suites for both versions")
            .with_client_cert_verifier(verifier.clone())
            .with_cert_resolver(Arc::new(Certificates::new(rules.identities)));
        config.enable_secret_extraction = true;
        config.key_log = Arc::new(SecretKeeper);
        // A table of sessions would not cross an upgrade, as tickets do.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.ticketer = Arc::new(Tickets::new(scope));
        config.send_tls13_tickets = 1;

        let agreeing_to = |protocols: &[&str]| {
            let mut config = config.clone();
            config.alpn_protocols = protocols.iter().map(|it| it.as_bytes().into()).collect();
            Arc::new(config)
        };
        let routed = rules.routed_protocols.iter();
        let routed = routed.map(|it| (it.as_bytes().into(), agreeing_to(&[it]))).collect();
        Self { config: agreeing_to(&rules.protocols), routed, verifier }
    }

    pub(super) fn config_for(
        &self,
        hello: &ClientHello,
        max_record: Option<NonZeroU16>,
    ) -> Arc<ServerConfig> {
        let mut offered = hello.alpn().into_iter().flatten();
        let routed = offered.find_map(|protocol| self.routed.get(protocol));
        let mut config = routed.unwrap_or(&self.config).clone();
        if let Some(max) = max_record {
            Arc::make_mut(&mut config).max_fragment_size = Some(HEADER + usize::from(max.get()));
        }
        config
    }

    pub(super) fn verify_again(&self, chain: &[CertificateDer]) -> Result<(), Error> {
        let (leaf, issuers) = chain.split_first().ok_or(Error::NoCertificatesPresented)?;
        self.verifier.verify_client_cert(leaf, issuers, UnixTime::now()).map(drop)
    }
}

#[derive(Debug)]
struct Certificates {
    all: Vec<Arc<CertifiedKey>>,
    /// Wildcards are here with their star.
    by_name: HashMap<String, Vec<Arc<CertifiedKey>>>,
}

impl Certificates {
    fn new(identities: Vec<Arc<Identity>>) -> Self {
        let mut by_name = HashMap::<_, Vec<_>>::new();
        for identity in &identities {
            for name in &identity.names {
                by_name.entry(name.clone()).or_default().push(identity.key.clone());
            }
        }
        Self { all: identities.iter().map(|identity| identity.key.clone()).collect(), by_name }
    }
}

impl ResolvesServerCert for Certificates {
    /// The first that the client can use: with its name, else with a wildcard for it, else of all.
    fn resolve(&self, hello: ClientHello) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().map(plain_name);
        let wildcard =
            name.as_ref().and_then(|name| Some(format!("*.{}", name.split_once('.')?.1)));
        let named = name.iter().chain(&wildcard).filter_map(|name| self.by_name.get(name));
        let mut candidates = named.flatten().chain(&self.all);
        candidates.find(|it| is_usable(it, &hello)).or(self.all.first()).cloned()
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
