//! What is known of one device, and what is still to be found out.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use shvhub_chainpack::Raw;

use super::Change;
use super::agenda::{Agenda, Question, Task};
use super::discovery::Discovery;
use super::facts::{ALERTS, Alert};
use super::tree::{Node, Tree};
use super::wants::AllWants;
use crate::pattern;
use crate::router::Mount;

/// Changes of a tree within this time share a discovery.
const TREE_SETTLING_TIME: Duration = Duration::from_millis(300);
/// A device that had no room for all it has is looked at again after this.
const PAUSE_AFTER_LACK_OF_ROOM: Duration = Duration::from_mins(1);
/// What a device that is away takes beside its tree.
const WEIGHT_OF_AN_ABSENT_DEVICE: usize = 1024;

/// How far a device's tree is known.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Coverage {
    /// No discovery has come to its end since the device was mounted.
    #[default]
    Unknown,
    Whole,
    TooManyNodes,
    Forbidden,
    LacksRoom,
}

/// It exists only for a device at which some service wants values.
#[derive(Default)]
pub(super) struct Contents {
    pub(super) tree: Tree,
    pub(super) coverage: Coverage,
    pub(super) discovery: Option<Discovery>,
    pub(super) next_discovery_at: Option<Instant>,
}

impl Contents {
    pub(super) fn plan_discovery(&mut self, at: Instant) {
        self.next_discovery_at = Some(self.next_discovery_at.map_or(at, |planned| planned.min(at)));
    }

    /// A discovery that still gets on is not begun anew, or a device that keeps changing would never be read.
    pub(super) fn discovery_due(&self) -> Option<Instant> {
        self.next_discovery_at.filter(|_| self.discovery.as_ref().is_none_or(Discovery::is_stuck))
    }

    /// `children` is the value of an `lsmod` from this path, which says of each name whether it is there now.
    pub(super) fn on_children_changed(&mut self, path: &str, children: Raw<'_>, now: Instant) {
        let removed = children.entries().into_iter().flatten().filter(|(_, is_there)| is_there.decode() == Ok(false));
        for name in removed.filter_map(|(name, _)| name.as_str()) {
            self.tree.forget_signals(&pattern::join(path, name));
        }
        self.plan_discovery(now + TREE_SETTLING_TIME);
    }

    pub(super) fn note_lack_of_room(&mut self, now: Instant) {
        self.coverage = Coverage::LacksRoom;
        self.plan_discovery(now + PAUSE_AFTER_LACK_OF_ROOM);
        if let Some(discovery) = &mut self.discovery {
            discovery.has_lacked_room = true;
        }
    }
}

pub(in crate::services) struct Device {
    pub(super) mount: Mount,
    /// A number that tells this time of being mounted from any other. `None` while it is away.
    pub(super) session: Option<u64>,
    pub(super) name: Option<Box<str>>,
    pub(super) version: Option<Box<str>>,
    pub(super) alerts: Vec<Alert>,
    pub(super) follows_alerts: bool,
    pub(super) contents: Option<Box<Contents>>,
    /// The number of the latest discovery. Questions of an earlier one have no consequences.
    pub(super) discovery_number: u64,
    pub(super) agenda: Agenda,
    /// The property that the device is being asked for, until a signal of it makes the answer old.
    awaited_value: Option<Arc<str>>,
    /// Why a question has gone unanswered again and again.
    pub(super) unanswered: Option<Box<str>>,
}

impl Device {
    pub(super) fn new(mount: Mount) -> Self {
        Self {
            mount,
            session: None,
            name: None,
            version: None,
            alerts: Vec::new(),
            follows_alerts: false,
            contents: None,
            discovery_number: 0,
            agenda: Agenda::default(),
            awaited_value: None,
            unanswered: None,
        }
    }

    pub(in crate::services) fn mount(&self) -> &Mount {
        &self.mount
    }

