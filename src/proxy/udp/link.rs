//! A session's way to one backend: a lease, and a socket that is connected to it.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::io::Errno;
use rustix::net::{RecvFlags, recv};
use socket2::Socket;

use super::Flow;
use crate::config;
use crate::net::sys::datagram::{self, BATCH, Batch, Message};
use crate::net::{buffers, dial};
use crate::pool::Lease;
use crate::preread::proxy_header::{self, Ends};
use crate::proxy::drop_reason::DropReason;
use crate::proxy::listener::Listener;
use crate::traffic::Bytes;

/// With fewer datagrams and bytes than these waiting, a socket's buffer cannot have been full.
const CROWDED_COUNT: usize = 4;
const CROWDED_BYTES: u64 = 16 << 10;
/// About what the largest buffer holds. It ends the count at a socket that is being flooded.
const MAX_UNREAD: usize = 16_384;

/// For how many unanswered seconds a conversation waits for this machine to get an address again.
const MAX_SECONDS_WITHOUT_ROUTE: u8 = 5;

pub struct Link {
    pub lease: Lease,
    pub socket: BackendSocket,
    pub state: LinkState,
}

/// The network's word that the backend has not taken some datagrams.
pub struct BackendRefusal {
    pub error: io::Error,
    pub datagrams: u64,
}

/// The part of a link that is plain data.
#[derive(Clone, Copy, Default)]
pub struct LinkState {
    /// The backend's own, or the one that `keep_port` has kept.
    pub port: u16,
    /// As `send_proxy` was when the link was made: a reload may change it along with the backends.
    pub sends_header: bool,
    /// The kernel's count of drops at the socket, as far as it has been added to the listener's.
    pub kernel_drops: u32,
    /// In how many different seconds the client has sent since the last reply. A burst or a pause
    /// adds little to this, so it grows only while a client keeps sending in vain.
    pub unanswered_seconds: u8,
    pub sent: DatagramCount,
    pub received: DatagramCount,
}

#[derive(Clone, Copy, Default)]
pub struct DatagramCount {
    pub datagrams: u64,
    pub bytes: u64,
}

impl DatagramCount {
    #[inline]
    pub fn of<'a>(datagrams: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut tally = Self::default();
        datagrams.for_each(|it| tally.add(Self { datagrams: 1, bytes: it.len() as u64 }));
        tally
    }

    #[inline]
    fn add(&mut self, more: Self) {
        self.datagrams += more.datagrams;
        self.bytes += more.bytes;
    }
}

/// A link without its lease, which the caller needs back if dialling fails.
pub struct Dialed {
    pub socket: BackendSocket,
    pub state: LinkState,
}

/// Opens a socket to the backend of `lease`.
pub fn dial(lease: &Lease, flow: &Flow) -> io::Result<Dialed> {
    // A reload has made a unix socket of it, and has yet to end this session.
    let mut address = lease.backend().address.inet().ok_or(io::ErrorKind::AddrInUse)?;
    let settings = lease.pool().settings();
    if settings.keep_port {
        address.set_port(flow.local().port());
    }
    let socket = open_socket(address, &settings)?;
    let sends_header = settings.send_proxy.is_some();
    let state = LinkState { port: address.port(), sends_header, ..LinkState::default() };
    Ok(Dialed { socket: BackendSocket::new(socket), state })
}

fn open_socket(address: SocketAddr, settings: &config::Pool) -> io::Result<Socket> {
    let turn = dial::random_turn(settings);
    dial::from_any_source(settings, Some(address), turn, |source| dial::udp(address, source))
}

/// Whether a send may have failed because the socket's own address is no longer this machine's.
fn may_be_about_source(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENETUNREACH | libc::EINVAL | libc::EADDRNOTAVAIL))
}

