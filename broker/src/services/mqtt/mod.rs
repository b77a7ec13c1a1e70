//! The bridge to MQTT: properties as retained values, commands, and discovery for Home Assistant.

mod announced;
mod commands;
pub(super) mod connection;
mod home_assistant;
mod outbox;
mod publisher;
mod sweeps;
mod topics;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use serde_json::json;
use shvhub_chainpack::{Raw, Value};
use tracing::warn;

use self::commands::{Commands, Ended, Order};
use self::publisher::Publisher;
use self::topics::{TopicKind, Topics};
use super::bridge::{self, Role, pause_after};
use super::host::{Context, Event, Health, RecentLosses, Service, StatusRow};
use super::json;
use super::mirror::{Mirror, View, Wants};
use crate::client::{Answer, Call, Timeout};
use crate::config::{Config, MqttSettings};
use crate::router::ServiceSession;

const ONLINE: &str = "online";
const OFFLINE: &str = "offline";
/// A connection that ends sooner counts as a failed try, so that the pauses grow.
const STEADY_TIME: Duration = Duration::from_secs(10);
const CAUSES_OF_AN_EARLY_END: &str = "; if it keeps ending at once, another gateway has the same name, the server refuses a message for its size, \
     or it keeps a command of over 32 MiB";
/// The server sends what it has kept in one go, so devices of earlier runs are looked up together after this.
const RECONCILING_DELAY: Duration = Duration::from_millis(200);
const MAX_UNRECONCILED: usize = 100_000;

#[derive(Clone, PartialEq)]
pub(super) struct Settings {
    mqtt: MqttSettings,
    role: Role,
}

pub(super) enum Outgoing {
    Publish {
        topic: String,
        payload: Bytes,
        is_retained: bool,
    },
    /// Subscribes to this filter and unsubscribes again.
    AskForRetained(String),
}

impl Outgoing {
    /// About how much memory it takes while it waits.
    pub(super) fn weight(&self) -> usize {
        match self {
            Self::Publish { topic, payload, .. } => topic.len() + payload.len() + 128,
            Self::AskForRetained(filter) => filter.len() + 128,
        }
    }
}

pub(super) enum Command {
    /// Ends the connection, if there is one, and makes a new one after the pause. Each has a clean session, so that
    /// no command waits on the server for the next.
    Connect {
        pause: Duration,
        filters: Vec<String>,
    },
    Send(Outgoing),
}

pub(super) enum Report {
    Connected,
    /// The connection has ended, or could not be made.
    Failed(String),
    /// So much of the [weight](Outgoing::weight) of what was sent is out.
    Taken(usize),
    /// The server marks a message as retained only when it is an old one, sent for a new subscription.
    Message {
        topic: String,
        payload: Bytes,
        is_retained: bool,
    },
}

pub(super) enum Purpose {
    /// The next step of the first command for the device at this mount point.
    Order(Arc<str>),
    /// Which of these devices the fleet knows.
    Reconcile(BTreeSet<Arc<str>>),
}

enum Connection {
    /// With the cause, unless this is the first try.
    Down(Option<String>),
    Up {
        publisher: Box<Publisher>,
        since: Instant,
    },
}

pub(super) struct Mqtt {
    settings: MqttSettings,
    topics: Arc<Topics>,
    view: Arc<View>,
    connection: Connection,
    failures: usize,
    commands: Commands,
    refused_commands: RecentLosses,
    /// Devices that the server has from an earlier run, and when the fleet is asked about them.
    unreconciled: BTreeSet<Arc<str>>,
    reconcile_at: Option<Instant>,
}

fn wants_of(view: &Arc<View>) -> Wants {
    Wants { identity: true, alerts: false, values: Some(view.clone()) }
}

impl Mqtt {
    fn publisher(&mut self) -> Option<&mut Publisher> {
        if let Connection::Up { publisher, .. } = &mut self.connection { Some(publisher) } else { None }
    }

