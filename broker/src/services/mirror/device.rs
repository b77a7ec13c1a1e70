//! What is known of one device, and what is still to be found out.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use shvhub_chainpack::Raw;

use super::Change;
use super::agenda::{Agenda, MANY_FAILURES, Question, Task};
use super::discovery::Discovery;
use super::facts::{ALERTS, Alert};
use super::tree::{Node, Tree};
use super::wants::AllWants;
use crate::client::{Call, walk};
use crate::pattern;
use crate::router::Mount;

/// Changes of a tree within this time share a discovery.
const TREE_SETTLING_TIME: Duration = Duration::from_millis(300);
/// Of the names in one `lsmod`, so many are looked at. The next discovery finds the rest.
const MAX_NAMES_OF_A_CHANGE: usize = 256;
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
    pub(super) fn on_children_changed(
        &mut self,
        path: &str,
        children: Raw<'_>,
        changes: &mut VecDeque<Change>,
        now: Instant,
    ) {
        for (name, is_there) in children.entries().into_iter().flatten().take(MAX_NAMES_OF_A_CHANGE) {
            if let (Some(name), Some(false)) =
                (name.as_str().filter(|name| walk::is_usable_name(name)), is_there.as_bool())
            {
                changes.extend(self.tree.remove_subtree(&pattern::join(path, name)).into_iter().map(Change::Node));
            }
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

/// A service's own call, with the ticket by which it knows the answer.
pub(super) struct Errand {
    pub(super) ticket: u64,
    pub(super) call: Call,
    pub(super) since: Instant,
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
    /// The number of the latest discovery. Steps of an earlier one have no consequences.
    pub(super) discovery_number: u64,
    pub(super) agenda: Agenda,
    pub(super) errands: VecDeque<Errand>,
    /// How many questions in a row, of any kind, the device has been too busy or too slow for.
    pub(super) failures: u8,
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
            errands: VecDeque::new(),
            failures: 0,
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
            self.agenda.plan(Task::alone(question), due);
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
        self.agenda = Agenda::default();
        let errands = std::mem::take(&mut self.errands);
        changes.extend(errands.iter().map(|errand| Change::errand_of_absent_device(errand.ticket)));
        (self.session, self.follows_alerts) = (None, false);
        (self.failures, self.unanswered) = (0, None);
        if let Some(contents) = &mut self.contents {
            (contents.coverage, contents.next_discovery_at) = (Coverage::Unknown, None);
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
        self.abandon_discovery();
        self.discovery_number += 1;
        if let Some(contents) = &mut self.contents {
            // Polls and retries go on through a discovery, which may itself fail.
            let has_node = |path: &Arc<str>| contents.tree.get(path).is_some();
            self.agenda.retain(|task| task.kept_path().is_none_or(has_node));
            let kept = self.agenda.tasks().filter_map(Task::kept_path).cloned().collect();
            contents.next_discovery_at = None;
            contents.discovery = Some(Discovery::new(&self.mount.mount_point, self.discovery_number, kept));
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
    fn drop_questions_about_the_tree(&mut self) {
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
        task.is_step_of_discovery() && !(has_discovery && task.discovery == self.discovery_number)
    }

    pub(super) fn has_failed_often(&self) -> bool {
        self.failures >= MANY_FAILURES
    }

    pub(super) fn review_unanswered(&mut self) {
        let is_still_so = |task: &Task| task.is_worth_a_warning || self.has_failed_often();
        if self.unanswered.is_some() && !self.agenda.retries().any(is_still_so) {
            self.unanswered = None;
        }
    }

    /// For when the device fails to answer for this path, so that old values do not pass for the present ones.
    pub(super) fn drop_overdue_values(&mut self, path: &str, changes: &mut VecDeque<Change>, now: Instant) {
        let Some(contents) = &mut self.contents else { return };
        let dropped = contents.tree.drop_overdue_values(path, now);
        changes.extend(dropped.into_iter().map(|path| Change::Value { path, is_signal: false }));
    }
}
