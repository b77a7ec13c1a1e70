//! A valid frame has arrived.

use core::time::Duration;

use super::super::frame::{FROM_STATION, HANDLE, Management};
use super::admission::Newcomer;
use super::search::Outcome;
use super::strays::Strays;
use super::turn::Asked;
use super::{Controller, LinkKey, News, Uid};

/// What a frame has besides its payload: lead-in, STX, ETX and CRC.
const AROUND_THE_PAYLOAD: usize = 7;

impl Controller {
    pub(super) fn on_frame(&mut self, payload: &[u8], now: Duration) {
        if let Some(turn) = &mut self.turn {
            turn.strays = Strays::new(self.timing.byte);
        }
        let Some((header, data)) = payload.split_first_chunk() else { return };
        let header = u16::from_be_bytes(*header);
        if header & FROM_STATION == 0 {
            // The adapter's echo.
            return;
        }
        let asked = self.turn.as_ref().map(|turn| turn.asked);
        match (header & HANDLE, Management::parse(data)) {
            (0, Some(Management::Hello { version: version @ 1.., seed, tag, segment: segment @ 1.., uid }))
                if asked == Some(Asked::Anyone) && seed == self.seed =>
            {
                let (uid, segment) = (Uid(uid.into()), segment.into());
                self.newcomer = Some(Newcomer { uid, version, seed, tag, segment, heard_at: now });
                self.search.note(Outcome::Found);
                self.end_turn(Duration::ZERO, now);
            }
            (0, Some(Management::Release { handle })) if self.has_turn(handle) => {
                self.release(handle, "the device has closed its link");
                self.end_turn(Duration::ZERO, now);
            }
            (0, _) => {}
            (handle, _) => self.on_answer(handle, header, data, now),
        }
    }

    fn key_of(&self, handle: u16) -> Option<LinkKey> {
        self.links.iter().find(|(_, link)| link.handle == handle).map(|(&key, _)| key)
    }

    fn has_turn(&self, handle: u16) -> bool {
        match self.turn.as_ref().map(|turn| turn.asked) {
            Some(Asked::Station { key, .. }) => self.key_of(handle) == Some(key),
            Some(Asked::Invited { group, .. }) => match self.key_of(handle).and_then(|key| self.links.get(&key)) {
                Some(link) => link.is_in(group),
                None => true,
            },
            _ => false,
        }
    }

    /// A station that has missed its Release would otherwise take up every invitation.
    fn release(&mut self, handle: u16, reason: &'static str) {
        match self.key_of(handle) {
            Some(key) => self.drop_link(key, reason),
            None => self.notices.push_back(Management::Release { handle }),
        }
    }

    /// A late answer is still valid: the sequence numbers say what in it is new.
    fn on_answer(&mut self, handle: u16, header: u16, data: &[u8], now: Duration) {
        let in_turn = self.has_turn(handle);
        let Some(key) = self.key_of(handle) else {
            if in_turn {
                self.release(handle, "");
                self.end_turn(Duration::ZERO, now);
            }
            return;
        };
        let on_the_wire = self.timing.byte * (data.len() + 2 + AROUND_THE_PAYLOAD) as u32;
        let poll = self.turn.as_ref().filter(|turn| in_turn && matches!(turn.asked, Asked::Station { .. }));
        let is_excused = self.has_just_interrupted(self.turn.as_ref(), now);
        let a_moment = on_the_wire + self.short_patience();

        let Some(link) = self.links.get_mut(&key) else { return };
        let Some(moved) = link.take_frame(header, data, poll.is_some()) else { return };
        let is_full_frame = moved.carried >= self.timing.segment();
        link.note_answer(&moved, is_full_frame, a_moment, now);
        if !core::mem::replace(&mut link.confirmed, true) {
            self.search.note_joined();
            self.roster.enter(&link.uid, now);
            self.news.push_back(News::Joined(key, link.uid.clone()));
        }

        let is_out_of_turn = !(in_turn || is_excused && link.takes_invitations());
        self.roster.count(&link.uid, |counts| {
            counts.bytes_in += moved.received as u64;
            counts.bytes_out += moved.delivered as u64;
            counts.out_of_turn += u64::from(is_out_of_turn);
        });
        if is_out_of_turn {
            let fault = "it sends outside its turn: raise latency or answerTime, or check the device";
            self.roster.update(&link.uid, |record| record.fault = Some((fault, now)));
        }

        if let Some(poll) = poll.filter(|_| moved.carried == 0) {
            self.lag.note(now.saturating_sub(poll.sent_at() + on_the_wire));
        }
        if moved.received > 0 {
            self.floor.note_data();
        }
        if is_full_frame {
            self.shares.note_transfer(now);
        }
        let moved_data = moved.delivered + moved.received > 0;
        if moved_data {
            self.news.push_back(News::Ready(key));
        }
        if in_turn {
            self.end_turn(if moved_data { on_the_wire } else { Duration::ZERO }, now);
        }
    }
}
