//! The first phases: who the client is, whether it may come in, and what its key is.

use super::{Connection, Key, Liveness, Origin, Phase, Search, Step};
use crate::clock::Time;
use crate::config::{self, OnMissing};
use crate::pool::Client;
use crate::preread::tls_hello::Hello;
use crate::preread::{Bookmark, Scan, first_line, http, mqtt, proxy_header, tls_hello};
use crate::proxy::close::{Close, Party, Refusal};
use crate::proxy::listener::Routes;
use crate::proxy::tcp::flow::{End, Scratch};
use crate::text::word;
use crate::tls::Agreed;

/// What was found in the client's first bytes.
#[derive(Default)]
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
}

/// A key from the client's plain text.
struct Token {
    bytes: Vec<u8>,
    /// How many of the client's first bytes the backend is not to get.
    strip: usize,
}

impl Token {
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

impl Connection {
    pub(super) fn admit(&mut self, now: Time) -> Step {
        let routes = self.listener().routes();
        let settings = &routes.settings;
        let peer = self.address.map(|address| address.ip());
        self.admission.enter(settings)?;
        self.deadline = now + settings.preread.timeout.0;
        self.liveness = Liveness::new(*settings.keepalive);
        if self.client.is_unix() || self.listener().take_unprepared() {
            self.client.prepare().map_err(|_| Close::Reset(Party::Client))?;
            self.client.set_keepalive(*settings.keepalive);
        }
        match settings.proxies() {
            Some(trusted) if trusted.contains(peer) => Ok(Some(Phase::ProxyHeader)),
            Some(_) => Err(Refusal::UntrustedProxy.into()),
            None => {
                self.admission.identify(peer, settings, now)?;
                Ok(Some(self.handshake_or_key(settings, now)))
            }
        }
    }

    pub(super) fn read_proxy_header(&mut self, scratch: &mut Scratch) -> Step {
        let scan = |bytes: &[u8], _: &mut Bookmark| proxy_header::scan(bytes);
        let header = match self.preread(proxy_header::MAX_LEN, scan, scratch)? {
            Scan::Found(header) => header,
            Scan::Incomplete => return Ok(None),
            Scan::Absent => return Err(Refusal::BadProxyHeader.into()),
        };
        self.up.replace_front(header.length, &[]);
        self.up.bytes -= header.length as u64;
        self.address = header.ends.map(|ends| ends.source).or(self.address);
        let destination = header.ends.map(|ends| ends.destination);
        self.origin =
            Some(Box::new(Origin { destination, fields: header.fields, ..Origin::default() }));
        let routes = self.listener().routes();
        let client = self.address.map(|address| address.ip());
        self.admission.identify(client, &routes.settings, scratch.now)?;
        Ok(Some(self.handshake_or_key(&routes.settings, scratch.now)))
    }

    pub(super) fn read_key(&mut self, scratch: &mut Scratch) -> Step {
        let routes = self.listener().routes();
        let settings = &routes.settings;
        // A reload may have come since, and its pools are not for clients that met older rules.
        match (&*settings.tls, self.agreed()) {
            (Some(_), None) => return Ok(Some(self.handshake_or_key(settings, scratch.now))),
            (Some(tls), Some(agreed)) if tls.client_ca.is_some() && !agreed.is_verified => {
                return Err(Refusal::Denied.into());
            }
            _ => {}
        }
        let Some(opening) = self.read_opening(settings, scratch)? else { return Ok(None) };
        let is_late = scratch.now >= self.deadline;
        let on_timeout = settings.preread.on_timeout.filter(|_| is_late);
        let on_missing = on_timeout.unwrap_or(settings.preread.on_missing);
        if on_missing == OnMissing::Reject && opening.lacks_something(settings) {
            return Err(Refusal::NoKey.into());
        }
        self.note_agreed();
        self.route(opening, &routes, scratch.now)
    }

