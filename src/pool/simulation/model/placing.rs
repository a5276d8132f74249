//! Which backend a client may get: `docs/placement.md`, and caps and backups in `docs/health.md`.

use anyhow::{Result, ensure};

use super::{Backend, BackendId, Checks, Ejection, Key, Lease, Model, Route, Seeker};
use crate::config::{self, WhenAllDown};
use crate::placement::{Algorithm, Layout, Rendezvous, fraction};

/// Lower is fitter: for any client, then only if nothing serves, then only as a last resort.
fn fitness(backend: &Backend) -> u8 {
    match (backend.health.checks, backend.health.ejection) {
        (Checks::Trusted | Checks::Passing, None | Some(Ejection::Over)) => 0,
        (Checks::Awaited, _) => 1,
        _ => 2,
    }
}

impl Model {
    /// Those that may have this client at all, backups included.
    fn fittest(&self, seeker: &Seeker) -> Vec<BackendId> {
        let worst = match self.settings.when_all_down {
            _ if self.backends.values().any(Backend::serves) => 0,
            WhenAllDown::Reject | WhenAllDown::Wait => 1,
            WhenAllDown::Try => 2,
        };
        let is_left = |(id, backend): &(&BackendId, &Backend)| {
            let used = seeker.tried.iter().filter(|it| it.backend.is_backup == backend.is_backup);
            !self.is_starting
                && self.is_open(backend)
                && fitness(backend) <= worst
                && seeker.tried.iter().all(|tried| tried.id != **id)
                && used.count() < self.settings.tries.0 as usize
        };
        let left = self.backends.iter().filter(is_left);
        let best = left.clone().map(|(_, backend)| fitness(backend)).min();
        left.filter(|(_, backend)| Some(fitness(backend)) == best).map(|(id, _)| *id).collect()
    }

    /// "Primaries that are only full do not bring backups in."
    pub fn candidates(&self, seeker: &Seeker) -> Vec<BackendId> {
        let (backups, primaries): (Vec<_>, Vec<_>) =
            self.fittest(seeker).into_iter().partition(|id| self.backends[id].is_backup);
        if primaries.is_empty() { backups } else { primaries }
    }

    pub fn is_last_resort(&self, id: BackendId) -> bool {
        fitness(&self.backends[&id]) == 2
    }

    fn has_room(&self, id: BackendId) -> bool {
        let backend = &self.backends[&id];
        self.load(id) < backend.cap && backend.ready_at(backend.meter) <= self.now
    }

    fn routed_to(&self, key: Key) -> Option<BackendId> {
        let route = self.routes.get(&key)?;
        let has_lapsed = route.used_at + self.settings.sticky.0?.0 <= self.now;
        if has_lapsed && self.connected(key).is_empty() {
            return None;
        }
        let members = || self.backends.iter().filter(|(_, backend)| backend.is_member);
        let entry = route.label.split('/').next()?;
        let of_entry: Vec<_> = members().filter(|(_, backend)| *backend.entry == *entry).collect();
        let is_srv = |it: &config::Backend| **it.name() == *entry && it.address.is_srv();
        let only = of_entry
            .first()
            .filter(|_| of_entry.len() == 1 && !self.settings.backends.iter().any(is_srv));
        let called = |label: &str| of_entry.iter().find(|(_, it)| *it.label == *label);
        let once_called =
            of_entry.iter().find(|(_, it)| it.former_label.as_ref() == Some(&route.label));
        let only_of_target = called(route.label.split('@').next()?);
        called(&route.label).or(once_called).or(only).or(only_of_target).map(|(id, _)| **id)
    }

    /// Where a sticky key has to stay: on its route, or else with any of its connections.
    fn stuck_to(&self, seeker: &Seeker) -> Vec<BackendId> {
        let Some(key) = seeker.key.filter(|_| self.settings.sticky.is_some()) else {
            return Vec::new();
        };
        let mut connected = self.connected(key);
        let fittest = self.fittest(seeker);
        connected.retain(|id| fittest.contains(id));
        let is_open =
            |id: &BackendId| connected.contains(id) || self.candidates(seeker).contains(id);
        self.routed_to(key).filter(is_open).map_or(connected, |id| vec![id])
    }

    pub fn waits_for_backends(&self) -> bool {
        self.settings.when_all_down == WhenAllDown::Wait
            || self.is_starting
            || self.awaits_first_checks() && !self.backends.values().any(Backend::serves)
    }

    pub fn awaits_first_checks(&self) -> bool {
        let is_awaited = |it: &Backend| it.is_enabled() && it.health.checks == Checks::Awaited;
        self.settings.starts_down() && self.backends.values().any(is_awaited)
    }

