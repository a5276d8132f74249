//! The task that does for a pool whatever the passing of time calls for.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::Notify;

use crate::clock::Time;
use crate::pool::Pool;
use crate::proxy::Workers;

/// A pool is tended no more often than this, however often it asks.
const PAUSE: Duration = Duration::from_millis(1);

pub async fn tend(pool: Weak<Pool>, bell: Arc<Notify>, workers: Workers) {
    while let Some(tended) = pool.upgrade().map(|pool| pool.tend(Time::now())) {
        if tended.evicted {
            workers.recheck();
        }
        tokio::time::sleep(PAUSE).await;
        tokio::time::timeout_at(tended.next.instant(), bell.notified()).await.ok();
    }
}
