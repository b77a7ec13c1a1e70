//! Keeping the server's retained messages the same as the mirror, for the length of one connection.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use super::announced::Announced;
use super::home_assistant::{Announcer, Property, Shape};
use super::outbox::{Item, Outbox};
use super::sweeps::Sweeps;
use super::topics::{AVAILABILITY, TopicKind, Topics, is_publishable};
use super::{Mqtt, OFFLINE, ONLINE, Outgoing};
use crate::client::{self, Method};
use crate::pattern;
use crate::services::host::{Context, RecentLosses, StatusRow};
use crate::services::mirror::{Change, Device, Mirror, Node, View, shortened};
use crate::types::Type;

/// The manual says that a server has to take messages of about this size.
const MAX_MESSAGE: usize = 64 * 1024;
const MAX_BUTTONS: usize = 32;
/// So many items of the backlog are worked off in one step.
const ITEMS_IN_A_STEP: usize = 256;

pub(super) struct Publisher {
    topics: Arc<Topics>,
    view: Arc<View>,
    outbox: Outbox,
    announced: Announced,
    sweeps: Sweeps,
    unpublishable: RecentLosses,
    last_unpublishable: Box<str>,
    dropped_replies: RecentLosses,
}

impl Publisher {
    pub(super) fn new(topics: Arc<Topics>, view: Arc<View>, mirror: &Mirror) -> Self {
        let mut publisher = Self {
            topics,
            view,
            outbox: Outbox::default(),
            announced: Announced::default(),
            sweeps: Sweeps::default(),
            unpublishable: RecentLosses::default(),
            last_unpublishable: Box::default(),
            dropped_replies: RecentLosses::default(),
        };
        // The server may have lost everything, or have kept what is gone since.
        publisher.outbox.add(Item::Everything);
        for device in mirror.devices().filter(|device| device.is_wholly_known()) {
            publisher.outbox.add(Item::Sweep(device.mount().mount_point.clone()));
        }
        publisher
    }

    pub(super) fn outbox(&self) -> &Outbox {
        &self.outbox
    }

    pub(super) fn on_taken(&mut self, weight: usize) {
        self.outbox.on_taken(weight);
    }

    /// For something that is not retained, and so cannot wait.
    pub(super) fn reply(&mut self, topic: String, text: String, context: &mut Context<Mqtt>) {
        if self.outbox.has_room_for_reply() {
            self.outbox.send(Outgoing::Publish { topic, payload: text.into(), is_retained: false }, context);
        } else {
            self.dropped_replies.add(1, context.now());
        }
    }

    pub(super) fn publish_everything(&mut self) {
        self.outbox.add(Item::Everything);
    }

    /// For a device that the server has from an earlier run, and that is not mounted.
    pub(super) fn reconcile(&mut self, mount_point: Arc<str>, is_in_the_fleet: bool) {
        let stays = is_in_the_fleet && self.view.reaches(&mount_point);
        self.outbox.add(if stays { Item::Availability(mount_point) } else { Item::Remove(mount_point) });
    }

    /// Takes a message that the server has kept. Returns the mount point if it is the availability of a
    /// device of which the bridge knows nothing.
    pub(super) fn on_retained(&mut self, topic: &str, kind: TopicKind, mirror: &Mirror) -> Option<Arc<str>> {
        match (kind, self.sweeps.owner_of(topic)) {
            // What others have published is theirs.
            (TopicKind::Set(_) | TopicKind::Call(..), _) => None,
            (TopicKind::Availability(mount_point), owner) if owner.is_none_or(|owner| **owner != mount_point) => {
                self.device(&mount_point, mirror).is_none().then(|| mount_point.into())
            }
            (_, owner) => {
                if owner.is_some() && !self.has_message_for(topic, mirror) {
                    self.outbox.add(Item::Clear(topic.into()));
                }
                None
            }
        }
    }

    pub(super) fn on_change(&mut self, change: &Change, context: &mut Context<Mqtt>, mirror: &Mirror) {
        match change {
            Change::Value { path, is_signal } => {
                self.update(Item::Value(path.clone()), context, mirror);
                if self.needs_another_entity(path, *is_signal, mirror) {
                    self.update(Item::Entities(path.clone()), context, mirror);
                }
            }
            Change::Node(path) => {
                // A signal that came before the type was published without it.
                if node_at(path, mirror).is_none_or(|(_, node)| node.value().is_some()) {
                    self.update(Item::Value(path.clone()), context, mirror);
                }
                self.update(Item::Entities(path.clone()), context, mirror);
            }
            Change::Mounted(mount_point) | Change::Left(mount_point, _) if self.view.reaches(mount_point) => {
                pattern::prefixes(mount_point).for_each(|above| self.sweeps.end(&self.topics, above));
                self.update(Item::Availability(mount_point.clone()), context, mirror);
            }
            Change::Name(mount_point) | Change::Version(mount_point) if self.view.reaches(mount_point) => {
                self.outbox.add(Item::EntitiesOfDevice(mount_point.clone()));
            }
            Change::Discovered(mount_point) => self.outbox.add(Item::Sweep(mount_point.clone())),
            Change::Released(mount_point) => self.announced.forget_device(mount_point),
            Change::Forgotten(mount_point) => self.outbox.add(Item::Remove(mount_point.clone())),
            _ => {}
        }
    }

