//! What a peer may do.

use std::sync::Arc;
use std::time::Duration;

use shvhub_protocol::Access;

use crate::config::{Config, Role};
use crate::pattern::{Index, Ri, glob};

/// The rules of a set of roles.
pub(crate) struct Rules {
    pub(super) roles: Vec<String>,
    levels: Index<Access>,
    mount_points: Vec<String>,
}

impl Rules {
    pub(super) fn new<'a>(names: Vec<String>, roles: impl IntoIterator<Item = &'a Role>) -> Self {
        let mut rules = Self { roles: names, levels: Index::default(), mount_points: Vec::new() };
        for role in roles {
            rules.mount_points.extend_from_slice(&role.mount_points);
            for (level, pattern) in &role.access {
                Ri::parse_rule(pattern).into_iter().for_each(|ri| rules.levels.insert(ri, *level));
            }
        }
        rules
    }
}

/// Some of the tree's paths.
#[derive(Clone)]
pub(crate) struct Scope {
    pub(super) description: String,
    pub(super) contains: Arc<dyn Fn(&str) -> bool + Send + Sync>,
    /// False if it is certain that no path at or below this one is in it.
    pub(super) may_reach: Arc<dyn Fn(&str) -> bool + Send + Sync>,
    /// Whether it is certain that the path lies above it.
    pub(super) is_below: Arc<dyn Fn(&str) -> bool + Send + Sync>,
}

#[derive(Clone)]
pub(super) enum Source<R> {
    Roles(R),
    /// For every method.
    #[cfg_attr(not(feature = "jwt"), allow(dead_code))]
    Level(Access),
}

/// One source of rights, within a scope or everywhere. Roles are first their names, then their rules.
#[derive(Clone)]
pub(super) struct Part<R = Arc<Rules>> {
    pub(super) source: Source<R>,
    pub(super) scope: Option<Scope>,
}

impl Part {
    fn rules(&self) -> Option<&Rules> {
        if let Source::Roles(rules) = &self.source { Some(rules) } else { None }
    }
}

/// What a token may change about the rights that its roles would give.
#[derive(Clone)]
pub(crate) struct Terms {
    pub(super) ceiling: Access,
    pub(super) mounting: Mounting,
    /// These four can only tighten the broker's limits.
    pub(crate) message_size: usize,
    pub(crate) subscriptions: usize,
    pub(crate) open_calls: usize,
    pub(crate) idle_timeout: Duration,
    /// The owner and the application that traffic is counted for.
    pub(crate) account: Option<(String, String)>,
}

#[derive(Clone, PartialEq, Eq)]
pub(super) enum Mounting {
    ByRules,
    Never,
    #[cfg_attr(not(feature = "sealed"), allow(dead_code))]
    At(String),
}

impl Default for Terms {
    fn default() -> Self {
        Self {
            ceiling: Access::ADMIN,
            mounting: Mounting::ByRules,
            message_size: usize::MAX,
            subscriptions: usize::MAX,
            open_calls: usize::MAX,
            idle_timeout: Duration::MAX,
            account: None,
        }
    }
}

pub(crate) struct Rights {
    pub(crate) roles: Vec<String>,
    pub(super) parts: Vec<Part>,
    pub(crate) terms: Terms,
    only_ping: bool,
}

impl Rights {
    pub(super) fn new(parts: Vec<Part>, terms: Terms) -> Self {
        let roles = parts.iter().filter_map(Part::rules).flat_map(|rules| rules.roles.iter().cloned()).collect();
        Self { roles, parts, terms, only_ping: false }
    }

    pub(super) fn of(rules: Arc<Rules>) -> Self {
        Self::new(vec![Part { source: Source::Roles(rules), scope: None }], Terms::default())
    }

    /// What a session with these roles gets.
    pub(crate) fn of_roles(config: &Config, roles: &[String]) -> Self {
        let rules = Rules::new(roles.to_vec(), roles.iter().filter_map(|name| config.roles.get(name)));
        Self::of(Arc::new(rules))
    }

    pub(super) fn quarantined(message_size: usize) -> Self {
        let terms = Terms { mounting: Mounting::Never, message_size, ..Terms::default() };
        Self { only_ping: true, ..Self::new(Vec::new(), terms) }
    }

    pub(super) fn parts_at(&self, path: &str) -> impl Iterator<Item = &Part> {
        self.parts.iter().filter(move |part| part.scope.as_ref().is_none_or(|scope| (scope.contains)(path)))
    }

    /// A token's bearer can also find its way down to what the token grants.
    pub(crate) fn level_for_request(&self, path: &str, method: &str) -> Option<Access> {
        self.level(path, method).or_else(|| self.is_on_the_way(path, method).then_some(Access::BROWSE))
    }

    fn is_on_the_way(&self, path: &str, method: &str) -> bool {
        let mut scopes = self.parts.iter().filter_map(|part| part.scope.as_ref());
        matches!(method, "ls" | "dir") && scopes.any(|scope| (scope.is_below)(path))
    }

    /// Whether the method is allowed only because the node is on that way.
    pub(crate) fn is_only_passing(&self, path: &str, method: &str) -> bool {
        self.is_on_the_way(path, method) && self.level(path, method).is_none()
    }

    /// The highest level of the rules that match.
    pub(crate) fn level(&self, path: &str, method: &str) -> Option<Access> {
        let mut highest = None;
        for part in self.parts_at(path) {
            match &part.source {
                Source::Roles(rules) => {
                    rules.levels.matches(path, &[method], |&level| highest = highest.max(Some(level)))
                }
                Source::Level(level) => highest = highest.max(Some(*level)),
            }
        }
        highest.min(Some(self.terms.ceiling)).or_else(|| self.is_given_to_all(path, method).then_some(Access::BROWSE))
    }

    /// False if it is certain that nothing at or below `path` is granted.
    pub(crate) fn may_reach(&self, path: &str) -> bool {
        let mut in_scope =
            self.parts.iter().filter(|part| part.scope.as_ref().is_none_or(|scope| (scope.may_reach)(path)));
        in_scope.any(|part| part.rules().is_none_or(|rules| rules.levels.reaches(path)))
    }

    /// Every user can find the broker and keep a session alive.
    fn is_given_to_all(&self, path: &str, method: &str) -> bool {
        match (path, method) {
            (".app" | ".broker/app", "ping") => true,
            ("" | ".broker", "ls" | "dir") | (".app" | ".broker/currentClient" | ".broker/app", _) => !self.only_ping,
            _ => false,
        }
    }

    /// The pattern is matched against the whole path, as pyshvbroker matches it, so `*` spans `/`.
    pub(super) fn may_mount_at(&self, path: &str) -> bool {
        let mut patterns = self.parts.iter().filter_map(Part::rules).flat_map(|rules| &rules.mount_points);
        patterns.any(|pattern| glob::matches(pattern.trim_matches('/'), path))
    }
}