    /// `None` while more of the client's bytes are awaited.
    fn read_opening(
        &mut self,
        settings: &config::Listener,
        scratch: &mut Scratch,
    ) -> Result<Option<Opening>, Close> {
        let hello = self.agreed().map(hello_of).unwrap_or_default();
        let mut opening = Opening { token: None, hello };
        let most = settings.preread.max_bytes.0;
        if settings.key.is_token() {
            let scan = |bytes: &[u8], mark: &mut Bookmark| Token::scan(bytes, settings, mark);
            match self.preread(most, scan, scratch)? {
                Scan::Found(token) => {
                    if token.strip > 0 {
                        self.up.replace_front(token.strip, &[]);
                    }
                    opening.token = Some(token.bytes);
                }
                Scan::Incomplete => return Ok(None),
                Scan::Absent => {}
            }
        } else if settings.key == config::Key::ClientCertificate {
            self.read_ahead(scratch)?;
            let name = self.agreed().and_then(|agreed| agreed.client_name.clone());
            opening.token = name.map(String::into_bytes);
        } else if settings.reads_hello() && self.agreed().is_none() {
            match self.preread(most, tls_hello::scan, scratch)? {
                Scan::Found(hello) => opening.hello = hello,
                Scan::Incomplete => return Ok(None),
                Scan::Absent => {}
            }
            self.note_hello(&opening.hello, settings);
        } else {
            // Bytes in hand can go out with the last packet of the backend's handshake.
            self.read_ahead(scratch)?;
        }
        Ok(Some(opening))
    }

    /// Keeps what `send_proxy_tlvs` may pass on.
    fn note_hello(&mut self, hello: &Hello, settings: &config::Listener) {
        let fields = &mut self.origin.get_or_insert_default().fields;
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

    /// Likewise, where TLS ends here.
    fn note_agreed(&mut self) {
        let Some(Origin { fields, agreed: Some(agreed), .. }) = self.origin.as_deref_mut() else {
            return;
        };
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

    /// Reads until `scan` has its answer, or the client has used up its time or `most` bytes.
    fn preread<T>(
        &mut self,
        most: usize,
        scan: impl Fn(&[u8], &mut Bookmark) -> Scan<T>,
        scratch: &mut Scratch,
    ) -> Result<Scan<T>, Close> {
        let kept = self.origin.as_mut().and_then(|origin| origin.bookmark.take());
        let mut bookmark = kept.unwrap_or_default();
        loop {
            self.read_ahead(scratch)?;
            let bytes = self.up.buffered();
            match scan(&bytes[..bytes.len().min(most)], &mut bookmark) {
                Scan::Incomplete => {}
                answer => return Ok(answer),
            }
            match self.up.end {
                End::Open if bytes.len() >= most => return Ok(Scan::Absent),
                // Records can hold next to nothing, so those get one read in a turn.
                End::Open if self.client.readable && self.client.tls.is_none() => {}
                End::Open if scratch.now < self.deadline => {
                    if !bytes.is_empty() {
                        self.origin.get_or_insert_default().bookmark = Some(bookmark);
                    }
                    return Ok(Scan::Incomplete);
                }
                // A client that leaves without a word, such as a port check, needs no backend.
                End::Seen if bytes.is_empty() => return Err(Close::Ended(Party::Client)),
                _ => return Ok(Scan::Absent),
            }
        }
    }

    pub(super) fn read_ahead(&mut self, scratch: &mut Scratch) -> Result<(), Close> {
        if self.client.readable && self.up.end == End::Open {
            let read = self.up.read_ahead(&mut self.client, scratch);
            read.map_err(|_| Close::Reset(Party::Client))?;
        }
        Ok(())
    }

    /// Fixes the pool and the key.
    fn route(&mut self, opening: Opening, routes: &Routes, now: Time) -> Step {
        let settings = &routes.settings;
        let pool = settings.pool_for_hello(&opening.hello);
        let pool = pool.and_then(|name| routes.pools.get(name)).ok_or(Refusal::NoRoute)?.clone();

        let found = match settings.key {
            config::Key::Sni => opening.hello.server_name.map(String::into_bytes),
            _ => opening.token,
        };
        let by_address =
            |kind| Some(Key { bytes: settings.address_key(self.address?).into(), kind });
        self.key = match (settings.key, found) {
            (kind, _) if kind.is_address() => by_address(kind),
            (kind, Some(bytes)) => Some(Key { bytes: bytes.into(), kind }),
            (_, None) => by_address(config::Key::ClientIp),
        };
        #[cfg(test)]
        assert_ne!(self.key_bytes(), Some(&b"panic"[..]), "a test asked for a panic");

        self.search = Some(Search::new(pool, Client::new(self.accepted_at), now));
        Ok(Some(Phase::Choose))
    }
}

/// Routes go by the one protocol that was agreed.
fn hello_of(agreed: &Agreed) -> Hello {
    let protocols = agreed.protocol.iter().map(|protocol| protocol.as_bytes().into()).collect();
    Hello { server_name: agreed.server_name.clone(), protocols }
}
