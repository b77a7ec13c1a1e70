//! The framed bytes that wait for one link.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::{Buf, Bytes};
use shvhub_protocol::framing::block;

use super::collapsed::Collapsed;
use crate::url::Framing;

/// The least room for collapsed signals, so that a slow line still gets every property's last value.
const COLLAPSED_ROOM: usize = 256 * 1024;
const MOST_SPARES: usize = 128;
const LARGEST_SPARE: usize = 64 * 1024;

/// An idle link has no buffer, and borrows one of these when it gets busy.
#[derive(Default)]
pub(super) struct Spares(Vec<Vec<u8>>);

impl Spares {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn give_back(&mut self, mut buffer: Vec<u8>) {
        if self.0.len() < MOST_SPARES && (1..=LARGEST_SPARE).contains(&buffer.capacity()) {
            buffer.clear();
            self.0.push(buffer);
        }
    }
}

pub(super) struct Outbox {
    framing: Framing,
    budget: usize,
    /// What goes first. Only block framing has any: other links may hold the same bytes.
    pieces: VecDeque<Bytes>,
    /// What follows the pieces, from `tail_start` on.
    tail: Vec<u8>,
    tail_start: usize,
    length: usize,
    /// How many bytes have ever been taken out.
    consumed: u64,
    /// The positions of the one large message that does not count against the budget while it drains.
    exempt: Range<u64>,
    collapsed: Option<Box<Collapsed>>,
}

