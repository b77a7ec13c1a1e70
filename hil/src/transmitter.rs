//! Bytes that leave one after another, each in its own time.

use std::collections::VecDeque;
use std::time::Duration;

#[derive(Debug, Default)]
pub(crate) struct Transmitter {
    waiting: VecDeque<u8>,
    /// The byte that is on the wire, and when its stop bit ends.
    leaving: Option<(u8, Duration)>,
}

impl Transmitter {
    /// How many bytes have not left in full.
    pub(crate) fn unsent(&self) -> usize {
        self.waiting.len() + usize::from(self.leaving.is_some())
    }

    pub(crate) fn next_due(&self) -> Option<Duration> {
        self.leaving.map(|(_, ends_at)| ends_at)
    }

    pub(crate) fn push(&mut self, bytes: &[u8]) {
        self.waiting.extend(bytes);
    }

    /// Drops the bytes that have not begun to leave.
    pub(crate) fn discard(&mut self) {
        self.waiting.clear();
    }

    /// Returns the byte that ends now, if one does.
    pub(crate) fn finish(&mut self, now: Duration) -> Option<u8> {
        self.leaving.take_if(|(_, ends_at)| *ends_at <= now).map(|(byte, _)| byte)
    }

    /// Returns the byte that begins now, if one does.
    pub(crate) fn begin(&mut self, byte_time: Duration, now: Duration) -> Option<u8> {
        if self.leaving.is_some() {
            return None;
        }
        let byte = self.waiting.pop_front()?;
        self.leaving = Some((byte, now + byte_time));
        Some(byte)
    }
}
