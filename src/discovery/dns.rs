//! The look-ups that give a pool the addresses of its host names.
//!
//! They are tasks of the control thread, and leave whatever may block to `threads`. One rule runs
//! through them all: a query that fails changes nothing that is known.

mod addresses;
mod failure;
mod files;
mod follow;
mod hosts;
mod query;
mod resolv_conf;
mod resolve;
mod search;
mod srv;
mod system;
mod threads;

use std::sync::Arc;
use std::time::Duration;

pub use failure::Failure;
use follow::Follower;
pub use follow::Screen;
use resolve::Provenance;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::config::{Host, Nameserver};
use crate::pool::{Answer, Pool};
use crate::tasks::Tasks;

/// How long a start or a reload waits for new names; those that take longer join later.
const FIRST_WAIT: Duration = Duration::from_secs(2);

/// Looks up a name that is new to a pool. `last` is what the pool has for it under another port,
/// which a failure leaves in force.
pub async fn first_answer(
    servers: &[Nameserver],
    host: &Host,
    mut last: Vec<Answer>,
) -> Result<Vec<Answer>, Failure> {
    let provenance = Provenance::default();
    let outcome = timeout(FIRST_WAIT, resolve::look_up(servers, host, &last, &provenance)).await;
    match (outcome.unwrap_or(Err(Failure::Slow)), host.port) {
        (Ok(resolved), _) => Ok(resolved.answers),
        (Err(_), Some(port)) if !last.is_empty() => {
            last.iter_mut().for_each(|answer| answer.address.set_port(port));
            Ok(last)
        }
        (Err(failure), _) => Err(failure),
    }
}

/// Keeps one task following each host name of the pool.
pub async fn watch(pool: Arc<Pool>, screen: Arc<dyn Screen>) {
    let mut changes = pool.changes();
    let mut names = Tasks::default();
    let reloads = watch::Sender::new(());
    loop {
        let applied = pool.settings().clone();
        names.keep(applied.hosts().cloned(), |host| {
            Follower::new(pool.clone(), host.clone(), screen.clone()).run(reloads.subscribe())
        });

        while Arc::ptr_eq(&pool.settings(), &applied) {
            changes.changed().await.ok();
        }
        if pool.settings().resolver != applied.resolver {
            names = Tasks::default();
        }
        reloads.send_replace(());
    }
}
