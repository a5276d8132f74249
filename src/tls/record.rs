//! The records of an established connection. A bare section number is one of RFC 8446, TLS 1.3.
//!
//! A nonce is made of a sequence number, which only [`Session::seal_record`] uses, and always
//! advances. So none is used twice as long as only one copy of a session ever seals.

mod saved;
#[cfg(test)]
mod tests;

use std::num::NonZeroU16;
use std::time::Duration;

use aws_lc_rs::aead::{Aad, NONCE_LEN, Nonce};
use serde::{Deserialize, Serialize};

use super::agreed::ClientInfo;
use super::fault::Fault;
use super::keys::{Expanded, Keys};
use super::suite::{Cipher, Suite, Version};
use crate::clock::Time;

/// The type, the version and the length (5.1).
pub const HEADER: usize = 5;
pub const MAX_PLAIN_TEXT: usize = 1 << 14;
const TAG: usize = 16;
/// The part of its nonce that a record carries, with AES in TLS 1.2 (RFC 5288, 3).
const EXPLICIT_NONCE: usize = 8;

pub const ALERT: u8 = 21;
pub const HANDSHAKE: u8 = 22;
const APPLICATION_DATA: u8 = 23;

const HELLO_REQUEST: u8 = 0;
pub const NEW_SESSION_TICKET: u8 = 4;
const KEY_UPDATE: u8 = 24;
const UPDATE_NOT_REQUESTED: u8 = 0;
const UPDATE_REQUESTED: u8 = 1;
/// The type and the length of a handshake message (4).
pub const MESSAGE_HEADER: usize = 4;
/// A ticket and its extensions have up to 64 KiB each (4.6.1).
const MAX_MESSAGE_LEN: usize = (1 << 17) + 512;

const WARNING: u8 = 1;
pub const FATAL: u8 = 2;
const CLOSE_NOTIFY: u8 = 0;
const USER_CANCELED: u8 = 90;

/// What one AES-GCM key may seal, in blocks: 2^24 records of the full size, where 5.5 allows
/// 2^24.5. It is the blocks that wear a key out, so small records last longer.
const MAX_BLOCKS: u64 = 1 << 34;
/// Records in a row that hold no data, as other TLS libraries allow. A pause ends the row.
const MAX_WITHOUT_DATA: u8 = 32;
const PAUSE: Duration = Duration::from_secs(1);
/// Records opened in one call. Many tiny ones cost far more than their bytes.
const MAX_RECORDS_AT_ONCE: usize = 256;

/// Which end of the connection this is.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    #[serde(rename = "client")]
    Client,
    #[serde(rename = "server")]
    Server,
}

/// How far the peer's stream has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reading {
    #[serde(rename = "open")]
    Open,
    /// By `close_notify`.
    #[serde(rename = "closed")]
    Closed,
    #[serde(rename = "failed")]
    Failed(Fault),
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "saved::SavedTlsSession", into = "saved::SavedTlsSession")]
pub struct Session {
    suite: Suite,
    role: Role,
    receive: Keys,
    send: Keys,
    blocks_sealed: u64,
    reading: Reading,
    /// Its last alert has been sealed.
    is_shut: bool,
    owes_key_update: bool,
    without_data: u8,
    last_without_data: Time,
    /// Bytes that have come and have not been opened: mostly the start of a record.
    pub(super) unopened: Vec<u8>,
    /// The start of a handshake message, whose rest is in a later record.
    message: Vec<u8>,
    /// The most plain text that the peer takes in one record, if that is less than usual.
    pub(super) max_record: Option<NonZeroU16>,
    /// A sealed ticket, which goes out before the next record.
    held_back: Vec<u8>,
    /// Empty where ringway is the client.
    pub client: ClientInfo,
}

impl Session {
    pub(super) fn new(suite: Suite, role: Role, receive: Keys, send: Keys) -> Self {
        Self {
            suite,
            role,
            receive,
            send,
            blocks_sealed: 0,
            reading: Reading::Open,
            is_shut: false,
            owes_key_update: false,
            without_data: 0,
            last_without_data: Time::default(),
            unopened: Vec::new(),
            message: Vec::new(),
            max_record: None,
            held_back: Vec::new(),
            client: ClientInfo::default(),
        }
    }

    pub fn version(&self) -> Version {
        self.suite.version
    }

    pub fn reading(&self) -> Reading {
        self.reading
    }

    pub fn unopened(&self) -> &[u8] {
        &self.unopened
    }

