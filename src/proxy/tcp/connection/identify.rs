//! The first phases: who the client is, whether it may come in, and what its key is.

use std::sync::Arc;

use super::halves::{ClientHalf, Origin};
use super::keepalive::KeepaliveTimes;
use super::next::Next;
use crate::clock::Time;
use crate::config::{self, OnMissing};
use crate::pool::Pool;
use crate::preread::proxy_header::Fields;
use crate::preread::tls_hello::Hello;
use crate::preread::{Bookmark, Scan, first_line, http, mqtt, proxy_header, tls_hello};
use crate::proxy::close::{Close, Party, Refusal};
use crate::proxy::key::ClientKey;
use crate::proxy::tcp::direction::{Scratch, StreamEnd};
use crate::proxy::tcp::side::Side;
use crate::text::word;
use crate::tls::{Agreed, ClientInfo};

/// Whom a listener has let in.
pub enum Admitted {
    Client,
    /// A trusted proxy, whose PROXY header will say who the client is.
    Proxy,
}

pub fn admit(client: &mut ClientHalf, now: Time) -> Result<Admitted, Close> {
    let routes = client.listener().routes();
    let settings = &routes.settings;
    let peer = client.address.map(|address| address.ip());
    client.admission.enter(settings)?;
    client.deadline = now + settings.preread.timeout.0;
    client.keepalive = settings.keepalive.map(KeepaliveTimes::from);
    if client.side.is_unix() || client.listener().take_unprepared() {
        client.side.prepare().map_err(|_| Close::Reset(Party::Client))?;
        client.side.set_keepalive(*settings.keepalive);
    }
    match settings.proxies() {
        Some(trusted) if trusted.contains(peer) => Ok(Admitted::Proxy),
        Some(_) => Err(Refusal::UntrustedProxy.into()),
        None => {
            client.admission.identify(peer, settings, now)?;
            Ok(Admitted::Client)
        }
    }
}

pub fn read_proxy_header(client: &mut ClientHalf, scratch: &mut Scratch) -> Result<Origin, Next> {
    let header = preread(client, proxy_header::MAX_LEN, proxy_header::scan, scratch)?;
    let header = header.ok_or(Refusal::BadProxyHeader)?;
    client.up.replace_front(header.length, &[]);
    client.up.bytes -= header.length as u64;
    client.address = header.ends.map(|ends| ends.source).or(client.address);
    let routes = client.listener().routes();
    let ip = client.address.map(|address| address.ip());
    client.admission.identify(ip, &routes.settings, scratch.now)?;
    let destination = header.ends.map(|ends| ends.destination);
    Ok(Origin { destination, fields: header.fields, agreed: None })
}

/// The phase that finds the client's key and its pool.
pub struct KeyReader {
    pub origin: Origin,
    /// After an upgrade this starts afresh, and what has come is read once more.
    bookmark: Bookmark,
    /// The server name that has had no route, for the logs.
    pub unrouted: Option<Box<ClientInfo>>,
}

pub enum Routing {
    To(Arc<Pool>, Origin),
    /// A reload has given the listener TLS since the client came.
    NeedsTls(Origin),
}

impl KeyReader {
    pub fn new(origin: Origin) -> Self {
        Self { origin, bookmark: Bookmark::default(), unrouted: None }
    }

