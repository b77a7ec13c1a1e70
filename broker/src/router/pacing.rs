//! What serial lines and buses need beyond other links: pacing, and patience with their speed.

use shvhub_protocol::{Envelope, Header};

use super::calls::CallKey;
use super::message::Request;
use super::pacer::{DEFAULT_WINDOW, Pacer};
use super::{LinkId, Router};
use crate::url::Window;

impl Router {
    /// `announced` is what the peer's login says of its receive buffer. The line's option wins over it.
    pub(super) fn start_pacing(&mut self, id: LinkId, announced: Option<Window>) {
        let link = &mut self.links[id];
        let Some(transit) = link.transit.as_ref().filter(|_| link.origin.is_line()) else { return };
        let window = link.origin.listener.window.or(announced).unwrap_or(DEFAULT_WINDOW);
        link.pacer = Some(Box::new(Pacer::new(window, transit.byte_time(), self.now.monotonic)));
        self.pace(id);
    }

    /// A broker runs on a host, whose system buffers all that a line can bring.
    pub(super) fn stop_pacing_broker(&mut self, id: LinkId) {
        let link = &mut self.links[id];
        if let Some(pacer) = link.pacer.as_mut().filter(|_| link.origin.listener.window.is_none()) {
            pacer.set_window(Window::Unlimited);
            self.pace(id);
        }
    }

    /// Lets go what the device has room for.
    pub(super) fn pace(&mut self, id: LinkId) {
        let link = &mut self.links[id];
        let moment = link.moment(self.now.monotonic);
        let Some(pacer) = &mut link.pacer else { return };
        pacer.release(link.outbox.pending(), moment);
        if !link.output().is_empty() && !std::mem::replace(&mut link.dirty, true) {
            self.dirty.push(id);
        }
        self.arm(id);
    }

    pub(super) fn on_pacer_timer(&mut self, id: LinkId) {
        let link = &mut self.links[id];
        let moment = link.moment(self.now.monotonic);
        if let Some(pacer) = &mut link.pacer {
            pacer.ping(moment);
        }
        self.pace(id);
    }

    /// Any message that has a request ID and no method shows how far the device has read.
    #[inline]
    pub(super) fn note_answer(&mut self, id: LinkId, header: &Header<'_>) {
        if self.links[id].pacer.is_some() && header.method.is_none() {
            self.pass_answer_to_pacer(id, header);
        }
    }

    fn pass_answer_to_pacer(&mut self, id: LinkId, header: &Header<'_>) {
        let link = &mut self.links[id];
        let moment = link.moment(self.now.monotonic);
        let (Some(pacer), Some(transit), Some(key)) = (&mut link.pacer, &mut link.transit, CallKey::of(header)) else {
            return;
        };
        pacer.on_answer(&key, moment);
        transit.limit_unsent(pacer.bytes_in_flight(), moment.now);
        self.pace(id);
    }

    /// Keeps the calls from timing out whose bytes the line is moving, and sends a Delay to the
    /// callers that have asked for one. Older clients would take a Delay for the result.
    pub(super) fn report_progress(&mut self, id: LinkId) {
        let now = self.now.monotonic;
        let link = &mut self.links[id];
        let written = link.outbox.consumed();
        let arriving = link.inbox.arriving_response();
        let (Some(transit), Some(session)) = (link.transit.as_mut(), link.state.session_mut()) else { return };
        if let Some(call) = arriving.as_ref().and_then(|key| session.owed.get(key)) {
            transit.on_answer(call.position());
        }
        transit.check(written, now);
        if !session.owed.is_empty() {
            transit.start_checking(now);
        }

        let mut moving = Vec::new();
        for (key, call) in &mut session.owed {
            let is_unanswered = !call.has_answer() || arriving.as_ref() == Some(key);
            if is_unanswered && transit.is_moving_for(call.position(), now) {
                call.renew(now);
                moving.push(call.way_back(key));
            }
        }
        moving.sort_unstable();
        for (caller, key) in moving {
            let session = self.links.get(caller).and_then(|link| link.session());
            if session.is_some_and(|session| session.wants_line_progress && session.client == key.split().0) {
                self.send(caller, &[], |out| {
                    Envelope::begin(out).request_id(key.request_id).callers(key.split().1).delay(0.0);
                });
            }
        }
    }

    /// Answers a question after a call that is still on its way, which would only lengthen the
    /// queue that the call is in. Returns whether it did.
    pub(super) fn answer_query_for_line(&mut self, request: &Request<'_>, device: LinkId, key: &CallKey) -> bool {
        let now = self.now.monotonic;
        let link = &self.links[device];
        let call = link.session().and_then(|session| session.owed.get(key)).filter(|call| !call.has_answer());
        let (Some(transit), Some(call)) = (&link.transit, call) else { return false };
        let is_queued = call.position() > transit.delivered(link.outbox.consumed(), now);
        let is_on_its_way = is_queued || transit.is_moving_for(call.position(), now);
        if is_on_its_way {
            self.send(request.from, &[], |out| Envelope::reply(out, request.header).delay(0.0));
        }
        is_on_its_way
    }
}