    fn needs_another_entity(&self, path: &str, is_signal: bool, mirror: &Mirror) -> bool {
        let Some((_, node)) = node_at(path, mirror).filter(|(_, node)| !node.methods().is_empty()) else {
            return false;
        };
        match self.announced.shape_of(path) {
            None => self.topics.discovery_prefix.is_some() && *node.value_type() == Type::Any,
            Some(shape) => !is_signal && shape_of(node).is_some_and(|present| present != shape),
        }
    }

    fn update(&mut self, item: Item, context: &mut Context<Mqtt>, mirror: &Mirror) {
        if self.outbox.may_send_at_once(&item) {
            self.send(item, context, mirror);
        } else {
            self.outbox.add(item);
        }
    }

    pub(super) fn work_off_backlog(&mut self, context: &mut Context<Mqtt>, mirror: &Mirror) {
        for _ in 0..ITEMS_IN_A_STEP {
            let Some(item) = self.outbox.next() else { return };
            self.send(item, context, mirror);
        }
    }

    fn device<'m>(&self, mount_point: &str, mirror: &'m Mirror) -> Option<&'m Device> {
        mirror.device(mount_point).filter(|_| self.view.reaches(mount_point))
    }

    fn send(&mut self, item: Item, context: &mut Context<Mqtt>, mirror: &Mirror) {
        match item {
            Item::Everything => {
                self.announced.have_all_sent_again();
                self.retain(self.topics.below("", AVAILABILITY), ONLINE.into(), context);
                for device in mirror.devices().filter(|device| self.view.reaches(&device.mount().mount_point)) {
                    self.outbox.add(Item::Device(device.mount().mount_point.clone()));
                }
            }
            Item::Device(mount_point) => {
                let Some(device) = self.device(&mount_point, mirror) else { return };
                self.outbox.add(Item::Availability(mount_point));
                for (path, node) in device.nodes() {
                    if node.value().is_some() {
                        self.outbox.add(Item::Value(path.clone()));
                    }
                    self.outbox.add(Item::Entities(path.clone()));
                }
            }
            Item::EntitiesOfDevice(mount_point) => {
                let nodes = self.device(&mount_point, mirror).into_iter().flat_map(Device::nodes);
                nodes.for_each(|(path, _)| self.outbox.add(Item::Entities(path.clone())));
            }
            Item::Availability(mount_point) => {
                let state =
                    if self.device(&mount_point, mirror).is_some_and(Device::is_online) { ONLINE } else { OFFLINE };
                if !self.retain(self.topics.below(&mount_point, AVAILABILITY), state.into(), context) {
                    self.note_unpublishable(&mount_point, context.now());
                }
            }
            Item::Value(path) => self.send_value(&path, context, mirror),
            Item::Entities(path) => self.send_entities(&path, context, mirror),
            Item::Sweep(mount_point) => {
                if self.device(&mount_point, mirror).is_some_and(Device::is_wholly_known) {
                    self.ask_for_retained(&mount_point, "#", context);
                }
            }
            Item::Remove(mount_point) if self.device(&mount_point, mirror).is_none() => {
                let has_neighbour = mirror.device(&mount_point).is_none() && mirror.has_device_near(&mount_point);
                self.ask_for_retained(&mount_point, if has_neighbour { AVAILABILITY } else { "#" }, context);
            }
            // The sweep may have ended since, as its device has come or gone.
            Item::Clear(topic) if self.sweeps.owner_of(&topic).is_some() && !self.has_message_for(&topic, mirror) => {
                self.retain(topic.to_string(), Bytes::new(), context);
            }
            Item::Remove(_) | Item::Clear(_) => {}
        }
    }

    /// Returns false for a topic that servers would not take.
    fn retain(&mut self, topic: String, payload: Bytes, context: &mut Context<Mqtt>) -> bool {
        let is_taken = is_publishable(&topic);
        if is_taken {
            self.outbox.send(Outgoing::Publish { topic, payload, is_retained: true }, context);
        }
        is_taken
    }

    fn note_unpublishable(&mut self, path: &str, now: Instant) {
        self.unpublishable.add(1, now);
        self.last_unpublishable = shortened(path);
    }

    fn ask_for_retained(&mut self, mount_point: &Arc<str>, below: &str, context: &mut Context<Mqtt>) {
        if !is_publishable(&self.topics.below(mount_point, below)) {
            return;
        }
        for filter in self.sweeps.begin(&self.topics, mount_point, below) {
            self.outbox.send(Outgoing::AskForRetained(filter), context);
        }
    }

    /// `Ok(None)` if there is no value that the bridge may see.
    fn text_of(&self, path: &str, mirror: &Mirror) -> Result<Option<String>, Unpublishable> {
        let Some((_, node)) = node_at(path, mirror) else { return Ok(None) };
        let Some((value, _)) = node.value().filter(|&(_, needed)| self.view.may_read(path, needed)) else {
            return Ok(None);
        };
        let json = client::decode(value).ok().and_then(|value| node.value_type().named_json(&value));
        let text = json.map(|json| json.to_string()).filter(|text| text.len() <= MAX_MESSAGE);
        text.map(Some).ok_or(Unpublishable)
    }

    /// Without a value the topic is cleared, as the one before must not pass for the present one.
    fn send_value(&mut self, path: &Arc<str>, context: &mut Context<Mqtt>, mirror: &Mirror) {
        let text = self.text_of(path, mirror);
        // That the mirror has let go of a device which is away says nothing against its last values.
        if matches!(text, Ok(None)) && (mirror.device_of(path).is_none() || !self.view.contains(path)) {
            return;
        }
        let is_whole = text.is_ok();
        let payload = text.ok().flatten().map(Bytes::from).unwrap_or_default();
        if !(self.retain(self.topics.of(path), payload, context) && is_whole) {
            self.note_unpublishable(path, context.now());
        }
    }

    fn has_message_for(&self, topic: &str, mirror: &Mirror) -> bool {
        match self.topics.kind_of(topic) {
            _ if self.announced.has_topic(topic) => true,
            TopicKind::Availability(mount_point) => self.device(&mount_point, mirror).is_some(),
            TopicKind::Value(path) => matches!(self.text_of(&path, mirror), Ok(Some(_))),
            // It may be the entity of a property that is not announced yet.
            _ => {
                let device = self.sweeps.owner_of(topic).and_then(|mount_point| self.device(mount_point, mirror));
                device.is_some_and(|device| device.nodes().any(|(_, node)| awaits_shape(node)))
            }
        }
    }

    fn send_entities(&mut self, path: &Arc<str>, context: &mut Context<Mqtt>, mirror: &Mirror) {
        if self.topics.discovery_prefix.is_none() || mirror.device_of(path).is_none() {
            return;
        }
        let found = node_at(path, mirror).filter(|_| self.view.contains(path));
        let shape = found.and_then(|(_, node)| shape_of(node)).or_else(|| self.announced.shape_of(path));
        if shape.is_none() && found.is_some_and(|(_, node)| awaits_shape(node)) {
            return;
        }
        let shape = shape.unwrap_or_default();
        let mut entities = found.map(|(device, node)| self.entities_of(device, path, node, shape)).unwrap_or_default();
        let count = entities.len();
        entities.retain(|(topic, config)| is_publishable(topic) && config.len() <= MAX_MESSAGE);
        if entities.len() < count {
            self.note_unpublishable(path, context.now());
        }
        for (topic, config) in self.announced.replace(path, shape, entities) {
            self.retain(topic, config.into(), context);
        }
        if found.is_none() {
            self.announced.forget_node(path);
        }
    }

    fn entities_of(&self, device: &Device, path: &str, node: &Node, shape: Shape) -> Vec<(String, String)> {
        let mount_point = &device.mount().mount_point;
        let may_ask = |method| self.view.level(&pattern::join(mount_point, ".app"), method).is_some();
        let (model, version) =
            (device.name().filter(|_| may_ask("name")), device.version().filter(|_| may_ask("version")));
        let announcer = Announcer { topics: &self.topics, mount_point, model, version };

        let may_call = |method: &&Method| method.allows(self.view.level(path, &method.name));
        let buttons =
            node.methods().iter().filter(|method| method.is_plain_command()).take(MAX_BUTTONS).filter(may_call);
        let getter = node.methods().named("get").filter(may_call).filter(|getter| !getter.has_large_result());
        let setter = node.methods().named("set").filter(may_call).map(Method::param_type);
        let property =
            getter.and_then(|_| announcer.property(path, &Property { kind: node.value_type(), setter, shape }));
        buttons.filter_map(|button| announcer.button(path, &button.name)).chain(property).collect()
    }

    pub(super) fn warnings(&self, now: Instant) -> impl Iterator<Item = StatusRow> {
        let what = format!("values or names that MQTT cannot take were left out, such as {}", self.last_unpublishable);
        let is_slow = self.outbox.is_congested();
        let warnings = [
            self.unpublishable.warning("mqtt", &what, now),
            self.dropped_replies.warning("mqtt", "results of commands were dropped, as the server is too slow", now),
            is_slow.then(|| StatusRow::warning("mqtt", "the server is slow, so it gets only the newest values".into())),
        ];
        warnings.into_iter().flatten()
    }
}

/// The value is too large, or holds text that is not UTF-8.
struct Unpublishable;

fn node_at<'m>(path: &str, mirror: &'m Mirror) -> Option<(&'m Device, &'m Node)> {
    let device = mirror.device_of(path)?;
    Some((device, device.node(path)?))
}

/// Without a type, only the value tells which kind of entity a property is.
fn awaits_shape(node: &Node) -> bool {
    node.awaits_value() && *node.value_type() == Type::Any && node.methods().harmless_getter().is_some()
}

fn shape_of(node: &Node) -> Option<Shape> {
    node.value().map(|(value, _)| Shape::of(value))
}
