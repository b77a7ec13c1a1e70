//! The bridge to MQTT: properties as retained values, commands, and discovery for Home Assistant.

mod announcing;
mod chores;
mod commands;
mod connection;
mod home_assistant;
mod retained;
mod survey;
mod topics;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, HashMap, VecDeque};

use bytes::Bytes;
use rumqttc::{AsyncClient, QoS};
use shvhub_chainpack::Value;
use tokio::sync::Notify;
use tokio::task::coop;
use tracing::warn;

use self::announcing::OpenSurvey;
use self::chores::{Chore, Sweeps};
use self::commands::Queue;
use self::retained::Retained;
use self::topics::{AVAILABILITY, Topics};
use super::bridge;
use super::link::{Arrival, Signal, Status};
use super::pace::{Line, Turns};
use super::supervisor::Surroundings;
use crate::client::{Caller, Inbox};
use crate::config::Config;
use crate::pattern::{self, Paths};
use crate::types::Type;

const ONLINE: &str = "online";
const OFFLINE: &str = "offline";
const LARGEST_VALUE: usize = 32 * 1024;
/// A device can signal on ever new paths.
const MOST_NOTED_PATHS: usize = 10_000;

#[derive(Default)]
struct Device {
    line: Line,
    /// By path.
    types: HashMap<String, Type>,
    /// While it is surveyed: the paths that have signalled, whose values are newer than those that are read.
    signalled: Option<BTreeSet<String>>,
    /// The paths that have signalled since it was mounted, but that no survey has found.
    only_signalled: BTreeSet<String>,
    /// The number of its survey's latest turn.
    turn: u64,
    has_changed_in_turn: bool,
    open_survey: Option<OpenSurvey>,
    /// Its nodes are known, but the server may still have those of an earlier run.
    needs_sweep: bool,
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
    last_turn: Cell<u64>,
    commands: RefCell<Queue>,
    command_added: Notify,
    chores: RefCell<VecDeque<Chore>>,
    chore_added: Notify,
    sweeps: RefCell<Sweeps>,
    dropped: Cell<u64>,
}

pub(super) async fn run(mut surroundings: Surroundings) {
    let mut forgotten = surroundings.forgotten.subscribe();
    while let Some(settings) = surroundings.settings(|config| config.mqtt.clone()).await {
        let status = Status::new(&surroundings.gate, settings.bridge.urls[0].to_string());
        let (link, inbox) =
            surroundings.open(bridge::service("mqtt", &settings.bridge, &["get:*chng", "ls:lsmod"])).await;
        let bridge = Bridge {
            link,
            topics: Topics::new(&settings),
            export: Paths::new(settings.bridge.export.iter().map(String::as_str)),
            client: RefCell::default(),
            retained: RefCell::default(),
            devices: RefCell::default(),
            turns: RefCell::default(),
            turn_added: Notify::new(),
            last_turn: Cell::new(0),
            commands: RefCell::default(),
            command_added: Notify::new(),
            chores: RefCell::default(),
            chore_added: Notify::new(),
            sweeps: RefCell::default(),
            dropped: Cell::new(0),
        };
        let state = |config: &Config| config.mqtt.clone().map(|it| (bridge::circumstances(&it.bridge, config), it));
        let has_link = tokio::select! {
            () = bridge.listen(inbox) => false,
            () = bridge.keep_connected(&settings.bridge, &status) => true,
            () = bridge.survey_devices() => true,
            () = bridge.obey() => true,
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
        self.drop_value(mount_point, topic).await;
    }

    /// For a value that cannot be published. The one before it must not pass for the present one.
    async fn drop_value(&self, mount_point: &str, topic: String) {
        self.dropped.set(self.dropped.get() + 1);
        if self.dropped.get().is_power_of_two() {
            let dropped = self.dropped.get();
            warn!(topic, dropped, "a value or its path is too large for MQTT, or there are too many");
        }
        if self.retained.borrow().get(mount_point, &topic).is_some() {
            self.retained.borrow_mut().remove(mount_point, &topic);
            self.publish(topic, true, Bytes::new()).await;
        }
    }

    /// Removes a topic from the server, unless the bridge has a message for it by now.
    async fn clear_unless_retained(&self, mount_point: &str, topic: String) {
        if self.retained.borrow().get(mount_point, &topic).is_none() {
            self.publish(topic, true, Bytes::new()).await;
        }
    }

    fn device_of<'p>(&self, path: &'p str) -> Option<&'p str> {
        pattern::prefixes(path).find(|above| self.devices.borrow().contains_key(*above))
    }

    /// Returns when the link has ended.
    async fn listen(&self, mut inbox: Inbox) {
        while let Ok(payload) = inbox.next().await {
            match Arrival::read(&payload) {
                Some(Arrival::Signal(signal)) if signal.name == "lsmod" => {
                    self.device_of(signal.path).into_iter().for_each(|device| self.plan_new_survey(device));
                }
                Some(Arrival::Signal(signal)) => self.on_signal(&signal).await,
                Some(Arrival::Mounted(mount)) if self.export.reaches(&mount.mount_point) => {
                    let mount_point = &mount.mount_point;
                    self.devices.borrow_mut().entry(mount_point.clone()).or_default().line = mount.line;
                    for above in pattern::prefixes(mount_point) {
                        self.sweeps.borrow_mut().end(&self.topics, above);
                    }
                    self.plan_new_survey(mount_point);
                    self.retain(mount_point, self.topics.below(mount_point, AVAILABILITY), ONLINE.into()).await;
                }
                Some(Arrival::Left { mount_point, .. }) if self.devices.borrow().contains_key(mount_point) => {
                    self.devices.borrow_mut().remove(mount_point);
                    self.turns.borrow_mut().remove(mount_point);
                    self.sweeps.borrow_mut().end(&self.topics, mount_point);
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

    async fn on_signal(&self, signal: &Signal<'_>) {
        if signal.value.bytes().len() <= LARGEST_VALUE {
            self.on_value(signal.path, &signal.value.decode().unwrap_or_default(), true).await;
        } else if let Some(mount_point) = self.device_of(signal.path) {
            self.drop_value(mount_point, self.topics.of(signal.path)).await;
        }
    }

    /// Only a signal is published if it brings no change.
    async fn on_value(&self, path: &str, value: &Value, is_signal: bool) {
        let Some(mount_point) = self.device_of(path) else { return };
        let payload = self.devices.borrow_mut().get_mut(mount_point).map(|device| {
            if let Some(signalled) = device.signalled.as_mut().filter(|it| is_signal && it.len() < MOST_NOTED_PATHS) {
                signalled.insert(path.into());
            }
            let kind = device.types.get(path);
            if kind.is_none() && device.only_signalled.len() < MOST_NOTED_PATHS && !device.only_signalled.contains(path)
            {
                device.only_signalled.insert(path.into());
            }
            kind.unwrap_or(&Type::Any).named_json(value).to_string()
        });
        let (topic, payload) = (self.topics.of(path), Bytes::from(payload.unwrap_or_default()));
        if is_signal || self.retained.borrow().get(mount_point, &topic).as_ref() != Some(&payload) {
            self.retain(mount_point, topic, payload).await;
        }
    }
}
