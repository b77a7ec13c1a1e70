//! How much later than the wire allows answers really come: the adapter, the system and the device together.
//!
//! A poll waits for as long as the configured latency, since giving up early would blame a device.
//! A frame to everybody is often met with silence, so it waits only as long as answers have lately taken.

use core::time::Duration;

/// A longest lag is remembered for between one and two times this many answers.
const PERIOD: u32 = 64;
/// An adapter that hands bytes over in clumps is quick now and then, so one answer proves nothing.
const LEAST_SAMPLES: u32 = 8;

#[derive(Debug, Default)]
pub(super) struct Lag {
    samples: u32,
    longest_now: Duration,
    longest_before: Option<Duration>,
}

impl Lag {
    pub(super) fn note(&mut self, lag: Duration) {
        self.longest_now = self.longest_now.max(lag);
        self.samples += 1;
        if self.samples == PERIOD {
            *self = Self { longest_before: Some(self.longest_now), ..Self::default() };
        }
    }

    /// With an eighth to spare. `None` until enough answers have come.
    pub(super) fn longest(&self) -> Option<Duration> {
        let before = self.longest_before.or((self.samples >= LEAST_SAMPLES).then_some(Duration::ZERO))?;
        Some(before.max(self.longest_now) * 9 / 8)
    }
}
