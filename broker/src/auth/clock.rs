//! The wall clock, and how far to trust it.
//!
//! Tokens are judged by what the clock says. But the monotonic clock shows when it has been stepped,
//! and a step may be taken back. So until a step has held for a day of running time, a token is
//! expired for good only if it would be without the step too.

use std::time::{Duration, Instant};

/// A smaller difference between the two clocks is an ordinary correction.
const STEP_MS: u64 = 10_000;
/// A step that has held this long was no mistake.
const PROBATION: Duration = Duration::from_hours(24);
/// A clock that shows a time before 2010 has not been set.
const EARLIEST_MS: i64 = 1_262_304_000_000;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Now {
    /// For every time-out.
    pub(crate) monotonic: Instant,
    /// Unix milliseconds; only for the validity of tokens and for `.app:date`.
    pub(crate) wall_ms: i64,
}

impl Now {
    /// What the wall clock shows at `later` unless it is stepped.
    fn carried_to(self, later: Instant) -> i64 {
        self.wall_ms + (later - self.monotonic).as_millis() as i64
    }

    fn agrees_with(self, later: Self) -> bool {
        later.wall_ms.abs_diff(self.carried_to(later.monotonic)) <= STEP_MS
    }
}

pub(super) struct Clock {
    /// The latest reading that was believed.
    anchor: Now,
    /// The first reading after a step that is not believed yet.
    step: Option<Now>,
    judged: Now,
}

impl Clock {
    /// The time for which the broker was not running cannot be told from a step, and counts as one.
    pub(super) fn new(stored_ms: i64, now: Now) -> Self {
        let mut clock = Self { anchor: Now { wall_ms: stored_ms, ..now }, step: None, judged: now };
        clock.observe(now);
        clock
    }

    /// Returns whether the time to judge tokens by has been stepped since the last reading.
    pub(super) fn observe(&mut self, now: Now) -> bool {
        let before = self.judged;
        self.update(now);
        !before.agrees_with(self.judged)
    }

    fn update(&mut self, now: Now) {
        let has_anchor = self.anchor.wall_ms >= EARLIEST_MS;
        if has_anchor && now.wall_ms < EARLIEST_MS {
            // As after a power cut without a battery. It is at least as late as it was before.
            self.step = None;
            self.judged = Now { wall_ms: self.anchor.carried_to(now.monotonic), ..now };
            return;
        }

        let step = self.step.filter(|step| step.agrees_with(now)).unwrap_or(now);
        if !has_anchor || self.anchor.agrees_with(now) || now.monotonic >= step.monotonic + PROBATION {
            self.anchor = now;
            self.step = None;
        } else {
            self.step = Some(step);
        }
        self.judged = now;
    }

    /// Whether there is any idea of the time, from the clock or from the store.
    pub(super) fn is_set(&self) -> bool {
        self.judged.wall_ms >= EARLIEST_MS
    }

    /// The time to judge tokens by.
    pub(super) fn now_ms(&self) -> i64 {
        self.judged.wall_ms
    }

    pub(super) fn read_at(&self) -> Instant {
        self.judged.monotonic
    }

    /// What `now_ms` will be at that moment. For one in the past, it is what it is now.
    pub(super) fn ms_at(&self, moment: Instant) -> i64 {
        self.judged.carried_to(moment)
    }

    /// The time as it would be without a step that is still in doubt.
    pub(super) fn believed_ms(&self) -> i64 {
        self.anchor.carried_to(self.judged.monotonic)
    }

    /// What has expired by then has done so whether the step stays or is taken back.
    pub(super) fn certain_ms(&self) -> i64 {
        self.judged.wall_ms.min(self.believed_ms())
    }

    /// How far a step that is still in doubt has moved the clock.
    pub(super) fn doubted_ms(&self) -> i64 {
        self.judged.wall_ms - self.believed_ms()
    }
}

#[test]
fn a_step_is_believed_only_when_that_same_step_has_held_for_a_day() {
    const HOUR: i64 = 3_600_000;
    let start = Instant::now();
    let at = |hours: i64, step_hours: i64| Now {
        monotonic: start + Duration::from_hours(hours as u64),
        wall_ms: EARLIEST_MS + (100 + hours + step_hours) * HOUR,
    };
    let mut clock = Clock::new(at(0, 0).wall_ms, at(0, 0));
    for (hours, step, doubted) in [(1, 5, 5), (2, 0, 0), (3, 5, 5), (26, -7, -7), (49, -7, -7), (50, -7, 0)] {
        clock.observe(at(hours, step));
        assert_eq!((clock.now_ms(), clock.doubted_ms()), (at(hours, step).wall_ms, doubted * HOUR), "at {hours} h");
    }
}
