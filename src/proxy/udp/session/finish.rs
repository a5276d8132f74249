//! The end of a session, or of its time on one backend: what is counted and logged.

use serde::Serialize;

use super::Session;
use crate::clock::Time;
use crate::config::Protocol;
use crate::log;
use crate::pool::Evidence;
use crate::proxy::close::Party;
use crate::proxy::drop_reason::DropReason;
use crate::proxy::record::{BothWays, ClientRecord};
use crate::proxy::udp::link::{Link, LinkState};
use crate::text::word;

/// Why a session ended, or left its backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum EndReason {
    /// By `udp.replies`.
    Done,
    IdleTimeout,
    /// A reload has taken away the address that its client sends to.
    AddressRemoved,
    Shutdown,
    InternalError,

    BackendDown,
    /// Its backend is leaving the pool, is not checked, and has stopped replying.
    Unanswered,
    Unreachable,
    /// By `on_down` or `drain_timeout`.
    Evicted,
    Rebalanced,

    #[serde(untagged)]
    Refused(DropReason),
}

impl Session {
    /// Nothing would tell the client to start again, so the session stays, with its key.
    pub fn leave_backend(&mut self, end: EndReason, now: Time) {
        self.close_link(end, now);
        self.pending = None;
        self.has_had_backend = true;
        self.is_copied = false;
    }

    pub fn finish(mut self, end: EndReason, now: Time) {
        let unsent = self.pending.as_ref().map_or(0, |pending| pending.held.unsent().len());
        self.listener().count_drops(DropReason::SessionEnded, unsent as u64);
        if self.link.is_some() {
            self.close_link(end, now);
        } else if !self.has_had_backend {
            self.log_backend(end, now);
        }
    }

    fn close_link(&mut self, end: EndReason, now: Time) {
        let has_waited_in_vain = end == EndReason::IdleTimeout && self.awaits_replies();
        let evidence =
            if has_waited_in_vain { self.meaning_of_silence() } else { Evidence::Inconclusive };
        if let Some((link, pending)) = self.link.as_mut().zip(self.pending.as_ref()) {
            link.lease.settle(evidence, pending.search.dialed_at, now);
        }
        self.log_backend(end, now);
        let Some(mut link) = self.link.take() else { return };
        // Before these two, the socket has just been found empty.
        if !matches!(end, EndReason::Done | EndReason::IdleTimeout) {
            link.discard_unread(self.listener());
        }
        let Link { lease, state, .. } = link;
        if state.received.datagrams == 0 && self.replies() != Some(0) {
            lease.count(|stats| stats.unanswered += 1);
        }
        lease.release(now);
    }

    /// The access log has a line for each backend that a session has had.
    pub(super) fn log_backend(&self, end: EndReason, now: Time) {
        if let Some(line) = log::access_line() {
            let closed_by = (end == EndReason::Unreachable).then_some(Party::Backend);
            self.record(now).log(line, closed_by, word(end));
        }
    }

    /// Its counts and its duration are those of its time on its present backend.
    pub fn record(&self, now: Time) -> ClientRecord<'_> {
        let lease = self.link.as_ref().map(|link| &link.lease);
        let searched = self.pending.as_ref().map(|pending| &pending.search.pool);
        let LinkState { sent, received, .. } =
            self.link.as_ref().map(|link| link.state).unwrap_or_default();
        ClientRecord {
            key: Some(&self.key),
            pool: lease.map(|lease| lease.pool()).or(searched).map(|pool| &**pool),
            lease,
            bytes: Some(BothWays { from_client: sent.bytes, to_client: received.bytes }),
            datagrams: Some(BothWays {
                from_client: sent.datagrams,
                to_client: received.datagrams,
            }),
            duration: Some(now - self.started_at),
            ..ClientRecord::new(&self.listener().name, Protocol::Udp, Some(self.flow.client()))
        }
    }
}
