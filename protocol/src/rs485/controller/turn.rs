//! One turn: a frame from the controller, and the answer or the lack of one.

use alloc::vec::Vec;
use core::time::Duration;

use super::super::frame::{FROM_STATION, HANDLE, Management};
use super::admission::Newcomer;
use super::search::Outcome;
use super::strays::Strays;
use super::{Controller, LinkKey, News, Timing, Uid};
use crate::framing::Event;
use crate::framing::serial::max_frame_size;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Asked {
    Nobody,
    Anyone,
    Station { key: LinkKey, in_round: bool },
}

#[derive(Debug)]
pub(super) struct Turn {
    pub(super) asked: Asked,
    pub(super) began: Duration,
    /// How long the controller's frame takes.
    pub(super) sending: Duration,
    /// What has come since the last valid frame.
    pub(super) strays: Strays,
}

impl Turn {
    /// When everybody who kept to the rules has finished.
    fn limit(&self, timing: &Timing) -> Duration {
        self.began + self.sending + 2 * timing.patience() + timing.byte * max_frame_size(timing.segment() + 2) as u32
    }

    /// Gaps mean nothing to the framing. Only one longer than any adapter makes shows a free wire.
    pub(super) fn deadline(&self, timing: &Timing) -> Duration {
        let sent = self.began + self.sending;
        match self.asked {
            Asked::Nobody => sent + timing.turnaround,
            _ => (self.strays.silent_since(sent) + timing.patience()).min(self.limit(timing)),
        }
    }
}

impl Controller {
    pub(super) fn poll_link(&mut self, key: LinkKey, in_round: bool, now: Duration) -> Option<(Vec<u8>, Asked)> {
        let link = self.links.get_mut(&key)?;
        self.roster.count(&link.uid, |counts| counts.polls += 1);
        Some((link.poll_frame(now), Asked::Station { key, in_round }))
    }

    /// Returns a payload if the byte completes a frame that has lost its STX.
    pub(super) fn on_stray(&mut self, byte: u8, event: Option<Event>, now: Duration) -> Option<Vec<u8>> {
        let strays = &mut self.turn.as_mut()?.strays;
        strays.add(now);
        if event != Some(Event::Noise) {
            return None;
        }
        strays.recover_frame(byte, max_frame_size(self.timing.segment() + 2))
    }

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
        let with_handle = |handle| self.links.iter().find(|(_, link)| link.handle == handle).map(|(&key, _)| key);
        let asked = self.turn.as_ref().map(|turn| turn.asked);
        let has_turn = |key| matches!(asked, Some(Asked::Station { key: polled, .. }) if polled == key);
        match (header & HANDLE, Management::parse(data)) {
            (0, Some(Management::Hello { seed, tag, segment: segment @ 1.., uid }))
                if asked == Some(Asked::Anyone) && seed == self.seed =>
            {
                self.newcomer =
                    Some(Newcomer { uid: Uid(uid.into()), seed, tag, segment: segment.into(), heard_at: now });
                self.search.note(Outcome::Found, now);
                self.end_turn(false, now);
            }
            (0, Some(Management::Release { handle })) => {
                if let Some(key) = with_handle(handle).filter(|&key| has_turn(key)) {
                    self.drop_link(key, "the device has closed its link");
                    self.end_turn(false, now);
                }
            }
            (handle, _) => {
                if let Some(key) = with_handle(handle) {
                    self.on_answer(key, has_turn(key), header, data, now);
                }
            }
        }
    }

    /// A late answer is still valid: the sequence numbers say what in it is new.
    fn on_answer(&mut self, key: LinkKey, in_turn: bool, header: u16, data: &[u8], now: Duration) {
        let Some(link) = self.links.get_mut(&key) else { return };
        let delivered = link.window.acknowledge(header);
        link.outgoing.drain(..delivered);
        let received = if !data.is_empty() && !link.is_full() && link.window.accept(header) { data } else { &[] };
        link.incoming.extend(received);
        link.note_answer(!data.is_empty() && !link.is_full(), delivered > 0, now.saturating_sub(link.polled_at), now);
        if !core::mem::replace(&mut link.confirmed, true) {
            self.search.note_joined();
            self.roster.enter(&link.uid, now);
            self.news.push_back(News::Joined(key, link.uid.clone()));
        }
        self.roster.count(&link.uid, |counts| {
            counts.bytes_in += received.len() as u64;
            counts.bytes_out += delivered as u64;
            counts.out_of_turn += u64::from(!in_turn);
        });
        let moved_data = delivered + received.len() > 0;
        if moved_data {
            self.news.push_back(News::Ready(key));
        }
        if in_turn {
            self.end_turn(moved_data, now);
        } else {
            let fault = "it sends outside its turn: raise latency or answerTime, or check the device";
            self.roster.update(&link.uid, |record| record.fault = Some((fault, now)));
        }
    }

    pub(super) fn time_out(&mut self, now: Duration) {
        let Some(turn) = &self.turn else { return };
        let length = now.saturating_sub(turn.began);
        let last_burst_at = turn.strays.last_burst_at();
        let garbled = last_burst_at.is_some();
        let jammed = last_burst_at.is_some_and(|at| at + self.timing.patience() > turn.limit(&self.timing));
        let is_noise = match turn.asked {
            // The echo of a notice may be half here.
            Asked::Nobody => false,
            // Answers to a discovery are meant to collide.
            Asked::Anyone => !garbled || jammed || self.search.is_stuck(),
            Asked::Station { .. } => true,
        };
        if is_noise {
            self.noise_bytes += u64::from(turn.strays.count());
        }
        let began_to_jam = jammed && self.jammed_at.replace(now).is_none_or(|last| now > last + self.lease());
        match turn.asked {
            Asked::Nobody => {}
            Asked::Anyone => self.search.note(if garbled { Outcome::Garbled } else { Outcome::Silence }, now),
            Asked::Station { key, .. } => {
                if let Some(link) = self.links.get_mut(&key) {
                    link.note_miss(length, now);
                    if link.is_unresponsive() {
                        self.shares.charge_silence(length, now);
                    }
                    self.roster.count(&link.uid, |counts| {
                        counts.retries += 1;
                        counts.errors += u64::from(garbled);
                    });
                    if began_to_jam {
                        self.roster
                            .update(&link.uid, |record| record.fault = Some(("the babbling began in its turn", now)));
                    }
                }
            }
        }
        self.end_turn(false, now);
        self.drop_the_dead(now);
    }

    fn end_turn(&mut self, moved_data: bool, now: Duration) {
        let Some(turn) = self.turn.take() else { return };
        self.free_at = now + self.timing.turnaround;
        let length = self.free_at.saturating_sub(turn.began);
        self.shares.charge(matches!(turn.asked, Asked::Station { in_round: true, .. }), length);
        self.load.add(if moved_data { length } else { Duration::ZERO }, now);
    }
}
