//! The events, and what each allows ringway to cut.

mod backends;
mod changes;

use std::collections::BTreeMap;

use crate::Args;
use crate::fleet::{BACKENDS, BEHIND_NAME, HOST, Health, Member, SOMETIMES_LISTED};
use crate::ledger::{Ledger, Threats};
use crate::room::{OpenRoom, Room};
use crate::settings::{Layout, MOST_WORKERS, Settings, StoreLayout};
use crate::store::Store;
use crate::support::dns::Dns;
use crate::support::tls::Authority;
use crate::support::{Redis, Ringway, Site, with_defaults};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Upgrades {
    Any,
    /// The process stays the same.
    OnlyFailing,
}

#[derive(Clone, Copy)]
enum Event {
    Backend,
    Outage,
    Drain,
    Rebalance,
    DnsChange,
    DnsFailure,
    Reload,
    BadFile,
    Certificate,
    Upgrade,
    FailedUpgrade,
    Store,
}

/// Events are dealt from a shuffled deck, so that a short run has every kind too.
const DECK: [(Event, usize); 12] = [
    (Event::Backend, 10),
    (Event::Outage, 1),
    (Event::Drain, 3),
    (Event::Rebalance, 1),
    (Event::DnsChange, 2),
    (Event::DnsFailure, 1),
    (Event::Reload, 6),
    (Event::BadFile, 2),
    (Event::Certificate, 2),
    (Event::Upgrade, 4),
    (Event::FailedUpgrade, 2),
    (Event::Store, 3),
];

/// What ringway should make of the backends.
#[derive(Clone)]
struct World {
    settings: Settings,
    health: [Health; BACKENDS],
    drained: Option<usize>,
    /// The backends that the host name points to.
    in_dns: Vec<usize>,
}

impl World {
    fn threats(&self, index: usize) -> Threats<bool> {
        let is_down = self.health[index] != Health::Serving;
        let is_leaving = self.drained == Some(index)
            || index == SOMETIMES_LISTED && !self.settings.lists_all
            || BEHIND_NAME.contains(&index) && !self.in_dns.contains(&index);
        Threats {
            dead: self.health[index] == Health::Dead,
            down: is_down,
            closed_when_down: is_down && self.settings.closes_on_down,
            drain_timeout: is_leaving && self.settings.has_drain_timeout,
        }
    }
}

pub struct Chaos<'a> {
    pub ringway: Ringway,
    pub layout: Layout,
    pub authority: Authority,
    pub counts: BTreeMap<&'static str, u64>,
    world: World,
    fleet: [Member; BACKENDS],
    dns: Dns,
    dns_fails: bool,
    store: Option<Store>,
    room: Option<Room>,
    deck: Vec<Event>,
    ledger: &'a Ledger,
    rng: fastrand::Rng,
    is_verbose: bool,
}

impl<'a> Chaos<'a> {
    pub fn start(args: &Args, ledger: &'a Ledger, mut rng: fastrand::Rng) -> Self {
        let dns = Dns::start();
        let redis = args.store.then(|| Redis::start(""));
        let room = args.store.then(Room::new);
        let shared = redis.as_ref().zip(room.as_ref());
        let layout = Layout::new(
            dns.address,
            shared.map(|(redis, room)| StoreLayout::new(redis.address, room.layout)),
        );
        let fleet: [_; BACKENDS] = std::array::from_fn(|it| Member::start(it, layout.backend_port));
        dns.set(HOST, BEHIND_NAME.map(|index| fleet[index].address().ip().into()));

        let settings = Settings::draw(MOST_WORKERS, &mut rng);
        let store = redis.zip(layout.store).map(|(redis, at)| {
            let file = settings.file_of_second_instance(&layout, at.second_instance);
            let site = Site::new(with_defaults(&file));
            if let Some(binary) = &args.second_binary {
                std::os::unix::fs::symlink(binary.canonicalize().unwrap(), site.path("ringway"))
                    .unwrap();
            }
            Store::new(redis, Ringway::start_with(site, |_| {}))
        });
        let (site, authority) =
            (Site::new(with_defaults(&settings.file(&layout))), Authority::new());
        authority.furnish(&site);
        // Or the allocator would keep freed TLS buffers, and a leak could not be told from those.
        let ringway = Ringway::start_with(site, |command| {
            command.env("MALLOC_MMAP_THRESHOLD_", "16384");
        });
        let health = [Health::Serving; BACKENDS];
        Self {
            ringway,
            layout,
            authority,
            counts: BTreeMap::new(),
            world: World { settings, health, drained: None, in_dns: BEHIND_NAME.collect() },
            fleet,
            dns,
            dns_fails: false,
            store,
            room,
            deck: Vec::new(),
            ledger,
            rng,
            is_verbose: args.verbose,
        }
    }

    pub fn instances(&self) -> impl Iterator<Item = &Ringway> {
        [&self.ringway].into_iter().chain(self.store.iter().map(|store| &store.second_instance))
    }

    pub fn strike(&mut self, upgrades: Upgrades) {
        if self.deck.is_empty() {
            self.deck = DECK.into_iter().flat_map(|(event, count)| vec![event; count]).collect();
            self.rng.shuffle(&mut self.deck);
        }
        match self.deck.pop().unwrap() {
            Event::Backend => self.fail_or_recover(),
            Event::Outage => self.lose_every_primary(),
            Event::Drain => self.drain(),
            Event::Rebalance => self.rebalance(),
            Event::DnsChange => self.change_dns(),
            Event::DnsFailure => self.fail_dns(),
            Event::BadFile => self.offer_bad_file(),
            Event::Certificate => self.renew_certificate(),
            Event::Upgrade if upgrades == Upgrades::Any => self.upgrade(),
            Event::FailedUpgrade => self.fail_upgrade(),
            Event::Store if self.store.is_some() => self.strike_store(),
            Event::Reload | Event::Upgrade | Event::Store => self.reload(),
        }
    }

    fn strike_store(&mut self) {
        let what = self.store.as_mut().unwrap().strike(&mut self.rng);
        self.count(what, "");
    }

    /// Brings the store back, and waits until every instance is in step with it.
    pub fn mend_store(&mut self) {
        let Some(store) = &mut self.store else { return };
        store.recover();
        self.instances().for_each(|instance| instance.wait_until("/store/state", "up"));
        self.instances().for_each(|instance| self.wait_for_drains(instance));
    }

    /// `None` without a store.
    pub fn open_room(&mut self) -> Option<OpenRoom> {
        self.mend_store();
        Some(self.room.as_mut()?.open(&self.ringway))
    }

    fn count(&mut self, what: &'static str, detail: impl std::fmt::Display) {
        *self.counts.entry(what).or_default() += 1;
        if self.is_verbose {
            self.ledger.say(format_args!("{what} {detail}"));
        }
    }

    /// `edit` says how the world is to change, and `act` returns once it has. In between, what
    /// threatens connections in either world may cut them.
    fn change(&mut self, edit: impl FnOnce(&mut World), act: impl FnOnce(&mut Self)) {
        edit(&mut self.world);
        (0..BACKENDS).for_each(|index| self.ledger.warn(index, self.world.threats(index)));
        act(self);
        (0..BACKENDS).for_each(|index| self.ledger.settle(index, self.world.threats(index)));
    }
}
