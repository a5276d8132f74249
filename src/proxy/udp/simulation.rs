//! A seeded simulation of UDP and TCP clients on one pool, while one of its backends fails.
//!
//! It runs a worker's real relay and a real pool, over loopback and by a clock of its own. They are
//! judged only by what clients and operators see:
//!
//! - A client that keeps sending reaches a working backend within a stated time, whatever else is
//!   sent to the broken one, and from then on loses little to trials.
//! - A healthy backend stays up, and keeps its sessions.
//! - A drained or removed backend soon gets no more queries, even if replies have been lost.
//! - A backend that works again comes back.
//!
//! ```sh
//! SIMULATION_STEPS=10000000 SIMULATION_SEED=7 cargo test --release --lib udp::simulation
//! ```

mod machine;
mod scenario;
mod world;

use std::time::Duration;

use anyhow::{Result, ensure};

use crate::pool::BackendState;
use machine::Service;
use scenario::{Check, Kind, Leaving, Scenario};
use world::World;

/// A step is one datagram or one connection from a client.
const DEFAULT_STEPS: u64 = 300_000;
const MAX_FAILURES: usize = 10;

const CALM: Duration = Duration::from_secs(20);
/// From a drain or a removal, until no short session goes to that backend.
const TIME_TO_LEAVE: Duration = Duration::from_secs(5);
/// From a fault, until clients are served again.
const TIME_TO_FAIL_OVER: Duration = Duration::from_secs(20);
/// The same for a conversation without `udp.replies`, where nothing says that a reply is due.
const TIME_TO_GIVE_UP_A_CONVERSATION: Duration = Duration::from_secs(50);
const OUTAGE: Duration = Duration::from_secs(110);
/// The longest ejection, and a little for the trial.
const TIME_TO_RETURN: Duration = Duration::from_secs(330);
/// What trials of a broken backend may cost a client: one in so many of its datagrams.
const MAX_LOSS: usize = 4;

fn play(scenario: &Scenario, world: &mut World) -> Result<()> {
    world.run(CALM)?;
    ensure!(world.log.iter().all(|it| it.served_by.is_some()), "a client failed in calm");

    world.take_out(scenario.leaving);
    let left_at = world.now;
    world.run(TIME_TO_LEAVE * 2)?;
    if scenario.leaving != Leaving::Stays {
        let late = world.log.iter().filter(|it| it.at > left_at + TIME_TO_LEAVE);
        for step in late.filter(|it| it.served_by == Some(scenario.faulty)) {
            let kind = scenario.clients[step.client].kind;
            ensure!(kind.is_endless(), "a {kind:?} client still goes to a backend that is leaving");
        }
    }
    for (number, client) in scenario.clients.iter().enumerate() {
        let backends: Vec<_> = world.steps_of(number).map(|it| it.served_by).collect();
        let has_moved = backends.iter().any(|it| *it != backends[0]);
        ensure!(client.kind != Kind::Conversation || !has_moved, "a conversation was cut");
    }

    world.set_services(scenario.tcp, scenario.udp);
    let failed_at = world.now;
    world.run(OUTAGE)?;
    // A backend that is sent only what it ignores cannot be told from a dead one, but by a check.
    // The manual names this limit, and nothing more is promised once junk has ejected one.
    if (0..scenario::BACKENDS).any(|it| it != scenario.faulty && world.ejections_of(it) > 0) {
        ensure!(scenario.can_junk_eject(), "a healthy backend was ejected");
        return Ok(());
    }
    for (number, client) in scenario.clients.iter().enumerate() {
        let Some(limit) = time_to_be_served(client.kind, scenario) else { continue };
        let later: Vec<_> = world.steps_of(number).filter(|it| it.at > failed_at + limit).collect();
        let lost = later.iter().filter(|it| it.served_by.is_none()).count();
        let (kind, sent) = (client.kind, later.len());
        ensure!(lost * MAX_LOSS <= sent, "{kind:?} client {number} lost {lost} of {sent}");
    }

    world.set_services(Service::Works, Service::Works);
    if scenario.leaving == Leaving::Stays && scenario.would_notice_a_return() {
        let give_up_at = world.now + TIME_TO_RETURN;
        while world.state_of(scenario.faulty) != BackendState::Up {
            ensure!(world.now < give_up_at, "the backend has not come back");
            world.run(Duration::from_secs(5))?;
        }
    }
    judge_healthy_backends(scenario, world)
}

/// `None` if nothing could tell this client's backend from one that works.
fn time_to_be_served(kind: Kind, scenario: &Scenario) -> Option<Duration> {
    let is_checked = match scenario.check {
        Check::Tcp => scenario.tcp != Service::Works,
        Check::UdpReply => true,
        Check::Off | Check::UdpPortOpen => false,
    };
    let is_unwatched = match scenario.leaving {
        Leaving::Stays => false,
        Leaving::Drained => scenario.check == Check::Off,
        Leaving::Removed => true,
    };
    match kind {
        Kind::Junk => None,
        Kind::Tcp | Kind::Query => Some(TIME_TO_FAIL_OVER),
        _ if scenario.udp != Service::Vanished || is_checked || is_unwatched => {
            Some(TIME_TO_FAIL_OVER)
        }
        Kind::Conversation => Some(TIME_TO_GIVE_UP_A_CONVERSATION),
        Kind::Log | Kind::Feed => None,
    }
}

fn judge_healthy_backends(scenario: &Scenario, world: &World) -> Result<()> {
    if scenario.can_junk_eject() {
        return Ok(());
    }
    let is_healthy = |backend: usize| backend != scenario.faulty;
    for backend in (0..scenario::BACKENDS).filter(|backend| is_healthy(*backend)) {
        ensure!(world.ejections_of(backend) == 0, "a healthy backend was ejected");
    }
    for (number, client) in scenario.clients.iter().enumerate() {
        let backends: Vec<_> = world.steps_of(number).map(|it| it.served_by).collect();
        let mut moves = backends.windows(2).filter(|pair| pair[0] != pair[1]);
        let has_left = moves.any(|pair| pair[0].is_some_and(is_healthy));
        ensure!(!client.kind.is_endless() || !has_left, "a session left a healthy backend");
    }
    Ok(())
}

fn number_from(variable: &str) -> Option<u64> {
    Some(std::env::var(variable).ok()?.parse().expect("a whole number"))
}

#[test]
fn clients_reach_a_working_backend_whatever_else_is_sent() {
    let mut seed = number_from("SIMULATION_SEED").unwrap_or(0);
    let mut steps_left = number_from("SIMULATION_STEPS").unwrap_or(DEFAULT_STEPS);
    let mut failures = Vec::new();
    while steps_left > 0 && failures.len() < MAX_FAILURES {
        fastrand::seed(seed);
        let scenario = Scenario::draw();
        let mut world = World::new(&scenario);
        if let Err(error) = play(&scenario, &mut world) {
            failures.push(format!("seed {seed}: {error}, in {scenario:?}\n"));
        }
        steps_left = steps_left.saturating_sub(world.log.len() as u64);
        seed += 1;
    }
    assert!(failures.is_empty(), "\n{}", failures.concat());
}