    fn reconnect(&mut self, cause: &str, context: &mut Context<Self>) {
        let mut hint = "";
        match self.connection {
            Connection::Up { since, .. } if since + STEADY_TIME <= context.now() => self.failures = 0,
            Connection::Up { .. } => hint = CAUSES_OF_AN_EARLY_END,
            Connection::Down(_) => {}
        }
        self.connection = Connection::Down(Some(format!("there is no connection: {cause}{hint}")));
        context.submit(Command::Connect { pause: pause_after(self.failures), filters: self.topics.filters() });
        self.failures += 1;
    }

    fn on_report(&mut self, report: Report, context: &mut Context<Self>, mirror: &Mirror) {
        match report {
            Report::Connected => {
                let publisher = Box::new(Publisher::new(self.topics.clone(), self.view.clone(), mirror));
                self.connection = Connection::Up { publisher, since: context.now() };
            }
            Report::Failed(cause) => self.reconnect(&cause, context),
            Report::Taken(weight) => self.publisher().into_iter().for_each(|publisher| publisher.on_taken(weight)),
            Report::Message { topic, is_retained: true, .. } => {
                let kind = self.topics.kind_of(&topic);
                let unknown = self.publisher().and_then(|publisher| publisher.on_retained(&topic, kind, mirror));
                if let Some(mount_point) = unknown.filter(|_| self.unreconciled.len() < MAX_UNRECONCILED) {
                    self.unreconciled.insert(mount_point);
                    self.reconcile_at.get_or_insert(context.now() + RECONCILING_DELAY);
                }
            }
            Report::Message { topic, payload, .. } => self.on_message(&topic, payload, context, mirror),
        }
    }

    fn on_message(&mut self, topic: &str, payload: Bytes, context: &mut Context<Self>, mirror: &Mirror) {
        let order = match self.topics.kind_of(topic) {
            TopicKind::Set(path) if !payload.is_empty() => Order { path, method: None, payload },
            TopicKind::Call(path, method) => Order { path, method: Some(method), payload },
            TopicKind::HomeAssistantStatus if payload == "online" => {
                return self.publisher().into_iter().for_each(Publisher::publish_everything);
            }
            _ => return,
        };
        self.commands.add(order, &self.view, context, mirror);
    }

    fn on_order_ended(&mut self, Ended { order, outcome }: Ended, context: &mut Context<Self>, mirror: &mut Mirror) {
        let (topic, text) = match (outcome, &order.method) {
            (Ok(_), None) => return mirror.refresh(&order.path, context.now()),
            (Ok(result), Some(method)) => (self.topics.of_method(&order.path, "$result", method), result),
            (Err(failure), _) => {
                if failure.is_transient() {
                    self.refused_commands.add(1, context.now());
                }
                let mut report = json::Failure::from(failure).to_json();
                report["method"] = json!(order.method());
                (self.topics.below(&order.path, "$error"), report.to_string())
            }
        };
        if let Some(publisher) = self.publisher() {
            publisher.reply(topic, text, context);
        }
    }

    /// Without an answer of the fleet, nothing is removed but what the bridge no longer exports.
    fn reconcile(&mut self, devices: BTreeSet<Arc<str>>, fleet: Answer<'_>) {
        let entries = fleet.ok().and_then(Raw::entries);
        let known =
            entries.map(|entries| BTreeSet::from_iter(entries.filter_map(|(mount_point, _)| mount_point.as_str())));
        let Some(publisher) = self.publisher() else { return };
        for mount_point in devices {
            let is_in_the_fleet = known.as_ref().is_none_or(|known| known.contains(&*mount_point));
            publisher.reconcile(mount_point, is_in_the_fleet);
        }
    }

    fn on_deadline(&mut self, context: &mut Context<Self>, mirror: &Mirror) {
        if self.reconcile_at.take_if(|at| *at <= context.now()).is_some() {
            let devices = std::mem::take(&mut self.unreconciled);
            context.call(Call::new(".broker/fleet", "own", &Value::Null), Timeout::USUAL, Purpose::Reconcile(devices));
        }
        let Some(publisher) = self.publisher() else { return };
        publisher.work_off_backlog(context, mirror);
    }
}

impl Service for Mqtt {
    type Shared = Mirror;
    type Settings = Settings;
    type Purpose = Purpose;
    type Command = Command;
    type Report = Report;

