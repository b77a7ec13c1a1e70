//! The update of many devices: one first, then the rest in waves, and lines in parallel.
//!
//! It is a state machine, which the command and the broker each drive over their own link: make every
//! [`Rollout::next_call`], report each answer, and ask again at [`Rollout::next_deadline`].

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use shvhub_chainpack::Value;

use super::candidates::{Candidates, Lookup};
use super::examination::Examination;
use super::image::Image;
use super::installation::Installation;
use super::job::{Job, Next, Question};
use super::target::{self, Stage, Target};
use crate::client::{Answer, Call, Timeout};
use crate::pattern;

/// After an order to stop, a transfer has this long to finish. A device could otherwise draw it out for days.
const LAST_TRANSFER_TIME: Duration = Duration::from_mins(1);
/// The devices of one line are looked at one after the other, for so long in all.
const EXAMINATION_TIME: Duration = Duration::from_mins(2);

#[derive(Clone, Copy)]
pub(crate) struct Options {
    /// The devices in each wave after the first.
    pub(crate) wave_size: usize,
    /// How long a device may be away.
    pub(crate) max_absence: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    /// It looks at the devices that the pattern matches, and sends none of them a byte of the image.
    Planning,
    Planned,
    Running,
    Over,
}

/// Which of a rollout's calls an answer is for.
pub(crate) enum Ticket {
    Lookup(Lookup),
    Target(usize),
}

/// A job, with the targets that wait for it on its line.
struct Lane {
    job: Job,
    waiting: VecDeque<usize>,
    work: Work,
}

/// What is done with the targets of a lane.
#[derive(Clone, Copy)]
enum Work {
    Examine { until: Instant },
    Install,
}

pub(crate) struct Rollout {
    image: Image,
    options: Options,
    phase: Phase,
    candidates: Option<Candidates>,
    is_visible: Box<dyn Fn(&str) -> bool>,
    /// Why there is no plan.
    problem: Option<String>,
    targets: Vec<Target>,
    /// By the target that each is working on.
    lanes: BTreeMap<usize, Lane>,
    /// When each lane that has no call open makes its next.
    due: BTreeSet<(Instant, usize)>,
    wave: usize,
    has_looked_for_latecomers: bool,
    begins_no_more: bool,
    abandon_at: Option<Instant>,
    changed: BTreeSet<usize>,
}

impl Rollout {
    /// `is_visible` says of a path that a listing has led to whether the rollout may know of it.
    pub(crate) fn plan(
        image: Image,
        pattern: &str,
        options: Options,
        is_visible: impl Fn(&str) -> bool + 'static,
    ) -> Self {
        Self {
            image,
            options,
            phase: Phase::Planning,
            candidates: Some(Candidates::new(pattern)),
            is_visible: Box::new(is_visible),
            problem: None,
            targets: Vec::new(),
            lanes: BTreeMap::new(),
            due: BTreeSet::new(),
            wave: 0,
            has_looked_for_latecomers: false,
            begins_no_more: false,
            abandon_at: None,
            changed: BTreeSet::new(),
        }
    }

    pub(crate) fn image(&self) -> &Image {
        &self.image
    }

    pub(crate) fn phase(&self) -> Phase {
        self.phase
    }

    pub(crate) fn targets(&self) -> &[Target] {
        &self.targets
    }

    /// Why planning has ended without any target.
    pub(crate) fn problem(&self) -> Option<&str> {
        self.problem.as_deref()
    }

    pub(crate) fn describe(&self) -> Vec<Value> {
        self.targets.iter().map(|target| target.describe(self.image.bytes().len())).collect()
    }

    /// A target whose update has got further since the last call.
    pub(crate) fn next_changed(&mut self) -> Option<&Target> {
        self.changed.pop_first().map(|index| &self.targets[index])
    }

    fn first_failure(&self) -> Option<String> {
        self.targets.iter().find_map(|target| {
            let Stage::Failed(why) = target.stage() else { return None };
            let left = self.targets.iter().filter(|target| *target.stage() == Stage::Waiting).count();
            Some(format!("{}: {why}; the update has stopped, with {left} more devices not begun", target.path))
        })
    }

