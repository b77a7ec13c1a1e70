//! Requests on their way to a device and responses on their way back. Each gets a new header; its
//! body is passed on as the bytes that came.

use shvhub_chainpack::Raw;
use shvhub_protocol::{Access, Envelope, Header};
use tracing::debug;

use super::calls::{CallKey, LONGEST_CHAIN};
use super::login::LOGIN_METHODS;
use super::message::{Refusal, Request};
use super::{LinkId, Router};

const CLIENT_NODES: &str = ".broker/client/";

/// A UserId as text. libshv sends a Map.
pub(super) fn user_chain(user_id: Raw<'_>) -> String {
    let field = |name| user_id.field(name).and_then(Raw::as_str).unwrap_or_default();
    user_id.as_str().map_or_else(|| user_entry(field("shvUser"), field("brokerId")), Into::into)
}

fn user_entry(user: &str, broker: &str) -> String {
    if broker.is_empty() { user.into() } else { format!("{user}:{broker}") }
}

impl Router {
    #[inline]
    pub(super) fn on_request(&mut self, request: &Request<'_>) -> Result<(), Refusal> {
        if request.path.is_empty() && LOGIN_METHODS.contains(&request.method) {
            return self.after_login(request);
        }
        self.counters.requests += 1;
        match self.links[request.from].origin.export().map(str::to_owned) {
            Some(root) => self.on_exported_request(request, &root),
            None => self.route(request),
        }
    }

    #[inline]
    pub(super) fn route(&mut self, request: &Request<'_>) -> Result<(), Refusal> {
        let Request { from, header, path, method, .. } = *request;
        let granted = self.links[from].session().and_then(|session| session.grant.rights.level(path, method));
        // Some peers fail on a level that has no name.
        let access = granted.and_then(|granted| granted.min(header.access.unwrap_or(Access::ADMIN)).round_down());
        let (access, _) = access.ok_or_else(|| match self.quarantined.contains(&from) {
            true => Refusal::later("this device waits for an operator's approval"),
            false => Refusal::NOT_FOUND,
        })?;
        let target = match path.strip_prefix(CLIENT_NODES) {
            Some(rest) => {
                Some(self.client_node(rest).filter(|_| access >= Access::SUPER_SERVICE).ok_or(Refusal::NOT_FOUND)?)
            }
            None => self.mounts.resolve(path),
        };
        match target {
            Some((device, rest)) => self.forward_request(request, device, rest, access),
            None => self.serve(request, access),
        }
    }

    /// Splits `ID/rest`. Only the plain spelling of an ID counts, as access rules see the text.
    fn client_node<'a>(&self, path: &'a str) -> Option<(LinkId, &'a str)> {
        let (name, rest) = path.split_once('/').unwrap_or((path, ""));
        Some((self.client_named(name)?, rest))
    }

    pub(super) fn client_named(&self, name: &str) -> Option<LinkId> {
        let client = name.parse().ok().filter(|client: &i64| client.to_string() == name)?;
        self.clients.get(&client).copied()
    }

    #[inline]
    fn forward_request(
        &mut self,
        request: &Request<'_>,
        device: LinkId,
        path: &str,
        access: Access,
    ) -> Result<(), Refusal> {
        let Request { from, header, method, encoded_body, .. } = *request;
        // On a mounted broker, the current client is this broker: its subscriptions are not a caller's to change.
        if matches!(path, ".broker/currentClient" | ".broker/app") && matches!(method, "subscribe" | "unsubscribe") {
            return Err(Refusal::NOT_FOUND);
        }
        let key = CallKey::of(header).filter(|key| key.callers.len() < LONGEST_CHAIN);
        let mut key =
            key.ok_or(Refusal::invalid("CallerIds is malformed, or so long that brokers must form a loop"))?;
        let Some(caller) = self.links[from].session() else { return Ok(()) };
        key.callers.push(caller.client);
        let user_id = header.user_id.map(user_chain).map(|chain| {
            let own = user_entry(&caller.grant.user, &self.config.name);
            if chain.is_empty() { own } else { format!("{chain};{own}") }
        });
        let original = if key.callers.len() > 1 { self.shorten(device, &mut key)? } else { None };
        if request.is_query && self.answer_query_for_line(request, device, &key) {
            return Ok(());
        }
        self.check_room(request, device)?;
        self.send(device, encoded_body, |out| {
            let head = Envelope::begin(out)
                .request_id(key.request_id)
                .callers(&key.callers)
                .method(method)
                .path(path)
                .access(access);
            user_id.iter().fold(head, |head, users| head.user_id(users)).others(header).encoded_body(&[]);
        });
        self.open_call(from, device, key, original, request.param.is_none());
        Ok(())
    }

    #[inline]
    fn check_room(&mut self, request: &Request<'_>, device: LinkId) -> Result<(), Refusal> {
        let (limits, link) = (&self.config.limits, &self.links[device]);
        let caller = self.links[request.from].session();
        let (waiting_on, most) = caller
            .map_or((0, 0), |caller| (caller.open_calls, limits.open_calls.min(caller.grant.rights.terms.open_calls)));
        let problem = if link.outbox.is_over_budget() && link.origin.listener.line_bytes_per_second.is_some() {
            self.over_limit("the device's line is busy", "lineQueueTime", format!("{:?}", limits.line_queue_time))
        } else if link.outbox.is_over_budget() {
            self.over_limit("the device is not keeping up", "queueSize", limits.queue_size)
        } else if !self.memory_allows(request.encoded_body.len()) {
            self.over_limit("the broker's buffers are full", "totalQueueSize", limits.total_queue_size)
        } else if waiting_on >= most {
            self.over_limit("too many of your calls are open", "openCalls", most)
        } else if self.open_calls >= limits.total_open_calls {
            self.over_limit("too many calls are open", "totalOpenCalls", limits.total_open_calls)
        } else {
            return Ok(());
        };
        Err(Refusal::later(problem))
    }

    /// `body` is an error when the response itself cannot be passed on.
    #[inline]
    pub(super) fn on_response(
        &mut self,
        from: LinkId,
        header: &Header<'_>,
        body: Result<&[u8], Refusal>,
        is_final: bool,
    ) {
        let key = CallKey::of(header);
        let Some((caller, key)) = &key.and_then(|key| self.match_response(from, key, is_final)) else {
            self.counters.stray_responses += 1;
            return debug!(from = %self.links[from].origin, "dropped a response that nobody waits for");
        };
        self.counters.responses += 1;
        match body {
            Ok(body) => self.send(*caller, body, |out| {
                Envelope::begin(out).request_id(key.request_id).callers(key.split().1).others(header).encoded_body(&[]);
            }),
            Err(refusal) => self.fail_call(*caller, key, &refusal),
        }
    }
}