    pub fn advance(
        &mut self,
        client: &mut ClientHalf,
        scratch: &mut Scratch,
    ) -> Result<Routing, Next> {
        if scratch.is_switched {
            return Err(Next::Park);
        }
        let routes = client.listener().routes();
        let settings = &routes.settings;
        // A reload may have come since, and its pools are not for clients that met older rules.
        match (&*settings.tls, &self.origin.agreed) {
            (Some(_), None) => return Ok(Routing::NeedsTls(std::mem::take(&mut self.origin))),
            (Some(tls), Some(agreed)) if tls.requires_certificate() && !agreed.is_verified => {
                return Err(Refusal::Denied.into());
            }
            _ => {}
        }
        let opening = self.read_opening(client, settings, scratch)?;
        let on_missing = match scratch.now >= client.deadline {
            true => settings.on_timeout(client.up.buffered().is_empty()),
            false => settings.preread.on_missing,
        };
        if on_missing == OnMissing::Reject && opening.lacks_something(settings) {
            return Err(Refusal::NoKey.into());
        }
        if let Some(agreed) = &self.origin.agreed {
            note_agreed(&mut self.origin.fields, agreed);
        }
        let pool = settings.pool_for_hello(&opening.hello);
        let Some(pool) = pool.and_then(|name| routes.pools.get(name)) else {
            self.unrouted =
                Some(ClientInfo::asking_for(opening.hello.server_name.as_deref()).into());
            return Err(Refusal::NoRoute.into());
        };
        client.key = opening.into_key(client, settings);
        #[cfg(test)]
        assert_ne!(client.key_bytes(), Some(&b"panic"[..]), "a test asked for a panic");
        Ok(Routing::To(pool.clone(), std::mem::take(&mut self.origin)))
    }

    fn read_opening(
        &mut self,
        client: &mut ClientHalf,
        settings: &config::Listener,
        scratch: &mut Scratch,
    ) -> Result<Opening, Next> {
        let agreed = self.origin.agreed.as_ref();
        let mut opening = Opening { token: None, hello: agreed.map(hello_of).unwrap_or_default() };
        let max_bytes = settings.preread.max_bytes.0;
        if settings.key.is_token() {
            let scan = |bytes: &[u8]| PlainTextKey::scan(bytes, settings, &mut self.bookmark);
            if let Some(token) = preread(client, max_bytes, scan, scratch)? {
                if token.strip > 0 {
                    client.up.replace_front(token.strip, &[]);
                }
                opening.token = Some(token.bytes);
            }
        } else if settings.key == config::Key::ClientCertificate {
            client.read_ahead(scratch)?;
            let name = agreed.and_then(|agreed| agreed.client_name.clone());
            opening.token = name.map(String::into_bytes);
        } else if settings.reads_hello() && agreed.is_none() {
            let scan = |bytes: &[u8]| tls_hello::scan(bytes, &mut self.bookmark);
            opening.hello = preread(client, max_bytes, scan, scratch)?.unwrap_or_default();
            note_hello(&mut self.origin.fields, &opening.hello, settings);
        } else {
            // Bytes in hand can go out with the last packet of the backend's handshake.
            client.read_ahead(scratch)?;
        }
        Ok(opening)
    }
}

/// What was found in the client's first bytes.
struct Opening {
    token: Option<Vec<u8>>,
    hello: Hello,
}

impl Opening {
    /// Whether `preread.on_missing` applies.
    fn lacks_something(&self, settings: &config::Listener) -> bool {
        if settings.key.is_token() || settings.key == config::Key::ClientCertificate {
            self.token.is_none()
        } else {
            settings.reads_hello() && settings.misses_something_in(&self.hello)
        }
    }

    /// A client that has shown no key goes by its address, if it has one.
    fn into_key(self, client: &ClientHalf, settings: &config::Listener) -> Option<ClientKey> {
        let found = match settings.key {
            config::Key::Sni => self.hello.server_name.map(String::into_bytes),
            _ => self.token,
        };
        let by_address =
            |kind| Some(ClientKey { bytes: settings.address_key(client.address?).into(), kind });
        match (settings.key, found) {
            (kind, _) if kind.is_address() => by_address(kind),
            (kind, Some(bytes)) => Some(ClientKey { bytes: bytes.into(), kind }),
            (_, None) => by_address(config::Key::ClientIp),
        }
    }
}

/// A key from the client's plain text.
struct PlainTextKey {
    bytes: Vec<u8>,
    /// How many of the client's first bytes the backend is not to get.
    strip: usize,
}

