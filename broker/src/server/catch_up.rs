//! Reading before blaming. When the broker has been held up, its peers' pings lie unread in their
//! sockets, and the runtime may not even know yet which sockets those are.

use std::time::{Duration, Instant};

/// So many sockets are found ready in one look of the runtime.
const SOCKETS_PER_LOOK: usize = 1024;
/// A deadline that is noticed this late shows that the whole program was held up.
const HELD_UP: Duration = Duration::from_millis(100);
/// The most that buses and peers then get, to bring what they could not bring meanwhile.
const LONGEST_GRACE: Duration = Duration::from_secs(1);

/// The time between noticing that a deadline has passed, and acting on it.
pub(super) struct CatchUp {
    noticed_at: Instant,
    grace_ends: Instant,
    looks_left: usize,
    /// Once the looks are done, how many busy links have yet to be read.
    readers_left: Option<usize>,
}

impl CatchUp {
    pub(super) fn begin(deadline: Instant, now: Instant, connections: usize) -> Self {
        let lateness = now - deadline;
        let grace = if lateness >= HELD_UP { lateness.min(LONGEST_GRACE) } else { Duration::ZERO };
        // The first look after a stop can be interrupted, and find nothing.
        let looks_left = 2 + connections / SOCKETS_PER_LOOK;
        Self { noticed_at: now, grace_ends: now + grace, looks_left, readers_left: None }
    }

    /// Whether the runtime has to look for input once more, without waiting for any.
    pub(super) fn take_look(&mut self) -> bool {
        let is_wanted = self.looks_left > 0;
        self.looks_left = self.looks_left.saturating_sub(1);
        is_wanted
    }

    pub(super) fn deadline(&self) -> Instant {
        self.grace_ends
    }

    pub(super) fn note_busy_link_read(&mut self) {
        self.readers_left = self.readers_left.map(|left| left.saturating_sub(1));
    }

    /// The time up to which all input has been read, once it has. `busy_links` wait for their turns.
    pub(super) fn outcome(&mut self, now: Instant, busy_links: usize) -> Option<Instant> {
        if self.looks_left > 0 || now < self.grace_ends {
            return None;
        }
        (*self.readers_left.get_or_insert(busy_links) == 0).then_some(self.noticed_at)
    }
}
