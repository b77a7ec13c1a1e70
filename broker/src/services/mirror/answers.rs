//! What follows from a device's answer, or from its failure to give one.

use std::sync::Arc;
use std::time::{Duration, Instant};

use shvhub_chainpack::Raw;
use shvhub_protocol::Access;

use super::Change;
use super::agenda::{Agenda, Question, ReadCause, Task};
use super::device::Device;
use super::discovery::Discovery;
use super::facts::{self, Alert};
use super::table::Table;
use super::tree::{Description, Reading};
use super::wants::AllWants;
use crate::client::{Answer, Failure, Methods};
use crate::types::Type;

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
        // Some devices have one code for every error, so a few tries have to tell a fault from no such node.
        Question::Alerts => failure.is_transient() || !(failure.is_not_found() || task.has_failed_often()),
        Question::Read(_, ReadCause::Refresh) => failure.is_transient() && !task.has_failed_often(),
        _ => failure.is_transient(),
    }
}

impl Answers<'_> {
    fn device(&self) -> Option<&Device> {
        self.table.get(self.mount_point)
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
        match answer {
            Err(failure) if is_left_open(&task, &failure) => self.ask_again(task, &failure),
            answer => self.settle(task, answer),
        }
        let (wants, now) = (self.wants, self.now);
        self.table.change(self.mount_point, |device, changes| device.advance_discovery(wants, changes, now));
        self.table.end_discovery_without_room(self.mount_point, now);
    }

    fn ask_again(&mut self, mut task: Task, failure: &Failure) {
        task.failures = task.failures.saturating_add(1);
        let has_failed_often = task.has_failed_often();
        if let Question::Read(path, cause) = &mut task.question {
            let node = self.device().and_then(|device| device.node(path));
            // Without a type, only the value tells what kind of property it is, so the discovery waits for that.
            let has_type = node.is_some_and(|node| *node.value_type() != Type::Any);
            let has_old_value = node.is_some_and(|node| node.value().is_some());
            if *cause == ReadCause::Discovery && has_type {
                *cause = ReadCause::Upkeep;
                self.with_discovery(|discovery, _| discovery.close_step());
            }
            if has_old_value && has_failed_often {
                self.drop_value(path);
            }
        }

        // Devices that have no alerts can answer with any error.
        let is_worth_telling = has_failed_often && (failure.is_transient() || task.is_about_the_tree());
        let cause =
            is_worth_telling.then(|| format!("{}: {}", self.target_of(&task), facts::shortened(&failure.to_string())));
        let now = self.now;
        self.change(|device| {
            device.unanswered = device.unanswered.take().or(cause.map(Into::into));
            device.agenda.plan_retry(task, now);
        });
    }

    fn target_of(&self, task: &Task) -> Box<str> {
        facts::shortened(&match &task.question {
            Question::Name => format!("{}/.app:name fails", self.mount_point),
            Question::Version => format!("{}/.app:version fails", self.mount_point),
            Question::Alerts => format!("{}/.device/alerts:get fails", self.mount_point),
            Question::List(place) => format!("{}:ls fails", place.path),
            Question::Describe(path) => format!("{path}:dir fails"),
            Question::Read(path, _) => format!("{path}:get fails"),
            Question::Errand(_, call) => format!("{}:{} fails", call.path(), call.method()),
        })
    }

    /// An old value must not pass for the present one, unless the property's signals keep it current.
    fn drop_value(&mut self, path: &str) {
        let node = self.device().and_then(|device| device.node(path));
        if node.is_some_and(|node| !(node.has_signalled() && node.value().is_some())) {
            self.table.store_value(self.mount_point, path, Reading::Missing, false, self.now);
        }
    }

    /// For an answer that another try would not change.
    fn settle(&mut self, task: Task, answer: Answer<'_>) {
        if task.is_step_of_discovery() {
            self.with_discovery(|discovery, _| discovery.close_step());
        }
        if task.has_failed_often() {
            self.change(Device::review_unanswered);
        }
        let mount_point = self.mount_point;
        let is_newest = self.table.change(mount_point, |device, _| device.stop_awaiting_value()) == Some(true);
        match task.question {
            Question::Name => {
                self.change(|device| device.name = answer.ok().and_then(facts::text_of));
                self.table.changes.push_back(Change::Name(mount_point.clone()));
            }
            Question::Version => {
                self.change(|device| device.version = answer.ok().and_then(facts::text_of));
                self.table.changes.push_back(Change::Version(mount_point.clone()));
            }
            Question::Alerts if is_newest => {
                let alerts = answer.map(Alert::gravest).unwrap_or_default();
                self.table.change(mount_point, |device, changes| device.set_alerts(alerts, changes));
            }
            Question::List(place) => {
                let wants = self.wants;
                self.with_discovery(|discovery, _| discovery.on_listing(&place, answer.unwrap_or_default(), wants));
            }
            Question::Describe(path) => self.on_methods(&path, answer.unwrap_or_default(), task.discovery),
            Question::Read(path, cause) => {
                if is_newest {
                    self.on_value(&path, answer);
                }
                self.plan_poll(path, cause, task.discovery);
            }
            Question::Alerts | Question::Errand(..) => {}
        }
    }

    fn on_methods(&mut self, path: &str, listing: Raw<'_>, discovery: u64) {
        let methods = Methods::read(listing).only_own();
        if methods.is_empty() {
            return;
        }
        let is_readable = methods.safe_getter().is_some_and(|getter| getter.allows(self.wants.level(path, "get")));
        let Some(path) =
            self.table.store_description(self.mount_point, path, Description::new(methods), discovery, self.now)
        else {
            return;
        };
        if is_readable {
            let now = self.now;
            self.with_discovery(|discovery, agenda| {
                discovery.add_step(Question::Read(path, ReadCause::Discovery), agenda, now);
            });
        } else {
            self.drop_value(&path);
        }
    }

    fn on_value(&mut self, path: &str, answer: Answer<'_>) {
        // The node may have had to give way since.
        let Some(node) = self.device().and_then(|device| device.node(path)) else { return };
        let needed = node.methods().named("get").and_then(|getter| getter.access).unwrap_or(Access::BROWSE);
        match answer {
            Ok(value) => self.table.store_value(self.mount_point, path, Reading::of(value, needed), false, self.now),
            Err(failure) if failure.is_unusable_result() => {
                self.table.store_value(self.mount_point, path, Reading::TooLarge, false, self.now);
            }
            Err(_) => self.drop_value(path),
        }
    }

    /// Plans the next read of a property that declares no signal.
    fn plan_poll(&mut self, path: Arc<str>, cause: ReadCause, discovery: u64) {
        let node = self.device().and_then(|device| device.node(&path));
        if cause != ReadCause::Refresh && node.is_some_and(|node| !node.methods().signals_changes()) {
            let poll = Task::new(Question::Read(path, ReadCause::Upkeep), discovery);
            let due = self.now + POLL_PERIOD;
            self.change(|device| device.agenda.plan_poll(poll, due));
        }
    }
}
