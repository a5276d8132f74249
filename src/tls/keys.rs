//! The keys of one direction of a session. A bare section number is one of RFC 8446, TLS 1.3.

use aws_lc_rs::aead::{LessSafeKey, NONCE_LEN, UnboundKey};
use aws_lc_rs::hkdf;

use super::fault::Fault;
use super::secret::Secret;
use super::suite::Cipher;

#[derive(Clone)]
pub struct Keys {
    pub key: Secret<32>,
    pub iv: Secret<NONCE_LEN>,
    /// What the next keys are made of, in TLS 1.3.
    pub secret: Secret<48>,
    pub sequence: u64,
}

/// An expanded key. It takes three times the room of a session, so it lasts only for one call.
pub type Expanded = Option<LessSafeKey>;

impl Keys {
    pub fn expand<'a>(
        &self,
        cipher: Cipher,
        kept: &'a mut Expanded,
    ) -> Result<&'a LessSafeKey, Fault> {
        if let Some(key) = kept {
            return Ok(key);
        }
        let key = UnboundKey::new(cipher.aead(), &self.key.0[..cipher.aead().key_len()]);
        Ok(kept.insert(LessSafeKey::new(key.map_err(|_| Fault::Internal)?)))
    }

    /// Takes a sequence number. 5.3: they never wrap.
    pub fn advance(&mut self) -> Result<u64, Fault> {
        let sequence = self.sequence;
        self.sequence = sequence.checked_add(1).ok_or(Fault::KeysUsedUp)?;
        Ok(sequence)
    }

    /// 5.3; RFC 7905, 2. With AES in TLS 1.2 a sender may choose the last eight bytes, and this is
    /// how rustls chose those of the handshake.
    pub fn nonce(&self, sequence: u64) -> [u8; NONCE_LEN] {
        let mut nonce = self.iv.0;
        let pairs = nonce.iter_mut().rev().zip(sequence.to_le_bytes());
        pairs.for_each(|(byte, of_sequence)| *byte ^= of_sequence);
        nonce
    }

    /// 7.2 and 7.3; 5.3: the count starts again.
    pub fn update(&mut self, cipher: Cipher) -> Result<(), Fault> {
        let hash = cipher.hkdf();
        let secret = &mut self.secret.0[..hkdf::KeyType::len(&hash)];
        expand_label(&hkdf::Prk::new_less_safe(hash, secret), b"traffic upd", secret)?;
        let next = hkdf::Prk::new_less_safe(hash, secret);
        expand_label(&next, b"key", &mut self.key.0[..cipher.aead().key_len()])?;
        expand_label(&next, b"iv", &mut self.iv.0)?;
        self.sequence = 0;
        Ok(())
    }
}

/// 7.1: HKDF-Expand-Label, with an empty context.
fn expand_label(secret: &hkdf::Prk, label: &[u8], out: &mut [u8]) -> Result<(), Fault> {
    struct Length(usize);

    impl hkdf::KeyType for Length {
        fn len(&self) -> usize {
            self.0
        }
    }

    const PREFIX: &[u8] = b"tls13 ";
    let lengths = [0, out.len() as u8, (PREFIX.len() + label.len()) as u8];
    let info = [&lengths, PREFIX, label, &[0]];
    secret.expand(&info, Length(out.len())).and_then(|it| it.fill(out)).map_err(|_| Fault::Internal)
}
