//! The questions that wait for one device, each until its time.

use std::cmp::Ordering;
use std::collections::{BinaryHeap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::client::walk::Place;

/// The pause before a question is asked again. It doubles with each failure.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
pub(super) const LONGEST_PAUSE: Duration = Duration::from_mins(1);
/// After a question has timed out, none of those is repeated for so long, which leaves that time to those that get answers.
const REST_AFTER_SILENCE: Duration = Duration::from_secs(10);
/// While a device is being walked, a poll is followed by so many times as long for first tries.
const FIRST_TRIES_FOR_A_POLL: u32 = 7;
/// After so many failures in a row, a question or a device counts as unanswered.
pub(super) const MANY_FAILURES: u8 = 3;
const WEIGHT_OF_A_TASK: usize = 128;

/// Why a value is read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ReadCause {
    /// The discovery waits for it.
    Discovery,
    /// The device was busy then, or the property is polled.
    Upkeep,
    /// A service has reason to think that it has changed.
    Refresh,
}

pub(super) enum Question {
    Name,
    Version,
    Alerts,
    List(Box<Place>),
    Describe(Box<str>),
    Read(Arc<str>, ReadCause),
}

pub(in crate::services) struct Task {
    pub(super) question: Question,
    /// The number of the discovery that it is a step of, if it is one.
    pub(super) discovery: u64,
    pub(super) failures: u8,
    pub(super) is_worth_a_warning: bool,
}

impl Task {
    pub(super) fn new(question: Question, discovery: u64) -> Self {
        Self { question, discovery, failures: 0, is_worth_a_warning: false }
    }

    /// For a question that is no step of a discovery.
    pub(super) fn alone(question: Question) -> Self {
        Self::new(question, 0)
    }

    /// The property, if this is one of the reads that keep it current.
    pub(super) fn kept_path(&self) -> Option<&Arc<str>> {
        if let Question::Read(path, ReadCause::Upkeep) = &self.question { Some(path) } else { None }
    }

    pub(super) fn is_about_the_tree(&self) -> bool {
        matches!(self.question, Question::List(_) | Question::Describe(_) | Question::Read(..))
    }

    pub(super) fn is_step_of_discovery(&self) -> bool {
        matches!(self.question, Question::List(_) | Question::Describe(_) | Question::Read(_, ReadCause::Discovery))
    }

    pub(super) fn has_failed_often(&self) -> bool {
        self.failures >= MANY_FAILURES
    }

    /// Only what a device can make large counts.
    fn weight(&self) -> usize {
        match &self.question {
            Question::List(place) => place.weight() + WEIGHT_OF_A_TASK,
            Question::Describe(path) => path.len() + WEIGHT_OF_A_TASK,
            _ => 0,
        }
    }
}

struct Planned {
    due: Instant,
    serial: u64,
    task: Task,
}

/// The earliest is the greatest, as the heap gives that first.
impl Ord for Planned {
    fn cmp(&self, other: &Self) -> Ordering {
        (other.due, other.serial).cmp(&(self.due, self.serial))
    }
}

impl PartialOrd for Planned {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Planned {
    fn eq(&self, other: &Self) -> bool {
        self.serial == other.serial
    }
}

impl Eq for Planned {}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    FirstTry,
    Poll,
    Retry,
    RetryAfterSilence,
}

const KINDS: [Kind; 4] = [Kind::FirstTry, Kind::Poll, Kind::Retry, Kind::RetryAfterSilence];

/// The kinds of questions take turns, so that none can keep another waiting on a slow line.
#[derive(Default)]
pub(super) struct Agenda {
    first_tries: BinaryHeap<Planned>,
    /// All have the same period, so they are in the order of their times.
    polls: VecDeque<(Instant, Task)>,
    /// It exists only for a device that has failed a question.
    retries: Option<Box<Retries>>,
    /// The place among the kinds of the one whose turn is next.
    next_kind: usize,
    /// When the last poll was begun, if a first try has had to wait for it.
    poll_began_at: Option<Instant>,
    /// Until then, polls give way to first tries.
    polls_yield_until: Option<Instant>,
    last_serial: u64,
    weight: usize,
}

#[derive(Default)]
struct Retries {
    after_error: BinaryHeap<Planned>,
    after_silence: BinaryHeap<Planned>,
    /// For those after a silence.
    rest_until: Option<Instant>,
}

