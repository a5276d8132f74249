//! Stopping.

use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::anyhow;
use signal_hook::consts::{SIGINT, SIGTERM, SIGUSR1};
use tokio::time::{Instant, timeout};
use tracing::info;

use super::event::{Event, Manner};
use super::{Control, systemd};

const POLL: Duration = Duration::from_millis(20);
/// How long a worker that is stuck can hold up a stop.
const WORKER_PATIENCE: Duration = Duration::from_secs(2);

impl Control {
    pub(super) async fn stop(mut self, manner: Manner) {
        let patience = self.running.load().loaded.config.shutdown_timeout.0;
        systemd::stopping(patience + 3 * WORKER_PATIENCE);
        self.watcher = None;
        self.publish(|running| running.is_stopping = true);
        // Under systemd the sockets stay open, and the next process serves whoever waits at them.
        timeout(WORKER_PATIENCE, self.workers.listen(Vec::new(), systemd::is_present())).await.ok();
        self.sockets.close(|socket| self.status_tasks.contains_key(&socket.as_raw_fd()));
        info!(connections = self.running.load().connections(), "stopping");

        if manner == Manner::Graceful {
            self.wait_for_connections(Instant::now() + patience).await;
        }
        let cut = self.running.load().connections();
        timeout(WORKER_PATIENCE, self.workers.close_all()).await.ok();
        self.sockets.close(|_| false);
        self.admin.close().await;
        info!(connections_cut = cut, "stopped");
    }

    /// Until the last one ends, `shutdown_timeout` passes, or somebody loses patience.
    async fn wait_for_connections(&mut self, deadline: Instant) {
        let refusal = || anyhow!("ringway is stopping");
        while self.running.load().connections() > 0 && Instant::now() < deadline {
            match timeout(POLL, self.events.recv()).await.ok().flatten() {
                Some(Event::Signal(SIGINT | SIGTERM) | Event::Stop(Manner::AtOnce)) => return,
                Some(Event::Signal(SIGUSR1)) => drop(self.reopen_log()),
                Some(Event::Reopen(reply)) => drop(reply.send(self.reopen_log())),
                Some(Event::Turn(reply)) => drop(reply.send(Ok(()))),
                Some(Event::Reload(reply)) => drop(reply.send(Err(refusal()))),
                Some(Event::Upgrade(Some(reply))) => drop(reply.send(Err(refusal()))),
                _ => {}
            }
        }
    }
}