    /// Whether [`Self::open`] has work to do with no further byte.
    pub fn has_record(&self) -> bool {
        !matches!(self.suite.next_record(&self.unopened), Ok(None))
    }

    /// Adds `plain` to `wire`, as records.
    pub fn seal(&mut self, plain: &[u8], wire: &mut Vec<u8>) -> Result<(), Fault> {
        let mut key = None;
        let max_record = self.max_record.map_or(MAX_PLAIN_TEXT, |max| max.get().into());
        for fragment in plain.chunks(max_record) {
            let is_worn = self.suite.cipher != Cipher::Chacha20Poly1305
                && self.blocks_sealed + blocks(fragment) > MAX_BLOCKS;
            match self.suite.version {
                Version::Tls12 if is_worn => return Err(self.fail(Fault::KeysUsedUp)),
                // 4.6.3: the answer is due before the next data, and one answers any number.
                Version::Tls13 if is_worn || self.owes_key_update => {
                    let update = [KEY_UPDATE, 0, 0, 1, UPDATE_NOT_REQUESTED];
                    self.seal_record(HANDSHAKE, &update, &mut key, wire)?;
                    self.send.update(self.suite.cipher)?;
                    self.blocks_sealed = 0;
                    self.owes_key_update = false;
                    key = None;
                }
                _ => {}
            }
            self.seal_record(APPLICATION_DATA, fragment, &mut key, wire)?;
        }
        Ok(())
    }

    /// A TLS 1.3 ticket goes out with the first data. A client that only writes would leave it
    /// unread, and its close would then become a reset that loses bytes.
    pub(super) fn hold_back_ticket(&mut self, message: &[u8]) -> Result<(), Fault> {
        let mut sealed = Vec::new();
        self.seal_record(HANDSHAKE, message, &mut None, &mut sealed)?;
        self.held_back = sealed;
        Ok(())
    }

    /// Adds the last record to `wire`, unless that has been done: `close_notify` (6.1), or the
    /// alert that tells of a fault (6.2).
    pub fn shut(&mut self, wire: &mut Vec<u8>) {
        let alert = match self.reading {
            Reading::Failed(fault) => fault.alert().map(|alert| [FATAL, alert.into()]),
            _ => Some([WARNING, CLOSE_NOTIFY]),
        };
        if let Some(alert) = alert {
            // Without it, the peer sees a stream that is cut short.
            self.seal_record(ALERT, &alert, &mut None, wire).ok();
        }
        self.is_shut = true;
    }

    fn seal_record(
        &mut self,
        kind: u8,
        content: &[u8],
        key: &mut Expanded,
        wire: &mut Vec<u8>,
    ) -> Result<(), Fault> {
        if self.is_shut {
            return Err(Fault::Unexpected);
        }
        let key = self.send.expand(self.suite.cipher, key)?;
        let sequence = self.send.advance()?;
        self.blocks_sealed = self.blocks_sealed.saturating_add(blocks(content));
        let nonce = self.send.nonce(sequence);
        let explicit = &nonce[NONCE_LEN - self.suite.explicit_nonce()..];

        let start = wire.len();
        wire.extend(std::mem::take(&mut self.held_back));
        let unique = Nonce::assume_unique_for_key(nonce);
        let sealed = match self.suite.version {
            // 5.2: the true type follows the content, and the header is the additional data.
            Version::Tls13 => {
                let header = header(APPLICATION_DATA, content.len() + 1 + TAG);
                wire.extend(header);
                key.seal_out_of_place_append(unique, Aad::from(header), content, &[kind], wire)
            }
            Version::Tls12 => {
                let header = header(kind, explicit.len() + content.len() + TAG);
                wire.extend(header.iter().chain(explicit));
                let data = tls12_additional_data(sequence, &header, content.len());
                key.seal_out_of_place_append(unique, data, content, &[], wire)
            }
        };
        sealed.map_err(|_| {
            wire.truncate(start);
            Fault::Internal
        })
    }