impl PlainTextKey {
    fn scan(bytes: &[u8], settings: &config::Listener, mark: &mut Bookmark) -> Scan<Self> {
        use config::Key::*;

        let keeping_all = |bytes: Vec<u8>| Self { bytes, strip: 0 };
        let of_mqtt = |field| mqtt::scan(bytes, field).map(Vec::from).map(keeping_all);
        match settings.key {
            FirstLine => {
                first_line::scan(bytes, settings.first_line.rule(), mark).map(|line| Self {
                    bytes: line.token.into(),
                    strip: if settings.first_line.strip { line.length } else { 0 },
                })
            }
            MqttClientId => of_mqtt(mqtt::Field::ClientId),
            MqttUsername => of_mqtt(mqtt::Field::Username),
            Http => match settings.http.parts().next() {
                Some(part) => http::scan(bytes, part, mark).map(keeping_all),
                None => Scan::Absent,
            },
            ClientIp | ClientIpBinary | ClientIpPort | Sni | ClientCertificate => Scan::Absent,
        }
    }
}

/// Reads until `scan` has its answer. `None` if what it looks for is absent, or if the client has
/// used up its time or `max_bytes`.
fn preread<T>(
    client: &mut ClientHalf,
    max_bytes: usize,
    mut scan: impl FnMut(&[u8]) -> Scan<T>,
    scratch: &mut Scratch,
) -> Result<Option<T>, Next> {
    loop {
        client.read_ahead(scratch)?;
        let bytes = client.up.buffered();
        match scan(&bytes[..bytes.len().min(max_bytes)]) {
            Scan::Found(found) => return Ok(Some(found)),
            Scan::Absent => return Ok(None),
            Scan::Incomplete => {}
        }
        let Side { readable, tls, .. } = &client.side;
        match client.up.end {
            StreamEnd::Open if bytes.len() >= max_bytes => return Ok(None),
            StreamEnd::Open if *readable && tls.is_none() => {}
            StreamEnd::Open if scratch.now >= client.deadline => return Ok(None),
            // TLS records can hold next to nothing, so those get one read in a turn.
            StreamEnd::Open if *readable => return Err(Next::Again),
            StreamEnd::Open => return Err(Next::Wait),
            // A client that leaves without a word, such as a port check, needs no backend.
            _ if bytes.is_empty() => return Err(Close::Ended(Party::Client).into()),
            _ => return Ok(None),
        }
    }
}

/// Keeps what `send_proxy_tlvs` may pass on, where TLS passes through.
fn note_hello(fields: &mut Fields, hello: &Hello, settings: &config::Listener) {
    if let Some(name) = &hello.server_name {
        fields.add_server_name(name);
    }
    // Among several that are offered, only the backend knows which it will take.
    if let Some(protocol) = settings.routed_protocol(hello) {
        fields.add_protocol(protocol.as_bytes());
    } else if let [only] = &hello.protocols[..] {
        fields.add_protocol(only);
    }
}

/// Keeps what `send_proxy_tlvs` may pass on, where TLS ends here.
fn note_agreed(fields: &mut Fields, agreed: &Agreed) {
    if let Some(name) = &agreed.server_name {
        fields.add_server_name(name);
    }
    if let Some(protocol) = &agreed.protocol {
        fields.add_protocol(protocol.as_bytes());
    }
    fields.set_tls(&proxy_header::Tls {
        version: &word(agreed.version).to_string(),
        is_verified: agreed.is_verified,
        is_resumed: agreed.is_resumed,
        client_name: agreed.client_name.as_deref(),
    });
}

/// Routes go by the one protocol that was agreed.
fn hello_of(agreed: &Agreed) -> Hello {
    let protocols = agreed.protocol.iter().map(|protocol| protocol.as_bytes().into()).collect();
    Hello { server_name: agreed.server_name.clone(), protocols }
}
