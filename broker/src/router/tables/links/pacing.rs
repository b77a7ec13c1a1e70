//! Keeping the pacer and the transit of a line or a bus in step with its buffers.

use std::time::{Duration, Instant};

use shvhub_protocol::Header;

use super::Links;
use super::pacer::Pacer;
use crate::router::message::{CallKey, LinkId};
use crate::url::Window;

impl Links {
    /// The line's option wins over `window`. This does nothing unless the link is a serial line.
    pub(in crate::router) fn set_window(&mut self, id: LinkId, window: Window, now: Instant) {
        let link = &mut self.slots[id];
        let Some(transit) = link.transit.as_ref().filter(|_| link.origin.is_line()) else { return };
        let window = link.origin.listener.window.unwrap_or(window);
        let pacer = link.pacer.get_or_insert_with(|| Box::new(Pacer::new(window, transit.byte_time(), now)));
        pacer.set_window(window);
        self.recheck(id);
    }

    /// Lets go what the device has room for.
    pub(in crate::router) fn pace(&mut self, id: LinkId, now: Instant) {
        let link = &mut self.slots[id];
        let moment = link.moment(now);
        let Some(pacer) = &mut link.pacer else { return };
        pacer.release(link.outbox.front(), moment);
        if !link.output().is_empty() {
            self.note_new_output(id);
        }
    }

    pub(in crate::router) fn ping_for_pacer(&mut self, id: LinkId, now: Instant) {
        let link = &mut self.slots[id];
        let moment = link.moment(now);
        if let Some(pacer) = &mut link.pacer {
            pacer.ping(moment);
        }
        self.recheck(id);
    }

    /// Any message that has a request ID and no method shows how far the device has read.
    #[inline]
    pub(in crate::router) fn note_answer(&mut self, id: LinkId, header: &Header<'_>, now: Instant) {
        if header.method.is_none() && self.slots[id].pacer.is_some() {
            self.pass_answer_to_pacer(id, header, now);
        }
    }

    fn pass_answer_to_pacer(&mut self, id: LinkId, header: &Header<'_>, now: Instant) {
        let link = &mut self.slots[id];
        let moment = link.moment(now);
        if let (Some(pacer), Some(transit), Some(key)) = (&mut link.pacer, &mut link.transit, CallKey::of(header)) {
            pacer.on_answer(&key, moment);
            transit.limit_unsent(pacer.bytes_in_flight(), now);
        }
    }

    pub(in crate::router) fn set_round(&mut self, bus: &str, round: Duration) {
        for id in Vec::from_iter(self.on_bus(bus).map(|(id, _)| id)) {
            if let Some(transit) = &mut self.slots[id].transit {
                transit.set_round(round);
            }
        }
    }

    /// Has a line's progress checked before long, as it has calls open.
    #[inline]
    pub(in crate::router) fn watch_progress(&mut self, id: LinkId, now: Instant) {
        if let Some(transit) = &mut self.slots[id].transit {
            transit.start_checking(now);
            self.recheck(id);
        }
    }

    /// The call at `position` is being answered.
    #[inline]
    pub(in crate::router) fn note_progress(&mut self, id: LinkId, position: u64) {
        if let Some(transit) = &mut self.slots[id].transit {
            transit.on_answer(position);
        }
    }

    pub(in crate::router) fn check_progress(&mut self, id: LinkId, now: Instant) {
        let link = &mut self.slots[id];
        if let Some(transit) = &mut link.transit {
            transit.check(link.outbox.consumed(), now);
        }
    }
}
