//! The tree of mount points and the nodes above them. Mounts never nest.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::{HashMap, HashMapExt};

use crate::config::MountRule;
use crate::pattern;
use crate::router::message::{LinkId, Refusal};

/// A user and a device ID.
pub(in crate::router) type Identity = (Arc<str>, Option<Arc<str>>);

enum Node {
    Device(LinkId),
    Folder(BTreeSet<Box<str>>),
}

pub(in crate::router) struct Mounts {
    /// By whole path, so that a look-up costs the same however many siblings there are.
    nodes: HashMap<Box<str>, Node>,
    devices: usize,
    /// The devices whose place has a counter in it, and so cannot be found by its rule.
    counted: HashMap<Identity, Vec<LinkId>>,
    /// For each rule, a counter below which every place is taken. Forgotten when any device leaves.
    first_free: HashMap<MountRule, usize>,
    /// The nodes that services answer for. They are not among the mount points.
    services: Vec<(&'static str, LinkId)>,
}

impl Default for Mounts {
    fn default() -> Self {
        let mut nodes = HashMap::new();
        nodes.insert("".into(), Node::Folder(BTreeSet::new()));
        Self { nodes, devices: 0, counted: HashMap::new(), first_free: HashMap::new(), services: Vec::new() }
    }
}

fn split_last(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

impl Mounts {
    /// The memory that a mount takes if it shares no folder with another.
    pub(in crate::router) fn size_of(path: &str) -> usize {
        const FOLDER_SIZE: usize = 300;
        path.match_indices('/').map(|(length, _)| length + FOLDER_SIZE).sum::<usize>() + 3 * path.len()
    }

    /// The device that `path` leads to, and the path within it.
    #[inline]
    pub(in crate::router) fn resolve<'a>(&self, path: &'a str) -> Option<(LinkId, &'a str)> {
        let ends = path.bytes().enumerate().filter(|&(_, byte)| byte == b'/').map(|(end, _)| end);
        for end in ends.chain([path.len()]) {
            if let Node::Device(link) = self.nodes.get(&path[..end])? {
                return Some((*link, path.get(end + 1..).unwrap_or_default()));
            }
        }
        None
    }

    pub(in crate::router) fn is_free(&self, path: &str) -> bool {
        !self.nodes.contains_key(path) && self.resolve(path).is_none() && self.service_at(path).is_none()
    }

    /// Like [`resolve`](Self::resolve), for the nodes of services.
    pub(in crate::router) fn service_at<'a>(&self, path: &'a str) -> Option<(LinkId, &'a str)> {
        self.services.iter().find_map(|&(node, link)| Some((link, pattern::below(node, path)?)))
    }

    /// The names of the services' nodes that are children of `path`.
    pub(in crate::router) fn services_below<'a>(&'a self, path: &'a str) -> impl Iterator<Item = &'a str> {
        self.services.iter().map(|(node, _)| split_last(node)).filter(move |it| it.0 == path).map(|(_, name)| name)
    }

    pub(in crate::router) fn insert_service(&mut self, node: &'static str, link: LinkId) {
        self.services.retain(|&(other, _)| other != node);
        self.services.push((node, link));
        self.services.sort_unstable();
    }

    pub(in crate::router) fn remove_service(&mut self, link: LinkId) {
        self.services.retain(|&(_, other)| other != link);
    }

    pub(in crate::router) fn count(&self) -> usize {
        self.devices
    }

    /// The devices that may be at a place of this rule, for a login with this identity.
    pub(in crate::router) fn holders(&self, rule: &MountRule, identity: &Identity) -> Vec<LinkId> {
        if rule.has_counter() {
            return self.counted.get(identity).cloned().unwrap_or_default();
        }
        match self.nodes.get(rule.place(0).as_str()) {
            Some(Node::Device(holder)) => vec![*holder],
            _ => Vec::new(),
        }
    }

