//! The entities that the bridge has announced on this connection, so that it can take them back.

use std::collections::{BTreeMap, HashMap};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use super::home_assistant::Shape;
use crate::pattern;

struct OfNode {
    shape: Shape,
    topics: Vec<Arc<str>>,
}

#[derive(Default)]
pub(super) struct Announced {
    by_path: BTreeMap<Arc<str>, OfNode>,
    /// For each topic, the hash of its message. `None` if that has to be sent again.
    by_topic: HashMap<Arc<str>, Option<u64>>,
}

fn hash_of(config: &str) -> u64 {
    let mut hasher = DefaultHasher::new();
    config.hash(&mut hasher);
    hasher.finish()
}

impl Announced {
    pub(super) fn has_topic(&self, topic: &str) -> bool {
        self.by_topic.contains_key(topic)
    }

    /// The shape for which the node's entity was chosen. `None` if the node has not been looked at.
    pub(super) fn shape_of(&self, path: &str) -> Option<Shape> {
        self.by_path.get(path).map(|node| node.shape)
    }

    /// Takes a node's entities as they are now, each a topic and a message. Returns what has to be published
    /// for that, where an empty message removes an entity.
    pub(super) fn replace(
        &mut self,
        path: &Arc<str>,
        shape: Shape,
        entities: Vec<(String, String)>,
    ) -> Vec<(String, String)> {
        let topics = Vec::from_iter(entities.iter().map(|(topic, _)| Arc::<str>::from(topic.as_str())));
        let before = self.by_path.remove(path).map(|node| node.topics).unwrap_or_default();
        let mut changes = Vec::new();
        for gone in before.into_iter().filter(|topic| !topics.contains(topic)) {
            self.by_topic.remove(&gone);
            changes.push((gone.to_string(), String::new()));
        }
        for (key, (topic, config)) in topics.iter().zip(entities) {
            let hash = Some(hash_of(&config));
            if self.by_topic.insert(key.clone(), hash) != Some(hash) {
                changes.push((topic, config));
            }
        }
        self.by_path.insert(path.clone(), OfNode { shape, topics });
        changes
    }

    /// For a node that is gone, after its entities have been replaced by none.
    pub(super) fn forget_node(&mut self, path: &str) {
        self.by_path.remove(path);
    }

    /// For when Home Assistant may have lost them.
    pub(super) fn have_all_sent_again(&mut self) {
        self.by_topic.values_mut().for_each(|hash| *hash = None);
    }

    /// The entities stay on the server.
    pub(super) fn forget_device(&mut self, mount_point: &Arc<str>) {
        // `0` is the character after `/`.
        let near = mount_point.clone()..Arc::from(format!("{mount_point}0"));
        for (_, node) in self.by_path.extract_if(near, |path, _| pattern::below(mount_point, path).is_some()) {
            node.topics.iter().for_each(|topic| _ = self.by_topic.remove(topic));
        }
    }
}
