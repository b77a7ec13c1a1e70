//! Work that is too much to do at once, such as clearing away what a large session has left behind.
//! The server has it done in short steps, between which it serves the peers.

use super::Router;
use crate::auth::Now;

impl Router {
    #[inline]
    pub(crate) fn has_chores(&self) -> bool {
        self.subscriptions.has_leftovers()
            || self.children.first_uncounted().is_some()
            || self.calls.has_ended_ones()
            || self.links.has_closing_later()
            || self.timers.is_behind()
    }

    /// Takes a step with each kind of chore.
    pub(crate) fn do_chores(&mut self, now: Now) {
        self.clocks = now;
        self.subscriptions.clear_a_leftover(&mut self.agenda);
        self.settle();
        self.child_brokers().count_some();
        self.responses().fail_some_ended();
        self.links.bring_a_closing_forward();
        self.finish();
        self.fire_some_timers();
    }
}
