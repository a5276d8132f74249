//! What other threads ask of a worker's UDP side.

use std::collections::{HashMap, HashSet};
use std::os::fd::AsFd;

use tokio::sync::oneshot;

use super::{RelayStage, UdpRelay};
use crate::clock::Time;
use crate::proxy::listener::Backlog;
use crate::proxy::udp::{Port, PortRole};

/// Batches read at once from a socket that comes or goes. That is more than its buffer holds of
/// any but the smallest datagrams, and ends the reading of a socket that is being flooded.
const MAX_BACKLOG_BATCHES: usize = 512;

pub enum UdpCommand {
    /// Answered once what waited at the sockets that come or go has been relayed.
    Listen {
        ports: Vec<Port>,
        done: oneshot::Sender<()>,
    },
    Stop {
        backlog: Backlog,
        done: oneshot::Sender<()>,
    },
    /// Answered once what waits at its sockets has been relayed.
    CatchUp(oneshot::Sender<()>),
    /// A pool's queue has an answer for the session in this slot.
    Wake(usize),
}

impl UdpRelay {
    /// Returns whether every session is to be rechecked.
    pub fn obey(&mut self, command: UdpCommand, now: Time) -> bool {
        match command {
            UdpCommand::Listen { ports, done } => {
                let must_recheck = self.listen(ports, now);
                done.send(()).ok();
                must_recheck
            }
            UdpCommand::Stop { backlog, done } => {
                self.stop(backlog, now);
                done.send(()).ok();
                true
            }
            UdpCommand::CatchUp(done) => {
                self.catch_up(now);
                done.send(()).ok();
                false
            }
            UdpCommand::Wake(slot) => {
                self.wake(slot, now);
                false
            }
        }
    }

    /// Returns whether some listener has lost an address, or some session is not watched.
    fn listen(&mut self, ports: Vec<Port>, now: Time) -> bool {
        let was = std::mem::replace(&mut self.runner.stage, RelayStage::Serving);
        if was == RelayStage::Paused {
            self.runner.listening_since = now;
        }
        let read = ports.iter().filter(|port| port.role == PortRole::ReadAndReply);
        let staying: HashSet<_> = read.map(Port::token).collect();
        let owners: HashMap<_, _> =
            ports.iter().map(|it| (it.address, &it.listener.name)).collect();
        let loses_address =
            self.ports.all().any(|port| owners.get(&port.address) != Some(&&port.listener.name));

        let before = self.ports.reading();
        for port in before.iter().filter(|port| !staying.contains(&port.token())) {
            self.read_backlog(port, now);
            port.count_kernel_drops(&self.sessions);
        }
        self.ports.replace(ports, self.runner.poller.as_fd());
        let known: HashSet<_> = before.iter().map(|port| port.token()).collect();
        for port in self.ports.reading().iter().filter(|port| !known.contains(&port.token())) {
            self.read_backlog(port, now);
        }
        // Deadlines were not looked at during a pause.
        self.due = now;
        was != RelayStage::Serving || loses_address
    }

    fn catch_up(&mut self, now: Time) {
        self.ports.reading().iter().for_each(|port| self.read_backlog(port, now));
    }

    fn read_backlog(&mut self, port: &Port, now: Time) {
        for _ in 0..MAX_BACKLOG_BATCHES {
            if !self.read_clients(port, now) {
                return;
            }
        }
    }

    /// For the switch of an upgrade: from now on no session changes, and no socket is read.
    pub fn pause(&mut self) {
        self.runner.stage = RelayStage::Paused;
        self.ports.count_kernel_drops(&self.sessions);
        self.ports.replace([], self.runner.poller.as_fd());
    }

    /// After an upgrade that has failed, the copies are gone.
    pub fn forget_copies(&mut self) {
        let mut table = self.sessions.table(self.runner.worker);
        table.departed = Vec::new();
        (0..table.capacity()).for_each(|slot| table.set_copied(slot, false));
    }

    /// A listener with `udp.replies` only waits for the replies that are due. Any other goes on
    /// reading, for the sake of its sessions.
    fn stop(&mut self, backlog: Backlog, now: Time) {
        let has_short_sessions =
            |port: &Port| port.listener.routes().settings.udp.replies.is_some();
        if backlog == Backlog::Serve {
            self.catch_up(now);
        }
        self.runner.stage = RelayStage::Stopping;
        let mut ports: Vec<_> = self.ports.all().map(|port| Port::clone(port)).collect();
        for port in ports.iter_mut().filter(|port| has_short_sessions(port)) {
            port.role = PortRole::Reply;
        }
        self.ports.replace(ports, self.runner.poller.as_fd());
        self.give_up_idle_ports();
        self.tidy_soon(now);
    }

    /// During a stop, leaves to the next process the sockets that no session needs.
    pub(super) fn give_up_idle_ports(&mut self) {
        let numbers = self.sessions.local_ports();
        let needed = self.ports.all().filter(|port| numbers.contains(&port.address.port()));
        let needed: Vec<_> = needed.map(|port| Port::clone(port)).collect();
        self.ports.replace(needed, self.runner.poller.as_fd());
    }
}
