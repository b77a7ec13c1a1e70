//! The bytes of one turn that are not, or not yet, part of a valid frame.
//!
//! They are an answer on its way, answers that collide, or noise. An answer comes at the speed of
//! the line, and noise on an idle wire far more slowly. That is how the two are told apart.

use alloc::vec::Vec;
use core::time::Duration;

use crate::framing::Event;
use crate::framing::serial::{Decoder, ETX, STX};

/// Bytes that come this many times more slowly than the line could carry them are noise.
const SLOWEST_SENDER: u32 = 3;
/// So many bytes in quick succession have a sender. An adapter's clump of noise has fewer.
const BURST: u32 = 6;
/// A lead-in, the damaged STX, and a glitch each from one driver turning off and one turning on.
const MOST_BEFORE_PAYLOAD: usize = 4;
/// An ETX and a CRC that needs no escape, and one that needs four.
const TRAILER: core::ops::RangeInclusive<usize> = 5..=9;

#[derive(Debug)]
pub(super) struct Strays {
    /// What one byte of the slowest sender takes.
    pace: Duration,
    count: u32,
    last_at: Duration,
    /// When the slowest sender would have finished the bytes so far.
    backlog_until: Duration,
    last_burst_at: Option<Duration>,
    /// The bytes since the last frame began or ended, as long as no STX was among them.
    unframed: Vec<u8>,
}

impl Strays {
    pub(super) fn new(byte: Duration) -> Self {
        Self {
            pace: byte * SLOWEST_SENDER,
            count: 0,
            last_at: Duration::ZERO,
            backlog_until: Duration::ZERO,
            last_burst_at: None,
            unframed: Vec::new(),
        }
    }

    pub(super) fn count(&self) -> u32 {
        self.count
    }

    /// When the next byte would have come, if the last one was the start of a frame.
    pub(super) fn next_byte_by(&self) -> Duration {
        self.last_at + self.pace
    }

    /// When a sender was last heard, if one was.
    pub(super) fn last_burst_at(&self) -> Option<Duration> {
        self.last_burst_at
    }

    /// From when on silence counts, given that the controller's own frame ended at `sent`.
    pub(super) fn silent_since(&self, sent: Duration) -> Duration {
        // The first bytes of an answer are no burst yet, so each buys the time for the next.
        let slow_start = self.last_at.min(sent + self.pace * self.count);
        sent.max(slow_start).max(self.last_burst_at.unwrap_or_default())
    }

    pub(super) fn add(&mut self, now: Duration) {
        self.count = self.count.saturating_add(1);
        self.last_at = now;

        let backlog = self.backlog_until.saturating_sub(now) + self.pace;
        if backlog > self.pace * (BURST - 1) {
            self.last_burst_at = Some(now);
        }
        self.backlog_until = now + backlog.min(self.pace * BURST);
    }

    /// Takes a byte that lies between frames. Returns a payload if the byte completes a frame whose
    /// STX a glitch has destroyed. The CRC does not cover the STX, so it still proves the rest.
    pub(super) fn recover_frame(&mut self, byte: u8, longest_frame: usize) -> Option<Vec<u8>> {
        if self.unframed.len() >= longest_frame {
            return None;
        }
        self.unframed.push(byte);

        let trailer = self.unframed.iter().rev().take(*TRAILER.end()).position(|&byte| byte == ETX)? + 1;
        if !TRAILER.contains(&trailer) {
            return None;
        }
        (0..=MOST_BEFORE_PAYLOAD).find_map(|skipped| decode_after_stx(self.unframed.get(skipped..)?))
    }
}

/// The payload, if an STX before `bytes` makes them exactly one frame.
fn decode_after_stx(bytes: &[u8]) -> Option<Vec<u8>> {
    let mut decoder = Decoder::new();
    let mut payload = Vec::new();
    let (&last, earlier) = bytes.split_last()?;
    for &byte in [STX].iter().chain(earlier) {
        if decoder.push(byte, &mut payload).is_some() {
            return None;
        }
    }
    (decoder.push(last, &mut payload) == Some(Event::Frame)).then_some(payload)
}
