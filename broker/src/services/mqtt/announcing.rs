//! Giving each device its turns to be surveyed, publishing what is found, and removing what is gone.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use shvhub_chainpack::Value;
use tokio::time::Instant;

use super::Bridge;
use super::chores::Chore;
use super::home_assistant::Announcer;
use super::survey::{Finding, Identity, Progress, Property, Survey};
use super::topics::AVAILABILITY;
use crate::services::pace::{Line, until};

const SETTLING_TIME: Duration = Duration::from_millis(300);
/// The pause before a survey's second turn. It doubles with each further one.
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

/// A survey between two of its turns.
pub(super) struct OpenSurvey {
    progress: Progress,
    /// The topics from before that it has not come across yet. `None` once they have been removed.
    stale: Option<BTreeSet<String>>,
    pause: Duration,
}

impl Bridge {
    /// For a device that has mounted or has other nodes now. A turn that is under way is finished first.
    pub(super) fn plan_new_survey(&self, mount_point: &str) {
        let mut devices = self.devices.borrow_mut();
        let Some(device) = devices.get_mut(mount_point) else { return };
        if device.signalled.is_some() {
            device.has_changed_in_turn = true;
            return;
        }
        if device.open_survey.take().is_some() {
            self.turns.borrow_mut().remove(mount_point);
        }
        self.turns.borrow_mut().add(device.line.clone(), mount_point, Instant::now() + SETTLING_TIME);
        self.turn_added.notify_one();
    }

    pub(super) async fn survey_devices(&self) {
        let mut surveys = FuturesUnordered::new();
        loop {
            while let Some((line, mount_point)) = self.turns.borrow_mut().begin(Instant::now()) {
                surveys.push(async move {
                    self.take_turn(&line, &mount_point).await;
                    self.turns.borrow_mut().finish(&line);
                });
            }
            let next_turn = self.turns.borrow_mut().next_due();
            tokio::select! {
                () = self.turn_added.notified() => {}
                () = until(next_turn) => {}
                Some(()) = surveys.next() => {}
            }
        }
    }

    /// Gives the survey with the number of its turn.
    fn begin_turn(&self, mount_point: &str) -> Option<(u64, OpenSurvey)> {
        let mut devices = self.devices.borrow_mut();
        let device = devices.get_mut(mount_point)?;
        self.last_turn.set(self.last_turn.get() + 1);
        device.turn = self.last_turn.get();
        device.signalled = Some(BTreeSet::new());
        let survey = device.open_survey.take().unwrap_or_else(|| OpenSurvey {
            progress: Progress::new(mount_point),
            stale: Some(self.retained.borrow().topics_of(mount_point)),
            pause: FIRST_PAUSE,
        });
        Some((device.turn, survey))
    }

    async fn take_turn(&self, line: &Line, mount_point: &str) {
        let Some((number, mut open)) = self.begin_turn(mount_point) else { return };
        let stale = RefCell::new(&mut open.stale);
        let report = async |identity: &Identity, finding| {
            for topic in self.announce(mount_point, identity, finding).await {
                stale.borrow_mut().as_mut().map(|stale| stale.remove(&topic));
            }
        };
        let survey = Survey { link: &self.link, export: &self.export, mount_point, is_on_line: line.is_some() };
        // A device that has left and come back has a turn of its own.
        let is_wanted = || self.devices.borrow().get(mount_point).is_some_and(|device| device.turn == number);
        survey.take_turn(&mut open.progress, is_wanted, report).await;

        for topic in self.end_turn(mount_point, number, open) {
            self.clear_unless_retained(mount_point, topic).await;
        }
    }

    /// Gives the topics that the device has no longer, as new firmware can lack nodes that the old had.
    fn end_turn(&self, mount_point: &str, number: u64, mut open: OpenSurvey) -> BTreeSet<String> {
        let mut devices = self.devices.borrow_mut();
        let Some(device) = devices.get_mut(mount_point).filter(|device| device.turn == number) else {
            return BTreeSet::new();
        };
        device.signalled = None;
        if std::mem::take(&mut device.has_changed_in_turn) {
            drop(devices);
            self.plan_new_survey(mount_point);
            return BTreeSet::new();
        }

        let mut gone = BTreeSet::new();
        if let Some(stale) = open.stale.take_if(|_| open.progress.knows_every_node()) {
            gone = stale;
            gone.remove(&self.topics.below(mount_point, AVAILABILITY));
            for path in &device.only_signalled {
                gone.remove(&self.topics.of(path));
            }
            device.types.retain(|path, _| !gone.contains(&self.topics.of(path)));
            gone.iter().for_each(|topic| self.retained.borrow_mut().remove(mount_point, topic));
            device.needs_sweep = true;
            self.add_chore(Chore::Sweep(mount_point.into()));
        }

        if !open.progress.is_finished() {
            self.turns.borrow_mut().add(device.line.clone(), mount_point, Instant::now() + open.pause);
            open.pause = LONGEST_PAUSE.min(2 * open.pause);
            device.open_survey = Some(open);
        }
        gone
    }

    /// Gives the topics that belong to the finding.
    async fn announce(&self, mount_point: &str, identity: &Identity, finding: Finding) -> Vec<String> {
        let announcer = Announcer { topics: &self.topics, mount_point, identity };
        let mut topics = Vec::new();
        let entity = match finding {
            Finding::Button(path, method) => announcer.button(&path, &method),
            Finding::Property(path, property) => {
                topics.push(self.topics.of(&path));
                self.on_property(mount_point, &path, &property).await;
                announcer.property(&path, &property)
            }
        };
        if let Some((topic, config)) = entity {
            topics.push(topic.clone());
            self.retain(mount_point, topic, config.into()).await;
        }
        topics
    }

    async fn on_property(&self, mount_point: &str, path: &str, property: &Property) {
        let may_be_outdated = self.devices.borrow_mut().get_mut(mount_point).is_some_and(|device| {
            device.types.insert(path.into(), property.kind.clone());
            device.only_signalled.remove(path);
            device.signalled.as_ref().is_some_and(|signalled| signalled.contains(path))
        });
        // That signal was published without its type, so the value is read once more.
        let newer = if may_be_outdated { self.link.call(path, "get", Value::Null).await.ok() } else { None };
        if let Some(value) = newer.as_ref().or(property.value.as_ref()) {
            self.on_value(path, value, false).await;
        }
    }
}
