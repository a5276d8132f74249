//! The old process up to the switch. Until the new one confirms, this one can go on as it was, and
//! only clients at an address that the new file adds would be lost.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tokio::sync::mpsc::{self, UnboundedReceiver};
use tokio::time::timeout;

use super::channel::{Channel, MAX_DESCRIPTORS};
use super::traffic::{Counter, Reported};
use super::{Ack, Offer, Setup, VERSION, sessions};
use crate::clock::Time;
use crate::config::Source;
use crate::control::{Control, admin};
use crate::log;
use crate::pool::Pool;
use crate::proxy::{Backlog, ClaimChange, ConnectionBatch, Listener};
use crate::report::{Registry, Running};
use crate::tls::TicketKeys;

/// For each of the new process's steps while traffic flows: to start, to build its rings, and to
/// count the connections.
const PREPARE_TIMEOUT: Duration = Duration::from_secs(10);
const PREPARE_TIME_FOR_A_BYTE: Duration = Duration::from_micros(5);
/// How long new clients wait for a new process that hangs.
const SWITCH_TIMEOUT: Duration = Duration::from_secs(2);
/// Both time limits grow by this for each connection that is handed over within them.
const TIME_FOR_A_CONNECTION: Duration = Duration::from_micros(100);
/// The switch's time limit grows by this for each backend, since their state is sent during it.
const TIME_FOR_A_BACKEND: Duration = Duration::from_micros(100);
/// Two sockets and two pipes.
pub const MAX_FDS_PER_CONNECTION: usize = 6;
const CLAIMS_IN_A_FRAME: usize = 256;

const OUT_OF_TURN: &str = "the new process spoke out of turn";

#[derive(Debug, thiserror::Error)]
#[error("the new process did not answer in time")]
pub struct Hung;

#[derive(Debug, thiserror::Error)]
#[error("the new process refused: {0}")]
pub struct Refused(String);

/// The listeners and pools that are handed over. One that has left the file is freed with its last
/// connection, so they are held here until the upgrade is over.
#[derive(Default)]
struct Retained {
    listeners: Vec<Arc<Listener>>,
    pools: Vec<Arc<Pool>>,
}

/// The result of a switch that has worked: the new process accepts clients now.
pub struct Confirmed {
    pub pid: u32,
    /// Tells of connections that end here after the switch, so that the new process can stop
    /// counting them.
    pub claims: UnboundedReceiver<ClaimChange>,
    pub reported: Reported,
}

impl Control {
    /// Prepares the new process, and makes the switch. Connections that are not established yet are
    /// sent during the switch, and left in `unsettled`. After a failure, the caller gives them back
    /// to the workers, but only once the new process can no longer confirm.
    pub(super) async fn offer(
        &self,
        channel: &mut Channel,
        unsettled: &mut Vec<ConnectionBatch>,
    ) -> Result<Confirmed> {
        let running = self.running.load_full();
        let mut retained = Retained::default();
        let setup = self.setup(&running, &mut retained);
        let size: usize = setup.sources.iter().map(|source| source.text().len()).sum();
        let time_limit = PREPARE_TIMEOUT
            + PREPARE_TIME_FOR_A_BYTE * size as u32
            + TIME_FOR_A_CONNECTION * setup.connections as u32;
        let mut routes = RouteSender { pools: &retained.pools, sent_at: Time::default() };
        let prepare = async {
            within(time_limit, self.send_setup(channel, setup)).await?;
            routes.send_changed(channel, time_limit).await?;
            within(time_limit, channel.send(&Offer::Prepare, &[])).await?;
            let answer = within(time_limit, receive_ack(channel)).await?;
            let Ack::Ready { pid } = answer else { bail!(OUT_OF_TURN) };
            // Many routes may have changed while a large table crossed. They must not add to the
            // pause, so they go now.
            routes.send_changed(channel, time_limit).await?;
            Ok((pid, within(time_limit, self.announce(channel)).await?))
        };
        let (pid, mut claims) = self.events.stop.unless_raised(prepare).await??;
        let backends: usize = retained.pools.iter().map(|pool| pool.backends().len()).sum();

        let switch = async {
            self.workers.listen(Vec::new(), Backlog::Leave).await;
            self.workers.switch().await
        };
        *unsettled = timeout(SWITCH_TIMEOUT, switch).await.context("a worker does not answer")?;
        let connections: usize = unsettled.iter().map(|batch| batch.connections.len()).sum();
        let count = connections + self.workers.sessions.count();
        let time_limit = SWITCH_TIMEOUT
            + TIME_FOR_A_CONNECTION * count as u32
            + TIME_FOR_A_BACKEND * backends as u32;
        routes.send_changed(channel, SWITCH_TIMEOUT).await?;
        let mut reported = Reported::default();
        let finish = async {
            send_claims(channel, &mut claims).await?;
            send_state(channel, &retained, &mut reported).await?;
            send_connections(channel, unsettled).await?;
            sessions::send_rest(channel, &self.workers.sessions).await?;
            let history = running.history.clone();
            let finish =
                Offer::Finish { history, dropped: log::dropped(), events: log::recent_events() };
            channel.send(&finish, &[]).await?;
            receive_ack(channel).await
        };
        let answer = match timeout(time_limit, finish).await {
            Ok(answer) => answer?,
            // The new process may have confirmed at the last moment. Then it is serving already,
            // and the upgrade must go on.
            Err(_) => {
                channel.refuse_more();
                receive_ack(channel).await.map_err(|_| Hung)?
            }
        };
        ensure!(matches!(answer, Ack::Confirm), OUT_OF_TURN);
        Ok(Confirmed { pid, claims, reported })
    }

