//! Which mounted peers are brokers, and what each of those has been asked to send.
//!
//! A broker sends only the signals that it is asked for. So every subscription here that reaches
//! into one is passed on: counted, withdrawn with its last subscriber, and repeated until it is confirmed.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use shvhub_chainpack::Value;

use super::subscriptions::Position;
use crate::pattern::{self, Ri, glob, segments};
use crate::router::message::{LinkId, own_ids};

const PROBES: u8 = 3;
const MOST_UNANSWERED: usize = 32;
/// Past this many patterns, a child is asked for everything.
const MOST_PATTERNS: usize = 2048;
/// So is one whose patterns take more than its equal share of so many bytes.
const BYTES_FOR_ALL: usize = 32 << 20;
const BYTES_BESIDE_A_PATTERN: usize = 64;
const EVERYTHING: &str = "**:*:*";

/// A peer that has not said yet whether it is a broker.
struct Undecided {
    ask_at: Instant,
    probes_left: u8,
}

#[derive(Default)]
pub(in crate::router) struct Children {
    undecided: BTreeMap<LinkId, Undecided>,
    brokers: BTreeMap<LinkId, Child>,
    by_mount_point: BTreeMap<String, LinkId>,
    /// The brokers for which some of the subscriptions here have yet to be counted.
    uncounted: BTreeSet<LinkId>,
    version: u64,
}

impl Children {
    /// Changes whenever a peer turns out to be a broker.
    #[inline]
    pub(in crate::router) fn version(&self) -> u64 {
        self.version
    }

    #[inline]
    pub(in crate::router) fn is_broker(&self, link: LinkId) -> bool {
        self.brokers.contains_key(&link)
    }

    pub(in crate::router) fn brokers(&self) -> Vec<LinkId> {
        self.brokers.keys().copied().collect()
    }

    /// The brokers that a pattern with this anchor may reach into.
    pub(in crate::router) fn near(&self, anchor: &str) -> Vec<LinkId> {
        if self.brokers.is_empty() {
            return Vec::new();
        }
        pattern::lineage(anchor).flat_map(|paths| self.by_mount_point.range(paths)).map(|(_, &link)| link).collect()
    }

    /// How many bytes the patterns of each broker may take.
    pub(in crate::router) fn share(&self) -> usize {
        BYTES_FOR_ALL / self.brokers.len().max(1)
    }

    #[inline]
    pub(in crate::router) fn first_uncounted(&self) -> Option<LinkId> {
        self.uncounted.first().copied()
    }

    /// `None` says that every subscription is counted.
    pub(in crate::router) fn note_counted(&mut self, link: LinkId, up_to: Option<Position>) {
        if up_to.is_none() {
            self.uncounted.remove(&link);
        }
        if let Some(child) = self.brokers.get_mut(&link) {
            child.counted_up_to = up_to;
        }
    }

    pub(in crate::router) fn broker_mut(&mut self, link: LinkId) -> Option<&mut Child> {
        self.brokers.get_mut(&link)
    }

    pub(in crate::router) fn deadline(&self, link: LinkId) -> Option<Instant> {
        let of_undecided = self.undecided.get(&link).map(|undecided| undecided.ask_at);
        of_undecided.or_else(|| self.brokers.get(&link)?.repeat_at)
    }

    pub(in crate::router) fn add_undecided(&mut self, link: LinkId, ask_at: Instant) {
        self.undecided.insert(link, Undecided { ask_at, probes_left: PROBES });
    }

    /// Returns whether to ask now. A peer that has ignored every question is taken for a device.
    pub(in crate::router) fn take_probe(&mut self, link: LinkId, next_at: Instant) -> bool {
        let Some(undecided) = self.undecided.get_mut(&link).filter(|undecided| undecided.probes_left > 0) else {
            self.undecided.remove(&link);
            return false;
        };
        undecided.probes_left -= 1;
        undecided.ask_at = next_at;
        true
    }

