//! All devices that have been mounted, by mount point, and which of them have to be written or signalled.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::device::{Device, shortened};
use crate::services::link::Mount;

/// So many devices that are away are remembered, or fewer if their mount points are long.
const MOST_AWAY: usize = 10_000;
const BYTES_AWAY: usize = 2 << 20;
const SHUTDOWN: &str = "the broker is shutting down";
const STOPPED: &str = "the broker stopped";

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
    devices: BTreeMap<Rc<str>, Device>,
    /// In the order in which they give way: those without a label first, and the longest gone.
    away: BTreeSet<(bool, i64, Rc<str>)>,
    bytes_away: usize,
    stored: BTreeSet<Rc<str>>,
    unsaved: BTreeSet<Rc<str>>,
    urgency: Option<Urgency>,
    unsignalled: BTreeSet<Rc<str>>,
}

impl Register {
    pub(super) fn new(stored: Vec<(String, Vec<u8>)>, now_ms: i64) -> Self {
        let mut register = Self::default();
        for (mount_point, bytes) in stored {
            let (mount_point, mut device) = (Rc::<str>::from(mount_point), Device::from_stored(&bytes));
            if std::mem::take(&mut device.is_online) {
                (device.since_ms, device.reason) = (now_ms, Some(STOPPED.into()));
            }
            register.stored.insert(mount_point.clone());
            register.put(mount_point, device);
        }
        register
    }

    pub(super) fn get(&self, mount_point: &str) -> Option<&Device> {
        self.devices.get(mount_point)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&str, &Device)> + Clone {
        self.devices.iter().map(|(mount_point, device)| (&**mount_point, device))
    }

    fn put(&mut self, mount_point: Rc<str>, device: Device) {
        if !device.is_online {
            self.bytes_away += mount_point.len();
            self.away.insert((device.label.is_some(), device.since_ms, mount_point.clone()));
        }
        self.devices.insert(mount_point, device);
    }

    fn take(&mut self, mount_point: &str) -> Option<(Rc<str>, Device)> {
        let (mount_point, device) = self.devices.remove_entry(mount_point)?;
        if self.away.remove(&(device.label.is_some(), device.since_ms, mount_point.clone())) {
            self.bytes_away -= mount_point.len();
        }
        Some((mount_point, device))
    }

    fn note_change(&mut self, mount_point: &Rc<str>, urgency: Urgency) {
        self.unsaved.insert(mount_point.clone());
        self.unsignalled.insert(mount_point.clone());
        self.urgency = self.urgency.max(Some(urgency));
    }

    /// Returns whether there is such a device.
    pub(super) fn change(&mut self, mount_point: &str, change: impl FnOnce(&mut Device)) -> bool {
        let Some((mount_point, mut device)) = self.take(mount_point) else { return false };
        let before = device.clone();
        change(&mut device);
        if device != before {
            self.note_change(&mount_point, Urgency::Whenever);
        }
        self.put(mount_point, device);
        true
    }

    pub(super) fn on_mounted(&mut self, mount: &Mount, now_ms: i64) {
        if self.get(&mount.mount_point).is_none() {
            let mount_point = Rc::from(mount.mount_point.as_str());
            self.note_change(&mount_point, Urgency::Soon);
            self.put(mount_point, Device::default());
        }
        self.change(&mount.mount_point, |device| {
            if !std::mem::replace(&mut device.is_online, true) {
                device.since_ms = now_ms;
            }
            device.device_id = mount.device_id.as_deref().map(shortened);
            device.address = Some(shortened(&mount.address));
            device.line = mount.line.as_deref().map(Into::into);
        });
    }

    pub(super) fn on_left(&mut self, mount_point: &str, reason: &str, now_ms: i64) {
        self.change(mount_point, |device| {
            let is_brokers_doing = [SHUTDOWN, STOPPED].contains(&reason);
            if !is_brokers_doing {
                device.note_drop(now_ms);
            }
            (device.is_online, device.since_ms) = (false, now_ms);
            device.reason = Some(shortened(if is_brokers_doing { STOPPED } else { reason }));
        });
        while (self.away.len() > MOST_AWAY || self.bytes_away > BYTES_AWAY)
            && let Some((_, _, first)) = self.away.first().cloned()
        {
            self.remove(&first);
        }
    }

    /// For when the router's news have ended.
    pub(super) fn on_link_ended(&mut self, now_ms: i64) {
        let online = self.devices.iter().filter(|(_, device)| device.is_online);
        for mount_point in Vec::from_iter(online.map(|(mount_point, _)| mount_point.clone())) {
            self.on_left(&mount_point, STOPPED, now_ms);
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

    /// If writing these fails, give them back to [`not_saved`](Self::not_saved).
    pub(super) fn take_unsaved(&mut self) -> Vec<(String, Option<Vec<u8>>)> {
        self.urgency = None;
        let mut batch = Vec::new();
        for mount_point in std::mem::take(&mut self.unsaved) {
            let facts = self.get(&mount_point).map(Device::to_stored);
            match facts {
                Some(_) => self.stored.insert(mount_point.clone()),
                None => self.stored.remove(&mount_point),
            };
            batch.push((mount_point.to_string(), facts));
        }
        batch
    }

    pub(super) fn not_saved(&mut self, batch: Vec<(String, Option<Vec<u8>>)>) {
        self.unsaved.extend(batch.into_iter().map(|(mount_point, _)| mount_point.into()));
        self.urgency = Some(Urgency::Soon);
    }

    pub(super) fn has_unsignalled(&self) -> bool {
        !self.unsignalled.is_empty()
    }

    pub(super) fn take_unsignalled(&mut self) -> BTreeSet<Rc<str>> {
        std::mem::take(&mut self.unsignalled)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn visit(register: &mut Register, name: &str, now_ms: i64) {
        let mount =
            Mount { mount_point: name.into(), device_id: None, address: "a".into(), line: None, is_broker: false };
        register.on_mounted(&mount, now_ms);
        register.on_left(name, "the cable was pulled", now_ms);
    }

    #[test]
    fn a_flapping_device_is_marked_for_an_hour_and_asks_for_no_early_write() {
        let mut register = Register::default();
        visit(&mut register, "a", 0);
        assert_eq!((register.urgency(), register.take_unsaved().len()), (Some(Urgency::Soon), 1));
        (1..1000).for_each(|second| visit(&mut register, "a", 1000 * second));
        assert_eq!(register.urgency(), Some(Urgency::Whenever));

        let stored = register.take_unsaved().into_iter().map(|(name, facts)| (name, facts.unwrap()));
        let restarted = Register::new(stored.collect(), 0);
        assert!(restarted.get("a") == register.get("a"));
        assert_eq!([1_000_000, 4_700_000].map(|now| restarted.get("a").unwrap().is_flapping(now)), [true, false]);
    }

    #[test]
    fn ever_new_names_push_out_the_oldest_but_not_one_with_a_label() {
        let mut register = Register::default();
        visit(&mut register, "labelled", 0);
        register.change("labelled", |device| device.label = Some("boiler".into()));
        (0..2 * MOST_AWAY).for_each(|number| visit(&mut register, &number.to_string(), number as i64));
        assert_eq!((register.iter().count(), register.take_unsaved().len()), (MOST_AWAY, MOST_AWAY));
        assert!(register.get("labelled").is_some() && register.get("0").is_none());
    }
}
