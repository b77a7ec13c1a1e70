//! Responses on their way back, and the errors that take the place of those that never come.

use shvhub_protocol::{ErrorCode, Header};
use tracing::debug;

use crate::router::context::Context;
use crate::router::counters::Counter;
use crate::router::message::{CallKey, LinkId};
use crate::router::tables::{Budgets, Calls, Cause, Links, WayBack};

/// These have the same code as a device's own errors, but unlike those they may pass.
pub(crate) const DEVICE_LEFT: &str = "the device left before it answered";
pub(crate) const CALL_TIMED_OUT: &str = "the device did not answer within limits.callTimeout";

pub(in crate::router) struct Responses<'a> {
    pub(in crate::router) context: Context<'a>,
    pub(in crate::router) links: &'a mut Links,
    pub(in crate::router) calls: &'a mut Calls,
    pub(in crate::router) budgets: &'a mut Budgets,
}

impl Responses<'_> {
    /// A Delay is not final.
    #[inline]
    pub(in crate::router) fn pass_on(
        &mut self,
        from: LinkId,
        header: &Header<'_>,
        encoded_body: &[u8],
        is_final: bool,
    ) {
        let Some(WayBack { caller, key }) = self.way_back(from, header, is_final) else { return };
        self.links.send(self.budgets, caller, encoded_body, |out| {
            key.begin_response(out).others(header).encoded_body(&[]);
        });
    }

    /// Tells the caller of a response that cannot be passed on. Returns whether there is such a call.
    pub(in crate::router) fn report_dropped(&mut self, from: LinkId, header: &Header<'_>, problem: &str) -> bool {
        if !CallKey::of(header).is_some_and(|key| self.calls.is_owed(from, &key)) {
            return false;
        }
        if let Some(way_back) = self.way_back(from, header, true) {
            self.send_error(&way_back, &format!("the response was dropped: {problem}"));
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
        let reason = match cause {
            Cause::DeviceLeft => DEVICE_LEFT,
            Cause::TimedOut => CALL_TIMED_OUT,
        };
        for way_back in calls {
            self.context.count(Counter::CallsFailed);
            self.send_error(way_back, reason);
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

    fn send_error(&mut self, WayBack { caller, key }: &WayBack, message: &str) {
        self.links.reply_for_device(self.budgets, *caller, key, |response| {
            response.error(ErrorCode::METHOD_CALL_EXCEPTION, message);
        });
    }
}