    /// The first place of the rule that is free.
    pub(in crate::router) fn free_place(&mut self, rule: &MountRule) -> Result<String, Refusal> {
        let start = self.first_free.get(rule).copied().unwrap_or(0);
        // Each device can be in the way of one place, unless it is in the way of them all.
        let last = if rule.has_counter() { self.devices } else { 0 };
        let Some(counter) = (start..=last).find(|&counter| self.is_free(&rule.place(counter))) else {
            let first = rule.place(0);
            return Err(Refusal::failed(format!(
                "the mount point {first:?} is in use, or lies above or below one that is"
            )));
        };
        if counter > 0 {
            self.first_free.insert(rule.clone(), counter);
        }
        Ok(rule.place(counter))
    }

    /// The children of a node above mount points.
    pub(in crate::router) fn children(&self, path: &str) -> Option<&BTreeSet<Box<str>>> {
        match self.nodes.get(path)? {
            Node::Folder(children) => Some(children),
            Node::Device(_) => None,
        }
    }

    pub(in crate::router) fn paths(&self) -> BTreeSet<&str> {
        self.nodes.iter().filter(|(_, node)| matches!(node, Node::Device(_))).map(|(path, _)| &**path).collect()
    }

    /// Mounts at a [free](Self::is_free) path. `counted_as` is for a place with a counter. Returns
    /// the deepest node that was there before.
    pub(in crate::router) fn insert<'a>(
        &mut self,
        mut path: &'a str,
        link: LinkId,
        counted_as: Option<Identity>,
    ) -> &'a str {
        self.devices += 1;
        if let Some(identity) = counted_as {
            self.counted.entry(identity).or_default().push(link);
        }

        let mut node = Node::Device(link);
        loop {
            self.nodes.insert(path.into(), node);
            let (parent, name) = split_last(path);
            if let Some(Node::Folder(children)) = self.nodes.get_mut(parent) {
                children.insert(name.into());
                return parent;
            }
            node = Node::Folder([name.into()].into());
            path = parent;
        }
    }

    /// Returns the deepest node that is left.
    pub(in crate::router) fn remove<'a>(&mut self, mut path: &'a str, link: LinkId, identity: &Identity) -> &'a str {
        self.devices -= 1;
        self.first_free.clear();
        if let Some(twins) = self.counted.get_mut(identity) {
            twins.retain(|&twin| twin != link);
            if twins.is_empty() {
                self.counted.remove(identity);
            }
        }

        loop {
            self.nodes.remove(path);
            let (parent, name) = split_last(path);
            let is_emptied = match self.nodes.get_mut(parent) {
                Some(Node::Folder(children)) => children.remove(name) && children.is_empty(),
                _ => false,
            };
            if !is_emptied || parent.is_empty() {
                return parent;
            }
            path = parent;
        }
    }

    #[cfg(any(test, feature = "fuzzing"))]
    pub(in crate::router) fn check_invariants(&self) {
        assert_eq!(self.paths().len(), self.devices, "mounted devices");
        let is_bare = self.nodes.len() == 1 && self.counted.is_empty() && self.first_free.is_empty();
        assert!(self.devices > 0 || is_bare, "leftovers of mounts");
    }
}

#[test]
fn folders_come_and_go_with_their_devices_and_mounts_never_nest() {
    let ([first, second], mut mounts) = (super::some_links(), Mounts::default());
    let identity = ("ann".into(), None);
    assert_eq!([mounts.insert("a/b/c", first, None), mounts.insert("a/d", second, None)], ["", "a"]);
    assert_eq!(mounts.resolve("a/b/c/x/y"), Some((first, "x/y")));
    assert_eq!(["a", "a/d/e", "a/b/e"].map(|path| mounts.is_free(path)), [false, false, true]);
    assert_eq!([mounts.remove("a/b/c", first, &identity), mounts.remove("a/d", second, &identity)], ["a", ""]);
    mounts.check_invariants();
}