impl Link {
    /// Sends them in order, and counts those that cannot go. An error says that the backend has
    /// refused an earlier one, and leaves in `datagrams` those that were not sent.
    #[inline]
    pub fn send<'a>(
        &mut self,
        datagrams: &mut (impl ExactSizeIterator<Item = &'a [u8]> + Clone),
        flow: &Flow,
        listener: &Listener,
    ) -> Result<(), BackendRefusal> {
        let mut header = Vec::new();
        if self.state.sends_header {
            let ends = Ends { source: flow.client(), destination: flow.local() };
            header = proxy_header::encode_for_datagram(ends);
        }
        // `sendmmsg` stops at the refusal of an earlier datagram, and tells nobody of it. So the
        // next one goes alone, to find out.
        let mut has_stopped_short = false;
        let mut has_reopened = false;
        while datagrams.len() > 0 {
            let is_probe = std::mem::take(&mut has_stopped_short);
            let offered = if is_probe { 1 } else { datagrams.len().min(BATCH) };
            let message = |payload| Message { header: &header, payload, ..Message::default() };
            let messages = datagrams.clone().take(offered).map(message);
            match datagram::send(&self.socket.socket, messages) {
                Ok(count) => {
                    let sent = DatagramCount::of(datagrams.by_ref().take(count.max(1)));
                    self.state.sent.add(sent);
                    let bytes = Bytes { from_client: sent.bytes, ..Bytes::default() };
                    self.lease.backend().traffic.add(bytes);
                    has_stopped_short = count < offered;
                    if is_probe && let Ok(Some(error)) = self.socket.socket.take_error() {
                        match DropReason::of(&error) {
                            DropReason::Unreachable => {
                                return Err(BackendRefusal { error, datagrams: 2 });
                            }
                            loss => listener.count_drops(loss, 2),
                        }
                    }
                }
                Err(error) if may_be_about_source(&error) && !has_reopened => match self.reopen() {
                    Ok(true) => has_reopened = true,
                    Err(_) if self.can_wait_for_route() => {
                        listener.count_drops(DropReason::Unreachable, datagrams.count() as u64);
                    }
                    _ => return Err(BackendRefusal { error, datagrams: 1 }),
                },
                Err(error) if DropReason::of(&error) == DropReason::Unreachable => {
                    return Err(BackendRefusal { error, datagrams: 1 + u64::from(is_probe) });
                }
                Err(error) => {
                    listener.count_drops(DropReason::of(&error), 1);
                    datagrams.next();
                }
            }
        }
        Ok(())
    }

    /// A connected socket keeps the address that this machine had at the time. This takes a new
    /// socket to the same backend if that has another address, and returns whether it has.
    fn reopen(&mut self) -> io::Result<bool> {
        let own_ip = |socket: &Socket| Some(socket.local_addr().ok()?.as_socket()?.ip());
        let backend = self.socket.socket.peer_addr()?.as_socket().ok_or(io::ErrorKind::NotFound)?;
        let socket = open_socket(backend, &self.lease.pool().settings())?;
        let has_changed = own_ip(&socket) != own_ip(&self.socket.socket);
        if has_changed {
            self.socket = BackendSocket::new(socket);
            self.state.kernel_drops = 0;
        }
        Ok(has_changed)
    }

    /// With `keep_port` the client chooses the port. Silence at another than the backend's own is
    /// not held against the backend, or one client at a firewalled port could get it ejected.
    pub fn is_at_own_port(&self) -> bool {
        self.lease.backend().address.inet().is_some_and(|own| own.port() == self.state.port)
    }

    /// Between losing one address and getting the next, this machine has no route to any backend.
    fn can_wait_for_route(&self) -> bool {
        self.state.received.datagrams > 0
            && self.state.unanswered_seconds <= MAX_SECONDS_WITHOUT_ROUTE
    }

    /// IPv6 goes on sending from an address that has been removed, and only the replies are lost.
    pub fn reopen_if_ipv6_source_is_gone(&mut self) {
        if self.lease.backend().address.inet().is_some_and(|backend| backend.is_ipv6())
            && let Some(mut own) =
                self.socket.socket.local_addr().ok().and_then(|it| it.as_socket())
        {
            own.set_port(0);
            if UdpSocket::bind(own).is_err_and(|it| it.kind() == io::ErrorKind::AddrNotAvailable) {
                // If there is no other address yet, the next look tries again.
                self.reopen().ok();
            }
        }
    }

