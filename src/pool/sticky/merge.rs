//! Weighing the store's route for a key against this instance's.

use std::cmp::Ordering;
use std::time::Duration;

use super::digest::Digest;
use super::stamp::{RouteReason, Stamp, SyncState};
use super::table::Route;
use super::{SharedRoute, Sticky};
use crate::clock::Time;
use crate::pool::backends::{Backends, Label};
use crate::pool::store_clock::StoreClock;
use crate::pool::tier::Tier;

/// Times that differ by less may be the same, seen through two readings of the store's clock.
const CLOCK_ERROR: Duration = Duration::from_millis(250);
/// A route that nobody has used for this long gives way to live connections, however it came about.
/// It may be from an instance that was cut off, and is telling of a failover that is long over.
const STALE_AFTER: Duration = Duration::from_secs(3);
/// Each route to an unknown backend could otherwise bring a long name of its own.
const MAX_FOREIGN_LABELS: usize = 4096;

impl Sticky {
    pub fn merge(
        &mut self,
        routes: &[SharedRoute],
        clock: StoreClock,
        backends: &Backends,
        now: Time,
    ) {
        if !self.is_shared() || !self.is_on() {
            return;
        }
        let latest = now + self.longest_lease();
        for shared in routes.iter().filter(|it| clock.is_credible(it.version)) {
            let Some(label) = self.own_label(&shared.backend, backends) else { continue };
            let touched = clock.to_local(shared.expires).earlier_by(self.linger()).min(latest);
            let stamp = Stamp::new(shared.version, shared.origin, SyncState::Stored);
            let is_new =
                |ours: &Route| ours.label != label || ours.stamp.version() < shared.version;
            if shared.origin == RouteReason::Rebalanced
                && self.connected_records(shared.key, backends).any(|it| it.label != label)
                && self.table.get(shared.key).is_none_or(is_new)
            {
                self.add_unfinished_move(shared.key);
            }
            self.merge_route(shared.key, Route { label, touched, stamp }, clock, backends, now);
        }
    }

    /// A route to an unknown backend is kept, and leads nowhere until a reload or DNS brings that.
    fn own_label(&mut self, label: &Label, backends: &Backends) -> Option<Label> {
        let member = backends.named(label).map(|slot| &backends[slot].label);
        let foreign_labels = &mut self.sharing.as_mut()?.foreign_labels;
        if let Some(own) = member.filter(|own| *own == label).or(foreign_labels.get(label.text())) {
            return Some(own.clone());
        }
        if foreign_labels.len() >= MAX_FOREIGN_LABELS {
            // A look at a few makes room in time, and keeps a flood of names cheap.
            let some = foreign_labels.values().skip(fastrand::usize(..MAX_FOREIGN_LABELS)).take(8);
            let unused = some.filter(|it| it.is_only_copy()).last()?.text().clone();
            foreign_labels.remove(&unused);
        }
        let own = Label::new(label.text().clone());
        foreign_labels.insert(own.text().clone(), own.clone());
        Some(own)
    }

    fn merge_route(
        &mut self,
        key: Digest,
        theirs: Route,
        clock: StoreClock,
        backends: &Backends,
        now: Time,
    ) {
        let is_live = |it: &Route| now < it.touched + self.linger() || self.table.is_connected(key);
        let Some(mut ours) = self.table.get(key).filter(|it| is_live(it)).cloned() else {
            if is_live(&theirs) {
                self.table.put(key, theirs);
            }
            return;
        };
        ours.assign_version(clock, now);
        let agree = ours.label == theirs.label;
        // A new version without a lease reports that some instance's last connection has left a
        // backup. It must not inherit the lease that it ends, or the key would stay there.
        let is_on_backup =
            backends.named(&ours.label).is_some_and(|it| backends[it].tier == Tier::Backup);
        let is_departure = |route: &Route| is_on_backup && !self.was_leased(route);
        let is_held = self.is_connected_to(key, &ours.label, backends);
        match theirs.stamp.version().cmp(&ours.stamp.version()) {
            Ordering::Less => {
                let inherits = agree && !is_departure(&ours);
                let touched =
                    if inherits { theirs.touched.max(ours.touched) } else { ours.touched };
                self.put_and_send(key, Route { touched, ..ours });
            }
            Ordering::Equal if agree => self.accept(key, theirs, ours.touched),
            // This is the objection to a departure: the lease is taken again.
            Ordering::Greater if agree && is_held => {
                self.accept(key, theirs, now + self.lease() / 2)
            }
            Ordering::Greater if agree && is_departure(&theirs) => {
                self.with_objections(|objections| objections.open(key, &ours.label));
                self.table.put(key, theirs);
            }
            Ordering::Greater if agree => self.accept(key, theirs, ours.touched.min(now)),
            // Of two with the same version, the store has kept the first.
            _ => self.contest(key, ours, theirs, clock, backends, now),
        }
    }

    /// The store's route is the newer one, and leads to another backend.
    fn contest(
        &mut self,
        key: Digest,
        ours: Route,
        theirs: Route,
        clock: StoreClock,
        backends: &Backends,
        now: Time,
    ) {
        let is_firm =
            theirs.stamp.origin != RouteReason::Placed && now < theirs.touched + STALE_AFTER;
        let decided_at = |route: &Route| clock.to_local(route.stamp.version());
        let has_crossed_move = ours.stamp.origin == RouteReason::Rebalanced
            && decided_at(&theirs) < decided_at(&ours) + self.time_to_return() / 2;
        let is_stray = self.disputed_label(key, now) == Some(&theirs.label);
        if is_firm {
            self.with_objections(|objections| objections.close(key));
        } else if has_crossed_move {
            // The other instance had not heard of the `rebalance` yet, and must not undo it.
            return self.choose_route(
                key,
                ours.label,
                RouteReason::Rebalanced,
                Some(theirs.stamp),
                now,
            );
        } else if !is_stray && self.is_served(key, &ours.label, backends) {
            // This is the objection: the key is still connected here.
            return self.choose_route(key, ours.label, RouteReason::Moved, Some(theirs.stamp), now);
        } else if ours.touched > now || self.is_recovering() && self.was_leased(&ours) {
            // It may well be connected through a third instance, which will object.
            self.with_objections(|objections| objections.open(key, &ours.label));
        }
        self.table.put(key, theirs);
    }

    /// Takes the store's route, which this instance knows to be in use until `used_at`.
    fn accept(&mut self, key: Digest, theirs: Route, used_at: Time) {
        let is_outdated = used_at > theirs.touched + CLOCK_ERROR;
        let route = Route { touched: theirs.touched.max(used_at), ..theirs };
        match is_outdated {
            true => self.put_and_send(key, route),
            false => self.table.put(key, route),
        }
    }

    /// Whether `key` has a connection on this backend, and more may join it.
    fn is_served(&self, key: Digest, label: &Label, backends: &Backends) -> bool {
        self.connected_records(key, backends)
            .any(|record| record.label == *label && record.serves())
    }
}
