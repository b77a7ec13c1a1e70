//! How many stations to invite at once, and how often.
//!
//! At level `k` each unlinked station answers with a chance of one in 2^k. A garbled answer raises
//! the level and silence lowers it, so it settles where about one station answers.

use core::time::Duration;

const HIGHEST_LEVEL: u8 = 12;
/// So many probes in a row that link nobody, on a bus that is not silent, are a fault.
const FRUITLESS: u32 = 48;
const LEAST_PERIOD: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    Silence,
    Garbled,
    Found,
}

#[derive(Debug, Default)]
pub(super) struct Search {
    level: u8,
    /// Stations are known to be waiting.
    active: bool,
    fruitless: u32,
    idle_probes: u8,
    /// The level of the probe that is out.
    asked: u8,
    pub(super) probed_at: Duration,
    cost: Duration,
}

impl Search {
    pub(super) fn is_stuck(&self) -> bool {
        self.fruitless >= FRUITLESS
    }

    /// Whether stations are known to be waiting, and get in.
    pub(super) fn is_finding(&self) -> bool {
        self.active && !self.is_stuck()
    }

    /// Probing takes at most a thirtieth of a quiet bus, less of a busy one, and a third of an empty one.
    pub(super) fn due_at(&self, has_links: bool, is_busy: bool) -> Duration {
        let period = match (self.is_finding(), has_links) {
            (true, _) => Duration::ZERO,
            (false, false) => 3 * self.cost,
            (false, true) => (30 * self.cost).max(LEAST_PERIOD) * if is_busy { 3 } else { 1 },
        };
        self.probed_at + period
    }

    pub(super) fn next_level(&mut self, now: Duration) -> u8 {
        self.idle_probes = self.idle_probes.wrapping_add((!self.active).into());
        // Drivers that fight can cancel out, so silence at level 0 does not prove that nobody waits.
        let looks_deeper = !self.active && self.idle_probes.is_multiple_of(4);
        (self.asked, self.probed_at) = (if looks_deeper { 1 + self.idle_probes / 4 % 7 } else { self.level }, now);
        self.asked
    }

    pub(super) fn note_joined(&mut self) {
        self.fruitless = 0;
    }

    /// How long a probe that nobody answers can take.
    pub(super) fn set_cost(&mut self, cost: Duration) {
        self.cost = cost;
    }

    pub(super) fn note(&mut self, outcome: Outcome) {
        self.active = outcome != Outcome::Silence || (self.active && self.asked > 0);
        self.fruitless = if self.active { self.fruitless.saturating_add(1) } else { 0 };
        self.level = match outcome {
            Outcome::Silence => self.level.saturating_sub(1),
            Outcome::Garbled => HIGHEST_LEVEL.min(self.asked + 1),
            Outcome::Found => self.asked,
        };
    }
}
