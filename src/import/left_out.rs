//! An address that is left out must not fall to a wider listener, whose rules are not its own.

use std::collections::{HashMap, HashSet};
use std::ops::RangeInclusive;
use std::time::Duration;

use super::addresses::Rules;
use super::budget::Budget;
use super::draft::{Draft, Listener};
use super::node::Node;
use super::notes::Notes;
use super::routes::Routes;
use super::socket::{MAX_PORTS, Protocol, Socket, port_range};
use crate::config::Endpoint;
use crate::text::quoted;

/// Each may become an entry of the result.
const STEPS_FOR_A_PORT: usize = 200;

/// An address that the other balancer listens on, whether it was imported or not.
pub struct Claim<'a> {
    pub socket: Socket,
    pub protocol: Protocol,
    pub at: &'a Node,
}

/// The ports of an address that cannot be read, and whose host so may be any of the machine's.
pub struct UnknownHost<'a> {
    ports: RangeInclusive<u16>,
    protocol: Protocol,
    at: &'a Node,
}

impl<'a> UnknownHost<'a> {
    /// `ports` is like `80` or `8000-8009`.
    pub fn new(ports: &str, protocol: Protocol, at: &'a Node) -> Option<Self> {
        Some(Self { ports: port_range(ports)?, protocol, at })
    }
}

/// Keeps every listener from the addresses that are not its own. The error is ready for a terminal.
pub fn close(
    claims: &[Claim],
    hosts: &[UnknownHost],
    budget: &Budget,
    draft: &mut Draft,
    notes: &mut Notes,
) -> Result<(), String> {
    let spend = |ports: usize, at: &Node| {
        budget.spend(ports * STEPS_FOR_A_PORT).map_err(|why| at.fault(why))
    };
    claims.iter().try_for_each(|claim| spend(claim.socket.ports.len(), claim.at))?;
    hosts.iter().try_for_each(|host| spend(host.ports.len(), host.at))?;
    close_wider(hosts, draft, notes);
    close_exposed(claims, draft, notes);
    Ok(())
}

/// No listener can be put at an unknown host, so each that would take it denies everyone.
fn close_wider(hosts: &[UnknownHost], draft: &mut Draft, notes: &mut Notes) {
    let mut lines = HashMap::new();
    for host in hosts {
        lines.extend(host.ports.clone().map(|port| ((host.protocol, port), host.at)));
    }
    for listener in &mut draft.listeners {
        let wide = listener.sockets.iter().filter(|it| it.is_wide());
        let mut ports = wide.flat_map(|it| it.ports.clone());
        if let Some(at) = ports.find_map(|port| lines.get(&(listener.protocol, port))) {
            let name = quoted(&listener.name);
            let message = format!(
                "listener {name} would take this address too, so it denies everyone; write an IP \
                 address here, with up to {MAX_PORTS} ports"
            );
            notes.error(at, message);
            listener.rules = Rules::closed();
        }
    }
}

/// A listener's address that takes every IP address at its port.
struct Wildcard {
    endpoint: Endpoint,
    /// Any one of the listener's pools.
    pool: String,
}

/// Adds a listener that denies everyone at each address that a wildcard would take.
fn close_exposed(claims: &[Claim], draft: &mut Draft, notes: &mut Notes) {
    let mut taken = HashSet::new();
    let mut wildcards = HashMap::<(Protocol, u16), Vec<Wildcard>>::new();
    for listener in &draft.listeners {
        for endpoint in listener.sockets.iter().flat_map(Socket::endpoints) {
            if let Some(address) = endpoint.tcp()
                && address.ip().is_unspecified()
                && let Some(pool) = listener.routes.targets().next()
            {
                let wildcard = Wildcard { endpoint: endpoint.clone(), pool: pool.clone() };
                wildcards.entry((listener.protocol, address.port())).or_default().push(wildcard);
            }
            taken.insert((listener.protocol, endpoint));
        }
    }

    for &Claim { ref socket, protocol, at } in claims {
        let mut exposed = Vec::new();
        let mut pool = None;
        for (port, endpoint) in socket.ports.clone().zip(socket.endpoints()) {
            let mut at_port = wildcards.get(&(protocol, port)).into_iter().flatten();
            if let Some(wider) = at_port.find(|it| it.endpoint.covers(&endpoint))
                && taken.insert((protocol, endpoint))
            {
                exposed.push(socket.at_ports(port..=port));
                pool = Some(wider.pool.clone());
            }
        }
        let Some(first) = exposed.first() else { continue };
        notes.warn(at, "a wider listener would take this address, so it denies everyone");
        draft.add_listener(Listener {
            name: format!("closed_{}", first.ports.start()),
            sockets: exposed,
            protocol,
            routes: Routes::to(pool),
            // UDP must have one.
            idle_timeout: Some(Duration::from_secs(1)),
            rules: Rules::closed(),
            ..Listener::default()
        });
    }
}
