//! Adding, finding and forgetting records.

use std::collections::HashMap;
use std::sync::Arc;

use super::Backends;
use super::handle::{Backend, Slot};
use super::label::Label;
use super::machine::{Admin, Event, Machine};
use super::record::Record;
use crate::clock::Time;
use crate::config::Endpoint;

#[derive(Default)]
pub struct Names {
    by_entry: HashMap<Arc<str>, Vec<Slot>>,
    /// The members, by label and by name.
    by_name: HashMap<Arc<str>, Slot>,
    by_former_label: HashMap<Arc<str>, Slot>,
    pub member_count: usize,
}

impl Backends {
    /// A record that is not a member yet.
    pub fn insert(&mut self, entry: &Arc<str>, address: Endpoint) -> Slot {
        let backend = Backend::new(entry.clone(), address, self.records.vacant_key());
        let slot = self.records.insert(Record::new(backend, Machine::absent()));
        self.names.by_entry.entry(entry.clone()).or_default().push(slot);
        slot
    }

    pub fn rename(&mut self, slot: Slot, name: &Arc<str>, label: &Arc<str>) {
        self.unlist_names(slot);
        let record = &mut self.records[slot];
        record.name = name.clone();
        if record.label.text() != label {
            let former = std::mem::replace(&mut record.label, Label::new(label.clone()));
            if !record.is_removed() {
                self.set_former_label(slot, Some(former.text().clone()));
            }
        }
        self.names.by_name.insert(name.clone(), slot);
        self.names.by_name.insert(label.clone(), slot);
    }

    pub(super) fn set_former_label(&mut self, slot: Slot, label: Option<Arc<str>>) {
        let record = &mut self.records[slot];
        if let Some(old) = &record.former_label
            && self.names.by_former_label.get(old) == Some(&slot)
        {
            self.names.by_former_label.remove(old);
        }
        if let Some(new) = &label {
            self.names.by_former_label.insert(new.clone(), slot);
        }
        record.former_label = label;
    }

    fn unlist_names(&mut self, slot: Slot) {
        let record = &self.records[slot];
        for name in [&record.name, record.label.text()] {
            if self.names.by_name.get(name) == Some(&slot) {
                self.names.by_name.remove(name);
            }
        }
    }

    /// The record stays until its last connection has ended.
    pub fn remove(&mut self, slot: Slot, now: Time) {
        self.names.member_count -= 1;
        self.unlist_names(slot);
        self.set_former_label(slot, None);
        self.handle(slot, Event::Set(Admin::Removed), now);
        self.forget_if_unused(slot);
    }

    /// Drops the record of a removed backend whose last connection has ended.
    #[inline]
    pub fn forget_if_unused(&mut self, slot: Slot) {
        let record = &self.records[slot];
        if record.active == 0 && record.share.is_none() && record.is_removed() {
            self.forget(slot);
        }
    }

    fn forget(&mut self, slot: Slot) {
        let mut record = self.records.remove(slot);
        self.deadlines.set(slot, &mut record.deadline, Time::NEVER);
        self.throttles.set(slot, &mut record.throttled_until, Time::NEVER);
        if let Some(slots) = self.names.by_entry.get_mut(&record.backend.entry) {
            slots.retain(|other| *other != slot);
            if slots.is_empty() {
                self.names.by_entry.remove(&record.backend.entry);
            }
        }
    }

    pub fn member_count(&self) -> usize {
        self.names.member_count
    }

    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.records.iter().map(|(_, record)| record)
    }

    #[inline]
    pub fn get(&self, slot: Slot) -> Option<&Record> {
        self.records.get(slot)
    }

    /// No slot is this high.
    pub fn slot_limit(&self) -> Slot {
        self.records.capacity()
    }

    /// The member that has this name or label.
    pub fn named(&self, name: &str) -> Option<Slot> {
        self.names.by_name.get(name).copied()
    }

    /// The member that a sticky route with this label leads to.
    pub fn labelled(&self, label: &str) -> Option<Slot> {
        let renamed = || self.names.by_former_label.get(label).copied();
        self.named(label).or_else(renamed).or_else(|| self.only_address_in_place_of(label))
    }

    /// A host name or an SRV target that has one address keeps the keys of all that it had before.
    fn only_address_in_place_of(&self, label: &str) -> Option<Slot> {
        let (entry, address) = label.rsplit_once('/')?;
        self.named(entry).or_else(|| {
            let (target, _) = address.split_once('@')?;
            self.named(&label[..entry.len() + 1 + target.len()])
        })
    }

    pub fn find(&self, entry: &str, address: &Endpoint) -> Option<&Record> {
        self.records_of(entry).find(|record| record.backend.address == *address)
    }

    pub fn find_or_insert(&mut self, entry: &Arc<str>, address: Endpoint) -> Slot {
        let known = self.find(entry, &address).map(|record| record.backend.slot());
        known.unwrap_or_else(|| self.insert(entry, address))
    }

    pub fn slots(&self) -> Vec<Slot> {
        self.records.iter().map(|(slot, _)| slot).collect()
    }

    /// An entry's records, those of addresses that it has lost included.
    pub fn records_of(&self, entry: &str) -> impl Iterator<Item = &Record> + use<'_> {
        self.names.by_entry.get(entry).into_iter().flatten().map(|&slot| &self.records[slot])
    }

    pub fn members_of(&self, entry: &str) -> Vec<Slot> {
        let members = self.records_of(entry).filter(|record| !record.is_removed());
        members.map(|record| record.backend.slot()).collect()
    }

    /// The record of a backend that a check or a client has held on to, if it is still there.
    #[inline]
    pub fn record_of(&self, backend: &Backend) -> Option<&Record> {
        self.records.get(backend.slot()).filter(|record| std::ptr::eq(&*record.backend, backend))
    }
}
