//! Putting messages into the links' queues.

use std::sync::Arc;

use bytes::Bytes;
use shvhub_chainpack::{Value, Writer};
use shvhub_protocol::{Access, Envelope, Header};

use super::outbox::{Outbox, Spares};
use super::requester::Requester;
use super::{Closing, Links};
use crate::router::message::{BROKER, CallKey, LinkId, Refusal, Request};
use crate::router::service::{NEWS_MARKER, News};
use crate::router::tables::budgets::{Budgets, Resource};

/// Before its login a peer is owed only a few short answers.
const QUEUE_BEFORE_LOGIN: usize = 64 * 1024;
const LARGEST_KEPT_DRAFT: usize = 64 * 1024;

/// About what one item of news takes in memory, beside its mount point.
const SIZE_OF_NEWS: usize = 160;

type Draft = Writer<Vec<u8>>;

impl Links {
    /// Queues even past the budget, as a response must be. A peer that lets those pile up loses its
    /// session, which it cannot fail to notice.
    #[inline(always)]
    fn queue(&mut self, budgets: &mut Budgets, to: LinkId, frames: u64, push: impl FnOnce(&mut Outbox, &mut Spares)) {
        let Some(link) = self.slots.get_mut(to).filter(|link| !link.is_closing) else { return };
        let before = link.outbox.len();
        push(&mut link.outbox, &mut self.spares);
        budgets.charge(to, Resource::Bytes, link.outbox.len() - before);
        link.traffic.frames_out += frames;
        if !std::mem::replace(&mut link.has_new_output, true) {
            self.with_new_output.push(to);
        }

        let most = if link.is_logged_in { link.outbox.budget() + 2 * self.message_size } else { QUEUE_BEFORE_LOGIN };
        if link.outbox.len() > most && !link.is_service_within_its_limit() {
            link.is_closing = true;
            let reason = "it does not read its responses (limits.queueSize)".into();
            self.closing.push_back(Closing { link: to, reason, is_overflow: true });
        } else if link.pacer.is_some() {
            self.recheck(to);
        }
    }

    /// Queues the payload `head + body`.
    #[inline]
    pub(in crate::router) fn enqueue(&mut self, budgets: &mut Budgets, to: LinkId, head: &[u8], body: &[u8]) {
        self.queue(budgets, to, 1, |outbox, spares| outbox.push(head, body, spares));
    }

    /// The same with a body that other links get too.
    pub(in crate::router) fn enqueue_shared(&mut self, budgets: &mut Budgets, to: LinkId, head: &[u8], body: &Bytes) {
        self.queue(budgets, to, 1, |outbox, spares| outbox.push_shared(head, body, spares));
    }

    /// Queues `count` messages in block framing.
    pub(in crate::router) fn enqueue_frames(&mut self, budgets: &mut Budgets, to: LinkId, frames: &[u8], count: u64) {
        self.queue(budgets, to, count, |outbox, spares| outbox.push_frames(frames, spares));
    }

    /// The same with frames that other links get too.
    pub(in crate::router) fn enqueue_shared_frames(
        &mut self,
        budgets: &mut Budgets,
        to: LinkId,
        frames: &Bytes,
        count: u64,
    ) {
        self.queue(budgets, to, count, |outbox, spares| outbox.push_shared_frames(frames, spares));
    }

    /// Keeps a signal in place of the property's older one. Returns false if there is no room.
    pub(in crate::router) fn collapse(
        &mut self,
        budgets: &mut Budgets,
        to: LinkId,
        property: &str,
        payload: [&[u8]; 2],
    ) -> bool {
        let link = &mut self.slots[to];
        let is_kept = link.outbox.collapse(property, payload);
        budgets.set(to, Resource::Bytes, link.held());
        is_kept
    }

    /// Whether a service that is behind has room for this device's signal all the same, which is then counted.
    /// `property` is for a signal that can be collapsed, as that must not overtake an older one which has been.
    pub(in crate::router) fn take_reserve(
        &mut self,
        service: LinkId,
        device: LinkId,
        user: impl FnOnce() -> Arc<str>,
        property: Option<&str>,
        size: usize,
    ) -> bool {
        let link = &mut self.slots[service];
        if link.origin.service().is_none() || property.is_some_and(|property| link.outbox.has_collapsed(property)) {
            return false;
        }
        let reserve = link.reserve.get_or_insert_default();
        reserve.renew_if_due(link.outbox.consumed(), link.outbox.end_position());
        reserve.take(device, user, size)
    }

