//! The links that send much. They are read one in each round, so that a link that sends little never
//! waits for more than one of them.

use std::collections::VecDeque;

use slotmap::SecondaryMap;

use crate::router::LinkId;

/// A link that has given this much in one turn is likely to do so in the next.
const MUCH: usize = 4096;
/// What one link may have routed in a turn, and so keep the others waiting for.
pub(super) const SHARE: usize = 16 * 1024;
/// For so many turns of busy links after that of a quiet one, the next of its kind is expected.
const SHORT_TURNS: u8 = 16;

#[derive(Default)]
pub(super) struct Backlog {
    /// Each busy link, with whether it is in the queue.
    busy: SecondaryMap<LinkId, bool>,
    queue: VecDeque<LinkId>,
    short_turns_left: u8,
}

impl Backlog {
    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub(super) fn note_turn(&mut self, link: LinkId, bytes_read: usize) {
        if bytes_read >= MUCH {
            self.busy.insert(link, false);
            self.short_turns_left = self.short_turns_left.saturating_sub(1);
        } else if self.busy.remove(link).is_none() && bytes_read > 0 {
            self.short_turns_left = SHORT_TURNS;
        }
    }

    /// Long turns save system calls, and short ones let the quiet links in sooner.
    pub(super) fn share_of(&self, link: LinkId) -> usize {
        if self.short_turns_left > 0 && self.busy.contains_key(link) { MUCH } else { SHARE }
    }

    /// For a link that may have input. Returns whether it has to wait here.
    pub(super) fn hold_back(&mut self, link: LinkId) -> bool {
        let Some(is_queued) = self.busy.get_mut(link) else { return false };
        if !std::mem::replace(is_queued, true) {
            self.queue.push_back(link);
        }
        true
    }

    pub(super) fn next(&mut self) -> Option<LinkId> {
        self.queue.pop_front()
    }
}

#[test]
fn busy_links_take_turns_until_they_calm_down() {
    let mut slots = slotmap::SlotMap::<LinkId, ()>::with_key();
    let [quiet, first, second] = [(); 3].map(|()| slots.insert(()));
    let mut backlog = Backlog::default();
    for (link, bytes) in [(quiet, 60), (first, MUCH), (second, MUCH)] {
        backlog.note_turn(link, bytes);
    }
    assert_eq!([quiet, first, second, first].map(|link| backlog.hold_back(link)), [false, true, true, true]);
    assert_eq!([(); 3].map(|()| backlog.next()), [Some(first), Some(second), None]);
    assert_eq!([quiet, first].map(|link| backlog.share_of(link)), [SHARE, MUCH]);
    (0..SHORT_TURNS).for_each(|_| backlog.note_turn(second, MUCH));
    assert_eq!(backlog.share_of(first), SHARE);

    backlog.note_turn(first, 60);
    assert!(!backlog.hold_back(first));
}
