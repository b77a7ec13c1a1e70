//! How far a serial line or a bus has got with its bytes, so that no time-out fires while it is
//! still moving those that are waited for.
//!
//! A position is the count of all bytes that were queued for the link up to that point.

use std::time::{Duration, Instant};

/// A ping and its answer.
const EXCHANGE_SIZE: usize = 64;
/// A request and its answer can take this many turns on a bus.
const TURNS_OF_AN_EXCHANGE: u32 = 4;
/// How often the callers that wait behind a slow line are told that it is moving.
pub(in crate::router) const PROGRESS_PERIOD: Duration = Duration::from_secs(1);

pub(in crate::router) struct Transit {
    byte_time: Duration,
    /// When the bytes that the system has taken will have left a serial line.
    sent_until: Instant,
    /// How long a device on a bus waits for its turn.
    round: Duration,
    /// When the frame that is arriving began, and how many frames had ended before it.
    frame: Option<(Instant, u64)>,
    check_at: Option<Instant>,
    delivered_at_last_check: u64,
    /// The position of the earliest call that was answered since the last check.
    earliest_answered: Option<u64>,
    /// When the line was last seen to move, and the position from which on calls gained by that.
    progress: Option<(Instant, u64)>,
}

impl Transit {
    pub(in crate::router) fn new(bytes_per_second: usize, now: Instant) -> Self {
        Self {
            byte_time: Duration::from_secs(1) / bytes_per_second.max(1) as u32,
            sent_until: now,
            round: Duration::ZERO,
            frame: None,
            check_at: None,
            delivered_at_last_check: 0,
            earliest_answered: None,
            progress: None,
        }
    }

    pub(in crate::router) fn byte_time(&self) -> Duration {
        self.byte_time
    }

    pub(in crate::router) fn sent_until(&self) -> Instant {
        self.sent_until
    }

    pub(in crate::router) fn time_of(&self, bytes: usize) -> Duration {
        self.byte_time.saturating_mul(bytes.try_into().unwrap_or(u32::MAX))
    }

    pub(in crate::router) fn set_round(&mut self, round: Duration) {
        self.round = round;
    }

    /// What waiting for turns adds to an exchange. It is zero on a serial line.
    pub(in crate::router) fn turn_time(&self) -> Duration {
        self.round * TURNS_OF_AN_EXCHANGE
    }

    /// How long a short request that is queued now, behind `queued` bytes, takes to be answered.
    pub(in crate::router) fn exchange_time(&self, queued: usize, now: Instant) -> Duration {
        self.sent_until.saturating_duration_since(now) + self.time_of(queued + EXCHANGE_SIZE) + self.turn_time()
    }

    pub(in crate::router) fn on_written(&mut self, count: usize, now: Instant) {
        self.sent_until = self.sent_until.max(now) + self.time_of(count);
    }

    /// At most `bytes` are still on their way. USB serial is far faster than its nominal baud rate.
    pub(in crate::router) fn limit_unsent(&mut self, bytes: usize, now: Instant) {
        self.sent_until = self.sent_until.min(now + self.time_of(bytes));
    }

    /// The position up to which bytes have arrived, given the one up to which the system has them.
    pub(in crate::router) fn delivered(&self, written: u64, now: Instant) -> u64 {
        let unsent = self.sent_until.saturating_duration_since(now).div_duration_f64(self.byte_time);
        written.saturating_sub(unsent.ceil() as u64)
    }

    /// Input has been read that ends within a frame.
    pub(in crate::router) fn on_partial_frame(&mut self, frames_ended: u64, now: Instant) {
        if self.frame.is_none_or(|(_, ended_before)| ended_before != frames_ended) {
            self.frame = Some((now, frames_ended));
        }
    }

    /// When the last frame began that did not arrive all at once.
    pub(in crate::router) fn frame_began_at(&self) -> Option<Instant> {
        self.frame.map(|(at, _)| at)
    }

    /// The call at `position` is being answered, so every later one has come closer to its answer.
    pub(in crate::router) fn on_answer(&mut self, position: u64) {
        self.earliest_answered = Some(self.earliest_answered.map_or(position, |earlier| earlier.min(position)));
    }

    pub(in crate::router) fn check_at(&self) -> Option<Instant> {
        self.check_at
    }

    pub(in crate::router) fn start_checking(&mut self, now: Instant) {
        self.check_at.get_or_insert(now + PROGRESS_PERIOD);
    }

    /// Finds out whether the line has moved since the last check.
    pub(in crate::router) fn check(&mut self, written: u64, now: Instant) {
        let delivered = self.delivered(written, now);
        let before = std::mem::replace(&mut self.delivered_at_last_check, delivered);
        let first_moved = (delivered > before).then_some(before + 1);
        if let Some(position) = first_moved.into_iter().chain(self.earliest_answered.take()).min() {
            self.progress = Some((now, position));
        }
        self.check_at = None;
    }

    /// Whether the line has lately moved bytes that the call at `position` waits for.
    pub(in crate::router) fn is_moving_for(&self, position: u64, now: Instant) -> bool {
        self.progress.is_some_and(|(at, from)| position >= from && now < at + PROGRESS_PERIOD + self.turn_time())
    }
}
