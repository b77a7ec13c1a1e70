//! The state of the session with the broker, and its one timer.

/// Longer than the two seconds for which a broker may probe the old holder of the mount point.
pub(crate) const ANSWER_MILLIS: u32 = 5000;
/// A dead broker is given up after this many quarters of the idle time-out with nothing heard.
const SILENT_QUARTERS: u8 = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Phase {
    /// Block framing only: the application has to connect anew.
    Closed,
    /// The login starts when the timer runs out.
    Waiting,
    /// The broker has reset the session, so `hello` goes out with no reset of our own: two peers
    /// that answer a reset with a reset never stop.
    Invited,
    AwaitingNonce,
    AwaitingLogin,
    Online,
}

/// What the end of a quarter of the idle time-out calls for.
pub(crate) enum Pulse {
    Fine,
    Ping,
    Dead,
}

pub(crate) struct Session {
    pub(crate) phase: Phase,
    /// Milliseconds left. Counting down makes the wrap of the caller's clock harmless.
    pub(crate) timer: u32,
    /// The ID of the `hello` or `login` that waits for its answer.
    pub(crate) awaited: u32,
    pub(crate) sent: bool,
    pub(crate) heard: bool,
    /// The link is moving bytes that the awaited answer has to wait for.
    pub(crate) link_is_busy: bool,
    /// The kept token was refused last time, so the configured credentials get a turn.
    pub(crate) skip_token: bool,
    silent_quarters: u8,
    failures: u8,
    refused: bool,
    last_id: u32,
    random: u32,
}

impl Session {
    pub(crate) fn new(seed: u32) -> Self {
        Self {
            phase: Phase::Waiting,
            timer: 0,
            awaited: 0,
            sent: false,
            heard: false,
            link_is_busy: false,
            skip_token: false,
            silent_quarters: 0,
            failures: 0,
            refused: false,
            last_id: 0,
            random: seed,
        }
    }

    pub(crate) fn next_id(&mut self) -> u32 {
        // Some brokers keep request IDs in 32 signed bits.
        self.last_id = (self.last_id & 0x3fff_ffff) + 1;
        self.last_id
    }

    pub(crate) fn enter(&mut self, phase: Phase, timer: u32) {
        (self.phase, self.timer) = (phase, timer);
    }

    pub(crate) fn is_logging_in(&self) -> bool {
        matches!(self.phase, Phase::AwaitingNonce | Phase::AwaitingLogin)
    }

    /// Some output has left. A ping may still wait behind the rest.
    pub(crate) fn note_sending(&mut self, has_more: bool) {
        self.link_is_busy = has_more || self.is_logging_in();
        if self.phase == Phase::AwaitingLogin {
            self.timer = ANSWER_MILLIS;
        }
    }

    /// On a slow line `hello` and `login` take seconds to send, which do not count against the broker.
    pub(crate) fn elapse(&mut self, millis: u32) {
        if millis > 0 && self.is_logging_in() && core::mem::take(&mut self.link_is_busy) {
            return;
        }
        self.timer = self.timer.saturating_sub(millis);
    }

    /// Milliseconds until the session needs the time again.
    pub(crate) fn sleep(&self) -> u32 {
        // The time up to the next reading of the clock will not count, so that has to come soon.
        if self.is_logging_in() && self.link_is_busy { 1 } else { self.timer }
    }

    pub(crate) fn go_online(&mut self, idle_millis: u32) {
        (self.failures, self.refused, self.silent_quarters, self.skip_token) = (0, false, 0, false);
        (self.sent, self.heard) = (false, true);
        self.enter(Phase::Online, idle_millis / 4);
    }

    pub(crate) fn note_refusal(&mut self) {
        self.refused = true;
    }

    /// A pause that grows with each use: from 1 or 2 seconds to between 2 and 4, or between 16 and
    /// 32 once a broker has said no. Jitter keeps a fleet from retrying in step.
    pub(crate) fn back_off(&mut self, entropy: u32) -> u32 {
        let least = 1024 << self.failures.min(if self.refused { 4 } else { 1 });
        self.failures = self.failures.saturating_add(1);
        self.random = (self.random ^ entropy).wrapping_mul(0x9e37_79b1).wrapping_add(1);
        least + (self.random >> 16 & (least - 1))
    }

    /// Sending proves nothing about the line, so only what was heard keeps the session alive.
    pub(crate) fn end_quarter(&mut self, idle_millis: u32) -> Pulse {
        let is_excused = core::mem::take(&mut self.link_is_busy);
        self.silent_quarters = if self.heard { 0 } else { self.silent_quarters + u8::from(!is_excused) };
        let traffic_both_ways = self.sent && self.heard;
        (self.sent, self.heard, self.timer) = (false, false, idle_millis / 4);
        match self.silent_quarters {
            SILENT_QUARTERS.. => Pulse::Dead,
            _ if traffic_both_ways => Pulse::Fine,
            _ => Pulse::Ping,
        }
    }
}
