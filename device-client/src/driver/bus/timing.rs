//! When an answer's last bit leaves a UART that does not say so.
//!
//! The clock counts whole milliseconds, which is too coarse to release the driver by. So the answer
//! pauses before its last byte, for as long as the earlier ones can still take. The last byte then
//! meets an idle UART, and has left one byte time later. A pause within a frame does no harm.

use crate::Answer;

/// What a UART may still have to send.
pub(super) struct Backlog {
    byte_micros: u32,
    /// The time of all bytes that were written.
    total_micros: u32,
    /// What was left of that when the clock last changed to `read_at`.
    left_micros: u32,
    read_at: u32,
}

impl Backlog {
    /// `None` where the port's `flush` has to be trusted.
    pub(super) fn new(answer: &Answer<'_>, hold_micros: Option<u32>) -> Option<Self> {
        let nominal = answer.byte_micros().filter(|_| hold_micros.is_none())?;
        // A UART that is 3 % slow still works, so it has to be allowed for.
        let byte_micros = nominal + nominal.div_ceil(32);
        Some(Self { byte_micros, total_micros: 0, left_micros: 0, read_at: 0 })
    }

    /// `now` is a reading of the clock from after the write.
    pub(super) fn add(&mut self, bytes: usize, now: u32) {
        let micros = self.byte_micros * bytes as u32;
        self.advance(now);
        self.left_micros = self.left_micros.saturating_add(micros);
        self.total_micros = self.total_micros.saturating_add(micros);
    }

    /// How long to wait until the UART is surely idle.
    pub(super) fn micros_until_idle(&mut self, now: u32) -> u32 {
        // The last write may have come at the very end of its millisecond.
        self.left_micros = self.left_micros.saturating_add(1000);
        self.advance(now);
        self.left_micros.min(self.total_micros)
    }

    /// How long the last byte takes. A UART may wait for its next bit before it starts.
    pub(super) fn last_byte_micros(&self) -> u32 {
        self.byte_micros + self.byte_micros / 8
    }

    fn advance(&mut self, now: u32) {
        let millis = now.wrapping_sub(self.read_at).min(u32::MAX / 1000);
        self.left_micros = self.left_micros.saturating_sub(millis * 1000);
        self.read_at = now;
    }
}
