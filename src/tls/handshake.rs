//! A handshake, by rustls, and the keys that it ends with.

use std::sync::Arc;

use rustls::server::Acceptor;
use rustls::{
    AlertDescription, CertificateError, Connection, ConnectionTrafficSecrets, HandshakeKind,
    ProtocolVersion,
};
use serde::{Deserialize, Serialize};

use super::keys::Keys;
use super::notes::{self, Notes};
use super::record::{HEADER, Role, Session};
use super::refusal::Refusal;
use super::secret::Secret;
use super::server::Server;
use super::suite::{Cipher, Suite, Version};

/// Of a record's body, in either version.
const MAX_RECORD_LEN: usize = (1 << 14) + 2048;

pub struct Handshake {
    /// `None` at the client's end.
    server: Option<Arc<Server>>,
    stage: Stage,
    notes: Notes,
    unsent: Vec<u8>,
}

enum Stage {
    /// No record has come. Until one does, the handshake can as well be started anew.
    Unbegun,
    Hello(Box<Acceptor>),
    Going(Box<Connection>),
}

/// What a handshake has told of a client.
#[derive(Clone, Serialize, Deserialize)]
pub struct Agreed {
    pub version: Version,
    pub is_resumed: bool,
    /// In lower case, without a final dot.
    pub server_name: Option<String>,
    /// By ALPN.
    pub protocol: Option<String>,
    /// Whether the client has shown a certificate, which has then passed.
    pub is_verified: bool,
    pub client_name: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum HandshakeError {
    #[error("the peer does not speak TLS")]
    NotTls,
    #[error("the handshake has left no keys")]
    NoKeys,
    #[error("the certificate files are gone")]
    NoFiles,
    #[error(transparent)]
    Certificate(Refusal),
    #[error(
        "the peer's signature is not by its certificate's key, or that key is of an unsupported kind"
    )]
    Signature,
    #[error(transparent)]
    Refused(rustls::Error),
}

impl From<rustls::Error> for HandshakeError {
    fn from(error: rustls::Error) -> Self {
        match &error {
            rustls::Error::InvalidCertificate(CertificateError::BadSignature) => Self::Signature,
            _ => Refusal::inside(&error).map_or(Self::Refused(error), Self::Certificate),
        }
    }
}

impl HandshakeError {
    /// Whether the server only lacks the protocol that was offered.
    pub fn is_about_protocol(&self) -> bool {
        let lacks_it = rustls::Error::AlertReceived(AlertDescription::NoApplicationProtocol);
        matches!(self, Self::Refused(error) if *error == lacks_it)
    }
}

impl Handshake {
    pub fn accept(server: Arc<Server>) -> Self {
        Self {
            server: Some(server),
            stage: Stage::Unbegun,
            notes: Notes::default(),
            unsent: Vec::new(),
        }
    }

    /// `proxy_header` is sent before the hello, as it is.
    pub(super) fn connect(connection: Connection, proxy_header: Vec<u8>) -> Self {
        let stage = Stage::Going(Box::new(connection));
        let mut handshake =
            Self { server: None, stage, notes: Notes::default(), unsent: proxy_header };
        handshake.gather_unsent();
        handshake
    }

    pub fn has_begun(&self) -> bool {
        !matches!(self.stage, Stage::Unbegun)
    }

    fn has_keys(&self) -> bool {
        matches!(&self.stage, Stage::Going(connection) if !connection.is_handshaking())
    }

    /// Whether [`Self::finish`] is next.
    pub fn is_done(&self) -> bool {
        self.has_keys() && self.unsent().is_empty()
    }

    /// What the peer is waiting for, or the alert after a failure.
    pub fn unsent(&self) -> &[u8] {
        // A TLS 1.3 server's last record is a ticket, and goes with its first data. A client that
        // only writes would leave it unread, and its close would become a reset that loses bytes.
        let is_tls13 = matches!(&self.stage, Stage::Going(it) if version_of(it) == Version::Tls13);
        let is_ticket = self.server.is_some() && is_tls13 && self.has_keys();
        if is_ticket { &[] } else { &self.unsent }
    }

    pub fn mark_sent(&mut self, count: usize) {
        self.unsent.drain(..count);
    }

    /// Whether [`Self::take`] would do anything with these bytes.
    pub fn can_take(&self, bytes: &[u8]) -> bool {
        !self.has_keys() && !matches!(next_record(bytes), Ok(None))
    }

    /// Takes whole records from the start of `bytes`, and returns how many bytes they were. They go
    /// in one at a time, so that rustls holds none that belongs to the session.
    pub fn take(&mut self, bytes: &[u8]) -> Result<usize, HandshakeError> {
        let mut taken = 0;
        while !self.has_keys()
            && let Some(record) = next_record(&bytes[taken..])?
        {
            taken += record.len();
            let result = self.take_record(record);
            self.gather_unsent();
            result?;
        }
        Ok(taken)
    }

    fn take_record(&mut self, mut record: &[u8]) -> Result<(), HandshakeError> {
        if !self.has_begun() {
            self.stage = Stage::Hello(Box::default());
        }
        while !record.is_empty() {
            let read = match &mut self.stage {
                Stage::Unbegun => Ok(0),
                Stage::Hello(acceptor) => acceptor.read_tls(&mut record),
                Stage::Going(connection) => connection.read_tls(&mut record),
            };
            match read {
                Ok(0) => return Err(rustls::Error::HandshakeNotComplete.into()),
                Ok(_) => {}
                Err(_) => return Err(rustls::Error::PeerSentOversizedRecord.into()),
            }
        }
        notes::CURRENT.set(std::mem::take(&mut self.notes));
        let result = self.process().and_then(|()| self.verify_resumed_client());
        self.notes = notes::CURRENT.take();
        match self.notes.refusal.take() {
            Some(refusal) => Err(HandshakeError::Certificate(refusal)),
            None => Ok(result?),
        }
    }

