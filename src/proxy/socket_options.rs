//! The options of TCP sockets, which clients inherit from the listening socket.

use std::io;

use socket2::{Socket, TcpKeepalive};

use crate::config::Keepalive;

/// Sets the options that accepted TCP sockets inherit, so that none has to be set for each.
pub fn prepare_listening(socket: &Socket, keepalive: Option<Keepalive>) -> io::Result<()> {
    socket.set_tcp_nodelay(true)?;
    socket.set_out_of_band_inline(true)?;
    set_keepalive(socket, keepalive)
}

/// Whether [`prepare_listening`] would change nothing.
pub fn is_prepared(socket: &Socket, keepalive: Option<Keepalive>) -> io::Result<bool> {
    let has_times = |wanted: Keepalive| -> io::Result<bool> {
        Ok(socket.tcp_keepalive_time()? == wanted.idle.duration()
            && socket.tcp_keepalive_interval()? == wanted.interval.duration()
            && socket.tcp_keepalive_retries()? == wanted.count.0)
    };
    Ok(socket.tcp_nodelay()?
        && socket.out_of_band_inline()?
        && socket.keepalive()? == keepalive.is_some()
        && keepalive.map_or(Ok(true), has_times)?)
}

pub fn set_keepalive(socket: &Socket, keepalive: Option<Keepalive>) -> io::Result<()> {
    let Some(keepalive) = keepalive else { return socket.set_keepalive(false) };
    let times = TcpKeepalive::new()
        .with_time(keepalive.idle.duration())
        .with_interval(keepalive.interval.duration())
        .with_retries(keepalive.count.0);
    socket.set_tcp_keepalive(&times)
}
