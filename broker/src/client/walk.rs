//! The one walk through a tree of nodes. It says which node is next, and its user makes the calls.
//!
//! A device can list nodes without end, in a circle, or with names that lead nowhere. None of that
//! makes a walk endless.

use std::collections::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};

use shvhub_chainpack::Raw;

use crate::pattern;

/// A device that lists the same children on so many levels in a row pays no heed to the path.
const MAX_REPEATS: u8 = 3;
/// No broker routes a path with a longer name.
const MAX_NAME: usize = 64 * 1024;
/// For each node that a walk may come to, it reads so many names of listings. A device can repeat one without end.
const NAMES_FOR_A_NODE: usize = 8;
/// The paths of all places together. A device can make each name very long.
const PATH_BYTES_FOR_A_NODE: usize = 100;
const LEAST_PATH_BYTES: usize = 8 << 20;
/// About what a place takes in memory, beside its path.
const WEIGHT_OF_A_PLACE: usize = 128;

/// The names in a result of `ls`.
pub(crate) fn names(listing: Raw<'_>) -> impl Iterator<Item = &str> {
    // SHV 2 can give each name first in a List.
    let children = listing.items().into_iter().flatten();
    children.filter_map(|child| child.items().map_or(Some(child), |mut items| items.next())?.as_str())
}

/// Whether a path with this name in it leads to the node that has listed it.
pub(crate) fn is_usable_name(name: &str) -> bool {
    !matches!(name, "" | "." | "..") && !name.contains(['/', '\0']) && name.len() <= MAX_NAME
}

/// Whether the node is of the device's application, and not one that SHV or an update needs.
pub(crate) fn is_of_application(name: &str) -> bool {
    is_usable_name(name) && !name.starts_with('.') && name != "fwStable"
}

/// A node that the walk has come to. `tag` is whatever the user of the walk has noted for it.
#[derive(Clone, Debug)]
pub(crate) struct Place<T = ()> {
    pub(crate) path: String,
    /// How far it is below the start.
    pub(crate) depth: usize,
    pub(crate) tag: T,
    /// The hash of the listing that has named it, and how many levels in a row have had that listing.
    siblings: u64,
    repeats: u8,
}

impl<T> Place<T> {
    pub(crate) fn weight(&self) -> usize {
        self.path.len() + WEIGHT_OF_A_PLACE
    }
}

/// The node has the same children as the nodes above it, again and again.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Circular;

/// It goes depth first, in the order of the listings.
pub(crate) struct Walk<T = ()> {
    /// The last is next.
    pending: Vec<Place<T>>,
    weight: usize,
    nodes_left: usize,
    names_left: usize,
    path_bytes_left: usize,
    max_repeats: u8,
    is_cut_short: bool,
}

impl<T> Walk<T> {
    /// It comes to `start`, and to at most `max_nodes` below that.
    pub(crate) fn new(start: &str, tag: T, max_nodes: usize) -> Self {
        let place = Place { path: start.into(), depth: 0, tag, siblings: 0, repeats: 0 };
        Self {
            weight: place.weight(),
            pending: vec![place],
            nodes_left: max_nodes,
            names_left: max_nodes.saturating_mul(NAMES_FOR_A_NODE),
            path_bytes_left: max_nodes.saturating_mul(PATH_BYTES_FOR_A_NODE).max(LEAST_PATH_BYTES),
            max_repeats: MAX_REPEATS,
            is_cut_short: false,
        }
    }

    /// It takes no listing for a circle, so its user has to limit the depth.
    pub(crate) fn through_repeats(self) -> Self {
        Self { max_repeats: u8::MAX, ..self }
    }

    pub(crate) fn next_place(&mut self) -> Option<Place<T>> {
        let place = self.pending.pop()?;
        self.weight -= place.weight();
        Some(place)
    }

