//! Streams, over TCP or a unix socket: a connection, its two directions and its two sockets.

pub mod connection;
pub mod direction;
mod pipe;
pub mod side;