    /// A revocation list may have expired since the ticket was given.
    fn verify_resumed_client(&self) -> Result<(), rustls::Error> {
        let (Some(server), Stage::Going(connection)) = (&self.server, &self.stage) else {
            return Ok(());
        };
        let is_resumed = connection.handshake_kind() == Some(HandshakeKind::Resumed);
        match connection.peer_certificates() {
            Some(chain) if is_resumed && self.has_keys() => server.verify_again(chain),
            _ => Ok(()),
        }
    }

    fn process(&mut self) -> Result<(), rustls::Error> {
        if let (Stage::Hello(acceptor), Some(server)) = (&mut self.stage, &self.server) {
            let answer = |hello: rustls::server::Accepted| {
                let config = server.config_for(&hello.client_hello());
                hello.into_connection(config)
            };
            match acceptor.accept().and_then(|hello| hello.map(answer).transpose()) {
                Ok(None) => {}
                Ok(Some(connection)) => self.stage = Stage::Going(Box::new(connection.into())),
                Err((error, mut alert)) => {
                    alert.write_all(&mut self.unsent).ok();
                    return Err(error);
                }
            }
        }
        match &mut self.stage {
            Stage::Going(connection) => connection.process_new_packets().map(drop),
            _ => Ok(()),
        }
    }

    fn gather_unsent(&mut self) {
        if let Stage::Going(connection) = &mut self.stage {
            while connection.wants_write() && connection.write_tls(&mut self.unsent).is_ok() {}
        }
    }

    /// `rest` is what has come from the peer and was not taken.
    pub fn finish(self, rest: &[u8]) -> Result<(Box<Session>, Agreed), HandshakeError> {
        let Stage::Going(connection) = self.stage else { return Err(HandshakeError::NoKeys) };
        let agreed = agreed(&connection);
        let Notes { client_secret, server_secret, .. } = self.notes;
        let (role, ours, theirs) = match self.server {
            Some(_) => (Role::Server, server_secret, client_secret),
            None => (Role::Client, client_secret, server_secret),
        };
        let extracted = connection.dangerous_extract_secrets()?;
        let version = agreed.version;
        let (cipher, receive) =
            keys(extracted.rx, theirs, version).ok_or(HandshakeError::NoKeys)?;
        let (_, send) = keys(extracted.tx, ours, version).ok_or(HandshakeError::NoKeys)?;

        let mut session = Box::new(Session::new(Suite { version, cipher }, role, receive, send));
        session.unopened = rest.into();
        session.held_back = self.unsent.as_slice().into();
        Ok((session, agreed))
    }
}

fn next_record(bytes: &[u8]) -> Result<Option<&[u8]>, HandshakeError> {
    match *bytes {
        [] | [20..=23] => Ok(None),
        [20..=23, 3, _, high, low, ..] => match usize::from(u16::from_be_bytes([high, low])) {
            length @ ..=MAX_RECORD_LEN => Ok(bytes.get(..HEADER + length)),
            _ => Err(HandshakeError::NotTls),
        },
        [20..=23, 3, ..] => Ok(None),
        _ => Err(HandshakeError::NotTls),
    }
}

fn version_of(connection: &Connection) -> Version {
    match connection.protocol_version() {
        Some(ProtocolVersion::TLSv1_3) => Version::Tls13,
        _ => Version::Tls12,
    }
}

fn agreed(connection: &Connection) -> Agreed {
    let mut agreed = Agreed {
        version: version_of(connection),
        is_resumed: connection.handshake_kind() == Some(HandshakeKind::Resumed),
        server_name: None,
        protocol: connection.alpn_protocol().map(|it| String::from_utf8_lossy(it).into()),
        is_verified: false,
        client_name: None,
    };
    if let Connection::Server(connection) = connection {
        let leaf = connection.peer_certificates().and_then(<[_]>::first);
        agreed.server_name = connection.server_name().map(super::certificate::plain_name);
        agreed.is_verified = leaf.is_some();
        agreed.client_name = leaf.and_then(|der| super::certificate::client_name(der));
    }
    agreed
}

fn keys(
    (sequence, extracted): (u64, ConnectionTrafficSecrets),
    secret: Option<Secret<48>>,
    version: Version,
) -> Option<(Cipher, Keys)> {
    let (cipher, key, iv) = match extracted {
        ConnectionTrafficSecrets::Aes128Gcm { key, iv } => (Cipher::Aes128Gcm, key, iv),
        ConnectionTrafficSecrets::Aes256Gcm { key, iv } => (Cipher::Aes256Gcm, key, iv),
        ConnectionTrafficSecrets::Chacha20Poly1305 { key, iv } => {
            (Cipher::Chacha20Poly1305, key, iv)
        }
        _ => return None,
    };
    let secret = if version == Version::Tls13 { secret? } else { Secret::default() };
    let key = Secret::new(key.as_ref())?;
    let iv = Secret::new(iv.as_ref())?;
    Some((cipher, Keys { key, iv, secret, sequence }))
}
