//! The controller's side of one stream, and when that wants a turn.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::time::Duration;

use super::super::frame::{FULL, FrameBytes, Window};
use super::Uid;

/// A station that is this far ahead of the reader is told to wait.
const MOST_UNREAD: usize = 16 * 1024;
/// From this many missed turns in a row, a station counts as silent.
const SILENT_AFTER: u32 = 5;
/// From this many, it shares its few turns with all like it. Until then, the dead do not delay it.
const UNRESPONSIVE_AFTER: u32 = 8;
/// Asking again for an awaited answer stops here; the ordinary round is then as good.
const LONGEST_FOLLOW_UP: Duration = Duration::from_millis(200);

#[derive(Debug)]
pub(super) struct Link {
    pub(super) handle: u16,
    pub(super) uid: Uid,
    pub(super) segment: usize,
    pub(super) window: Window,
    pub(super) outgoing: VecDeque<u8>,
    pub(super) incoming: VecDeque<u8>,
    /// It has answered its Assign, and the owner knows of it.
    pub(super) confirmed: bool,
    pub(super) joined_at: Duration,
    pub(super) polled_at: Duration,
    /// The time between its last two turns.
    last_wait: Duration,
    pub(super) heard_at: Duration,
    pub(super) misses: u32,
    /// No turn before this.
    pub(super) rests_until: Duration,
    /// Turns that it gets at once: one to acknowledge its data, and one for what waited behind that.
    turns_owed: u8,
    /// How long after its last turn it is asked again for the answer to data that it took.
    follow_up: Option<Duration>,
}

impl Link {
    pub(super) fn new(handle: u16, uid: Uid, segment: usize, now: Duration) -> Self {
        Self {
            handle,
            uid,
            segment,
            window: Window::default(),
            outgoing: VecDeque::new(),
            incoming: VecDeque::new(),
            confirmed: false,
            joined_at: now,
            polled_at: now,
            last_wait: Duration::ZERO,
            heard_at: now,
            misses: 0,
            rests_until: now,
            turns_owed: 1,
            follow_up: None,
        }
    }

    pub(super) fn is_silent(&self) -> bool {
        self.misses >= SILENT_AFTER
    }

    pub(super) fn is_unresponsive(&self) -> bool {
        self.misses >= UNRESPONSIVE_AFTER
    }

    /// Enough to fill the next frame while one is on its way. The rest waits with the owner, who
    /// knows what may be dropped.
    pub(super) fn room(&self) -> usize {
        (2 * self.segment).saturating_sub(self.outgoing.len())
    }

    pub(super) fn is_full(&self) -> bool {
        self.incoming.len() >= MOST_UNREAD
    }

    /// When it wants a turn ahead of the round.
    pub(super) fn urgent_at(&self) -> Option<Duration> {
        let has_data = !self.outgoing.is_empty() && !self.window.peer_is_full;
        let delay = if has_data || self.turns_owed > 0 { Some(Duration::ZERO) } else { self.follow_up };
        Some(self.polled_at + delay.filter(|_| !self.is_silent())?)
    }

    pub(super) fn longest_wait(&self, now: Duration) -> Duration {
        self.last_wait.max(now.saturating_sub(self.polled_at))
    }

    pub(super) fn poll_frame(&mut self, now: Duration) -> Vec<u8> {
        self.last_wait = now.saturating_sub(self.polled_at);
        self.polled_at = now;

        let length = self.window.next_length(self.outgoing.len(), self.segment);
        let header = self.window.bits | if self.is_full() { FULL } else { 0 } | self.handle;
        FrameBytes::new(header, self.outgoing.make_contiguous().get(..length).unwrap_or_default()).collect()
    }

    pub(super) fn note_answer(&mut self, brought_data: bool, took_data: bool, turn: Duration, now: Duration) {
        self.turns_owed = if brought_data { 2 } else { self.turns_owed.saturating_sub(1) };
        self.follow_up = if took_data || !self.confirmed {
            Some(Duration::ZERO)
        } else {
            let later = self.follow_up.map(|delay| (2 * delay).max(turn));
            later.filter(|&delay| delay < LONGEST_FOLLOW_UP && !brought_data)
        };
        (self.misses, self.heard_at, self.rests_until) = (0, now, now);
    }

    /// A damaged frame is repeated at once; a station that is busy gets more and more time.
    pub(super) fn note_miss(&mut self, turn: Duration, now: Duration) {
        self.misses += 1;
        self.rests_until = now + turn * (self.misses.min(SILENT_AFTER + 1) - 1).pow(2);
    }
}
