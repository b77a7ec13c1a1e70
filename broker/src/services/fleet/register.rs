//! The records of all devices that have been mounted, and which of them have to be written or signalled.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::missing::Missing;
use super::moment::Now;
use super::record::{BROKER_STOPPED, Record};
use crate::router::{LeaveReason, Mount};
use crate::services::mirror::shortened;

/// Each with its mount point. `None` removes a device.
pub(in crate::services) type Batch = Vec<(String, Option<Vec<u8>>)>;

/// How soon a change has to be on the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Urgency {
    /// A device has come or gone, as it can do without end.
    Whenever,
    /// There is a new device.
    Soon,
}

#[derive(Default)]
pub(super) struct Register {
    records: BTreeMap<Arc<str>, Box<Record>>,
    missing: Missing,
    /// Those that the file has, or may have.
    stored: BTreeSet<Arc<str>>,
    unsaved: BTreeSet<Arc<str>>,
    urgency: Option<Urgency>,
    unsignalled: BTreeSet<Arc<str>>,
}

impl Register {
    /// Adds what the file has. Devices may have come and gone before it was read.
    pub(super) fn add_stored(&mut self, stored: Vec<(String, Vec<u8>)>, now: Now) {
        for (mount_point, bytes) in stored {
            let (mount_point, record) = (Arc::<str>::from(mount_point), Record::from_stored(&bytes, now));
            self.stored.insert(mount_point.clone());
            if self.get(&mount_point).is_some() {
                self.change(&mount_point, |present| present.inherit(record));
            } else {
                self.put(mount_point, Box::new(record));
            }
        }
    }

    pub(super) fn get(&self, mount_point: &str) -> Option<&Record> {
        self.records.get(mount_point).map(Box::as_ref)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&str, &Record)> + Clone {
        self.records.iter().map(|(mount_point, record)| (&**mount_point, &**record))
    }

    fn put(&mut self, mount_point: Arc<str>, record: Box<Record>) {
        if !record.is_online {
            self.missing.insert(&mount_point, &record);
        }
        self.records.insert(mount_point, record);
    }

    fn take(&mut self, mount_point: &str) -> Option<(Arc<str>, Box<Record>)> {
        let (mount_point, record) = self.records.remove_entry(mount_point)?;
        if !record.is_online {
            self.missing.remove(&mount_point, &record);
        }
        Some((mount_point, record))
    }

    fn note_change(&mut self, mount_point: &Arc<str>, urgency: Urgency) {
        self.unsaved.insert(mount_point.clone());
        self.unsignalled.insert(mount_point.clone());
        self.urgency = self.urgency.max(Some(urgency));
    }

    /// Returns whether there is such a device.
    pub(super) fn change(&mut self, mount_point: &str, change: impl FnOnce(&mut Record)) -> bool {
        let Some((mount_point, mut record)) = self.take(mount_point) else { return false };
        let before = Record::clone(&record);
        change(&mut record);
        if *record != before {
            self.note_change(&mount_point, Urgency::Whenever);
        }
        self.put(mount_point, record);
        true
    }

    pub(super) fn on_mounted(&mut self, mount: &Mount, now: Now) {
        if self.get(&mount.mount_point).is_none() {
            self.note_change(&mount.mount_point, Urgency::Soon);
            self.put(mount.mount_point.clone(), Box::new(Record::new(mount.owner.clone(), now.moment())));
        }
        self.change(&mount.mount_point, |record| {
            if !std::mem::replace(&mut record.is_online, true) {
                record.since = now.moment();
            }
            let device_id = mount.device_id.as_deref().map(shortened);
            if record.device_id != device_id {
                // Another board has taken this place.
                (record.name, record.version, record.alerts) = (None, None, Vec::new());
                record.device_id = device_id;
            }
            record.owner = mount.owner.clone();
            record.address = Some(shortened(&mount.address));
            record.line = mount.line.as_ref().map(|line| line.name.clone());
        });
    }

    pub(super) fn on_left(&mut self, mount_point: &str, reason: &LeaveReason, now: Now) {
        self.change(mount_point, |record| {
            (record.is_online, record.since) = (false, now.moment());
            if *reason == LeaveReason::Shutdown {
                record.reason = Some(BROKER_STOPPED.into());
            } else {
                record.reason = Some(shortened(&reason.to_string()));
                record.note_drop(now);
            }
        });
    }

    /// Forgets missing devices for as long as there are too many, and returns their number.
    pub(super) fn forget_surplus(&mut self) -> u64 {
        let mut count = 0;
        while let Some(mount_point) = self.missing.surplus() {
            self.remove(&mount_point);
            count += 1;
        }
        count
    }

    pub(super) fn on_stop(&mut self, now: Now) {
        let online = self.records.iter().filter(|(_, record)| record.is_online);
        for mount_point in Vec::from_iter(online.map(|(mount_point, _)| mount_point.clone())) {
            self.on_left(&mount_point, &LeaveReason::Shutdown, now);
        }
    }

    /// The times that this run has written are wrong now, or have been until now.
    pub(super) fn on_clock_stepped(&mut self) {
        let of_this_run = self.records.iter().filter(|(_, record)| record.since.is_of_this_run());
        for mount_point in Vec::from_iter(of_this_run.map(|(mount_point, _)| mount_point.clone())) {
            self.note_change(&mount_point, Urgency::Soon);
        }
    }

    pub(super) fn remove(&mut self, mount_point: &str) {
        let Some((mount_point, _)) = self.take(mount_point) else { return };
        self.note_change(&mount_point, Urgency::Whenever);
        if !self.stored.contains(&mount_point) {
            self.unsaved.remove(&mount_point);
        }
    }

    pub(super) fn urgency(&self) -> Option<Urgency> {
        self.urgency
    }

