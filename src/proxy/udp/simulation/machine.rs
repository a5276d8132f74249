//! A backend's machine. Loopback refuses every datagram to a closed port, whereas Linux sends
//! another machine only one refusal a second. So a closed port is opened, and ignores what it gets,
//! while no refusal is to be had.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use crate::clock::Time;
use crate::config::Rate;
use crate::pool::Meter;

const REFUSALS: Rate = Rate { count: 1, per: Duration::from_secs(1) };

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    Works,
    /// Its port refuses.
    Closed,
    /// Nothing comes back from it.
    Vanished,
}

pub struct Machine {
    pub socket: UdpSocket,
    pub address: SocketAddr,
    pub tcp: Service,
    pub udp: Service,
    is_refusing: bool,
    refusals: Meter,
    refusal_burst: u32,
}

impl Machine {
    pub fn new(refusal_burst: u32) -> Self {
        // A socket keeps its port through a disconnect only if it has asked for that very port.
        let bind = |port| UdpSocket::bind((Ipv4Addr::new(127, 0, 2, 1), port)).ok();
        let socket = (2000..10_000).find_map(bind).unwrap();
        socket.set_nonblocking(true).unwrap();
        Self {
            address: socket.local_addr().unwrap(),
            socket,
            tcp: Service::Works,
            udp: Service::Works,
            is_refusing: false,
            refusals: Meter::default(),
            refusal_burst,
        }
    }

    /// Has the kernel refuse the next datagram, or take it, as this machine would by now.
    pub fn prepare(&mut self, now: Time) -> bool {
        let has_refusal = self.refusals.ready_at(REFUSALS, self.refusal_burst) <= now;
        let refuses = self.udp == Service::Closed && has_refusal;
        match (std::mem::replace(&mut self.is_refusing, refuses), refuses) {
            // A socket that is connected to itself is a closed port to everybody else.
            (false, true) => self.socket.connect(self.address).unwrap(),
            (true, false) => rustix::net::connect_unspec(&self.socket).unwrap(),
            _ => {}
        }
        refuses
    }

    pub fn count_refusal(&mut self, now: Time) {
        self.refusals.count(REFUSALS, now);
    }
}
