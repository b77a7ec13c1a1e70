//! Sending an Invite, and acting on how it ends.

use alloc::vec::Vec;
use core::time::Duration;

use super::super::frame::{Group, MAX_MANAGEMENT, Management};
use super::Controller;
use super::floor::Remedy;
use super::turn::Asked;

/// As many as fit into the buffer that every station has for management frames.
const MOST_RECEIPTS: usize = (MAX_MANAGEMENT - 8) / 2;
/// An Invite without receipts, with its lead-in.
const BYTES_OF_AN_INVITE: u32 = 15;

impl Controller {
    /// Invites stations. If `until` leaves the time, they may begin later than their answer time.
    pub(super) fn invite(&mut self, until: Duration, now: Duration) -> (Vec<u8>, Asked) {
        let waiting = self.links.values_mut().filter(|link| link.needs_receipt());
        let receipts: Vec<u8> = waiting.take(MOST_RECEIPTS).flat_map(|link| link.receipt().to_be_bytes()).collect();
        // A station that has not had its receipt would send its data again.
        if self.links.values().any(|link| link.needs_receipt()) {
            let for_nobody = Management::Invite { open_millis: 0, group: Group::default(), receipts: &receipts };
            return (for_nobody.encode(0).collect(), Asked::Nobody);
        }

        let group = self.floor.next_group();
        let shortest_end = now + self.timing.byte * BYTES_OF_AN_INVITE + self.short_patience();
        let longer_by = until.saturating_sub(shortest_end).min(self.timing.longest_invitation());
        let open_millis = (self.timing.answer_time + longer_by).as_millis().try_into().unwrap_or(u16::MAX);
        let invite = Management::Invite { open_millis, group, receipts: &receipts };
        (invite.encode(0).collect(), Asked::Invited { group, longer_by })
    }

    pub(super) fn on_collision(&mut self, group: Group) {
        let members = self.links.values().filter(|link| link.is_in(group)).count();
        if self.floor.note_collision(group, members) == Remedy::PollEach {
            self.links.values_mut().filter(|link| link.is_in(group)).for_each(|link| link.ask_for_data());
        }
    }
}
