//! A session in the form that an upgrade hands over.

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use socket2::Socket;

use super::{Pending, Session};
use crate::clock::Time;
use crate::pool::{Pool, Restored, SavedClient, SavedEstablished, SavedLease};
use crate::proxy::descriptors::CountedSession;
use crate::proxy::listener::{Admission, Listener};
use crate::proxy::saved::SavedKey;
use crate::proxy::search::Search;
use crate::proxy::udp::SavedFlow;
use crate::proxy::udp::held::SavedDatagrams;
use crate::proxy::udp::link::{BackendSocket, DatagramCount, Link, LinkState};

/// If it has a link, that one's descriptor travels beside it.
#[derive(Serialize, Deserialize)]
pub struct SavedSession {
    listener: Arc<str>,
    flow: SavedFlow,
    key: SavedKey,
    has_had_backend: bool,
    started_at: Time,
    active_at: Time,
    #[serde(skip_serializing_if = "Option::is_none")]
    link: Option<SavedLink>,
    #[serde(skip_serializing_if = "Option::is_none")]
    search: Option<SavedSearch>,
}

#[derive(Serialize, Deserialize)]
struct SavedLink {
    pool: Arc<str>,
    lease: SavedGrant,
    state: SavedLinkState,
}

#[derive(Serialize, Deserialize)]
struct SavedLinkState {
    port: u16,
    sends_header: bool,
    kernel_drops: u32,
    #[serde(default)]
    unanswered_seconds: u8,
    sent: SavedCount,
    received: SavedCount,
}

#[derive(Serialize, Deserialize)]
struct SavedCount {
    datagrams: u64,
    bytes: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum SavedGrant {
    Established(SavedEstablished),
    /// It may be its backend's trial, and so can only follow its pool's state.
    Attempt(SavedLease),
}

#[derive(Serialize, Deserialize)]
struct SavedSearch {
    pool: Arc<str>,
    client: SavedClient,
    held: SavedDatagrams,
    held_since: Time,
    dialed_at: Time,
    deadline: Time,
}

impl Session {
    /// Whether it can be restored before its pool is.
    pub fn can_go_ahead(&self) -> bool {
        self.pending.is_none()
    }

    /// Adds its socket to `sockets`.
    pub fn save(&mut self, sockets: &mut Vec<Arc<Socket>>) -> SavedSession {
        let link = self.link.as_mut().map(|Link { lease, socket, state }| {
            sockets.push(socket.share());
            let grant = match self.pending {
                Some(_) => SavedGrant::Attempt(lease.save()),
                None => SavedGrant::Established(lease.save_established()),
            };
            SavedLink {
                pool: lease.pool().name().clone(),
                lease: grant,
                state: SavedLinkState::of(*state),
            }
        });
        let search = self.pending.as_ref().map(|pending| SavedSearch {
            pool: pending.search.pool.name().clone(),
            client: pending.search.client.save(),
            held: pending.held.save(),
            held_since: pending.held_since,
            dialed_at: pending.search.dialed_at,
            deadline: pending.deadline,
        });
        SavedSession {
            listener: self.listener().name.clone(),
            flow: SavedFlow::of(self.flow),
            key: SavedKey::of(&self.key),
            has_had_backend: self.has_had_backend,
            started_at: self.started_at,
            active_at: self.active_at,
            link,
            search,
        }
    }
}

impl SavedSession {
    /// Takes its descriptor from `fds`. `None` if something that it refers to is missing.
    pub fn restore(
        self,
        fds: &mut impl Iterator<Item = OwnedFd>,
        listeners: &HashMap<Arc<str>, Arc<Listener>>,
        pools: &HashMap<Arc<str>, Arc<Pool>>,
        restored: &HashMap<Arc<str>, Restored>,
        now: Time,
    ) -> Option<Session> {
        let listener = listeners.get(&self.listener)?.clone();
        let flow = self.flow.restore();
        let mut session = Session {
            flow,
            deadline: Time::NEVER,
            is_copied: false,
            admission: Admission::restore(listener, Some(flow.client().ip())),
            key: self.key.restore(),
            link: None,
            pending: None,
            is_set_aside: false,
            has_had_backend: self.has_had_backend,
            started_at: self.started_at,
            active_at: self.active_at,
            _descriptor: CountedSession::new(),
        };
        if let Some(SavedLink { pool, lease, state }) = self.link {
            let lease = match lease {
                SavedGrant::Established(hold) => pools.get(&pool)?.restore_established(hold),
                SavedGrant::Attempt(lease) => restored.get(&pool)?.lease(lease, now)?,
            };
            let socket = BackendSocket::shared(fds.next()?);
            session.link = Some(Link { lease, socket, state: state.restore() });
        }
        if let Some(search) = self.search {
            let pool = restored.get(&search.pool)?;
            let client = pool.client(search.client, self.started_at);
            session.pending = Some(Box::new(Pending {
                search: Search::new(pool.pool.clone(), client, search.dialed_at),
                held: search.held.restore(),
                held_since: search.held_since,
                deadline: search.deadline,
            }));
        }
        Some(session)
    }
}

impl SavedLinkState {
    fn of(state: LinkState) -> Self {
        let save = |DatagramCount { datagrams, bytes }| SavedCount { datagrams, bytes };
        Self {
            port: state.port,
            sends_header: state.sends_header,
            kernel_drops: state.kernel_drops,
            unanswered_seconds: state.unanswered_seconds,
            sent: save(state.sent),
            received: save(state.received),
        }
    }

    fn restore(self) -> LinkState {
        let restore = |SavedCount { datagrams, bytes }| DatagramCount { datagrams, bytes };
        LinkState {
            port: self.port,
            sends_header: self.sends_header,
            kernel_drops: self.kernel_drops,
            unanswered_seconds: self.unanswered_seconds,
            sent: restore(self.sent),
            received: restore(self.received),
        }
    }
}
