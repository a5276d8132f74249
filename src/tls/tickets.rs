//! Session tickets, by which a client resumes without a full handshake.
//!
//! By default their keys belong to the process, and so outlive reloads; an upgrade passes them on.
//! Keys from a file let several instances open each other's tickets.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::{hmac, rand};
use parking_lot::Mutex;
use rustls::server::ProducesTickets;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::notes;
use super::pem::Unusable;
use super::record::{MAX_PLAIN_TEXT, NEW_SESSION_TICKET};
use super::secret::Secret;
use crate::clock::{Time, unix_seconds};

/// A key makes tickets for this long, and opens them for as long again. With random nonces it is
/// good for 2^32, which is 200,000 a second.
const KEY_LIFE: Duration = Duration::from_secs(6 * 3600);

static KEYS: Mutex<TicketKeys> = Mutex::new(TicketKeys(Vec::new()));

/// The newest first.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct TicketKeys(Vec<TicketKey>);

#[derive(Clone, Serialize, Deserialize)]
struct TicketKey {
    // The hand-over's names are written out, so that they do not follow a renaming.
    #[serde(rename = "secret")]
    secret: Secret<32>,
    #[serde(rename = "made_at")]
    made_at: Time,
}

impl TicketKeys {
    pub fn save() -> Self {
        KEYS.lock().clone()
    }

    pub fn restore(self) {
        *KEYS.lock() = self;
    }

    fn rotate(&mut self, now: Time) -> Option<()> {
        self.0.retain(|key| now - key.made_at < 2 * KEY_LIFE);
        if self.0.first().is_none_or(|key| now - key.made_at >= KEY_LIFE) {
            let mut key = TicketKey { secret: Secret::default(), made_at: now };
            rand::fill(&mut key.secret.0).ok()?;
            self.0.insert(0, key);
        }
        Some(())
    }

    fn at(now: Time) -> Option<Self> {
        let mut keys = KEYS.lock();
        keys.rotate(now)?;
        Some(keys.clone())
    }

    fn seal(&self, scope: &[u8], plain: &[u8]) -> Option<Vec<u8>> {
        seal(&self.0.first()?.secret.0, scope, plain)
    }

    fn open(&self, scope: &[u8], ticket: &[u8]) -> Option<Vec<u8>> {
        self.0.iter().find_map(|key| open(&key.secret.0, scope, ticket))
    }
}

/// The keys in some files. The first makes tickets, and all of them open tickets.
#[derive(Default)]
pub struct SharedKeys(Vec<hmac::Key>);

impl SharedKeys {
    /// As long as a key of nginx's `ssl_session_ticket_key`.
    const KEY_BYTES: usize = 80;
    /// Each is tried on a ticket that none of them opens.
    const MAX_KEYS: usize = 16;
    /// Nothing makes an operator replace a key, so each ticket is sealed by a key of its own, which
    /// is made of the file's and of this many random bytes.
    const SALT_BYTES: usize = 16;

    pub fn add(&mut self, file: &[u8]) -> Result<(), Unusable> {
        if file.is_empty() || !file.len().is_multiple_of(Self::KEY_BYTES) {
            let reason = format!("has {} bytes, and a key has {}", file.len(), Self::KEY_BYTES);
            return Err(Unusable::new(reason, "make one with `openssl rand -out FILE 80`"));
        }
        if self.0.len() + file.len() / Self::KEY_BYTES > Self::MAX_KEYS {
            let reason = format!("makes it more than {} keys", Self::MAX_KEYS);
            return Err(Unusable::new(reason, "take out the oldest"));
        }
        self.0
            .extend(file.chunks(Self::KEY_BYTES).map(|key| hmac::Key::new(hmac::HMAC_SHA256, key)));
        Ok(())
    }

    fn seal(&self, scope: &[u8], plain: &[u8]) -> Option<Vec<u8>> {
        let mut salt = [0; Self::SALT_BYTES];
        rand::fill(&mut salt).ok()?;
        let sealed = seal(hmac::sign(self.0.first()?, &salt).as_ref(), scope, plain)?;
        Some([&salt[..], &sealed].concat())
    }

    fn open(&self, scope: &[u8], ticket: &[u8]) -> Option<Vec<u8>> {
        let (salt, sealed) = ticket.split_at_checked(Self::SALT_BYTES)?;
        self.0.iter().find_map(|key| open(hmac::sign(key, salt).as_ref(), scope, sealed))
    }
}

fn seal(key: &[u8], scope: &[u8], plain: &[u8]) -> Option<Vec<u8>> {
    let mut nonce = [0; NONCE_LEN];
    rand::fill(&mut nonce).ok()?;
    let mut ticket = nonce.to_vec();
    let nonce = Nonce::assume_unique_for_key(nonce);
    expand(key)?.seal_out_of_place_append(nonce, Aad::from(scope), plain, &[], &mut ticket).ok()?;
    Some(ticket)
}

