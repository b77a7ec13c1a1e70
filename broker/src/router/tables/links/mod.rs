//! Every connection and line, with its buffers. What those hold is charged to the budgets here.

mod collapsed;
mod eviction;
mod inbox;
mod link;
mod outbox;
mod pacer;
mod pacing;
mod requester;
mod reserve;
mod sending;
mod traffic;
mod transit;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use slotmap::SlotMap;

pub(in crate::router) use self::inbox::{Inbox, Incoming};
pub(in crate::router) use self::link::Link;
use self::outbox::Spares;
pub(in crate::router) use self::pacer::DEFAULT_WINDOW;
pub(in crate::router) use self::requester::Requester;
pub(in crate::router) use self::traffic::Traffic;
use super::budgets::{Budgets, Resource};
use crate::config::Limits;
use crate::router::message::LinkId;
use crate::router::origin::Origin;

const USUAL_MOUNT_SIZE: usize = 4096;
/// How long spare buffers are kept.
const SPARE_TIME: Duration = Duration::from_secs(2);

/// A link whose session has to end once the message in hand has been dealt with.
pub(in crate::router) struct Closing {
    pub(in crate::router) link: LinkId,
    pub(in crate::router) reason: String,
    /// Its queue has passed the limit.
    pub(in crate::router) is_overflow: bool,
}

pub(in crate::router) struct Links {
    slots: SlotMap<LinkId, Link>,
    on_buses: BTreeSet<LinkId>,
    of_services: Vec<LinkId>,
    with_new_output: Vec<LinkId>,
    /// Links whose pacer may have more to let go, or whose deadline may have come closer.
    to_recheck: Vec<LinkId>,
    closing: VecDeque<Closing>,
    /// Each with its reason.
    closing_later: BTreeMap<LinkId, String>,
    message_size: usize,
    /// Reused, so that routing a message allocates nothing.
    draft: Vec<u8>,
    spares: Spares,
    drop_spares_at: Option<Instant>,
}

impl std::ops::Index<LinkId> for Links {
    type Output = Link;

    #[inline]
    fn index(&self, id: LinkId) -> &Link {
        &self.slots[id]
    }
}

impl Links {
    pub(in crate::router) fn new(limits: &Limits) -> Self {
        Self {
            slots: SlotMap::default(),
            on_buses: BTreeSet::new(),
            of_services: Vec::new(),
            with_new_output: Vec::new(),
            to_recheck: Vec::new(),
            closing: VecDeque::new(),
            closing_later: BTreeMap::new(),
            message_size: limits.message_size,
            draft: Vec::new(),
            spares: Spares::default(),
            drop_spares_at: None,
        }
    }

    pub(in crate::router) fn configure(&mut self, limits: &Limits) {
        self.message_size = limits.message_size;
    }

    #[inline]
    pub(in crate::router) fn get(&self, id: LinkId) -> Option<&Link> {
        self.slots.get(id)
    }

    pub(in crate::router) fn count(&self) -> usize {
        self.slots.len()
    }

    pub(in crate::router) fn count_services(&self) -> usize {
        self.of_services.len()
    }

    pub(in crate::router) fn of_services(&self) -> &[LinkId] {
        &self.of_services
    }

    pub(in crate::router) fn ids(&self) -> Vec<LinkId> {
        self.slots.keys().collect()
    }

    /// The links on this bus, each with its device's unique ID.
    pub(in crate::router) fn on_bus(&self, bus: &str) -> impl Iterator<Item = (LinkId, &str)> {
        self.on_buses.iter().filter_map(move |&id| {
            let (name, uid) = self.slots[id].origin.place_on_line()?;
            (name == bus).then_some((id, uid))
        })
    }

