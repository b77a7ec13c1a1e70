//! Many patterns matched at once, at a cost that does not grow with those that differ in a name
//! or in how it starts.
//!
//! Patterns share a tree whose levels are path segments, then the method, then the signal. Matching
//! walks all live branches in step, so no pattern makes it backtrack.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use slab::Slab;
use smallvec::SmallVec;

use super::outline::prefix_of;
use super::{Effort, Ri, glob, segments};

/// Also stands for no node, as it is nobody's child.
const ROOT: u32 = 0;
/// What it costs to look at a node, which is mostly a miss of the processor's cache.
const STEPS_PER_NODE: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Kind {
    Literal,
    /// The text before a glob's first wildcard. Its children are the globs that start so.
    Prefix,
    Glob,
    /// `**`: any number of path segments.
    AnyDepth,
    /// The step from the path to the method.
    EndOfPath,
}

struct Node<T> {
    parent: u32,
    label: Box<str>,
    kind: Kind,
    children: u32,
    /// For each length that the label of a child has had, modulo 64, a bit. They spare most look-ups.
    literal_lengths: u64,
    prefix_lengths: u64,
    any_depth: u32,
    end_of_path: u32,
    /// Both are sorted, so that one of thousands is soon found and removed.
    globs: Vec<u32>,
    values: Vec<T>,
}

impl<T> Node<T> {
    fn new(parent: u32, label: &str, kind: Kind) -> Self {
        let (label, globs, values) = (label.into(), Vec::new(), Vec::new());
        Self {
            parent,
            label,
            kind,
            children: 0,
            literal_lengths: 0,
            prefix_lengths: 0,
            any_depth: ROOT,
            end_of_path: ROOT,
            globs,
            values,
        }
    }

    fn key(&self) -> (u32, Kind, &[u8]) {
        (self.parent, self.kind, self.label.as_bytes())
    }
}

type States = SmallVec<[u32; 16]>;

pub(crate) struct Index<T> {
    nodes: Slab<Node<T>>,
    by_key: HashTable<Entry>,
    hasher: RandomState,
}

/// The hash is kept, as a table of a million nodes could not grow in time if it had to look at each.
struct Entry {
    id: u32,
    hash: u32,
}

/// The table uses both ends of a hash.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl<T> Default for Index<T> {
    fn default() -> Self {
        let mut nodes = Slab::new();
        nodes.insert(Node::new(ROOT, "", Kind::Literal));
        Self { nodes, by_key: HashTable::new(), hasher: RandomState::default() }
    }
}

fn steps(ri: Ri<'_>) -> Vec<(&str, Kind)> {
    let mut steps = Vec::new();
    let add_name = |steps: &mut Vec<_>, name| match prefix_of(name) {
        None => steps.push((name, Kind::Literal)),
        Some("") => steps.push((name, Kind::Glob)),
        Some(prefix) => steps.extend([(prefix, Kind::Prefix), (name, Kind::Glob)]),
    };
    for name in segments(ri.path) {
        match name {
            "**" if steps.last() == Some(&("", Kind::AnyDepth)) => {}
            "**" => steps.push(("", Kind::AnyDepth)),
            _ => add_name(&mut steps, name),
        }
    }
    steps.push(("", Kind::EndOfPath));
    [ri.method].into_iter().chain(ri.signal).for_each(|name| add_name(&mut steps, name));
    steps
}

fn insert_sorted<T: Ord>(items: &mut Vec<T>, item: T) {
    let place = items.partition_point(|other| *other <= item);
    items.insert(place, item);
}

fn remove_sorted<T: Ord>(items: &mut Vec<T>, item: &T) {
    if let Ok(place) = items.binary_search(item) {
        items.remove(place);
    }
}

impl<T: Ord> Index<T> {
    /// How many nodes the patterns take.
    #[cfg(any(test, feature = "fuzzing"))]
    pub(crate) fn size(&self) -> usize {
        self.nodes.len() - 1
    }

    pub(crate) fn insert(&mut self, ri: Ri<'_>, value: T) {
        let leaf = steps(ri).into_iter().fold(ROOT, |parent, (label, kind)| {
            self.child(parent, kind, label.as_bytes()).unwrap_or_else(|| self.add_child(parent, label, kind))
        });
        insert_sorted(&mut self.nodes[leaf as usize].values, value);
    }

