//! The form in which an upgrade hands a session over. Its names must never change, and a new field
//! must be one that an older release can do without.

use std::num::NonZeroU16;

use serde::{Deserialize, Serialize};

use super::{Reading, Role, Session};
use crate::clock::Time;
use crate::text::base64;
use crate::tls::agreed::ClientInfo;
use crate::tls::keys::Keys;
use crate::tls::secret::Secret;
use crate::tls::suite::{Cipher, Suite, Version};

#[derive(Serialize, Deserialize)]
pub struct SavedTlsSession {
    suite: SavedSuite,
    role: Role,
    receive: SavedKeys,
    send: SavedKeys,
    blocks_sealed: u64,
    reading: Reading,
    is_shut: bool,
    owes_key_update: bool,
    without_data: u8,
    last_without_data: Time,
    #[serde(default, with = "base64", skip_serializing_if = "Vec::is_empty")]
    unopened: Vec<u8>,
    #[serde(default, with = "base64", skip_serializing_if = "Vec::is_empty")]
    message: Vec<u8>,
    #[serde(default, with = "base64", skip_serializing_if = "Vec::is_empty")]
    held_back: Vec<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_record: Option<NonZeroU16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    server_name: Option<Box<str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    client_name: Option<Box<str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cipher_suite: Option<u16>,
}

#[derive(Serialize, Deserialize)]
struct SavedSuite {
    version: Version,
    cipher: Cipher,
}

#[derive(Serialize, Deserialize)]
struct SavedKeys {
    key: Secret<32>,
    iv: Secret<12>,
    secret: Secret<48>,
    sequence: u64,
}

impl From<Session> for SavedTlsSession {
    fn from(live: Session) -> Self {
        let keys = |Keys { key, iv, secret, sequence }| SavedKeys { key, iv, secret, sequence };
        Self {
            suite: SavedSuite { version: live.suite.version, cipher: live.suite.cipher },
            role: live.role,
            receive: keys(live.receive),
            send: keys(live.send),
            blocks_sealed: live.blocks_sealed,
            reading: live.reading,
            is_shut: live.is_shut,
            owes_key_update: live.owes_key_update,
            without_data: live.without_data,
            last_without_data: live.last_without_data,
            unopened: live.unopened,
            message: live.message,
            held_back: live.held_back,
            max_record: live.max_record,
            server_name: live.client.server_name,
            client_name: live.client.client_name,
            cipher_suite: live.client.cipher_suite,
        }
    }
}

impl From<SavedTlsSession> for Session {
    fn from(saved: SavedTlsSession) -> Self {
        let keys = |SavedKeys { key, iv, secret, sequence }| Keys { key, iv, secret, sequence };
        Self {
            suite: Suite { version: saved.suite.version, cipher: saved.suite.cipher },
            role: saved.role,
            receive: keys(saved.receive),
            send: keys(saved.send),
            blocks_sealed: saved.blocks_sealed,
            reading: saved.reading,
            is_shut: saved.is_shut,
            owes_key_update: saved.owes_key_update,
            without_data: saved.without_data,
            last_without_data: saved.last_without_data,
            unopened: saved.unopened,
            message: saved.message,
            held_back: saved.held_back,
            max_record: saved.max_record,
            client: ClientInfo {
                server_name: saved.server_name,
                client_name: saved.client_name,
                cipher_suite: saved.cipher_suite,
            },
        }
    }
}