    /// Adds the backend's replies to `batch`, and gives `reply` the number of each. An error says
    /// that the backend has refused a datagram.
    #[inline]
    pub fn receive(
        &mut self,
        batch: &mut Batch,
        listener: &Listener,
        mut reply: impl FnMut(usize),
    ) -> Result<DatagramCount, BackendRefusal> {
        let numbers = match batch.receive(&self.socket.socket) {
            Ok(numbers) => numbers,
            Err(error) => {
                match DropReason::of(&error) {
                    DropReason::Unreachable => return Err(BackendRefusal { error, datagrams: 1 }),
                    // A router has said so of a datagram. Later ones go in fragments.
                    DropReason::TooLarge => listener.count_drops(DropReason::TooLarge, 1),
                    _ => {}
                }
                Range::default()
            }
        };
        let mut tally = DatagramCount::default();
        let filled_the_batch = batch.room() == 0;
        for number in numbers {
            if self.is_backend(batch.sender(number)) {
                tally
                    .add(DatagramCount { datagrams: 1, bytes: batch.payload(number).len() as u64 });
                reply(number);
            } else {
                listener.count_drops(DropReason::WrongSender, 1);
            }
        }
        self.state.received.add(tally);
        self.lease.backend().traffic.add(Bytes { to_client: tally.bytes, ..Bytes::default() });
        let is_crowded = tally.datagrams >= CROWDED_COUNT as u64 || tally.bytes >= CROWDED_BYTES;
        if is_crowded || filled_the_batch {
            self.count_kernel_drops(listener);
        }
        Ok(tally)
    }

    /// Counts the replies that closing its socket is about to drop.
    pub fn discard_unread(&mut self, listener: &Listener) {
        let reads =
            (0..MAX_UNREAD).map(|_| recv(&self.socket.socket, &mut [0_u8], RecvFlags::empty()));
        let unread = reads.take_while(|read| *read != Err(Errno::AGAIN)).flatten().count();
        if unread > 0 {
            listener.count_drops(DropReason::SessionEnded, unread as u64);
            self.count_kernel_drops(listener);
        }
    }

    /// The kernel sees to this, but only from the moment that the socket is connected.
    #[inline]
    fn is_backend(&self, sender: SocketAddr) -> bool {
        let own = self.lease.backend().address.inet().map(|address| address.ip());
        sender.port() == self.state.port
            && own.is_some_and(|ip| ip == sender.ip() || ip.is_unspecified())
    }

    fn count_kernel_drops(&mut self, listener: &Listener) {
        let known = self.state.kernel_drops;
        let drops = datagram::kernel_drops(&self.socket.socket).unwrap_or(known);
        if drops != known {
            self.state.kernel_drops = drops;
            listener.count_drops(DropReason::KernelFromBackend, drops.wrapping_sub(known).into());
            // Most sessions never need that, and are spared the calls.
            buffers::enlarge(&self.socket.socket);
        }
    }
}

pub struct BackendSocket {
    socket: Arc<Socket>,
    /// The epoll set that it is in.
    watcher: Option<Arc<OwnedFd>>,
    /// Another process may have it too, so closing it would not take it out of that set.
    is_shared: bool,
}

impl BackendSocket {
    fn new(socket: Socket) -> Self {
        Self { socket: Arc::new(socket), watcher: None, is_shared: false }
    }

    /// For a socket that has come from another process.
    pub fn shared(fd: OwnedFd) -> Self {
        Self { socket: Arc::new(fd.into()), watcher: None, is_shared: true }
    }

    /// Returns the socket, to be sent to another process.
    pub fn share(&mut self) -> Arc<Socket> {
        self.is_shared = true;
        self.socket.clone()
    }

    #[inline]
    pub fn watch(&mut self, poller: &Arc<OwnedFd>, token: u64) -> io::Result<()> {
        if self.watcher.is_none() {
            epoll::add(poller, &self.socket, EventData::new_u64(token), EventFlags::IN)?;
            self.watcher = Some(poller.clone());
        }
        Ok(())
    }

    pub fn unwatch(&mut self) {
        if let Some(poller) = self.watcher.take() {
            epoll::delete(poller, &self.socket).ok();
        }
    }

    /// Whether a reply or a refusal waits, whose event has not been served yet.
    pub fn has_unread(&self) -> bool {
        use rustix::event::{PollFd, PollFlags, Timespec, poll};
        let mut socket = [PollFd::new(&self.socket, PollFlags::IN)];
        poll(&mut socket, Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
    }
}

impl Drop for BackendSocket {
    #[inline]
    fn drop(&mut self) {
        if self.is_shared {
            self.unwatch();
        }
    }
}
