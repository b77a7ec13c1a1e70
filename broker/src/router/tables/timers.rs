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
/// Expiries this close together share one pass over the sessions.
const SHORTEST_WAIT_MS: i64 = 100;

#[derive(Default)]
pub(in crate::router) struct Timers {
    in_order: BTreeSet<(Instant, LinkId)>,
    by_link: SecondaryMap<LinkId, Instant>,
    clock_check: Option<Instant>,
    /// The earliest time on the wall clock that ends a session.
    first_expiry_ms: Option<i64>,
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

    pub(in crate::router) fn take_due(&mut self, due_by: Instant) -> Option<LinkId> {
        let &(_, link) = self.in_order.first().filter(|&&(at, _)| at <= due_by)?;
        self.cancel(link);
        Some(link)
    }

    pub(in crate::router) fn take_clock_check(&mut self, due_by: Instant) -> bool {
        self.clock_check.take_if(|at| *at <= due_by).is_some()
    }

    pub(in crate::router) fn has_a_session_expired(&self, wall_ms: i64) -> bool {
        self.first_expiry_ms.is_some_and(|at_ms| at_ms <= wall_ms)
    }

    /// For a pass over all sessions, which notes them anew.
    pub(in crate::router) fn forget_expiries(&mut self) {
        self.first_expiry_ms = None;
    }

    /// `i64::MAX` stands for never.
    pub(in crate::router) fn note_session_expiry(&mut self, at_ms: i64) {
        if at_ms < self.first_expiry_ms.unwrap_or(i64::MAX) {
            self.first_expiry_ms = Some(at_ms);
        }
    }

    /// Has the clock checked when the first session ends, and at `token_expiry_ms`.
    pub(in crate::router) fn watch_clock(&mut self, token_expiry_ms: i64, now: Now) {
        let token_expiry_ms = Some(token_expiry_ms).filter(|&at_ms| at_ms < i64::MAX);
        for at_ms in self.first_expiry_ms.into_iter().chain(token_expiry_ms) {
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
    assert_eq!((timers.next_deadline(), timers.take_due(after(2))), (Some(after(3)), None));
    assert_eq!([(); 3].map(|()| timers.take_due(after(10))), [Some(first), Some(second), None]);
}
