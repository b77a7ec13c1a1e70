//! The questions that wait for one device, each until its time.

use std::cmp::Ordering;
use std::collections::{BinaryHeap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::client::Call;
use crate::client::walk::Place;

/// The pause before a question is asked again. It doubles with each failure.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_mins(1);
/// After so many failures in a row, a question counts as unanswered.
const MANY_FAILURES: u8 = 3;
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
    /// A service's own call, with the ticket by which it knows the answer.
    Errand(u64, Box<Call>),
}

pub(in crate::services) struct Task {
    pub(super) question: Question,
    /// The number of the discovery that a question about the tree belongs to.
    pub(super) discovery: u64,
    pub(super) failures: u8,
}

impl Task {
    pub(super) fn new(question: Question, discovery: u64) -> Self {
        Self { question, discovery, failures: 0 }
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

/// Polls and other questions take turns, so that neither can keep the other waiting on a slow line.
#[derive(Default)]
pub(super) struct Agenda {
    planned: BinaryHeap<Planned>,
    /// All have the same period, so they are in the order of their times.
    polls: VecDeque<(Instant, Task)>,
    was_poll: bool,
    last_serial: u64,
    weight: usize,
}

impl Agenda {
    pub(super) fn plan(&mut self, task: Task, due: Instant) {
        self.last_serial += 1;
        self.weight += task.weight();
        self.planned.push(Planned { due, serial: self.last_serial, task });
    }

    /// For a question that has just failed, and whose failure has been counted.
    pub(super) fn plan_retry(&mut self, task: Task, now: Instant) {
        let pause = FIRST_PAUSE * (1 << task.failures.saturating_sub(1).min(8));
        self.plan(task, now + pause.min(LONGEST_PAUSE));
    }

    pub(super) fn plan_poll(&mut self, task: Task, due: Instant) {
        self.polls.push_back((due, task));
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        let firsts = [self.planned.peek().map(|first| first.due), self.polls.front().map(|&(due, _)| due)];
        firsts.into_iter().flatten().min()
    }

    pub(super) fn take_due(&mut self, now: Instant) -> Option<Task> {
        let has_planned = self.planned.peek().is_some_and(|first| first.due <= now);
        let has_poll = self.polls.front().is_some_and(|&(due, _)| due <= now);
        self.was_poll = has_poll && !(has_planned && self.was_poll);
        if self.was_poll {
            return self.polls.pop_front().map(|(_, task)| task);
        }
        if !has_planned {
            return None;
        }
        let task = self.planned.pop()?.task;
        self.weight -= task.weight();
        if self.planned.is_empty() {
            self.planned.shrink_to_fit();
        }
        Some(task)
    }

    pub(super) fn tasks(&self) -> impl Iterator<Item = &Task> {
        self.planned.iter().map(|planned| &planned.task).chain(self.polls.iter().map(|(_, task)| task))
    }

    pub(super) fn retain(&mut self, keep: impl Fn(&Task) -> bool) {
        self.planned.retain(|planned| keep(&planned.task));
        self.polls.retain(|(_, task)| keep(task));
        self.planned.shrink_to_fit();
        self.polls.shrink_to_fit();
        self.weight = self.tasks().map(Task::weight).sum();
    }

    pub(super) fn weight(&self) -> usize {
        self.weight
    }
}
