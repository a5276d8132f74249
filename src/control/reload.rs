//! Reloading: all that can fail is done first, off the workers, and then nothing can.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, bail};
use tokio::task::spawn_blocking;
use tracing::{error, info};

use super::event::Applied;
use super::stop::Stopping;
use super::{Control, systemd};
use crate::clock::unix_seconds;
use crate::config::{Config, Problems, Renewal, Source};
use crate::report::{LastReload, Plan, Version};

pub enum Trigger {
    Signal,
    Command,
    /// With the file as the watcher saw it.
    Watcher(Option<Source>),
    /// With a renewal for the running text, and with none for an edit that stands rejected.
    Certificates(Option<Arc<Renewal>>),
}

impl Control {
    pub(super) async fn reload(&mut self, trigger: Trigger) -> Result<Applied> {
        let file = self.options.file.clone();
        let read = spawn_blocking(move || Source::read(&file));
        let source = self.events.stop.unless_raised(read).await??;
        if let Trigger::Watcher(seen) = &trigger {
            anyhow::ensure!(
                self.is_settled_change(seen.as_ref(), source.as_ref().ok()),
                "nothing to do"
            );
        }
        self.reload_to(source, trigger).await
    }

    /// A renewal must not wait for a broken edit to be mended, so the running text is loaded again,
    /// not the file. But the edit may have lacked only a certificate.
    pub(super) async fn reload_certificates(&mut self, unfinished: Vec<PathBuf>) {
        let running = self.running.load().loaded.clone();
        let mut edit = self.rejected.take();
        let was_running_rejected = edit.take_if(|source| *source == running.source).is_some();
        let read = running.certificates.files.clone();
        let look = spawn_blocking(move || read.now() != read);
        let have_changed = matches!(self.events.stop.unless_raised(look).await, Ok(Ok(true)));
        let mut may_try_edit = unfinished.is_empty();
        if have_changed || was_running_rejected {
            let renewal = Renewal { running: running.certificates.clone(), unfinished };
            let trigger = Trigger::Certificates(Some(Arc::new(renewal)));
            may_try_edit &= self.reload_to(Ok(running.source.clone()), trigger).await.is_ok();
        }
        match edit {
            Some(edit) if may_try_edit => {
                drop(self.reload_to(Ok(edit), Trigger::Certificates(None)).await)
            }
            Some(edit) => self.rejected = Some(edit),
            None => {}
        }
    }

    async fn reload_to(&mut self, source: io::Result<Source>, trigger: Trigger) -> Result<Applied> {
        // systemd skips `ExecStop=` for a service that says it is reloading, and after an upgrade
        // the drain depends on that.
        let is_upgraded = self.running.load().history.upgrades > 0;
        if !is_upgraded {
            systemd::reloading();
        }
        self.rejected = source.as_ref().ok().cloned();
        let result = match source {
            Ok(source) => self.apply(source, &trigger).await,
            Err(error) => Err(error.into()),
        };
        match &result {
            Ok(_) => self.rejected = None,
            Err(error) => self.watch_certificates_of(error, &trigger),
        }
        self.record(&result, &trigger).await;
        if is_upgraded && matches!(trigger, Trigger::Signal) {
            // A manager that has sent the signal waits to be told, however late.
            systemd::reloading();
        }
        systemd::ready(&self.running.load());
        Ok(self.merge_unreported(result?, &trigger))
    }

    /// The watcher is to wake for the files that were missing, and for renewals that the rejected
    /// reload has read but not applied. Only a renewal that has itself failed is not tried again.
    fn watch_certificates_of(&self, rejection: &anyhow::Error, trigger: &Trigger) {
        let Some(problems) = rejection.downcast_ref::<Problems>() else { return };
        let running = &self.running.load().loaded.certificates.files;
        self.certificate_files.send_replace(match trigger {
            Trigger::Certificates(Some(_)) => running.with(&problems.files),
            _ => problems.files.with(running),
        });
    }

    async fn apply(&mut self, source: Source, trigger: &Trigger) -> Result<Applied> {
        let prepare = async {
            let version = self.build(source, trigger).await?;
            self.prepare(version).await
        };
        let prepared = self.events.stop.unless_raised(prepare).await??;
        let applied = self.swap(prepared);
        self.start_accepting().await;
        Ok(applied)
    }

    /// A file that has changed again since the watcher saw it may be half written.
    fn is_settled_change(&self, seen: Option<&Source>, now: Option<&Source>) -> bool {
        let running = self.running.load();
        let is_running = running.history.last_reload.ok && now == Some(&running.loaded.source);
        seen == now && !is_running
    }

    async fn build(&self, source: Source, trigger: &Trigger) -> Result<Version> {
        let running = self.running.load_full();
        let previous = move |name: &str| running.pools.get(name).map(|pool| pool.spec());
        let file = self.options.file.clone();
        let renewal =
            if let Trigger::Certificates(renewal) = trigger { renewal.clone() } else { None };
        let (writers, read) =
            (self.certificate_writers.upgrade(), self.running.load().loaded.clone());
        let build = move || {
            if let Some(writers) = writers.filter(|_| renewal.is_none()) {
                let files = &read.certificates.files;
                if let Some(open) = writers.still_open(files.now().changed_since(files)).first() {
                    bail!(
                        "{} is still being written; this applies when it is closed",
                        open.display()
                    );
                }
            }
            let loaded = match renewal {
                Some(renewal) => Config::renew(source, &file, &renewal),
                None => Config::load(source, &file),
            };
            Ok(Version::build(loaded?, previous))
        };
        spawn_blocking(build).await?
    }

    async fn record(&self, result: &Result<Applied>, trigger: &Trigger) {
        let by = match trigger {
            Trigger::Signal => "signal",
            Trigger::Command => "command",
            Trigger::Watcher(_) => "file change",
            Trigger::Certificates(_) => "certificate change",
        };
        match result {
            Ok(applied) => {
                self.publish(|running| running.history.reloads_applied += 1);
                let Applied { old, new, .. } = applied.clone();
                let changes = spawn_blocking(move || Plan::outline(&old, &new)).await.ok();
                info!(generation = applied.generation, by, changes, "reloaded");
                if let Some(error) = &applied.new.loaded.stale_files {
                    error!(by, error, "a file was not applied; what it held before keeps serving");
                }
            }
            Err(error) if error.is::<Stopping>() => info!(by, "reload given up for a stop"),
            Err(error) => {
                let error = one_line(error);
                error!(by, error, "reload rejected; the old configuration keeps serving");
                self.publish(|running| {
                    running.history.reloads_rejected += 1;
                    running.history.last_reload =
                        LastReload { ok: false, at: unix_seconds(), error: Some(error) };
                });
            }
        }
    }

    /// The watcher is quicker than a person, whose `reload` should still say what the edit did.
    fn merge_unreported(&mut self, applied: Applied, trigger: &Trigger) -> Applied {
        let earlier = self.unreported.take();
        let earlier = earlier.filter(|it| it.new.loaded.source == applied.new.loaded.source);
        match (trigger, earlier) {
            (Trigger::Command, Some(earlier)) => {
                Applied { old: earlier.old, by_watcher: true, ..applied }
            }
            (Trigger::Watcher(_), earlier) => {
                let first = earlier.unwrap_or(applied);
                self.unreported = Some(first.clone());
                first
            }
            _ => applied,
        }
    }
}

/// An error for the log, where a source line has no place.
pub fn one_line(error: &anyhow::Error) -> String {
    error.downcast_ref::<Problems>().map_or_else(|| format!("{error:#}"), Problems::one_line)
}
