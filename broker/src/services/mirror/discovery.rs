//! One walk through a device's tree, a node at a time, which goes on past the steps that fail.

use std::time::Instant;

use shvhub_chainpack::Raw;

use super::agenda::{Agenda, Question, Task};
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
    /// The steps that have no answer yet, and those of them that have not even failed yet.
    open_steps: usize,
    untried_steps: usize,
    /// No service has the right to list the device, which says nothing of what it has.
    is_forbidden: bool,
    /// There was no room for something that it has found.
    pub(super) has_lacked_room: bool,
}

impl Discovery {
    pub(super) fn new(mount_point: &str, number: u64) -> Self {
        let walk = Walk::new(mount_point, (), MAX_NODES);
        Self { number, walk, open_steps: 0, untried_steps: 0, is_forbidden: false, has_lacked_room: false }
    }

    pub(super) fn add_step(&mut self, question: Question, agenda: &mut Agenda, now: Instant) {
        self.open_steps += 1;
        self.untried_steps += 1;
        agenda.plan(Task::new(question, self.number), now);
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
        // What a circle repeats is known already.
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
