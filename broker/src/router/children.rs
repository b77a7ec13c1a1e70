//! Mounted brokers. They send only the signals that they are asked for, so every subscription here
//! that reaches into one is passed on: counted, withdrawn with its last subscriber, and repeated
//! until it is confirmed.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use shvhub_chainpack::Value;
use shvhub_protocol::ErrorCode;
use tracing::{debug, warn};

use super::dial::Answer;
use super::export::in_tree;
use super::link::Session;
use super::{LinkId, Router};
use crate::auth::Rights;
use crate::pattern::{Ri, glob, segments};

pub(super) const PROBE_ID: i64 = 2;
const FIRST_REQUEST_ID: i64 = 16;
const PATIENCE: Duration = Duration::from_secs(10);
/// shv-libs4c throws away what arrives together with the answer to its PLAIN login.
const PAUSE_AFTER_PLAIN: Duration = Duration::from_millis(100);
const MOST_UNANSWERED: usize = 32;
/// Past this many patterns, a child is asked for everything.
const MOST_PATTERNS: usize = 2048;
/// What shvbroker answers when its rules deny a method. No device sends that code.
const ACCESS_DENIED: ErrorCode = ErrorCode(9);
const EVERYTHING: &str = "**:*:*";

/// What a mounted peer is.
pub(super) enum Kind {
    Device,
    Unknown { ask_at: Instant, tries_left: u8 },
    Broker(Box<Child>),
}

#[derive(Default)]
pub(super) struct Child {
    is_shv2: bool,
    /// How many subscriptions here need each pattern.
    wanted: BTreeMap<String, usize>,
    /// What the child has to be told, and whether it is known to have the opposite.
    untold: BTreeMap<String, bool>,
    unanswered: BTreeMap<i64, String>,
    /// They are asked for again, as the child may have more room later.
    refused: BTreeSet<String>,
    requests: i64,
    repeat_at: Option<Instant>,
}

impl Kind {
    pub(super) fn deadline(&self) -> Option<Instant> {
        match self {
            Self::Device => None,
            Self::Unknown { ask_at, .. } => Some(*ask_at),
            Self::Broker(child) => child.repeat_at,
        }
    }
}

impl Child {
    fn count(&mut self, ri: Ri<'_>, mount_point: &str, is_added: bool) {
        for path in ri.paths_below(mount_point) {
            let signal = ri.signal.unwrap_or("*");
            let pattern =
                if self.is_shv2 { widen_for_shv2(&path, signal) } else { format!("{path}:{}:{signal}", ri.method) };
            let has_own_count = self.wanted.contains_key(&pattern) || (is_added && self.wanted.len() < MOST_PATTERNS);
            let pattern = if has_own_count { pattern } else { EVERYTHING.into() };
            let count = self.wanted.entry(pattern.clone()).or_default();
            *count = if is_added { *count + 1 } else { count.saturating_sub(1) };
            if *count != usize::from(is_added) {
                continue;
            }
            if !is_added {
                self.wanted.remove(&pattern);
            }
            match self.untold.get(&pattern) {
                Some(true) => self.untold.remove(&pattern),
                Some(false) => None,
                None => self.untold.insert(pattern, true),
            };
        }
    }

    /// The next request's ID, method and parameter.
    fn next_request(&mut self) -> Option<(i64, &'static str, Value)> {
        let (pattern, _) = (self.unanswered.len() < MOST_UNANSWERED).then(|| self.untold.pop_first())??;
        self.requests += 1;
        let id = FIRST_REQUEST_ID + self.requests % 0x1000_0000;
        let method = if self.wanted.contains_key(&pattern) { "subscribe" } else { "unsubscribe" };
        let param = match Ri::parse(&pattern).ok().filter(|_| self.is_shv2) {
            Some(ri) => {
                let (path, signal) =
                    (ri.path.trim_end_matches("**").trim_end_matches('/'), ri.signal.filter(|&name| name != "*"));
                Value::map([("path", path.into()), ("method", signal.unwrap_or_default().into())])
            }
            None => pattern.as_str().into(),
        };
        self.unanswered.insert(id, pattern);
        Some((id, method, param))
    }
}

/// SHV 2 subscribes to a whole subtree and one signal or all.
fn widen_for_shv2(path: &str, signal: &str) -> String {
    let names = segments(path).take_while(|name| !name.contains(glob::WILDCARDS));
    let signal = if signal.contains(glob::WILDCARDS) { "*" } else { signal };
    format!("{}:*:{signal}", names.chain(["**"]).collect::<Vec<_>>().join("/"))
}

impl Router {
    pub(super) fn ask_if_broker(&mut self, id: LinkId, logged_in_plainly: bool) {
        let Some(session) = self.links[id].session_mut().filter(|session| session.mount_point.is_some()) else {
            return;
        };
        session.kind = Kind::Unknown { ask_at: self.now.monotonic + PAUSE_AFTER_PLAIN, tries_left: 3 };
        if !logged_in_plainly {
            self.on_child_timer(id);
        }
        self.arm(id);
    }

