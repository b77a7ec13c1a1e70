//! The nodes of one device, with their methods and their last values.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;
use std::time::{Duration, Instant};

use shvhub_chainpack::Raw;
use shvhub_protocol::Access;

use crate::client::{Method, Methods};
use crate::types::Type;

/// A larger value is not kept.
pub(super) const MAX_VALUE: usize = 32 * 1024;
/// A value that has to be read again may stay for so long while its device fails.
const TRUSTED_FOR: Duration = Duration::from_secs(30);
/// A node's place in the table, and what the services keep for it.
const WEIGHT_OF_A_NODE: usize = 384;
/// Values are weighed in steps, so that a number that changes does not change the weight.
const WEIGHT_STEP: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) enum Reading {
    /// The device has not answered yet.
    #[default]
    Unknown,
    /// The device has none to give, or there was no room for it.
    Missing,
    TooLarge,
    /// In ChainPack, with the level that it takes to see it.
    Known(Box<[u8]>, Access),
}

impl Reading {
    pub(super) fn of(value: Raw<'_>, access: Access) -> Self {
        if value.bytes().len() > MAX_VALUE { Self::TooLarge } else { Self::Known(value.bytes().into(), access) }
    }

    fn weight(&self) -> usize {
        if let Self::Known(bytes, _) = self { bytes.len().next_multiple_of(WEIGHT_STEP) } else { 0 }
    }
}

/// What `dir` has said of a node.
#[derive(Default)]
pub(super) struct Description {
    methods: Methods,
    /// The result of `get`.
    value_type: Type,
    is_polled: bool,
    weight: usize,
}

impl Description {
    pub(super) fn new(methods: Methods) -> Self {
        let value_type = methods.named("get").map(Method::result_type).unwrap_or_default();
        // A service may keep a name or a topic for each method, which the second half is for.
        let weight = 2 * methods.weight() + value_type.weight();
        let is_polled = methods.safe_getter().is_some() && !methods.signals_changes();
        Self { methods, value_type, is_polled, weight }
    }
}

#[derive(Default)]
pub(in crate::services) struct Node {
    /// It has no methods if the node is known only from its signals.
    description: Description,
    reading: Reading,
    /// The number of the discovery that has last come across it.
    seen_in: u64,
    /// A signal has brought a value since the device was mounted.
    has_signalled: bool,
    /// `None` if signals keep the value current.
    trusted_until: Option<Instant>,
}

impl Node {
    /// Without `ls` and `dir`.
    pub(in crate::services) fn methods(&self) -> &Methods {
        &self.description.methods
    }

    pub(in crate::services) fn value_type(&self) -> &Type {
        &self.description.value_type
    }

    /// The last value, and the level that it takes to see it.
    pub(in crate::services) fn value(&self) -> Option<(Raw<'_>, Access)> {
        let Reading::Known(bytes, access) = &self.reading else { return None };
        Some((Raw::new(bytes).ok()?, *access))
    }

    /// Whether the mirror has yet to get an answer to its first `get`.
    pub(in crate::services) fn awaits_value(&self) -> bool {
        self.reading == Reading::Unknown
    }

    /// Whether only reads tell when its value changes, and may be repeated for that.
    pub(super) fn is_polled(&self) -> bool {
        self.description.is_polled
    }

    /// Whether it has a value that stays current without another read.
    pub(super) fn follows_signals(&self) -> bool {
        self.trusted_until.is_none() && matches!(self.reading, Reading::Known(..))
    }

    fn weight(&self, path: &str) -> usize {
        WEIGHT_OF_A_NODE + 3 * path.len() + self.description.weight + self.reading.weight()
    }
}

/// The keys are whole paths. A node with nothing but `ls` and `dir` is not kept.
#[derive(Default)]
pub(super) struct Tree {
    nodes: BTreeMap<Arc<str>, Node>,
    weight: usize,
    too_large: usize,
}

impl Tree {
    pub(super) fn get(&self, path: &str) -> Option<(&Arc<str>, &Node)> {
        self.nodes.get_key_value(path)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&Arc<str>, &Node)> {
        self.nodes.iter()
    }

    /// About how much memory it takes.
    pub(super) fn weight(&self) -> usize {
        self.weight
    }

    /// The path of a value that is too large to be kept.
    pub(super) fn too_large_value(&self) -> Option<&str> {
        let mut nodes = self.nodes.iter().take_while(|_| self.has_too_large_value());
        nodes.find(|(_, node)| node.reading == Reading::TooLarge).map(|(path, _)| &**path)
    }

    pub(super) fn has_too_large_value(&self) -> bool {
        self.too_large > 0
    }

    fn growth(&self, path: &str, before: impl Fn(&Node) -> usize, after: usize) -> usize {
        match self.nodes.get(path) {
            Some(node) => after.saturating_sub(before(node)),
            None => after + Node::default().weight(path),
        }
    }

    pub(super) fn growth_for_reading(&self, path: &str, reading: &Reading) -> usize {
        self.growth(path, |node| node.reading.weight(), reading.weight())
    }

    pub(super) fn growth_for_description(&self, path: &str, description: &Description) -> usize {
        self.growth(path, |node| node.description.weight, description.weight)
    }