    pub(in crate::services) fn is_online(&self) -> bool {
        self.session.is_some()
    }

    pub(in crate::services) fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    pub(in crate::services) fn version(&self) -> Option<&str> {
        self.version.as_deref()
    }

    pub(in crate::services) fn alerts(&self) -> &[Alert] {
        &self.alerts
    }

    /// With their whole paths.
    pub(in crate::services) fn nodes(&self) -> impl Iterator<Item = (&Arc<str>, &Node)> {
        self.contents.iter().flat_map(|contents| contents.tree.iter())
    }

    pub(in crate::services) fn node(&self, path: &str) -> Option<&Node> {
        Some(self.contents.as_ref()?.tree.get(path)?.1)
    }

    /// Whether it is certain that the device has no wanted node beyond those in the mirror.
    pub(in crate::services) fn is_wholly_known(&self) -> bool {
        self.is_online() && self.coverage() == Coverage::Whole
    }

    pub(super) fn coverage(&self) -> Coverage {
        self.contents.as_ref().map(|contents| contents.coverage).unwrap_or_default()
    }

    /// Whether nodes or values are left out for another reason than a lack of room.
    pub(super) fn is_incomplete(&self) -> bool {
        let has_too_large_value = self.contents.as_ref().is_some_and(|contents| contents.tree.has_too_large_value());
        self.is_online()
            && (has_too_large_value || matches!(self.coverage(), Coverage::TooManyNodes | Coverage::Forbidden))
    }

    /// The memory that counts toward its share.
    pub(super) fn weight(&self) -> usize {
        let Some(contents) = &self.contents else { return 0 };
        let of_absence = if self.is_online() { 0 } else { WEIGHT_OF_AN_ABSENT_DEVICE + self.mount.mount_point.len() };
        let of_discovery = contents.discovery.as_ref().map_or(0, Discovery::weight);
        of_absence + contents.tree.weight() + of_discovery + self.agenda.weight()
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        let discovery = self.contents.as_ref().and_then(|contents| contents.discovery_due());
        [self.agenda.next_due(), discovery].into_iter().flatten().min()
    }

    /// Plans a question that is not about the tree, unless it is planned already.
    pub(super) fn plan_once(&mut self, question: Question, due: Instant) {
        let is_same = |task: &Task| std::mem::discriminant(&task.question) == std::mem::discriminant(&question);
        if !self.agenda.tasks().any(is_same) {
            self.agenda.plan(Task::new(question, 0), due);
        }
    }

    pub(super) fn plan_facts(&mut self, identity: bool, alerts: bool, due: Instant) {
        if identity {
            self.plan_once(Question::Name, due);
            self.plan_once(Question::Version, due);
        }
        if alerts {
            self.plan_once(Question::Alerts, due);
        }
    }

    /// The next question that is due, which has to be asked now.
    pub(super) fn take_due_task(&mut self, now: Instant) -> Option<Task> {
        let task = self.agenda.take_due(now)?;
        self.awaited_value = match &task.question {
            Question::Read(path, _) => Some(path.clone()),
            Question::Alerts => Some(pattern::join(&self.mount.mount_point, ALERTS).into()),
            _ => None,
        };
        Some(task)
    }

    pub(super) fn awaits_value_of(&self, path: &str) -> bool {
        self.awaited_value.as_deref() == Some(path)
    }

    /// Call this when a value has come, whether as an answer or as a signal. Returns false for an answer that a
    /// signal has overtaken: a slow device may have read that before the change.
    pub(super) fn stop_awaiting_value(&mut self) -> bool {
        self.awaited_value.take().is_some()
    }

    pub(super) fn set_alerts(&mut self, alerts: Vec<Alert>, changes: &mut VecDeque<Change>) {
        self.alerts = alerts;
        changes.push_back(Change::Alerts(self.mount.mount_point.clone()));
    }

