//! Stopping.

mod request;

use std::os::fd::AsRawFd;
use std::time::Duration;

use tokio::time::{Instant, timeout};
use tracing::info;

pub use request::{StopMode, StopRequest, Stopping};

use super::admin::Stage;
use super::event::Event;
use super::{Control, systemd};
use crate::proxy::Backlog;

const POLL: Duration = Duration::from_millis(20);
/// How long a worker that is stuck can hold up a stop.
const WORKER_TIMEOUT: Duration = Duration::from_secs(2);

impl Control {
    pub(super) async fn stop(mut self) {
        let drain_time = self.running.load().loaded.config.shutdown_timeout.0;
        systemd::stopping(drain_time + 4 * WORKER_TIMEOUT);
        self.watcher = None;
        self.publish(|running| running.is_stopping = true);
        // Under systemd the sockets stay open, and the next process serves whoever waits at them.
        let backlog = if systemd::is_present() { Backlog::Leave } else { Backlog::Serve };
        timeout(WORKER_TIMEOUT, self.workers.listen(Vec::new(), backlog)).await.ok();
        timeout(WORKER_TIMEOUT, self.workers.stop_udp(backlog)).await.ok();
        self.sockets.close(|socket| self.status_tasks.contains_key(&socket.as_raw_fd()));
        self.tell_predecessor_of_sockets();
        info!(connections = self.client_connections(), "stopping");
        self.admin.set_stage(Stage::Stopping);

        let deadline = Instant::now() + drain_time;
        self.wait_for_connections(deadline).await;
        // The way to the store may be about to close with the other connections.
        let flushes_early = self.is_own_client();
        if flushes_early {
            self.flush_store().await;
            // If that connection had ended unnoticed, a client was mistaken for it.
            self.wait_for_connections(deadline).await;
        }
        let cut = self.client_connections();
        if let Some(predecessor) = self.predecessor.take() {
            predecessor.stop().await;
        }
        timeout(WORKER_TIMEOUT, self.workers.close_all()).await.ok();
        self.sockets.close(|_| false);
        if !flushes_early {
            self.flush_store().await;
        }
        while let Ok(event) = self.events.receiver.try_recv() {
            self.answer_while_stopping(event);
        }
        self.admin.close().await;
        info!(connections_cut = cut, "stopped");
    }

    fn client_connections(&self) -> usize {
        self.running.load().connections().saturating_sub(self.is_own_client().into())
    }

    /// Until the last one ends, `shutdown_timeout` passes, or a stop at once is asked for.
    async fn wait_for_connections(&mut self, deadline: Instant) {
        while self.client_connections() > 0
            && Instant::now() < deadline
            && self.events.stop.mode() == Some(StopMode::Graceful)
        {
            if let Ok(Some(event)) = timeout(POLL, self.events.receiver.recv()).await {
                self.answer_while_stopping(event);
            }
        }
    }

    fn answer_while_stopping(&self, event: Event) {
        match event {
            Event::Reload(reply) => {
                reply.send(Err(Stopping.into())).ok();
            }
            Event::Upgrade(Some(reply)) => {
                reply.send(Err(Stopping.into())).ok();
            }
            other => self.answer(other),
        }
    }
}