    /// Goes below a place, to each of its children for which `choose` has a tag.
    pub(crate) fn enter<'n>(
        &mut self,
        parent: &Place<T>,
        children: impl IntoIterator<Item = &'n str>,
        mut choose: impl FnMut(&str) -> Option<T>,
    ) -> Result<(), Circular> {
        let mut hasher = DefaultHasher::new();
        let mut seen = HashSet::new();
        let mut chosen = Vec::new();
        for name in children {
            if self.names_left == 0 {
                self.is_cut_short = true;
                break;
            }
            self.names_left -= 1;
            name.hash(&mut hasher);
            if seen.contains(name) {
                continue;
            }
            let Some(tag) = choose(name) else { continue };
            let path_bytes = parent.path.len() + name.len();
            if chosen.len() == self.nodes_left || path_bytes > self.path_bytes_left {
                self.is_cut_short = true;
                break;
            }
            self.path_bytes_left -= path_bytes;
            seen.insert(name);
            chosen.push((name, tag));
        }

        let siblings = hasher.finish();
        let repeats = if siblings == parent.siblings { parent.repeats.saturating_add(1) } else { 1 };
        if repeats > self.max_repeats {
            return Err(Circular);
        }
        for (name, tag) in chosen.into_iter().rev() {
            self.push(Place {
                path: pattern::join(&parent.path, name),
                depth: parent.depth + 1,
                tag,
                siblings,
                repeats,
            });
        }
        Ok(())
    }

    /// Goes to a child that no listing has named.
    pub(crate) fn assume(&mut self, parent: &Place<T>, name: &str, tag: T) {
        if self.nodes_left == 0 {
            self.is_cut_short = true;
            return;
        }
        self.push(Place {
            path: pattern::join(&parent.path, name),
            depth: parent.depth + 1,
            tag,
            siblings: 0,
            repeats: 0,
        });
    }

    fn push(&mut self, place: Place<T>) {
        self.nodes_left -= 1;
        self.weight += place.weight();
        self.pending.push(place);
    }

    /// Whether the place that it has just come to has a further sibling. Ask this before entering it.
    pub(crate) fn has_sibling_after(&self, place: &Place<T>) -> bool {
        self.pending.last().is_some_and(|next| next.depth == place.depth)
    }

    /// Whether it has left nodes out, as there are too many.
    pub(crate) fn is_cut_short(&self) -> bool {
        self.is_cut_short
    }

    /// About how much memory the places take that it has yet to come to.
    pub(crate) fn weight(&self) -> usize {
        self.weight
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn paths(max_nodes: usize, children_of: impl Fn(&str) -> Vec<String>) -> (Vec<String>, bool) {
        let mut walk = Walk::new("d", (), max_nodes);
        let mut paths = Vec::new();
        while let Some(place) = walk.next_place() {
            let children = children_of(&place.path);
            walk.enter(&place, children.iter().map(String::as_str), |name| is_usable_name(name).then_some(())).ok();
            paths.push(place.path);
        }
        assert_eq!(walk.weight(), 0);
        (paths, walk.is_cut_short())
    }

    #[test]
    fn it_goes_depth_first_and_once_to_each_usable_name() {
        let children_of = |path: &str| match path {
            "d" => ["b", "..", "a", "b", "x/y", ""].map(String::from).to_vec(),
            "d/b" => vec!["c".into()],
            _ => Vec::new(),
        };
        assert_eq!(paths(100, children_of), (["d", "d/b", "d/b/c", "d/a"].map(String::from).to_vec(), false));
    }

    #[test]
    fn repeated_and_long_names_cost_no_more_than_a_large_tree() {
        let (mut walk, mut looked_at) = (Walk::new("d", (), 100), 0);
        let start = walk.next_place().unwrap();
        let repeated = std::iter::repeat_n("a", 1_000_000).inspect(|_| looked_at += 1);
        walk.enter(&start, repeated, |_| Some(())).unwrap();
        assert!(walk.is_cut_short() && looked_at <= 100 * NAMES_FOR_A_NODE + 1);

        let mut walk = Walk::new("d", (), 100_000);
        let long = Vec::from_iter((0..400).map(|number| format!("{number:060000}")));
        walk.enter(&start, long.iter().map(String::as_str), |_| Some(())).unwrap();
        assert!(walk.is_cut_short() && walk.weight() < 11 << 20);
    }

    #[test]
    fn a_circle_and_an_endless_tree_both_end() {
        let (circle, is_cut_short) = paths(100, |_| vec!["a".into()]);
        assert_eq!((circle.last().unwrap().as_str(), is_cut_short), ("d/a/a/a", false));
        let (endless, is_cut_short) = paths(100, |path| vec![path.len().to_string()]);
        assert_eq!((endless.len(), is_cut_short), (101, true));
    }
}
