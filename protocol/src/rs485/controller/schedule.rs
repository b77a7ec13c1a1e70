//! Who gets the next turn.
//!
//! Links with data, and the search for new stations, go first and take turns among themselves. The
//! others are polled in a round whenever the wire is free; once overdue they get up to half of it.
//!
//! A station that is logging in goes before all of them. On a slow bus, logins that shared the wire
//! would each take longer than their station waits.

use core::time::Duration;

use super::link::Link;
use super::{Controller, LinkKey};

/// Polling a quiet station more often than this would only cost processor time.
const LEAST_ROUND: Duration = Duration::from_millis(20);
const OVERDUE: Duration = Duration::from_millis(380);
/// A station that has waited this long gets its turn before another is invited to log in.
const STARVING: Duration = Duration::from_secs(2);
const MOST_CREDIT: Duration = Duration::from_millis(100);
/// Polling the stations that have stopped answering takes at most one part in this many of the time.
const SILENT_SHARE: u32 = 25;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Choice {
    Search,
    Urgent(LinkKey),
    Round(LinkKey),
    WaitUntil(Duration),
}

#[derive(Debug, Default)]
pub(super) struct Shares {
    /// Nanoseconds that the round may take while there is urgent work.
    credit: i64,
    silent_rest_until: Duration,
}

impl Shares {
    pub(super) fn charge(&mut self, in_round: bool, turn: Duration) {
        let (turn, most) = (turn.as_nanos() as i64, MOST_CREDIT.as_nanos() as i64);
        // A round on a free wire runs up no debt beyond its last turn.
        self.credit = if in_round { self.credit.max(0) - turn } else { most.min(self.credit + turn) };
    }

    pub(super) fn charge_silence(&mut self, turn: Duration, now: Duration) {
        self.silent_rest_until = now + turn * SILENT_SHARE;
    }
}

impl Controller {
    pub(super) fn choose(&self, now: Duration) -> Choice {
        if let Some(key) = self.logging_in(now) {
            return Choice::Urgent(key);
        }
        let mut wake_at = self.search.due_at(!self.links.is_empty(), self.load.percent > 25);
        let may_search = wake_at <= now && !self.search_must_wait(now);
        let mut urgent = may_search.then_some((self.search.probed_at, Choice::Search));
        let mut round: Option<(Duration, Choice)> = None;
        for (&key, link) in &self.links {
            let rests_until =
                link.rests_until.max(if link.is_unresponsive() { self.shares.silent_rest_until } else { now });
            for (best, due_at, choice) in [
                (&mut urgent, link.urgent_at(), Choice::Urgent(key)),
                (&mut round, Some(link.polled_at + LEAST_ROUND), Choice::Round(key)),
            ] {
                match due_at.map(|at| at.max(rests_until)) {
                    Some(at) if at > now => wake_at = wake_at.min(at),
                    Some(_) if best.is_none_or(|(since, _)| link.polled_at < since) => {
                        *best = Some((link.polled_at, choice))
                    }
                    _ => {}
                }
            }
        }
        let overdue = round.filter(|&(since, _)| since + OVERDUE <= now && self.shares.credit > 0);
        overdue.or(urgent).or(round).map_or(Choice::WaitUntil(wake_at), |(_, choice)| choice)
    }

    /// A station that has just joined, and wants a turn now.
    fn logging_in(&self, now: Duration) -> Option<LinkKey> {
        let (&key, newest) = self.links.last_key_value()?;
        let is_new = now < newest.joined_at + self.timing.login();
        let wants_turn = newest.urgent_at().is_some_and(|at| at.max(newest.rests_until) <= now);
        (is_new && wants_turn).then_some(key)
    }

    /// Not for longer than a lease, or nobody could join a bus that is always busy.
    fn search_must_wait(&self, now: Duration) -> bool {
        let is_starving = |link: &Link| link.misses == 0 && link.polled_at + STARVING <= now;
        self.links.values().any(is_starving) && now < self.search.probed_at + self.lease()
    }
}

/// The share of time that carries data, over periods of a second.
#[derive(Debug, Default)]
pub(super) struct Load {
    since: Duration,
    busy: Duration,
    pub(super) percent: u8,
}

impl Load {
    pub(super) fn add(&mut self, busy: Duration, now: Duration) {
        self.busy += busy;
        let period = now.saturating_sub(self.since);
        if period >= Duration::from_secs(1) {
            let percent = (self.busy.as_micros() * 100 / period.as_micros()).min(100) as u8;
            *self = Self { since: now, busy: Duration::ZERO, percent };
        }
    }
}
