//! Store and forward: copying the logs of the brokers that are mounted here, by their IDs.
//!
//! Every call is an errand of the mirror, which leaves at least half of a link's time to live traffic.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use shvhub_chainpack::{DateTime, Raw, Value};

use super::node::RECORDS;
use super::recorder::Recorder;
use super::series::Topic;
use super::wire::{HIGHEST_ID, read_records};
use crate::client::{Call, Failure, walk};
use crate::config::check_mount_point;
use crate::pattern;
use crate::services::host::Clocks;
use crate::services::mirror::{Mirror, shortened};

/// How long a child is left alone when all has been copied, and when it has no history.
const PAUSE: Duration = Duration::from_secs(2);
const PAUSE_WITHOUT_HISTORY: Duration = Duration::from_secs(30);
const PAUSE_FOR_THE_DISK: Duration = Duration::from_millis(20);
/// A page should hold the link for about this long, so that live traffic never waits much.
const PAGE_TIME: Duration = Duration::from_millis(200);
const FIRST_PAGE: i64 = 32;
const LOGS_OF_A_CHILD: usize = 1024;
/// Each start of a gateway makes one.
const MARKS_OF_A_CHILD: usize = 50_000;
const LONGEST_NAMES: usize = 16 * 1024;

type Answer<'a> = Result<Raw<'a>, &'a Failure>;

/// One of a child's logs.
struct Source {
    /// Below the child.
    site: String,
    name: String,
}

/// The call that is made next, or is open.
enum Step {
    ListLogs,
    /// Another program has only its own logs copied.
    ListOwnLogs,
    Span(Source),
    /// `log` is the place of the copy.
    Fetch {
        node: String,
        log: usize,
        offset: i64,
        end: i64,
        count: i64,
    },
}

enum State {
    DueAt(Instant),
    Asking { ticket: u64 },
}

/// Copying from one child, in rounds over all its logs.
struct Job {
    child: Arc<str>,
    step: Step,
    state: State,
    /// The logs that this round has yet to come to. The last is next.
    sources: Vec<Source>,
    /// By the place of a copy: the ID after the last record that was refused, so that it counts as lost only once.
    refused_until: BTreeMap<usize, i64>,
    problem_of_this_round: Option<String>,
    problem: Option<String>,
}

#[derive(Default)]
pub(super) struct Copier {
    /// By mount point.
    jobs: BTreeMap<Arc<str>, Job>,
    /// By the place of the log.
    synced_at: BTreeMap<usize, Instant>,
}

impl Source {
    fn new(site: &str, name: &str) -> Option<Self> {
        let is_valid_site = site.is_empty() || check_mount_point(site) == Ok(site);
        let is_valid = site.len() + name.len() < 512 && walk::is_usable_name(name) && is_valid_site;
        is_valid.then(|| Self { site: site.into(), name: name.into() })
    }

    fn node(&self, child: &str) -> String {
        format!("{}/{RECORDS}/{}", pattern::join(&format!("{child}/.history"), &self.site), self.name)
    }
}

/// Whether a live signal could have had these names.
fn has_plausible_names(Topic { path, source, signal, .. }: Topic<'_>) -> bool {
    let is_short = path.len() + source.len() + signal.len() <= LONGEST_NAMES;
    is_short && path.split('/').all(|name| name.is_empty() || walk::is_usable_name(name))
}

/// The size of the next page, after one of `got` records that took so long.
fn next_count(count: i64, got: i64, took: Duration) -> i64 {
    match got {
        0 => count.saturating_mul(2),
        _ if took < PAGE_TIME / 2 => count.min(2 * got).max(FIRST_PAGE) * 2,
        _ if took > PAGE_TIME => (got / 2).max(FIRST_PAGE),
        _ => got.max(FIRST_PAGE),
    }
}

impl Job {
    fn call(&self) -> Call {
        match &self.step {
            Step::ListLogs => Call::new(&format!("{}/.history", self.child), "logs", &Value::Null),
            Step::ListOwnLogs => Call::new(&format!("{}/.history/{RECORDS}", self.child), "ls", &Value::Null),
            Step::Span(source) => Call::new(&source.node(&self.child), "span", &Value::Null),
            Step::Fetch { node, offset, end, count, .. } => {
                Call::new(node, "fetch", &Value::from_iter([*offset, (*count).min(end - offset)]))
            }
        }
    }

    fn begin_round(&mut self, sources: impl Iterator<Item = Source>, recorder: &Recorder, now: Instant) {
        // Where brokers are mounted in one another, the own log comes round again.
        let own_name = &recorder.logs()[0].stored().name;
        self.sources = sources.filter(|source| source.name != *own_name).take(LOGS_OF_A_CHILD).collect();
        self.sources.reverse();
        let has_history = !self.sources.is_empty();
        self.next_source(now);
        if !has_history {
            self.state = State::DueAt(now + PAUSE_WITHOUT_HISTORY);
        }
    }

    fn next_source(&mut self, now: Instant) {
        match self.sources.pop() {
            Some(source) => self.step = Step::Span(source),
            None => {
                self.problem = self.problem_of_this_round.take();
                (self.step, self.state) = (Step::ListLogs, State::DueAt(now + PAUSE));
            }
        }
    }