    pub(in crate::router) fn insert(
        &mut self,
        budgets: &mut Budgets,
        origin: Origin,
        limits: &Limits,
        now: Instant,
    ) -> LinkId {
        let is_on_bus = origin.is_on_bus();
        let id = self.slots.insert(Link::new(origin, limits, now));
        budgets.open(id);
        if is_on_bus {
            self.on_buses.insert(id);
        }
        if self.slots[id].origin.service().is_some() {
            self.of_services.push(id);
        }
        id
    }

    /// Returns what still waited to be sent.
    pub(in crate::router) fn remove(&mut self, budgets: &mut Budgets, id: LinkId) -> Vec<u8> {
        budgets.close(id);
        self.on_buses.remove(&id);
        self.of_services.retain(|&service| service != id);
        self.slots.remove(id).map(|link| link.outbox.into_bytes()).unwrap_or_default()
    }

    /// A port that is opened again goes on with the counts and the login delay of its last link.
    pub(in crate::router) fn inherit(&mut self, id: LinkId, traffic: Traffic, retry_at: Option<Instant>) {
        self.slots[id].traffic = traffic;
        self.slots[id].retry_at = retry_at;
    }

    /// A mount point of any usual size is not counted, as the limit on sessions bounds those.
    pub(in crate::router) fn note_mount_size(&mut self, budgets: &mut Budgets, id: LinkId, size: usize) {
        let link = &mut self.slots[id];
        link.held_by_mount = if size > USUAL_MOUNT_SIZE { size } else { 0 };
        budgets.set(id, Resource::Bytes, link.held());
    }

    pub(in crate::router) fn delay_login(&mut self, id: LinkId, until: Instant) {
        self.slots[id].retry_at = Some(until);
    }

    pub(in crate::router) fn begin_session(&mut self, id: LinkId, now: Instant) {
        self.slots[id].is_logged_in = true;
        self.slots[id].last_message = now;
        self.recheck(id);
    }

    /// Also for a login that is given up. No answer that is still owed will reach the link.
    pub(in crate::router) fn end_session(&mut self, budgets: &mut Budgets, id: LinkId) {
        self.closing_later.remove(&id);
        let link = &mut self.slots[id];
        link.is_logged_in = false;
        link.held_by_mount = 0;
        link.epoch = link.epoch.wrapping_add(1);
        if let Some(pacer) = link.pacer.take() {
            let losses = pacer.losses(true);
            link.traffic.unanswered_calls += losses.unanswered_calls;
            link.traffic.overruns += losses.overruns;
        }
        link.outbox.forget_collapsed();
        budgets.set(id, Resource::Bytes, link.held());
    }

    /// Drops all that waits for a line, and sends `opening` in its place.
    pub(in crate::router) fn restart_line(&mut self, budgets: &mut Budgets, id: LinkId, opening: &[u8], now: Instant) {
        let link = &mut self.slots[id];
        link.outbox.replace(opening);
        link.is_closing = false;
        if let Some(transit) = &mut link.transit {
            transit.limit_unsent(0, now);
        }
        budgets.set(id, Resource::Bytes, link.held());
        self.note_new_output(id);
    }

    /// Takes the inbox out, so that messages can borrow from it while they are routed.
    #[inline]
    pub(in crate::router) fn begin_input(&mut self, id: LinkId, count: usize, now: Instant) -> Option<Inbox> {
        let link = self.slots.get_mut(id)?;
        link.last_byte = now;
        link.traffic.bytes_in += count as u64;
        link.traffic.bytes_since_frame += count as u64;
        Some(std::mem::take(&mut link.inbox))
    }

