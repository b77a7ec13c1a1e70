//! From a link's input to the part of the router that deals with each message.

use shvhub_chainpack::Error as ChainPackError;
use shvhub_protocol::{Access, Body, ErrorCode, Header, MessageError, RESET_SESSION};
use tracing::warn;

use super::Router;
use crate::auth::Now;
use crate::router::chain::export::{self, Exported};
use crate::router::counters::Counter;
use crate::router::message::{Answer, BROKER, LinkId, Refusal, Request, Unchecked, own_ids};
use crate::router::nodes;
use crate::router::session::login::is_login_method;
use crate::router::tables::Incoming;
use crate::router::traffic::ambiguity::{self, MOST_BESIDE_THE_VALUE};
use crate::router::traffic::requests::Routed;

/// How long a message may have taken.
#[derive(PartialEq, Eq)]
enum Cost {
    /// It went a known way, to a few peers.
    Small,
    Unknown,
}

/// Whether a response is to a request of the broker's own.
#[inline]
fn is_ours(header: &Header<'_>) -> bool {
    match header.only_caller() {
        Some(caller) => caller == BROKER,
        None => header.callers().all(|caller| caller == Some(BROKER)),
    }
}

/// Returns the body both as it is encoded and as it is understood.
#[inline(always)]
fn read_message<'a>(
    header: &mut Header<'a>,
    payload: &'a [u8],
    nesting: usize,
) -> Result<(&'a [u8], Body<'a>), MessageError> {
    let header_size = MOST_BESIDE_THE_VALUE.min(payload.len());
    let encoded_body = &payload[header_size - header.read(&payload[..header_size])?.len()..];
    let body = Body::read(header, encoded_body, nesting)?;
    let value = match body {
        Body::Request(value) | Body::Response(value) | Body::Signal(value) => Some(value),
        Body::Error(error) => Some(error.raw()),
        Body::Abort(_) | Body::Delay(_) => None,
    };
    ambiguity::check(header, encoded_body, value, nesting)?;
    Ok((encoded_body, body))
}

