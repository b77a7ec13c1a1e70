//! The bridge to MQTT: properties as retained values, commands, and discovery for Home Assistant.

mod chores;
mod commands;
mod connection;
mod home_assistant;
mod retained;
mod survey;
mod topics;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, HashMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use rumqttc::{AsyncClient, QoS};
use shvhub_chainpack::Value;
use tokio::sync::{Notify, mpsc};
use tokio::task::coop;
use tokio::time::Instant;
use tracing::warn;

use self::chores::Chore;
use self::commands::WAITING_COMMANDS;
use self::home_assistant::Announcer;
use self::retained::Retained;
use self::survey::{Finding, Survey};
use self::topics::{AVAILABILITY, Topics};
use super::bridge;
use super::link::{Arrival, Status};
use super::pace::{Line, Turns, until};
use super::supervisor::Surroundings;
use crate::client::{Caller, Inbox};
use crate::config::Config;
use crate::pattern::{self, Paths};
use crate::types::Type;

const ONLINE: &str = "online";
const OFFLINE: &str = "offline";
const SETTLING_TIME: Duration = Duration::from_millis(300);
const SURVEY_AGAIN: Duration = Duration::from_secs(10);
const LARGEST_VALUE: usize = 32 * 1024;

#[derive(Default)]
struct Device {
    line: Line,
    /// By path.
    types: HashMap<String, Type>,
    /// While it is surveyed: the paths that have signalled, whose values are newer than those that are read.
    signalled: Option<BTreeSet<String>>,
}

struct Bridge {
    link: Caller,
    topics: Topics,
    export: Paths,
    /// While there is a connection.
    client: RefCell<Option<AsyncClient>>,
    retained: RefCell<Retained>,
    /// Those that are mounted.
    devices: RefCell<HashMap<String, Device>>,
    turns: RefCell<Turns>,
    turn_added: Notify,
    chores: RefCell<VecDeque<Chore>>,
    chore_added: Notify,
    /// The mount points whose retained messages are being looked for on the server.
    clearing: RefCell<BTreeSet<String>>,
    dropped: Cell<u64>,
}

pub(super) async fn run(mut surroundings: Surroundings) {
    let mut forgotten = surroundings.forgotten.subscribe();
    while let Some(settings) = surroundings.settings(|config| config.mqtt.clone()).await {
        let status = Status::new(&surroundings.gate, settings.bridge.urls[0].to_string());
        let (link, inbox) =
            surroundings.open(bridge::service("mqtt", &settings.bridge, &["get:*chng", "ls:lsmod"])).await;
        let (commands, waiting_commands) = mpsc::channel(WAITING_COMMANDS);
        let bridge = Bridge {
            link,
            topics: Topics::new(&settings),
            export: Paths::new(settings.bridge.export.iter().map(String::as_str)),
            client: RefCell::default(),
            retained: RefCell::default(),
            devices: RefCell::default(),
            turns: RefCell::default(),
            turn_added: Notify::new(),
            chores: RefCell::default(),
            chore_added: Notify::new(),
            clearing: RefCell::default(),
            dropped: Cell::new(0),
        };
        let state = |config: &Config| config.mqtt.clone().map(|it| (bridge::circumstances(&it.bridge, config), it));
        let has_link = tokio::select! {
            () = bridge.listen(inbox) => false,
            () = bridge.keep_connected(&settings.bridge, &status, commands) => true,
            () = bridge.survey_devices() => true,
            () = bridge.obey(waiting_commands) => true,
            () = bridge.do_chores(&mut forgotten) => true,
            () = bridge::outdated(&mut surroundings.config, state) => true,
        };
        if !has_link && !surroundings.pause().await {
            return;
        }
    }
}

impl Bridge {
    /// Waits while the server is slow, and does nothing while it is away.
    async fn publish(&self, topic: String, is_retained: bool, payload: Bytes) {
        let client = self.client.borrow().clone();
        if let Some(client) = client {
            client.publish_bytes(topic, QoS::AtMostOnce, is_retained, payload).await.ok();
        }
    }

    async fn retain(&self, mount_point: &str, topic: String, payload: Bytes) {
        if self.retained.borrow_mut().insert(mount_point, &topic, payload.clone()) {
            return self.publish(topic, true, payload).await;
        }
        self.dropped.set(self.dropped.get() + 1);
        if self.dropped.get().is_power_of_two() {
            warn!(topic, dropped = self.dropped.get(), "a value is too large for MQTT, or there are too many");
        }
    }

