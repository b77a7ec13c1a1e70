//! Only the server knows what earlier runs have published, and it sends that to whoever subscribes.

use std::collections::HashMap;
use std::sync::Arc;

use super::home_assistant::node_id;
use super::topics::Topics;
use crate::pattern;

/// The mount points whose retained messages have been asked of the server, each by its topic and by its node ID.
#[derive(Default)]
pub(super) struct Sweeps(HashMap<String, Arc<str>>);

impl Sweeps {
    fn keys(topics: &Topics, mount_point: &str) -> [String; 2] {
        [topics.of(mount_point), node_id(topics, mount_point)]
    }

    /// Returns the filters for the device's entities, and for what `below` matches under its topic.
    pub(super) fn begin(&mut self, topics: &Topics, mount_point: &Arc<str>, below: &str) -> Vec<String> {
        self.0.extend(Self::keys(topics, mount_point).map(|key| (key, mount_point.clone())));
        let node = node_id(topics, mount_point);
        let entities = topics.discovery_prefix.as_ref().map(|prefix| format!("{prefix}/+/{node}/+/config"));
        entities.into_iter().chain([topics.below(mount_point, below)]).collect()
    }

    pub(super) fn end(&mut self, topics: &Topics, mount_point: &str) {
        if self.0.is_empty() {
            return;
        }
        for key in Self::keys(topics, mount_point) {
            self.0.remove(&key);
        }
    }

    /// The mount point that a value's or an entity's topic belongs to.
    pub(super) fn owner_of(&self, topic: &str) -> Option<&Arc<str>> {
        // The longest counts, as a device may be mounted below one that was forgotten.
        let of_value = pattern::prefixes(topic).filter_map(|prefix| self.0.get(prefix)).last();
        of_value.or_else(|| self.0.get(topic.rsplit('/').nth(2)?))
    }
}
