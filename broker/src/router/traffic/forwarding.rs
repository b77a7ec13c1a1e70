//! Queueing a request for its device, once that is known.

use std::fmt::Display;

use shvhub_chainpack::Sink;
use shvhub_protocol::Envelope;

use super::{progress, user_id};
use crate::router::context::Context;
use crate::router::message::{CallKey, LinkId, Refusal, Unchecked};
use crate::router::tables::{Budgets, Calls, Children, Links, NewCall, RequestRoute, Resource, Session};

const MAX_EXCESS_FOR_REQUESTS: usize = 16 << 20;

pub(super) struct Forwarding<'a> {
    pub(super) context: Context<'a>,
    pub(super) caller: &'a Session,
    pub(super) children: &'a Children,
    pub(super) links: &'a mut Links,
    pub(super) calls: &'a mut Calls,
    pub(super) budgets: &'a mut Budgets,
}

impl Forwarding<'_> {
    #[inline]
    pub(super) fn forward(&mut self, request: &Unchecked<'_>, route: &RequestRoute) -> Result<(), Refusal> {
        let (header, device, now) = (request.header, route.device, self.context.now());
        let Some(mut key) = CallKey::for_request(header, self.caller.client) else {
            return Err(Refusal::invalid("CallerIds is malformed, or so long that brokers must form a loop"));
        };
        let original = if key.earlier_callers().is_empty() { None } else { self.shorten(device, &mut key)? };

        if request.param.is_none() && self.caller.grant.is_service() {
            // The service has given the call up. The device is not told, as some take an Abort for a call.
            self.calls.answer(self.budgets, device, key, true, now);
            return Ok(());
        }
        if request.is_query && progress::is_on_its_way(&self.links[device], self.calls, device, &key, now) {
            // Passing it on would only lengthen the queue that its call is in.
            self.links.send(self.budgets, request.from, &[], |out| Envelope::reply(out, header).delay(0.0));
            return Ok(());
        }
        self.check_room(request, device)?;

        self.links.send(self.budgets, device, request.encoded_body, |out| {
            key.begin_request(out).suspend();
            out.sink().put(&route.fields);
            let mut head = Envelope::resume(out);
            if let Some(users) = header.user_id {
                head = head.user_id(&user_id::extended(users, &self.caller.grant.user, &self.context.config.name));
            }
            head.others(header).encoded_body(&[]);
        });

        let position = self.links[device].queued_position();
        let call = NewCall { caller: request.from, device, key, original, position, is_abort: request.param.is_none() };
        self.calls.open(self.budgets, call, now);
        self.links.watch_progress(device, now);
        Ok(())
    }

    /// Some devices can echo one caller ID and no more, so only brokers get a whole chain. Returns
    /// the key as it was, if this has changed it.
    fn shorten(&self, device: LinkId, key: &mut CallKey) -> Result<Option<Box<CallKey>>, Refusal> {
        let origin = self.links[device].origin();
        if self.children.is_broker(device) || origin.is_outgoing() || origin.service().is_some() {
            return Ok(None);
        }
        let alias =
            self.calls.alias(device, key).ok_or(Refusal::later("another open call looks the same to the device"))?;
        Ok(Some(Box::new(std::mem::replace(key, alias))))
    }

    #[inline]
    fn check_room(&mut self, request: &Unchecked<'_>, device: LinkId) -> Result<(), Refusal> {
        let (limits, link) = (self.context.limits(), &self.links[device]);
        if link.room() == 0 && link.transit().is_some() {
            return Err(self.refusal(
                "the device's line is busy",
                "lineQueueTime",
                &format!("{:?}", limits.line_queue_time),
            ));
        }
        // Signals can keep a service's queue full, and each user's requests to it have a limit of their own.
        if link.room() == 0 && (link.origin().service().is_none() || link.excess() > MAX_EXCESS_FOR_REQUESTS) {
            return Err(self.refusal("the device is not keeping up", "queueSize", &limits.queue_size));
        }
        // A service bounds its calls itself, and must not stop asking devices because a limit for peers is low.
        let most = limits.open_calls.min(self.caller.grant.rights.terms.open_calls);
        if self.budgets.of_link(request.from, Resource::OpenCalls) >= most && !self.caller.grant.is_service() {
            return Err(self.refusal("too many of your calls are open", "openCalls", &most));
        }
        if self.budgets.total(Resource::OpenCalls) >= limits.total_open_calls
            && !self.caller.grant.is_service()
            && !self.make_room_for_call(request.from, device)
        {
            return Err(self.refusal("too many calls are open", "totalOpenCalls", &limits.total_open_calls));
        }
        let size = request.encoded_body.len();
        let has_memory = self.budgets.has_room_for(size, limits.total_queue_size)
            || self.links.evict_for(self.context, self.budgets, &[request.from, device], Resource::Bytes, size) > 0;
        if !has_memory {
            return Err(self.refusal("the broker's buffers are full", "totalQueueSize", &limits.total_queue_size));
        }
        Ok(())
    }

    #[cold]
    fn make_room_for_call(&mut self, caller: LinkId, device: LinkId) -> bool {
        let limit = self.context.limits().total_open_calls;
        let (total, orphans) = (self.budgets.total(Resource::OpenCalls), self.budgets.unowned(Resource::OpenCalls));
        // A sweep looks at every call, so it is brought forward only when it clears away many.
        if orphans >= limit / 4 {
            self.calls.sweep_now(self.context.now());
        }
        if total >= 2 * limit {
            return false;
        }
        total - orphans < limit
            || self.links.evict_for(self.context, self.budgets, &[caller, device], Resource::OpenCalls, 1) > 0
    }

    #[cold]
    fn refusal(&self, problem: &str, key: &str, limit: &dyn Display) -> Refusal {
        Refusal::later(self.context.over_limit(problem, key, limit))
    }
}
