//! Where `tracing` events go: one line each on standard error.
//!
//! Peers choose much of what is logged and how often, so this is the one place that escapes and
//! shortens text, limits repeats, and keeps a slow reader of the log from holding up the router.

use std::collections::HashMap;
use std::fmt::{self, Write as _};
use std::io::Write as _;
use std::sync::{Mutex, PoisonError, mpsc};
use std::time::{Duration, Instant};

use shvhub_chainpack::DateTime;
use tracing::callsite::Identifier;
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Metadata, Subscriber, span};

use crate::auth::AUDIT;
use crate::{server, text};

const QUEUED_LINES: usize = 4096;
const LONGEST_TEXT: usize = 400;

enum Job {
    Write(String),
    Confirm(mpsc::SyncSender<()>),
}

/// systemd names the journal's stream by its device and inode, as standard error may have been redirected since.
fn is_journal() -> bool {
    let own = rustix::fs::fstat(std::io::stderr()).map(|stream| format!("{}:{}", stream.st_dev, stream.st_ino));
    own.is_ok_and(|own| std::env::var("JOURNAL_STREAM").is_ok_and(|named| named == own))
}

/// The journal takes a line's priority from its start, and adds the time itself (sd-daemon(3)).
fn journal_prefix(level: Level) -> &'static str {
    match level {
        Level::ERROR => "<3>",
        Level::WARN => "<4>",
        Level::INFO => "<6>",
        _ => "<7>",
    }
}

/// What goes before the last words of a program that fails.
pub(super) fn prefix_of_failure() -> &'static str {
    if is_journal() { journal_prefix(Level::ERROR) } else { "" }
}

/// Writes what is still queued when it is dropped.
pub(super) struct Log(mpsc::SyncSender<Job>);

impl Log {
    pub(super) fn start(level: LevelFilter) -> anyhow::Result<Self> {
        let (jobs, queue) = mpsc::sync_channel(QUEUED_LINES);
        std::thread::Builder::new().name("log".into()).spawn(move || {
            for job in queue {
                match job {
                    Job::Write(line) => drop(std::io::stderr().write_all(line.as_bytes())),
                    Job::Confirm(done) => drop(done),
                }
            }
        })?;
        tracing::subscriber::set_global_default(Lines {
            level,
            is_journal: is_journal(),
            jobs: jobs.clone(),
            allowances: Mutex::default(),
        })?;
        Ok(Self(jobs))
    }

    pub(super) fn flush(&self) {
        let (done, wait) = mpsc::sync_channel(0);
        if self.0.try_send(Job::Confirm(done)).is_ok() {
            wait.recv_timeout(Duration::from_secs(1)).ok();
        }
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        self.flush();
    }
}

/// How many more lines one statement in the source may write now.
struct Allowance {
    /// When it would be back to a whole burst.
    full_at: Instant,
    suppressed: u64,
}

impl Allowance {
    fn take(&mut self, level: Level, is_audit: bool, now: Instant) -> bool {
        let (burst, period) = match level {
            Level::ERROR | Level::WARN => (30, Duration::from_secs(5)),
            // A whole fleet logs in at once when its gateway starts.
            Level::INFO if is_audit => (QUEUED_LINES as u32, Duration::from_secs(1)),
            Level::INFO => (100, Duration::from_secs(1)),
            // Whoever turns these on wants them all.
            _ => return true,
        };
        let full_at = self.full_at.max(now) + period;
        let allowed = full_at <= now + burst * period;
        if allowed {
            self.full_at = full_at;
        }
        allowed
    }
}

struct Lines {
    level: LevelFilter,
    is_journal: bool,
    jobs: mpsc::SyncSender<Job>,
    allowances: Mutex<HashMap<Identifier, Allowance>>,
}

struct Fields(String);

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        let mut text = format!("{value:?}");
        if text.len() > LONGEST_TEXT {
            text.replace_range(text.floor_char_boundary(LONGEST_TEXT).., "…");
        }
        let _ = match field.name() {
            "message" => write!(self.0, " {}", text::printable(&text)),
            name => write!(self.0, " {name}={}", text::printable(&text)),
        };
    }
}

impl Subscriber for Lines {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        // A library's log may hold what it has sent, credentials too. The bridges report their own problems.
        let is_ours = metadata.target().starts_with("shvhub") || metadata.target() == crate::auth::AUDIT;
        metadata.is_event() && *metadata.level() <= self.level && is_ours
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(self.level)
    }

    fn event(&self, event: &Event<'_>) {
        let (now, level) = (server::now(), *event.metadata().level());
        let mut allowances = self.allowances.lock().unwrap_or_else(PoisonError::into_inner);
        let allowance = allowances
            .entry(event.metadata().callsite())
            .or_insert(Allowance { full_at: now.monotonic, suppressed: 0 });
        let is_audit = event.metadata().target() == AUDIT;
        let written = allowance.take(level, is_audit, now.monotonic) && {
            let mut line = Fields(match self.is_journal {
                true => format!("{}{level:<5}", journal_prefix(level)),
                false => format!("{} {level:<5}", DateTime::from_unix_millis(now.wall_ms).unwrap_or_default()),
            });
            line.0.extend(is_audit.then_some(" audit:"));
            event.record(&mut line);
            if allowance.suppressed > 0 {
                let _ = write!(line.0, " (and {} like it, not shown)", allowance.suppressed);
            }
            self.jobs.try_send(Job::Write(line.0 + "\n")).is_ok()
        };
        allowance.suppressed = if written { 0 } else { allowance.suppressed + 1 };
    }

    // Spans are not enabled, so these are never asked for anything.
    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }
    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeated_warning_gets_a_burst_and_then_a_trickle() {
        let start = Instant::now();
        let mut allowance = Allowance { full_at: start, suppressed: 0 };
        let mut allowed_at = |seconds| {
            (0..1000).filter(|_| allowance.take(Level::WARN, false, start + Duration::from_secs(seconds))).count()
        };
        assert_eq!([allowed_at(0), allowed_at(4), allowed_at(10), allowed_at(9000)], [30, 0, 2, 30]);
    }
}