    pub(in crate::router) fn add_broker(&mut self, link: LinkId, mount_point: &str, is_shv2: bool) {
        let counted_up_to = Some(Position::default());
        self.undecided.remove(&link);
        self.brokers
            .insert(link, Child { mount_point: mount_point.into(), is_shv2, counted_up_to, ..Child::default() });
        self.by_mount_point.insert(mount_point.into(), link);
        self.uncounted.insert(link);
        self.version += 1;
    }

    /// It has left, or has turned out to be a device.
    pub(in crate::router) fn remove(&mut self, link: LinkId) {
        self.undecided.remove(&link);
        self.uncounted.remove(&link);
        if let Some(child) = self.brokers.remove(&link) {
            self.by_mount_point.remove(&child.mount_point);
        }
    }

    #[cfg(any(test, feature = "fuzzing"))]
    pub(in crate::router) fn links(&self) -> impl Iterator<Item = LinkId> {
        self.undecided.keys().chain(self.brokers.keys()).copied()
    }
}

/// A call that changes what a child sends.
pub(in crate::router) struct ChildRequest {
    pub(in crate::router) id: i64,
    pub(in crate::router) path: &'static str,
    pub(in crate::router) method: &'static str,
    pub(in crate::router) param: Value,
}

#[derive(Default)]
pub(in crate::router) struct Child {
    mount_point: String,
    is_shv2: bool,
    /// The subscriptions after this one have yet to be counted, so their changes do not matter.
    counted_up_to: Option<Position>,
    /// How many subscriptions here need each pattern.
    wanted: BTreeMap<String, usize>,
    wanted_bytes: usize,
    /// What the child has to be told, and whether it is known to have the opposite.
    untold: BTreeMap<String, bool>,
    unanswered: BTreeMap<i64, String>,
    /// They are asked for again, as the child may have more room later.
    refused: BTreeSet<String>,
    requests: i64,
    repeat_at: Option<Instant>,
}

impl Child {
    pub(in crate::router) fn mount_point(&self) -> &str {
        &self.mount_point
    }

    /// `None` once every subscription is counted.
    pub(in crate::router) fn counted_up_to(&self) -> Option<&Position> {
        self.counted_up_to.as_ref()
    }

    /// Takes note of a subscription here that has come or gone. `share` is that of [`Children::share`].
    pub(in crate::router) fn count(&mut self, ri: Ri<'_>, is_added: bool, share: usize) {
        let signal = ri.signal.unwrap_or("*");
        for path in ri.paths_below(&self.mount_point) {
            // Other brokers split a pattern at every colon, so one in a name goes as a wildcard.
            let pattern = match self.is_shv2 {
                true => widen_for_shv2(&path, signal),
                false => format!("{}:{}:{signal}", path.replace(':', "?"), ri.method),
            };
            let has_room = self.wanted.len() < MOST_PATTERNS && self.wanted_bytes < share;
            let has_own_count = self.wanted.contains_key(&pattern) || (is_added && has_room);
            self.count_pattern(if has_own_count { pattern } else { EVERYTHING.into() }, is_added);
        }
    }

    fn count_pattern(&mut self, pattern: String, is_added: bool) {
        let count = self.wanted.entry(pattern.clone()).or_default();
        *count = if is_added { *count + 1 } else { count.saturating_sub(1) };
        let is_first_or_last = *count == usize::from(is_added);
        if !is_first_or_last {
            return;
        }
        let size = pattern.len() + BYTES_BESIDE_A_PATTERN;
        if is_added {
            self.wanted_bytes += size;
        } else {
            self.wanted_bytes = self.wanted_bytes.saturating_sub(size);
            self.wanted.remove(&pattern);
        }
        match self.untold.get(&pattern) {
            // The child was never told of the change before this one, which this one undoes.
            Some(true) => _ = self.untold.remove(&pattern),
            Some(false) => {}
            None => _ = self.untold.insert(pattern, true),
        }
    }