    /// Makes the node if there is none. Returns its key with the outcome.
    fn change<T>(&mut self, path: &str, change: impl FnOnce(&mut Node) -> T) -> (Arc<str>, T) {
        let key = match self.nodes.get_key_value(path) {
            Some((key, _)) => key.clone(),
            None => {
                self.weight += Node::default().weight(path);
                path.into()
            }
        };
        let node = self.nodes.entry(key.clone()).or_default();
        self.weight -= node.weight(path);
        self.too_large -= usize::from(node.reading == Reading::TooLarge);
        let outcome = change(node);
        self.weight += node.weight(path);
        self.too_large += usize::from(node.reading == Reading::TooLarge);
        (key, outcome)
    }

    /// Also returns whether the reading differs from the one before.
    pub(super) fn set_reading(
        &mut self,
        path: &str,
        reading: Reading,
        is_signal: bool,
        now: Instant,
    ) -> (Arc<str>, bool) {
        self.change(path, |node| {
            let is_new = node.reading != reading;
            node.reading = reading;
            node.has_signalled |= is_signal;
            node.trusted_until = node.description.is_polled.then(|| now + TRUSTED_FOR);
            is_new
        })
    }

    /// Also returns whether the methods differ from those before.
    pub(super) fn describe(&mut self, path: &str, description: Description, discovery: u64) -> (Arc<str>, bool) {
        self.change(path, |node| {
            let is_new = node.description.methods != description.methods;
            node.description = description;
            node.seen_in = discovery;
            is_new
        })
    }

    fn remove(&mut self, path: &str) {
        if let Some(node) = self.nodes.remove(path) {
            self.weight -= node.weight(path);
            self.too_large -= usize::from(node.reading == Reading::TooLarge);
        }
    }

    /// For when signals may have been missed, so that neither values nor nodes are known from them any more.
    pub(super) fn doubt_signals(&mut self, now: Instant) {
        for node in self.nodes.values_mut() {
            node.has_signalled = false;
            node.trusted_until.get_or_insert(now + TRUSTED_FOR);
        }
    }

    /// The node at this path, and those below it.
    fn subtree(&self, path: &str) -> impl Iterator<Item = (&Arc<str>, &Node)> {
        // `0` is the character after `/`.
        let (start, end) = (format!("{path}/"), format!("{path}0"));
        let below = self.nodes.range::<str, _>((Bound::Included(start.as_str()), Bound::Excluded(end.as_str())));
        self.get(path).into_iter().chain(below)
    }

    /// Returns the paths of the nodes.
    pub(super) fn remove_subtree(&mut self, path: &str) -> Vec<Arc<str>> {
        let gone = Vec::from_iter(self.subtree(path).map(|(path, _)| path.clone()));
        gone.iter().for_each(|path| self.remove(path));
        gone
    }

    /// Drops the values at and below this path that should have been read again by now. Returns their paths.
    pub(super) fn drop_overdue_values(&mut self, path: &str, now: Instant) -> Vec<Arc<str>> {
        let is_overdue = |node: &Node| {
            matches!(node.reading, Reading::Known(..)) && node.trusted_until.is_some_and(|until| until <= now)
        };
        let overdue =
            Vec::from_iter(self.subtree(path).filter(|(_, node)| is_overdue(node)).map(|(path, _)| path.clone()));
        for path in &overdue {
            self.change(path, |node| node.reading = Reading::Missing);
        }
        overdue
    }

    /// Removes the nodes that a whole discovery has not come across, and returns their paths. A node that
    /// is not listed, but signals, stays.
    pub(super) fn remove_unseen(&mut self, discovery: u64) -> Vec<Arc<str>> {
        let stays = |node: &Node| node.seen_in == discovery || (node.has_signalled && node.methods().is_empty());
        let gone = Vec::from_iter(self.nodes.iter().filter(|(_, node)| !stays(node)).map(|(path, _)| path.clone()));
        gone.iter().for_each(|path| self.remove(path));
        gone
    }

    /// Gets down to this weight, if it can, by dropping its largest values. Returns their paths.
    pub(super) fn shed_values(&mut self, wanted_weight: usize) -> Vec<Arc<str>> {
        let large = self.nodes.iter().filter(|(_, node)| node.reading.weight() > WEIGHT_OF_A_NODE);
        let mut large = Vec::from_iter(large.map(|(path, node)| (node.reading.weight(), path.clone())));
        large.sort();
        let mut dropped = Vec::new();
        while self.weight > wanted_weight
            && let Some((_, path)) = large.pop()
        {
            dropped.push(self.change(&path, |node| node.reading = Reading::Missing).0);
        }
        dropped
    }

    /// The same with whole nodes, those first that are known only from their signals.
    pub(super) fn shed_nodes(&mut self, wanted_weight: usize) -> Vec<Arc<str>> {
        let mut ranked =
            Vec::from_iter(self.nodes.iter().map(|(path, node)| (node.methods().is_empty(), path.clone())));
        ranked.sort();
        let mut dropped = Vec::new();
        while self.weight > wanted_weight
            && let Some((_, path)) = ranked.pop()
        {
            self.remove(&path);
            dropped.push(path);
        }
        dropped
    }

    #[cfg(test)]
    pub(super) fn check_invariants(&self) {
        assert_eq!(self.weight, self.nodes.iter().map(|(path, node)| node.weight(path)).sum::<usize>());
        assert_eq!(self.too_large, self.nodes.values().filter(|node| node.reading == Reading::TooLarge).count());
    }
}
