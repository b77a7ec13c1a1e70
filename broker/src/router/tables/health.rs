//! What `.broker:status` reports: how listeners, uplinks and services are doing, and which logins were refused.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use crate::router::origin::{Listener, Origin};

const REFUSALS_KEPT: usize = 50;
/// Some of the text is a peer's.
const LONGEST_TEXT: usize = 400;

fn shortened(text: &str) -> String {
    text[..text.floor_char_boundary(LONGEST_TEXT)].into()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum PartKind {
    Listener,
    Uplink,
    Service,
    /// Something that a service has dropped lately, or cannot find out. It does not fail the status.
    Warning,
}

/// The table lends these out for reading only.
pub(in crate::router) struct Part {
    listener: Arc<Listener>,
    /// `None` while it works.
    pub(in crate::router) problem: Option<String>,
    /// When it began to work, or stopped.
    pub(in crate::router) since: Instant,
}

/// All refusals with the same user, address and cause.
pub(in crate::router) struct RefusedLogin {
    pub(in crate::router) user: Option<String>,
    pub(in crate::router) address: String,
    pub(in crate::router) cause: String,
    pub(in crate::router) count: u64,
    pub(in crate::router) last_at: Instant,
}

#[derive(Default)]
pub(in crate::router) struct Health {
    /// Two entries of the configuration can have one name, and are then told apart by their number.
    parts: BTreeMap<(PartKind, String, usize), Part>,
    /// The newest is first.
    refusals: VecDeque<RefusedLogin>,
    store_problem: Option<String>,
}

impl Health {
    pub(in crate::router) fn report(
        &mut self,
        kind: PartKind,
        listener: &Arc<Listener>,
        problem: Option<&str>,
        now: Instant,
    ) {
        self.parts.retain(|_, part| !part.listener.is_retired());
        let key = (kind, listener.name.clone(), Arc::as_ptr(&listener.retired) as usize);
        let part = self.parts.entry(key).or_insert(Part { listener: listener.clone(), problem: None, since: now });
        if part.problem.is_some() != problem.is_some() {
            part.since = now;
        }
        part.problem = problem.map(shortened);
    }

    /// Does nothing unless the link belongs to a `[[connect]]` entry.
    pub(in crate::router) fn report_uplink(&mut self, origin: &Origin, problem: Option<&str>, now: Instant) {
        if origin.is_outgoing() {
            self.report(PartKind::Uplink, &origin.listener, problem, now);
        }
    }

    pub(in crate::router) fn parts(&self, kind: PartKind) -> impl Iterator<Item = (&str, &Part)> {
        let current = self.parts.iter().filter(move |(key, part)| key.0 == kind && !part.listener.is_retired());
        current.map(|((_, name, _), part)| (name.as_str(), part))
    }

    pub(in crate::router) fn note_refusal(&mut self, user: Option<&str>, origin: &Origin, cause: &str, now: Instant) {
        let (user, address, cause) = (user.map(shortened), origin.address(), shortened(cause));
        let is_same = |other: &RefusedLogin| (&other.user, &other.address, &other.cause) == (&user, &address, &cause);
        let earlier = self.refusals.iter().position(is_same).and_then(|place| self.refusals.remove(place));
        let count = earlier.map_or(0, |earlier| earlier.count) + 1;
        self.refusals.push_front(RefusedLogin { user, address, cause, count, last_at: now });
        self.refusals.truncate(REFUSALS_KEPT);
    }

    pub(in crate::router) fn refusals(&self) -> impl Iterator<Item = &RefusedLogin> {
        self.refusals.iter()
    }

    /// The outcome of the latest write of the state.
    pub(in crate::router) fn note_write(&mut self, outcome: &Result<(), String>) {
        self.store_problem = outcome.clone().err();
    }

    pub(in crate::router) fn store_problem(&self) -> Option<&str> {
        self.store_problem.as_deref()
    }
}

#[test]
fn repeated_refusals_share_a_row_and_old_ones_go() {
    let listener = Listener::new("test".into(), crate::auth::Admission::Credentials);
    let (origin, mut health) = (Origin::new(listener.into(), None), Health::default());
    for number in 0..100 {
        health.note_refusal(Some(&number.to_string()), &origin, "unknown user", Instant::now());
        health.note_refusal(Some("ann"), &origin, "wrong password", Instant::now());
    }
    assert_eq!((health.refusals().count(), health.refusals().next().unwrap().count), (REFUSALS_KEPT, 100));
}
