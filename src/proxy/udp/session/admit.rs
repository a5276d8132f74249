//! The start of a session: whether its client may come in, and what its key is.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::refusal::count_refusal;
use super::{Pending, Session};
use crate::clock::Time;
use crate::config::{self, OnMissing};
use crate::preread::first_line;
use crate::proxy::close::Refusal;
use crate::proxy::descriptors::CountedSession;
use crate::proxy::drop_reason::DropReason;
use crate::proxy::key::ClientKey;
use crate::proxy::listener::{Admission, Listener, Routes};
use crate::proxy::udp::{Flow, source_ports};

pub struct NewSession<'a> {
    pub session: Session,
    /// What the backend is to get of the first datagram. `None` if all of it is stripped.
    pub first: Option<&'a [u8]>,
}

/// Where one datagram belongs among the sessions of its client's socket.
pub struct Lane {
    pub number: u32,
    /// How many of its first bytes the backend is not to get.
    pub stripped: usize,
}

impl Lane {
    /// With `udp.replies`, a client cannot know when its session ends. So each datagram goes by its
    /// own first line, and a client has a session for each key. `None` for other listeners, and for
    /// a datagram that is only a key, which is meant for the datagrams that follow it.
    #[inline]
    pub fn of(datagram: &[u8], listener: &Listener) -> Option<Self> {
        let routes = listener.routes();
        let settings = &routes.settings;
        if settings.key.is_address() || settings.udp.replies.is_none() {
            return None;
        }
        let max_bytes = settings.preread.max_bytes.0;
        let Some(line) = first_line::in_datagram(datagram, max_bytes, settings.first_line.rule())
        else {
            return Some(Self { number: 0, stripped: 0 });
        };
        let stripped = if settings.first_line.strip { line.length } else { 0 };
        (stripped < datagram.len()).then(|| Self { number: crc32fast::hash(line.token), stripped })
    }
}

impl Session {
    /// The error has been counted, as the loss of `datagram`.
    pub fn admit<'a>(
        flow: Flow,
        datagram: &'a [u8],
        listener: &Arc<Listener>,
        now: Time,
    ) -> Result<NewSession<'a>, DropReason> {
        let admit = AssertUnwindSafe(|| Self::try_admit(flow, datagram, listener, now));
        catch_unwind(admit)
            .unwrap_or(Err(DropReason::SessionEnded))
            .inspect_err(|&loss| count_refusal(listener, loss, 1))
    }

    /// Between backends, takes the listener and the pool that its address has now. After a reload
    /// the old pool may have no backend left, and nothing would tell the client to start again.
    #[inline]
    pub(super) fn follow_address(
        &mut self,
        listener: &Arc<Listener>,
        now: Time,
    ) -> Result<(), DropReason> {
        if !self.is_between_backends() {
            return Ok(());
        }
        if !Arc::ptr_eq(listener, self.listener()) {
            self.admission = enter(listener, &listener.routes().settings, &self.flow, now)?;
        }
        if let Some(pending) = &self.pending
            && !listener.routes().pools.values().any(|pool| Arc::ptr_eq(pool, &pending.search.pool))
        {
            self.pending = None;
        }
        Ok(())
    }

    /// A reload may give the name of its listener to one for TCP, by whose settings it might never
    /// end. It then counts as a session of `heir`, which has its address, whatever the limits.
    pub fn leave_tcp_listener(&mut self, heir: &Arc<Listener>) {
        if !self.listener().routes().settings.is_udp() {
            self.admission = Admission::restore(heir.clone(), Some(self.flow.client().ip()));
            self.is_copied = false;
        }
    }

    fn try_admit<'a>(
        flow: Flow,
        datagram: &'a [u8],
        listener: &Arc<Listener>,
        now: Time,
    ) -> Result<NewSession<'a>, DropReason> {
        let routes = listener.routes();
        let settings = &routes.settings;
        let descriptor = reserve_socket(&routes, now)?;
        let admission = enter(listener, settings, &flow, now)?;
        let Keyed { key, rest } = find_key(&flow, datagram, settings)?;
        Ok(NewSession { session: Self::new(flow, key, admission, descriptor, now), first: rest })
    }

    /// A session for the same client and key, with a backend that is chosen afresh. `None` if a
    /// limit or a full pool would keep it from being served at once.
    pub fn successor(&self, listener: &Arc<Listener>, now: Time) -> Option<Self> {
        let routes = listener.routes();
        let descriptor = reserve_socket(&routes, now).ok()?;
        let admission = enter(listener, &routes.settings, &self.flow, now).ok()?;
        let lease = routes.default_pool()?.try_acquire(self.key.bytes(), now)?;
        let mut successor = Self::new(self.flow, self.key.clone(), admission, descriptor, now);
        successor.pending = Some(Pending::new(lease.pool().clone(), now));
        successor.dial(lease, now).ok()?;
        Some(successor)
    }

    fn new(
        flow: Flow,
        key: ClientKey,
        admission: Admission,
        descriptor: CountedSession,
        now: Time,
    ) -> Self {
        Self {
            flow,
            deadline: Time::NEVER,
            is_copied: false,
            admission,
            key,
            link: None,
            pending: None,
            is_set_aside: false,
            has_had_backend: false,
            started_at: now,
            active_at: now,
            _descriptor: descriptor,
        }
    }
}

fn reserve_socket(routes: &Routes, now: Time) -> Result<CountedSession, DropReason> {
    let sources = || routes.pools.values().map(|pool| pool.settings().source.len()).sum();
    if !source_ports::has_room(sources, now) {
        return Err(DropReason::NoSocket);
    }
    CountedSession::if_room().ok_or(DropReason::NoSocket)
}

/// A session's key, and what `strip` leaves of its first datagram.
struct Keyed<'a> {
    key: ClientKey,
    rest: Option<&'a [u8]>,
}

fn find_key<'a>(
    flow: &Flow,
    datagram: &'a [u8],
    settings: &config::Listener,
) -> Result<Keyed<'a>, DropReason> {
    let by_address = |kind| {
        let key = ClientKey { bytes: settings.address_key(flow.client()).into(), kind };
        Keyed { key, rest: Some(datagram) }
    };
    if settings.key.is_address() {
        return Ok(by_address(settings.key));
    }
    let max_bytes = settings.preread.max_bytes.0;
    let Some(line) = first_line::in_datagram(datagram, max_bytes, settings.first_line.rule())
    else {
        if settings.preread.on_missing == OnMissing::Reject {
            return Err(DropReason::Refused(Refusal::NoKey));
        }
        return Ok(by_address(config::Key::ClientIp));
    };
    let rest = match settings.first_line.strip {
        true => Some(&datagram[line.length..]).filter(|rest| !rest.is_empty()),
        false => Some(datagram),
    };
    Ok(Keyed { key: ClientKey { bytes: line.token.into(), kind: settings.key }, rest })
}

/// Applies a listener's rules and limits.
fn enter(
    listener: &Arc<Listener>,
    settings: &config::Listener,
    flow: &Flow,
    now: Time,
) -> Result<Admission, DropReason> {
    let mut admission = Admission::new(listener.clone());
    admission.enter(settings).map_err(DropReason::Refused)?;
    admission.identify(Some(flow.client().ip()), settings, now).map_err(DropReason::Refused)?;
    Ok(admission)
}
