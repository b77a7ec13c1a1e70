//! Who gets the next turn.
//!
//! Links with data, and the search for new stations, go first and take turns among themselves. The
//! others are polled in a round whenever the wire is free; once overdue they get up to half of it.
//!
//! Stations of version 2 are left out of the round for as long as invitations serve them. Those take
//! the wire when nothing else wants it, and otherwise come at intervals.
//!
//! A station that is logging in goes before all of them. On a slow bus, logins that shared the wire
//! would each take longer than their station waits.

use core::time::Duration;

use super::link::Link;
use super::{Controller, LinkKey};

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
    /// The wire is not needed for anything else before this time.
    Invite(Duration),
    WaitUntil(Duration),
}

#[derive(Debug, Default)]
pub(super) struct Shares {
    /// Nanoseconds that the round may take while there is urgent work.
    credit: i64,
    silent_rest_until: Duration,
    /// When a transfer last filled a frame.
    transfer_at: Option<Duration>,
}

impl Shares {
    pub(super) fn charge(&mut self, in_round: bool, turn: Duration) {
        let (turn, most) = (turn.as_nanos() as i64, MOST_CREDIT.as_nanos() as i64);
        // A round on a free wire runs up no debt beyond its last turn.
        self.credit = if in_round { self.credit.max(0) - turn } else { most.min(self.credit + turn) };
    }

    pub(super) fn note_transfer(&mut self, now: Duration) {
        self.transfer_at = Some(now);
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
                link.rests_until().max(if link.is_unresponsive() { self.shares.silent_rest_until } else { now });
            for (best, due_at, choice) in [
                (&mut urgent, link.urgent_at(), Choice::Urgent(key)),
                (&mut round, Some(self.round_at(link)), Choice::Round(key)),
            ] {
                match due_at.map(|at| at.max(rests_until)) {
                    Some(at) if at > now => wake_at = wake_at.min(at),
                    Some(_) if best.is_none_or(|(since, _)| link.polled_at() < since) => {
                        *best = Some((link.polled_at(), choice))
                    }
                    _ => {}
                }
            }
        }

        let has_credit = self.shares.credit > 0;
        if self.floor.has_parts() && (has_credit || urgent.is_none()) || self.is_invitation_due(now) {
            let is_idle = urgent.is_none() && round.is_none() && !self.floor.has_parts();
            return Choice::Invite(if is_idle { wake_at } else { now });
        }
        let overdue = round.filter(|&(since, _)| since + OVERDUE <= now && has_credit);
        match overdue.or(urgent).or(round) {
            Some((_, choice)) => choice,
            None if self.links.values().any(Link::takes_invitations) => Choice::Invite(wake_at),
            None => Choice::WaitUntil(wake_at),
        }
    }

    fn round_at(&self, link: &Link) -> Duration {
        link.round_at().unwrap_or_else(|| {
            // Quick stations can take every invitation. Polling keeps them from starving a slow one.
            let starving_at = link.asked_at(self.floor.silent_at()) + 6 * self.timing.invitation_period(true);
            starving_at.min(link.renewal_at(self.announced_lease * 2 / 3))
        })
    }

    /// Whether to invite everybody although other work waits. Not while a collision is being sorted out.
    fn is_invitation_due(&self, now: Duration) -> bool {
        let long_period = self.timing.invitation_period(true);
        let is_transferring = self.shares.transfer_at.is_some_and(|at| now < at + long_period);
        let period = self.timing.invitation_period(is_transferring || self.search.is_finding());
        // One silence spares polling every station against starvation.
        let seeks_silence = now > self.floor.silent_at() + 2 * long_period && self.floor.is_worth_repeating();
        (now >= self.floor.closed_at() + period || seeks_silence)
            && !self.floor.has_parts()
            && self.links.values().any(Link::takes_invitations)
            && !self.links.values().any(Link::may_have_data)
    }

    /// Whether something has come up that is worth cutting an invitation short for.
    pub(super) fn has_urgent_work(&self, now: Duration) -> bool {
        !self.notices.is_empty() || self.links.values().any(|link| wants_turn(link, now))
    }

    /// A station that has just joined, and wants a turn now.
    fn logging_in(&self, now: Duration) -> Option<LinkKey> {
        let (&key, newest) = self.links.last_key_value()?;
        let is_new = now < newest.joined_at() + self.timing.login();
        (is_new && wants_turn(newest, now)).then_some(key)
    }

    /// Not for longer than a lease, or nobody could join a bus that is always busy.
    fn search_must_wait(&self, now: Duration) -> bool {
        let is_starving = |link: &Link| link.misses() == 0 && link.asked_at(self.floor.silent_at()) + STARVING <= now;
        self.links.values().any(is_starving) && now < self.search.probed_at + self.lease()
    }
}

fn wants_turn(link: &Link, now: Duration) -> bool {
    link.urgent_at().is_some_and(|at| at.max(link.rests_until()) <= now)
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