    /// "No client until a check has passed."
    pub fn is_open(&self, backend: &Backend) -> bool {
        backend.is_enabled() && !(self.settings.starts_down() && backend.health.is_unproven)
    }

    pub fn refuses(&self, seeker: &Seeker) -> bool {
        self.now >= seeker.next_round_at
            && self.candidates(seeker).is_empty()
            && !self.waits_for_backends()
    }

    /// A waiter with no backend left "starts again".
    fn as_placed(&self, seeker: &Seeker) -> Seeker {
        let starts_again = self.candidates(seeker).is_empty() && self.waits_for_backends();
        if starts_again { Seeker { tried: Vec::new(), ..seeker.clone() } } else { seeker.clone() }
    }

    /// Whether this client must not be kept waiting.
    pub fn has_answer_for(&self, seeker: &Seeker) -> bool {
        if self.now < seeker.next_round_at {
            return false;
        }
        let seeker = &self.as_placed(seeker);
        let candidates = self.candidates(seeker);
        self.refuses(seeker)
            || candidates.iter().chain(&self.stuck_to(seeker)).any(|id| self.has_room(*id))
    }

    fn bytes_of(&self, key: Key) -> Vec<u8> {
        if self.settings.algorithm == Algorithm::First { Vec::new() } else { vec![key] }
    }

    /// The first in a key's order, among backends of one tier.
    pub fn first_for(&self, key: Key, among: &[BackendId]) -> Option<BackendId> {
        let settings = &self.settings;
        let members = match self.backends[among.first()?].is_backup {
            true => settings.backups().map(config::Backend::member).collect(),
            false => settings.members(),
        };
        let layout = Layout::new(settings.algorithm, settings.virtual_nodes(), members)?;
        let of_entry = |member: usize| {
            let name = &layout.members()[member].name;
            among.iter().copied().filter(move |id| self.backends[id].entry == *name)
        };
        let entry = layout
            .find(layout.locate(&self.bytes_of(key)), |member| of_entry(member).next().is_some())?;
        let ids: Vec<_> = of_entry(entry).collect();
        let addresses: Vec<_> = ids.iter().map(|id| self.backends[id].member.clone()).collect();
        Some(ids[Rendezvous::new(&addresses).find(&self.bytes_of(key), |_| true)?])
    }

    fn peers(&self, id: BackendId) -> impl Iterator<Item = &Backend> + Clone {
        let own = &self.backends[&id];
        let is_peer = |it: &&Backend| it.is_backup == own.is_backup && fitness(it) == fitness(own);
        self.backends.values().filter(|it| self.is_open(it)).filter(is_peer)
    }

    /// Whether the bound lets a backend that holds `held` of `connections` have one more.
    pub fn is_under_bound(&self, id: BackendId, held: u32, connections: u32) -> bool {
        let Some(bound) = self.settings.bound() else { return true };
        let is_due = |it: &Backend| it.health.ejection == Some(Ejection::Over);
        let is_starting = |it: &Backend| it.health.starting_since.is_some();
        let own = &self.backends[&id];
        let counts = |it: &&Backend| {
            std::ptr::eq(*it, own)
                || !is_due(it) && (!is_starting(it) || is_starting(own) || is_due(own))
        };
        let total: u64 = self.peers(id).filter(counts).map(|it| it.weight).sum();
        let demand = u64::from(bound.factor_milli) * u64::from(connections + 1) * own.weight;
        u64::from(held) < demand.div_ceil(1000 * total) + u64::from(bound.headroom)
    }

    /// Whether a slow start still keeps this key, or may keep a client with none, from a backend.
    pub fn is_too_early(&self, id: BackendId, key: Option<Key>) -> bool {
        let backend = &self.backends[&id];
        let Some((since, span)) = backend.health.starting_since.zip(*self.settings.slow_start)
        else {
            return false;
        };
        let moment = key.map_or(1.0, |key| fraction(&self.bytes_of(key), &backend.label));
        self.peers(id).any(|it| it.serves() && it.health.starting_since.is_none())
            && moment * span.0.as_secs_f64() >= (self.now - since).as_secs_f64()
    }