fn open(key: &[u8], scope: &[u8], ticket: &[u8]) -> Option<Vec<u8>> {
    let (nonce, sealed) = ticket.split_first_chunk()?;
    let mut plain = sealed.to_vec();
    let nonce = Nonce::assume_unique_for_key(*nonce);
    let length = expand(key)?.open_in_place(nonce, Aad::from(scope), &mut plain).ok()?.len();
    plain.truncate(length);
    Some(plain)
}

fn expand(key: &[u8]) -> Option<LessSafeKey> {
    UnboundKey::new(&AES_256_GCM, key).ok().map(LessSafeKey::new)
}

/// Where a listener's ticket keys come from.
pub enum TicketSource {
    Process,
    Files(Arc<SharedKeys>),
}

/// The tickets of one listener.
pub struct Tickets {
    source: TicketSource,
    /// A ticket opens only under the scope that it was made under.
    scope: Vec<u8>,
}

impl Tickets {
    pub fn new(source: TicketSource, scope: Vec<u8>) -> Self {
        Self { source, scope }
    }

    /// `expiry` is when the ticket is to end at the latest, in seconds since 1970.
    fn seal(&self, session: &[u8], expiry: i64) -> Option<Vec<u8>> {
        let plain = |expiry: i64| Zeroizing::new([session, &expiry.to_be_bytes()].concat());
        match &self.source {
            TicketSource::Process => TicketKeys::at(Time::now())?.seal(&self.scope, &plain(expiry)),
            // These keys may stay for ever, so the ticket itself has to say when it is too old.
            TicketSource::Files(keys) => {
                let too_old = (unix_seconds() + 2 * KEY_LIFE.as_secs()) as i64;
                keys.seal(&self.scope, &plain(expiry.min(too_old)))
            }
        }
    }

    fn open(&self, ticket: &[u8]) -> Option<Vec<u8>> {
        match &self.source {
            TicketSource::Process => TicketKeys::at(Time::now())?.open(&self.scope, ticket),
            TicketSource::Files(keys) => keys.open(&self.scope, ticket),
        }
    }
}

impl std::fmt::Debug for Tickets {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Tickets")
    }
}

impl ProducesTickets for Tickets {
    fn enabled(&self) -> bool {
        true
    }

    fn lifetime(&self) -> u32 {
        KEY_LIFE.as_secs() as u32
    }

    /// A ticket ends with its client's certificate. The client then gets a full handshake, in which
    /// it can show a renewed one.
    fn encrypt(&self, session: &[u8]) -> Option<Vec<u8>> {
        notes::CURRENT.with_borrow_mut(|notes| {
            let ticket = self.seal(session, notes.client_expiry.unwrap_or(i64::MAX))?;
            // A ticket holds the client's certificates, and a small device may have no room for it.
            let max_record = notes.max_record.map_or(MAX_PLAIN_TEXT, |max| max.get().into());
            let message = tls13_message(&ticket).filter(|message| message.len() <= max_record)?;
            if notes.is_tls13() {
                // Given no ticket, rustls sends none, and ours goes in its place.
                notes.ticket = Some(message);
                return None;
            }
            Some(ticket)
        })
    }

    fn decrypt(&self, ticket: &[u8]) -> Option<Vec<u8>> {
        let plain = Zeroizing::new(self.open(ticket)?);
        let (session, expiry) = plain.split_last_chunk()?;
        let expiry = i64::from_be_bytes(*expiry);
        if unix_seconds() as i64 > expiry {
            return None;
        }
        // The ticket that takes this one's place ends when this one does.
        notes::CURRENT.with_borrow_mut(|notes| notes.client_expiry = Some(expiry));
        Some(session.into())
    }
}

/// A NewSessionTicket (RFC 8446, 4.6.1) with an empty nonce, for the reason that `adapted` gives.
fn tls13_message(ticket: &[u8]) -> Option<Vec<u8>> {
    let lifetime = (KEY_LIFE.as_secs() as u32).to_be_bytes();
    let mut age_mask = [0; 4];
    rand::fill(&mut age_mask).ok()?;
    let (no_nonce, no_extensions) = ([0], [0, 0]);
    let length = u16::try_from(ticket.len()).ok()?.to_be_bytes();
    let body = [&lifetime[..], &age_mask, &no_nonce, &length, ticket, &no_extensions].concat();
    let [_, high, middle, low] = (body.len() as u32).to_be_bytes();
    Some([&[NEW_SESSION_TICKET, high, middle, low][..], &body].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ticket_opens_in_its_scope_for_its_whole_life_and_then_its_key_is_gone() {
        let mut keys = TicketKeys::default();
        let start = Time(1);
        keys.rotate(start);
        let ticket = keys.seal(b"here", b"session").unwrap();
        assert_ne!(keys.seal(b"here", b"session").unwrap(), ticket);
        assert_eq!(keys.open(b"there", &ticket), None);
        assert_eq!(keys.open(b"here", &ticket[1..]), None);

        keys.rotate(start + KEY_LIFE);
        assert_eq!(keys.0.len(), 2);
        assert_eq!(keys.open(b"here", &ticket).unwrap(), b"session");
        keys.rotate(start + 2 * KEY_LIFE);
        assert_eq!(keys.open(b"here", &ticket), None);
    }
}
