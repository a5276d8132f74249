//! What a client's hello asks for that rustls does not grant: small records, and a server name that
//! is not a host name.

use std::num::NonZeroU16;

use rustls::pki_types::ServerName;

use super::record::{HANDSHAKE, HEADER, MAX_PLAIN_TEXT, MESSAGE_HEADER, header};
use crate::preread::tls_hello;

/// The types of extensions: RFC 6066, 3 and 4; RFC 8449.
const SERVER_NAME: u16 = 0;
const MAX_FRAGMENT_LENGTH: u16 = 1;
const RECORD_SIZE_LIMIT: u16 = 28;
const MIN_RECORD_SIZE_LIMIT: u16 = 64;
/// With this as its first byte, an extension's type is one for private use, which rustls skips.
const PRIVATE_USE: u8 = 0xFF;
/// rustls takes no longer message.
const MAX_HELLO_LEN: usize = 0xFFFF;

/// A hello, gathered from the records that it was cut into.
#[derive(Default)]
pub struct RawHello(Vec<u8>);

/// The start of a hello as rustls has seen it, up to the byte that [`RawHello::hide_odd_name`] changed.
pub struct HiddenName(Vec<u8>);

impl RawHello {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Adds a record's content, and returns the hello once there is no more to wait for.
    pub fn add(&mut self, fragment: &[u8]) -> Option<Self> {
        self.0.extend(fragment);
        let length = message_length(&self.0)?;
        (self.0.len() >= length || length > MAX_HELLO_LEN).then(|| std::mem::take(self))
    }

    /// In lower case, without a final dot. An IP address is no name (RFC 6066, 3).
    pub fn server_name(&self) -> Option<String> {
        let (_, extension) = tls_hello::extension(&self.0, SERVER_NAME)?;
        let name = tls_hello::server_name(extension)?;
        name.parse::<std::net::IpAddr>().is_err().then_some(name)
    }

    /// The most plain text that the client takes in one record, if that is less than usual.
    ///
    /// rustls cannot acknowledge either extension. Small devices do not insist on that, as long as
    /// each record fits their buffer.
    pub fn max_record(&self) -> Option<NonZeroU16> {
        let content = |kind| tls_hello::extension(&self.0, kind).map(|(_, content)| content);
        let by_fragment_length = match content(MAX_FRAGMENT_LENGTH) {
            Some(&[code @ 1..=4]) => Some(256 << code),
            _ => None,
        };
        let by_size_limit = match content(RECORD_SIZE_LIMIT) {
            // In TLS 1.3 the limit includes the byte that holds the record's type.
            Some(&[high, low]) => {
                Some(u16::from_be_bytes([high, low]).max(MIN_RECORD_SIZE_LIMIT) - 1)
            }
            _ => None,
        };
        let asked = by_fragment_length.into_iter().chain(by_size_limit).min();
        asked.filter(|max| usize::from(*max) < MAX_PLAIN_TEXT).and_then(NonZeroU16::new)
    }

    /// rustls ends the handshake at a name such as `host:8883`, which devices do send. So such a
    /// name's extension gets a type that rustls skips.
    pub fn hide_odd_name(&mut self) -> Option<HiddenName> {
        let (start, extension) = tls_hello::extension(&self.0, SERVER_NAME)?;
        if ServerName::try_from(tls_hello::raw_server_name(extension)?).is_ok() {
            return None;
        }
        self.0[start] = PRIVATE_USE;
        Some(HiddenName(self.0[..=start].into()))
    }

    pub fn into_records(self) -> Vec<Vec<u8>> {
        records(&self.0, MAX_PLAIN_TEXT).collect()
    }
}

impl HiddenName {
    /// `messages` as the client sent them, in parts, if they begin with the changed hello. Both ends
    /// hash and sign the handshake's messages, and so have to agree on every byte.
    pub fn restore<'a>(&self, messages: &'a [u8]) -> Option<[&'a [u8]; 3]> {
        let after = messages.strip_prefix(&self.0[..])?;
        Some([&messages[..self.0.len() - 1], &[0], after])
    }
}

/// Cuts the unencrypted records at the start of `flight` anew, so that each message starts a record.
///
/// rustls cuts a flight wherever a record is full. mbedTLS cannot join the parts of a message, and
/// so would fail even where every message fits a record.
pub fn cut_between_messages(mut flight: &[u8], max_record: usize) -> Vec<u8> {
    let mut messages = Vec::new();
    while let &[HANDSHAKE, _, _, high, low, ..] = flight
        && let Some(record) =
            flight.split_off(..HEADER + usize::from(u16::from_be_bytes([high, low])))
    {
        messages.extend(&record[HEADER..]);
    }
    let mut wire = Vec::new();
    let mut rest = &messages[..];
    while let Some(message) = message_length(rest).and_then(|length| rest.split_off(..length)) {
        wire.extend(records(message, max_record).flatten());
    }
    [&wire, flight].concat()
}

fn records(message: &[u8], max_record: usize) -> impl Iterator<Item = Vec<u8>> {
    message.chunks(max_record).map(|part| [&header(HANDSHAKE, part.len()), part].concat())
}

/// Of the message that `bytes` start with, its header included.
fn message_length(bytes: &[u8]) -> Option<usize> {
    let &[_, high, middle, low] = bytes.first_chunk()?;
    Some(MESSAGE_HEADER + u32::from_be_bytes([0, high, middle, low]) as usize)
}