    /// Queues what `write` produces, followed by `body`.
    #[inline]
    pub(in crate::router) fn send(
        &mut self,
        budgets: &mut Budgets,
        to: LinkId,
        body: &[u8],
        write: impl FnOnce(&mut Draft),
    ) {
        let mut writer = Writer::new(std::mem::take(&mut self.draft));
        write(&mut writer);
        let mut head = writer.into_sink();
        self.enqueue(budgets, to, &head, body);
        if head.capacity() < LARGEST_KEPT_DRAFT {
            head.clear();
            self.draft = head;
        }
    }

    /// Answers a request at once. `finish` gives the response its body.
    pub(in crate::router) fn reply(
        &mut self,
        budgets: &mut Budgets,
        request: &Request<'_>,
        finish: impl FnOnce(Envelope<'_, Vec<u8>>),
    ) {
        self.send(budgets, request.from, &[], |out| finish(Envelope::reply(out, request.header)));
    }

    pub(in crate::router) fn refuse(
        &mut self,
        budgets: &mut Budgets,
        to: LinkId,
        request: &Header<'_>,
        refusal: &Refusal,
    ) {
        self.send(budgets, to, &[], |out| Envelope::reply(out, request).error(refusal.code, &refusal.message));
    }

    /// Answers a call that was passed on to a device, in the device's place.
    pub(in crate::router) fn reply_for_device(
        &mut self,
        budgets: &mut Budgets,
        caller: LinkId,
        key: &CallKey,
        finish: impl FnOnce(Envelope<'_, Vec<u8>>),
    ) {
        self.send(budgets, caller, &[], |out| finish(key.begin_response(out)));
    }

    /// Does nothing unless the link is that of a service.
    pub(in crate::router) fn tell_service(&mut self, budgets: &mut Budgets, to: LinkId, news: News) {
        let Some(service) = self.slots.get(to).filter(|link| !link.is_closing).and_then(|link| link.origin.service())
        else {
            return;
        };
        let mount_point = match &news {
            News::Mounted(mount) => &mount.mount_point,
            News::Left { mount_point, .. } => mount_point,
            _ => "",
        };
        // The marker is as large as the news, so that the limits of queues hold for the mailbox too.
        let marker = vec![NEWS_MARKER; SIZE_OF_NEWS + mount_point.len()];
        service.mailbox.push(news);
        self.enqueue(budgets, to, &marker, &[]);
    }

    /// Makes a call of the broker's own.
    pub(in crate::router) fn ask(
        &mut self,
        budgets: &mut Budgets,
        to: LinkId,
        id: i64,
        path: &str,
        method: &str,
        param: &Value,
    ) {
        // Some devices cannot answer a request that has no caller ID.
        let callers: &[_] = if self.slots[to].origin.is_outgoing() { &[] } else { &[BROKER] };
        self.send(budgets, to, &[], |out| {
            let head = Envelope::begin(out).request_id(id).callers(callers).method(method).path(path);
            let head = head.access(Access::BROWSE);
            if param.is_null() { head.empty() } else { head.param(param) }
        });
    }

    /// For an answer that will come later.
    pub(in crate::router) fn requester(&self, request: &Request<'_>) -> Requester {
        Requester::new(request, self.slots[request.from].epoch)
    }

    /// Whether the session or the login that has asked is still there.
    pub(in crate::router) fn is_still_there(&self, requester: &Requester) -> bool {
        self.slots.get(requester.link()).is_some_and(|link| link.epoch == requester.epoch())
    }

    pub(in crate::router) fn answer_late(
        &mut self,
        budgets: &mut Budgets,
        requester: &Requester,
        outcome: Result<Value, Refusal>,
    ) {
        if self.is_still_there(requester) {
            self.send(budgets, requester.link(), &[], |out| requester.write_answer(out, outcome));
        }
    }
}