    /// What is known stays, and all that was to be asked goes.
    pub(super) fn end_session(&mut self, changes: &mut VecDeque<Change>) {
        self.drop_questions_about_the_tree();
        for task in std::mem::take(&mut self.agenda).tasks() {
            if let Question::Errand(ticket, _) = task.question {
                changes.push_back(Change::errand_of_absent_device(ticket));
            }
        }
        (self.session, self.follows_alerts, self.unanswered) = (None, false, None);
        if let Some(contents) = &mut self.contents {
            (contents.coverage, contents.next_discovery_at) = (Coverage::Unknown, None);
            contents.tree.forget_signals(&self.mount.mount_point);
        }
    }

    /// Starts over with an empty tree, or with none if it is not wanted.
    pub(super) fn forget_contents(&mut self, is_wanted: bool, now: Instant) {
        self.drop_questions_about_the_tree();
        self.contents = (is_wanted && self.is_online()).then(Box::default);
        if let Some(contents) = &mut self.contents {
            contents.plan_discovery(now);
        }
    }

    pub(super) fn begin_discovery_if_due(&mut self, wants: &AllWants, changes: &mut VecDeque<Change>, now: Instant) {
        if self.contents.as_ref().and_then(|contents| contents.discovery_due()).is_none_or(|due| now < due) {
            return;
        }
        self.drop_questions_about_the_tree();
        if let Some(contents) = &mut self.contents {
            contents.next_discovery_at = None;
            contents.discovery = Some(Discovery::new(&self.mount.mount_point, self.discovery_number));
        }
        self.advance_discovery(wants, changes, now);
    }

    /// Plans its next steps, or draws the conclusions if it has ended.
    pub(super) fn advance_discovery(&mut self, wants: &AllWants, changes: &mut VecDeque<Change>, now: Instant) {
        let Some(contents) = &mut self.contents else { return };
        let Some(discovery) = &mut contents.discovery else { return };
        discovery.advance(wants, &mut self.agenda, now);
        let Some(discovery) = contents.discovery.take_if(|discovery| discovery.is_finished()) else { return };

        // Nodes that it has not come to may well be there.
        if !discovery.is_cut_short() {
            changes.extend(contents.tree.remove_unseen(self.discovery_number).into_iter().map(Change::Node));
        }
        contents.coverage = match discovery {
            _ if discovery.has_lacked_room => Coverage::LacksRoom,
            _ if discovery.is_cut_short() => Coverage::TooManyNodes,
            _ if discovery.is_forbidden() => Coverage::Forbidden,
            _ => Coverage::Whole,
        };
        if contents.coverage == Coverage::Whole {
            changes.push_back(Change::Discovered(self.mount.mount_point.clone()));
        }
    }

    /// The properties that it has found are still polled.
    pub(super) fn abandon_discovery(&mut self) {
        self.agenda.retain(|task| !task.is_step_of_discovery());
        self.review_unanswered();
        if let Some(contents) = &mut self.contents {
            contents.discovery = None;
        }
    }

    /// Gives up the discovery that is under way, and all reads that are planned.
    pub(super) fn drop_questions_about_the_tree(&mut self) {
        self.agenda.retain(|task| !task.is_about_the_tree());
        self.review_unanswered();
        self.discovery_number += 1;
        if let Some(contents) = &mut self.contents {
            contents.discovery = None;
        }
    }

    /// For a question that was on its way meanwhile.
    pub(super) fn has_given_up(&self, task: &Task) -> bool {
        let has_discovery = self.contents.as_ref().is_some_and(|contents| contents.discovery.is_some());
        let is_outdated = task.is_about_the_tree() && task.discovery != self.discovery_number;
        is_outdated || (task.is_step_of_discovery() && !has_discovery)
    }

    pub(super) fn review_unanswered(&mut self) {
        if self.unanswered.is_some() && !self.agenda.tasks().any(Task::has_failed_often) {
            self.unanswered = None;
        }
    }
}
