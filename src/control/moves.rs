//! Finishing the moves that `rebalance` has begun, so that no sticky key stays split.
//!
//! A key has connections left on its old backend if the command ran on another instance, was
//! interrupted, or began before those clients came.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, sleep_until};
use tracing::info;

use crate::pool::{Move, Pool};
use crate::proxy::Workers;

/// Each round visits every connection, so the keys that move meanwhile are gathered for the next.
const ROUND_PAUSE: Duration = Duration::from_millis(500);

pub async fn finish(pool: Arc<Pool>, workers: Workers) {
    loop {
        let survey = pool.unfinished_moves().await;
        let mut closed = 0;
        for id in workers.misplaced(&pool, survey).await {
            loop {
                match workers.rebalance(id).await {
                    Move::AskAgainAt(at) => sleep_until(at.instant()).await,
                    Move::Close => break closed += 1,
                    Move::Keep => break,
                }
            }
        }
        if closed > 0 {
            info!(pool = &**pool.name(), closed, "rebalanced the rest of the keys that had moved");
        }
        sleep(ROUND_PAUSE).await;
    }
}
