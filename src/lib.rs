//! ringway is a layer-4 balancer for Linux: it takes a key from each connection, places the key on
//! a hash ring with bounded loads, and splices bytes to that backend.
//!
//! Its interface is the command line and the configuration file. The library has one stable item,
//! [`main`]; `docs/architecture.md` is the map of the rest.

mod cli;
mod clock;
mod config;
mod control;
mod discovery;
mod health;
mod import;
mod log;
mod net;
mod placement;
mod pool;
mod preread;
mod proxy;
mod report;
mod store;
mod tasks;
mod text;
mod tls;
mod traffic;

pub use cli::main;

/// For this repository's own tests, benchmarks and fuzz targets. The feature that turns it on is
/// not part of the interface, and what is here may change in any release.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::clock::Time;
    pub use crate::config::{Config, RedisUrl, Source};
    pub use crate::control::admin::Envelope as AdminRequest;
    pub use crate::import::{Import, haproxy, nginx};
    pub use crate::placement::{Algorithm, Bound, Layout, Member, md5};
    pub use crate::pool::{Acquired, Client, Pool, PoolSpec};
    pub use crate::preread::{Bookmark, Scan, first_line, http, mqtt, proxy_header, tls_hello};
    pub use crate::store::layout as store_layout;
    pub use crate::tls::{
        Client as TlsClient, ClientRules as TlsClientRules, ClientTrust, Identities, Identity, Pem,
        Reading, Revocations, Roots, Session, Unusable, Verify,
    };
}
