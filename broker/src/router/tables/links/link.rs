//! One connection or line. The rest of the router can read it, and changes it through `Links`.

use std::time::{Duration, Instant};

use super::inbox::Inbox;
use super::outbox::Outbox;
use super::pacer::{Moment, Pacer};
use super::reserve::Reserve;
use super::traffic::Traffic;
use super::transit::Transit;
use crate::config::Limits;
use crate::router::message::CallKey;
use crate::router::origin::Origin;
use crate::url::Framing;

/// Room for a few messages, however slow the line.
const LEAST_LINE_BUDGET: usize = 512;
/// A service is told of all mounts at once.
const LEAST_SERVICE_BUDGET: usize = 8 << 20;
/// News and responses can fill a service's queue so far beyond its budget, however low the limits of peers are.
const MAX_SERVICE_EXCESS: usize = 32 << 20;
/// A frame whose bytes are further apart than this is not moving.
const PAUSE_IN_A_FRAME: Duration = Duration::from_secs(1);
/// A frame may take this many times as long as its payload would at the full speed of its line.
const SLOWEST_FRAME: u32 = 3;

pub(in crate::router) struct Link {
    pub(super) origin: Origin,
    /// Counts the sessions on this link, so that a late answer cannot reach the next one.
    pub(super) epoch: u32,
    pub(super) inbox: Inbox,
    pub(super) outbox: Outbox,
    /// On a serial line or a bus.
    pub(super) transit: Option<Box<Transit>>,
    /// On a serial line that has a session. It says how much of the outbox may be written.
    pub(super) pacer: Option<Box<Pacer>>,
    /// For a service that has been behind.
    pub(super) reserve: Option<Box<Reserve>>,
    pub(super) traffic: Traffic,
    pub(super) last_byte: Instant,
    pub(super) last_message: Instant,
    /// No login before this; it outlasts a reset.
    pub(super) retry_at: Option<Instant>,
    pub(super) held_by_transport: usize,
    pub(super) held_by_mount: usize,
    pub(super) is_logged_in: bool,
    pub(super) has_new_output: bool,
    pub(super) needs_recheck: bool,
    /// Nothing more is queued for it.
    pub(super) is_closing: bool,
}

impl Link {
    pub(super) fn new(origin: Origin, limits: &Limits, now: Instant) -> Self {
        let (framing, speed) = (origin.listener.framing, origin.listener.line_bytes_per_second);
        let line_budget = |speed| LEAST_LINE_BUDGET.max((speed as f64 * limits.line_queue_time.as_secs_f64()) as usize);
        let budget = limits.queue_size.max(if origin.service().is_some() { LEAST_SERVICE_BUDGET } else { 0 });
        Self {
            origin,
            epoch: 0,
            inbox: Inbox::new(framing),
            outbox: Outbox::new(framing, speed.map_or(budget, line_budget)),
            transit: speed.map(|speed| Box::new(Transit::new(speed, now))),
            pacer: None,
            reserve: None,
            traffic: Traffic::default(),
            last_byte: now,
            last_message: now,
            retry_at: None,
            held_by_transport: 0,
            held_by_mount: 0,
            is_logged_in: false,
            has_new_output: false,
            needs_recheck: false,
            is_closing: false,
        }
    }

    #[inline]
    pub(in crate::router) fn origin(&self) -> &Origin {
        &self.origin
    }

    pub(in crate::router) fn epoch(&self) -> u32 {
        self.epoch
    }

    pub(in crate::router) fn traffic(&self) -> &Traffic {
        &self.traffic
    }

    pub(in crate::router) fn last_byte(&self) -> Instant {
        self.last_byte
    }

    pub(in crate::router) fn last_message(&self) -> Instant {
        self.last_message
    }

    pub(in crate::router) fn retry_at(&self) -> Option<Instant> {
        self.retry_at
    }

    pub(in crate::router) fn pacer(&self) -> Option<&Pacer> {
        self.pacer.as_deref()
    }

    #[inline]
    pub(in crate::router) fn transit(&self) -> Option<&Transit> {
        self.transit.as_deref()
    }