    fn device_of<'p>(&self, path: &'p str) -> Option<&'p str> {
        pattern::prefixes(path).find(|above| self.devices.borrow().contains_key(*above))
    }

    fn plan_survey(&self, mount_point: &str, delay: Duration) {
        if let Some(device) = self.devices.borrow().get(mount_point) {
            self.turns.borrow_mut().add(device.line.clone(), mount_point, Instant::now() + delay);
            self.turn_added.notify_one();
        }
    }

    /// Returns when the link has ended.
    async fn listen(&self, mut inbox: Inbox) {
        while let Ok(payload) = inbox.next().await {
            match Arrival::read(&payload) {
                Some(Arrival::Signal(signal)) if signal.name == "lsmod" => {
                    self.device_of(signal.path).into_iter().for_each(|device| self.plan_survey(device, SETTLING_TIME));
                }
                Some(Arrival::Signal(signal)) if signal.value.bytes().len() <= LARGEST_VALUE => {
                    self.on_value(signal.path, &signal.value.decode().unwrap_or_default(), true).await;
                }
                Some(Arrival::Mounted(mount)) if self.export.reaches(&mount.mount_point) => {
                    let mount_point = &mount.mount_point;
                    self.devices.borrow_mut().entry(mount_point.clone()).or_default().line = mount.line;
                    self.clearing.borrow_mut().remove(mount_point);
                    self.plan_survey(mount_point, SETTLING_TIME);
                    self.retain(mount_point, self.topics.below(mount_point, AVAILABILITY), ONLINE.into()).await;
                }
                Some(Arrival::Left { mount_point, .. }) if self.devices.borrow().contains_key(mount_point) => {
                    self.devices.borrow_mut().remove(mount_point);
                    self.turns.borrow_mut().remove(mount_point);
                    self.retain(mount_point, self.topics.below(mount_point, AVAILABILITY), OFFLINE.into()).await;
                    if self.retained.borrow().is_crowded() {
                        self.retained.borrow_mut().remove_device(mount_point);
                    }
                }
                _ => {}
            }
            coop::consume_budget().await;
        }
    }

    /// Only a signal is published if it brings no change.
    async fn on_value(&self, path: &str, value: &Value, is_signal: bool) {
        let Some(mount_point) = self.device_of(path) else { return };
        let payload = self.devices.borrow_mut().get_mut(mount_point).map(|device| {
            if let Some(signalled) = device.signalled.as_mut().filter(|it| is_signal && it.len() < 10_000) {
                signalled.insert(path.into());
            }
            device.types.get(path).unwrap_or(&Type::Any).named_json(value).to_string()
        });
        let (topic, payload) = (self.topics.of(path), Bytes::from(payload.unwrap_or_default()));
        if is_signal || self.retained.borrow().get(mount_point, &topic).as_ref() != Some(&payload) {
            self.retain(mount_point, topic, payload).await;
        }
    }

    async fn survey_devices(&self) {
        let mut surveys = FuturesUnordered::new();
        loop {
            while let Some((line, mount_point)) = self.turns.borrow_mut().begin(Instant::now()) {
                surveys.push(self.survey(line, mount_point));
            }
            let next_turn = self.turns.borrow_mut().next_due();
            tokio::select! {
                () = self.turn_added.notified() => {}
                () = until(next_turn) => {}
                Some(()) = surveys.next() => {}
            }
        }
    }

    async fn survey(&self, line: Line, mount_point: String) {
        let mount_point = mount_point.as_str();
        let announcer = RefCell::new(Announcer { topics: &self.topics, mount_point, model: None, version: None });
        let stale = RefCell::new(self.retained.borrow().topics_of(mount_point));
        let report = async |finding| {
            let announcement = match finding {
                Finding::Identity { model, version } => {
                    announcer.replace(Announcer { topics: &self.topics, mount_point, model, version });
                    None
                }
                Finding::Button(path, method) => announcer.borrow().button(&path, &method),
                Finding::Property(path, property) => {
                    stale.borrow_mut().remove(&self.topics.of(&path));
                    self.on_property(mount_point, &path, &property).await;
                    announcer.borrow().property(&path, &property)
                }
            };
            if let Some((topic, config)) = announcement {
                stale.borrow_mut().remove(&topic);
                self.retain(mount_point, topic, config.into()).await;
            }
        };
        self.set_signalled(mount_point, Some(BTreeSet::new()));
        let survey = Survey { link: &self.link, export: &self.export, mount_point, is_on_line: line.is_some() };
        let outcome = survey.run(report).await;
        self.set_signalled(mount_point, None);
        self.turns.borrow_mut().finish(&line);
        if outcome.is_err() || self.device_of(mount_point).is_none() {
            return self.plan_survey(mount_point, SURVEY_AGAIN);
        }
        // New firmware can lack an entity that the old had.
        for topic in stale.take().into_iter().filter(|topic| pattern::below(&self.topics.of(""), topic).is_none()) {
            self.retained.borrow_mut().remove(mount_point, &topic);
            self.publish(topic, true, Bytes::new()).await;
        }
    }

    fn set_signalled(&self, mount_point: &str, signalled: Option<BTreeSet<String>>) {
        if let Some(device) = self.devices.borrow_mut().get_mut(mount_point) {
            device.signalled = signalled;
        }
    }

    async fn on_property(&self, mount_point: &str, path: &str, property: &survey::Property) {
        let may_be_outdated = self.devices.borrow_mut().get_mut(mount_point).is_some_and(|device| {
            device.types.insert(path.into(), property.kind.clone());
            device.signalled.as_ref().is_some_and(|signalled| signalled.contains(path))
        });
        // That signal was published without its type, so the value is read once more.
        let newer = if may_be_outdated { self.link.call(path, "get", Value::Null).await.ok() } else { None };
        self.on_value(path, newer.as_ref().unwrap_or(&property.value), false).await;
    }
}
