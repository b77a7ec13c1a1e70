//! One timer for each link, at its earliest deadline, and one for the wall clock.
//!
//! Traffic only moves deadlines later, so it leaves a link's timer alone: the timer fires early,
//! finds nothing due, and is set anew.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use slotmap::SecondaryMap;

use crate::auth::Now;
use crate::router::message::LinkId;

/// Timers run on the monotonic clock, so this is how late a step of the wall clock can be noticed.
const LONGEST_WAIT_MS: i64 = 10_000;
/// Expiries this close together share one wake-up.
const SHORTEST_WAIT_MS: i64 = 100;

#[derive(Default)]
pub(in crate::router) struct Timers {
    in_order: BTreeSet<(Instant, LinkId)>,
    by_link: SecondaryMap<LinkId, Instant>,
    /// Timers up to this time are being fired.
    due_by: Option<Instant>,
    clock_check: Option<Instant>,
    /// When sessions end by the wall clock.
    expiries: BTreeSet<(i64, LinkId)>,
    expiry_by_link: SecondaryMap<LinkId, i64>,
}

impl Timers {
    pub(in crate::router) fn next_deadline(&self) -> Option<Instant> {
        self.in_order.first().map(|&(at, _)| at).into_iter().chain(self.clock_check).min()
    }

    /// Makes the link's timer fire at `at` at the latest.
    pub(in crate::router) fn arm(&mut self, link: LinkId, at: Instant) {
        if self.by_link.get(link).is_some_and(|&armed| armed <= at) {
            return;
        }
        self.cancel(link);
        self.by_link.insert(link, at);
        self.in_order.insert((at, link));
    }

    pub(in crate::router) fn cancel(&mut self, link: LinkId) {
        if let Some(armed) = self.by_link.remove(link) {
            self.in_order.remove(&(armed, link));
        }
    }

    pub(in crate::router) fn advance(&mut self, due_by: Instant) {
        self.due_by = Some(due_by);
    }

    /// Whether timers may be due that have not been taken.
    #[inline]
    pub(in crate::router) fn is_behind(&self) -> bool {
        self.due_by.is_some()
    }

    /// Returns a link, and the time up to which its deadlines count.
    pub(in crate::router) fn take_due(&mut self) -> Option<(LinkId, Instant)> {
        let due_by = self.due_by.take()?;
        let &(_, link) = self.in_order.first().filter(|&&(at, _)| at <= due_by)?;
        self.due_by = Some(due_by);
        self.cancel(link);
        Some((link, due_by))
    }

    pub(in crate::router) fn take_clock_check(&mut self, due_by: Instant) -> bool {
        self.clock_check.take_if(|at| *at <= due_by).is_some()
    }

    pub(in crate::router) fn take_expired_session(&mut self, wall_ms: i64) -> Option<LinkId> {
        let &(_, link) = self.expiries.first().filter(|&&(at_ms, _)| at_ms <= wall_ms)?;
        self.note_session_expiry(link, i64::MAX);
        Some(link)
    }

    /// `i64::MAX` stands for never.
    pub(in crate::router) fn note_session_expiry(&mut self, link: LinkId, at_ms: i64) {
        if let Some(earlier_ms) = self.expiry_by_link.remove(link) {
            self.expiries.remove(&(earlier_ms, link));
        }
        if at_ms < i64::MAX {
            self.expiry_by_link.insert(link, at_ms);
            self.expiries.insert((at_ms, link));
        }
    }

    /// Has the clock checked when the first session ends, and at `token_expiry_ms`.
    pub(in crate::router) fn watch_clock(&mut self, token_expiry_ms: i64, now: Now) {
        let token_expiry_ms = Some(token_expiry_ms).filter(|&at_ms| at_ms < i64::MAX);
        let session_expiry_ms = self.expiries.first().map(|&(at_ms, _)| at_ms);
        for at_ms in session_expiry_ms.into_iter().chain(token_expiry_ms) {
            let left_ms = at_ms.saturating_sub(now.wall_ms);
            // What is overdue waits for the clock to be believed.
            let wait_ms = if left_ms > 0 { left_ms.clamp(SHORTEST_WAIT_MS, LONGEST_WAIT_MS) } else { LONGEST_WAIT_MS };
            let at = now.monotonic + Duration::from_millis(wait_ms as u64);
            self.clock_check = Some(self.clock_check.map_or(at, |armed| armed.min(at)));
        }
    }

    #[cfg(any(test, feature = "fuzzing"))]
    pub(in crate::router) fn armed_links(&self) -> BTreeSet<LinkId> {
        assert_eq!(self.in_order, self.by_link.iter().map(|(link, &at)| (at, link)).collect(), "timers");
        self.by_link.keys().collect()
    }
}

#[test]
fn a_link_has_one_timer_which_only_moves_closer() {
    let ([first, second], start) = (super::some_links(), Instant::now());
    let after = |seconds| start + Duration::from_secs(seconds);
    let mut timers = Timers::default();
    for (link, seconds) in [(first, 5), (second, 4), (first, 9), (first, 3)] {
        timers.arm(link, after(seconds));
    }
    timers.advance(after(2));
    assert_eq!((timers.next_deadline(), timers.take_due()), (Some(after(3)), None));
    timers.advance(after(10));
    assert_eq!([(); 3].map(|()| timers.take_due().map(|(link, _)| link)), [Some(first), Some(second), None]);
    assert!(!timers.is_behind());
}
