//! Backends to and from the hand-over's types.

use super::Backends;
use super::handle::{BackendStats, Slot};
use super::label::Label;
use super::record::Record;
use crate::clock::Time;
use crate::pool::meter::Meter;
use crate::pool::saved::{SavedBackend, SavedBackendStats, SavedLife};
use crate::pool::tier::Tier;

impl Record {
    pub fn save(&self, meter: Meter) -> SavedBackend {
        SavedBackend {
            id: self.backend.slot(),
            entry: self.backend.entry.clone(),
            name: self.name.clone(),
            address: self.backend.address.clone(),
            label: Some(self.label.text().clone()),
            backup: self.tier == Tier::Backup,
            former_label: self.former_label.clone(),
            life: SavedLife {
                machine: self.machine.save(),
                meter: meter.0,
                connected_at: self.connected_at,
                replied_at: self.backend.replied_at(),
                refused_at: self.refused_at,
                stats: self.stats.into(),
            },
            bytes: self.backend.traffic.read(),
            epoch: self.backend.epoch(),
        }
    }
}

impl Backends {
    /// Gives a backend the state that it had in the process before. It must have been told already
    /// what the file and the drains want of it.
    pub fn restore(&mut self, slot: Slot, saved: SavedBackend, now: Time) {
        let SavedBackend { name, label, life, .. } = saved;
        self.set_former_label(slot, saved.former_label);
        self.edit(slot, now, |record, _| {
            record.machine.restore(life.machine);
            record.meter = Meter(life.meter);
            record.connected_at = life.connected_at;
            record.backend.note_reply(life.replied_at);
            record.refused_at = life.refused_at;
            record.stats = life.stats.into();
            record.backend.traffic.add(saved.bytes);
            record.backend.set_epoch(saved.epoch);
            if record.is_removed() {
                record.tier = Tier::of(saved.backup);
                record.label = Label::new(label.unwrap_or_else(|| name.clone()));
                record.name = name;
            }
        });
    }

    pub fn restore_start(&mut self, is_starting: bool) {
        self.is_starting = is_starting;
    }
}

impl From<BackendStats> for SavedBackendStats {
    fn from(stats: BackendStats) -> Self {
        Self {
            connections: stats.connections,
            spills: stats.spills,
            connect_failures: stats.connect_failures,
            empty_closes: stats.empty_closes,
            unanswered: stats.unanswered,
            check_failures: stats.check_failures,
            ejections: stats.ejections,
            connect_seconds: stats.connect_seconds,
            connect_buckets: stats.connect_buckets,
        }
    }
}

impl From<SavedBackendStats> for BackendStats {
    fn from(saved: SavedBackendStats) -> Self {
        Self {
            connections: saved.connections,
            spills: saved.spills,
            connect_failures: saved.connect_failures,
            empty_closes: saved.empty_closes,
            unanswered: saved.unanswered,
            check_failures: saved.check_failures,
            ejections: saved.ejections,
            connect_seconds: saved.connect_seconds,
            connect_buckets: saved.connect_buckets,
        }
    }
}
