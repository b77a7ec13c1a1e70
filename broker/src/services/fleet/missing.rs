//! The devices that are away, in the order in which they are forgotten when there are too many.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::moment::Moment;
use super::record::Record;

/// So many devices that are away are remembered, or fewer if their mount points are long.
pub(super) const MAX_MISSING: usize = 10_000;
const MAX_BYTES: usize = 2 << 20;

/// The longest gone is first.
type Oldest = BTreeSet<(Moment, Arc<str>)>;

#[derive(Default)]
struct OfOwner {
    devices: Oldest,
    weight: usize,
}

/// A device that logs in under ever new names pushes out only its own user's.
#[derive(Default)]
pub(super) struct Missing {
    unlabelled: BTreeMap<Arc<str>, OfOwner>,
    owners_by_weight: BTreeSet<(usize, Arc<str>)>,
    labelled: Oldest,
    count: usize,
    bytes: usize,
}

/// How much of whichever limit it takes more of.
fn weight_of(mount_point: &str) -> usize {
    mount_point.len().max(MAX_BYTES / MAX_MISSING)
}

impl Missing {
    fn change_owner(&mut self, name: &Arc<str>, change: impl FnOnce(&mut OfOwner)) {
        let owner = self.unlabelled.entry(name.clone()).or_default();
        self.owners_by_weight.remove(&(owner.weight, name.clone()));
        change(owner);
        if owner.devices.is_empty() {
            self.unlabelled.remove(name);
        } else {
            self.owners_by_weight.insert((owner.weight, name.clone()));
        }
    }

    pub(super) fn insert(&mut self, mount_point: &Arc<str>, record: &Record) {
        self.count += 1;
        self.bytes += mount_point.len();
        let entry = (record.since, mount_point.clone());
        if record.label.is_some() {
            self.labelled.insert(entry);
            return;
        }
        self.change_owner(&record.owner, |owner| {
            owner.devices.insert(entry);
            owner.weight += weight_of(mount_point);
        });
    }

    /// The record is as it was inserted.
    pub(super) fn remove(&mut self, mount_point: &Arc<str>, record: &Record) {
        self.count -= 1;
        self.bytes -= mount_point.len();
        let entry = (record.since, mount_point.clone());
        if record.label.is_some() {
            self.labelled.remove(&entry);
            return;
        }
        self.change_owner(&record.owner, |owner| {
            owner.devices.remove(&entry);
            owner.weight -= weight_of(mount_point);
        });
    }

    /// The device that has to be forgotten, if there are too many.
    pub(super) fn surplus(&self) -> Option<Arc<str>> {
        if self.count <= MAX_MISSING && self.bytes <= MAX_BYTES {
            return None;
        }
        let largest = self.owners_by_weight.last().map(|(_, owner)| &self.unlabelled[owner].devices);
        largest.unwrap_or(&self.labelled).first().map(|(_, mount_point)| mount_point.clone())
    }
}
