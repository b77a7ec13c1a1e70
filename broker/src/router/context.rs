//! What every part of the router may read: the configuration and the time.

use std::fmt::Display;
use std::time::Instant;

use super::counters::{Counter, Counters};
use crate::auth::Now;
use crate::config::{Config, Limits};

#[derive(Clone, Copy)]
pub(super) struct Context<'a> {
    pub(super) config: &'a Config,
    pub(super) clocks: &'a Now,
    pub(super) counters: &'a Counters,
}

impl<'a> Context<'a> {
    #[inline]
    pub(super) fn now(self) -> Instant {
        self.clocks.monotonic
    }

    #[inline]
    pub(super) fn limits(self) -> &'a Limits {
        &self.config.limits
    }

    #[inline]
    pub(super) fn count(self, counter: Counter) {
        self.counters.add(counter, 1);
    }

    /// Counts a refusal, and words it so that it names the key to raise.
    pub(super) fn over_limit(self, problem: &str, key: &str, limit: impl Display) -> String {
        self.count(Counter::LimitRefusals);
        format!("{problem} (limits.{key} is {limit})")
    }
}
