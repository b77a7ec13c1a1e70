//! The questions that wait for one device, each until its time.

use std::cmp::Ordering;
use std::collections::{BinaryHeap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::client::walk::Place;

/// The pause before a question is asked again. It doubles with each failure.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
pub(super) const LONGEST_PAUSE: Duration = Duration::from_mins(1);
/// After a question has timed out, none is repeated for so long, which leaves that time to those that get answers.
const REST_AFTER_SILENCE: Duration = Duration::from_secs(10);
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

#[derive(Clone, Copy, Default)]
enum Kind {
    FirstTry,
    Poll,
    #[default]
    Retry,
}

impl Kind {
    /// All kinds, beginning with the one after this.
    fn following(self) -> [Self; 3] {
        match self {
            Self::FirstTry => [Self::Poll, Self::Retry, Self::FirstTry],
            Self::Poll => [Self::Retry, Self::FirstTry, Self::Poll],
            Self::Retry => [Self::FirstTry, Self::Poll, Self::Retry],
        }
    }
}

/// First tries, polls and retries take turns, so that no kind can keep another waiting on a slow line.
#[derive(Default)]
pub(super) struct Agenda {
    first_tries: BinaryHeap<Planned>,
    /// All have the same period, so they are in the order of their times.
    polls: VecDeque<(Instant, Task)>,
    retries: BinaryHeap<Planned>,
    retries_rest_until: Option<Instant>,
    last_kind: Kind,
    last_serial: u64,
    weight: usize,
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
    pub(super) fn plan_retry(&mut self, task: Task, longest_pause: Duration, now: Instant) {
        let pause = FIRST_PAUSE * (1 << task.failures.saturating_sub(1).min(8));
        let planned = self.number(task, now + pause.min(longest_pause));
        self.retries.push(planned);
    }

    /// For when a question has timed out.
    pub(super) fn note_silence(&mut self, now: Instant) {
        self.retries_rest_until = Some(now + REST_AFTER_SILENCE);
    }

    pub(super) fn plan_poll(&mut self, task: Task, due: Instant) {
        self.polls.push_back((due, task));
    }

    fn due_of(&self, kind: Kind) -> Option<Instant> {
        match kind {
            Kind::FirstTry => Some(self.first_tries.peek()?.due),
            Kind::Poll => Some(self.polls.front()?.0),
            Kind::Retry => Some(self.retries.peek()?.due).max(self.retries_rest_until),
        }
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.last_kind.following().into_iter().filter_map(|kind| self.due_of(kind)).min()
    }

    pub(super) fn take_due(&mut self, now: Instant) -> Option<Task> {
        let is_due = |&kind: &Kind| self.due_of(kind).is_some_and(|due| due <= now);
        self.last_kind = self.last_kind.following().into_iter().find(is_due)?;
        let task = match self.last_kind {
            Kind::FirstTry => pop_and_shrink(&mut self.first_tries)?,
            Kind::Poll => self.polls.pop_front()?.1,
            Kind::Retry => pop_and_shrink(&mut self.retries)?,
        };
        self.weight -= task.weight();
        Some(task)
    }

    pub(super) fn tasks(&self) -> impl Iterator<Item = &Task> {
        let planned = self.retries.iter().chain(&self.first_tries).map(|planned| &planned.task);
        planned.chain(self.polls.iter().map(|(_, task)| task))
    }

    pub(super) fn has_retries(&self) -> bool {
        !self.retries.is_empty()
    }

    /// Whether a question that is worth a warning waits for another try.
    pub(super) fn has_unanswered(&self) -> bool {
        self.retries.iter().any(|planned| planned.task.is_worth_a_warning)
    }

    pub(super) fn retain(&mut self, keep: impl Fn(&Task) -> bool) {
        for heap in [&mut self.first_tries, &mut self.retries] {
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
