//! What a service says of itself in `.broker:status`.

use std::time::{Duration, Instant};

use tracing::{info, warn};

/// For so long after something was lost, the status says so.
pub(in crate::services) const LOSS_SHOWN_FOR: Duration = Duration::from_mins(10);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::services) enum Health {
    Working,
    /// It has yet to reach its server for the first time. That fails the status, but is not logged.
    Connecting,
    Failing(String),
    /// It is listed among the warnings, which do not fail the status.
    Warning(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::services) struct StatusRow {
    pub(in crate::services) name: String,
    pub(in crate::services) health: Health,
}

impl StatusRow {
    /// Without a problem, it says that the service works.
    pub(in crate::services) fn new(name: impl Into<String>, problem: Option<String>) -> Self {
        Self { name: name.into(), health: problem.map_or(Health::Working, Health::Failing) }
    }

    pub(in crate::services) fn warning(name: impl Into<String>, text: String) -> Self {
        Self { name: name.into(), health: Health::Warning(text) }
    }

    pub(super) fn is_warning(&self) -> bool {
        matches!(self.health, Health::Warning(_))
    }
}

/// A warning often holds a count, so only its coming is logged.
pub(super) fn log_changes(before: &[StatusRow], now: &[StatusRow]) {
    for row in now.iter().filter(|row| !before.contains(row)) {
        let was_there = before.iter().any(|old| old.name == row.name && old.is_warning() == row.is_warning());
        match &row.health {
            Health::Working if was_there => info!("{} works", row.name),
            Health::Failing(problem) => warn!("{}: {problem}", row.name),
            Health::Warning(text) if !was_there => warn!("{}: {text}", row.name),
            _ => {}
        }
    }
}

/// Things of one kind that a service has had to drop or refuse lately.
#[derive(Default)]
pub(in crate::services) struct RecentLosses {
    count: u64,
    last_at: Option<Instant>,
}

impl RecentLosses {
    pub(in crate::services) fn add(&mut self, count: u64, now: Instant) {
        self.count = self.count(now) + count;
        self.last_at = Some(now);
    }

    fn count(&self, now: Instant) -> u64 {
        if self.last_at.is_some_and(|at| now < at + LOSS_SHOWN_FOR) { self.count } else { 0 }
    }

    /// `what` is a sentence such as "signals were dropped".
    pub(in crate::services) fn warning(&self, name: &str, what: &str, now: Instant) -> Option<StatusRow> {
        let count = self.count(now);
        (count > 0).then(|| StatusRow::warning(name, format!("{what} ({count} lately)")))
    }
}
