//! The listening sockets. An address that stays configured never has one closed, because closing
//! one resets the clients in its queue.

mod open;
mod retiring;
mod share;
mod udp;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use socket2::{Socket, Type};
use tokio::time::Instant;
use tracing::{info, warn};

pub use open::{OpenError, Opened};
use retiring::{Retiring, is_retiring};
pub use share::Assigned;

use super::bind::{self, Presence};
use super::systemd;
use crate::config::{self, Endpoint, Name};
use crate::net::descriptors::{Held, Use};
use crate::net::sys::Passed;

const STATUS_MODE: u32 = 0o660;
/// From this many ports in a row, the log names them as a range.
const LONG_RUN: usize = 10;

/// Who gets the clients of an address.
#[derive(Clone)]
pub enum Owner {
    Listener {
        name: Arc<str>,
        /// The address's place in its `listen`.
        index: usize,
        /// Its `socket_mode`.
        mode: u32,
        free_bind: bool,
    },
    Status,
}

pub type Owners = BTreeMap<Endpoint, Owner>;

impl Owner {
    /// An entry for each of a listener's addresses.
    pub fn of_listener(name: &Name, settings: &config::Listener) -> Owners {
        let mut owners = Owners::new();
        for (index, entry) in settings.listen.entries.iter().enumerate() {
            let owner = Self::Listener {
                name: name.0.clone(),
                index,
                mode: settings.socket_mode.0,
                free_bind: settings.free_bind,
            };
            let addresses = entry.endpoints().map(|address| address.over(settings.protocol));
            owners.extend(addresses.map(|address| (address, owner.clone())));
        }
        owners
    }

    fn presence(&self) -> Presence {
        match self {
            Self::Listener { free_bind: true, .. } => Presence::Optional,
            _ => Presence::Required,
        }
    }

    /// `None` for the status server.
    fn name(&self) -> Option<&str> {
        match self {
            Self::Listener { name, .. } => Some(name),
            Self::Status => None,
        }
    }

    fn mode(&self) -> u32 {
        match self {
            Self::Listener { mode, .. } => *mode,
            Self::Status => STATUS_MODE,
        }
    }
}

type ByAddress = BTreeMap<Endpoint, Vec<Arc<Socket>>>;

pub struct Sockets {
    open: ByAddress,
    retiring: Vec<Retiring>,
    /// Those that were retiring in the process before an upgrade, until they are given an owner.
    handed_over_retiring: ByAddress,
    /// What the process after an upgrade last said that it listens on.
    of_successor: BTreeSet<Endpoint>,
    /// How many sockets of each address systemd has been given by this process.
    stored: BTreeMap<Endpoint, usize>,
    /// Who has had the clients of each address so far.
    pub owners: Owners,
    /// systemd decides the permissions of these, and their end.
    pub of_socket_unit: BTreeSet<Endpoint>,
    /// Each socket once, however many workers share it.
    descriptors: Held,
}

impl Default for Sockets {
    fn default() -> Self {
        Self {
            open: ByAddress::new(),
            retiring: Vec::new(),
            handed_over_retiring: ByAddress::new(),
            of_successor: BTreeSet::new(),
            stored: BTreeMap::new(),
            owners: Owners::new(),
            of_socket_unit: BTreeSet::new(),
            descriptors: Held::new(Use::Listeners, 0),
        }
    }
}

impl Sockets {
    /// Takes the sockets that systemd passed, each known by the address that it is bound to.
    pub fn inherit(passed: Vec<Passed>) -> Self {
        let mut sockets = Self::default();
        for Passed { fd, name } in passed {
            let socket = Socket::from(fd);
            let Some(address) = prepare_passed(&socket) else {
                warn!(
                    name,
                    "systemd passed something that is neither a listening nor a UDP socket"
                );
                continue;
            };
            if name != systemd::store_name(&address) {
                sockets.of_socket_unit.insert(address.clone());
            }
            sockets.insert(address, socket);
        }
        sockets
    }

    pub fn insert(&mut self, address: Endpoint, socket: Socket) {
        let set =
            if is_retiring(&socket) { &mut self.handed_over_retiring } else { &mut self.open };
        set.entry(address).or_default().push(Arc::new(socket));
        self.descriptors.set(self.descriptors.count() + 1);
    }

    /// Takes closed sockets out of the ledger. A socket is closed only when the workers have let go
    /// of it too, so this comes after they have.
    pub fn recount(&mut self) {
        self.descriptors.set(self.all().count() as u64);
    }