    /// Replaces all counts with those of `patterns`, and notes the difference as untold.
    pub(in crate::router) fn recount(&mut self, patterns: impl Iterator<Item = impl AsRef<str>>, share: usize) {
        let mut fresh = Self { mount_point: self.mount_point.clone(), is_shv2: self.is_shv2, ..Self::default() };
        for pattern in patterns {
            if let Ok(ri) = Ri::parse_signal(pattern.as_ref()) {
                fresh.count(ri, true, share);
            }
        }
        let differs = |pattern: &&String| self.wanted.contains_key(*pattern) != fresh.wanted.contains_key(*pattern);
        let changed = self.wanted.keys().chain(fresh.wanted.keys()).filter(differs);
        self.untold.extend(changed.map(|pattern| (pattern.clone(), false)));
        self.wanted = fresh.wanted;
        self.wanted_bytes = fresh.wanted_bytes;
    }

    pub(in crate::router) fn next_request(&mut self) -> Option<ChildRequest> {
        if self.unanswered.len() >= MOST_UNANSWERED {
            return None;
        }
        let (pattern, _) = self.untold.pop_first()?;
        self.requests += 1;
        let id = own_ids::FIRST_FOR_CHILDREN + self.requests % 0x1000_0000;
        let method = if self.wanted.contains_key(&pattern) { "subscribe" } else { "unsubscribe" };
        let (path, param) = match Ri::parse(&pattern) {
            Ok(ri) if self.is_shv2 => (".broker/app", shv2_param(ri)),
            _ => (".broker/currentClient", pattern.as_str().into()),
        };
        self.unanswered.insert(id, pattern);
        Some(ChildRequest { id, path, method, param })
    }

    /// Has what is unanswered or refused repeated at `at`, unless a repeat is planned already.
    pub(in crate::router) fn plan_repeat(&mut self, at: Instant) {
        if !(self.unanswered.is_empty() && self.refused.is_empty()) {
            self.repeat_at.get_or_insert(at);
        }
    }

    pub(in crate::router) fn repeat(&mut self) {
        let unanswered = std::mem::take(&mut self.unanswered).into_values();
        let unsettled = unanswered.chain(std::mem::take(&mut self.refused));
        self.untold.extend(unsettled.map(|pattern| (pattern, false)));
        self.repeat_at = None;
    }

    /// Returns the pattern that the request was about, if it was one of this child's.
    pub(in crate::router) fn take_answered(&mut self, request_id: i64) -> Option<String> {
        let pattern = self.unanswered.remove(&request_id)?;
        if self.refused.is_empty() {
            self.repeat_at = None;
        }
        Some(pattern)
    }

    /// Returns whether the pattern is still wanted, and so will be asked for again.
    pub(in crate::router) fn note_refusal(&mut self, pattern: &str) -> bool {
        let is_wanted = self.wanted.contains_key(pattern);
        if is_wanted {
            self.refused.insert(pattern.into());
        }
        is_wanted
    }
}

/// SHV 2 subscribes to a whole subtree, and to one signal or all.
fn widen_for_shv2(path: &str, signal: &str) -> String {
    let names = segments(path).take_while(|name| !name.contains(glob::WILDCARDS));
    let signal = if signal.contains(glob::WILDCARDS) { "*" } else { signal };
    format!("{}:*:{signal}", names.chain(["**"]).collect::<Vec<_>>().join("/"))
}

fn shv2_param(ri: Ri<'_>) -> Value {
    let path = ri.path.trim_end_matches("**").trim_end_matches('/');
    let signal = ri.signal.filter(|&name| name != "*").unwrap_or_default();
    Value::map([("path", path.into()), ("method", signal.into())])
}

#[test]
fn a_child_hears_of_the_first_subscriber_and_the_last_and_of_nothing_that_was_undone() {
    let ri = Ri::parse_signal("site/a:get").unwrap();
    let mut child = Child { mount_point: "site".into(), ..Child::default() };
    let mut told = |changes: &[bool]| {
        changes.iter().for_each(|&is_added| child.count(ri, is_added, BYTES_FOR_ALL));
        std::iter::from_fn(|| child.next_request()).map(|request| request.method).collect::<Vec<_>>()
    };
    assert_eq!(told(&[true, false]), [""; 0]);
    assert_eq!(told(&[true, true, false]), ["subscribe"]);
    assert_eq!(told(&[false]), ["unsubscribe"]);
}
