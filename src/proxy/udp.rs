//! Datagrams. A session is a client's address and port at one of ours, with a lease like a
//! connection's and a socket of its own towards its backend.
//! With `udp.replies` a client's socket can have several at once, each in a lane of its `flow`.
//!
//! A worker's `relay` reads its listening sockets, the `ports`, and finds each datagram's `session`
//! in its own `table`. The kernel keeps a client at one socket only until sockets come or go. So
//! `sessions` knows every table, and a worker takes over a session whose datagram has come to it.

mod flow;
mod held;
mod link;
mod ports;
mod relay;
mod session;
mod sessions;
#[cfg(test)]
mod simulation;
mod source_ports;
mod table;

pub use flow::{Flow, SavedFlow};
pub use ports::{Port, PortRole};
pub use relay::{UdpCommand, UdpRelay};
pub use session::{SavedSession, Session};
pub use sessions::{Copies, KernelDrops, Sessions};
