//! All devices, with what has to stay in step with them: their shares of memory, their turns and their troubles.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Bound;
use std::sync::Arc;
use std::time::Instant;

use super::Change;
use super::device::{Coverage, Device};
use super::discovery::MAX_NODES;
use super::facts::shortened;
use super::pace::{Pace, Party};
use super::tree::{Description, MAX_VALUE, Reading, Tree};
use crate::pattern;
use crate::services::host::{Shares, StatusRow};

/// So many devices that are away are kept, for a service that has to publish them again.
const MAX_ABSENT: usize = 10_000;

/// How much memory the trees and values may take.
#[derive(Clone, Copy)]
pub(in crate::services) struct MemoryLimits {
    pub(in crate::services) total: usize,
    pub(in crate::services) of_a_device: usize,
}

impl Default for MemoryLimits {
    fn default() -> Self {
        Self { total: 64 << 20, of_a_device: 8 << 20 }
    }
}

#[derive(Default)]
pub(super) struct Table {
    devices: BTreeMap<Arc<str>, Box<Device>>,
    limits: MemoryLimits,
    shares: Shares,
    /// The shares of the devices that are away, which are the first to give way.
    absent_shares: Shares,
    absent: BTreeSet<Arc<str>>,
    lacking_room: BTreeSet<Arc<str>>,
    incomplete: BTreeSet<Arc<str>>,
    unanswered: BTreeSet<Arc<str>>,
    pub(super) pace: Pace,
    pub(super) changes: VecDeque<Change>,
}

fn set_membership(set: &mut BTreeSet<Arc<str>>, device: &Arc<str>, is_member: bool) {
    if is_member {
        set.insert(device.clone());
    } else {
        set.remove(device);
    }
}

fn and_more(devices: &BTreeSet<Arc<str>>) -> String {
    match devices.len() {
        0 | 1 => String::new(),
        2 => "; so it is with one more device".into(),
        count => format!("; so it is with {} more devices", count - 1),
    }
}

impl Table {
    pub(super) fn new(limits: MemoryLimits) -> Self {
        Self { limits, ..Self::default() }
    }

