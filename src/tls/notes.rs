//! What a handshake needs to know, and rustls tells only to objects that all handshakes share: the
//! key log, the verifier and the maker of tickets. They write to the notes of the handshake that is
//! running on their thread.

use std::cell::RefCell;

use rustls::KeyLog;

use super::refusal::Refusal;
use super::secret::Secret;

#[derive(Default)]
pub struct Notes {
    /// What TLS 1.3 makes the next keys of.
    pub client_secret: Option<Secret<48>>,
    pub server_secret: Option<Secret<48>>,
    /// When the first certificate of the client's chain ends, in seconds since 1970.
    pub client_expiry: Option<i64>,
    pub refusal: Option<Refusal>,
}

thread_local! {
    pub static CURRENT: RefCell<Notes> = RefCell::default();
}

/// A key log that writes nothing anywhere but in the notes.
#[derive(Debug)]
pub struct SecretKeeper;

impl KeyLog for SecretKeeper {
    fn log(&self, label: &str, _: &[u8], secret: &[u8]) {
        CURRENT.with_borrow_mut(|notes| match label {
            "CLIENT_TRAFFIC_SECRET_0" => notes.client_secret = Secret::new(secret),
            "SERVER_TRAFFIC_SECRET_0" => notes.server_secret = Secret::new(secret),
            _ => {}
        });
    }
}
