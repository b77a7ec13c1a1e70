//! The work that a round does only one piece of, so that a link that sends little never waits long:
//! reading the links that send much or cost much, and writing to a crowd of subscribers.

use std::collections::VecDeque;

use slotmap::SecondaryMap;

use crate::router::LinkId;

/// A link that has given this much in one turn is likely to do so in the next.
const MUCH: usize = 4096;
/// What one link may have routed in a turn, and so keep the others waiting for.
pub(super) const SHARE: usize = 16 * 1024;
/// For so many turns of busy links after that of a quiet one, the next of its kind is expected.
const SHORT_TURNS: u8 = 16;
/// Each is a system call of some microseconds.
const WRITES_AT_ONCE: usize = 256;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Job {
    Read(LinkId),
    Write(Vec<LinkId>),
}

/// What a link has done with its turn.
#[derive(Clone, Copy, Default)]
pub(super) struct Turn {
    pub(super) bytes_read: usize,
    pub(super) is_out_of_time: bool,
}

#[derive(Default)]
pub(super) struct Backlog {
    /// Each busy link, with whether it is among the readers.
    busy: SecondaryMap<LinkId, bool>,
    readers: VecDeque<LinkId>,
    short_turns_left: u8,
    writers: VecDeque<LinkId>,
    is_writer: SecondaryMap<LinkId, ()>,
    /// What a busy link has caused is written before the next is read, or queues would grow without
    /// end. `None` until that has been counted.
    writes_before_next_read: Option<usize>,
}

impl Backlog {
    pub(super) fn is_empty(&self) -> bool {
        self.readers.is_empty() && self.writers.is_empty()
    }

    pub(super) fn count_readers(&self) -> usize {
        self.readers.len()
    }

    pub(super) fn note_turn(&mut self, link: LinkId, turn: Turn) {
        if turn.bytes_read >= MUCH || turn.is_out_of_time {
            self.busy.insert(link, false);
            self.short_turns_left = self.short_turns_left.saturating_sub(1);
        } else if self.busy.remove(link).is_none() && turn.bytes_read > 0 {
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
            self.readers.push_back(link);
        }
        true
    }

    pub(super) fn postpone_write(&mut self, link: LinkId) {
        if self.is_writer.insert(link, ()).is_none() {
            self.writers.push_back(link);
        }
    }

    pub(super) fn next(&mut self) -> Option<Job> {
        let owed = self.writes_before_next_read.take().unwrap_or(self.writers.len());
        if owed == 0
            && let Some(link) = self.readers.pop_front()
        {
            return Some(Job::Read(link));
        }

        let links = Vec::from_iter(self.writers.drain(..WRITES_AT_ONCE.min(self.writers.len())));
        for &link in &links {
            self.is_writer.remove(link);
        }
        self.writes_before_next_read = Some(owed.saturating_sub(links.len()));
        (!links.is_empty()).then_some(Job::Write(links))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn links<const N: usize>() -> [LinkId; N] {
        let mut slots = slotmap::SlotMap::with_key();
        [(); N].map(|()| slots.insert(()))
    }

    fn reading(bytes_read: usize) -> Turn {
        Turn { bytes_read, is_out_of_time: false }
    }

    #[test]
    fn links_that_send_much_or_cost_much_take_turns_until_they_calm_down() {
        let ([quiet, first, second], mut backlog) = (links(), Backlog::default());
        backlog.note_turn(quiet, reading(60));
        backlog.note_turn(first, reading(MUCH));
        backlog.note_turn(second, Turn { bytes_read: 60, is_out_of_time: true });
        assert_eq!([quiet, first, second, first].map(|link| backlog.hold_back(link)), [false, true, true, true]);
        assert_eq!([(); 3].map(|()| backlog.next()), [Some(Job::Read(first)), Some(Job::Read(second)), None]);
        assert_eq!([quiet, first].map(|link| backlog.share_of(link)), [SHARE, MUCH]);
        (0..SHORT_TURNS).for_each(|_| backlog.note_turn(second, reading(MUCH)));
        assert_eq!(backlog.share_of(first), SHARE);

        backlog.note_turn(first, reading(60));
        assert!(!backlog.hold_back(first));
    }

    #[test]
    fn a_crowd_is_written_once_between_two_reads_however_often_it_gets_more() {
        let (crowd, mut backlog) = (links::<{ 2 * WRITES_AT_ONCE }>(), Backlog::default());
        backlog.note_turn(crowd[0], reading(MUCH));
        backlog.hold_back(crowd[0]);
        let jobs = [(); 3].map(|()| {
            crowd.iter().for_each(|&link| backlog.postpone_write(link));
            backlog.next().unwrap()
        });
        let (first, second) = crowd.split_at(WRITES_AT_ONCE);
        assert_eq!(jobs, [Job::Write(first.into()), Job::Write(second.into()), Job::Read(crowd[0])]);
    }
}
