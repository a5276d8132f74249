//! A handshake, by rustls, and the keys that it ends with.

use std::num::NonZeroU16;
use std::sync::Arc;

use rustls::server::Acceptor;
use rustls::{
    AlertDescription, CertificateError, Connection, ConnectionTrafficSecrets, HandshakeKind,
    PeerMisbehaved, ProtocolVersion,
};

use super::agreed::{Agreed, ClientInfo};
use super::hello::{self, RawHello};
use super::keys::Keys;
use super::notes::{self, Notes};
use super::record::{ALERT, FATAL, HANDSHAKE, HEADER, Role, Session, header};
use super::refusal::BadCertificate;
use super::secret::Secret;
use super::server::Server;
use super::suite::{Cipher, Suite, Version};
use crate::text::quoted;

/// Of a record's body, in either version.
const MAX_RECORD_LEN: usize = (1 << 14) + 2048;

pub struct Handshake {
    /// `None` at the client's end.
    server: Option<Arc<Server>>,
    stage: Stage,
    /// As much of the client's hello as has come.
    hello: RawHello,
    server_name: Option<String>,
    notes: Notes,
    unsent: Vec<u8>,
}

enum Stage {
    /// No record has come. Until one does, the handshake can as well be started anew.
    Unbegun,
    Hello(Box<Acceptor>),
    Going(Box<Connection>),
}

#[derive(Debug, thiserror::Error)]
pub enum HandshakeError {
    #[error("the peer does not speak TLS")]
    NotTls,
    #[error("the handshake has left no keys")]
    NoKeys,
    #[error("the certificate files are gone")]
    NoFiles,
    #[error("`strict_sni` finds no certificate for {}", .0.as_deref().map_or("a client without a server name".into(), quoted))]
    UnknownName(Option<String>),
    #[error(transparent)]
    Certificate(BadCertificate),
    #[error(
        "the peer's signature is not by its certificate's key, or that key is of an unsupported kind"
    )]
    Signature,
    #[error(transparent)]
    Refused(rustls::Error),
    #[error("{error}, when asked for the client's server name {}", quoted(name))]
    ForClientsName { name: String, error: String },
}

impl From<rustls::Error> for HandshakeError {
    fn from(error: rustls::Error) -> Self {
        match &error {
            rustls::Error::InvalidCertificate(CertificateError::BadSignature) => Self::Signature,
            _ => BadCertificate::inside(&error).map_or(Self::Refused(error), Self::Certificate),
        }
    }
}

impl HandshakeError {
    /// Whether a backend may only have refused what its client asked for: a name or a protocol.
    pub fn is_clients_doing(&self) -> bool {
        let lacks_protocol = rustls::Error::AlertReceived(AlertDescription::NoApplicationProtocol);
        match self {
            Self::ForClientsName { .. } => true,
            Self::Refused(error) => *error == lacks_protocol,
            _ => false,
        }
    }
}

impl Handshake {
    pub fn accept(server: Arc<Server>) -> Self {
        Self::new(Some(server), Stage::Unbegun)
    }

    /// `proxy_header` is sent before the hello, as it is.
    pub(super) fn connect(connection: Connection, proxy_header: Vec<u8>) -> Self {
        let mut handshake = Self::new(None, Stage::Going(Box::new(connection)));
        handshake.unsent = proxy_header;
        handshake.gather_unsent();
        handshake
    }

