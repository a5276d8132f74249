//! A listener's end of TLS: what it agrees to with each client.

use std::collections::HashSet;
use std::num::NonZeroU16;
use std::ops::RangeInclusive;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{ClientHello, NoServerSessionStorage, WebPkiClientVerifier};
use rustls::version::{TLS12, TLS13};
use rustls::{Error, ServerConfig};

use super::adapted::SUITES;
use super::notes::SecretKeeper;
use super::record::HEADER;
use super::sites::Sites;
use super::tickets::{TicketSource, Tickets};
use super::{ClientCheck, Group, Identity, PROVIDER, Version};

pub struct Server {
    /// It agrees to any of the listener's groups, and leaves the choice to rustls.
    usual: Arc<ServerConfig>,
    /// One for each entry of `groups`, in their order. rustls has a ranking of its own, and can be
    /// held to ours only by being given no choice.
    by_group: Vec<(Group, Arc<ServerConfig>)>,
    routed_protocols: HashSet<Vec<u8>>,
    sites: Arc<Sites>,
    verifier: Arc<dyn ClientCertVerifier>,
}

pub struct ServerRules<'a> {
    /// A ticket is good only at a listener of the name that gave it.
    pub listener: &'a str,
    pub identities: Vec<Arc<Identity>>,
    /// Whether to refuse a client whose server name no certificate has.
    pub is_strict: bool,
    pub clients: Option<ClientCheck>,
    pub versions: RangeInclusive<Version>,
    /// The favourite first. With none, the library's.
    pub groups: Vec<Group>,
    pub tickets: Option<TicketSource>,
    /// For ALPN, the favourite first. A client that offers only others is refused.
    pub protocols: Vec<&'a str>,
    /// These win, in the client's order, and refuse nobody.
    pub routed_protocols: Vec<&'a str>,
}

impl Server {
    pub fn new(rules: ServerRules) -> Self {
        // A process's first random bytes take milliseconds, which a worker should not spend.
        aws_lc_rs::rand::fill(&mut [0]).ok();

        let mut scope = [rules.listener.as_bytes(), &[0]].concat();
        scope.extend(rules.clients.iter().flat_map(ClientCheck::digest));
        let tickets = rules.tickets.map(|source| Arc::new(Tickets::new(source, scope)));
        let verifier =
            rules.clients.map_or_else(WebPkiClientVerifier::no_client_auth, |it| Arc::new(it));
        let sites = Arc::new(Sites::new(rules.identities, rules.is_strict));
        let versions = [(Version::Tls13, &TLS13), (Version::Tls12, &TLS12)].into_iter();
        let versions: Vec<_> =
            versions.filter(|it| rules.versions.contains(&it.0)).map(|it| it.1).collect();

        let config = |groups: &[Group]| {
            let provider = CryptoProvider {
                cipher_suites: SUITES.clone(),
                kx_groups: Group::for_rustls(groups),
                ..CryptoProvider::clone(&PROVIDER)
            };
            let mut config = ServerConfig::builder_with_provider(provider.into())
                .with_protocol_versions(&versions)
                .expect("the provider has suites for both versions")
                .with_client_cert_verifier(verifier.clone())
                .with_cert_resolver(sites.clone());
            config.alpn_protocols = rules.protocols.iter().map(|it| it.as_bytes().into()).collect();
            config.enable_secret_extraction = true;
            config.key_log = Arc::new(SecretKeeper);
            // A table of sessions would not cross an upgrade, as tickets do.
            config.session_storage = Arc::new(NoServerSessionStorage {});
            config.send_tls13_tickets = tickets.is_some().into();
            if let Some(tickets) = &tickets {
                config.ticketer = tickets.clone();
            }
            Arc::new(config)
        };
        let usual = config(&rules.groups);
        let has_tls13 = rules.versions.contains(&Version::Tls13);
        let usable = rules.groups.iter().filter(|group| has_tls13 || !group.needs_tls13());
        Self {
            by_group: usable.map(|group| (*group, config(&[*group]))).collect(),
            usual,
            routed_protocols: rules
                .routed_protocols
                .iter()
                .map(|it| it.as_bytes().into())
                .collect(),
            sites,
            verifier,
        }
    }

    /// `false` if `strict_sni` refuses a client that asks for this name.
    pub(super) fn serves(&self, server_name: Option<&str>) -> bool {
        self.sites.serves(server_name)
    }

    pub(super) fn config_for(
        &self,
        hello: &ClientHello,
        max_record: Option<NonZeroU16>,
    ) -> Arc<ServerConfig> {
        let offers_tls13 = || {
            let mut suites = SUITES.iter().filter(|suite| suite.tls13().is_some());
            suites.any(|suite| hello.cipher_suites().contains(&suite.suite()))
        };
        let is_offered = |group: &Group| {
            hello.named_groups().is_some_and(|offered| offered.contains(&group.name()))
                && (!group.needs_tls13() || offers_tls13())
        };
        let favourite = self.by_group.iter().find(|(group, _)| is_offered(group));
        let mut config = favourite.map_or(&self.usual, |(_, config)| config).clone();

        let mut offered = hello.alpn().into_iter().flatten();
        if let Some(routed) = offered.find(|protocol| self.routed_protocols.contains(*protocol)) {
            Arc::make_mut(&mut config).alpn_protocols = vec![routed.into()];
        }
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
