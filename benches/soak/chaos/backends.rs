//! What happens to backends, and to their names.

use std::collections::BTreeSet;
use std::time::Duration;

use super::Chaos;
use crate::checks::{backends, members};
use crate::fleet::{self, BEHIND_NAME, HOST, Health, MORTAL, PRIMARIES, SOMETIMES_LISTED};
use crate::settings::POOLS;
use crate::support::dns::Fault;
use crate::support::{Ringway, wait_for};

/// Between outages, so that most backends are under no threat, and a cut there has no excuse.
const MOST_FAILED: usize = 2;
const OUTAGE: Duration = Duration::from_millis(600);

impl Chaos<'_> {
    pub(super) fn fail_or_recover(&mut self) {
        let failed = self.failed();
        let (index, is_fatal) = (self.rng.usize(MORTAL), self.rng.bool());
        if failed.len() >= MOST_FAILED || failed.contains(&index) {
            let index = self.rng.choice(failed).unwrap();
            self.count("returns", fleet::name(index));
            self.recover(&[index]);
        } else if is_fatal && self.rng.bool() && self.world.drained != Some(index) {
            self.count("silent backends", fleet::name(index));
            self.silence(index);
        } else if is_fatal {
            self.count("deaths", fleet::name(index));
            self.kill(index);
        } else {
            self.count("refusing backends", fleet::name(index));
            self.change(
                |world| world.health[index] = Health::Refusing,
                |chaos| chaos.ledger.while_failing(|| chaos.fleet[index].refuse()),
            );
        }
    }

    /// Leaves every client to the backups for a while.
    pub(super) fn lose_every_primary(&mut self) {
        self.count("outages of all primaries", "");
        PRIMARIES.for_each(|index| self.kill(index));
        std::thread::sleep(OUTAGE);
        self.recover(&self.failed());
    }

    fn failed(&self) -> Vec<usize> {
        MORTAL.filter(|index| self.world.health[*index] != Health::Serving).collect()
    }

    fn kill(&mut self, index: usize) {
        self.change(
            |world| world.health[index] = Health::Dead,
            |chaos| chaos.ledger.while_failing(|| chaos.fleet[index].kill()),
        );
    }

    /// New sessions may be lost on it until its checks have failed, and none after that.
    fn silence(&mut self, index: usize) {
        let address = self.fleet[index].address().to_string();
        let act = |chaos: &mut Self| {
            chaos.ledger.while_failing(|| {
                chaos.fleet[index].fall_silent();
                wait_for("a silent backend to be taken out", || {
                    let status = chaos.ringway.status();
                    let mut own = backends(&status).filter(|it| it["address"] == address);
                    own.all(|it| it["state"] == "down" || it["state"] == "draining")
                });
            });
        };
        self.change(|world| world.health[index] = Health::Dead, act);
    }

    fn recover(&mut self, indices: &[usize]) {
        let act = |chaos: &mut Self| {
            indices.iter().for_each(|index| chaos.fleet[*index].recover());
            let addresses: Vec<_> =
                indices.iter().map(|it| chaos.fleet[*it].address().to_string()).collect();
            wait_for("backends to be seen again", || {
                let status = chaos.ringway.status();
                let mut down = backends(&status).filter(|it| it["state"] == "down");
                down.all(|it| addresses.iter().all(|address| it["address"] != *address))
            });
        };
        self.change(|world| indices.iter().for_each(|it| world.health[*it] = Health::Serving), act);
    }

    /// Drains one in place of the last.
    pub(super) fn drain(&mut self) {
        let (earlier, index) = (self.world.drained, self.rng.usize(..SOMETIMES_LISTED));
        self.count("drains", fleet::name(index));
        self.wait_for_drains(&self.ringway);
        let act = |chaos: &mut Self| {
            for pool in POOLS {
                if let Some(earlier) = earlier {
                    chaos.ringway.run(&format!("enable {pool} {}", fleet::name(earlier))).ok();
                }
                chaos.ringway.run(&format!("drain {pool} {}", fleet::name(index))).ok();
            }
        };
        self.change(|world| world.drained = Some(index), act);
    }

    /// No reload, upgrade or failure of the store may lose a drain, or bring an old one back.
    pub(super) fn wait_for_drains(&self, instance: &Ringway) {
        wait_for("the drains to be as they were given", || {
            let status = instance.status();
            (0..SOMETIMES_LISTED).all(|index| {
                let backend = &status["pools"]["app"]["backends"][fleet::name(index).to_string()];
                (backend["state"] == "draining") == (self.world.drained == Some(index))
            })
        });
    }

    pub(super) fn rebalance(&mut self) {
        while !self.world.settings.places_by_key() {
            self.reload();
        }
        self.count("rebalances", "");
        let close = |pool| {
            let said = self.ringway.run(&format!("rebalance {pool} --rate 1000")).ok();
            let count = said.rsplit("closed ").next().and_then(|rest| rest.split(' ').next());
            count.and_then(|it| it.parse::<u64>().ok()).unwrap_or_else(|| panic!("{said}"))
        };
        self.ledger.while_rebalancing(|| POOLS.map(close).iter().sum());
    }

    pub(super) fn fail_dns(&mut self) {
        self.count("DNS failures", "");
        self.dns.fail(HOST, self.rng.choice([Fault::ServFail, Fault::Refused]).unwrap());
        self.dns_fails = true;
    }

    pub(super) fn change_dns(&mut self) {
        let [first, second] = [BEHIND_NAME.start, BEHIND_NAME.end - 1];
        let mut choices = vec![vec![first], vec![second], vec![first, second]];
        choices.retain(|choice| *choice != self.world.in_dns);
        let next = self.rng.choice(choices).unwrap();
        self.count("DNS changes", next.iter().copied().map(fleet::name).collect::<String>());
        self.change(|world| world.in_dns = next, Self::publish_addresses);
    }

    fn publish_addresses(&mut self) {
        let addresses = || self.world.in_dns.iter().map(|index| self.fleet[*index].address());
        self.dns.set(HOST, addresses().map(|address| address.ip().into()));
        if std::mem::take(&mut self.dns_fails) {
            self.dns.recover();
            // Or the next look-up could be eight seconds away.
            self.ringway.run("reload").ok();
        }
        let wanted: BTreeSet<_> = addresses().map(|address| address.to_string()).collect();
        wait_for("the name's new addresses to be used", || {
            let status = self.ringway.status();
            POOLS.iter().all(|pool| {
                let all = members(&status["pools"][pool]["backends"]);
                let used = all.filter(|it| it["entry"] == HOST && it["state"] != "draining");
                wanted == used.map(|it| it["address"].as_str().unwrap().into()).collect()
            })
        });
    }
}
