//! One turn: a frame from the controller, and how long it waits for an answer.

use alloc::vec::Vec;
use core::time::Duration;

use super::super::frame::Group;
use super::strays::Strays;
use super::{Controller, LinkKey, Timing};
use crate::framing::Event;
use crate::framing::serial::max_frame_size;

/// The header, and the count byte of version 2.
pub(super) const BEFORE_THE_DATA: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Asked {
    Nobody,
    /// Nobody yet: the frame has data for a station, and more follows.
    NotYet,
    /// Stations without a link.
    Anyone,
    /// Linked stations with data. They have their answer time to begin, and this much more.
    Invited {
        group: Group,
        longer_by: Duration,
    },
    Station {
        key: LinkKey,
        in_round: bool,
    },
}

#[derive(Debug)]
pub(super) struct Turn {
    pub(super) asked: Asked,
    pub(super) began: Duration,
    /// How long the controller's frame takes.
    sending: Duration,
    /// The silence that ends it.
    pub(super) patience: Duration,
    /// What has come since the last valid frame.
    pub(super) strays: Strays,
}

impl Turn {
    pub(super) fn sent_at(&self) -> Duration {
        self.began + self.sending
    }

    fn longer_by(&self) -> Duration {
        if let Asked::Invited { longer_by, .. } = self.asked { longer_by } else { Duration::ZERO }
    }

    /// When everybody who kept to the rules has finished.
    pub(super) fn limit(&self, timing: &Timing) -> Duration {
        let longest_answer = timing.byte * max_frame_size(timing.segment() + BEFORE_THE_DATA) as u32;
        self.sent_at() + self.longer_by() + 2 * timing.patience() + longest_answer
    }

    /// Gaps mean nothing to the framing. Only one longer than any adapter makes shows a free wire.
    pub(super) fn deadline(&self, timing: &Timing) -> Duration {
        let silent_since = match (self.asked, self.strays.last_burst_at()) {
            (Asked::Nobody | Asked::NotYet, _) => return self.sent_at(),
            // Whoever has sent has ended the invitation for the others.
            (Asked::Invited { .. }, Some(_)) => self.strays.silent_since(self.sent_at()),
            _ => self.strays.silent_since(self.sent_at() + self.longer_by()),
        };
        (silent_since + self.patience).min(self.limit(timing))
    }
}

impl Controller {
    pub(super) fn begin_turn(&mut self, asked: Asked, frame_length: usize, now: Duration) {
        let sending = self.timing.byte * frame_length as u32;
        let is_to_all = matches!(asked, Asked::Anyone | Asked::Invited { .. });
        let patience = if is_to_all { self.short_patience() } else { self.timing.patience() };
        if asked == Asked::Anyone {
            self.search.set_cost(sending + self.timing.patience());
        }
        if asked == Asked::NotYet || frame_length > self.timing.segment() / 2 + 32 {
            self.shares.note_transfer(now);
        }
        self.turn = Some(Turn { asked, began: now, sending, patience, strays: Strays::new(self.timing.byte) });
    }

    /// When the turn ends if no answer comes. A long invitation gives way to urgent work, once those
    /// who were waiting for it have had their time, and unless somebody seems to be sending.
    pub(super) fn end_of(&self, turn: &Turn, now: Duration) -> Duration {
        let deadline = turn.deadline(&self.timing);
        let is_quiet = turn.strays.last_burst_at().is_none() && !self.decoder.in_frame();
        if turn.longer_by().is_zero() || !is_quiet || !self.has_urgent_work(now) {
            return deadline;
        }
        deadline.min(turn.strays.next_byte_by().max(turn.sent_at() + turn.patience))
    }

    pub(super) fn poll_link(&mut self, key: LinkKey, in_round: bool, now: Duration) -> Option<(Vec<u8>, Asked)> {
        let link = self.links.get_mut(&key)?;
        let (frame, asks_for_answer) = link.next_frame(self.floor.silent_at(), now);
        if !asks_for_answer {
            return Some((frame, Asked::NotYet));
        }
        self.roster.count(&link.uid, |counts| counts.polls += 1);
        Some((frame, Asked::Station { key, in_round }))
    }

    /// Returns a payload if the byte completes a frame that has lost its STX.
    pub(super) fn on_stray(&mut self, byte: u8, event: Option<Event>, now: Duration) -> Option<Vec<u8>> {
        let strays = &mut self.turn.as_mut()?.strays;
        strays.add(now);
        if event != Some(Event::Noise) {
            return None;
        }
        strays.recover_frame(byte, max_frame_size(self.timing.segment() + BEFORE_THE_DATA))
    }

    /// Whether a station may have been sending when the controller cut its invitation short.
    pub(super) fn has_just_interrupted(&self, turn: Option<&Turn>, now: Duration) -> bool {
        let began = turn.map_or(now, |turn| turn.began);
        self.interrupted_at.is_some_and(|at| began < at + self.timing.patience())
    }

    /// `useful_answer` is the time that the answer took on the wire, or zero if it moved no data.
    pub(super) fn end_turn(&mut self, useful_answer: Duration, now: Duration) {
        let Some(turn) = self.turn.take() else { return };
        self.free_at = now + self.timing.turnaround;
        let length = self.free_at.saturating_sub(turn.began);
        let mut busy = if turn.asked == Asked::NotYet || !useful_answer.is_zero() { length } else { Duration::ZERO };
        let mut in_round = matches!(turn.asked, Asked::Station { in_round: true, .. });

        if let Asked::Invited { group, .. } = turn.asked {
            let is_garbled = turn.strays.last_burst_at().is_some();
            let began_in_silence = !is_garbled && now >= turn.sent_at() + turn.patience + useful_answer;
            self.floor.note_end(group, began_in_silence, now);
            busy = useful_answer;
            in_round = group != Group::default();
        }
        self.shares.charge(in_round, length);
        self.load.add(busy, now);
    }
}