    pub(super) fn on_child_timer(&mut self, id: LinkId) {
        let patience = PATIENCE + self.links[id].exchange_time(self.now.monotonic);
        let Some(session) = self.links[id].session_mut() else { return };
        match &mut session.kind {
            Kind::Device | Kind::Unknown { tries_left: 0, .. } => session.kind = Kind::Device,
            Kind::Unknown { ask_at, tries_left } => {
                (*ask_at, *tries_left) = (self.now.monotonic + patience, *tries_left - 1);
                self.ask(id, PROBE_ID, ".broker", "ls", &Value::Null);
            }
            Kind::Broker(child) => {
                let unsettled =
                    std::mem::take(&mut child.unanswered).into_values().chain(std::mem::take(&mut child.refused));
                child.untold.extend(unsettled.map(|pattern| (pattern, false)));
                child.repeat_at = None;
                self.tell_child(id);
            }
        }
    }

    /// Returns whether the answer was expected.
    pub(super) fn on_child_answer(&mut self, id: LinkId, request_id: i64, answer: Answer<'_>) -> bool {
        let is_surely_broker =
            self.links[id].origin.is_outgoing() || answer.is_err_and(|error| error.code() == ACCESS_DENIED);
        let Some(session) = self.links[id].session_mut() else { return false };
        match &mut session.kind {
            Kind::Broker(child) => {
                let Some(pattern) = child.unanswered.remove(&request_id) else { return request_id == PROBE_ID };
                child.repeat_at.take_if(|_| child.refused.is_empty());
                if let Some(error) = answer.err().filter(|_| child.wanted.contains_key(&pattern)) {
                    child.refused.insert(pattern.clone());
                    warn!(
                        mount = session.mount_point,
                        pattern,
                        "a mounted broker refused a subscription: {}",
                        error.message()
                    );
                }
            }
            _ if request_id != PROBE_ID || session.mount_point.is_none() => return request_id == PROBE_ID,
            kind => match answer.ok().and_then(|names| names.items()) {
                Some(mut names) => {
                    let is_shv2 = names.any(|name| name.as_str() == Some("clients"));
                    self.adopt(id, Child { is_shv2, ..Child::default() });
                }
                None if is_surely_broker => self.adopt(id, Child::default()),
                None => *kind = Kind::Device,
            },
        }
        self.tell_child(id);
        true
    }

    fn adopt(&mut self, id: LinkId, child: Child) {
        let Some(session) = self.links[id].session_mut() else { return };
        debug!(mount = session.mount_point, "the mounted peer is a broker");
        session.kind = Kind::Broker(Box::new(child));
        self.children.insert(id);
        self.stop_pacing_broker(id);
        self.recount(id);
        // So that a child whose own pings wait behind a large message still hears from us.
        self.keep_pinging(id);
    }

    /// Works out anew what a child has to send, and tells it the difference.
    pub(super) fn recount(&mut self, id: LinkId) {
        let Some(Session { kind: Kind::Broker(child), mount_point: Some(mount_point), .. }) = self.links[id].session()
        else {
            return;
        };
        let mut fresh = Child { is_shv2: child.is_shv2, ..Child::default() };
        for (_, link) in self.links.iter().filter(|&(subscriber, _)| subscriber != id) {
            let session = link
                .session()
                .filter(|session| session.subscriptions.len() > 0 && session.grant.rights.may_reach(mount_point));
            for pattern in session.into_iter().flat_map(|session| session.subscriptions.patterns()) {
                Ri::parse_signal(&in_tree(&link.origin, pattern))
                    .into_iter()
                    .for_each(|ri| fresh.count(ri, mount_point, true));
            }
        }
        let Some(Kind::Broker(child)) = self.links[id].session_mut().map(|session| &mut session.kind) else { return };
        let differs = |pattern: &&String| child.wanted.contains_key(*pattern) != fresh.wanted.contains_key(*pattern);
        child.untold.extend(
            child.wanted.keys().chain(fresh.wanted.keys()).filter(differs).map(|pattern| (pattern.clone(), false)),
        );
        child.wanted = fresh.wanted;
        self.tell_child(id);
    }

    /// A broker's own subscriptions are not passed back to it, nor those of a peer with no right there.
    pub(super) fn pass_on_subscription(&mut self, subscriber: LinkId, rights: &Rights, ri: Ri<'_>, is_added: bool) {
        for id in Vec::from_iter(self.children.iter().copied().filter(|&id| id != subscriber)) {
            if let Some(session) = self.links[id].session_mut()
                && let (Kind::Broker(child), Some(mount_point)) = (&mut session.kind, &session.mount_point)
                && rights.may_reach(mount_point)
            {
                child.count(ri, mount_point, is_added);
                self.tell_child(id);
            }
        }
    }

    fn tell_child(&mut self, id: LinkId) {
        loop {
            let patience = PATIENCE + self.links[id].exchange_time(self.now.monotonic);
            let Some(Kind::Broker(child)) = self.links[id].session_mut().map(|session| &mut session.kind) else {
                return;
            };
            let Some((request_id, method, param)) = child.next_request() else {
                if !(child.unanswered.is_empty() && child.refused.is_empty()) && child.repeat_at.is_none() {
                    child.repeat_at = Some(self.now.monotonic + patience);
                    self.arm(id);
                }
                return;
            };
            let path = if child.is_shv2 { ".broker/app" } else { ".broker/currentClient" };
            self.ask(id, request_id, path, method, &param);
        }
    }
}
