//! Finding a backend, for a TCP connection and a UDP session alike.
//!
//! The caller asks [`Search::acquire`] for a lease and dials its backend. It then reports either
//! [`Search::succeed`] or [`Search::fail`], and after a failure it asks again. The two protocols
//! differ only in what counts as an answer, which the pool's [`Evidence`] states.

use std::io;
use std::sync::Arc;
use std::task::Waker;

use tracing::warn;

use super::listener::Listener;
use crate::clock::Time;
use crate::config::{Endpoint, Protocol};
use crate::log::REPEATS;
use crate::net::dial::{self, Blame};
use crate::pool::{
    Acquired, Cause, Client, Evidence, Failure, Lease, Pool, Ticket, Unavailable, Why,
};
use crate::text::reason;
use crate::tls::HandshakeError;

pub struct Search {
    pub pool: Arc<Pool>,
    /// What the pool knows of this client, such as the backends that have failed it.
    pub client: Client,
    /// When the current attempt began.
    pub dialed_at: Time,
    ticket: Option<Ticket>,
}

pub enum SearchStep {
    Backend(Lease),
    /// Ask again at that time, or when the pool's queue calls the waker.
    WaitUntil(Time),
}

/// An attempt that has failed.
pub struct DialError<'a> {
    pub protocol: Protocol,
    pub error: &'a io::Error,
    /// What [`kept_port_address`] gave, if that was dialled.
    pub kept_address: Option<Endpoint>,
}

impl Search {
    pub fn new(pool: Arc<Pool>, client: Client, dialed_at: Time) -> Self {
        Self { pool, client, dialed_at, ticket: None }
    }

    /// Takes room on a backend, or else takes or keeps a place in the pool's queue.
    #[inline]
    pub fn acquire(
        &mut self,
        key: Option<&[u8]>,
        waker: &dyn Fn() -> Waker,
        now: Time,
    ) -> Result<SearchStep, Unavailable> {
        let lease = if let Some(ticket) = &mut self.ticket {
            let Some(outcome) = ticket.poll(now) else {
                return Ok(SearchStep::WaitUntil(ticket.deadline));
            };
            self.ticket = None;
            outcome?
        } else if now < self.client.resumes_at {
            return Ok(SearchStep::WaitUntil(self.client.resumes_at));
        } else {
            match self.pool.acquire(key, &mut self.client, waker, now)? {
                Acquired::Lease(lease) => lease,
                Acquired::Ticket(ticket) => {
                    return Ok(SearchStep::WaitUntil(self.ticket.insert(ticket).deadline));
                }
            }
        };
        self.dialed_at = now;
        Ok(SearchStep::Backend(lease))
    }

    pub fn is_queued(&self) -> bool {
        self.ticket.is_some()
    }

    pub fn leave_queue(&mut self) {
        self.ticket = None;
    }

    /// An upgrade does not hand tickets over. The client's time of arrival gives it the same place.
    pub fn rejoin_queue(&mut self, key: Option<&[u8]>, waker: Waker, deadline: Time) {
        self.ticket = Some(self.pool.rejoin_queue(key, &mut self.client, waker, deadline));
    }

    /// Tells the pool and the listener's counters that the client stays on this backend.
    #[inline]
    pub fn succeed(&self, lease: &mut Lease, evidence: Evidence, listener: &Listener, now: Time) {
        lease.settle(evidence, self.dialed_at, now);
        match lease.why() {
            Why::Spilled => listener.count(|stats| stats.spills += 1),
            Why::FailedOver => listener.count(|stats| stats.failovers += 1),
            _ => {}
        }
    }

    /// Logs and counts a failed attempt, and tells the pool. `Ok` if the client may try again.
    pub fn fail(
        &mut self,
        lease: Lease,
        failed: DialError,
        listener: &Listener,
        now: Time,
    ) -> Result<(), Unavailable> {
        let reason = reason(failed.error);
        let pool = &**lease.pool().name();
        let backend = &*lease.backend_name();
        let protocol = (failed.protocol == Protocol::Udp).then_some("udp");
        let address = failed.kept_address.as_ref().map(ToString::to_string);
        warn!(target: REPEATS, pool, backend, protocol, address, reason, "cannot connect");
        listener.count(|stats| stats.connect_failures += 1);

        let failure = Failure { cause: failed.cause(), reason: &reason, dialed_at: self.dialed_at };
        lease.failed(failure, &mut self.client, now)
    }
}

impl DialError<'_> {
    /// A client must not get a backend ejected by choosing a closed or firewalled port, nor by
    /// asking for a server name or an ALPN protocol that the backend lacks.
    fn cause(&self) -> Cause {
        let is_clients_port = self.kept_address.is_some();
        let is_timeout = self.error.kind() == io::ErrorKind::TimedOut;
        let of_tls = self.error.get_ref().and_then(|inner| inner.downcast_ref::<HandshakeError>());
        match dial::blame(self.error) {
            _ if of_tls.is_some_and(HandshakeError::is_clients_doing) => Cause::NotItsFault,
            // That port's backlog may be full.
            Blame::Backend if is_clients_port && is_timeout => Cause::Busy,
            Blame::Backend if is_clients_port => Cause::NotItsFault,
            Blame::Backend if self.protocol == Protocol::Udp => Cause::DatagramRefused,
            Blame::Backend if is_timeout => Cause::TimedOut,
            Blame::Backend => Cause::Refused,
            Blame::Busy => Cause::Busy,
            Blame::NoPort => Cause::NotItsFault,
        }
    }
}

/// The backend's address at the port that the client dialled, if the pool has `keep_port` and that
/// is not the backend's own port. Finding the client's port may take a system call.
#[inline]
pub fn kept_port_address(
    lease: &Lease,
    dialed_port: impl FnOnce() -> Option<u16>,
) -> Option<Endpoint> {
    if !lease.pool().settings().keep_port {
        return None;
    }
    let port = dialed_port().filter(|port| *port > 0)?;
    let own = &lease.backend().address;
    Some(own.at_port(port)).filter(|moved| moved != own)
}
