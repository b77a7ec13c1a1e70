//! All that a service can do: call, answer, signal, and command its backend.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use shvhub_chainpack::{Value, Writer};
use shvhub_protocol::{Access, Envelope, ErrorCode, Header};

use super::calls::OpenCalls;
use super::queue::RequestQueue;
use super::request::{Outcome, Request, Unattributed};
use super::service::{Backend, Clocks, Service};
use crate::client::{Call, Failure, Timeout};
use crate::router::Principal;
use crate::url::Framing;

/// How often a caller is told that its request is still being worked on.
const DELAY_PERIOD: Duration = Duration::from_secs(2);

/// Where the answer to a request goes.
struct WayBack {
    head: Vec<u8>,
    next_delay: Instant,
}

pub(in crate::services) struct Context<S: Service> {
    pub(super) clocks: Clocks,
    pub(super) backend: Box<dyn Backend<S>>,
    pub(super) calls: OpenCalls<S::Purpose>,
    /// Frames for the router.
    pub(super) output: Vec<u8>,
    queue: RequestQueue<Request>,
    /// For each request that waits or is in progress.
    ways_back: BTreeMap<u64, WayBack>,
    last_request: u64,
}

impl<S: Service> Context<S> {
    pub(super) fn new(backend: Box<dyn Backend<S>>, clocks: Clocks) -> Self {
        Self {
            clocks,
            backend,
            calls: OpenCalls::new(),
            output: Vec::new(),
            queue: RequestQueue::new(S::REQUESTS_AT_ONCE, S::REQUESTS_OF_ONE_USER),
            ways_back: BTreeMap::new(),
            last_request: 0,
        }
    }

    pub(in crate::services) fn now(&self) -> Instant {
        self.clocks.monotonic
    }

    pub(in crate::services) fn clocks(&self) -> Clocks {
        self.clocks
    }

    /// Exactly one answer comes. The call is repeated with a UserId if its method insists on one.
    pub(in crate::services) fn call(&mut self, call: Call, timeout: Timeout, purpose: S::Purpose) {
        let payload = self.calls.open(call, timeout, Some(purpose), self.clocks.monotonic);
        self.send(&payload);
    }

    pub(in crate::services) fn unsubscribe(&mut self, pattern: &str) {
        self.change_subscription("unsubscribe", pattern);
    }

    pub(super) fn change_subscription(&mut self, method: &str, pattern: &str) {
        let call = Call::new(".broker/currentClient", method, &pattern.into());
        let payload = self.calls.open(call, Timeout::USUAL, None, self.clocks.monotonic);
        self.send(&payload);
    }

    pub(in crate::services) fn answer(&mut self, request: Request, outcome: Outcome) {
        self.queue.finish(request.requester.owner());
        self.respond(request.id, outcome);
    }

    /// Sends a signal from the service's node.
    pub(in crate::services) fn signal(&mut self, source: &str, name: &str, access: Access, value: &Value) {
        let mut payload = Writer::new(Vec::new());
        Envelope::begin(&mut payload).method(name).source(source).access_level(access).param(value);
        self.send(payload.sink());
    }

    pub(in crate::services) fn submit(&mut self, command: S::Command) {
        self.backend.submit(command);
    }

    pub(super) fn send(&mut self, payload: &[u8]) {
        Framing::Block.append(&mut self.output, payload, &[]);
    }

    fn respond(&mut self, request: u64, outcome: Outcome) {
        // There is no way back if the link has ended since.
        let Some(WayBack { head, .. }) = self.ways_back.remove(&request) else { return };
        let mut payload = Writer::new(head);
        let response = Envelope::resume(&mut payload);
        match outcome {
            Ok(result) => response.result(&result),
            Err(Failure::Refused { code, message }) => response.error(code, &message),
            Err(other) => response.error(ErrorCode::METHOD_CALL_EXCEPTION, &other.to_string()),
        }
        self.send(payload.sink());
    }

    pub(super) fn head_of_response(request: &Header<'_>) -> Vec<u8> {
        let mut head = Writer::new(Vec::new());
        Envelope::reply(&mut head, request).suspend();
        head.into_sink()
    }

    /// Returns whether a request had to be refused for it.
    pub(super) fn enqueue(&mut self, request: Unattributed, head: Vec<u8>, principal: Arc<Principal>) -> bool {
        self.last_request += 1;
        let (owner, client, now) = (principal.owner.clone(), request.client, self.now());
        let request = request.attribute(self.last_request, principal);
        self.ways_back.insert(request.id, WayBack { head, next_delay: now + DELAY_PERIOD });
        let Some(refused) = self.queue.push(&owner, client, request, now) else { return false };
        self.respond(refused.id, Err(Failure::later("too many requests wait for this service")));
        true
    }

    pub(super) fn has_next_request(&self) -> bool {
        self.queue.has_next()
    }

    pub(super) fn next_request(&mut self) -> Option<Request> {
        self.queue.begin_next()
    }

    pub(super) fn next_delay(&self) -> Option<Instant> {
        self.ways_back.values().map(|way_back| way_back.next_delay).min()
    }

    /// Tells the callers who wait that they are not forgotten. Returns how many have waited too long.
    pub(super) fn send_delays(&mut self) -> usize {
        let now = self.now();
        if self.next_delay().is_none_or(|due| now < due) {
            return 0;
        }
        let overdue = self.queue.take_overdue(now);
        for request in &overdue {
            self.respond(request.id, Err(Failure::later("the request has waited too long for this service")));
        }
        for way_back in self.ways_back.values_mut().filter(|way_back| way_back.next_delay <= now) {
            way_back.next_delay = now + DELAY_PERIOD;
            let mut payload = Writer::new(way_back.head.clone());
            Envelope::resume(&mut payload).delay(0.0);
            Framing::Block.append(&mut self.output, payload.sink(), &[]);
        }
        overdue.len()
    }

    /// The router has told the callers, and knows nothing of what was on its way.
    pub(super) fn forget_link(&mut self) {
        self.output = Vec::new();
        self.queue.drop_waiting();
        self.ways_back.clear();
    }
}
