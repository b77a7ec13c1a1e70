//! What the server should hold, so that all can be published again without asking any device.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::topics::DEEPEST;

const LARGEST_MESSAGE: usize = 64 * 1024;
/// Servers close the connection at a topic that is too long or too deep for them.
const LONGEST_TOPIC: usize = 4096;
/// Those of a path, with `shvhub`, the gateway's name and one of our own.
const MOST_LEVELS: usize = DEEPEST + 3;
const BYTES_OF_A_DEVICE: usize = 8 << 20;
const ALL_BYTES: usize = 64 << 20;
const BYTES_OF_AN_ENTRY: usize = 200;

#[derive(Default)]
struct Device {
    messages: BTreeMap<String, Bytes>,
    size: usize,
}

#[derive(Default)]
pub(super) struct Retained {
    /// By mount point.
    devices: BTreeMap<String, Device>,
    size: usize,
}

impl Retained {
    /// Returns false if it is too large, or there is no room for it.
    pub(super) fn insert(&mut self, mount_point: &str, topic: &str, payload: Bytes) -> bool {
        if topic.len() > LONGEST_TOPIC || topic.split('/').count() > MOST_LEVELS {
            return false;
        }
        if !self.devices.contains_key(mount_point) {
            self.devices.insert(mount_point.into(), Device::default());
        }
        let Some(device) = self.devices.get_mut(mount_point) else { return false };
        let size_with = |payload: &Bytes| topic.len() + payload.len() + BYTES_OF_AN_ENTRY;
        let known = device.messages.get_mut(topic);
        let (before, after) = (known.as_deref().map_or(0, size_with), size_with(&payload));
        let (own, all) = (device.size - before + after, self.size - before + after);
        if payload.len() > LARGEST_MESSAGE || own > BYTES_OF_A_DEVICE || all > ALL_BYTES {
            return false;
        }
        match known {
            Some(known) => *known = payload,
            None => drop(device.messages.insert(topic.into(), payload)),
        }
        (device.size, self.size) = (own, all);
        true
    }

    pub(super) fn get(&self, mount_point: &str, topic: &str) -> Option<Bytes> {
        self.devices.get(mount_point)?.messages.get(topic).cloned()
    }

    pub(super) fn mount_points(&self) -> Vec<String> {
        self.devices.keys().cloned().collect()
    }

    pub(super) fn topics_of(&self, mount_point: &str) -> BTreeSet<String> {
        self.devices.get(mount_point).into_iter().flat_map(|device| device.messages.keys().cloned()).collect()
    }

    pub(super) fn remove(&mut self, mount_point: &str, topic: &str) {
        if let Some(device) = self.devices.get_mut(mount_point)
            && let Some(payload) = device.messages.remove(topic)
        {
            let size = topic.len() + payload.len() + BYTES_OF_AN_ENTRY;
            (device.size, self.size) = (device.size - size, self.size - size);
        }
    }

    pub(super) fn remove_device(&mut self, mount_point: &str) {
        self.size -= self.devices.remove(mount_point).map_or(0, |device| device.size);
    }

    /// Whether those that are away should give way to those that are here.
    pub(super) fn is_crowded(&self) -> bool {
        self.size > ALL_BYTES / 2
    }
}
