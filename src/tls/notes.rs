//! rustls calls objects that all handshakes share: the key log, the verifier, the maker of tickets
//! and the hashes. It does not tell them which handshake it is working on. So they read and write
//! the notes of the one that is running on their thread.

use std::cell::RefCell;
use std::num::NonZeroU16;

use rustls::KeyLog;

use super::hello::HiddenName;
use super::refusal::BadCertificate;
use super::secret::Secret;

#[derive(Default)]
pub struct Notes {
    /// What TLS 1.3 makes the next keys of. They are boxed, so that moving the notes leaves no copy.
    pub client_secret: Option<Box<Secret<48>>>,
    pub server_secret: Option<Box<Secret<48>>>,
    /// When the first certificate of the client's chain ends, in seconds since 1970.
    pub client_expiry: Option<i64>,
    /// The name on the client's certificate, whether or not that has passed.
    pub client_name: Option<String>,
    pub refusal: Option<BadCertificate>,
    pub hidden_name: Option<HiddenName>,
    /// The most plain text that the client takes in one record, if that is less than usual.
    pub max_record: Option<NonZeroU16>,
    /// The message with a TLS 1.3 ticket, which the session is to send.
    pub ticket: Option<Vec<u8>>,
}

thread_local! {
    pub static CURRENT: RefCell<Notes> = RefCell::default();
}

impl Notes {
    /// TLS 1.2 has no such secrets, and TLS 1.3 has them before it makes a ticket.
    pub fn is_tls13(&self) -> bool {
        self.server_secret.is_some()
    }
}

/// The current handshake's `messages` as the client sent them, if rustls has seen them otherwise.
pub fn as_sent(messages: &[u8]) -> Option<[&[u8]; 3]> {
    CURRENT.with_borrow(|notes| notes.hidden_name.as_ref()?.restore(messages))
}

/// A key log that writes nothing anywhere but in the notes.
#[derive(Debug)]
pub struct SecretKeeper;

impl KeyLog for SecretKeeper {
    fn log(&self, label: &str, _: &[u8], secret: &[u8]) {
        let secret = || Secret::new(secret).map(Box::new);
        CURRENT.with_borrow_mut(|notes| match label {
            "CLIENT_TRAFFIC_SECRET_0" => notes.client_secret = secret(),
            "SERVER_TRAFFIC_SECRET_0" => notes.server_secret = secret(),
            _ => {}
        });
    }
}
