//! What follows from a device's answer, or from its failure to give one.

use std::sync::Arc;
use std::time::{Duration, Instant};

use shvhub_chainpack::Raw;
use shvhub_protocol::Access;

use super::Change;
use super::agenda::{Agenda, LONGEST_PAUSE, MANY_FAILURES, Question, ReadCause, Task};
use super::device::Device;
use super::discovery::Discovery;
use super::facts::{self, Alert};
use super::table::Table;
use super::tree::{Description, Node, Reading};
use super::wants::AllWants;
use crate::client::{Answer, Failure, Methods};

/// The pause between two reads of a property that declares no signal.
pub(super) const POLL_PERIOD: Duration = Duration::from_secs(10);

pub(super) struct Answers<'a> {
    pub(super) table: &'a mut Table,
    pub(super) wants: &'a AllWants,
    pub(super) mount_point: &'a Arc<str>,
    pub(super) now: Instant,
}

/// Whether the question has to be asked again.
fn is_left_open(task: &Task, failure: &Failure) -> bool {
    match task.question {
        // Any other error leaves open what the node has, and nothing may be removed on such a doubt.
        Question::List(_) | Question::Describe(_) => !failure.is_not_found(),
        Question::Read(_, ReadCause::Refresh) => failure.is_transient() && !task.has_failed_often(),
        // Some devices have one code for every error, so that of a passing fault cannot be told from the others.
        _ => !(failure.is_not_found() || failure.is_unusable_result()),
    }
}

