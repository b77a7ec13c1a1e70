//! The wall clock by which the times in the file were written. When it is stepped, they have to be written anew.

use std::time::{Duration, Instant};

use crate::services::host::Clocks;

/// The clock is looked at so soon after a write or a step, and then after pauses that double.
const FIRST_PAUSE: Duration = Duration::from_secs(3);
const LONGEST_PAUSE: Duration = Duration::from_mins(1);
const LEAST_STEP_MS: u64 = 10_000;

pub(super) struct WrittenClock {
    wall_at_boot_ms: i64,
    next_look: Instant,
    pause: Duration,
    /// The last look has found it stepped.
    was_stepped: bool,
}

fn wall_at_boot_ms(clocks: Clocks) -> i64 {
    clocks.wall_ms - clocks.since_boot_ms
}

impl WrittenClock {
    pub(super) fn new(clocks: Clocks) -> Self {
        let next_look = clocks.monotonic + FIRST_PAUSE;
        Self { wall_at_boot_ms: wall_at_boot_ms(clocks), next_look, pause: FIRST_PAUSE, was_stepped: false }
    }

    pub(super) fn next_look(&self) -> Instant {
        self.next_look
    }

    pub(super) fn differs_from(&self, clocks: Clocks) -> bool {
        self.wall_at_boot_ms.abs_diff(wall_at_boot_ms(clocks)) > LEAST_STEP_MS
    }

    /// Looks if that is due. A step counts only at the second look, as a clock may be wrong for just a moment.
    pub(super) fn has_lasting_step(&mut self, clocks: Clocks) -> bool {
        if clocks.monotonic < self.next_look {
            return false;
        }
        let is_stepped = self.differs_from(clocks);
        let is_lasting = is_stepped && self.was_stepped;
        self.was_stepped = is_stepped;
        self.pause = if is_stepped { FIRST_PAUSE } else { LONGEST_PAUSE.min(2 * self.pause) };
        self.next_look = clocks.monotonic + self.pause;
        is_lasting
    }
}
