//! Keeping the server's retained messages right, after a restart of either side and when a device is forgotten.

use std::collections::HashMap;

use rumqttc::{AsyncClient, QoS};
use shvhub_chainpack::Value;
use tokio::sync::broadcast;

use super::home_assistant::node_id;
use super::topics::{AVAILABILITY, Topics};
use super::{Bridge, OFFLINE, ONLINE};
use crate::pattern;

const MOST_CHORES: usize = 100_000;

/// Something that the connection's loop must not wait for.
pub(super) enum Chore {
    /// The server, or Home Assistant, may have lost everything.
    PublishAll { is_new_connection: bool },
    /// The server says that the device at this mount point is online, or offline.
    Reconcile(String),
    /// The server may have topics of this mounted device that it has no longer.
    Sweep(String),
    /// The server has this topic, which goes unless the bridge has it too.
    Clear { mount_point: String, topic: String },
}

/// The mount points whose retained messages have been asked of the server, each by its topic and by its node ID.
#[derive(Default)]
pub(super) struct Sweeps(HashMap<String, String>);

impl Sweeps {
    fn keys(topics: &Topics, mount_point: &str) -> [String; 2] {
        [topics.of(mount_point), node_id(topics, mount_point)]
    }

    fn begin(&mut self, topics: &Topics, mount_point: &str) {
        self.0.extend(Self::keys(topics, mount_point).map(|key| (key, mount_point.into())));
    }

    pub(super) fn end(&mut self, topics: &Topics, mount_point: &str) {
        for key in Self::keys(topics, mount_point) {
            self.0.remove(&key);
        }
    }

    /// The mount point that a value's or an entity's topic belongs to.
    pub(super) fn owner_of(&self, topic: &str) -> Option<String> {
        // The longest counts, as a device may be mounted below one that was forgotten.
        let of_value = pattern::prefixes(topic).filter_map(|prefix| self.0.get(prefix)).last();
        let of_entity = || self.0.get(topic.rsplit('/').nth(2)?);
        of_value.or_else(of_entity).cloned()
    }
}

impl Bridge {
    pub(super) fn add_chore(&self, chore: Chore) {
        let mut chores = self.chores.borrow_mut();
        if let Chore::PublishAll { is_new_connection } = chore {
            chores
                .retain(|other| !is_new_connection && !matches!(other, Chore::PublishAll { is_new_connection: false }));
        }
        if chores.len() < MOST_CHORES {
            chores.push_back(chore);
        }
        self.chore_added.notify_one();
    }

    pub(super) async fn do_chores(&self, forgotten: &mut broadcast::Receiver<String>) {
        let mut known = None;
        loop {
            let chore = self.chores.borrow_mut().pop_front();
            match chore {
                Some(Chore::PublishAll { .. }) => self.publish_all().await,
                Some(Chore::Sweep(mount_point)) => self.sweep(&mount_point).await,
                Some(Chore::Clear { mount_point, topic }) => self.clear_unless_retained(&mount_point, topic).await,
                Some(Chore::Reconcile(mount_point)) => {
                    if known.is_none() {
                        known = self.link.call(".broker/fleet", "own", Value::Null).await.ok();
                    }
                    self.reconcile(&mount_point, known.as_ref()).await;
                }
                None => {
                    known = None;
                    tokio::select! {
                        () = self.chore_added.notified() => {}
                        Ok(mount_point) = forgotten.recv() => self.clear(&mount_point).await,
                    }
                }
            }
        }
    }

    async fn publish_all(&self) {
        self.publish(self.topics.below("", AVAILABILITY), true, ONLINE.into()).await;
        let mount_points = self.retained.borrow().mount_points();
        for mount_point in mount_points {
            let topics = self.retained.borrow().topics_of(&mount_point);
            for topic in topics {
                // It is looked up only now, so that it cannot overtake a newer value.
                let payload = self.retained.borrow().get(&mount_point, &topic);
                if let Some(payload) = payload {
                    self.publish(topic, true, payload).await;
                }
            }
            self.sweep(&mount_point).await;
        }
    }

    /// For a device that the server has from an earlier run. `known` is the fleet.
    async fn reconcile(&self, mount_point: &str, known: Option<&Value>) {
        if self.devices.borrow().contains_key(mount_point) {
            return;
        }
        match known.is_none_or(|known| known.field(mount_point).is_some()) && self.export.reaches(mount_point) {
            true => self.publish(self.topics.below(mount_point, AVAILABILITY), true, OFFLINE.into()).await,
            false => self.clear(mount_point).await,
        }
    }

    async fn sweep(&self, mount_point: &str) {
        let Some(client) = self.client.borrow().clone() else { return };
        let take_need = |device: &mut super::Device| std::mem::take(&mut device.needs_sweep);
        if self.devices.borrow_mut().get_mut(mount_point).is_some_and(take_need) {
            self.ask_for_retained(&client, mount_point, "#").await;
        }
    }

    async fn clear(&self, mount_point: &str) {
        self.retained.borrow_mut().remove_device(mount_point);
        let is_above_a_device = self.devices.borrow().keys().any(|other| pattern::are_related(mount_point, other));
        let Some(client) = self.client.borrow().clone() else { return };
        self.ask_for_retained(&client, mount_point, if is_above_a_device { AVAILABILITY } else { "#" }).await;
    }

    /// Only the server knows what earlier runs have published, and it sends that to whoever subscribes.
    /// This asks for the device's entities, and for what the filter `below` matches under its topic.
    async fn ask_for_retained(&self, client: &AsyncClient, mount_point: &str, below: &str) {
        self.sweeps.borrow_mut().begin(&self.topics, mount_point);
        let values = self.topics.below(mount_point, below);
        let node = node_id(&self.topics, mount_point);
        let entities = self.topics.discovery_prefix.as_ref().map(|prefix| format!("{prefix}/+/{node}/+/config"));
        for filter in entities.into_iter().chain([values]) {
            client.subscribe(&filter, QoS::AtMostOnce).await.ok();
            client.unsubscribe(filter).await.ok();
        }
    }
}
