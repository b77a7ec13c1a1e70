//! The framed bytes that wait for one link.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;

use crate::url::Framing;

/// The least room for collapsed signals, so that a slow line still gets every property's last value.
const COLLAPSED_ROOM: usize = 256 * 1024;
/// What the tables cost for each collapsed signal, besides its bytes.
const COLLAPSED_OVERHEAD: usize = 128;

const MOST_SPARES: usize = 128;
const LARGEST_SPARE: usize = 64 * 1024;

pub(super) struct Outbox {
    framing: Framing,
    budget: usize,
    bytes: Vec<u8>,
    start: usize,
    /// How many bytes have ever been taken out.
    consumed: u64,
    /// The one large message that does not count against the budget while it drains.
    exempt: Range<usize>,
    collapsed: Option<Box<Collapsed>>,
}

/// The newest payload for each property, in the order in which they first had to wait.
#[derive(Default)]
struct Collapsed {
    order: VecDeque<Arc<str>>,
    newest: HashMap<Arc<str>, Vec<u8>>,
    size: usize,
}

impl Outbox {
    pub(super) fn new(framing: Framing, budget: usize) -> Self {
        Self { framing, budget, bytes: Vec::new(), start: 0, consumed: 0, exempt: 0..0, collapsed: None }
    }

    #[inline]
    pub(super) fn pending(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    pub(super) fn consumed(&self) -> u64 {
        self.consumed
    }

    /// How many bytes will have been taken out when all that waits now has been.
    #[inline]
    pub(super) fn end_position(&self) -> u64 {
        self.consumed + self.pending().len() as u64
    }

    #[inline]
    pub(super) fn held(&self) -> usize {
        self.pending().len() + self.collapsed.as_ref().map_or(0, |collapsed| collapsed.size)
    }

    #[inline]
    pub(super) fn is_over_budget(&self) -> bool {
        self.pending().len() - self.exempt.len() >= self.budget
    }

    pub(super) fn budget(&self) -> usize {
        self.budget
    }

    /// Queues the payload `head + body`, whatever the budget says.
    #[inline]
    pub(super) fn push(&mut self, head: &[u8], body: &[u8]) {
        let (at, length) = (self.bytes.len(), head.len() + body.len());
        self.framing.append(&mut self.bytes, head, body);
        if length > self.budget / 2 && self.exempt.is_empty() {
            self.exempt = at..self.bytes.len();
        }
    }

    /// Keeps `payload` in place of any older one for `property`, until the queue is back within its
    /// budget; so while any is kept, no newer one can overtake it. Returns false if there is no room;
    /// the older one is then gone too, since it is out of date.
    pub(super) fn collapse(&mut self, property: &str, payload: [&[u8]; 2]) -> bool {
        let length = payload[0].len() + payload[1].len();
        let room = self.budget.max(COLLAPSED_ROOM);
        let collapsed = self.collapsed.get_or_insert_default();
        let older = collapsed.newest.get_mut(property);
        let key_size = if older.is_some() { 0 } else { property.len() + COLLAPSED_OVERHEAD };
        let older = older.map(|older| (std::mem::take(older).len(), older));
        collapsed.size -= older.as_ref().map_or(0, |(size, _)| *size);
        if collapsed.size + key_size + length > room {
            return false;
        }
        collapsed.size += key_size + length;
        match older {
            Some((_, slot)) => *slot = payload.concat(),
            None => {
                let property = Arc::<str>::from(property);
                collapsed.order.push_back(property.clone());
                collapsed.newest.insert(property, payload.concat());
            }
        }
        true
    }

    /// An idle link has no buffer, and borrows one when it gets busy.
    #[inline]
    pub(super) fn borrow_buffer(&mut self, spares: &mut Vec<Vec<u8>>) {
        if self.bytes.capacity() == 0 {
            self.bytes = spares.pop().unwrap_or_default();
        }
    }

    pub(super) fn consume(&mut self, count: usize, spares: &mut Vec<Vec<u8>>) {
        self.start += count;
        self.consumed += count as u64;
        self.exempt = self.exempt.start.max(self.start)..self.exempt.end.max(self.start);
        if self.start >= self.bytes.len() / 2 {
            // A fresh buffer also gives back the room that a burst took.
            let rest = self.pending().to_vec();
            let mut used = std::mem::replace(&mut self.bytes, rest);
            if spares.len() < MOST_SPARES && (1..=LARGEST_SPARE).contains(&used.capacity()) {
                used.clear();
                spares.push(used);
            }
            self.exempt = self.exempt.start - self.start..self.exempt.end - self.start;
            self.start = 0;
        }
        while !self.is_over_budget()
            && let Some(collapsed) = &mut self.collapsed
        {
            let Some(property) = collapsed.order.pop_front() else {
                self.collapsed = None;
                break;
            };
            let payload = collapsed.newest.remove(&property).unwrap_or_default();
            collapsed.size -= property.len() + COLLAPSED_OVERHEAD + payload.len();
            if !payload.is_empty() {
                self.push(&payload, &[]);
            }
        }
    }

    /// Drops everything that waits, and queues `bytes` as they are.
    pub(super) fn replace(&mut self, bytes: &[u8]) {
        *self = Self { bytes: bytes.into(), consumed: self.consumed, ..Self::new(self.framing, self.budget) };
    }

    pub(super) fn forget_collapsed(&mut self) {
        self.collapsed = None;
    }

    pub(super) fn into_pending(mut self) -> Vec<u8> {
        self.bytes.drain(..self.start);
        self.bytes
    }
}
