//! The TLS that `--target` speaks. It is that of a pool's `tls`, so the same files work for both.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use ringway::internals::{
    Identities, Identity, Pem, Roots, TlsClient, TlsClientRules, Unusable, Verify,
};
use rustls::pki_types::ServerName;

use super::client::Protocol;

#[derive(clap::Args)]
#[group(id = "target_tls")]
pub struct Args {
    /// Speak TLS, with a full handshake for each connection
    #[arg(long, requires = "target")]
    pub tls: bool,
    /// Trust the certificates in this PEM file, in place of the system's roots
    #[arg(long, value_name = "FILE", requires = "tls")]
    ca: Option<PathBuf>,
    /// Accept any certificate
    #[arg(long, requires = "tls", conflicts_with = "ca")]
    no_verify: bool,
    /// The name to ask for and to expect [default: the target's host]
    #[arg(long, value_name = "NAME", requires = "tls")]
    server_name: Option<String>,
    /// The protocols to offer
    #[arg(long, value_name = "NAMES", value_delimiter = ',', requires = "tls")]
    alpn: Vec<String>,
    /// Show this client certificate
    #[arg(long, value_name = "FILE", requires = "tls")]
    certificate: Option<PathBuf>,
    /// Its key [default: the certificate's own file]
    #[arg(long, value_name = "FILE", requires = "certificate")]
    private_key: Option<PathBuf>,
}

impl Args {
    /// `target` is written as HOST:PORT.
    pub fn protocol(&self, target: &str) -> Result<Protocol> {
        let host =
            target.rsplit_once(':').map_or(target, |(host, _)| host.trim_matches(['[', ']']));
        let name = self.server_name.as_deref().unwrap_or(host);
        let server_name = ServerName::try_from(name.to_owned())
            .with_context(|| format!("{name:?} is not a server name"))?;

        let client = TlsClient::new(TlsClientRules {
            verify: self.verify()?,
            identity: self.identity()?.as_ref(),
            groups: Vec::new(),
            protocols: self.alpn.iter().map(String::as_str).collect(),
        });
        Ok(Protocol::Tls { settings: client.whole_connection_config(), server_name })
    }

    fn verify(&self) -> Result<Verify> {
        if self.no_verify {
            return Ok(Verify::Nothing);
        }
        let roots = match &self.ca {
            Some(file) => load(file, Roots::new)?,
            None => Roots::of_system().context("the system has no roots; give `--ca FILE`")?,
        };
        Ok(Verify::ChainAndName(roots.into()))
    }

    fn identity(&self) -> Result<Option<Identity>> {
        let Some(certificate) = &self.certificate else { return Ok(None) };
        let keys = load(self.private_key.as_ref().unwrap_or(certificate), Pem::private_keys)?;
        Ok(load(certificate, |chain| Identities::new(chain, &keys))?.usable.into_iter().next())
    }
}

fn load<T>(file: &Path, make: impl FnOnce(&Pem) -> Result<T, Unusable>) -> Result<T> {
    let bytes = std::fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
    let made = Pem::read(&bytes).and_then(|pem| make(&pem));
    made.map_err(|unusable| anyhow!("{} {}", file.display(), unusable.reason))
}
