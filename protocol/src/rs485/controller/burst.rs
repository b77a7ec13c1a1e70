//! The controller's data on a link of version 2: several numbered frames before one answer.
//!
//! The station takes frames only in order, and answers with the number that it wants next. The
//! controller goes on from there.

use alloc::collections::VecDeque;
use core::ops::Range;

use super::super::frame::{COUNT, NO_TURN};

/// The most frames that go unanswered. More would save little, and waste more after a damaged one.
pub(super) const MOST_FRAMES: usize = 4;
/// After a station has dropped a frame, it is asked for an answer to each of the next so many.
const CAUTIOUS_FRAMES: u8 = 16;

#[derive(Debug, Default)]
pub(super) struct Burst {
    /// The number of the oldest frame that the station has not taken.
    first: u8,
    /// The lengths of that frame and those after it. A frame is repeated exactly as it was.
    lengths: VecDeque<usize>,
    /// How many of them have been sent since the last turn ended.
    sent: usize,
    cautious_frames: u8,
}

impl Burst {
    /// The count byte of the next frame, and its part of the `waiting` bytes.
    pub(super) fn next_frame(&mut self, waiting: usize, segment: usize) -> Option<(u8, Range<usize>)> {
        let start = self.lengths.iter().take(self.sent).sum();
        if start >= waiting {
            return None;
        }
        if self.sent == self.lengths.len() {
            self.lengths.push_back(segment.min(waiting - start));
        }
        let end = start + self.lengths.get(self.sent)?;
        let number = self.first.wrapping_add(self.sent as u8) & COUNT;
        self.sent += 1;

        let goes_on = end < waiting && self.sent < MOST_FRAMES && self.cautious_frames == 0;
        self.cautious_frames = self.cautious_frames.saturating_sub(1);
        Some((if goes_on { number | NO_TURN } else { number }, start..end))
    }

    /// Takes the count of an answer, and returns how many bytes it acknowledges.
    pub(super) fn acknowledge(&mut self, count: u8) -> usize {
        let frames = usize::from(count.wrapping_sub(self.first) & COUNT);
        if frames > self.lengths.len() {
            return 0;
        }
        self.first = count & COUNT;
        self.sent = self.sent.saturating_sub(frames);
        self.lengths.drain(..frames).sum()
    }

    /// What has not been acknowledged by now is sent again.
    pub(super) fn end_turn(&mut self) {
        if core::mem::take(&mut self.sent) > 0 {
            self.cautious_frames = CAUTIOUS_FRAMES;
        }
    }
}

#[test]
fn a_burst_goes_back_to_the_first_frame_that_was_dropped_and_then_takes_care() {
    let mut burst = Burst { first: 126, ..Burst::default() };
    let frames = [(); 3].map(|()| burst.next_frame(25, 10).unwrap());
    assert_eq!(frames, [(126 | NO_TURN, 0..10), (127 | NO_TURN, 10..20), (0, 20..25)]);
    assert_eq!([5, 127].map(|count| burst.acknowledge(count)), [0, 10]);
    burst.end_turn();

    assert_eq!(burst.next_frame(99, 10), Some((127, 0..10)));
    assert_eq!(burst.acknowledge(0), 10);
    assert_eq!(burst.next_frame(89, 10), Some((0, 0..5)), "a frame keeps its length");
}
