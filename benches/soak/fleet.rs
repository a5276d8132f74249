//! The backends. Each serves TCP and UDP at an address of its own.

use std::net::SocketAddr;
use std::ops::Range;

use crate::support::Backend;
use crate::udp::DatagramBackend;

pub const BACKENDS: usize = 8;
/// These are listed by address. The last of them is not always in the file.
pub const LISTED: Range<usize> = 0..4;
pub const SOMETIMES_LISTED: usize = LISTED.end - 1;
/// These are the addresses that [`HOST`] can have.
pub const BEHIND_NAME: Range<usize> = 4..6;
pub const PRIMARIES: Range<usize> = 0..6;
pub const BACKUPS: Range<usize> = 6..8;
/// Nothing ever happens to the last backup. So one backend can always serve, and nobody may be refused.
pub const MORTAL: Range<usize> = 0..7;

pub const HOST: &str = "pair.soak.test";

pub fn name(index: usize) -> char {
    char::from(b'a' + index as u8)
}

pub fn index_of(name: u8) -> Option<usize> {
    Some(usize::from(name.checked_sub(b'a')?)).filter(|index| *index < BACKENDS)
}

pub fn address(index: usize, port: u16) -> SocketAddr {
    SocketAddr::from(([127, 0, 1, 1 + index as u8], port))
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Health {
    Serving,
    /// It refuses new TCP clients, and so fails its checks, but serves those that it has.
    Refusing,
    Dead,
}

pub struct Member {
    tcp: Backend,
    udp: Option<DatagramBackend>,
}

impl Member {
    pub fn start(index: usize, port: u16) -> Self {
        let tcp = Backend::at(&name(index).to_string(), address(index, port));
        let mut member = Self { tcp, udp: None };
        member.start_udp();
        member
    }

    pub fn address(&self) -> SocketAddr {
        self.tcp.address()
    }

    pub fn refuse(&mut self) {
        self.tcp.stop();
    }

    pub fn kill(&mut self) {
        self.tcp.kill();
        self.udp = None;
    }

    /// Only checks can find it dead, since it refuses no datagram.
    pub fn fall_silent(&mut self) {
        self.tcp.kill();
        self.udp.iter().for_each(|udp| udp.set_silent(true));
    }

    pub fn recover(&mut self) {
        self.udp.iter().for_each(|udp| udp.set_silent(false));
        self.start_udp();
        self.tcp.start();
    }

    fn start_udp(&mut self) {
        if self.udp.is_none() {
            self.udp = Some(DatagramBackend::start(self.tcp.name.as_bytes()[0], self.address()));
        }
    }
}
