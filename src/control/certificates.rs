//! Noticing that a certificate, a key or a revocation list has been replaced, added or removed.
//!
//! There may be thousands, behind links, and nobody waits for a renewal. So they are polled.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};
use tracing::info;

use super::event::Event;
use super::writers::Writers;
use crate::config::Files;
use crate::log::REPEATS;

const POLL: Duration = Duration::from_secs(1);
/// A certificate and its key are replaced one after the other, so all must be still for this long.
const QUIET: Duration = Duration::from_millis(200);

/// `read` has the files as they were last read.
pub async fn watch(
    mut read: watch::Receiver<Files>,
    writers: Arc<Writers>,
    control: mpsc::Sender<Event>,
) {
    while read.has_changed().is_ok() {
        let mut known = match read.wait_for(|files| !files.is_empty()).await {
            Ok(files) => files.clone(),
            Err(_) => return,
        };
        let (files, watching) = (known.clone(), writers.clone());
        spawn_blocking(move || watching.follow(files.paths())).await.ok();

        let mut waited_for = Vec::new();
        // Until a reload reads them again, or the control thread ends.
        while timeout(POLL, read.changed()).await.is_err() {
            let mut seen = look_at(&known).await;
            if seen == known {
                continue;
            }
            sleep(QUIET).await;
            if look_at(&known).await != seen || read.has_changed().unwrap_or(true) {
                continue;
            }
            let (changed, watching) = (seen.changed_since(&known), writers.clone());
            let count = changed.len();
            let open =
                spawn_blocking(move || watching.still_open(changed)).await.unwrap_or_default();
            if open.is_empty() || open.len() < count {
                // A reload that fails before it has read them is not tried over and over.
                open.iter().for_each(|path| seen.note_unread(path));
                known = seen;
                control.send(Event::CertificatesChanged { unfinished: open }).await.ok();
            } else if open != waited_for {
                let file = open[0].display();
                info!(target: REPEATS, %file, "a certificate file has changed, and is applied when its writer closes it");
                waited_for = open;
            }
        }
    }
}

async fn look_at(files: &Files) -> Files {
    let copy = files.clone();
    spawn_blocking(move || copy.now()).await.unwrap_or_else(|_| files.clone())
}
