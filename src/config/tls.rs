//! The settings of TLS: at a listener, and toward backends.

mod words;

use std::fmt;
use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use schemars::JsonSchema;
use serde::Deserialize;

pub use self::words::{ClientAuth, ClientExpiry, FilePath, GroupName, Verification, holds_pem};
use self::words::{ClientName, PeerName, TlsVersion};
use super::alpn::Alpn;
use super::quantity::Span;
use super::value::{Off, list, on_off_or};
use crate::tls::{self, Version};

/// Ends TLS. Keys are then read from the plain text.
#[derive(Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["certificate"]))]
pub struct ListenerTls {
    /// A PEM file with a certificate and its chain, a folder or a glob of them, or a list of those.
    #[schemars(schema_with = "list::<FilePath>")]
    pub certificate: Vec<FilePath>,
    /// The key's file: one for all, or one for each certificate. By default, the certificate's own.
    #[schemars(schema_with = "list::<FilePath>")]
    pub private_key: Vec<FilePath>,
    /// Clients must show a certificate from an authority in this file.
    pub client_ca: Option<FilePath>,
    /// The lists of certificates that those authorities have revoked.
    pub client_crl: Option<FilePath>,
    /// With `optional`, a client may show no certificate. One that it does show must still pass.
    pub client_auth: ClientAuth,
    /// Only certificates with one of these names are let in. Each may have a `*` at one end.
    #[schemars(schema_with = "list::<ClientName>")]
    pub client_names: Option<Vec<ClientName>>,
    /// With `ignore`, a client's own certificate is let in after it has expired.
    pub client_expiry: ClientExpiry,
    pub min_version: TlsVersion,
    pub max_version: TlsVersion,
    /// The groups for the key exchange, the favourite first. By default, the strongest is chosen.
    #[schemars(schema_with = "list::<GroupName>")]
    pub groups: Vec<GroupName>,
    /// Session tickets, by which clients resume.
    #[schemars(schema_with = "on_off_or::<Tickets>")]
    pub tickets: Off<Tickets>,
    /// Refuse a client that asks for no name, or for one that no certificate has.
    pub strict_sni: bool,
    /// The protocols to agree to, the favourite first. A client that offers only others is refused.
    #[schemars(schema_with = "list::<Alpn>")]
    pub alpn: Vec<Alpn>,
    /// How long a client's handshake may take.
    pub handshake_timeout: Span,
    #[serde(skip)]
    pub server: Made<tls::Server>,
}

impl Default for ListenerTls {
    fn default() -> Self {
        Self {
            certificate: Vec::new(),
            private_key: Vec::new(),
            client_ca: None,
            client_crl: None,
            client_auth: ClientAuth::Required,
            client_names: None,
            client_expiry: ClientExpiry::Enforce,
            min_version: TlsVersion(Version::Tls12),
            max_version: TlsVersion(Version::Tls13),
            groups: Vec::new(),
            tickets: Off(Some(Tickets::default())),
            strict_sni: false,
            alpn: Vec::new(),
            handshake_timeout: Span::seconds(10),
            server: Made::default(),
        }
    }
}

impl ListenerTls {
    pub fn requires_certificate(&self) -> bool {
        self.client_ca.is_some() && self.client_auth == ClientAuth::Required
    }
}

/// Session tickets.
#[derive(Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Tickets {
    /// Files with keys of 80 random bytes, to share between instances. The first key makes tickets.
    #[schemars(schema_with = "list::<FilePath>")]
    pub keys: Vec<FilePath>,
}

/// TLS to the backends.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct BackendTls {
    /// The authorities to trust. By default, the system's.
    pub ca: Option<FilePath>,
    /// The name to ask for and to verify. By default, the backend's host name or address.
    pub server_name: Option<PeerName>,
    /// A PEM file with a certificate to show to backends, and its chain.
    pub certificate: Option<FilePath>,
    /// Its key's file. By default, the certificate's own.
    pub private_key: Option<FilePath>,
    /// With `chain`, no name is checked. With false, anyone on the way can pose as a backend.
    pub verify: Verification,
    /// Ask for the name that the client has asked for, and verify that, if there is one.
    pub pass_server_name: bool,
    /// The protocols to offer, the favourite first. By default, the one agreed with the client.
    #[schemars(schema_with = "list::<Alpn>")]
    pub alpn: Vec<Alpn>,
    /// The groups for the key exchange, the favourite first.
    #[schemars(schema_with = "list::<GroupName>")]
    pub groups: Vec<GroupName>,
    #[serde(skip)]
    pub client: Made<tls::Client>,
}

impl Default for BackendTls {
    fn default() -> Self {
        Self {
            ca: None,
            server_name: None,
            certificate: None,
            private_key: None,
            verify: Verification::ChainAndName,
            pass_server_name: false,
            alpn: Vec::new(),
            groups: Vec::new(),
            client: Made::default(),
        }
    }
}

impl BackendTls {
    /// Starts a handshake with the backend at `ip`, which was found by `host`. `client` is what was
    /// agreed with the client, if the listener ends TLS.
    pub fn connect(
        &self,
        host: Option<&str>,
        ip: Option<IpAddr>,
        client: Option<&tls::Agreed>,
        proxy_header: Vec<u8>,
    ) -> Result<tls::Handshake, tls::HandshakeError> {
        // An address is never sent as a name. A unix socket has a `server_name`, or no name to verify.
        let address = ip.unwrap_or([0; 4].into()).to_string();
        let own_name = self.server_name.as_ref().map(|name| &*name.0).or(host).unwrap_or(&address);
        let name = self.passed_name(client).unwrap_or(own_name);
        let protocol = client.and_then(|client| client.protocol.as_deref());
        self.client.get()?.connect(tls::Dial { name, protocol, proxy_header })
    }

    /// The client's server name, if that is what a backend is asked for.
    pub fn passed_name<'a>(&self, client: Option<&'a tls::Agreed>) -> Option<&'a str> {
        client.filter(|_| self.pass_server_name)?.host_name()
    }
}

/// What is made of the files that some settings name. It is no part of the settings.
pub struct Made<T>(OnceLock<Arc<T>>);

impl<T> Made<T> {
    pub(super) fn set(&self, value: T) {
        self.0.get_or_init(|| Arc::new(value));
    }

    /// It fails only for a listener or a pool that was removed before an upgrade, with its files.
    pub fn get(&self) -> Result<&Arc<T>, tls::HandshakeError> {
        self.0.get().ok_or(tls::HandshakeError::NoFiles)
    }
}

impl<T> Default for Made<T> {
    fn default() -> Self {
        Self(OnceLock::new())
    }
}

impl<T> Clone for Made<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> PartialEq for Made<T> {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl<T> fmt::Debug for Made<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}
