//! What feeds a pool from other instances: their routes and drains, through a Redis server.
//!
//! It is one task of the control thread, and no worker ever waits for it.

mod connection;
mod failure;
pub mod layout;
mod report;
mod script;
mod sentinels;
mod session;
mod speed;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

pub use connection::endpoints_of;
use failure::Failure;
pub use report::{Report, StoreState, StoreView};
use sentinels::Sentinels;
use session::Session;

use crate::config::{self, Endpoint, RedisServer};
use crate::pool::Pool;

const RECONNECT_PAUSE: Duration = Duration::from_millis(500);
/// How long a stop waits for the last changes to be written.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

pub type Pools = BTreeMap<Arc<str>, Arc<Pool>>;

/// Keeps some pools in step with a store, for as long as it lives.
pub struct Store {
    link: Arc<Link>,
    pools: watch::Sender<Pools>,
    /// Each pool's `sticky`, as it was when the pools were last set.
    sticky: Vec<Option<Duration>>,
    _task: AbortOnDropHandle<()>,
}

/// What the task has in common with its owner.
struct Link {
    settings: ArcSwap<config::Store>,
    report: Arc<Report>,
    /// Notified after each exchange that leaves nothing to write.
    written: Notify,
    /// The server that the task is connected to.
    peer: Mutex<Option<Endpoint>>,
}

impl Store {
    pub fn start(settings: Arc<config::Store>) -> Self {
        let report = Arc::new(Report::new(&settings));
        let link = Arc::new(Link {
            settings: settings.into(),
            report,
            written: Notify::new(),
            peer: Mutex::default(),
        });
        let (pools, receiver) = watch::channel(Pools::new());
        let task = AbortOnDropHandle::new(tokio::spawn(run(link.clone(), receiver)));
        Self { link, pools, sticky: Vec::new(), _task: task }
    }

    pub fn has_settings(&self, settings: &config::Store) -> bool {
        **self.link.settings.load() == *settings
    }

    /// Equal settings may come with renewed certificates, which the next connection uses.
    pub fn set_certificates(&self, settings: Arc<config::Store>) {
        self.link.settings.store(settings);
    }

    pub fn report(&self) -> Arc<Report> {
        self.link.report.clone()
    }

    pub fn peer(&self) -> Option<Endpoint> {
        self.link.peer.lock().clone()
    }

    /// The table is loaded again only if a pool has come or gone, or its `sticky` has changed.
    pub fn set_pools(&mut self, pools: &Pools) {
        let sticky_of = |pool: &Arc<Pool>| pool.settings().sticky.map(|span| span.0);
        let sticky: Vec<_> = pools.values().map(sticky_of).collect();
        if sticky != self.sticky || !pools.keys().eq(self.pools.borrow().keys()) {
            pools.values().for_each(|pool| pool.share());
            self.pools.send_replace(pools.clone());
            self.sticky = sticky;
        }
    }

    /// Ends when the table has been loaded, that has failed, or `load_timeout` has passed.
    pub async fn first_load(&self) {
        let limit = self.link.settings.load().load_timeout.0;
        timeout(limit, self.link.report.first_load()).await.ok();
    }

    /// Gives the changes that have been made so far a moment to be written.
    pub async fn flush(&self) {
        if self.link.report.view().state.takes_writes() {
            // The first may be of an exchange that began before the last change.
            let twice = async {
                self.link.written.notified().await;
                self.link.written.notified().await;
            };
            timeout(FLUSH_TIMEOUT, twice).await.ok();
        }
    }
}

async fn run(link: Arc<Link>, mut pools: watch::Receiver<Pools>) {
    let settings = link.settings.load_full();
    match &settings.redis.server {
        RedisServer::At(address) => loop {
            let Err(failure) = Session::run(&link, address, &mut pools).await;
            recover(&link, failure).await;
        },
        RedisServer::BySentinels { sentinels, name } => {
            let mut sentinels = Sentinels::follow(&link, sentinels, name);
            loop {
                let Err(failure) = run_on_primary(&link, &mut sentinels, &mut pools).await;
                recover(&link, failure).await;
            }
        }
    }
}

/// Whatever the old primary had not passed on is written again by the next session, as it catches up.
async fn run_on_primary(
    link: &Link,
    sentinels: &mut Sentinels,
    pools: &mut watch::Receiver<Pools>,
) -> Result<Infallible, Failure> {
    let primary = sentinels.primary().await?;
    tokio::select! {
        ended = Session::run(link, &primary, pools) => ended,
        () = sentinels.replacement_of(&primary) => Err(Failure::Replaced),
    }
}

async fn recover(link: &Link, failure: Failure) {
    *link.peer.lock() = None;
    link.report.trouble(StoreState::Down, &failure.to_string());
    if !matches!(failure, Failure::Replaced) {
        sleep(RECONNECT_PAUSE).await;
    }
}
