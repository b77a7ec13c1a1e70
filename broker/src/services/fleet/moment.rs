//! When something happened, in a form that a wrong or stepped wall clock does not spoil.

use crate::services::host::Clocks;

/// Earlier runs come first in the order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Moment {
    /// What the wall clock said in an earlier run of the broker.
    EarlierRun {
        wall_ms: i64,
    },
    ThisRun {
        since_boot_ms: i64,
    },
}

/// The present, with the start of this run.
#[derive(Clone, Copy)]
pub(super) struct Now {
    pub(super) clocks: Clocks,
    pub(super) started_since_boot_ms: i64,
}

impl Now {
    pub(super) fn moment(self) -> Moment {
        Moment::ThisRun { since_boot_ms: self.clocks.since_boot_ms }
    }

    pub(super) fn start_of_run(self) -> Moment {
        Moment::ThisRun { since_boot_ms: self.started_since_boot_ms }
    }
}

impl Moment {
    /// `None` if the clocks of the two runs cannot be compared, as one of them is not set or is behind the other.
    pub(super) fn known_age_ms(self, now: Now) -> Option<i64> {
        match self {
            Self::ThisRun { since_boot_ms } => Some(now.clocks.since_boot_ms - since_boot_ms),
            Self::EarlierRun { wall_ms } => {
                let is_plausible = (Clocks::EARLIEST_PLAUSIBLE_MS..=now.clocks.wall_ms).contains(&wall_ms);
                is_plausible.then(|| now.clocks.wall_ms - wall_ms)
            }
        }
    }

    /// What happened in an earlier run is at least as old as this run.
    pub(super) fn age_ms(self, now: Now) -> i64 {
        let of_this_run = now.clocks.since_boot_ms - now.started_since_boot_ms;
        self.known_age_ms(now).unwrap_or(of_this_run)
    }

    /// By the wall clock as it is set now.
    pub(super) fn wall_ms(self, now: Now) -> i64 {
        match self {
            Self::EarlierRun { wall_ms } => wall_ms,
            Self::ThisRun { .. } => now.clocks.wall_ms - self.age_ms(now),
        }
    }

    pub(super) fn is_of_this_run(self) -> bool {
        matches!(self, Self::ThisRun { .. })
    }
}
