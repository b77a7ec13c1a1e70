//! When the recorder's records go to the disk. An idle history neither wakes nor writes.

use std::time::{Duration, Instant};

use super::recorder::Recorder;
use super::{Command, Committed, History};
use crate::services::host::Context;
use crate::services::mirror::Mirror;

#[derive(Default)]
pub(super) struct Saving {
    due: Option<Instant>,
    /// While a commit is under way: how many of the sealed writes this round still has to save.
    writes_left: Option<usize>,
    /// Why the last commit has failed. The next then waits for its time, however much has piled up.
    problem: Option<String>,
    owes_last_round: bool,
}

impl Saving {
    pub(super) fn problem(&self) -> Option<&str> {
        self.problem.as_deref()
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.due.filter(|_| self.writes_left.is_none())
    }

    pub(super) fn is_idle(&self) -> bool {
        self.writes_left.is_none()
    }

    /// Has all that has come so far written as soon as the disk is free.
    pub(super) fn finish(&mut self) {
        self.owes_last_round = true;
    }

    /// Call this after each event.
    pub(super) fn run(&mut self, recorder: &mut Recorder, context: &mut Context<History>, mirror: &Mirror) {
        let (now, settings) = (context.now(), recorder.settings());
        // Old records have to go even while no new ones come.
        let for_age = settings.max_age.map(|age| settings.commit_interval.max(age / 10).min(Duration::from_hours(1)));
        let pause = if recorder.has_unsaved() { Some(settings.commit_interval) } else { for_age };
        self.due = pause.map(|pause| self.due.map_or(now + pause, |due| due.min(now + pause)));

        let is_due = self.due.is_some_and(|due| due <= now) || (recorder.has_full_batch() && self.problem.is_none());
        if !self.is_idle() || !(is_due || self.owes_last_round) {
            return;
        }
        (self.due, self.owes_last_round) = (None, false);
        recorder.seal(context.clocks(), |path| mirror.device_of(path).is_some_and(|device| device.is_online()));
        self.writes_left = Some(recorder.count_sealed());
        context.submit(Command::Commit(recorder.batch(context.clocks())));
    }

    pub(super) fn on_committed(
        &mut self,
        committed: Committed,
        recorder: &mut Recorder,
        context: &mut Context<History>,
    ) {
        let left = self.writes_left.unwrap_or(0).saturating_sub(committed.batch.writes.len());
        recorder.on_saved(&committed.batch, committed.spans);
        (self.problem, self.writes_left) = (None, (left > 0).then_some(left));
        if left > 0 {
            context.submit(Command::Commit(recorder.batch(context.clocks())));
        } else if !recorder.has_unsaved() {
            self.due = None;
        }
    }

    pub(super) fn on_failed(&mut self, cause: &str) {
        self.problem = Some(format!("records cannot be written: {cause}"));
        (self.writes_left, self.due) = (None, None);
    }
}
