//! Tests of the real binary, over real sockets.
//!
//! Those under `real` need other programs, or root. They are ignored by default, and `.ci/run`
//! installs what they need and runs them.

#[path = "../support/mod.rs"]
mod support;

mod admin;
mod analysis;
mod check;
mod demo;
mod descriptors;
mod dns;
mod docs;
mod health;
mod import;
mod keepalive;
mod keys;
mod limits;
mod logs;
mod overload;
mod placement;
mod ports;
mod proxy_protocol;
mod real;
mod relay;
mod reload;
mod resources;
mod service;
mod sni;
mod status;
mod store;
mod tls;
mod udp;
mod upgrade;
mod watch;