    pub fn all(&self) -> impl Iterator<Item = (&Endpoint, &Socket)> {
        let retiring = self.retiring.iter().map(|it| (&it.address, &it.sockets));
        let groups = self.open.iter().chain(&self.handed_over_retiring).chain(retiring);
        groups.flat_map(|(at, sockets)| sockets.iter().map(move |socket| (at, &**socket)))
    }

    pub fn addresses(&self) -> BTreeSet<Endpoint> {
        self.all().map(|(address, _)| address.clone()).collect()
    }

    /// For a process that has handed its sockets over, and follows what the new one does with them.
    pub fn keep_only(&mut self, addresses: BTreeSet<Endpoint>) {
        self.open.retain(|address, _| addresses.contains(address));
        self.retiring.retain(|retiring| addresses.contains(&retiring.address));
        self.of_successor = addresses;
        self.recount();
    }

    /// Undoes what a new process has done before it died. It may have retired sockets that are
    /// shared with this one, and have changed which ones systemd holds.
    pub fn take_back(&mut self) {
        let retired = self.open.extract_if(.., |_, sockets| is_retiring(&sockets[0]));
        self.handed_over_retiring.extend(retired);
        // It may have added sockets to an address, which would go on getting their share of clients.
        let mut addresses = std::mem::take(&mut self.of_successor);
        addresses.extend(self.open.keys().cloned());
        for address in addresses.difference(&self.of_socket_unit) {
            systemd::forget(address);
        }
        self.stored.clear();
    }

    /// When [`Sockets::assign`] next has a socket to close.
    pub fn next_close(&self) -> Option<Instant> {
        self.retiring.iter().map(|it| it.closes_at).min()
    }

    /// Has systemd hold every socket, so that clients queue up through a restart or a crash.
    /// It compares each with all that it holds, so none is sent twice.
    pub fn store(&mut self) {
        for (address, sockets) in &self.open {
            if !self.of_socket_unit.contains(address) {
                let stored = self.stored.insert(address.clone(), sockets.len()).unwrap_or(0);
                systemd::store(address, sockets.get(stored..).unwrap_or(sockets));
            }
        }
    }

    fn forget(&mut self, address: &Endpoint) {
        self.stored.remove(address);
        systemd::forget(address);
    }

    /// Lets go of the listeners' sockets, or of all, at a stop.
    pub fn close(&mut self, keep: impl Fn(&Socket) -> bool) {
        self.retiring.clear();
        for (address, sockets) in std::mem::take(&mut self.open) {
            if keep(&sockets[0]) {
                self.open.insert(address, sockets);
            } else if !systemd::is_present() && !self.of_socket_unit.contains(&address) {
                unlink(&address);
            }
        }
        self.recount();
    }
}

/// Logs a line for each address, but only one for a long run of ports.
fn announce<'a>(message: &str, addresses: impl Iterator<Item = &'a Endpoint>) {
    let port = |address: &Endpoint| address.inet().map_or(0, |it| it.port());
    let follows = |a: &&Endpoint, b: &&Endpoint| a.at_port(port(a).saturating_add(1)) == **b;
    for run in addresses.collect::<Vec<_>>().chunk_by(follows) {
        match run {
            [first, .., last] if run.len() >= LONG_RUN => {
                info!(address = %format_args!("{first}-{}", port(last)), "{message}");
            }
            _ => run.iter().for_each(|address| info!(%address, "{message}")),
        }
    }
}

fn unlink(address: &Endpoint) {
    if let Endpoint::Unix(path) = address {
        // One that is left behind is dead, and is replaced by whoever needs the path.
        std::fs::remove_file(path).ok();
    }
}

/// Makes it non-blocking, and returns its address. Its owner sets the other options.
fn prepare_passed(socket: &Socket) -> Option<Endpoint> {
    let (kind, address) = (socket.r#type().ok()?, socket.local_addr().ok()?);
    if kind == Type::DGRAM {
        let address = address.as_socket()?;
        socket.set_nonblocking(true).ok()?;
        bind::prepare_udp(socket, address).ok()?;
        return Some(Endpoint::Udp(address));
    }
    if kind != Type::STREAM || !socket.is_listener().ok()? {
        return None;
    }
    socket.set_nonblocking(true).ok()?;
    if let Some(address) = address.as_socket() {
        return Some(Endpoint::Tcp(address));
    }
    if let Some(name) = address.as_abstract_namespace() {
        return Some(Endpoint::Abstract(str::from_utf8(name).ok()?.into()));
    }
    Some(Endpoint::Unix(address.as_pathname()?.into()))
}