    pub(in crate::router) fn is_in_frame(&self) -> bool {
        self.inbox.in_frame()
    }

    /// How much of the message that is arriving is here already.
    #[inline]
    pub(in crate::router) fn partial_input(&self) -> usize {
        self.inbox.held() + self.held_by_transport
    }

    /// The call that the unfinished frame answers, if enough of it is here to tell.
    pub(in crate::router) fn arriving_response(&self) -> Option<CallKey> {
        self.inbox.arriving_response()
    }

    /// The first of the bytes that the system can be given now.
    #[inline]
    pub(in crate::router) fn output(&self) -> &[u8] {
        let front = self.outbox.front();
        self.pacer.as_ref().map_or(front, |pacer| pacer.output(front))
    }

    /// All bytes that the system can be given now.
    #[inline]
    pub(in crate::router) fn output_slices(&self) -> impl Iterator<Item = &[u8]> {
        let first = Some(self.output()).filter(|first| !first.is_empty());
        first.into_iter().chain(self.outbox.slices().skip(1))
    }

    /// What waits to be sent, the collapsed signals included.
    pub(in crate::router) fn queued_bytes(&self) -> usize {
        self.outbox.held()
    }

    /// How much can be queued before the peer counts as slow.
    #[inline]
    pub(in crate::router) fn room(&self) -> usize {
        self.outbox.room()
    }

    /// How far its queue is past its budget.
    pub(in crate::router) fn excess(&self) -> usize {
        self.outbox.len().saturating_sub(self.outbox.budget())
    }

    /// Where the bytes that are queued so far end, among all that the link was ever sent.
    #[inline]
    pub(in crate::router) fn queued_position(&self) -> u64 {
        self.outbox.end_position()
    }

    pub(in crate::router) fn written_position(&self) -> u64 {
        self.outbox.consumed()
    }

    /// Whether frames that were made for several links can be queued for this one as they are.
    #[inline]
    pub(in crate::router) fn takes_shared_frames(&self) -> bool {
        self.origin.listener.framing == Framing::Block && !self.is_closing
    }

    #[inline]
    #[cold]
    pub(super) fn is_service_within_its_limit(&self) -> bool {
        self.origin.service().is_some() && self.excess() <= MAX_SERVICE_EXCESS
    }

    pub(super) fn held(&self) -> usize {
        self.partial_input() + self.outbox.held() + self.held_by_mount
    }

    pub(super) fn moment(&self, now: Instant) -> Moment {
        Moment { now, damaged_frames: self.traffic.damaged_frames(), good_frames: self.traffic.frames_in }
    }

    /// What the speed of a line or a bus adds to the wait for the answer to a request queued now.
    pub(in crate::router) fn exchange_time(&self, now: Instant) -> Duration {
        self.transit().map_or(Duration::ZERO, |transit| transit.exchange_time(self.outbox.len(), now))
    }

    /// How long `bytes` take on a line or a bus.
    pub(in crate::router) fn time_of(&self, bytes: usize) -> Duration {
        self.transit().map_or(Duration::ZERO, |transit| transit.time_of(bytes))
    }

    /// Moves a deadline for an answer past the wait for a turn on a bus, and past a frame that has
    /// begun in time and is still arriving.
    pub(in crate::router) fn allow_for_line(&self, deadline: Instant) -> Instant {
        let Some(transit) = self.transit() else { return deadline };
        let deadline = deadline + transit.turn_time();
        let Some(began_at) = transit.frame_began_at().filter(|&at| at <= deadline && self.inbox.in_frame()) else {
            return deadline;
        };
        let mut moving_until = self.last_byte;
        if self.origin.is_line() {
            // Noise after a stray start byte looks like a frame too, but one that hardly grows.
            moving_until = moving_until.min(began_at + transit.time_of(self.inbox.size_so_far()) * SLOWEST_FRAME);
        }
        deadline.max(moving_until + PAUSE_IN_A_FRAME + transit.turn_time())
    }

    /// When the pacer wants to ping.
    pub(in crate::router) fn pacer_deadline(&self) -> Option<Instant> {
        self.pacer()?.deadline(self.transit()?.sent_until(), self.traffic.frames_in)
    }
}