impl Outbox {
    pub(super) fn new(framing: Framing, budget: usize) -> Self {
        Self {
            framing,
            budget,
            pieces: VecDeque::new(),
            tail: Vec::new(),
            tail_start: 0,
            length: 0,
            consumed: 0,
            exempt: 0..0,
            collapsed: None,
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.length
    }

    /// The bytes that go next. With serial framing that is all of them.
    #[inline]
    pub(super) fn front(&self) -> &[u8] {
        self.pieces.front().map_or(&self.tail[self.tail_start..], |piece| piece)
    }

    /// All that waits, in order.
    #[inline]
    pub(super) fn slices(&self) -> impl Iterator<Item = &[u8]> {
        let tail = Some(&self.tail[self.tail_start..]).filter(|tail| !tail.is_empty());
        self.pieces.iter().map(|piece| &piece[..]).chain(tail)
    }

    pub(super) fn consumed(&self) -> u64 {
        self.consumed
    }

    /// How many bytes will have been taken out when all that waits now has been.
    #[inline]
    pub(super) fn end_position(&self) -> u64 {
        self.consumed + self.length as u64
    }

    /// Shared bytes count in full, since any one link that is slow keeps them all in memory.
    #[inline]
    pub(super) fn held(&self) -> usize {
        self.length + self.collapsed.as_ref().map_or(0, |collapsed| collapsed.size())
    }

    pub(super) fn budget(&self) -> usize {
        self.budget
    }

    /// How much of its budget is left.
    #[inline]
    pub(super) fn room(&self) -> usize {
        let exempt = (self.exempt.end - self.exempt.start) as usize;
        self.budget.saturating_sub(self.length - exempt)
    }

    /// Queues the payload `head + body`, whatever the budget says.
    #[inline]
    pub(super) fn push(&mut self, head: &[u8], body: &[u8], spares: &mut Spares) {
        let start = self.end_position();
        self.append(spares, |tail, framing| framing.append(tail, head, body));
        self.exempt_if_large(start, head.len() + body.len());
    }

    /// Like [`push`](Self::push), without copying the body where the framing allows that.
    pub(super) fn push_shared(&mut self, head: &[u8], body: &Bytes, spares: &mut Spares) {
        if self.framing != Framing::Block {
            return self.push(head, body, spares);
        }
        let start = self.end_position();
        self.append(spares, |tail, _| {
            block::write_length(head.len() + body.len(), &mut *tail);
            tail.extend_from_slice(head);
        });
        self.push_shared_frames(body, spares);
        self.exempt_if_large(start, head.len() + body.len());
    }

    /// Queues bytes that are framed already.
    pub(super) fn push_frames(&mut self, frames: &[u8], spares: &mut Spares) {
        self.append(spares, |tail, _| tail.extend_from_slice(frames));
    }

    pub(super) fn push_shared_frames(&mut self, frames: &Bytes, spares: &mut Spares) {
        if self.tail_start < self.tail.len() {
            // A copy of the right size, as a few bytes must not keep a large buffer in memory.
            self.pieces.push_back(Bytes::copy_from_slice(&self.tail[self.tail_start..]));
        }
        spares.give_back(std::mem::take(&mut self.tail));
        self.tail_start = 0;
        self.length += frames.len();
        self.pieces.push_back(frames.clone());
    }

    #[inline]
    fn append(&mut self, spares: &mut Spares, write: impl FnOnce(&mut Vec<u8>, Framing)) {
        if self.tail.capacity() == 0 {
            self.tail = spares.0.pop().unwrap_or_default();
        }
        let before = self.tail.len();
        write(&mut self.tail, self.framing);
        self.length += self.tail.len() - before;
    }

    #[inline]
    fn exempt_if_large(&mut self, start: u64, payload_size: usize) {
        if payload_size > self.budget / 2 && self.exempt.is_empty() {
            self.exempt = start..self.end_position();
        }
    }

    /// Keeps `payload` in place of any older one for `property`, until the queue is back within its
    /// budget. So while any is kept, no newer one can overtake it. Returns false if there is no room.
    pub(super) fn collapse(&mut self, property: &str, payload: [&[u8]; 2]) -> bool {
        self.collapsed.get_or_insert_default().insert(property, payload, self.budget.max(COLLAPSED_ROOM))
    }

    pub(super) fn has_collapsed(&self, property: &str) -> bool {
        self.collapsed.as_ref().is_some_and(|collapsed| collapsed.has(property))
    }

    pub(super) fn forget_collapsed(&mut self) {
        self.collapsed = None;
    }

    pub(super) fn consume(&mut self, count: usize, spares: &mut Spares) {
        self.length -= count;
        self.consumed += count as u64;
        self.exempt = self.exempt.start.max(self.consumed)..self.exempt.end.max(self.consumed);
        self.tail_start += self.consume_pieces(count);
        if self.tail_start >= self.tail.len() / 2 {
            // A fresh buffer also gives back the room that a burst took.
            let rest = self.tail[self.tail_start..].to_vec();
            spares.give_back(std::mem::replace(&mut self.tail, rest));
            self.tail_start = 0;
        }

        while self.room() > 0
            && let Some(collapsed) = &mut self.collapsed
        {
            match collapsed.pop() {
                None => self.collapsed = None,
                Some(payload) if payload.is_empty() => {}
                Some(payload) => self.push(&payload, &[], spares),
            }
        }
    }

    /// Returns how much of `count` is left for the tail.
    fn consume_pieces(&mut self, mut count: usize) -> usize {
        while let Some(piece) = self.pieces.front_mut() {
            if count < piece.len() {
                piece.advance(count);
                return 0;
            }
            count -= piece.len();
            self.pieces.pop_front();
        }
        if self.pieces.capacity() > 0 {
            self.pieces = VecDeque::new();
        }
        count
    }

    /// Drops everything that waits, and queues `bytes` as they are.
    pub(super) fn replace(&mut self, bytes: &[u8]) {
        let empty = Self::new(self.framing, self.budget);
        *self = Self { tail: bytes.into(), length: bytes.len(), consumed: self.consumed, ..empty };
    }

    pub(super) fn into_bytes(self) -> Vec<u8> {
        self.slices().collect::<Vec<_>>().concat()
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn a_shared_body_is_not_copied() {
        let (mut outbox, body) = (Outbox::new(Framing::Block, 1 << 20), Bytes::from(vec![7; 5000]));
        outbox.push_shared(b"head", &body, &mut Spares::default());
        assert_eq!(outbox.slices().last().unwrap().as_ptr(), body.as_ptr());
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(3755), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn bytes_leave_as_they_came_however_they_were_queued_and_taken(steps in vec((0..3u8, 1..300usize), 1..40)) {
            let (mut outbox, mut spares, mut expected) = (Outbox::new(Framing::Block, 400), Spares::default(), Vec::new());
            for (kind, size) in steps {
                let body = Bytes::from(vec![size as u8; size]);
                match kind {
                    0 => outbox.push(b"h", &body, &mut spares),
                    1 => outbox.push_shared(b"h", &body, &mut spares),
                    _ => outbox.consume(expected.drain(..size.min(expected.len())).count(), &mut spares),
                }
                if kind < 2 {
                    Framing::Block.append(&mut expected, b"h", &body);
                }
                prop_assert_eq!((outbox.len(), outbox.slices().collect::<Vec<_>>().concat()), (expected.len(), expected.clone()));
                prop_assert!(expected.starts_with(outbox.front()) && outbox.room() <= 400);
            }
        }
    }
}
