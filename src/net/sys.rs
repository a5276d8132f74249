//! The few system calls that no crate offers safely.

#![allow(unsafe_code)]

pub mod datagram;
pub mod memory;

use std::ffi::{CStr, CString};
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// Since Linux 6.15. The `libc` crate does not have it yet.
const TCP_RTO_MAX_MS: libc::c_int = 44;
/// `FIN_WAIT1`, `LAST_ACK` and `CLOSING`: the end of the stream has not been acknowledged.
const ENDING_STATES: [u8; 3] = [4, 9, 11];

/// Sets `IP_BIND_ADDRESS_NO_PORT`, which serves IPv6 too.
pub fn defer_port_choice(socket: impl AsFd) -> io::Result<()> {
    set_option(socket, libc::IPPROTO_IP, libc::IP_BIND_ADDRESS_NO_PORT, 1)
}

/// Bounds the wait between retransmissions, and between probes of a closed window.
pub fn limit_backoff(socket: impl AsFd, longest: Duration) -> io::Result<()> {
    let milliseconds = longest.as_millis().clamp(1_000, 120_000);
    set_option(socket, libc::IPPROTO_TCP, TCP_RTO_MAX_MS, milliseconds as libc::c_int)
}

fn set_option(
    socket: impl AsFd,
    level: libc::c_int,
    name: libc::c_int,
    value: libc::c_int,
) -> io::Result<()> {
    let fd = socket.as_fd().as_raw_fd();
    let length = size_of_val(&value) as libc::socklen_t;
    // SAFETY: the descriptor is open, and the pointer and length describe `value`.
    let result = unsafe { libc::setsockopt(fd, level, name, (&raw const value).cast(), length) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

fn tcp_info(socket: impl AsFd) -> Option<libc::tcp_info> {
    // SAFETY: it holds only integers, for which zero is a value.
    let mut info: libc::tcp_info = unsafe { std::mem::zeroed() };
    let fd = socket.as_fd().as_raw_fd();
    let mut length = size_of_val(&info) as libc::socklen_t;
    // SAFETY: the descriptor is open, and the pointer and length describe `info`.
    let result = unsafe {
        libc::getsockopt(fd, libc::IPPROTO_TCP, libc::TCP_INFO, (&raw mut info).cast(), &mut length)
    };
    (result == 0).then_some(info)
}

/// How long ago a TCP socket last sent bytes to a peer that still answers.
pub fn since_last_delivery(socket: impl AsFd) -> Option<Duration> {
    let info = tcp_info(socket)?;
    let milliseconds = info.tcpi_last_data_sent.max(info.tcpi_last_ack_recv);
    Some(Duration::from_millis(milliseconds.into()))
}

/// How many clients wait to be accepted on a listening TCP socket.
pub fn accept_queue_length(socket: impl AsFd) -> u32 {
    tcp_info(socket).map_or(0, |info| info.tcpi_unacked)
}

/// How far a TCP socket has got with the bytes that it was given.
#[derive(Clone, Copy, Debug, Default)]
pub struct Delivery {
    /// Since any packet came from the peer.
    pub silence: Duration,
    /// An end of stream does not count.
    pub since_last_send: Duration,
    pub round_trip: Duration,
    /// Some bytes have been sent, and not acknowledged.
    pub is_in_flight: bool,
    /// Some bytes have not been sent yet.
    pub has_unsent: bool,
    pub unanswered_probes: u8,
    /// How often the end of the stream has been sent again, if it alone is in flight.
    pub repeats_of_end: u8,
}

pub fn delivery(socket: impl AsFd) -> Option<Delivery> {
    let info = tcp_info(socket)?;
    let has_ended = ENDING_STATES.contains(&info.tcpi_state) && info.tcpi_notsent_bytes == 0;
    let silence = info.tcpi_last_ack_recv.min(info.tcpi_last_data_recv);
    Some(Delivery {
        silence: Duration::from_millis(silence.into()),
        since_last_send: Duration::from_millis(info.tcpi_last_data_sent.into()),
        round_trip: Duration::from_micros(info.tcpi_rtt.into()),
        is_in_flight: info.tcpi_unacked > 0,
        has_unsent: info.tcpi_notsent_bytes > 0,
        unanswered_probes: info.tcpi_probes,
        repeats_of_end: if has_ended && info.tcpi_unacked == 1 { info.tcpi_retransmits } else { 0 },
    })
}

/// Has the current tokio runtime watch a descriptor.
pub fn watch<T>(owner: T, interest: Interest) -> io::Result<AsyncFd<T>>
where
    T: AsRawFd + Into<OwnedFd>,
{
    // SAFETY: what converts into an `OwnedFd` owns its descriptor, and keeps it open for as long
    // as the result lives. No caller swaps it for another.
    Ok(unsafe { AsyncFd::register_with_interest(owner, interest) }?)
}

/// A descriptor that systemd passed to this process.
pub struct Passed {
    pub fd: OwnedFd,
    pub name: String,
}

/// Call it before anything is opened. Only the first call returns any.
pub fn take_passed_descriptors() -> Vec<Passed> {
    static TAKEN: AtomicBool = AtomicBool::new(false);
    if TAKEN.swap(true, Ordering::Relaxed) {
        return Vec::new();
    }
    let passed = sd_notify::listen_fds_with_names().into_iter().flatten();
    // SAFETY: they are open and were passed to this very process, as `sd_notify` has checked;
    // nothing else here claims them, and `TAKEN` lets this happen once.
    passed.map(|(fd, name)| Passed { fd: unsafe { OwnedFd::from_raw_fd(fd) }, name }).collect()
}

/// What the C library knows of a host.
pub struct HostEntry {
    /// Its own name, after the search list and aliases.
    pub canonical: String,
    /// Each has port 0.
    pub addresses: Vec<SocketAddr>,
}

pub enum LookupError {
    NotFound,
    Failed(io::Error),
}

/// Calls `getaddrinfo` as `getent ahosts` does. It blocks for as long as DNS takes.
pub fn look_up_host(name: &str) -> Result<HostEntry, LookupError> {
    let name = CString::new(name).map_err(|_| LookupError::NotFound)?;
    // SAFETY: it holds only integers and raw pointers, for which zero is a value.
    let mut hints: libc::addrinfo = unsafe { std::mem::zeroed() };
    hints.ai_socktype = libc::SOCK_STREAM;
    hints.ai_flags = libc::AI_ADDRCONFIG | libc::AI_V4MAPPED | libc::AI_CANONNAME;
    let mut list = std::ptr::null_mut();
    // SAFETY: the name ends in a zero, the service may be null, and the rest outlive the call.
    match unsafe { libc::getaddrinfo(name.as_ptr(), std::ptr::null(), &hints, &mut list) } {
        0 => {}
        libc::EAI_NONAME | libc::EAI_NODATA => return Err(LookupError::NotFound),
        libc::EAI_SYSTEM => return Err(LookupError::Failed(io::Error::last_os_error())),
        _ => return Err(LookupError::Failed(io::Error::other("this machine's resolver failed"))),
    }

    let mut entry = HostEntry { canonical: String::new(), addresses: Vec::new() };
    let mut next = list;
    // SAFETY: each node is null or valid until the list is freed.
    while let Some(node) = unsafe { next.as_ref() } {
        if !node.ai_canonname.is_null() {
            // SAFETY: it points to a string that ends in a zero, and belongs to the list.
            entry.canonical = unsafe { CStr::from_ptr(node.ai_canonname) }.to_string_lossy().into();
        }
        // SAFETY: `getaddrinfo` made the node.
        entry.addresses.extend(unsafe { address_in(node) });
        next = node.ai_next;
    }
    // SAFETY: `getaddrinfo` made the list, and nothing points into it any more.
    unsafe { libc::freeaddrinfo(list) };
    Ok(entry)
}

/// # Safety
///
/// `ai_addr` must point to an address of the family in `ai_family`.
unsafe fn address_in(node: &libc::addrinfo) -> Option<SocketAddr> {
    match node.ai_family {
        libc::AF_INET => {
            // SAFETY: as the caller promises.
            let raw = unsafe { node.ai_addr.cast::<libc::sockaddr_in>().read_unaligned() };
            Some((Ipv4Addr::from(raw.sin_addr.s_addr.to_ne_bytes()), 0).into())
        }
        libc::AF_INET6 => {
            // SAFETY: as the caller promises.
            let raw = unsafe { node.ai_addr.cast::<libc::sockaddr_in6>().read_unaligned() };
            let ip = Ipv6Addr::from(raw.sin6_addr.s6_addr);
            Some(match ip.to_ipv4_mapped() {
                Some(ipv4) => (ipv4, 0).into(),
                None => SocketAddrV6::new(ip, 0, 0, raw.sin6_scope_id).into(),
            })
        }
        _ => None,
    }
}
