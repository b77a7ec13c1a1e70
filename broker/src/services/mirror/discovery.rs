//! One walk through a device's tree, a node at a time, which goes on past the steps that fail.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use shvhub_chainpack::Raw;

use super::agenda::{Agenda, Question, ReadCause, Task};
use super::wants::AllWants;
use crate::client::walk::{self, Place, Walk};
use crate::pattern;

/// A device can claim to have nodes without end.
pub(super) const MAX_NODES: usize = 5000;
/// The most names that a path has in the mirror's walk, with those of its mount point.
pub(in crate::services) const MAX_DEPTH: usize = 16;

pub(super) struct Discovery {
    number: u64,
    walk: Walk,
    /// The properties that were being polled or tried again when it began. It need not read those.
    kept: BTreeSet<Arc<str>>,
    /// The steps that have no answer yet, and those of them that have not even failed yet.
    open_steps: usize,
    untried_steps: usize,
    /// No service has the right to list the device, which says nothing of what it has.
    is_forbidden: bool,
    /// There was no room for something that it has found.
    pub(super) has_lacked_room: bool,
}

impl Discovery {
    pub(super) fn new(mount_point: &str, number: u64, kept: BTreeSet<Arc<str>>) -> Self {
        // Names can repeat in a real tree too, as in `1/1/1/1`, and the limits end a circle anyway.
        let walk = Walk::new(mount_point, (), MAX_NODES).through_repeats();
        Self { number, walk, kept, open_steps: 0, untried_steps: 0, is_forbidden: false, has_lacked_room: false }
    }

    fn add_step(&mut self, question: Question, agenda: &mut Agenda, now: Instant) {
        self.open_steps += 1;
        self.untried_steps += 1;
        agenda.plan(Task::new(question, self.number), now);
    }

    /// Plans the read of a property that has just been described, unless that is read again anyway.
    pub(super) fn add_read(&mut self, path: Arc<str>, has_new_methods: bool, agenda: &mut Agenda, now: Instant) {
        if self.kept.remove(&path) {
            if !has_new_methods {
                return;
            }
            agenda.retain(|task| task.kept_path() != Some(&path));
        }
        self.add_step(Question::Read(path, ReadCause::Discovery), agenda, now);
    }

    /// Call this for every answer to a step, before its failure is counted.
    pub(super) fn note_tried(&mut self, step: &Task) {
        self.untried_steps -= usize::from(step.failures == 0);
    }

    pub(super) fn close_step(&mut self) {
        self.open_steps -= 1;
    }

    /// Plans the steps for the next node, once those for the last have all been tried.
    pub(super) fn advance(&mut self, wants: &AllWants, agenda: &mut Agenda, now: Instant) {
        while self.untried_steps == 0
            && let Some(place) = self.walk.next_place()
        {
            if wants.level(&place.path, "dir").is_some() {
                self.add_step(Question::Describe(place.path.as_str().into()), agenda, now);
            }
            let may_list = wants.level_for_listing(&place.path).is_some();
            self.is_forbidden |= place.depth == 0 && !may_list;
            if may_list && pattern::segments(&place.path).count() < MAX_DEPTH {
                self.add_step(Question::List(Box::new(place)), agenda, now);
            }
        }
    }

    pub(super) fn on_listing(&mut self, place: &Place, listing: Raw<'_>, wants: &AllWants) {
        let choose = |name: &str| {
            (walk::is_of_application(name) && wants.reaches(&pattern::join(&place.path, name))).then_some(())
        };
        self.walk.enter(place, walk::names(listing), choose).ok();
    }

    /// Whether all that is left are steps that have failed before.
    pub(super) fn is_stuck(&self) -> bool {
        self.untried_steps == 0
    }

    pub(super) fn is_finished(&self) -> bool {
        self.open_steps == 0
    }

    pub(super) fn is_forbidden(&self) -> bool {
        self.is_forbidden
    }

    pub(super) fn is_cut_short(&self) -> bool {
        self.walk.is_cut_short()
    }

    pub(super) fn weight(&self) -> usize {
        self.walk.weight()
    }
}
