//! A listener's cipher suites. They are rustls's own, but for two steps that rustls has no setting
//! for: the hash of a handshake whose server name was hidden, and the secret of a ticket.

use std::sync::LazyLock;

use rustls::crypto::hash::{Context, Hash, HashAlgorithm, Output};
use rustls::crypto::tls13::{Hkdf, HkdfExpander, OkmBlock, OutputLengthError};
use rustls::crypto::{CipherSuiteCommon, hmac};
use rustls::{SupportedCipherSuite, Tls12CipherSuite, Tls13CipherSuite};

use super::{PROVIDER, notes};

pub static SUITES: LazyLock<Vec<SupportedCipherSuite>> =
    LazyLock::new(|| PROVIDER.cipher_suites.iter().map(adapt).collect());

/// rustls wants each part to live for ever, and this runs once.
fn adapt(suite: &SupportedCipherSuite) -> SupportedCipherSuite {
    let common = |common: &CipherSuiteCommon| CipherSuiteCommon {
        hash_provider: Box::leak(Box::new(AsSent(common.hash_provider))),
        ..*common
    };
    match *suite {
        SupportedCipherSuite::Tls12(suite) => {
            let adapted = Tls12CipherSuite { common: common(&suite.common), ..*suite };
            SupportedCipherSuite::Tls12(Box::leak(Box::new(adapted)))
        }
        SupportedCipherSuite::Tls13(suite) => {
            let hkdf_provider = Box::leak(Box::new(WithoutNonce(suite.hkdf_provider)));
            let adapted =
                Tls13CipherSuite { common: common(&suite.common), hkdf_provider, ..*suite };
            SupportedCipherSuite::Tls13(Box::leak(Box::new(adapted)))
        }
    }
}

/// Hashes a hello as the client sent it, and not as `RawHello::hide_odd_name` has left it.
struct AsSent<T>(T);

impl Hash for AsSent<&'static dyn Hash> {
    fn start(&self) -> Box<dyn Context> {
        Box::new(AsSent(self.0.start()))
    }

    fn hash(&self, data: &[u8]) -> Output {
        self.0.hash(data)
    }

    fn output_len(&self) -> usize {
        self.0.output_len()
    }

    fn algorithm(&self) -> HashAlgorithm {
        self.0.algorithm()
    }
}

impl Context for AsSent<Box<dyn Context>> {
    fn update(&mut self, messages: &[u8]) {
        match notes::as_sent(messages) {
            Some(parts) => parts.iter().for_each(|part| self.0.update(part)),
            None => self.0.update(messages),
        }
    }

    fn fork(&self) -> Box<dyn Context> {
        Box::new(AsSent(self.0.fork()))
    }

    fn fork_finish(&self) -> Output {
        self.0.fork_finish()
    }

    fn finish(self: Box<Self>) -> Output {
        self.0.finish()
    }
}

/// Derives the secret of a TLS 1.3 ticket for an empty nonce, which is what `tickets` sends.
///
/// rustls's own nonce has 32 bytes, and wolfSSL ends the connection at one of more than 8. A nonce
/// only tells the tickets of one connection apart (RFC 8446, 4.6.1), and ringway gives just one.
struct WithoutNonce<T>(T);

impl Hkdf for WithoutNonce<&'static dyn Hkdf> {
    fn expander_for_okm(&self, secret: &OkmBlock) -> Box<dyn HkdfExpander> {
        Box::new(WithoutNonce(self.0.expander_for_okm(secret)))
    }

    fn extract_from_zero_ikm(&self, salt: Option<&[u8]>) -> Box<dyn HkdfExpander> {
        self.0.extract_from_zero_ikm(salt)
    }

    fn extract_from_secret(&self, salt: Option<&[u8]>, secret: &[u8]) -> Box<dyn HkdfExpander> {
        self.0.extract_from_secret(salt, secret)
    }

    fn hmac_sign(&self, key: &OkmBlock, message: &[u8]) -> hmac::Tag {
        self.0.hmac_sign(key, message)
    }
}

impl HkdfExpander for WithoutNonce<Box<dyn HkdfExpander>> {
    /// `info` is the HkdfLabel of RFC 8446, 7.1, in parts. Its last two are the nonce's length and
    /// the nonce.
    fn expand_block(&self, info: &[&[u8]]) -> OkmBlock {
        match *info {
            [length, label_length, prefix, label @ b"resumption", _, _] => {
                self.0.expand_block(&[length, label_length, prefix, label, &[0]])
            }
            _ => self.0.expand_block(info),
        }
    }

    fn expand_slice(&self, info: &[&[u8]], output: &mut [u8]) -> Result<(), OutputLengthError> {
        self.0.expand_slice(info, output)
    }

    fn hash_len(&self) -> usize {
        self.0.hash_len()
    }
}