    /// Has the new process count every established connection, while they all go on.
    async fn announce(&self, channel: &mut Channel) -> Result<UnboundedReceiver<ClaimChange>> {
        let (sender, mut claims) = mpsc::unbounded_channel();
        self.workers.announce(sender).await;
        send_claims(channel, &mut claims).await?;
        sessions::send_ahead(channel, &self.workers.sessions).await?;
        channel.send(&Offer::Sync, &[]).await?;
        ensure!(matches!(receive_ack(channel).await?, Ack::Synced), OUT_OF_TURN);
        Ok(claims)
    }

    fn setup(&self, running: &Running, retained: &mut Retained) -> Setup {
        let mut sources = vec![running.loaded.source.clone()];
        let listeners = index(&running.listeners, &mut sources, &mut retained.listeners);
        let pools = index(&running.pools, &mut sources, &mut retained.pools);
        Setup {
            sources,
            listeners,
            pools,
            of_socket_unit: self.sockets.of_socket_unit.clone(),
            connections: running.connections(),
            ticket_keys: TicketKeys::save(),
        }
    }

    async fn send_setup(&self, channel: &mut Channel, setup: Setup) -> Result<()> {
        channel.send(&Offer::Hello { version: VERSION }, &[]).await?;
        channel.send(&Offer::Setup(setup), &[]).await?;
        for sockets in self.sockets.all().collect::<Vec<_>>().chunks(MAX_DESCRIPTORS) {
            let (addresses, fds): (_, Vec<_>) =
                sockets.iter().map(|(at, it)| ((*at).clone(), it.as_fd())).unzip();
            channel.send(&Offer::Sockets(addresses), &fds).await?;
        }
        if let Some(admin::AdminSocket { path, socket, .. }) = &self.admin.bound {
            channel.send(&Offer::Admin(path.clone()), &[socket.as_fd()]).await?;
        }
        Ok(())
    }
}

/// For each name, the index of its file in `sources`, which grows as needed.
fn index<T>(
    registry: &Registry<T>,
    sources: &mut Vec<Source>,
    retained: &mut Vec<Arc<T>>,
) -> BTreeMap<Arc<str>, usize> {
    let mut indexes = BTreeMap::new();
    for (name, item, last_source) in registry.all() {
        if let Some(source) = last_source
            && !sources.contains(source)
        {
            sources.push(source.clone());
        }
        let index = sources.iter().position(|source| Some(source) == last_source);
        indexes.insert(name.clone(), index.unwrap_or(0));
        retained.push(item);
    }
    indexes
}

/// Sends the sticky tables, and after that what changes in them.
struct RouteSender<'a> {
    pools: &'a [Arc<Pool>],
    sent_at: Time,
}

impl RouteSender<'_> {
    /// The time limit is for each frame. Millions of routes take long on a busy machine, and a
    /// process that keeps reading them has not hung.
    async fn send_changed(&mut self, channel: &mut Channel, time_limit: Duration) -> Result<()> {
        let since = std::mem::replace(&mut self.sent_at, Time::now());
        for pool in self.pools {
            for routes in pool.save_routes(since) {
                let frame = Offer::Routes { pool: pool.name().clone(), routes };
                within(time_limit, channel.send(&frame, &[])).await?;
            }
        }
        Ok(())
    }
}

async fn within<T>(time_limit: Duration, step: impl Future<Output = Result<T>>) -> Result<T> {
    timeout(time_limit, step).await.map_err(|_| Hung)?
}

/// Sends the changes that have come so far.
pub async fn send_claims(
    channel: &mut Channel,
    claims: &mut UnboundedReceiver<ClaimChange>,
) -> Result<()> {
    let mut left = claims.len();
    while left > 0 {
        let mut changes = Vec::new();
        left -= claims.recv_many(&mut changes, left.min(CLAIMS_IN_A_FRAME)).await;
        channel.send(&Offer::Claims(changes), &[]).await?;
    }
    Ok(())
}

async fn send_state(
    channel: &mut Channel,
    retained: &Retained,
    reported: &mut Reported,
) -> Result<()> {
    for pool in &retained.pools {
        let state = pool.save(Time::now());
        for (backend, bytes) in state.backends_in_use() {
            reported.add(Counter::Backend { pool: pool.name().clone(), backend }, bytes);
        }
        channel.send(&Offer::Pool { name: pool.name().clone(), state }, &[]).await?;
    }
    for listener in &retained.listeners {
        let state = listener.save(Time::now());
        reported.add(Counter::Listener(listener.clone()), state.bytes);
        channel.send(&Offer::Listener { name: listener.name.clone(), state }, &[]).await?;
    }
    Ok(())
}

async fn send_connections(channel: &mut Channel, batches: &[ConnectionBatch]) -> Result<()> {
    let all: Vec<_> = batches.iter().flat_map(|batch| &batch.connections).collect();
    for some in all.chunks(MAX_DESCRIPTORS / MAX_FDS_PER_CONNECTION) {
        let mut fds = Vec::<BorrowedFd>::new();
        let saved = some.iter().map(|moving| moving.connection.save(&mut fds)).collect();
        channel.send(&Offer::Connections(saved), &fds).await?;
    }
    Ok(())
}

pub async fn receive_ack(channel: &mut Channel) -> Result<Ack> {
    match channel.receive().await?.context("the new process closed the channel")?.message {
        Ack::Failed(reason) => Err(Refused(reason).into()),
        answer => Ok(answer),
    }
}
