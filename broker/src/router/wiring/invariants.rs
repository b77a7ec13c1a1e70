//! Checks that the router's tables agree with one another, for tests and fuzzing.

use std::collections::BTreeSet;

use super::Router;
use crate::auth::Now;
use crate::router::message::LinkId;
use crate::router::tables::Resource;

impl Router {
    pub(crate) fn check_invariants(&self) {
        let has_session = |link| self.sessions.get(link).is_some();
        let without_session: BTreeSet<_> = self.links.ids().into_iter().filter(|&link| !has_session(link)).collect();
        self.budgets.check_invariants();
        self.links.check_invariants(&self.budgets, has_session);
        self.logins.check_invariants(&without_session, |link| !self.links[link].origin().is_privileged());
        self.sessions.check_invariants(&self.budgets);
        self.calls.check_invariants(&self.budgets);
        self.subscriptions.check_invariants(&self.budgets);
        self.mounts.check_invariants();
        assert!(self.budgets.total(Resource::Bytes) <= self.config.limits.total_queue_size, "total queue size");
        assert!(self.children.links().chain(self.subscriptions.links()).all(has_session), "leftovers of a session");
        assert!(!self.signal_run.is_open() && !self.agenda.has_follow_ups(), "work is left over");

        let mounted =
            || self.sessions.iter().filter_map(|(link, session)| Some((link, session.mount_point.as_deref()?)));
        assert_eq!(self.mounts.paths(), mounted().map(|(_, path)| path).collect(), "mounts");
        assert!(mounted().all(|(link, path)| self.mounts.resolve(path) == Some((link, ""))), "mount holders");

        let armed = self.timers.armed_links();
        let waits_for_ever = |link: LinkId| self.links[link].origin().is_line() && !has_session(link);
        assert!(armed.iter().all(|&link| self.links.get(link).is_some()), "a timer has outlived its link");
        assert!(self.links.ids().into_iter().all(|link| armed.contains(&link) || waits_for_ever(link)), "deadlines");
    }

    /// Takes all the bytes, as a server with no other peers would.
    pub(crate) fn receive_all(&mut self, link: LinkId, mut bytes: &[u8], now: Now) {
        while !bytes.is_empty() {
            bytes = self.receive(link, bytes, now);
        }
    }

    pub(crate) fn finish_chores(&mut self, now: Now) {
        while self.has_chores() {
            self.do_chores(now);
        }
    }

    pub(crate) fn first_output(&self, link: LinkId) -> &[u8] {
        self.output(link).next().unwrap_or_default()
    }

    pub(in crate::router) fn link_ids(&self) -> Vec<LinkId> {
        self.links.ids()
    }
}

/// What tests see of the tables.
#[cfg(test)]
impl Router {
    pub(in crate::router) fn config(&self) -> &std::sync::Arc<crate::config::Config> {
        &self.config
    }

    pub(in crate::router) fn total(&self, resource: Resource) -> usize {
        self.budgets.total(resource)
    }

    pub(in crate::router) fn counter(&self, name: &str) -> Option<u64> {
        self.counters.entries().find_map(|(other, count)| (other == name).then_some(count))
    }

    pub(in crate::router) fn mount_points(&self) -> Vec<&str> {
        self.mounts.paths().into_iter().collect()
    }

    pub(in crate::router) fn is_line(&self, link: LinkId) -> bool {
        self.links.get(link).is_some_and(|link| link.origin().is_line())
    }

    pub(in crate::router) fn is_sweeping_calls(&self) -> bool {
        self.calls.sweep_at().is_some()
    }
}
