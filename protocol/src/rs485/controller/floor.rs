//! What the invitations of version 2 have brought so far, and whom to invite next.
//!
//! While the controller has nothing to do, it invites everybody, and a station with data sends at
//! once. If several do, they collide. They are then invited in four groups, and so on, until a group
//! is small enough to be polled. When many stations keep having data, all are polled instead.

use alloc::vec::Vec;
use core::time::Duration;

use super::super::frame::Group;

/// Polling so many stations takes no longer than inviting four groups of them.
const FEW_STATIONS: usize = 8;

/// What to do about a collision.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Remedy {
    InviteParts,
    PollEach,
}

#[derive(Debug, Default)]
pub(super) struct Floor {
    /// Parts of a group that has collided, which have yet to be invited.
    parts: Vec<Group>,
    /// When the last invitation to everybody ended.
    closed_at: Duration,
    /// When such an invitation last showed that no station had anything to send.
    silent_at: Duration,
    /// How many frames with data have come since everybody last collided. `None` after a silence.
    found: Option<usize>,
    /// How many invitations to everybody in a row were taken up at once.
    taken_in_a_row: u32,
}

impl Floor {
    pub(super) fn closed_at(&self) -> Duration {
        self.closed_at
    }

    pub(super) fn silent_at(&self) -> Duration {
        self.silent_at
    }

    /// Whether another invitation straight after the last one may well find silence.
    pub(super) fn is_worth_repeating(&self) -> bool {
        !self.taken_in_a_row.is_multiple_of(4)
    }

    pub(super) fn has_parts(&self) -> bool {
        !self.parts.is_empty()
    }

    /// The next part of a group that has collided, or else everybody.
    pub(super) fn next_group(&mut self) -> Group {
        self.parts.pop().unwrap_or_default()
    }

    pub(super) fn note_data(&mut self) {
        self.found = self.found.map(|found| found.saturating_add(1));
    }

    /// An invitation has ended. `began_in_silence` says that nobody had been waiting for it.
    pub(super) fn note_end(&mut self, group: Group, began_in_silence: bool, now: Duration) {
        if group != Group::default() {
            return;
        }
        self.closed_at = now;
        self.taken_in_a_row = self.taken_in_a_row.wrapping_add(1);
        if began_in_silence {
            self.taken_in_a_row = 0;
            self.silent_at = now;
            self.found = None;
        }
    }

    /// `stations` is how many the group has.
    pub(super) fn note_collision(&mut self, group: Group, stations: usize) -> Remedy {
        let found_last_time = if group == Group::default() { self.found.replace(0) } else { None };
        let is_heavy_load = found_last_time.is_some_and(|found| found >= (stations / 8).max(3));
        if is_heavy_load || stations <= FEW_STATIONS || group.mask == u8::MAX {
            return Remedy::PollEach;
        }
        let step = group.mask + 1;
        let mask = group.mask << 2 | 0b11;
        self.parts.extend((0..4).map(|part| Group { mask, value: group.value + part * step }));
        Remedy::InviteParts
    }
}

#[test]
fn the_parts_of_a_group_hold_each_of_its_stations_once() {
    let (mut floor, mut polled) = (Floor::default(), Vec::new());
    loop {
        let group = floor.next_group();
        if floor.note_collision(group, 100) == Remedy::PollEach {
            polled.extend((1..=512).filter(|&handle| group.contains(handle)));
        }
        if !floor.has_parts() {
            break;
        }
    }
    polled.sort();
    assert_eq!(polled, Vec::from_iter(1..=512));
}
