//! The end of TLS that faces a backend.

use std::sync::Arc;

use rustls::client::Resumption;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::sign::SingleCertAndKey;
use rustls::{
    ClientConfig, ClientConnection, DigitallySignedStruct, Error, NoKeyLog, SignatureScheme,
};

use super::handshake::{Handshake, HandshakeError};
use super::notes::SecretKeeper;
use super::refusal::BadCertificate;
use super::trust::ChainRules;
use super::x509::Peer;
use super::{Group, Identity, PROVIDER, Roots, signature};

pub struct Client(Arc<ClientConfig>);

pub struct ClientRules<'a> {
    pub verify: Verify,
    pub identity: Option<&'a Identity>,
    /// The favourite first. With none, the library's.
    pub groups: Vec<Group>,
    /// To offer by ALPN, the favourite first.
    pub protocols: Vec<&'a str>,
}

/// What a backend's certificate must pass.
pub enum Verify {
    ChainAndName(Arc<Roots>),
    Chain(Arc<Roots>),
    Nothing,
}

/// What differs from one connection to the next.
pub struct Dial<'a> {
    /// A host name or an IP address.
    pub name: &'a str,
    /// The one that was agreed with the client by ALPN.
    pub protocol: Option<&'a str>,
    /// It goes before the hello, in the clear.
    pub proxy_header: Vec<u8>,
}

impl Client {
    pub fn new(ClientRules { verify, identity, groups, protocols }: ClientRules) -> Self {
        let kx_groups = Group::for_rustls(&groups);
        let provider = CryptoProvider { kx_groups, ..CryptoProvider::clone(&PROVIDER) };
        let builder = ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .expect("the provider has suites for both versions")
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verify));
        let mut config = match identity.map(|it| SingleCertAndKey::from(it.key.clone())) {
            Some(identity) => builder.with_client_cert_resolver(Arc::new(identity)),
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = protocols.into_iter().map(Vec::from).collect();
        config.enable_secret_extraction = true;
        config.key_log = Arc::new(SecretKeeper);
        // A backend's tickets come after rustls has been dropped.
        config.resumption = Resumption::disabled();
        Self(config.into())
    }

    /// For a connection that stays with rustls, and is not handed over in an upgrade.
    pub fn whole_connection_config(&self) -> Arc<ClientConfig> {
        let mut config = ClientConfig::clone(&self.0);
        config.enable_secret_extraction = false;
        config.key_log = Arc::new(NoKeyLog);
        config.into()
    }

    pub fn connect(&self, dial: Dial) -> Result<Handshake, HandshakeError> {
        let name = ServerName::try_from(dial.name.trim_end_matches('.').to_owned())
            .map_err(|_| Error::UnsupportedNameType)?;
        // The backend gets the client's bytes, and so should speak the client's protocol. A pool
        // whose own list lacks that one is taken to know better.
        let own = &self.0.alpn_protocols;
        let protocols = match dial.protocol.map(Vec::from) {
            Some(clients) if own.is_empty() || own.contains(&clients) => vec![clients],
            _ => own.clone(),
        };
        let connection = ClientConnection::new_with_alpn(self.0.clone(), name, protocols)?;
        Ok(Handshake::connect(connection.into(), dial.proxy_header))
    }
}

impl std::fmt::Debug for Verify {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Verify")
    }
}

impl ServerCertVerifier for Verify {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer,
        issuers: &[CertificateDer],
        name: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let (roots, name) = match self {
            Self::ChainAndName(roots) => (roots, Some(name)),
            Self::Chain(roots) => (roots, None),
            Self::Nothing => return Ok(ServerCertVerified::assertion()),
        };
        let now = now.as_secs() as i64;
        let rules = ChainRules { peer: Peer::Backend, name, lists: None, now, excused: &[] };
        roots.verify(leaf, issuers, rules).map_err(BadCertificate::into_error)?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match self {
            Self::ChainAndName(_) | Self::Chain(_) => {
                signature::verify_tls12(message, leaf, signed)
            }
            Self::Nothing => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match self {
            Self::ChainAndName(_) | Self::Chain(_) => {
                signature::verify_tls13(message, leaf, signed)
            }
            // The signature of a key that anyone may have made proves nothing.
            Self::Nothing => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        signature::schemes()
    }
}