    /// If writing these fails, give their mount points to [`not_saved`](Self::not_saved).
    pub(super) fn take_unsaved(&mut self, now: Now) -> Batch {
        self.urgency = None;
        let mut batch = Vec::new();
        for mount_point in std::mem::take(&mut self.unsaved) {
            let facts = self.get(&mount_point).map(|record| record.to_stored(now));
            match facts {
                Some(_) => self.stored.insert(mount_point.clone()),
                None => self.stored.remove(&mount_point),
            };
            batch.push((mount_point.to_string(), facts));
        }
        batch
    }

    /// `is_new` says of each that the file did not have it before the write.
    pub(super) fn not_saved(&mut self, mount_points: Vec<(Arc<str>, bool)>) {
        for (mount_point, is_new) in mount_points {
            if is_new {
                self.stored.remove(&mount_point);
            } else {
                self.stored.insert(mount_point.clone());
            }
            // Or a disk that stays full would have every name that was ever pushed out wait for its removal.
            if is_new && self.get(&mount_point).is_none() {
                self.unsaved.remove(&mount_point);
            } else {
                self.unsaved.insert(mount_point);
            }
        }
        self.urgency = Some(Urgency::Soon);
    }

    /// The mount points of the next batch, each with whether the file lacks it.
    pub(super) fn next_unsaved(&self) -> Vec<(Arc<str>, bool)> {
        self.unsaved.iter().map(|mount_point| (mount_point.clone(), !self.stored.contains(mount_point))).collect()
    }

    pub(super) fn has_unsignalled(&self) -> bool {
        !self.unsignalled.is_empty()
    }

    pub(super) fn next_unsignalled(&mut self) -> Option<Arc<str>> {
        self.unsignalled.pop_first()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::super::missing::MAX_MISSING;
    use super::*;
    use crate::services::host::Clocks;

    const WALL_MS: i64 = 1_800_000_000_000;

    fn at(since_boot_ms: i64, wall_at_boot_ms: i64) -> Now {
        let clocks = Clocks { monotonic: Instant::now(), wall_ms: wall_at_boot_ms + since_boot_ms, since_boot_ms };
        Now { clocks, started_since_boot_ms: 0 }
    }

    fn visit(register: &mut Register, owner: &str, name: &str, now: Now) {
        let (mount_point, owner, address) = (name.into(), owner.into(), "a".into());
        register.on_mounted(&Mount { mount_point, device_id: None, owner, address, line: None, is_broker: false }, now);
        register.on_left(name, &LeaveReason::Reset, now);
        register.forget_surplus();
    }

    fn restarted(register: &mut Register, before: Now, after: Now) -> Register {
        let stored = register.take_unsaved(before).into_iter().map(|(name, facts)| (name, facts.unwrap()));
        let mut restarted = Register::default();
        restarted.add_stored(stored.collect(), after);
        restarted
    }

    fn seconds(register: &Register, now: Now) -> Option<i64> {
        register.get("a")?.describe("a", now).field("seconds")?.as_int()
    }

    #[test]
    fn a_flapping_device_is_marked_for_an_hour_and_asks_for_no_early_write() {
        let mut register = Register::default();
        visit(&mut register, "dev", "a", at(0, WALL_MS));
        assert_eq!((register.urgency(), register.take_unsaved(at(0, WALL_MS)).len()), (Some(Urgency::Soon), 1));
        (1..1000).for_each(|second| visit(&mut register, "dev", "a", at(1000 * second, WALL_MS)));
        assert_eq!(register.urgency(), Some(Urgency::Whenever));

        let end = at(1_000_000, WALL_MS);
        let restarted = restarted(&mut register, end, end);
        assert_eq!(restarted.get("a").unwrap().describe("a", end), register.get("a").unwrap().describe("a", end));
        let is_flapping = |since_boot_ms| restarted.get("a").unwrap().is_flapping(at(since_boot_ms, WALL_MS));
        assert_eq!([1_000_000, 4_700_000].map(is_flapping), [true, false]);
    }

    #[test]
    fn ages_and_flapping_do_not_follow_the_wall_clock() {
        let mut register = Register::default();
        (0..3).for_each(|_| visit(&mut register, "dev", "a", at(1000, 0)));
        for wall_at_boot_ms in [0, WALL_MS, 2 * WALL_MS] {
            let now = at(6000, wall_at_boot_ms);
            assert_eq!((seconds(&register, now), register.get("a").unwrap().is_flapping(now)), (Some(5), true));
        }

        // It was written in 1970, so all that is known is that it left before this run.
        let later = restarted(&mut register, at(6000, 0), at(0, WALL_MS));
        assert_eq!(seconds(&later, at(9000, WALL_MS)), Some(9));
        register.on_clock_stepped();
        let later = restarted(&mut register, at(6000, WALL_MS), at(0, WALL_MS + 61_000));
        assert_eq!(seconds(&later, at(0, WALL_MS + 61_000)), Some(60));
    }

    #[test]
    fn ever_new_names_push_out_only_their_own_users_oldest_without_a_label() {
        let mut register = Register::default();
        visit(&mut register, "eve", "labelled", at(0, WALL_MS));
        register.change("labelled", |record| record.label = Some("boiler".into()));
        visit(&mut register, "ann", "of another user", at(0, WALL_MS));
        for number in 0..2 * MAX_MISSING as i64 {
            visit(&mut register, "eve", &number.to_string(), at(number, WALL_MS));
        }
        assert_eq!((register.iter().count(), register.take_unsaved(at(0, 0)).len()), (MAX_MISSING, MAX_MISSING));
        assert_eq!(["labelled", "of another user", "0"].map(|name| register.get(name).is_some()), [true, true, false]);
    }
}
