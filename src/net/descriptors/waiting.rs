//! Waiting for descriptors, for the tasks of the control thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{Mutex, Notify};
use tokio::time::timeout;
use tracing::warn;

use super::{Held, Use};
use crate::log::REPEATS;
use crate::text::word;

/// Room also comes when a connection ends or the limit is raised, and neither wakes anybody.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

static QUEUES: [Queue; Use::ALL.len()] = [const { Queue::new() }; Use::ALL.len()];

/// Tasks in order of arrival. Only the first looks for room, so a release wakes just one.
struct Queue {
    first_place: Mutex<()>,
    released: Notify,
}

impl Queue {
    const fn new() -> Self {
        Self { first_place: Mutex::const_new(()), released: Notify::const_new() }
    }

    async fn wait(&self, purpose: Use) {
        if timeout(RETRY_PAUSE, self.released.notified()).await.is_err() {
            warn!(target: REPEATS, share = %word(purpose), "waiting for file descriptors");
            super::read_limit();
        }
    }
}

pub(super) fn note_release(purpose: Use) {
    QUEUES[purpose as usize].released.notify_one();
}

/// Waits until the shares allow `count` more descriptors for `purpose`.
pub async fn wait_for(purpose: Use, count: u64) -> Held {
    let queue = &QUEUES[purpose as usize];
    let _first = queue.first_place.lock().await;
    loop {
        if let Some(held) = Held::if_room(purpose, count) {
            return held;
        }
        queue.wait(purpose).await;
    }
}

/// Tasks that are likely to hang together, such as the checks of one pool. A lane leaves as much
/// of its use's share free as it takes, so that other lanes need not wait for its time-outs.
pub struct Lane {
    purpose: Use,
    held: AtomicU64,
    queue: Queue,
}

/// One descriptor, taken through a lane.
pub struct LaneTicket {
    lane: Arc<Lane>,
    _held: Held,
}

impl Lane {
    pub fn new(purpose: Use) -> Arc<Self> {
        Arc::new(Self { purpose, held: AtomicU64::new(0), queue: Queue::new() })
    }

    pub async fn take(self: &Arc<Self>) -> LaneTicket {
        let _first = self.queue.first_place.lock().await;
        while !self.may_grow() {
            self.queue.wait(self.purpose).await;
        }
        let held = wait_for(self.purpose, 1).await;
        self.held.fetch_add(1, Relaxed);
        LaneTicket { lane: self.clone(), _held: held }
    }

    fn may_grow(&self) -> bool {
        let held = self.held.load(Relaxed);
        held == 0 || super::has_room_for(self.purpose, held + 1)
    }
}

impl Drop for LaneTicket {
    fn drop(&mut self) {
        self.lane.held.fetch_sub(1, Relaxed);
        self.lane.queue.released.notify_one();
    }
}