    /// Undoes one `insert`.
    pub(crate) fn remove(&mut self, ri: Ri<'_>, value: &T) {
        let leaf =
            steps(ri).into_iter().try_fold(ROOT, |parent, (label, kind)| self.child(parent, kind, label.as_bytes()));
        let Some(mut at) = leaf else { return };
        remove_sorted(&mut self.nodes[at as usize].values, value);
        while at != ROOT && self.node(at).values.is_empty() && self.node(at).children == 0 {
            let node = self.nodes.remove(at as usize);
            if let Ok(entry) = self.by_key.find_entry(widen(self.hash(node.key())), |entry| entry.id == at) {
                entry.remove();
            }
            let parent = &mut self.nodes[node.parent as usize];
            parent.children -= 1;
            match node.kind {
                Kind::Literal | Kind::Prefix => {}
                Kind::Glob => remove_sorted(&mut parent.globs, &at),
                Kind::AnyDepth => parent.any_depth = ROOT,
                Kind::EndOfPath => parent.end_of_path = ROOT,
            }
            at = node.parent;
        }
    }

    /// Visits the value of every pattern that matches. `names` is the method, then any signal.
    #[inline]
    pub(crate) fn matches(&self, path: &str, names: &[&str], visit: impl FnMut(&T)) {
        self.matches_within(path, names, &mut Effort::unlimited(), visit);
    }

    /// The same, but some patterns may be missed when the effort is used up.
    #[inline]
    pub(crate) fn matches_within(&self, path: &str, names: &[&str], effort: &mut Effort, mut visit: impl FnMut(&T)) {
        let mut current = self.walk(path, effort);
        current.iter_mut().for_each(|id| *id = self.node(*id).end_of_path);
        current.retain(|id| *id != ROOT);
        for name in names {
            let mut next = States::new();
            current.iter().for_each(|&id| self.step(id, name, effort, &mut next));
            current = next;
        }
        current.iter().for_each(|&id| self.node(id).values.iter().for_each(&mut visit));
    }

    /// Whether any pattern can match this path, or one below it.
    pub(crate) fn reaches(&self, path: &str) -> bool {
        self.walk(path, &mut Effort::unlimited()).iter().any(|&id| self.node(id).children > 0)
    }

    /// The nodes that the path leads to.
    fn walk(&self, path: &str, effort: &mut Effort) -> States {
        let (mut current, mut next) = (States::new(), States::new());
        self.enter(ROOT, &mut current);
        for segment in segments(path) {
            if current.is_empty() || effort.is_used_up() {
                return States::new();
            }
            for &id in &current {
                if self.node(id).kind == Kind::AnyDepth {
                    next.push(id);
                }
                self.step(id, segment, effort, &mut next);
            }
            if next.len() > 1 {
                next.sort_unstable();
                next.dedup();
            }
            std::mem::swap(&mut current, &mut next);
            next.clear();
        }
        current
    }

    #[inline]
    fn node(&self, id: u32) -> &Node<T> {
        &self.nodes[id as usize]
    }

    fn step(&self, from: u32, name: &str, effort: &mut Effort, into: &mut States) {
        if effort.is_used_up() {
            return;
        }
        let node = self.node(from);
        effort.spend(STEPS_PER_NODE * (1 + node.prefix_lengths.count_ones() as usize) + name.len() / 16);
        if node.literal_lengths >> (name.len() % 64) & 1 != 0
            && let Some(id) = self.child(from, Kind::Literal, name.as_bytes())
        {
            self.enter(id, into);
        }
        self.enter_globs(node, name, effort, into);
        let mut lengths = node.prefix_lengths;
        while let Some(prefix) = name.as_bytes().get(..lengths.trailing_zeros() as usize).filter(|_| lengths != 0) {
            if let Some(id) = self.child(from, Kind::Prefix, prefix) {
                self.enter_globs(self.node(id), name, effort, into);
            }
            lengths &= lengths - 1;
        }
    }

    #[inline]
    fn enter_globs(&self, parent: &Node<T>, name: &str, effort: &mut Effort, into: &mut States) {
        for &id in &parent.globs {
            if effort.is_used_up() {
                return;
            }
            effort.spend(STEPS_PER_NODE);
            let label = &*self.node(id).label;
            if label == "*" || glob::matches_within(label, name, effort) {
                self.enter(id, into);
            }
        }
    }

