//! What the services want to know. The mirror asks for nothing else.

use std::collections::BTreeMap;
use std::sync::Arc;

use shvhub_protocol::Access;

use crate::auth::Rights;
use crate::pattern::Paths;

/// The part of the tree that a service is for, and its rights there.
pub(in crate::services) struct View {
    patterns: Vec<String>,
    paths: Paths,
    rights: Arc<Rights>,
}

impl View {
    pub(in crate::services) fn new(patterns: &[String], rights: Arc<Rights>) -> Self {
        Self { patterns: patterns.into(), paths: Paths::new(patterns.iter().map(String::as_str)), rights }
    }

    pub(in crate::services) fn contains(&self, path: &str) -> bool {
        self.paths.contains(path)
    }

    /// False if it is certain that the service has nothing to do at or below the path.
    pub(in crate::services) fn reaches(&self, path: &str) -> bool {
        self.paths.reaches(path) && self.rights.may_reach(path)
    }

    pub(in crate::services) fn level(&self, path: &str, method: &str) -> Option<Access> {
        self.rights.level(path, method)
    }

    /// Whether the service may have a value for which it takes the level `needed`.
    pub(in crate::services) fn may_read(&self, path: &str, needed: Access) -> bool {
        self.contains(path) && self.level(path, "get") >= Some(needed)
    }
}

#[derive(Clone, Default)]
pub(in crate::services) struct Wants {
    /// Each device's name and version.
    pub(in crate::services) identity: bool,
    pub(in crate::services) alerts: bool,
    /// The nodes, types and values in this view.
    pub(in crate::services) values: Option<Arc<View>>,
}

/// By the name of the service.
#[derive(Default)]
pub(super) struct AllWants(BTreeMap<&'static str, Wants>);

impl AllWants {
    /// Returns whether the service wants values, or has wanted some.
    pub(super) fn set(&mut self, service: &'static str, wants: Wants) -> bool {
        let wants_values = wants.values.is_some();
        let before = self.0.insert(service, wants);
        wants_values || before.is_some_and(|before| before.values.is_some())
    }

    pub(super) fn identity(&self) -> bool {
        self.0.values().any(|wants| wants.identity)
    }

    pub(super) fn alerts(&self) -> bool {
        self.0.values().any(|wants| wants.alerts)
    }

    fn views(&self) -> impl Iterator<Item = &View> {
        self.0.values().filter_map(|wants| wants.values.as_deref())
    }

    pub(super) fn reaches(&self, path: &str) -> bool {
        self.views().any(|view| view.reaches(path))
    }

    pub(super) fn may_read(&self, path: &str, needed: Access) -> bool {
        self.views().any(|view| view.may_read(path, needed))
    }

    /// The highest level with which any of the services could call `ls` there.
    pub(super) fn level_for_listing(&self, path: &str) -> Option<Access> {
        self.views().filter(|view| view.reaches(path)).filter_map(|view| view.level(path, "ls")).max()
    }

    /// The same for another method, at a node that is itself in the view.
    pub(super) fn level(&self, path: &str, method: &str) -> Option<Access> {
        self.views().filter(|view| view.contains(path)).filter_map(|view| view.level(path, method)).max()
    }

    pub(super) fn subscriptions(&self) -> Vec<String> {
        let patterns = self.views().flat_map(|view| &view.patterns);
        let mut all = Vec::from_iter(patterns.map(|path| format!("{path}:get:*chng")));
        // A node's coming is signalled from above it, where the patterns need not match.
        all.extend(self.views().next().map(|_| "**:ls:lsmod".into()));
        all.sort();
        all.dedup();
        all
    }
}