    /// Returns the place of a log that is wholly copied now.
    fn on_answer(
        &mut self,
        answer: Answer<'_>,
        took: Duration,
        recorder: &mut Recorder,
        clocks: Clocks,
    ) -> Result<Option<usize>, String> {
        let now = clocks.monotonic;
        let in_words = |failure: &Failure| shortened(&failure.to_string()).into_string();
        match (&mut self.step, answer) {
            (Step::ListLogs, Ok(logs)) => {
                let read = |log: Raw<'_>| {
                    let mut fields = log.items()?;
                    Source::new(fields.next()?.as_str()?, fields.next()?.as_str()?)
                };
                self.begin_round(logs.items().into_iter().flatten().filter_map(read), recorder, now);
            }
            (Step::ListLogs, Err(failure)) if failure.is_not_found() => self.step = Step::ListOwnLogs,
            (Step::ListOwnLogs, Ok(names)) => {
                self.begin_round(walk::names(names).filter_map(|name| Source::new("", name)), recorder, now);
            }
            (Step::ListLogs | Step::ListOwnLogs, Err(failure)) if !failure.is_transient() => {
                self.begin_round(std::iter::empty(), recorder, now);
            }
            (Step::Span(_), Err(failure)) if !failure.is_transient() => {
                return Err(format!("it needs the level srv for `.history/**:*` there: {}", in_words(failure)));
            }
            (Step::Span(source), Ok(span)) => {
                let bound = |index| span.items()?.nth(index)?.as_int().filter(|id| (0..HIGHEST_ID).contains(id));
                let (first, end) = bound(0).zip(bound(1)).ok_or("its `span` is malformed")?;
                let log = recorder
                    .copy_of(&pattern::join(&self.child, &source.site), &source.name)
                    .ok_or("there are too many logs")?;
                let offset =
                    first.max(recorder.logs()[log].next_id()).max(self.refused_until.get(&log).copied().unwrap_or(0));
                self.step = Step::Fetch { node: source.node(&self.child), log, offset, end, count: FIRST_PAGE };
            }
            // Another program's records can be so large that fewer have to be asked for.
            (Step::Fetch { count: count @ 2.., .. }, Err(failure)) if failure.is_unusable_result() => {
                *count = (*count).min(FIRST_PAGE * FIRST_PAGE) / 2;
            }
            // The pages of several children have come together, and this one is asked for again.
            (Step::Fetch { .. }, Ok(_)) if !recorder.has_room_for_copies() => {}
            (Step::Fetch { .. }, Ok(_)) if recorder.count_marks(&self.child) >= MARKS_OF_A_CHILD => {
                return Err(format!("it has over {MARKS_OF_A_CHILD} starts and steps of its clock"));
            }
            (Step::Fetch { log, offset, end, count, .. }, Ok(page)) => {
                let records = read_records(page, *offset).ok_or("its records are malformed")?;
                for &(topic, record) in &records {
                    if !(has_plausible_names(topic) && recorder.is_flat_enough(record.value)) {
                        recorder.note_lost(1, clocks.since_boot_ms);
                        self.refused_until.insert(*log, record.id + 1);
                    } else if !recorder.add_copied(*log, topic, record) {
                        return Err("the history has too many series".into());
                    }
                }
                *offset = records.last().map_or(*offset + (*count).min(*end - *offset), |(_, last)| last.id + 1);
                *count = next_count(*count, records.len() as i64, took);
            }
            (_, Err(failure)) => return Err(in_words(failure)),
        }
        Ok(match self.step {
            Step::Fetch { log, offset, end, .. } if offset >= end => Some(log),
            _ => None,
        })
    }
}

impl Copier {
    pub(super) fn on_mounted(&mut self, child: &Arc<str>, now: Instant) {
        let new_job = || Job {
            child: child.clone(),
            step: Step::ListLogs,
            state: State::DueAt(now),
            sources: Vec::new(),
            refused_until: BTreeMap::new(),
            problem_of_this_round: None,
            problem: None,
        };
        self.jobs.entry(child.clone()).or_insert_with(new_job);
    }

    pub(super) fn on_left(&mut self, child: &str) {
        self.jobs.remove(child);
    }

    pub(super) fn hurry(&mut self, now: Instant) {
        for job in self.jobs.values_mut().filter(|job| matches!(job.state, State::DueAt(_))) {
            job.state = State::DueAt(now);
        }
    }

    pub(super) fn last_sync(&self, log: usize, now: Clocks) -> Option<DateTime> {
        DateTime::from_unix_millis(now.wall_ms - (now.monotonic - *self.synced_at.get(&log)?).as_millis() as i64)
    }

    pub(super) fn problem(&self) -> Option<String> {
        self.jobs
            .values()
            .find_map(|job| Some(format!("the log of {} is not copied: {}", job.child, job.problem.as_ref()?)))
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.jobs.values().filter_map(|job| if let State::DueAt(at) = job.state { Some(at) } else { None }).min()
    }

    pub(super) fn ask_what_is_due(&mut self, recorder: &Recorder, mirror: &mut Mirror, now: Instant) {
        for job in self.jobs.values_mut().filter(|job| matches!(job.state, State::DueAt(at) if at <= now)) {
            job.state = match job.step {
                Step::Fetch { .. } if recorder.has_full_batch() => State::DueAt(now + PAUSE_FOR_THE_DISK),
                _ => State::Asking { ticket: mirror.ask(&job.child, job.call(), now) },
            };
        }
    }

    pub(super) fn on_answer(
        &mut self,
        ticket: u64,
        answer: Answer<'_>,
        took: Duration,
        recorder: &mut Recorder,
        clocks: Clocks,
    ) {
        let now = clocks.monotonic;
        let is_its = |job: &&mut Job| matches!(job.state, State::Asking { ticket: own } if own == ticket);
        let Some(job) = self.jobs.values_mut().find(is_its) else { return };
        job.state = State::DueAt(now);
        match job.on_answer(answer, took, recorder, clocks) {
            Ok(None) => return,
            Ok(Some(log)) => drop(self.synced_at.insert(log, now)),
            Err(problem) => drop(job.problem_of_this_round.get_or_insert(problem)),
        }
        job.next_source(now);
    }
}