    /// Opens the records in `wire`, which starts with [`Self::unopened`], and keeps what is left.
    /// Returns how much data is now in `plain`, which must be as long as `wire`. A record that
    /// fails adds nothing to it, and [`Self::reading`] then tells why.
    pub fn open(&mut self, mut wire: &[u8], plain: &mut [u8], now: Time) -> usize {
        let mut key = None;
        let mut length = 0;
        for _ in 0..MAX_RECORDS_AT_ONCE {
            if self.reading != Reading::Open {
                break;
            }
            match self.open_next(&mut wire, &mut plain[length..], &mut key, now) {
                Ok(Some(count)) => length += count,
                Ok(None) => break,
                Err(fault) => drop(self.fail(fault)),
            }
        }
        // 6.1: whatever follows `close_notify` is ignored.
        self.unopened = if self.reading == Reading::Open { wire.into() } else { Vec::new() };
        length
    }

    /// The peer's socket has ended its stream.
    pub fn note_end(&mut self) {
        if self.reading == Reading::Open && !(self.unopened.is_empty() && self.message.is_empty()) {
            self.fail(Fault::CutShort);
        }
    }

    fn fail(&mut self, fault: Fault) -> Fault {
        self.reading = Reading::Failed(fault);
        fault
    }

    /// Returns how much data the next record had; `None` if it has not all come.
    fn open_next(
        &mut self,
        wire: &mut &[u8],
        plain: &mut [u8],
        key: &mut Expanded,
        now: Time,
    ) -> Result<Option<usize>, Fault> {
        let Some(record) = self.suite.next_record(wire)? else { return Ok(None) };
        *wire = &wire[record.len()..];
        let (kind, content) = self.open_record(record, plain, key)?;
        // 5.1 and 5.4: nothing comes between the parts of a message, and only data may be empty.
        // TLS 1.2 is held to the same.
        if (kind != HANDSHAKE && !self.message.is_empty())
            || (kind != APPLICATION_DATA && content.is_empty())
        {
            return Err(Fault::Unexpected);
        }
        match kind {
            APPLICATION_DATA if !content.is_empty() => {
                self.without_data = 0;
                return Ok(Some(content.len()));
            }
            APPLICATION_DATA => {}
            ALERT => self.take_alert(content)?,
            HANDSHAKE => self.take_messages(content, key)?,
            _ => return Err(Fault::Unexpected),
        }
        if self.reading == Reading::Open {
            self.count_without_data(now)?;
        }
        Ok(Some(0))
    }

    /// Returns the record's true type and its content, at the start of `plain`.
    fn open_record<'a>(
        &mut self,
        record: &[u8],
        plain: &'a mut [u8],
        key: &mut Expanded,
    ) -> Result<(u8, &'a [u8]), Fault> {
        let (header, body) = record.split_first_chunk::<HEADER>().ok_or(Fault::Damaged)?;
        let (explicit, body) =
            body.split_at_checked(self.suite.explicit_nonce()).ok_or(Fault::Damaged)?;
        let (sealed, tag) = body.split_last_chunk::<TAG>().ok_or(Fault::Damaged)?;
        let plain = plain.get_mut(..sealed.len()).ok_or(Fault::Internal)?;

        let key = self.receive.expand(self.suite.cipher, key)?;
        let sequence = self.receive.advance()?;
        let mut nonce = self.receive.nonce(sequence);
        nonce[NONCE_LEN - explicit.len()..].copy_from_slice(explicit);
        let nonce = Nonce::assume_unique_for_key(nonce);
        match self.suite.version {
            Version::Tls13 => {
                key.open_separate_gather(nonce, Aad::from(header), sealed, tag, plain)
                    .map_err(|_| Fault::Damaged)?;
                // 5.4: the true type is the last byte that is not padding.
                let end = plain.iter().rposition(|byte| *byte != 0).ok_or(Fault::Unexpected)?;
                Ok((plain[end], &plain[..end]))
            }
            Version::Tls12 => {
                let data = tls12_additional_data(sequence, header, sealed.len());
                key.open_separate_gather(nonce, data, sealed, tag, plain)
                    .map_err(|_| Fault::Damaged)?;
                Ok((header[0], plain))
            }
        }
    }

    fn take_alert(&mut self, content: &[u8]) -> Result<(), Fault> {
        // 5.1: a record holds exactly one. TLS 1.2 is held to the same.
        let &[level, description] = content else { return Err(Fault::Malformed) };
        match (self.suite.version, level, description) {
            (_, _, CLOSE_NOTIFY) => self.reading = Reading::Closed,
            // 6 and 6.1: in TLS 1.3 any other is fatal, whatever its level. RFC 5246, 7.2.2 has
            // warnings.
            (Version::Tls13, _, USER_CANCELED) | (Version::Tls12, WARNING, _) => {}
            _ => return Err(Fault::Alert(description)),
        }
        Ok(())
    }

    /// 5.1: a record may hold several messages, or a part of one.
    fn take_messages(&mut self, content: &[u8], key: &mut Expanded) -> Result<(), Fault> {
        let mut bytes = std::mem::take(&mut self.message);
        bytes.extend(content);
        let mut rest = &bytes[..];
        while let Some(&[kind, high, middle, low]) = rest.first_chunk() {
            let length = u32::from_be_bytes([0, high, middle, low]) as usize;
            let longest = match (self.suite.version, self.role, kind) {
                (Version::Tls13, _, KEY_UPDATE) => 1,
                // 4.6.1: a client may leave a ticket unused.
                (Version::Tls13, Role::Client, NEW_SESSION_TICKET) => MAX_MESSAGE_LEN,
                // RFC 5246, 7.4.1.1: a client that will not renegotiate may ignore the request.
                (Version::Tls12, Role::Client, HELLO_REQUEST) => 0,
                _ => return Err(Fault::Unexpected),
            };
            if length > longest {
                return Err(Fault::Malformed);
            }
            let Some(message) = rest.split_off(..MESSAGE_HEADER + length) else { break };
            if kind == KEY_UPDATE {
                // 5.1: the keys change only between records.
                if !rest.is_empty() {
                    return Err(Fault::Unexpected);
                }
                // 4.6.3: its one byte says whether the peer wants our keys changed too.
                match message[MESSAGE_HEADER..] {
                    [UPDATE_NOT_REQUESTED] => {}
                    [UPDATE_REQUESTED] => self.owes_key_update = true,
                    [_] => return Err(Fault::IllegalValue),
                    _ => return Err(Fault::Malformed),
                }
                self.receive.update(self.suite.cipher)?;
                *key = None;
            }
        }
        self.message = rest.into();
        Ok(())
    }

    fn count_without_data(&mut self, now: Time) -> Result<(), Fault> {
        let is_new_row = now - self.last_without_data >= PAUSE;
        self.without_data = if is_new_row { 1 } else { self.without_data.saturating_add(1) };
        self.last_without_data = now;
        if self.without_data > MAX_WITHOUT_DATA { Err(Fault::NoData) } else { Ok(()) }
    }
}

