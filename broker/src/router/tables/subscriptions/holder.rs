//! The subscriptions of one session.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Instant;

use crate::auth::Rights;
use crate::router::message::LinkId;

slotmap::new_key_type! {
    /// A line keeps its link from one session to the next, but each session is another holder.
    pub(super) struct HolderId;
}

pub(super) struct Subscription {
    /// Its pattern as one over the whole tree.
    pub(super) in_tree: Arc<str>,
    pub(super) serial: u64,
    pub(super) expiry: Option<Instant>,
}

pub(super) struct Holder {
    pub(super) link: LinkId,
    /// Once its session has ended, the rights that the session had.
    pub(super) last_rights: Option<Arc<Rights>>,
    by_pattern: BTreeMap<Arc<str>, Subscription>,
    by_expiry: BTreeSet<(Instant, Arc<str>)>,
}

impl Holder {
    pub(super) fn new(link: LinkId) -> Self {
        Self { link, last_rights: None, by_pattern: BTreeMap::new(), by_expiry: BTreeSet::new() }
    }

    pub(super) fn has(&self, pattern: &str) -> bool {
        self.by_pattern.contains_key(pattern)
    }

    /// The patterns as the session gave them, each with its expiry.
    pub(super) fn patterns(&self) -> impl Iterator<Item = (&Arc<str>, Option<Instant>)> {
        self.by_pattern.iter().map(|(pattern, subscription)| (pattern, subscription.expiry))
    }

    pub(super) fn first_to_expire(&self) -> Option<&(Instant, Arc<str>)> {
        self.by_expiry.first()
    }

    pub(super) fn insert(&mut self, pattern: Arc<str>, subscription: Subscription) {
        self.by_expiry.extend(subscription.expiry.map(|at| (at, pattern.clone())));
        self.by_pattern.insert(pattern, subscription);
    }

    pub(super) fn remove(&mut self, pattern: &str) -> Option<Subscription> {
        let (pattern, subscription) = self.by_pattern.remove_entry(pattern)?;
        if let Some(at) = subscription.expiry {
            self.by_expiry.remove(&(at, pattern));
        }
        Some(subscription)
    }

    pub(super) fn remove_any(&mut self) -> Option<Subscription> {
        let pattern = self.by_pattern.first_key_value()?.0.clone();
        self.remove(&pattern)
    }
}