    /// Fails if a device has, or if the image is for none. At the end it also fails if a device has never answered.
    pub(crate) fn verdict(&self) -> Result<(), String> {
        if let Some(problem) = self.problem.clone().or_else(|| self.first_failure()) {
            return Err(problem);
        }
        let is_unreachable = |target: &&Target| matches!(target.stage(), Stage::Unreachable(_));
        let are_all_skipped = self.targets.iter().all(|target| target.reason_for_skipping().is_some());
        let (what, example) = match self.targets.iter().find(is_unreachable) {
            Some(target) if self.phase == Phase::Over || are_all_skipped => {
                ("a device was skipped as it does not answer", target)
            }
            _ if are_all_skipped && let Some(first) = self.targets.first() => {
                ("the image suits no device that matches", first)
            }
            _ => return Ok(()),
        };
        Err(format!("{what}; {}: {}", example.path, example.reason_for_skipping().unwrap_or_default()))
    }

    /// For a rollout that is planned. If a device of the right kind cannot take the image, nothing is sent to any.
    pub(crate) fn start(&mut self, now: Instant) {
        self.phase = Phase::Running;
        self.begins_no_more = self.first_failure().is_some();
        self.go_on(now);
    }

    /// No other device begins. Those that have begun are finished, unless their transfer takes long.
    pub(crate) fn stop(&mut self, now: Instant) {
        self.begins_no_more = true;
        self.abandon_at.get_or_insert(now + LAST_TRANSFER_TIME);
    }

    /// Ends it at once. A device that is on trial goes back by itself.
    pub(crate) fn abort(&mut self, reason: &str) {
        for (index, lane) in std::mem::take(&mut self.lanes) {
            if matches!(lane.job, Job::Install(_)) {
                self.set_stage(index, Stage::Failed(reason.into()));
            }
        }
        if self.first_failure().is_none() {
            self.problem = Some(reason.into());
        }
        self.due.clear();
        (self.phase, self.candidates, self.abandon_at) = (Phase::Over, None, None);
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        [self.due.first().map(|&(at, _)| at), self.abandon_at].into_iter().flatten().min()
    }

    pub(crate) fn next_call(&mut self, now: Instant) -> Option<(Call, Timeout, Ticket)> {
        if let Some(candidates) = &mut self.candidates {
            if let Some((call, lookup)) = candidates.next_call() {
                return Some((call, Timeout::QUICK, Ticket::Lookup(lookup)));
            }
            let found = candidates.targets(&self.is_visible)?;
            self.on_candidates(found, now);
        }
        if self.abandon_at.take_if(|at| *at <= now).is_some() {
            self.abandon_transfers(now);
        }

        let &(_, index) = self.due.first().filter(|&&(at, _)| at <= now)?;
        self.due.pop_first();
        let Question { node, method, param, timeout } = self.lanes.get(&index)?.job.question(&self.image);
        Some((
            Call::new(&pattern::join(&self.targets[index].path, node), method, &param),
            timeout,
            Ticket::Target(index),
        ))
    }

    fn on_candidates(&mut self, found: Result<Vec<Target>, String>, now: Instant) {
        self.candidates = None;
        match found {
            Ok(targets) => self.targets = targets,
            Err(problem) => return self.abort(&problem),
        }
        for line in target::by_line(&self.targets, |target| *target.stage() == Stage::Waiting) {
            self.begin_next(line, Work::Examine { until: now + EXAMINATION_TIME }, now);
        }
        self.go_on(now);
    }

    fn abandon_transfers(&mut self, now: Instant) {
        let may_go = |lane: &Lane| match &lane.job {
            Job::Examine(_) => true,
            Job::Install(installation) => installation.may_be_abandoned(),
        };
        let abandoned = Vec::from_iter(self.lanes.extract_if(.., |_, lane| may_go(lane)));
        self.due.retain(|(_, index)| self.lanes.contains_key(index));
        for (index, _) in abandoned.iter().filter(|(_, lane)| matches!(lane.job, Job::Install(_))) {
            self.set_stage(*index, Stage::Failed("the update was stopped before it had the whole image".into()));
        }
        self.go_on(now);
    }

