//! Asking Redis Sentinel which server is the primary.
//!
//! The sentinels are asked all the time, not only after a failure. A primary that has been replaced
//! goes on taking writes for some seconds, or for as long as a partition lasts, and all of those
//! writes are thrown away.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use redis::{FromRedisValue, cmd};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::Link;
use super::connection::Connection;
use super::failure::Failure;
use crate::config::Address;

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// At a start, how long the other sentinels get once one has answered, since they may know better.
const STRAGGLER_WAIT: Duration = Duration::from_millis(250);

/// Follows the sentinels for as long as it lives.
pub struct Sentinels {
    /// One for each sentinel; `None` until it has first answered or failed.
    opinions: watch::Receiver<Vec<Option<Opinion>>>,
    /// The newest that has been followed. The only sentinel that knew of it may have gone since.
    followed: Option<Primary>,
    _tasks: JoinSet<()>,
}

type Opinion = Result<Primary, String>;

#[derive(Clone, PartialEq)]
struct Primary {
    /// Each failover raises it, so a sentinel that has missed one gives a lower number.
    epoch: u64,
    address: Address,
}

impl Sentinels {
    pub fn follow(link: &Arc<Link>, addresses: &[Address], name: &str) -> Self {
        let (sender, opinions) = watch::channel(vec![None; addresses.len()]);
        let mut tasks = JoinSet::new();
        for (index, address) in addresses.iter().cloned().enumerate() {
            let (link, sender, name) = (link.clone(), sender.clone(), name.to_owned());
            let tell = move |opinion| sender.send_modify(|all| all[index] = Some(opinion));
            tasks.spawn(async move {
                loop {
                    let Err(failure) = keep_asking(&link, &address, &name, &tell).await;
                    tell(Err(format!("{}: {failure}", address.text)));
                    sleep(super::RECONNECT_PAUSE).await;
                }
            });
        }
        Self { opinions, followed: None, _tasks: tasks }
    }

    pub async fn primary(&mut self) -> Result<Address, Failure> {
        let are_all_in = |all: &Vec<Option<Opinion>>| all.iter().all(Option::is_some);
        self.opinions.wait_for(|all| newest(all).is_some() || are_all_in(all)).await.ok();
        timeout(STRAGGLER_WAIT, self.opinions.wait_for(are_all_in)).await.ok();
        let all = self.opinions.borrow();
        // Only all the sentinels together can overrule it with a lower epoch.
        let followed = self.followed.as_ref().filter(|_| !have_all_answered(&all));
        let best = followed.into_iter().chain(newest(&all)).max_by_key(|primary| primary.epoch);
        self.followed = best.cloned();
        self.followed.as_ref().map(|primary| primary.address.clone()).ok_or_else(|| {
            let first_failure = all.iter().flatten().find_map(|it| it.clone().err());
            Failure::NoPrimary(first_failure.unwrap_or_default())
        })
    }

    /// Ends when another server has become the primary. If no sentinel answers, `current` stays.
    pub async fn replacement_of(&mut self, current: &Address) {
        let followed = &mut self.followed;
        let is_replaced = |all: &Vec<Option<Opinion>>| {
            let Some(newest) = newest(all) else { return false };
            let is_newer = followed.as_ref().is_none_or(|it| newest.epoch > it.epoch);
            if is_newer {
                *followed = Some(newest.clone());
            }
            // `SENTINEL MONITOR` names a new primary, and starts the epochs again.
            let is_forgotten = have_all_answered(all)
                && all.iter().flatten().flatten().all(|primary| primary.address != *current);
            is_forgotten || (is_newer && newest.address != *current)
        };
        self.opinions.wait_for(is_replaced).await.ok();
    }
}

fn have_all_answered(opinions: &[Option<Opinion>]) -> bool {
    opinions.iter().all(|opinion| matches!(opinion, Some(Ok(_))))
}

fn newest(opinions: &[Option<Opinion>]) -> Option<&Primary> {
    opinions.iter().flatten().flatten().max_by_key(|primary| primary.epoch)
}

async fn keep_asking(
    link: &Link,
    sentinel: &Address,
    name: &str,
    tell: &impl Fn(Opinion),
) -> Result<Infallible, Failure> {
    let mut connection = Connection::connect(&link.settings.load_full(), sentinel).await?;
    // Sentinels often have no password though the servers do, so it is sent only if they ask.
    if let Err(Failure::Refused(_)) = connection.ask(&cmd("PING")).await {
        connection.log_in().await?;
    }
    loop {
        tell(Ok(ask(&mut connection, name).await?));
        sleep(POLL_INTERVAL).await;
    }
}

/// The address needs a question of its own: during a failover, `SENTINEL MASTER` gives the new epoch
/// with the old address. The epoch is read first, so that it is never newer than the address.
async fn ask(connection: &mut Connection, name: &str) -> Result<Primary, Failure> {
    let question = |what: &str| cmd("SENTINEL").arg(what).arg(name).clone();
    let details = connection.ask(&question("MASTER")).await.map_err(|failure| match failure {
        Failure::Refused(words) if words.contains("No such master") => Failure::UnknownPrimary,
        other => other,
    })?;
    let place = connection.ask(&question("GET-MASTER-ADDR-BY-NAME")).await?;
    let parse = || {
        let details = HashMap::<String, String>::from_redis_value(details).ok()?;
        let (host, port) = <(String, u16)>::from_redis_value(place).ok()?;
        let host = if host.contains(':') { format!("[{host}]") } else { host };
        let address = format!("{host}:{port}").parse::<Address>().ok();
        let address = address.filter(|it| !it.is_unix() && !it.is_srv())?;
        Some(Primary { epoch: details.get("config-epoch")?.parse().ok()?, address })
    };
    parse().ok_or(Failure::Garbled)
}
