//! Handing everything over to a new process. `docs/upgrades.md` has the format.
//!
//! | Step | Old process | New process |
//! |---|---|---|
//! | Prepare, and count the old one's connections | `offer` | `take` |
//! | Switch: the listeners, the pools' state and UDP sessions change hands | `offer` | `take` |
//! | Move the established connections, while both serve | `send` | `receive` |
//!
//! `give` leads the old process through these steps. Before the switch, the old process sends a
//! *claim* for each established connection: its listener, client and backend. The new process
//! counts that against its limits and loads, so they are exact while connections are still moving.
//! It keeps its copy of the UDP sessions, and goes back to that if the new process dies.

mod channel;
mod give;
mod offer;
mod rebuild;
mod receive;
mod send;
mod sessions;
mod take;
mod token;
mod traffic;
mod version_1;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use channel::predecessor;
pub use receive::Predecessor;
use traffic::Carried;

use crate::config::{Endpoint, Source};
use crate::log::{Dropped, Event};
use crate::pool::{SavedPool, SavedRoute};
use crate::proxy::udp::{KernelDrops, SavedFlow, SavedSession};
use crate::proxy::{ClaimChange, ClaimId, SavedConnection, SavedListener};
use crate::report::History;
use crate::tls::TicketKeys;

/// A later release may add a field under the same number, if no harm comes of ignoring it. For
/// anything else it takes the next one, and goes on reading this. Version 3 added TLS and UDP to
/// version 2.
const VERSION: u32 = 3;

/// From the old process to the new, in about this order.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Offer {
    Hello {
        version: u32,
    },
    Setup(Setup),
    /// With a descriptor for each.
    Sockets(Vec<Endpoint>),
    /// With its descriptor.
    Admin(PathBuf),
    Routes {
        pool: Arc<str>,
        routes: Vec<SavedRoute>,
    },
    /// Asks the new process to read its file, build its rings and open its sockets, and to answer
    /// `Ready`.
    Prepare,
    Claims(Vec<ClaimChange>),
    /// With their descriptors. Each takes the place of any earlier one for its flow.
    Sessions(Vec<SavedSession>),
    /// Answered once all before it has been read.
    Sync,

    Pool {
        name: Arc<str>,
        state: SavedPool,
    },
    Listener {
        name: Arc<str>,
        state: SavedListener,
    },
    /// The connections that are not established yet, and so have no claim, with their descriptors.
    Connections(Vec<SavedConnection>),
    UdpChanges {
        /// The sessions that were sent before the switch, and have ended since.
        ended: Vec<SavedFlow>,
        kernel_drops: KernelDrops,
    },
    Finish {
        history: History,
        dropped: Dropped,
        events: Vec<Event>,
    },

    Traffic(Vec<Carried>),
    /// With a token, and then the connections' descriptors.
    Batch(Vec<Claimed>),
    Done,
}

#[derive(Serialize, Deserialize)]
struct Setup {
    /// The running configuration, and then older ones that define removed listeners or pools which
    /// still have connections.
    sources: Vec<Source>,
    /// Each with the index of its source.
    listeners: BTreeMap<Arc<str>, usize>,
    pools: BTreeMap<Arc<str>, usize>,
    /// Addresses whose sockets belong to a systemd socket unit.
    #[serde(rename = "borrowed")]
    of_socket_unit: BTreeSet<Endpoint>,
    /// About how many will come.
    connections: usize,
    #[serde(default)]
    ticket_keys: TicketKeys,
}

#[derive(Serialize, Deserialize)]
struct Claimed {
    claim: ClaimId,
    connection: SavedConnection,
}

/// From the new process to the old.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Ack {
    Ready {
        pid: u32,
    },
    Synced,
    /// Once this is written, the listeners are the new process's.
    Confirm,
    Failed(String),

    /// The batch has been taken or declined; its token says which.
    Batch,
    /// The addresses that it still listens on. The old process is to let go of all others.
    Listening(BTreeSet<Endpoint>),
    /// It was asked to reopen the access log, which the old process still writes to.
    Reopen,
    /// It has every connection, and the old process may exit.
    Done,
    /// It is about to exit, and the old process is to do the same.
    Stop,
}