    fn new(server: Option<Arc<Server>>, stage: Stage) -> Self {
        let (hello, notes) = Default::default();
        Self { server, stage, hello, server_name: None, notes, unsent: Vec::new() }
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
        &self.unsent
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

    fn take_record(&mut self, record: &[u8]) -> Result<(), HandshakeError> {
        if !self.has_begun() {
            self.stage = Stage::Hello(Box::default());
        }
        let (header, content) = record.split_at(HEADER);
        if header[0] == HANDSHAKE && !content.is_empty() && self.awaits_hello() {
            self.hello.add(content).map_or(Ok(()), |hello| self.take_hello(hello))
        } else if self.hello.is_empty() {
            self.pass_to_rustls(record)
        } else {
            Err(rustls::Error::from(PeerMisbehaved::MessageInterleavedWithHandshakeMessage).into())
        }
    }

    /// A client that is asked to try another key exchange sends a second hello.
    fn awaits_hello(&self) -> bool {
        let was_retried = Some(HandshakeKind::FullWithHelloRetryRequest);
        match &self.stage {
            Stage::Going(it) => self.server.is_some() && it.handshake_kind() == was_retried,
            _ => true,
        }
    }

    fn take_hello(&mut self, mut hello: RawHello) -> Result<(), HandshakeError> {
        if matches!(self.stage, Stage::Hello(_)) {
            self.server_name = hello.server_name();
            self.notes.max_record = hello.max_record();
            if self.server.as_ref().is_some_and(|it| !it.serves(self.server_name.as_deref())) {
                let alert = [FATAL, AlertDescription::UnrecognisedName.into()];
                self.unsent.extend([&header(ALERT, alert.len())[..], &alert].concat());
                return Err(HandshakeError::UnknownName(self.server_name.clone()));
            }
        }
        self.notes.hidden_name = hello.hide_odd_name();
        hello.into_records().iter().try_for_each(|record| self.pass_to_rustls(record))
    }

    fn pass_to_rustls(&mut self, mut record: &[u8]) -> Result<(), HandshakeError> {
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
        let max_record = self.notes.max_record;
        notes::CURRENT.set(std::mem::take(&mut self.notes));
        let result = self.process(max_record).and_then(|()| self.verify_resumed_client());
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

    fn process(&mut self, max_record: Option<NonZeroU16>) -> Result<(), rustls::Error> {
        if let (Stage::Hello(acceptor), Some(server)) = (&mut self.stage, &self.server) {
            let answer = |hello: rustls::server::Accepted| {
                let config = server.config_for(&hello.client_hello(), max_record);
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
        let Stage::Going(connection) = &mut self.stage else { return };
        let mut flight = Vec::new();
        while connection.wants_write() && connection.write_tls(&mut flight).is_ok() {}
        self.unsent.extend(match self.notes.max_record {
            Some(max) => hello::cut_between_messages(&flight, max.get().into()),
            None => flight,
        });
    }

    /// As much as is known so far.
    pub fn client_info(&self) -> ClientInfo {
        let mut info = ClientInfo::asking_for(self.server_name.as_deref());
        if let (Some(_), Stage::Going(connection)) = (&self.server, &self.stage) {
            info.cipher_suite = connection.negotiated_cipher_suite().map(|it| it.suite().into());
            info.client_name = self.notes.client_name.as_deref().map(Box::from);
        }
        info
    }

    /// `rest` is what has come from the peer and was not taken.
    pub fn finish(self, rest: &[u8]) -> Result<(Box<Session>, Agreed), HandshakeError> {
        let client = self.client_info();
        let Stage::Going(connection) = self.stage else { return Err(HandshakeError::NoKeys) };
        let agreed = agreed(&connection, self.server_name);
        let Notes { client_secret, server_secret, max_record, ticket, .. } = self.notes;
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
        session.max_record = max_record;
        session.client = client;
        if let Some(ticket) = ticket {
            session.hold_back_ticket(&ticket).map_err(|_| HandshakeError::NoKeys)?;
        }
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

fn agreed(connection: &Connection, server_name: Option<String>) -> Agreed {
    let mut agreed = Agreed {
        version: version_of(connection),
        is_resumed: connection.handshake_kind() == Some(HandshakeKind::Resumed),
        server_name,
        protocol: connection.alpn_protocol().map(|it| String::from_utf8_lossy(it).into()),
        is_verified: false,
        client_name: None,
    };
    if let Connection::Server(connection) = connection {
        let leaf = connection.peer_certificates().and_then(<[_]>::first);
        agreed.is_verified = leaf.is_some();
        agreed.client_name = leaf.and_then(|der| super::certificate::client_name(der));
    }
    agreed
}

fn keys(
    (sequence, extracted): (u64, ConnectionTrafficSecrets),
    secret: Option<Box<Secret<48>>>,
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
    let secret =
        if version == Version::Tls13 { Secret::clone(&*secret?) } else { Secret::default() };
    let key = Secret::new(key.as_ref())?;
    let iv = Secret::new(iv.as_ref())?;
    Some((cipher, Keys { key, iv, secret, sequence }))
}
