//! The controller's side of one stream, and when that wants a turn.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::time::Duration;

use super::super::frame::{FULL, FrameBytes, Group, NO_TURN, Window};
use super::Uid;
use super::burst::{Burst, MOST_FRAMES};

/// A station that is this far ahead of the reader is told to wait.
const MOST_UNREAD: usize = 16 * 1024;
/// From this many missed turns in a row, a station counts as silent.
const SILENT_AFTER: u32 = 5;
/// From this many, it shares its few turns with all like it. Until then, the dead do not delay it.
const UNRESPONSIVE_AFTER: u32 = 8;
/// Asking again for an awaited answer stops here; the ordinary round is then as good.
const LONGEST_FOLLOW_UP: Duration = Duration::from_millis(200);
/// Polling a quiet station more often than this would only cost processor time.
const LEAST_ROUND: Duration = Duration::from_millis(20);

/// What a frame from the station has moved.
#[derive(Debug)]
pub(super) struct Moved {
    pub(super) delivered: usize,
    pub(super) received: usize,
    /// The data in the frame, whether it was new or not.
    pub(super) carried: usize,
}

#[derive(Debug)]
pub(super) struct Link {
    pub(super) handle: u16,
    pub(super) uid: Uid,
    /// It has answered its Assign, and the owner knows of it.
    pub(super) confirmed: bool,
    segment: usize,
    window: Window,
    /// Only in version 2.
    burst: Option<Burst>,
    outgoing: VecDeque<u8>,
    incoming: VecDeque<u8>,
    /// It has sent data, and has had no frame since that says what arrived.
    is_owed_receipt: bool,
    /// The last frame that it had said FULL, so it sends nothing until it is polled.
    is_held_back: bool,
    /// It may have been in a collision.
    may_have_data: bool,
    joined_at: Duration,
    polled_at: Duration,
    /// The time between its last two chances to send.
    last_wait: Duration,
    heard_at: Duration,
    sent_data_at: Option<Duration>,
    misses: u32,
    first_miss_at: Duration,
    /// No turn before this.
    rests_until: Duration,
    /// Turns that it gets at once: one to acknowledge its data, and one for what waited behind that.
    turns_owed: u8,
    /// How long after its last turn it is asked again for the answer to data that it took.
    follow_up: Option<Duration>,
}

impl Link {
    pub(super) fn new(handle: u16, uid: Uid, version: u8, segment: usize, now: Duration) -> Self {
        Self {
            handle,
            uid,
            confirmed: false,
            segment,
            window: Window::default(),
            burst: (version > 1).then(Burst::default),
            outgoing: VecDeque::new(),
            incoming: VecDeque::new(),
            is_owed_receipt: false,
            is_held_back: false,
            may_have_data: false,
            joined_at: now,
            polled_at: now,
            last_wait: Duration::ZERO,
            heard_at: now,
            sent_data_at: None,
            misses: 0,
            first_miss_at: now,
            rests_until: now,
            turns_owed: 1,
            follow_up: None,
        }
    }

    pub(super) fn takes_invitations(&self) -> bool {
        self.burst.is_some()
    }

    pub(super) fn is_in(&self, group: Group) -> bool {
        self.takes_invitations() && group.contains(self.handle)
    }

    pub(super) fn joined_at(&self) -> Duration {
        self.joined_at
    }

    pub(super) fn polled_at(&self) -> Duration {
        self.polled_at
    }

    pub(super) fn heard_at(&self) -> Duration {
        self.heard_at
    }

    pub(super) fn rests_until(&self) -> Duration {
        self.rests_until
    }

    pub(super) fn misses(&self) -> u32 {
        self.misses
    }

    pub(super) fn is_silent(&self) -> bool {
        self.misses >= SILENT_AFTER
    }

    pub(super) fn is_unresponsive(&self) -> bool {
        self.misses >= UNRESPONSIVE_AFTER
    }

    pub(super) fn is_dead(&self, lease: Duration, now: Duration) -> bool {
        if !self.confirmed {
            return self.misses > 2;
        }
        // A quiet station of version 2 is seldom asked, so only the time since it failed to answer counts.
        let missing_since = if self.takes_invitations() { self.first_miss_at } else { self.heard_at };
        self.misses > 0 && now > missing_since + lease
    }

    /// Queues enough to fill the frames of a turn, and the next one. The rest waits with the owner,
    /// who knows what may be dropped.
    pub(super) fn write(&mut self, bytes: &[u8]) -> usize {
        let frames = if self.burst.is_some() { MOST_FRAMES } else { 1 };
        let room = ((frames + 1) * self.segment).saturating_sub(self.outgoing.len());
        self.outgoing.extend(bytes.iter().take(room));
        room.min(bytes.len())
    }

    pub(super) fn read(&mut self, most: usize) -> Vec<u8> {
        self.incoming.drain(..most.min(self.incoming.len())).collect()
    }

    fn is_full(&self) -> bool {
        self.incoming.len() >= MOST_UNREAD
    }

    /// When it wants a turn ahead of the round.
    pub(super) fn urgent_at(&self) -> Option<Duration> {
        let has_data = !self.outgoing.is_empty() && !self.window.peer_is_full;
        let delay = if has_data || self.turns_owed > 0 { Some(Duration::ZERO) } else { self.follow_up };
        Some(self.polled_at + delay.filter(|_| !self.is_silent())?)
    }

    pub(super) fn ask_for_data(&mut self) {
        self.may_have_data = true;
    }

    pub(super) fn may_have_data(&self) -> bool {
        self.may_have_data
    }

    /// When it was last known to have nothing to send, given the time of the last silent invitation.
    pub(super) fn asked_at(&self, silent_at: Duration) -> Duration {
        if self.takes_invitations() { self.polled_at.max(silent_at) } else { self.polled_at }
    }