    pub(super) fn get(&self, mount_point: &str) -> Option<&Device> {
        self.devices.get(mount_point).map(Box::as_ref)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Device> {
        self.devices.values().map(Box::as_ref)
    }

    pub(super) fn mount_points(&self) -> Vec<Arc<str>> {
        self.devices.keys().cloned().collect()
    }

    /// No device in the table is below another, so there is at most one.
    pub(super) fn device_of(&self, path: &str) -> Option<&Device> {
        pattern::prefixes(path).find_map(|prefix| self.get(prefix))
    }

    /// The devices that are mounted below this path, or have been.
    pub(super) fn below(&self, path: &str) -> impl Iterator<Item = &Device> {
        // `0` is the character after `/`.
        let (start, end) = (format!("{path}/"), format!("{path}0"));
        let range = (Bound::Included(start.as_str()), Bound::Excluded(end.as_str()));
        self.devices.range::<str, _>(range).map(|(_, device)| device.as_ref())
    }

    /// Devices that are away from a place above or below this one's give way, as their paths are now its own.
    pub(super) fn insert(&mut self, device: Device) {
        let mount_point = device.mount.mount_point.clone();
        let related = self.below(&mount_point).chain(self.device_of(&mount_point));
        for other in Vec::from_iter(related.map(|other| other.mount.mount_point.clone())) {
            self.release(&other);
        }
        self.devices.insert(mount_point, Box::new(device));
    }

    /// Changes a device, and brings all that follows from it up to date. `None` if there is no such device.
    pub(super) fn change<T>(
        &mut self,
        mount_point: &str,
        change: impl FnOnce(&mut Device, &mut VecDeque<Change>) -> T,
    ) -> Option<T> {
        let device = self.devices.get_mut(mount_point)?;
        let outcome = change(device, &mut self.changes);

        let (key, owner, is_online) = (&device.mount.mount_point, &device.mount.owner, device.is_online());
        let weight = device.weight();
        self.shares.set(owner, key, weight);
        self.absent_shares.set(owner, key, if is_online { 0 } else { weight });
        self.pace.want_turn(&Party::questions(key), device.next_due());
        if let Some(errand) = device.errands.front() {
            self.pace.want_turn(&Party::errands(key), Some(errand.since));
        }
        set_membership(&mut self.absent, key, !is_online);
        set_membership(&mut self.lacking_room, key, is_online && device.coverage() == Coverage::LacksRoom);
        set_membership(&mut self.incomplete, key, device.is_incomplete());
        set_membership(&mut self.unanswered, key, device.unanswered.is_some());
        Some(outcome)
    }

    /// Lets go of all that is known of a device.
    pub(super) fn release(&mut self, mount_point: &Arc<str>) {
        if self.devices.remove(mount_point).is_none() {
            return;
        }
        self.shares.remove(mount_point);
        self.absent_shares.remove(mount_point);
        self.pace.remove_device(mount_point);
        for set in [&mut self.absent, &mut self.lacking_room, &mut self.incomplete, &mut self.unanswered] {
            set.remove(mount_point);
        }
        self.changes.push_back(Change::Released(mount_point.clone()));
    }

    /// Returns whether there was one to release.
    fn release_largest_absent(&mut self) -> bool {
        let Some(largest) = self.absent_shares.largest().cloned() else { return false };
        self.release(&largest);
        true
    }

    /// For when a device has left.
    pub(super) fn limit_absent(&mut self) {
        while (self.absent.len() > MAX_ABSENT || self.shares.total() > self.limits.total)
            && self.release_largest_absent()
        {}
    }

    fn tree_of(&self, mount_point: &str) -> Option<&Tree> {
        Some(&self.get(mount_point)?.contents.as_ref()?.tree)
    }

    /// If there is no room for the value, the one before it goes too.
    pub(super) fn store_value(
        &mut self,
        mount_point: &str,
        path: &str,
        mut reading: Reading,
        is_signal: bool,
        now: Instant,
    ) {
        let Some(growth) = self.tree_of(mount_point).map(|tree| tree.growth_for_reading(path, &reading)) else {
            return;
        };
        if growth > 0 && !self.make_room(mount_point, growth, now) {
            if self.tree_of(mount_point).and_then(|tree| tree.get(path)).is_none() {
                return;
            }
            reading = Reading::Missing;
        }
        self.change(mount_point, |device, changes| {
            let is_signal = is_signal && matches!(reading, Reading::Known(..));
            let (path, is_new) = device.contents.as_mut()?.tree.set_reading(path, reading, is_signal, now);
            changes.extend((is_new || is_signal).then_some(Change::Value { path, is_signal }));
            Some(())
        });
    }

    /// Returns the node's path and whether its methods are new, unless there is no room for it.
    pub(super) fn store_description(
        &mut self,
        mount_point: &str,
        path: &str,
        description: Description,
        discovery: u64,
        now: Instant,
    ) -> Option<(Arc<str>, bool)> {
        let growth = self.tree_of(mount_point)?.growth_for_description(path, &description);
        if growth > 0 && !self.make_room(mount_point, growth, now) {
            return None;
        }
        self.change(mount_point, |device, changes| {
            let (path, is_new) = device.contents.as_mut()?.tree.describe(path, description, discovery);
            changes.extend(is_new.then(|| Change::Node(path.clone())));
            Some((path, is_new))
        })?
    }

    /// What a discovery has yet to visit takes memory too, and how much is known only after a listing.
    pub(super) fn end_discovery_without_room(&mut self, mount_point: &str, now: Instant) {
        let has_discovery =
            self.get(mount_point).and_then(|device| device.contents.as_ref()?.discovery.as_ref()).is_some();
        if has_discovery && !self.make_room(mount_point, 0, now) {
            self.change(mount_point, |device, _| device.abandon_discovery());
        }
    }

    /// Makes room for so much more of a device's, at the cost of the largest holders. If it cannot, it notes
    /// that the device lacks room, and returns false.
    fn make_room(&mut self, mount_point: &str, amount: usize, now: Instant) -> bool {
        let has_room =
            self.shares.of(mount_point) + amount <= self.limits.of_a_device && self.free_for(mount_point, amount, now);
        if !has_room {
            self.change(mount_point, |device, _| device.contents.as_mut().map(|it| it.note_lack_of_room(now)));
        }
        has_room
    }

    fn free_for(&mut self, mount_point: &str, amount: usize, now: Instant) -> bool {
        while self.shares.total() + amount > self.limits.total {
            if self.release_largest_absent() {
                continue;
            }
            let Some(device) = self.devices.get(mount_point) else { return false };
            let Some(payer) = self.shares.payer_for(&device.mount.owner, mount_point, amount).cloned() else {
                return false;
            };
            self.shed_from(&payer, now);
        }
        true
    }

    /// Takes a sixteenth from a device, so that it need not be searched again for every small value.
    fn shed_from(&mut self, mount_point: &str, now: Instant) {
        self.change(mount_point, |device, changes| {
            if device.contents.as_ref().is_some_and(|contents| 2 * contents.tree.weight() < device.weight()) {
                device.abandon_discovery();
                return device.contents.as_mut().map(|contents| contents.note_lack_of_room(now));
            }
            let contents = device.contents.as_mut()?;
            let wanted_weight = contents.tree.weight() * 15 / 16;
            let values = contents.tree.shed_values(wanted_weight);
            changes.extend(values.into_iter().map(|path| Change::Value { path, is_signal: false }));
            changes.extend(contents.tree.shed_nodes(wanted_weight).into_iter().map(Change::Node));
            contents.note_lack_of_room(now);
            Some(())
        });
    }

    pub(super) fn status(&self) -> Vec<StatusRow> {
        let mut rows = Vec::new();
        if let Some(first) = self.lacking_room.first() {
            let MemoryLimits { total, of_a_device } = self.limits;
            let problem = format!(
                "nodes or values of {first} are left out{}; a device may take {} MiB and all {} MiB, so narrow `export`",
                and_more(&self.lacking_room),
                of_a_device >> 20,
                total >> 20,
            );
            rows.push(StatusRow::new("mirror", Some(problem)));
        }
        if let Some(first) = self.incomplete.first() {
            let contents = self.get(first).and_then(|device| device.contents.as_ref());
            let what = match contents.and_then(|contents| contents.tree.too_large_value()) {
                Some(path) => {
                    format!("the value of {} is left out, as it is over {} KiB", shortened(path), MAX_VALUE >> 10)
                }
                None if contents.is_some_and(|contents| contents.coverage == Coverage::Forbidden) => {
                    format!("only the signals of {first} are known, as the bridge's role may not call `ls` there")
                }
                None => format!("{first} has over {MAX_NODES} nodes, and the rest are left out"),
            };
            rows.push(StatusRow::warning("mirror", what + &and_more(&self.incomplete)));
        }
        if let Some(first) = self.unanswered.first() {
            let cause = self.get(first).and_then(|device| device.unanswered.as_deref()).unwrap_or_default();
            let text = format!("what is known of a device may be old, as {cause}{}", and_more(&self.unanswered));
            rows.push(StatusRow::warning("mirror", text));
        }
        rows
    }

    #[cfg(test)]
    pub(super) fn check_invariants(&self) {
        assert_eq!(self.shares.total(), self.iter().map(Device::weight).sum::<usize>(), "the mirror's shares");
        assert!(self.shares.total() <= self.limits.total, "the mirror is over its limit");
        assert_eq!(self.pace.count_devices() + self.absent.len(), self.devices.len(), "each mounted device has a pace");
        self.iter().flat_map(|device| &device.contents).for_each(|contents| contents.tree.check_invariants());
    }
}
