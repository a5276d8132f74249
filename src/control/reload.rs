//! Reloading: all that can fail is done first, off the workers, and then nothing can.

use std::io;

use anyhow::Result;
use tokio::task::spawn_blocking;
use tracing::{error, info};

use super::event::Applied;
use super::stop::Stopping;
use super::{Control, systemd};
use crate::clock::unix_seconds;
use crate::config::{Config, Problems, Source};
use crate::report::{LastReload, Plan, Version};

pub enum Trigger {
    Signal,
    Command,
    /// With the file as the watcher saw it.
    Watcher(Option<Source>),
    Certificates,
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
    pub(super) async fn reload_certificates(&mut self) {
        let running = self.running.load().loaded.clone();
        let rejected = self.rejected.take();
        let read = running.certificates.files.clone();
        let look = spawn_blocking(move || read.now() != read);
        let have_changed = matches!(self.events.stop.unless_raised(look).await, Ok(Ok(true)));
        if have_changed && rejected.as_ref() != Some(&running.source) {
            self.reload_to(Ok(running.source.clone()), Trigger::Certificates).await.ok();
        }
        if let Some(source) = rejected {
            self.reload_to(Ok(source), Trigger::Certificates).await.ok();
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
            Ok(source) => self.apply(source).await,
            Err(error) => Err(error.into()),
        };
        match &result {
            Ok(_) => self.rejected = None,
            Err(error) => self.watch_certificates_of(error),
        }
        self.record(&result, &trigger).await;
        if is_upgraded && matches!(trigger, Trigger::Signal) {
            // A manager that has sent the signal waits to be told, however late.
            systemd::reloading();
        }
        systemd::ready(&self.running.load());
        Ok(self.merge_unreported(result?, &trigger))
    }

    fn watch_certificates_of(&self, rejection: &anyhow::Error) {
        if let Some(problems) = rejection.downcast_ref::<Problems>() {
            let running = &self.running.load().loaded.certificates.files;
            self.certificate_files.send_replace(running.with(&problems.files));
        }
    }

    async fn apply(&mut self, source: Source) -> Result<Applied> {
        let prepare = async {
            let version = self.build(source).await?;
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

    async fn build(&self, source: Source) -> Result<Version> {
        let running = self.running.load_full();
        let previous = move |name: &str| running.pools.get(name).map(|pool| pool.spec());
        let file = self.options.file.clone();
        let build =
            move || Config::load(source, &file).map(|loaded| Version::build(loaded, previous));
        Ok(spawn_blocking(build).await??)
    }

    async fn record(&self, result: &Result<Applied>, trigger: &Trigger) {
        let by = match trigger {
            Trigger::Signal => "signal",
            Trigger::Command => "command",
            Trigger::Watcher(_) => "file change",
            Trigger::Certificates => "certificate change",
        };
        match result {
            Ok(applied) => {
                self.publish(|running| running.history.reloads_applied += 1);
                let Applied { old, new, .. } = applied.clone();
                let changes = spawn_blocking(move || Plan::outline(&old, &new)).await.ok();
                info!(generation = applied.generation, by, changes, "reloaded");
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
