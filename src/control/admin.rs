//! The admin socket: one request on each connection, as a line of JSON, and lines in reply.

mod backends;
mod caller;
mod client;
mod commands;
mod default_path;
mod server;
mod stage;

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

pub use client::Client;
pub(super) use server::{AdminSocket, Server};
pub(super) use stage::Stage;

use crate::config::Source;

/// The longest request; `route` sends many keys in one.
const MAX_REQUEST_LEN: u64 = 1 << 20;

#[derive(Debug, Serialize, Deserialize)]
pub struct Envelope {
    /// The file that the caller has in mind, if it named one.
    file: Option<PathBuf>,
    #[serde(flatten)]
    request: Request,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Request {
    Reload,
    Upgrade,
    Reopen,
    Stop {
        graceful: bool,
        /// The reply comes once all is closed, and the socket stays open until the exit.
        #[serde(default)]
        wait: bool,
    },
    Status {
        json: bool,
    },
    /// Answered with a [`RunningFile`].
    Config,
    /// Answered with a line for each key: the backend's name, or nothing.
    Route {
        pool: String,
        keys: Vec<Vec<u8>>,
    },
    Drain {
        pool: String,
        backend: String,
        wait: bool,
    },
    Enable {
        pool: String,
        backend: String,
    },
    Rebalance {
        pool: String,
        rate: f64,
        dry_run: bool,
    },
}

/// The text of the running configuration, with `!env` unexpanded.
#[derive(Serialize, Deserialize)]
pub struct RunningFile {
    #[serde(flatten)]
    pub source: Source,
    /// Only those of settings that hold no secret.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub variables: BTreeMap<String, Option<String>>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Response {
    Output(String),
    Warning(String),
    /// Replaces the last of its kind, and is shown only on a terminal.
    Progress(String),
    /// One of these two ends the exchange.
    Done,
    Error(String),
}
