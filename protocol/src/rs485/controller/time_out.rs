//! A turn has ended without a valid answer.

use core::time::Duration;

use super::search::Outcome;
use super::turn::Asked;
use super::{Controller, LinkKey};

impl Controller {
    pub(super) fn time_out(&mut self, now: Duration) {
        let Some(turn) = &self.turn else { return };
        let (asked, length) = (turn.asked, now.saturating_sub(turn.began));
        let last_burst_at = turn.strays.last_burst_at();
        let garbled = last_burst_at.is_some();
        let jammed = last_burst_at.is_some_and(|at| at + turn.patience > turn.limit(&self.timing));
        let is_excused = self.has_just_interrupted(Some(turn), now) && garbled && !jammed;
        let is_noise = match asked {
            // The echo of the frame may be half here.
            Asked::Nobody | Asked::NotYet => false,
            // Answers to a frame for everybody are meant to collide.
            Asked::Anyone => !garbled || jammed || self.search.is_stuck(),
            Asked::Invited { .. } => !garbled || jammed,
            Asked::Station { .. } => !is_excused,
        };
        if is_noise {
            self.noise_bytes += u64::from(turn.strays.count());
        }
        if now < turn.deadline(&self.timing) {
            self.interrupted_at = Some(now);
        }

        let began_to_jam = jammed && self.jammed_at.replace(now).is_none_or(|last| now > last + self.lease());
        match asked {
            Asked::Anyone => self.search.note(if garbled { Outcome::Garbled } else { Outcome::Silence }),
            Asked::Station { key, .. } => {
                self.on_miss(key, length, now);
                self.blame(key, is_excused, garbled, began_to_jam, now);
            }
            _ => {}
        }
        self.end_turn(Duration::ZERO, now);
        if let (Asked::Invited { group, .. }, true) = (asked, garbled) {
            self.on_collision(group);
        }
        self.drop_the_dead(now);
    }

    fn on_miss(&mut self, key: LinkKey, length: Duration, now: Duration) {
        let Some(link) = self.links.get_mut(&key) else { return };
        link.note_miss(length, now);
        if link.is_unresponsive() {
            self.shares.charge_silence(length, now);
        }
    }

    /// Counts a missed turn against a station, unless the controller's own haste has spoilt it.
    fn blame(&mut self, key: LinkKey, is_excused: bool, garbled: bool, began_to_jam: bool, now: Duration) {
        let Some(link) = self.links.get(&key).filter(|_| !is_excused) else { return };
        self.roster.count(&link.uid, |counts| {
            counts.retries += 1;
            counts.errors += u64::from(garbled);
        });
        if began_to_jam {
            self.roster.update(&link.uid, |record| record.fault = Some(("the babbling began in its turn", now)));
        }
    }
}
