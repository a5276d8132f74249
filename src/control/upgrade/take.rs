//! The new process up to the switch. It rebuilds what the old one runs, and then reloads to the file.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::channel::{Channel, Frame};
use super::rebuild::Rebuilt;
use super::receive::{Claims, Receiver};
use super::{Ack, Offer, VERSION, sessions, version_1};
use crate::clock::Time;
use crate::config::{Config, Source};
use crate::control::apply::Prepared;
use crate::control::event::Events;
use crate::control::reload::one_line;
use crate::control::{Control, Options, admin, descriptors};
use crate::log;
use crate::proxy::{Backlog, Connection};
use crate::report::Version;

/// How long to wait for the old process to tell systemd of this one. systemd ignores what this one
/// says before that.
const STEP_BACK_WAIT: Duration = Duration::from_secs(2);
const OUT_OF_TURN: &str = "the old process spoke out of turn";

/// All that the old process has handed over, ready to serve once this one confirms.
struct Received {
    version: u32,
    control: Control,
    rebuilt: Rebuilt,
    prepared: Prepared,
    connections: Connections,
}

#[derive(Default)]
struct Connections {
    here: Vec<Connection>,
    to_come: Claims,
}

impl Control {
    pub(in crate::control) async fn take_over(
        options: Options,
        events: Events,
        mut channel: Channel,
    ) -> Result<Self> {
        let Received { version, mut control, rebuilt, prepared, connections } =
            match Self::receive(options, events, &mut channel).await {
                Ok(received) => received,
                Err(error) => {
                    channel.send(&Ack::Failed(one_line(&error)), &[]).await.ok();
                    return Err(error);
                }
            };
        channel.send(&Ack::Confirm, &[]).await.context("the old process has given up")?;

        for pool in rebuilt.pools.values() {
            control.start_timers(pool);
        }
        // The sockets are first assigned under the old configuration, so that clients in the queue
        // of a listener that the new file removes are still served.
        let as_before = control.assign_sockets().listening;
        let udp_as_before =
            control.sockets.udp_ports(&control.running.load().listeners, control.workers.count());
        control.swap(prepared);
        control.workers.adopt_all(connections.here).await;
        control.workers.listen_udp(udp_as_before).await;
        if version == version_1::VERSION {
            version_1::wait_for_close(channel, STEP_BACK_WAIT).await;
        } else {
            let claims = connections.to_come;
            let workers = control.workers.clone();
            let receiver = Receiver { channel, claims, rebuilt, workers, batches: 0 };
            control.predecessor = Some(receiver.start(STEP_BACK_WAIT).await);
        }
        // As in a reload, a worker that loses a socket serves the clients that wait at it.
        control.workers.listen(as_before, Backlog::Serve).await;
        control.start_serving("took over").await;
        Ok(control)
    }

    /// Does all that can fail.
    async fn receive(options: Options, events: Events, channel: &mut Channel) -> Result<Received> {
        let Offer::Hello { version } = next(channel).await?.message else { bail!(OUT_OF_TURN) };
        ensure!(
            (version_1::VERSION..=VERSION).contains(&version),
            "hand-over version {version} is unknown; this binary reads up to {VERSION}"
        );
        let Offer::Setup(setup) = next(channel).await?.message else { bail!(OUT_OF_TURN) };
        let expected = setup.connections;
        descriptors::reserve(4 * expected as u64);
        // Sockets are watched only after the point of no return. The old process of version 1
        // still watches them all by then.
        ensure!(
            version > version_1::VERSION
                || descriptors::max_watched().is_none_or(|max| max > 4 * expected),
            "`fs.epoll.max_user_watches` must be over four times the {expected} connections"
        );

        let loaded = Config::load(Source::read(&options.file)?, &options.file)?;
        let mut control = Self::new(options, events, loaded.config.workers.count())?;
        let rebuilt = control.rebuild(setup)?;
        control.receive_sockets(channel, &rebuilt).await?;
        let previous = |name: &str| rebuilt.pools.get(name).map(|pool| pool.spec());
        let prepared = control.prepare(Version::build(loaded, previous)).await?;
        channel.send(&Ack::Ready { pid: std::process::id() }, &[]).await?;

        let connections = control.receive_state(channel, &rebuilt).await?;
        Ok(Received { version, control, rebuilt, prepared, connections })
    }

    async fn receive_sockets(&mut self, channel: &mut Channel, rebuilt: &Rebuilt) -> Result<()> {
        loop {
            let Frame { message, mut fds, .. } = next(channel).await?;
            match message {
                Offer::Sockets(addresses) => {
                    ensure!(addresses.len() == fds.len(), "a listening socket is missing");
                    for (address, fd) in addresses.into_iter().zip(fds) {
                        self.sockets.insert(address, fd.into());
                    }
                }
                Offer::Admin(path) => {
                    self.admin.bound = fds.pop().map(|fd| admin::AdminSocket::new(path, fd.into()));
                }
                Offer::Routes { pool, routes } => rebuilt.pool(&pool)?.restore_routes(routes),
                Offer::Prepare => return Ok(()),
                _ => bail!(OUT_OF_TURN),
            }
        }
    }

    async fn receive_state(
        &mut self,
        channel: &mut Channel,
        rebuilt: &Rebuilt,
    ) -> Result<Connections> {
        let mut restored = HashMap::new();
        let mut connections = Connections::default();
        loop {
            let Frame { message, fds, .. } = next(channel).await?;
            let now = Time::now();
            match message {
                Offer::Claims(changes) => connections.to_come.update(changes, rebuilt)?,
                Offer::Sync => channel.send(&Ack::Synced, &[]).await?,
                Offer::Routes { pool, routes } => rebuilt.pool(&pool)?.restore_routes(routes),
                Offer::Pool { name, state } => {
                    let backends = rebuilt.pool(&name)?.restore(state, now);
                    restored.insert(name, backends);
                }
                Offer::Listener { name, state } => rebuilt.listener(&name)?.restore(state),
                Offer::Connections(saved) => {
                    let mut fds = fds.into_iter();
                    for saved in saved {
                        let connection =
                            saved.restore(&mut fds, &rebuilt.listeners, &restored, now);
                        connections.here.push(connection.context("a connection is incomplete")?);
                    }
                }
                Offer::Sessions(saved) => {
                    sessions::restore(saved, fds, rebuilt, &restored, &self.workers.sessions)?;
                }
                Offer::UdpChanges { ended, kernel_drops } => {
                    ended.iter().for_each(|flow| self.workers.sessions.forget(&flow.restore()));
                    *self.workers.sessions.kernel_drops.lock() = kernel_drops;
                }
                Offer::Finish { mut history, dropped, events } => {
                    history.upgrades += 1;
                    self.publish(|running| running.history = history);
                    log::restore(dropped, events);
                    ensure!(self.workers.ping().await, "a worker has ended");
                    return Ok(connections);
                }
                _ => bail!(OUT_OF_TURN),
            }
        }
    }
}

async fn next(channel: &mut Channel) -> Result<Frame<Offer>> {
    let frame = channel.receive().await?.context("the old process closed the channel")?;
    ensure!(frame.is_whole, "too many open files");
    Ok(frame)
}