impl Answers<'_> {
    fn device(&self) -> Option<&Device> {
        self.table.get(self.mount_point)
    }

    fn node(&self, path: &str) -> Option<&Node> {
        self.device()?.node(path)
    }

    fn change(&mut self, change: impl FnOnce(&mut Device)) {
        self.table.change(self.mount_point, |device, _| change(device));
    }

    fn with_discovery(&mut self, change: impl FnOnce(&mut Discovery, &mut Agenda)) {
        self.change(|device| {
            if let Some(discovery) = device.contents.as_mut().and_then(|contents| contents.discovery.as_mut()) {
                change(discovery, &mut device.agenda);
            }
        });
    }

    pub(super) fn take(mut self, task: Task, answer: Answer<'_>) {
        if self.device().is_none_or(|device| device.has_given_up(&task)) {
            return self.change(Device::review_unanswered);
        }
        if task.is_step_of_discovery() {
            self.with_discovery(|discovery, _| discovery.note_tried(&task));
        }
        let is_out_of_reach = answer.as_ref().is_err_and(Failure::is_transient);
        self.change(|device| device.failures = if is_out_of_reach { device.failures.saturating_add(1) } else { 0 });
        match answer {
            Err(failure) if is_left_open(&task, &failure) => self.ask_again(task, &failure),
            answer => self.settle(task, answer),
        }
        let (wants, now) = (self.wants, self.now);
        self.table.change(self.mount_point, |device, changes| {
            device.review_unanswered();
            device.advance_discovery(wants, changes, now);
        });
        self.table.end_discovery_without_room(self.mount_point, now);
    }

    fn ask_again(&mut self, mut task: Task, failure: &Failure) {
        task.failures = task.failures.saturating_add(1);
        if let Question::Read(_, cause @ ReadCause::Discovery) = &mut task.question {
            *cause = ReadCause::Upkeep;
            self.with_discovery(|discovery, _| discovery.close_step());
        }
        self.drop_what_is_in_doubt(&task);

        // Devices that have no name or no alerts can answer with any error.
        let is_lasting = task.has_failed_often() && (failure.is_transient() || task.is_about_the_tree());
        task.is_worth_a_warning = is_lasting || failure.is_silence();
        let has_warning = task.is_worth_a_warning || self.device().is_some_and(Device::has_failed_often);
        let cause =
            has_warning.then(|| format!("{}: {}", self.target_of(&task), facts::shortened(&failure.to_string())));
        let is_polled = task.kept_path().and_then(|path| self.node(path)).is_some_and(Node::is_polled);
        let longest_pause = if is_polled && !failure.is_silence() { POLL_PERIOD } else { LONGEST_PAUSE };
        let now = self.now;
        self.change(|device| {
            device.unanswered = cause.map(Into::into).or(device.unanswered.take());
            device.agenda.plan_retry(task, failure.is_silence(), longest_pause, now);
        });
    }

    /// What was known before must not pass for the present. It may even be of a board that has been replaced.
    fn drop_what_is_in_doubt(&mut self, task: &Task) {
        let (mount_point, now) = (self.mount_point, self.now);
        let follows_alerts = self.device().is_some_and(|device| device.follows_alerts);
        match &task.question {
            Question::Name if task.failures == 1 => self.set_name(None),
            Question::Version if task.failures == 1 => self.set_version(None),
            Question::Alerts if task.failures == 1 && !follows_alerts => self.set_alerts(Vec::new()),
            Question::Read(path, _) if task.has_failed_often() => self.drop_value(path, task.failures == MANY_FAILURES),
            Question::List(place) => self.drop_overdue_values(&place.path),
            Question::Describe(path) => self.drop_overdue_values(path),
            _ => {}
        }
        self.table.change(mount_point, |device, changes| {
            if device.has_failed_often() {
                device.drop_overdue_values(mount_point, changes, now);
            }
        });
    }

    fn drop_overdue_values(&mut self, path: &str) {
        self.table.change(self.mount_point, |device, changes| device.drop_overdue_values(path, changes, self.now));
    }

    fn target_of(&self, task: &Task) -> Box<str> {
        facts::shortened(&match &task.question {
            Question::Name => format!("{}/.app:name fails", self.mount_point),
            Question::Version => format!("{}/.app:version fails", self.mount_point),
            Question::Alerts => format!("{}/.device/alerts:get fails", self.mount_point),
            Question::List(place) => format!("{}:ls fails", place.path),
            Question::Describe(path) => format!("{path}:dir fails"),
            Question::Read(path, _) => format!("{path}:get fails"),
        })
    }

    /// A value that signals keep current stays.
    fn drop_value(&mut self, path: &Arc<str>, is_first_time: bool) {
        match self.node(path) {
            // A service may still have one from an earlier run.
            Some(node) if node.awaits_value() && is_first_time => {
                self.table.changes.push_back(Change::Value { path: path.clone(), is_signal: false });
            }
            Some(node) if !node.awaits_value() && !node.follows_signals() => self.store(path, Reading::Missing),
            _ => {}
        }
    }

    fn store(&mut self, path: &str, reading: Reading) {
        self.table.store_value(self.mount_point, path, reading, false, self.now);
    }

    fn set_name(&mut self, name: Option<Box<str>>) {
        self.change(|device| device.name = name);
        self.table.changes.push_back(Change::Name(self.mount_point.clone()));
    }

    fn set_version(&mut self, version: Option<Box<str>>) {
        self.change(|device| device.version = version);
        self.table.changes.push_back(Change::Version(self.mount_point.clone()));
    }

    fn set_alerts(&mut self, alerts: Vec<Alert>) {
        self.table.change(self.mount_point, |device, changes| device.set_alerts(alerts, changes));
    }

    /// For an answer that another try would not change.
    fn settle(&mut self, task: Task, answer: Answer<'_>) {
        if task.is_step_of_discovery() {
            self.with_discovery(|discovery, _| discovery.close_step());
        }
        let is_newest = self.table.change(self.mount_point, |device, _| device.stop_awaiting_value()) == Some(true);
        match task.question {
            Question::Name => self.set_name(answer.ok().and_then(facts::text_of)),
            Question::Version => self.set_version(answer.ok().and_then(facts::text_of)),
            Question::Alerts if is_newest => self.set_alerts(answer.map(Alert::gravest).unwrap_or_default()),
            Question::Alerts => {}
            Question::List(place) => {
                let wants = self.wants;
                self.with_discovery(|discovery, _| discovery.on_listing(&place, answer.unwrap_or_default(), wants));
            }
            Question::Describe(path) => self.on_methods(&path, answer.unwrap_or_default(), task.discovery),
            Question::Read(path, cause) => {
                if is_newest {
                    self.on_value(&path, answer);
                }
                if cause != ReadCause::Refresh {
                    self.plan_poll(path);
                }
            }
        }
    }

    fn on_methods(&mut self, path: &str, listing: Raw<'_>, discovery: u64) {
        let methods = Methods::read(listing).only_own();
        if methods.is_empty() {
            return;
        }
        let getter = methods.harmless_getter();
        let (has_getter, is_readable) =
            (getter.is_some(), getter.is_some_and(|it| it.allows(self.wants.level(path, "get"))));
        let stored =
            self.table.store_description(self.mount_point, path, Description::new(methods), discovery, self.now);
        let Some((path, has_new_methods)) = stored else { return };
        if is_readable {
            let now = self.now;
            self.with_discovery(|discovery, agenda| discovery.add_read(path, has_new_methods, agenda, now));
        } else if self.node(&path).is_some_and(|node| !node.follows_signals() && (has_getter || node.value().is_some()))
        {
            self.store(&path, Reading::Missing);
        }
    }

    fn on_value(&mut self, path: &str, answer: Answer<'_>) {
        // The node may have had to give way since.
        let Some(node) = self.node(path) else { return };
        let needed = node.methods().named("get").and_then(|getter| getter.access).unwrap_or(Access::BROWSE);
        match answer {
            Ok(value) => self.store(path, Reading::of(value, needed)),
            Err(failure) if failure.is_unusable_result() => self.store(path, Reading::TooLarge),
            Err(_) if node.follows_signals() => {}
            Err(_) => self.store(path, Reading::Missing),
        }
    }

    /// Plans the next read of a property that declares no signal.
    fn plan_poll(&mut self, path: Arc<str>) {
        if self.node(&path).is_some_and(Node::is_polled) {
            let (poll, due) = (Task::alone(Question::Read(path, ReadCause::Upkeep)), self.now + POLL_PERIOD);
            self.change(|device| device.agenda.plan_poll(poll, due));
        }
    }
}