    /// When the round has to poll it. `None` if invitations serve it, but for its lease.
    pub(super) fn round_at(&self) -> Option<Duration> {
        if self.may_have_data {
            return Some(self.polled_at);
        }
        let is_stopped = self.misses > 0 || self.is_held_back || self.window.peer_is_full;
        (!self.takes_invitations() || is_stopped).then_some(self.polled_at + LEAST_ROUND)
    }

    /// When to poll it for its lease. Each handle has its own place in the `period`, so that these
    /// polls never bunch up and keep the others waiting.
    pub(super) fn renewal_at(&self, period: Duration) -> Duration {
        const GOLDEN_RATIO: u16 = 40_503;
        let period = period.as_micros().max(1) as u64;
        let place = (period * u64::from(self.handle.wrapping_mul(GOLDEN_RATIO))) >> 16;
        let past_its_place = (self.polled_at.as_micros() as u64 + period - place) % period;
        self.polled_at + Duration::from_micros(period - past_its_place)
    }

    pub(super) fn longest_wait(&self, silent_at: Duration, now: Duration) -> Duration {
        self.last_wait.max(now.saturating_sub(self.asked_at(silent_at)))
    }

    /// Whether the next Invite has to name it: to acknowledge its data, or to hold it back.
    pub(super) fn needs_receipt(&self) -> bool {
        let must_be_held_back = self.turns_owed > 0 && !self.is_held_back && self.confirmed;
        self.takes_invitations() && (self.is_owed_receipt || must_be_held_back)
    }

    /// A station that is about to be polled is held back, so that it cannot crowd the others out.
    pub(super) fn receipt(&mut self) -> u16 {
        self.header(self.is_full() || self.turns_owed > 0)
    }

    fn header(&mut self, holds_back: bool) -> u16 {
        self.is_owed_receipt = false;
        self.is_held_back = holds_back;
        self.window.bits | if holds_back { FULL } else { 0 } | self.handle
    }

    /// The next frame for it, and whether that asks for an answer.
    pub(super) fn next_frame(&mut self, silent_at: Duration, now: Duration) -> (Vec<u8>, bool) {
        self.last_wait = now.saturating_sub(self.asked_at(silent_at));
        self.polled_at = now;
        self.may_have_data = false;

        let header = self.header(self.is_full());
        let waiting = self.outgoing.make_contiguous();
        let Some(burst) = &mut self.burst else {
            let length = self.window.next_length(waiting.len(), self.segment);
            return (FrameBytes::new(header, waiting.get(..length).unwrap_or_default()).collect(), true);
        };
        let sendable = if self.window.peer_is_full { 0 } else { waiting.len() };
        let Some((count, part)) = burst.next_frame(sendable, self.segment) else {
            return (FrameBytes::new(header, &[]).collect(), true);
        };
        let mut frame = FrameBytes::new(header, waiting.get(part).unwrap_or_default());
        frame.byte(count);
        (frame.collect(), count & NO_TURN == 0)
    }

    /// Takes a frame from the station. `None` if it lacks the count byte.
    pub(super) fn take_frame(&mut self, header: u16, mut data: &[u8], is_polled: bool) -> Option<Moved> {
        let mut delivered = self.window.acknowledge(header);
        if let Some(burst) = &mut self.burst {
            delivered = burst.acknowledge(*data.split_off_first()?);
            if is_polled {
                burst.end_turn();
            }
        }
        self.outgoing.drain(..delivered);

        let is_new = !data.is_empty() && !self.is_full() && self.window.accept(header);
        let received = if is_new { data } else { &[] };
        self.incoming.extend(received);
        self.is_owed_receipt |= !data.is_empty();
        Some(Moved { delivered, received: received.len(), carried: data.len() })
    }

    /// Plans its next turns. A station that has sent data before within `a_moment` has more to come.
    pub(super) fn note_answer(&mut self, moved: &Moved, is_full_frame: bool, a_moment: Duration, now: Duration) {
        let brought_data = moved.carried > 0 && !self.is_full();
        let is_in_dialogue = self.follow_up.is_some() || self.turns_owed > 0 || moved.delivered > 0;
        let is_busy = is_full_frame || self.sent_data_at.is_some_and(|at| now < at + a_moment);
        let expects_more = !self.takes_invitations() || is_in_dialogue || is_busy;
        self.turns_owed = if brought_data && expects_more { 2 } else { self.turns_owed.saturating_sub(1) };
        if brought_data {
            self.sent_data_at = Some(now);
        }

        self.follow_up = if moved.delivered > 0 || !self.confirmed {
            Some(Duration::ZERO)
        } else {
            self.later_follow_up(now).filter(|_| !brought_data)
        };
        self.misses = 0;
        self.heard_at = now;
        self.rests_until = now;
    }

    fn later_follow_up(&self, now: Duration) -> Option<Duration> {
        let delay = self.follow_up?;
        let later = (2 * delay).max(now.saturating_sub(self.polled_at));
        // In version 2, an answer that takes longer comes by invitation.
        let goes_on = if self.takes_invitations() { delay.is_zero() } else { later < LONGEST_FOLLOW_UP };
        goes_on.then_some(later)
    }

    /// A damaged frame is repeated at once; a station that is busy gets more and more time.
    pub(super) fn note_miss(&mut self, turn: Duration, now: Duration) {
        if self.misses == 0 {
            self.first_miss_at = now;
        }
        self.misses += 1;
        self.rests_until = now + turn * (self.misses.min(SILENT_AFTER + 1) - 1).pow(2);
        self.burst.iter_mut().for_each(Burst::end_turn);
    }
}
