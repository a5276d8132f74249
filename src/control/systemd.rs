//! Telling systemd what happens. Without systemd, all of this does nothing.

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixDatagram;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use rustix::io::retry_on_intr;
use rustix::net::{
    SendAncillaryBuffer, SendAncillaryMessage, SendFlags, SocketAddrUnix, sendmsg_addr,
};
use sd_notify::NotifyState::{self, FdName, FdStore, FdStoreRemove, Status};
use socket2::Socket;
use tokio::time::{sleep, timeout};
use tracing::{error, warn};

use crate::config::Endpoint;
use crate::log::REPEATS;
use crate::placement::md5;
use crate::proxy::Workers;
use crate::report::{Running, Shared};
use crate::text::count;

const NOTIFY_SOCKET: &str = "NOTIFY_SOCKET";
const STATUS_INTERVAL: Duration = Duration::from_secs(5);
/// systemd takes no message longer than a page.
const MAX_STATUS_LEN: usize = 400;
const MAX_STORED_AT_ONCE: usize = 64;

pub fn is_present() -> bool {
    std::env::var_os(NOTIFY_SOCKET).is_some()
}

fn notify(states: &[NotifyState]) {
    notify_with_fds(states, &[]);
}

fn notify_with_fds(states: &[NotifyState], fds: &[BorrowedFd]) {
    let Some(address) = std::env::var_os(NOTIFY_SOCKET) else { return };
    let message: String = states.iter().map(|state| format!("{state}\n")).collect();
    if let Err(error) = send(address.as_bytes(), &message, fds) {
        warn!(target: REPEATS, %error, "cannot notify systemd");
    }
}

/// `sd_notify` would take an abstract address for a path.
fn send(address: &[u8], message: &str, fds: &[BorrowedFd]) -> io::Result<()> {
    let address = match address.strip_prefix(b"@") {
        Some(name) => SocketAddrUnix::new_abstract_name(name)?,
        None => SocketAddrUnix::new(address)?,
    };
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_STORED_AT_ONCE))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !fds.is_empty() && !control.push(SendAncillaryMessage::ScmRights(fds)) {
        return Err(io::Error::other("too many descriptors for one message"));
    }
    let socket = notify_socket()?;
    let text = [IoSlice::new(message.as_bytes())];
    retry_on_intr(|| sendmsg_addr(socket, &address, &text, &mut control, SendFlags::NOSIGNAL))?;
    Ok(())
}

/// It is kept, so that systemd also hears from a process that is out of descriptors.
fn notify_socket() -> io::Result<&'static UnixDatagram> {
    static SOCKET: OnceLock<UnixDatagram> = OnceLock::new();
    match SOCKET.get() {
        Some(socket) => Ok(socket),
        None => UnixDatagram::unbound().map(|socket| SOCKET.get_or_init(|| socket)),
    }
}

pub fn ready(running: &Running) {
    if is_present() {
        notify(&[NotifyState::Ready, Status(&status_line(running))]);
    }
}

/// [`ready`] must follow, also after a rejected file.
pub fn reloading() {
    if let Ok(now) = NotifyState::monotonic_usec_now() {
        notify(&[NotifyState::Reloading, now]);
    }
}

/// The unit's own limit on a stop is extended to what `shutdown_timeout` needs.
pub fn stopping(time_needed: Duration) {
    let extension = format!("EXTEND_TIMEOUT_USEC={}", time_needed.as_micros());
    notify(&[NotifyState::Stopping, NotifyState::Custom(&extension)]);
}

pub fn set_main_process(pid: u32) {
    notify(&[NotifyState::MainPid(pid)]);
}

/// A name may hold no colon, so an address cannot be one.
pub fn store_name(endpoint: &Endpoint) -> String {
    format!("ringway-{:032x}", u128::from_le_bytes(md5(endpoint.to_string().as_bytes())))
}

/// systemd passes over sockets that it already holds.
pub fn store(endpoint: &Endpoint, sockets: &[Arc<Socket>]) {
    if !is_present() {
        return;
    }
    for sockets in sockets.chunks(MAX_STORED_AT_ONCE) {
        let fds: Vec<_> = sockets.iter().map(|socket| socket.as_fd()).collect();
        notify_with_fds(&[FdStore, FdName(&store_name(endpoint))], &fds);
    }
}

pub fn forget(endpoint: &Endpoint) {
    notify(&[FdStoreRemove, FdName(&store_name(endpoint))]);
}

/// Keeps the status line fresh, and feeds the watchdog for as long as every worker answers.
pub async fn feed_watchdog(running: Shared, workers: Workers) {
    let watchdog = sd_notify::watchdog_enabled();
    let interval = watchdog.map_or(STATUS_INTERVAL, |limit| STATUS_INTERVAL.min(limit / 3));
    while is_present() {
        let alive = timeout(interval, workers.ping()).await == Ok(true);
        let line = status_line(&running.load());
        if !alive {
            error!(target: REPEATS, "a worker does not answer");
        } else if watchdog.is_some() {
            notify(&[NotifyState::Watchdog, Status(&line)]);
        } else {
            notify(&[Status(&line)]);
        }
        sleep(interval).await;
    }
}

fn status_line(running: &Running) -> String {
    let mut up = 0;
    let mut all = 0;
    for pool in running.pools.current.values() {
        up += pool.serving();
        all += pool.member_count();
    }
    let generation = running.history.generation;
    let connections = count(running.connections(), "connection");
    let mut line = format!("generation {generation}, {connections}, {up} of {all} backends up");
    if let Some(error) = &running.history.last_reload.error {
        line = format!("{line}; last reload rejected: {}", error.replace('\n', " "));
    }
    line.truncate(line.floor_char_boundary(MAX_STATUS_LEN));
    line
}
