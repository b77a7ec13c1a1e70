//! Stations joining and leaving.

use alloc::vec::Vec;
use core::time::Duration;

use super::super::frame::{HANDLE, Management, Rules};
use super::link::Link;
use super::turn::Asked;
use super::{Controller, LinkKey, MOST_LINKS, News, Timing, Uid};

/// The bytes of a poll and its answer, with no data in either.
const FRAMING_OF_A_TURN: u32 = 18;
const LEAST_LEASE_SECONDS: u64 = 10;
/// An ID passes to a newcomer when its holder has missed this many turns in a row.
const MISSES_OF_A_REBOOT: u32 = 2;

/// A station whose Hello has yet to be answered.
#[derive(Debug)]
pub(super) struct Newcomer {
    pub(super) uid: Uid,
    pub(super) version: u8,
    pub(super) seed: u16,
    pub(super) tag: u16,
    pub(super) segment: usize,
    pub(super) heard_at: Duration,
}

impl Controller {
    /// Long enough for four rounds in which every station answers as late as it may, and for a
    /// login and a round in which every turn is full both ways, with half as much to spare.
    pub(super) fn lease(&self) -> Duration {
        let Timing { byte, .. } = self.timing;
        let stations = self.links.len() as u32;
        let late_round = (self.timing.patience() + byte * FRAMING_OF_A_TURN) * stations;
        let full_round = byte * (2 * self.timing.segment() as u32 + FRAMING_OF_A_TURN) * stations;
        let lease = (4 * late_round).max((full_round + self.timing.login()) * 3 / 2);
        Duration::from_secs(lease.as_secs().clamp(LEAST_LEASE_SECONDS, u8::MAX.into()))
    }

    pub(super) fn discover(&mut self, now: Duration) -> (Vec<u8>, Asked) {
        self.seed = self.seed.wrapping_mul(25_173).wrapping_add(13_849);
        self.announced_lease = self.lease();
        let rules = Rules {
            turnaround_micros: self.timing.turnaround.as_micros().try_into().unwrap_or(u16::MAX),
            answer_millis: self.timing.answer_time.as_millis().try_into().unwrap_or(u16::MAX),
            lease_seconds: self.announced_lease.as_secs() as u8,
            byte_micros: self.timing.byte.as_nanos().div_ceil(1000).try_into().unwrap_or(0),
        };
        let level = self.search.next_level(now);
        let discover = Management::Discover { version: self.highest_version, seed: self.seed, level, rules };
        (discover.encode(0).collect(), Asked::Anyone)
    }

    /// A known ID is a reboot or a duplicate. Only asking its holder tells which.
    pub(super) fn admit(&mut self, newcomer: Newcomer, now: Duration) -> Option<(Vec<u8>, Asked)> {
        let Newcomer { seed, tag, uid, .. } = &newcomer;
        let version = newcomer.version.min(self.highest_version);
        let assign = |handle, segment: usize| {
            Management::Assign { version, seed: *seed, tag: *tag, handle, segment: segment as u16, uid: &uid.0 }
                .encode(0)
                .collect()
        };
        let holder = self.links.iter().find(|(_, link)| link.uid == *uid);
        match holder.map(|(&key, link)| (key, link.heard_at() > newcomer.heard_at, link.misses())) {
            Some((_, true, _)) => {
                self.roster.update(uid, |record| record.fault = Some(("another device has the same unique ID", now)));
                return Some((assign(0, 0), Asked::Nobody));
            }
            Some((key, _, ..MISSES_OF_A_REBOOT)) => {
                self.newcomer = Some(newcomer);
                return self.poll_link(key, false, now);
            }
            Some((key, ..)) => self.drop_link(key, "the device has restarted"),
            None if self.links.len() >= MOST_LINKS => return Some((assign(0, 0), Asked::Nobody)),
            None => {}
        }
        // Handles go round, so a station that has missed its Release does not meet its old one soon.
        self.handle = (self.handle + 1..=HANDLE)
            .chain(1..=self.handle)
            .find(|&handle| self.links.values().all(|link| link.handle != handle))?;
        self.last_key += 1;
        let (key, segment) = (LinkKey(self.last_key), self.timing.segment());
        self.links.insert(key, Link::new(self.handle, uid.clone(), version, newcomer.segment.min(segment), now));
        Some((assign(self.handle, segment), Asked::Station { key, in_round: false }))
    }

    /// Forgets a link, and tells its station in case that still listens.
    pub(super) fn drop_link(&mut self, key: LinkKey, reason: &'static str) {
        let Some(link) = self.links.remove(&key) else { return };
        self.notices.push_back(Management::Release { handle: link.handle });
        if link.confirmed {
            self.roster.update(&link.uid, |record| record.linked = false);
            self.news.push_back(News::Left(key, reason));
        }
    }

    pub(super) fn drop_the_dead(&mut self, now: Duration) {
        let lease = self.lease();
        while let Some((&key, link)) = self.links.iter().find(|(_, link)| link.is_dead(lease, now)) {
            self.roster.update(&link.uid, |record| record.died = true);
            self.drop_link(key, "the device has stopped answering");
        }
    }
}