fn pop_and_shrink(heap: &mut BinaryHeap<Planned>) -> Option<Task> {
    let first = heap.pop()?;
    if heap.is_empty() {
        heap.shrink_to_fit();
    }
    Some(first.task)
}

impl Agenda {
    fn number(&mut self, task: Task, due: Instant) -> Planned {
        self.last_serial += 1;
        self.weight += task.weight();
        Planned { due, serial: self.last_serial, task }
    }

    pub(super) fn plan(&mut self, task: Task, due: Instant) {
        let planned = self.number(task, due);
        self.first_tries.push(planned);
    }

    /// For a question that has just failed, and whose failure has been counted.
    pub(super) fn plan_retry(&mut self, task: Task, was_silent: bool, longest_pause: Duration, now: Instant) {
        let pause = FIRST_PAUSE * (1 << task.failures.saturating_sub(1).min(8));
        let planned = self.number(task, now + pause.min(longest_pause));
        let retries = self.retries.get_or_insert_default();
        if was_silent {
            retries.after_silence.push(planned);
            retries.rest_until = Some(now + REST_AFTER_SILENCE);
        } else {
            retries.after_error.push(planned);
        }
    }

    pub(super) fn plan_poll(&mut self, task: Task, due: Instant) {
        self.polls.push_back((due, task));
    }

    fn due_of(&self, kind: Kind) -> Option<Instant> {
        match (kind, &self.retries) {
            (Kind::FirstTry, _) => Some(self.first_tries.peek()?.due),
            (Kind::Poll, _) => Some(self.polls.front()?.0),
            (Kind::Retry, Some(retries)) => Some(retries.after_error.peek()?.due),
            (Kind::RetryAfterSilence, Some(retries)) => Some(retries.after_silence.peek()?.due).max(retries.rest_until),
            (_, None) => None,
        }
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        KINDS.into_iter().filter_map(|kind| self.due_of(kind)).min()
    }

    /// Call this when the device's turn has come, so that the question before has ended.
    pub(super) fn take_due(&mut self, now: Instant) -> Option<Task> {
        if let Some(began_at) = self.poll_began_at.take() {
            self.polls_yield_until = Some(now + (now - began_at) * FIRST_TRIES_FOR_A_POLL);
        }
        let is_due = |kind| self.due_of(kind).is_some_and(|due| due <= now);
        let has_first_try = is_due(Kind::FirstTry);
        let do_polls_yield = has_first_try && self.polls_yield_until.is_some_and(|until| now < until);
        let is_ready = |&place: &usize| is_due(KINDS[place]) && !(KINDS[place] == Kind::Poll && do_polls_yield);
        let place = (self.next_kind..KINDS.len()).chain(0..self.next_kind).find(is_ready)?;
        self.next_kind = place + 1;

        let task = match KINDS[place] {
            Kind::FirstTry => pop_and_shrink(&mut self.first_tries)?,
            Kind::Poll => {
                self.poll_began_at = has_first_try.then_some(now);
                self.polls.pop_front()?.1
            }
            Kind::Retry => pop_and_shrink(&mut self.retries.as_mut()?.after_error)?,
            Kind::RetryAfterSilence => pop_and_shrink(&mut self.retries.as_mut()?.after_silence)?,
        };
        self.weight -= task.weight();
        Some(task)
    }

    /// The questions that have failed, and wait for another try.
    pub(super) fn retries(&self) -> impl Iterator<Item = &Task> {
        let planned = self.retries.iter().flat_map(|retries| retries.after_silence.iter().chain(&retries.after_error));
        planned.map(|planned| &planned.task)
    }

    pub(super) fn tasks(&self) -> impl Iterator<Item = &Task> {
        let first_tries = self.first_tries.iter().map(|planned| &planned.task);
        first_tries.chain(self.retries()).chain(self.polls.iter().map(|(_, task)| task))
    }

    pub(super) fn retain(&mut self, keep: impl Fn(&Task) -> bool) {
        let retries =
            self.retries.iter_mut().flat_map(|retries| [&mut retries.after_error, &mut retries.after_silence]);
        for heap in retries.chain([&mut self.first_tries]) {
            heap.retain(|planned| keep(&planned.task));
            heap.shrink_to_fit();
        }
        self.polls.retain(|(_, task)| keep(task));
        self.polls.shrink_to_fit();
        self.weight = self.tasks().map(Task::weight).sum();
    }

    pub(super) fn weight(&self) -> usize {
        self.weight
    }
}
