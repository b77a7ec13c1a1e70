//! Responses on their way back, and the errors that take the place of those that never come.

use shvhub_protocol::Header;
use tracing::debug;

use super::interruption::Interruption;
use crate::router::context::Context;
use crate::router::counters::Counter;
use crate::router::message::{CallKey, LinkId};
use crate::router::tables::{Budgets, Calls, Cause, Links, WayBack};

/// A final response up to this size is passed on to a service however far behind that is.
const SMALL_RESPONSE: usize = 1024;
/// Other responses are passed on while the service's queue is no further than this beyond its budget.
/// Signals alone, which have a reserve beyond the budget, cannot fill it so far.
const SERVICE_EXCESS: usize = 12 << 20;

pub(in crate::router) struct Responses<'a> {
    pub(in crate::router) context: Context<'a>,
    pub(in crate::router) links: &'a mut Links,
    pub(in crate::router) calls: &'a mut Calls,
    pub(in crate::router) budgets: &'a mut Budgets,
}

impl Responses<'_> {
    /// A Delay is not final. `size` is that of the whole message.
    #[inline]
    pub(in crate::router) fn pass_on(
        &mut self,
        from: LinkId,
        header: &Header<'_>,
        encoded_body: &[u8],
        size: usize,
        is_final: bool,
    ) {
        let Some(way_back) = self.way_back(from, header, is_final) else { return };
        if (size > SMALL_RESPONSE || !is_final) && self.keep_from_service(&way_back, size, is_final) {
            return;
        }
        self.links.send(self.budgets, way_back.caller, encoded_body, |out| {
            way_back.key.begin_response(out).others(header).encoded_body(&[]);
        });
    }

    /// A service asks many devices at once, and their answers must not cost it its link. Returns whether
    /// the response has been dropped.
    #[inline(never)]
    fn keep_from_service(&mut self, way_back: &WayBack, size: usize, is_final: bool) -> bool {
        let link = &self.links[way_back.caller];
        let Some(service) = link.origin().service() else { return false };
        if !is_final {
            return size > SMALL_RESPONSE || link.room() == 0;
        }
        let largest = service.session.max_response_size;
        if size > largest {
            let message = format!("{}: it is over {} KiB", Interruption::Rejected.message(), largest >> 10);
            self.send_error(way_back, Interruption::Rejected, &message);
            return true;
        }
        if link.excess() > SERVICE_EXCESS && size > SMALL_RESPONSE {
            self.send_error(way_back, Interruption::Congested, Interruption::Congested.message());
            return true;
        }
        false
    }

    /// Tells the caller of a response that cannot be passed on. Returns whether there is such a call.
    pub(in crate::router) fn report_dropped(&mut self, from: LinkId, header: &Header<'_>, problem: &str) -> bool {
        if !CallKey::of(header).is_some_and(|key| self.calls.is_owed(from, &key)) {
            return false;
        }
        if let Some(way_back) = self.way_back(from, header, true) {
            let message = format!("{}: {problem}", Interruption::Rejected.message());
            self.send_error(&way_back, Interruption::Rejected, &message);
        }
        true
    }

    #[inline]
    fn way_back(&mut self, from: LinkId, header: &Header<'_>, is_final: bool) -> Option<WayBack> {
        let now = self.context.now();
        let answered = CallKey::of(header).and_then(|key| self.calls.answer(self.budgets, from, key, is_final, now));
        if let Some(position) = answered.as_ref().and_then(|answered| answered.first_for_position) {
            self.links.note_progress(from, position);
        }
        let Some(way_back) = answered.and_then(|answered| answered.way_back) else {
            self.context.count(Counter::StrayResponses);
            debug!(from = %self.links[from].origin(), "dropped a response that nobody waits for");
            return None;
        };
        self.context.count(Counter::Responses);
        Some(way_back)
    }

    pub(in crate::router) fn fail_all(&mut self, calls: &[WayBack], cause: Cause) {
        let cause = match cause {
            Cause::DeviceLeft => Interruption::DeviceLeft,
            Cause::TimedOut => Interruption::TimedOut,
        };
        for way_back in calls {
            self.context.count(Counter::CallsFailed);
            self.send_error(way_back, cause, cause.message());
        }
    }

    pub(in crate::router) fn fail_timed_out(&mut self) {
        let ended = self.calls.sweep(self.budgets, self.context.limits().call_timeout, self.context.now());
        self.fail_all(&ended, Cause::TimedOut);
    }

    pub(in crate::router) fn fail_some_ended(&mut self) {
        if let Some((calls, cause)) = self.calls.close_some_ended(self.budgets) {
            self.fail_all(&calls, cause);
        }
    }

    fn send_error(&mut self, WayBack { caller, key }: &WayBack, cause: Interruption, message: &str) {
        self.links.reply_for_device(self.budgets, *caller, key, |response| cause.write(response, message));
    }
}