    /// Begins with the first target of a line's queue.
    fn begin_next(&mut self, mut waiting: VecDeque<usize>, work: Work, now: Instant) {
        if matches!(work, Work::Examine { until } if until <= now) {
            for index in waiting {
                self.targets[index].set_stage(Stage::Unreachable("those before it on its line took too long".into()));
            }
            return;
        }
        let Some(index) = waiting.pop_front().filter(|_| !self.begins_no_more) else { return };
        let expected_until = self.targets[index].expected_until.filter(|_| self.phase == Phase::Running);
        let job = match work {
            Work::Examine { .. } => Job::Examine(Examination::new(expected_until)),
            Work::Install => Job::Install(Installation::new(self.options.max_absence, now)),
        };
        self.lanes.insert(index, Lane { job, waiting, work });
        self.due.insert((now, index));
    }

    fn set_stage(&mut self, index: usize, stage: Stage) {
        if *self.targets[index].stage() != stage {
            self.targets[index].set_stage(stage);
            self.changed.insert(index);
        }
    }

    pub(crate) fn on_answer(&mut self, ticket: Ticket, answer: Answer<'_>, now: Instant) {
        let index = match (ticket, &mut self.candidates) {
            (Ticket::Lookup(lookup), Some(candidates)) => return candidates.on_answer(lookup, answer, now),
            (Ticket::Lookup(_), None) => return,
            (Ticket::Target(index), _) => index,
        };
        let Some(lane) = self.lanes.get_mut(&index) else { return };
        let next = lane.job.on_answer(answer, &self.image, now);
        if let Job::Install(installation) = &lane.job {
            let stage = installation.stage().clone();
            self.set_stage(index, stage);
        }
        match next {
            Next::Ask => drop(self.due.insert((now, index))),
            Next::AskAfter(pause) => drop(self.due.insert((now + pause, index))),
            Next::Done(stage) => self.on_job_done(index, stage, now),
        }
    }

    fn on_job_done(&mut self, index: usize, stage: Stage, now: Instant) {
        let Some(Lane { job, waiting, work }) = self.lanes.remove(&index) else { return };
        self.begins_no_more |= self.phase == Phase::Running && matches!(stage, Stage::Failed(_));
        match &job {
            Job::Examine(examination) => {
                self.targets[index].version = examination.version().map(Into::into);
                self.targets[index].set_stage(stage);
            }
            Job::Install(_) => self.set_stage(index, stage),
        }
        self.begin_next(waiting, work, now);
        self.go_on(now);
    }

    /// Begins what comes next, once all lanes have ended.
    fn go_on(&mut self, now: Instant) {
        if !self.lanes.is_empty() {
            return;
        }
        if self.phase == Phase::Planning {
            target::assign_waves(&mut self.targets, self.options.wave_size.max(1));
            self.phase = Phase::Planned;
            return;
        }
        self.begin_next_wave(now);
        if self.lanes.is_empty() && !std::mem::replace(&mut self.has_looked_for_latecomers, true) {
            let is_late = |target: &Target| matches!(target.stage(), Stage::Missing | Stage::Unreachable(_));
            for line in target::by_line(&self.targets, is_late) {
                self.begin_next(line, Work::Examine { until: now + EXAMINATION_TIME }, now);
            }
        }
        if self.lanes.is_empty() {
            (self.phase, self.abandon_at) = (Phase::Over, None);
        }
    }

    fn begin_next_wave(&mut self, now: Instant) {
        if self.begins_no_more {
            return;
        }
        let wave = Some(self.wave + 1);
        // Each device that was missing and is back gets a wave of its own.
        if !self.targets.iter().any(|target| target.wave == wave) {
            let is_back = |target: &&mut Target| *target.stage() == Stage::Waiting && target.wave.is_none();
            let Some(latecomer) = self.targets.iter_mut().find(is_back) else { return };
            latecomer.wave = wave;
        }
        self.wave += 1;
        for line in target::by_line(&self.targets, |target| target.wave == wave) {
            self.begin_next(line, Work::Install, now);
        }
    }
}