    /// `**` matches no segment too, so being at a node is also being at its `**`.
    #[inline(always)]
    fn enter(&self, id: u32, into: &mut States) {
        into.push(id);
        if self.node(id).any_depth != ROOT {
            into.push(self.node(id).any_depth);
        }
    }

    fn child(&self, parent: u32, kind: Kind, label: &[u8]) -> Option<u32> {
        let key = (parent, kind, label);
        self.by_key.find(widen(self.hash(key)), |entry| self.node(entry.id).key() == key).map(|entry| entry.id)
    }

    #[inline]
    fn hash(&self, key: (u32, Kind, &[u8])) -> u32 {
        self.hasher.hash_one(key) as u32
    }

    fn add_child(&mut self, parent: u32, label: &str, kind: Kind) -> u32 {
        let id = self.nodes.insert(Node::new(parent, label, kind)) as u32;
        let hash = self.hash(self.node(id).key());
        self.by_key.insert_unique(widen(hash), Entry { id, hash }, |entry| widen(entry.hash));
        let parent = &mut self.nodes[parent as usize];
        parent.children += 1;
        match kind {
            Kind::Literal => parent.literal_lengths |= 1 << (label.len() % 64),
            Kind::Prefix => parent.prefix_lengths |= 1 << label.len(),
            Kind::Glob => insert_sorted(&mut parent.globs, id),
            Kind::AnyDepth => parent.any_depth = id,
            Kind::EndOfPath => parent.end_of_path = id,
        }
        id
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn matching(patterns: &[&str], path: &str, names: &[&str]) -> Vec<usize> {
        let mut index = Index::default();
        patterns.iter().enumerate().for_each(|(number, text)| index.insert(Ri::parse(text).unwrap(), number));
        let mut found = Vec::new();
        index.matches(path, names, |&number| found.push(number));
        found.sort_unstable();
        found
    }

    #[test]
    fn methods_and_signals_match_as_peers_match_them() {
        let methods = ["**:*", "**:get", "test/**:get", "**:*:*", ":ls"];
        assert_eq!(matching(&methods, ".app", &["name"]), [0]);
        assert_eq!(matching(&methods, "", &["ls"]), [0, 4]);
        assert_eq!(matching(&methods, "test", &["get"]), [0, 1, 2]);
        let signals = ["/**:*:*", "**:get:*", "test/**:get:*chng", "test/*:ls:lsmod"];
        assert_eq!(matching(&signals, "test/device/track", &["get", "chng"]), [0, 1, 2]);
        assert_eq!(matching(&signals, "test/device", &["ls", "lsmod"]), [0, 3]);
        assert_eq!(matching(&signals, "test/device/track", &["ls", "lsmod"]), [0]);
    }

    #[test]
    fn many_double_stars_do_not_multiply_the_work() {
        let pattern = format!("{}b:*", "**/a/".repeat(15));
        assert!(matching(&[&pattern], &"a/".repeat(400), &["get"]).is_empty());
    }

    fn by_definition(pattern: &[String], path: &[String]) -> bool {
        match (pattern, path) {
            ([first, rest @ ..], _) if first == "**" => {
                (0..=path.len()).any(|skipped| by_definition(rest, &path[skipped..]))
            }
            ([first, rest @ ..], [name, below @ ..]) => glob::matches(first, name) && by_definition(rest, below),
            _ => pattern.is_empty() && path.is_empty(),
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(3755), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn the_index_agrees_with_the_definition_and_frees_what_is_removed(
            patterns in vec(vec(r"a|b|\*|\*\*|a\*|ab\*|a\?|\*b", 0..5), 1..8),
            path in vec(r"a|b|ab|\*\*", 0..5),
        ) {
            let texts: Vec<_> = patterns.iter().map(|pattern| format!("{}:get", pattern.join("/"))).collect();
            let mut index = Index::default();
            texts.iter().enumerate().for_each(|(number, text)| index.insert(Ri::parse(text).unwrap(), number));
            for (removed, text) in texts.iter().enumerate() {
                let mut found = Vec::new();
                index.matches(&path.join("/"), &["get"], |&number| found.push(number));
                found.sort_unstable();
                let expected: Vec<_> = (removed..texts.len()).filter(|&number| by_definition(&patterns[number], &path)).collect();
                prop_assert_eq!(found, expected);
                index.remove(Ri::parse(text).unwrap(), &removed);
            }
            prop_assert_eq!(index.size(), 0);
        }
    }
}