    /// The backends that a client may be given, `sticky` aside.
    fn choices(&self, seeker: &Seeker) -> Vec<BackendId> {
        let key = match self.settings.algorithm {
            Algorithm::First => Some(0),
            algorithm => seeker.key.filter(|_| algorithm.has_order()),
        };
        let prefer = |ids: Vec<BackendId>, is_better: &dyn Fn(BackendId) -> bool| {
            let better: Vec<_> = ids.iter().copied().filter(|id| is_better(*id)).collect();
            if better.is_empty() { ids } else { better }
        };
        let mut ids = self.candidates(seeker);
        ids.retain(|id| self.has_room(*id));
        let is_under_bound = |id| self.is_under_bound(id, self.load(id), self.leases.len() as u32);
        let has_any_under_bound = ids.iter().any(|id| is_under_bound(*id));
        ids = prefer(ids, &is_under_bound);
        if let Some(key) = key {
            if has_any_under_bound {
                ids = prefer(ids, &|id| !self.is_too_early(id, Some(key)));
            }
            return self.first_for(key, &ids).into_iter().collect();
        }
        let is_by_load =
            !matches!(self.settings.algorithm, Algorithm::RoundRobin | Algorithm::Random);
        let load = |id: BackendId| f64::from(self.load(id)) / self.backends[&id].weight as f64;
        let certain = ids.iter().filter(|id| !self.is_too_early(**id, None));
        let least = certain.map(|id| load(*id)).fold(f64::INFINITY, f64::min);
        ids.retain(|id| !is_by_load || load(*id) <= least);
        ids
    }

    /// Checks the pool's choice, and counts it.
    pub fn grant(&mut self, client: u32, seeker: &Seeker, id: BackendId) -> Result<()> {
        ensure!(self.now >= seeker.next_round_at, "a client starts again too soon");
        let seeker = &self.as_placed(seeker);
        let stuck_to = self.stuck_to(seeker);
        let with_room: Vec<_> = stuck_to.iter().copied().filter(|id| self.has_room(*id)).collect();
        let allowed = if with_room.is_empty() { self.choices(seeker) } else { with_room };
        let label = |id: &BackendId| self.backends[id].label.clone();
        let labels = || allowed.iter().map(label).collect::<Vec<_>>();
        ensure!(
            allowed.contains(&id),
            "key {:?} got {}, not one of {:?}",
            seeker.key,
            label(&id),
            labels()
        );

        let sticky_key = seeker.key.filter(|_| self.settings.sticky.is_some());
        let mut moves_route = false;
        if let Some(key) = sticky_key {
            let overflows = !stuck_to.contains(&id)
                && self.connected(key).iter().any(|it| stuck_to.contains(it));
            let is_doubtful = !seeker.tried.is_empty() || !self.backends[&id].serves();
            moves_route =
                !overflows && is_doubtful && self.routed_to(key).is_some_and(|it| it != id);
            if !overflows && !moves_route {
                self.set_route(key, id);
            }
        }
        if let Some(kept) = self.expected.iter().position(|it| Some(it.key) == seeker.key) {
            self.expected.remove(kept);
        }
        let now = self.now;
        let backend = self.backend_mut(id);
        if let Some(rate) = backend.rate {
            backend.meter.count(rate, now);
        }
        if backend.health.ejection == Some(Ejection::Over) {
            backend.health.ejection = Some(Ejection::TriedBy(client));
        }
        let paid_at = backend.meter.0;
        self.leases.insert(
            client,
            Lease { backend: id, sticky_key, moves_route, must_close: false, paid_at },
        );
        Ok(())
    }

    pub fn set_route(&mut self, key: Key, id: BackendId) {
        if self.settings.sticky.is_some() {
            let label = self.backends[&id].label.clone();
            self.routes.insert(key, Route { label, used_at: self.now });
        }
    }

    /// Where `rebalance` may send a connection, if anywhere.
    pub fn better_than(&self, own: BackendId, key: Key) -> Option<BackendId> {
        let mut ids = self.candidates(&Seeker::default());
        let is_there =
            |id| id == own || self.settings.sticky.is_some() && self.connected(key).contains(&id);
        ids.retain(|&id| is_there(id) || !self.is_too_early(id, Some(key)));
        let best =
            self.first_for(key, &ids).filter(|id| *id != own && self.backends[id].serves())?;
        let held =
            self.load(best) + self.expected.iter().filter(|it| it.backend == best).count() as u32;
        let others = (self.leases.len() + self.expected.len() - 1) as u32;
        // A sticky key needs room for all its connections. Once it has moved, the bound yields.
        let has_moved = self.routed_to(key) == Some(best);
        let goes_whole = self.settings.sticky.is_some();
        let companions = self.connected(key).iter().filter(|id| goes_whole && **id != best).count();
        let held = held + companions.saturating_sub(1) as u32;
        let is_allowed = has_moved || self.is_under_bound(best, held, others);
        (held < self.backends[&best].cap && is_allowed).then_some(best)
    }
}