    /// `None` when `input` is used up, or the link has gone.
    #[inline]
    pub(in crate::router) fn next_input<'a, 'i: 'a>(
        &mut self,
        id: LinkId,
        inbox: &'a mut Inbox,
        input: &mut &'i [u8],
        size_limit: usize,
    ) -> Option<Incoming<'a>> {
        let link = self.slots.get_mut(id)?;
        let incoming = inbox.next(input, size_limit, &mut link.traffic)?;
        link.last_message = link.last_byte;
        Some(incoming)
    }

    /// `unused` is how many of the bytes will be offered again.
    #[inline]
    pub(in crate::router) fn end_input(&mut self, budgets: &mut Budgets, id: LinkId, inbox: Inbox, unused: usize) {
        let Some(link) = self.slots.get_mut(id) else { return };
        link.traffic.bytes_in -= unused as u64;
        link.traffic.bytes_since_frame -= unused as u64;
        link.inbox = inbox;
        budgets.set(id, Resource::Bytes, link.held());
        let is_in_frame = link.inbox.in_frame();
        if let Some(transit) = link.transit.as_mut().filter(|_| is_in_frame) {
            transit.on_partial_frame(link.traffic.frames_ended(), link.last_byte);
        }
        // Any frame from a paced device can bring its next ping closer.
        if is_in_frame || link.pacer.is_some() {
            self.recheck(id);
        }
    }

    pub(in crate::router) fn abandon_frame(&mut self, budgets: &mut Budgets, id: LinkId) {
        let link = &mut self.slots[id];
        link.traffic.broken_frames += u64::from(link.inbox.in_frame());
        link.inbox.abandon_frame();
        budgets.set(id, Resource::Bytes, link.held());
    }

    /// Returns whether that is news.
    #[inline]
    pub(in crate::router) fn set_held_by_transport(&mut self, budgets: &mut Budgets, id: LinkId, size: usize) -> bool {
        let Some(link) = self.slots.get_mut(id).filter(|link| link.held_by_transport != size) else { return false };
        link.held_by_transport = size;
        budgets.set(id, Resource::Bytes, link.held());
        true
    }

    /// The system has taken so much of the link's output.
    pub(in crate::router) fn note_written(&mut self, budgets: &mut Budgets, id: LinkId, count: usize, now: Instant) {
        let Some(link) = self.slots.get_mut(id) else { return };
        link.traffic.bytes_out += count as u64;
        let from_outbox = link.pacer.as_mut().map_or(count, |pacer| pacer.consume(count));
        link.outbox.consume(from_outbox, &mut self.spares);
        budgets.set(id, Resource::Bytes, link.held());
        if self.drop_spares_at.is_none() && !self.spares.is_empty() {
            self.drop_spares_at = Some(now + SPARE_TIME);
        }

        if let Some(transit) = link.transit.as_mut().filter(|_| link.origin.is_line()) {
            transit.on_written(count, now);
            self.recheck(id);
        } else if link.origin.is_outgoing() && link.outbox.len() > 0 {
            // On a thin uplink our pings wait behind a backlog. That it moves shows that the peer is there.
            link.last_message = now;
        }
    }

    pub(in crate::router) fn drop_spares_at(&self) -> Option<Instant> {
        self.drop_spares_at
    }

    pub(in crate::router) fn drop_spares(&mut self) {
        self.spares = Spares::default();
        self.drop_spares_at = None;
    }

    #[inline]
    fn note_new_output(&mut self, id: LinkId) {
        if !std::mem::replace(&mut self.slots[id].has_new_output, true) {
            self.with_new_output.push(id);
        }
    }

    #[inline]
    pub(in crate::router) fn count_with_new_output(&self) -> usize {
        self.with_new_output.len()
    }

    pub(in crate::router) fn take_with_new_output(&mut self, into: &mut Vec<LinkId>) {
        for id in self.with_new_output.drain(..) {
            if let Some(link) = self.slots.get_mut(id) {
                link.has_new_output = false;
                into.push(id);
            }
        }
    }

    /// Call this whenever one of the link's deadlines may have come closer.
    pub(in crate::router) fn recheck(&mut self, id: LinkId) {
        if let Some(link) = self.slots.get_mut(id)
            && !std::mem::replace(&mut link.needs_recheck, true)
        {
            self.to_recheck.push(id);
        }
    }

    #[inline]
    pub(in crate::router) fn next_to_recheck(&mut self) -> Option<LinkId> {
        loop {
            let id = self.to_recheck.pop()?;
            if let Some(link) = self.slots.get_mut(id) {
                link.needs_recheck = false;
                return Some(id);
            }
        }
    }

    /// Ends the link's session once the message in hand has been dealt with. It is sent nothing more.
    pub(in crate::router) fn close_soon(&mut self, id: LinkId, reason: impl Into<String>) {
        if self.stop_sending(id) {
            self.close_after_answer(id, reason);
        }
    }

    /// Like [`close_soon`](Self::close_soon), but the message in hand still gets its answer.
    pub(in crate::router) fn close_after_answer(&mut self, id: LinkId, reason: impl Into<String>) {
        self.closing.push_back(Closing { link: id, reason: reason.into(), is_overflow: false });
    }

    /// For one of many. It is sent nothing more, and its session ends as a chore or when it next speaks.
    pub(in crate::router) fn close_later(&mut self, id: LinkId, reason: String) {
        if self.stop_sending(id) {
            self.closing_later.insert(id, reason);
        }
    }

    #[inline]
    pub(in crate::router) fn has_closing_later(&self) -> bool {
        !self.closing_later.is_empty()
    }

    /// Does nothing unless the link was to [close later](Self::close_later).
    pub(in crate::router) fn bring_closing_forward(&mut self, id: LinkId) {
        if let Some(reason) = self.closing_later.remove(&id) {
            self.close_after_answer(id, reason);
        }
    }

    pub(in crate::router) fn bring_a_closing_forward(&mut self) {
        if let Some((id, reason)) = self.closing_later.pop_first() {
            self.close_after_answer(id, reason);
        }
    }

    /// Returns whether the link was still being sent to.
    pub(in crate::router) fn stop_sending(&mut self, id: LinkId) -> bool {
        self.slots.get_mut(id).is_some_and(|link| !std::mem::replace(&mut link.is_closing, true))
    }

    #[inline]
    pub(in crate::router) fn has_closing(&self) -> bool {
        !self.closing.is_empty()
    }

    pub(in crate::router) fn next_closing(&mut self) -> Option<Closing> {
        self.closing.pop_front()
    }

    #[cfg(any(test, feature = "fuzzing"))]
    pub(in crate::router) fn check_invariants(&self, budgets: &Budgets, has_session: impl Fn(LinkId) -> bool) {
        for (id, link) in &self.slots {
            assert_eq!(budgets.of_link(id, Resource::Bytes), link.held(), "a link's bytes");
            assert_eq!(link.is_logged_in, has_session(id), "whether a link has logged in");
            assert_eq!(self.on_buses.contains(&id), link.origin.is_on_bus(), "the links on buses");
            assert!(!link.is_closing, "a link is left half closed");
        }
        assert_eq!(budgets.holders(Resource::Bytes).count(), self.slots.len(), "the links' accounts");
    }
}

#[test]
fn a_peer_that_lets_responses_pile_up_is_closed_once_and_its_bytes_are_refunded() {
    use crate::auth::Admission;
    use crate::router::origin::Listener;

    let (limits, now) = (Limits::default(), Instant::now());
    let (mut links, mut budgets) = (Links::new(&limits), Budgets::default());
    let origin = Origin::new(Listener::new("test".into(), Admission::Credentials).into(), None);
    let id = links.insert(&mut budgets, origin, &limits, now);
    (0..100).for_each(|_| links.enqueue(&mut budgets, id, &[0; 1022], &[]));
    assert_eq!(budgets.total(Resource::Bytes), 65 * 1024);
    assert!(links.next_closing().unwrap().is_overflow && links.next_closing().is_none());

    links.note_written(&mut budgets, id, 1024, now);
    assert_eq!((budgets.total(Resource::Bytes), links.remove(&mut budgets, id).len()), (64 * 1024, 64 * 1024));
    assert_eq!(budgets.total(Resource::Bytes), 0);
}
