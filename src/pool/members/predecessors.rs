//! What an entry had before its addresses changed, and what the new ones take over from that.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use crate::config::Endpoint;
use crate::pool::backends::{Health, Machine, Record, Slot};

#[derive(Default)]
pub struct Predecessors {
    /// The records of the addresses that are wanted.
    pub by_address: HashMap<Endpoint, Slot>,
    /// The members whose address is not.
    pub leaving: Vec<Slot>,
    leaving_by_label: HashMap<Arc<str>, Machine>,
    /// If the entry as a whole has moved, the backend that stands for it.
    whole: Option<Machine>,
}

impl Predecessors {
    /// `records` are all that the entry has now.
    pub fn of(records: &[&Record], wanted: &HashSet<&Endpoint>) -> Self {
        let stays = |record: &Record| wanted.contains(&record.backend.address);
        let mut before = Self::default();
        for record in records {
            if stays(record) {
                before.by_address.insert(record.backend.address.clone(), record.backend.slot());
            } else if !record.is_removed() {
                before.leaving.push(record.backend.slot());
                before.leaving_by_label.insert(record.label.text().clone(), record.machine.clone());
            }
        }

        // It has moved if none stays of the addresses that served; or, if none served, of any.
        let members = || records.iter().copied().filter(|record| !record.is_removed());
        let serves = |record: &Record| record.machine.health().serves();
        let any_serves = members().any(serves);
        let best = || members().filter(|record| serves(record) == any_serves);
        if !best().any(stays) {
            let is_down = |it: &&Record| matches!(it.machine.health(), Health::Down);
            let starting_since = |it: &&Record| match it.machine.health() {
                Health::SlowStart { since } => Some(since),
                _ => None,
            };
            let whole = best().find(is_down).or_else(|| best().min_by_key(starting_since));
            before.whole = whole.map(|record| record.machine.clone());
        }
        before
    }

    /// Whose health a new address with this label takes over.
    pub fn of_label(&self, label: &str) -> Option<&Machine> {
        self.leaving_by_label.get(label).or(self.whole.as_ref())
    }
}