    fn settings(config: &Config) -> Option<Settings> {
        let mqtt = config.mqtt.clone()?;
        Some(Settings { role: Role::of(&mqtt.bridge, config), mqtt })
    }

    fn start(Settings { mqtt, role }: Settings, context: &mut Context<Self>, mirror: &mut Mirror) -> Self {
        let (topics, view) = (Arc::new(Topics::new(&mqtt)), Arc::new(View::new(&mqtt.bridge.export, role.rights)));
        mirror.want("mqtt", wants_of(&view), context.now());
        context.submit(Command::Connect { pause: Duration::ZERO, filters: topics.filters() });
        Self {
            settings: mqtt,
            topics,
            view,
            connection: Connection::Down(None),
            failures: 0,
            commands: Commands::default(),
            refused_commands: RecentLosses::default(),
            unreconciled: BTreeSet::new(),
            reconcile_at: None,
        }
    }

    /// With other rights or another `export` it connects anew, which removes what it may no longer publish. The
    /// commands that it has taken are still carried out.
    fn reload(&mut self, Settings { mqtt, role }: Settings, context: &mut Context<Self>, mirror: &mut Mirror) -> bool {
        self.settings.bridge.export.clone_from(&mqtt.bridge.export);
        if self.settings != mqtt {
            return false;
        }
        self.view = Arc::new(View::new(&mqtt.bridge.export, role.rights));
        mirror.want("mqtt", wants_of(&self.view), context.now());
        self.connection = Connection::Down(None);
        context.submit(Command::Connect { pause: Duration::ZERO, filters: self.topics.filters() });
        true
    }

    fn session(&self, _: &Mirror) -> ServiceSession {
        // The list of a large fleet is the largest answer that it needs.
        ServiceSession { max_response_size: 8 << 20, ..bridge::session("mqtt", &self.settings.bridge) }
    }

    fn on_event(&mut self, event: Event<'_, Self>, context: &mut Context<Self>, mirror: &mut Mirror) {
        match event {
            Event::Change(change) if let Some(publisher) = self.publisher() => {
                publisher.on_change(change, context, mirror)
            }
            Event::Report(report) => self.on_report(report, context, mirror),
            Event::Answer(Purpose::Order(mount_point), answer) => {
                self.commands.on_answer(&mount_point, answer, context)
            }
            Event::Answer(Purpose::Reconcile(devices), fleet) => self.reconcile(devices, fleet),
            Event::Deadline => self.on_deadline(context, mirror),
            Event::Stop => {
                mirror.want("mqtt", Wants::default(), context.now());
                if let count @ 1.. = self.commands.count_waiting() {
                    warn!("mqtt: {count} commands are dropped or go unanswered, as the bridge stops");
                }
            }
            _ => {}
        }
        while let Some(ended) = self.commands.next_ended() {
            self.on_order_ended(ended, context, mirror);
        }
        if self.publisher().is_some_and(|publisher| publisher.outbox().has_overflowed()) {
            self.reconnect("the server has fallen too far behind", context);
        }
    }

    fn next_deadline(&self, _: &Mirror) -> Option<Instant> {
        match &self.connection {
            // That time has passed, so the backlog goes on at once.
            Connection::Up { publisher, since } if publisher.outbox().has_next() => Some(*since),
            _ => self.reconcile_at,
        }
    }

    fn status(&self, now: Instant, _: &Mirror) -> Vec<StatusRow> {
        let (health, warnings) = match &self.connection {
            Connection::Down(None) => (Health::Connecting, None),
            Connection::Down(Some(cause)) => (Health::Failing(cause.clone()), None),
            Connection::Up { publisher, .. } => (Health::Working, Some(publisher.warnings(now))),
        };
        let mut rows = vec![StatusRow { name: self.settings.bridge.urls[0].to_string(), health }];
        rows.extend(warnings.into_iter().flatten());
        rows.extend(self.refused_commands.warning(
            "mqtt",
            "commands have failed, as their devices were busy or silent",
            now,
        ));
        rows
    }
}
