//! The same TLS for every subject: one certificate, one group, one suite, and as many tickets.

use std::fmt;
use std::io::{Read, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use anyhow::{Context, Result};
use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{cipher_suite, default_provider, kx_group};
use rustls::{ClientConfig, ClientConnection, HandshakeKind, RootCertStore, StreamOwned};

use crate::engine::SERVER_NAME;
use crate::rows::Listener;
use crate::support::connect;

pub struct Credentials {
    /// A P-256 certificate, and its key.
    pem: String,
    client: ClientConfig,
    stock_client: ClientConfig,
    /// How many the peers send after a handshake. ringway has no setting for it, so they follow.
    pub tickets: u32,
}

/// What a subject did in a handshake.
#[derive(PartialEq)]
pub struct Agreed {
    parameters: String,
    pub tickets: u32,
    resumes: bool,
}

impl fmt::Display for Agreed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let resumes = if self.resumes { "resumes" } else { "does not resume" };
        write!(f, "{}, ECDSA P-256; tickets sent: {}; it {resumes}", self.parameters, self.tickets)
    }
}

impl Credentials {
    pub fn new() -> Result<Self> {
        let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
        let certificate = rcgen::CertificateParams::new([SERVER_NAME.into()])?.self_signed(&key)?;
        let mut roots = RootCertStore::empty();
        roots.add(certificate.der().clone())?;
        let offering = |kx_groups| -> Result<ClientConfig> {
            let cipher_suites = vec![cipher_suite::TLS13_AES_128_GCM_SHA256];
            let provider = CryptoProvider { cipher_suites, kx_groups, ..default_provider() };
            Ok(ClientConfig::builder_with_provider(provider.into())
                .with_protocol_versions(&[&rustls::version::TLS13])?
                .with_root_certificates(roots.clone())
                .with_no_client_auth())
        };
        Ok(Self {
            pem: certificate.pem() + &key.serialize_pem(),
            // This one offers no choice, so no subject's preferences count.
            client: offering(vec![kx_group::X25519])?,
            // OpenSSL 3.0 offers more, but these are the ones that any subject would choose.
            stock_client: offering(vec![
                kx_group::X25519,
                kx_group::SECP256R1,
                kx_group::SECP384R1,
            ])?,
            tickets: 2,
        })
    }

    fn client_of(&self, listener: Listener) -> ClientConfig {
        match listener {
            Listener::StockTls | Listener::StockTlsWithGroups => self.stock_client.clone(),
            _ => self.client.clone(),
        }
    }

    /// For clients that make a full handshake each time.
    pub fn client(&self, listener: Listener) -> Arc<ClientConfig> {
        let mut client = self.client_of(listener);
        client.resumption = Resumption::disabled();
        client.into()
    }

    /// Writes the certificate for a proxy, and keeps this machine's OpenSSL settings from it.
    pub fn install(&self, folder: &Path, proxy: &mut Command) -> std::io::Result<()> {
        let settings = format!(
            "openssl_conf = init\n[init]\nssl_conf = ssl\n[ssl]\nsystem_default = all\n\
             [all]\nNumTickets = {}\n",
            self.tickets
        );
        proxy.env("OPENSSL_CONF", folder.join("openssl.cnf"));
        std::fs::write(folder.join("openssl.cnf"), settings)?;
        std::fs::write(folder.join("site.pem"), &self.pem)
    }

    /// Makes a round trip, and another with a ticket from the first.
    pub fn probe(&self, listener: Listener, front: SocketAddr) -> Result<Agreed> {
        let mut client = self.client_of(listener);
        client.resumption = Resumption::default();
        let client = Arc::new(client);
        let round_trip = || -> Result<ClientConnection> {
            let tls = ClientConnection::new(client.clone(), SERVER_NAME.try_into()?)?;
            let mut stream = StreamOwned::new(tls, connect(front));
            stream.write_all(b"E")?;
            stream.read_exact(&mut [0])?;
            Ok(stream.conn)
        };
        let (first, second) = (round_trip()?, round_trip()?);
        let version = first.protocol_version().context("no version")?;
        let group = first.negotiated_key_exchange_group().context("no group")?.name();
        let suite = first.negotiated_cipher_suite().context("no suite")?.suite();
        let was_retried = first.handshake_kind() == Some(HandshakeKind::FullWithHelloRetryRequest);
        let retry = if was_retried { " after a retry" } else { "" };
        Ok(Agreed {
            parameters: format!("{version:?}, {group:?}{retry}, {suite:?}"),
            tickets: first.tls13_tickets_received(),
            resumes: second.handshake_kind() == Some(HandshakeKind::Resumed),
        })
    }
}
