//! Getting a session a backend, and another one when that refuses or goes down.

use std::io;
use std::sync::Arc;

use super::refusal::warn_of_refusal;
use super::{EndReason, REFUSAL_TIME, REPLY_TIME, Session, SessionContext, SessionStep};
use crate::clock::Time;
use crate::config::Protocol;
use crate::net::dial::{self, Blame};
use crate::pool::{Client, Evidence, Lease, Pool};
use crate::proxy::close::Refusal;
use crate::proxy::drop_reason::DropReason;
use crate::proxy::search::{DialError, Search, SearchStep, kept_port_address};
use crate::proxy::udp::held::HeldDatagrams;
use crate::proxy::udp::link::{self, BackendRefusal, Dialed, Link};
use crate::proxy::udp::source_ports;

/// What a session has until a backend has taken its first datagrams.
pub struct Pending {
    pub search: Search,
    pub held: HeldDatagrams,
    /// When the first of `held` came, or was last sent.
    pub held_since: Time,
    /// The end of the wait in the queue, or for a refusal.
    pub deadline: Time,
}

impl Pending {
    pub fn new(pool: Arc<Pool>, now: Time) -> Box<Self> {
        Box::new(Self {
            deadline: now + pool.settings().connect_timeout.0,
            search: Search::new(pool, Client::new(now), now),
            held: HeldDatagrams::default(),
            held_since: now,
        })
    }

    pub fn has_had_time_to_refuse(&self, now: Time) -> bool {
        now >= self.held_since + REFUSAL_TIME
    }
}

impl Session {
    /// Takes datagrams for a session that is not established.
    pub(super) fn hold<'a>(
        &mut self,
        datagrams: impl ExactSizeIterator<Item = &'a [u8]>,
        now: Time,
    ) -> SessionStep {
        let pending = match &mut self.pending {
            Some(pending) => pending,
            None => {
                let routes = self.admission.listener.routes();
                let Some(pool) = routes.default_pool() else {
                    let loss = DropReason::Refused(Refusal::NoRoute);
                    self.listener().count_drops(loss, datagrams.len() as u64);
                    return self.give_up(loss);
                };
                self.pending.insert(Pending::new(pool.clone(), now))
            }
        };
        if self.link.is_none() && pending.held.is_empty() {
            self.started_at = now;
        }
        // Those have not been refused, so sending them again would double them.
        if self.link.is_some() && pending.has_had_time_to_refuse(now) {
            pending.held = HeldDatagrams::default();
            pending.held_since = now;
        }
        pending.held.extend(datagrams);
        Ok(())
    }

    /// Sends what is held, to one backend after another, until it has to wait.
    pub(super) fn pursue_backend(&mut self, context: &SessionContext) -> SessionStep {
        let now = context.now;
        while let Some(pending) = &mut self.pending {
            let listener = &self.admission.listener;
            match &mut self.link {
                Some(link) => {
                    let sent = link.send(&mut pending.held.unsent(), &self.flow, listener);
                    if let Err(refusal) = sent {
                        self.refused_by_backend(&refusal, now)?;
                        continue;
                    }
                    pending.held.mark_sent();
                    pending.held.trim();
                    if now >= pending.deadline && link.socket.has_unread() {
                        pending.deadline = now + REFUSAL_TIME;
                    } else if now >= pending.deadline {
                        self.establish(self.meaning_of_silence(), now);
                    }
                    break;
                }
                // It only knows which backend to avoid, and that is soon out of date.
                None if pending.held.is_empty() => {
                    if now >= pending.deadline || pending.search.is_queued() {
                        self.pending = None;
                    }
                    break;
                }
                None => match pending.search.acquire(Some(self.key.bytes()), context.waker, now) {
                    Ok(SearchStep::Backend(lease)) => self.dial(lease, now)?,
                    Ok(SearchStep::WaitUntil(deadline)) => {
                        pending.deadline = deadline;
                        let lost = pending.held.trim();
                        listener.count_drops(DropReason::HoldFull, lost);
                        if !pending.held.is_empty() {
                            break;
                        }
                    }
                    Err(why) => self.give_up(DropReason::Refused(why.into()))?,
                },
            }
        }
        Ok(())
    }

    pub(super) fn dial(&mut self, lease: Lease, now: Time) -> SessionStep {
        let timeout = lease.pool().settings().connect_timeout.0;
        let patience = match self.replies() {
            None => timeout,
            Some(0) => timeout.min(REFUSAL_TIME),
            Some(_) => timeout.max(REPLY_TIME),
        };
        if let Some(pending) = &mut self.pending {
            pending.deadline = now + patience;
            pending.held_since = now;
        }
        match link::dial(&lease, &self.flow) {
            Ok(Dialed { socket, state }) => {
                self.link = Some(Link { lease, socket, state });
                Ok(())
            }
            Err(error) if dial::blame(&error) == Blame::Backend => self.fail(lease, &error, now),
            // Another backend would take a socket too.
            Err(_) => {
                source_ports::note_shortage(now);
                self.give_up(DropReason::NoSocket)
            }
        }
    }

    /// Its socket has had an error from the network, mostly "port unreachable".
    pub(super) fn refused_by_backend(
        &mut self,
        refusal: &BackendRefusal,
        now: Time,
    ) -> SessionStep {
        let lost = match &mut self.pending {
            Some(pending) => pending.held.rewind(),
            None => {
                self.log_backend(EndReason::Unreachable, now);
                refusal.datagrams
            }
        };
        self.listener().count_drops(DropReason::Unreachable, lost);
        let Some(mut link) = self.link.take() else { return Ok(()) };
        // The kernel reports an error ahead of the replies that came before it.
        link.discard_unread(self.listener());
        let Link { lease, socket, .. } = link;
        drop(socket);
        self.fail(lease, &refusal.error, now)
    }

    fn fail(&mut self, lease: Lease, error: &io::Error, now: Time) -> SessionStep {
        let kept_address = kept_port_address(&lease, || Some(self.flow.local().port()));
        let failed = DialError { protocol: Protocol::Udp, error, kept_address };
        let pending = self.pending.get_or_insert_with(|| Pending::new(lease.pool().clone(), now));
        let Err(why) = pending.search.fail(lease, failed, &self.admission.listener, now) else {
            return Ok(());
        };
        if self.holds_datagrams() {
            return self.give_up(DropReason::Refused(why.into()));
        }
        self.pending = None;
        Ok(())
    }

    /// Drops what is held. A session that has been established stays, for its key's sake.
    fn give_up(&mut self, loss: DropReason) -> SessionStep {
        let count = self.pending.as_ref().map_or(0, |pending| pending.held.unsent().len());
        self.listener().count_drops(loss, count as u64);
        if let DropReason::Refused(refusal) = loss {
            self.listener().count(|stats| *stats.refused.entry(refusal).or_default() += 1);
        }
        warn_of_refusal(&self.flow, self.listener(), loss);
        if self.has_had_backend {
            self.pending = None;
            return Ok(());
        }
        if let Some(pending) = &mut self.pending {
            pending.held = HeldDatagrams::default();
        }
        Err(EndReason::Refused(loss))
    }

    /// Ends the search, if there is one, at the backend that the session is linked to.
    #[inline]
    pub(super) fn establish(&mut self, evidence: Evidence, now: Time) {
        if let Some(link) = &mut self.link
            && let Some(pending) = self.pending.take()
        {
            pending.search.succeed(&mut link.lease, evidence, &self.admission.listener, now);
            self.has_had_backend = true;
            self.is_copied = false;
        }
    }
}