impl Router {
    /// Takes bytes from a link, split anywhere. It stops after a message that may have taken long, and
    /// returns the bytes after that, so that the server can let other peers have their turns first.
    #[must_use]
    pub(crate) fn receive<'a>(&mut self, from: LinkId, mut bytes: &'a [u8], now: Now) -> &'a [u8] {
        self.clocks = now;
        if self.links.has_closing_later() {
            self.links.bring_closing_forward(from);
            self.finish();
        }
        let Some(mut inbox) = self.links.begin_input(from, bytes.len(), now.monotonic) else { return &[] };
        if self.links[from].origin().is_on_bus() {
            // On a crowded bus, a login that is moving can take longer than the time-out.
            self.logins.extend_deadline(from, now.monotonic + self.config.login.timeout);
        }
        loop {
            let size_limit = self.message_limit(from);
            let Some(incoming) = self.links.next_input(from, &mut inbox, &mut bytes, size_limit) else { break };
            let cost = self.on_incoming(from, incoming);
            self.settle();
            if cost == Cost::Unknown && !bytes.is_empty() {
                break;
            }
        }
        self.links.end_input(&mut self.budgets, from, inbox, bytes.len());
        self.finish();
        bytes
    }

    #[inline]
    fn on_incoming(&mut self, from: LinkId, incoming: Incoming<'_>) -> Cost {
        match incoming {
            Incoming::Payload(RESET_SESSION) => {
                self.finish_signal_run();
                self.ending().on_reset(from);
            }
            Incoming::Payload(payload) => return self.on_payload(from, payload),
            Incoming::Oversized { head, skipped } => self.on_oversized(from, head, skipped),
            Incoming::Garbage => {
                self.finish_signal_run();
                self.links.close_soon(from, "its frame length is unreadable");
            }
        }
        Cost::Unknown
    }

    #[inline]
    fn on_payload(&mut self, from: LinkId, payload: &[u8]) -> Cost {
        self.logins.note_holder_alive(from);
        let mut header = Header::default();
        let read = read_message(&mut header, payload, self.config.limits.nesting);
        if let Ok((encoded_body, Body::Signal(_))) = read {
            let encoded_header = &payload[..payload.len() - encoded_body.len()];
            let was_cheap = self.signals().pass_on(from, &header, encoded_header, encoded_body);
            return if was_cheap { Cost::Small } else { Cost::Unknown };
        }

        self.finish_signal_run();
        self.links.note_answer(from, &header, self.clocks.monotonic);
        let request =
            |param, is_query, encoded_body| Unchecked { from, header: &header, param, is_query, payload, encoded_body };
        // The broker looks into the answers to its own requests, of which none is large.
        let is_ours = || is_ours(&header) && payload.len() <= MOST_BESIDE_THE_VALUE;
        match read {
            Ok((encoded, Body::Request(param))) => return self.on_request(&request(Some(param), false, encoded)),
            Ok((encoded, Body::Abort(is_abort))) => return self.on_request(&request(None, !is_abort, encoded)),
            Ok((_, Body::Response(result))) if is_ours() => self.on_own_answer(from, &header, Ok(result)),
            Ok((_, Body::Error(error))) if is_ours() => self.on_own_answer(from, &header, Err(error)),
            Ok((encoded, body)) => {
                self.responses().pass_on(from, &header, encoded, payload.len(), !matches!(body, Body::Delay(_)));
                return Cost::Small;
            }
            Err(error) => self.on_malformed(from, &header, payload.len(), error),
        }
        Cost::Unknown
    }

    #[inline]
    fn on_request(&mut self, request: &Unchecked<'_>) -> Cost {
        let outcome = match self.requests().follow_known_route(request) {
            Some(Ok(())) => return Cost::Small,
            Some(refused) => refused,
            None => self.on_new_request(request),
        };
        if let Err(refusal) = outcome {
            self.links.refuse(&mut self.budgets, request.from, request.header, &refusal);
        }
        Cost::Unknown
    }

    #[inline(never)]
    fn on_new_request(&mut self, request: &Unchecked<'_>) -> Result<(), Refusal> {
        let request = &request.check(self.context())?;
        let from = request.from;
        if self.sessions.get(from).is_none() {
            return self.login_methods().before_login(request);
        }
        if is_login_method(request) {
            return self.login_methods().after_login(request);
        }

        self.context().count(Counter::Requests);
        match self.links[from].origin().export() {
            None => self.route(request),
            Some(root) => self.route_below_export(request, root.into()),
        }
    }

    fn route(&mut self, request: &Request<'_>) -> Result<(), Refusal> {
        match self.requests().route(request)? {
            Routed::ToDevice => Ok(()),
            Routed::ToBroker(access) => nodes::serve(&mut self.nodes(), request, access),
        }
    }

    fn route_below_export(&mut self, request: &Request<'_>, root: String) -> Result<(), Refusal> {
        match export::translate(&self.mounts, &mut self.links, &mut self.budgets, request, &root) {
            Exported::Answered => Ok(()),
            Exported::ForBroker => nodes::serve(&mut self.nodes(), request, Access::BROWSE),
            Exported::At(path) => self.route(&Request { path: &path, ..*request }),
        }
    }

    fn on_own_answer(&mut self, from: LinkId, header: &Header<'_>, answer: Answer<'_>) {
        let id = header.request_id.unwrap_or_default();
        let is_login_required = answer.is_err_and(|error| error.code() == ErrorCode::LOGIN_REQUIRED);
        let was_expected = if self.sessions.get(from).is_none() {
            self.dialler().on_answer(from, id, answer)
        } else if is_login_required && self.links[from].origin().is_outgoing() {
            return self.links.close_soon(from, "the other broker has lost the session");
        } else {
            id == own_ids::PING || own_ids::PACER.contains(&id) || self.child_brokers().on_answer(from, id, answer)
        };
        if !was_expected {
            self.context().count(Counter::StrayResponses);
        }
    }

    #[cold]
    fn on_malformed(&mut self, from: LinkId, header: &Header<'_>, size: usize, error: MessageError) {
        let problem = if matches!(error, MessageError::Malformed(ChainPackError::TooDeep)) {
            self.context().over_limit("the message is nested too deeply", "nesting", self.config.limits.nesting)
        } else if size > MOST_BESIDE_THE_VALUE && matches!(error, MessageError::Malformed(ChainPackError::Truncated)) {
            self.context().count(Counter::MalformedMessages);
            "malformed message: it is cut short, or its header is over 1 MiB".into()
        } else {
            self.context().count(Counter::MalformedMessages);
            format!("malformed message: {error}")
        };
        self.reject(from, header, &problem);
    }

    #[cold]
    fn on_oversized(&mut self, from: LinkId, head: &[u8], is_skipped: bool) {
        self.finish_signal_run();
        let (is_logged_in, is_line) = (self.sessions.get(from).is_some(), self.links[from].origin().is_line());
        let key = if is_logged_in { "messageSize" } else { "loginMessageSize" };
        let problem = self.context().over_limit("the message is too large", key, self.message_limit(from));

        let mut header = Header::default();
        // This fails, as only the start is here. The fields before the cut are enough.
        let _ = header.read(head);
        self.logins.note_holder_alive(from);
        self.links.note_answer(from, &header, self.clocks.monotonic);
        self.reject(from, &header, &problem);
        if !is_skipped || !(is_logged_in || is_line) {
            self.links.close_soon(from, problem);
        }
    }

    /// Drops a message that cannot be passed on, and tells whoever waits for it.
    fn reject(&mut self, from: LinkId, header: &Header<'_>, problem: &str) {
        let origin = self.links[from].origin();
        warn!(from = %origin, "dropped a message: {problem}");
        if self.sessions.get(from).is_none() {
            self.lines.note_join_problem(origin, Some(&format!("dropped a message: {problem}")));
        }
        if header.request_id.is_none() {
            return;
        }
        let was_response = header.method.is_none() && self.responses().report_dropped(from, header, problem);
        if !was_response {
            self.links.refuse(&mut self.budgets, from, header, &Refusal::invalid(problem.to_owned()));
        }
    }
}
