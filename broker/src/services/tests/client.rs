//! A user who calls the services. Each call has to end exactly once.

use std::collections::BTreeMap;
use std::time::Instant;

use shvhub_chainpack::Value;
use shvhub_protocol::{Body, Message};

use super::peer::{LOGIN_ID, Peer};
use crate::client::{Call, Failure};
use crate::router::{Now, Router};

pub(super) struct Ended {
    pub(super) id: i64,
    /// `PATH:METHOD`, and the parameter.
    pub(super) target: String,
    pub(super) param: Value,
    pub(super) outcome: Result<Value, Failure>,
}

pub(super) struct Client {
    pub(super) user: &'static str,
    pub(super) peer: Option<Peer>,
    last_id: i64,
    open: BTreeMap<i64, (String, Value, Instant)>,
    pub(super) ended: Vec<Ended>,
}

impl Client {
    pub(super) fn new(user: &'static str) -> Self {
        Self { user, peer: None, last_id: LOGIN_ID, open: BTreeMap::new(), ended: Vec::new() }
    }

    /// It logs in first if it has to. Returns the call's ID.
    pub(super) fn call(&mut self, target: &str, param: Value, router: &mut Router, now: Now) -> i64 {
        let (path, method) = target.rsplit_once(':').unwrap();
        self.last_id += 1;
        let peer = self.peer.get_or_insert_with(|| Peer::log_in(router, self.user, "", None, now));
        peer.send(&Call::new(path, method, &param).payload(self.last_id));
        self.open.insert(self.last_id, (target.into(), param, now.monotonic));
        self.last_id
    }

    pub(super) fn on_link_lost(&mut self) {
        self.peer = None;
        self.open.clear();
    }

    pub(super) fn oldest_open_call(&self) -> Option<Instant> {
        self.open.values().map(|&(_, _, since)| since).next()
    }

    /// Returns whether anything has moved.
    pub(super) fn exchange(&mut self, router: &mut Router, now: Now) -> bool {
        let Some(peer) = &mut self.peer else { return false };
        let had_output = peer.has_output();
        let payloads = peer.exchange(router, now);
        for payload in &payloads {
            let Message { header, body, .. } = Message::parse(payload).unwrap();
            let outcome = match body {
                Body::Response(result) => Ok(result.decode().unwrap()),
                Body::Error(error) => Err(error.into()),
                _ => continue,
            };
            let id = header.request_id.unwrap();
            if id != LOGIN_ID {
                let (target, param, _) = self.open.remove(&id).expect("a call has ended twice");
                self.ended.push(Ended { id, target, param, outcome });
            }
        }
        had_output || !payloads.is_empty()
    }
}