impl Suite {
    fn explicit_nonce(self) -> usize {
        match (self.version, self.cipher) {
            (Version::Tls12, Cipher::Aes128Gcm | Cipher::Aes256Gcm) => EXPLICIT_NONCE,
            _ => 0,
        }
    }

    /// The first record of `wire`, if all of it is there. A wrong header fails at once.
    fn next_record(self, wire: &[u8]) -> Result<Option<&[u8]>, Fault> {
        let Some(&[kind, _, _, high, low]) = wire.first_chunk() else { return Ok(None) };
        let length = usize::from(u16::from_be_bytes([high, low]));
        // 5.2 and 5.4; RFC 5246, 6.2.1. These ciphers add the same to every record.
        let (is_in_place, longest) = match self.version {
            Version::Tls13 => (kind == APPLICATION_DATA, MAX_PLAIN_TEXT + 1 + TAG),
            Version::Tls12 => (
                matches!(kind, ALERT | HANDSHAKE | APPLICATION_DATA),
                self.explicit_nonce() + MAX_PLAIN_TEXT + TAG,
            ),
        };
        match (is_in_place, length <= longest) {
            (false, _) => Err(Fault::Unexpected),
            (_, false) => Err(Fault::TooLong),
            _ => Ok(wire.get(..HEADER + length)),
        }
    }
}

/// 5.1: both versions call themselves 3.3 here.
pub fn header(kind: u8, length: usize) -> [u8; HEADER] {
    let [high, low] = (length as u16).to_be_bytes();
    [kind, 3, 3, high, low]
}

/// RFC 5246, 6.2.3.3: the sequence number, and the header with the length of the plain text.
fn tls12_additional_data(sequence: u64, header: &[u8; HEADER], length: usize) -> Aad<[u8; 13]> {
    let mut data = [0; 13];
    data[..8].copy_from_slice(&sequence.to_be_bytes());
    data[8..11].copy_from_slice(&header[..3]);
    data[11..].copy_from_slice(&(length as u16).to_be_bytes());
    Aad::from(data)
}

/// Those of the content and its type, and the one for the tag.
fn blocks(content: &[u8]) -> u64 {
    (content.len() + 1).div_ceil(16) as u64 + 1
}
