//! TLS, with no sockets. rustls does the `handshake`; then its keys are taken out, and a connection
//! is a [`Session`]: plain data that seals and opens each `record`. That is what keeps an idle
//! connection small, and lets an upgrade hand it over.

mod adapted;
mod agreed;
pub mod audit;
mod certificate;
mod client;
mod client_check;
mod fault;
mod group;
mod handshake;
mod hello;
mod identity;
mod keys;
mod name_pattern;
mod notes;
mod pem;
mod record;
mod refusal;
mod revocations;
mod secret;
mod server;
mod signature;
mod sites;
mod suite;
mod tickets;
mod trust;
mod x509;

use std::sync::{Arc, LazyLock};

use rustls::crypto::{CryptoProvider, aws_lc_rs};

pub use agreed::{Agreed, ClientInfo};
pub use certificate::Validity;
pub use client::{Client, ClientRules, Dial, Verify};
pub use client_check::{ClientCheck, ClientTrust};
pub use fault::Fault;
pub use group::Group;
pub use handshake::{Handshake, HandshakeError};
pub use identity::{Identities, Identity};
pub use name_pattern::{NamePattern, NamePatterns};
pub use pem::{Pem, Unusable};
pub use record::{Reading, Session};
pub use revocations::Revocations;
pub use server::{Server, ServerRules};
pub use suite::Version;
pub use tickets::{SharedKeys, TicketKeys, TicketSource};
pub use trust::Roots;

static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| Arc::new(aws_lc_rs::default_provider()));
