//! Keeping the server's retained messages right, after a restart of either side and when a device is forgotten.

use bytes::Bytes;
use rumqttc::QoS;
use shvhub_chainpack::Value;
use tokio::sync::broadcast;

use super::home_assistant::node_id;
use super::topics::AVAILABILITY;
use super::{Bridge, OFFLINE, ONLINE};
use crate::pattern;

const MOST_CHORES: usize = 100_000;

/// Something that the connection's loop must not wait for.
pub(super) enum Chore {
    /// The server, or Home Assistant, may have lost everything.
    PublishAll {
        is_new_connection: bool,
    },
    /// The server says that the device at this mount point is online, or offline.
    Reconcile(String),
    Clear(String),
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
                Some(Chore::Clear(topic)) => self.publish(topic, true, Bytes::new()).await,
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

    pub(super) fn is_being_cleared(&self, topic: &str) -> bool {
        let node = topic.rsplit('/').nth(2);
        let is_its = |mount_point: &String| {
            pattern::below(&self.topics.of(mount_point), topic).is_some()
                || node == Some(&node_id(&self.topics, mount_point))
        };
        self.clearing.borrow().iter().any(is_its)
    }

    /// Only the server knows what earlier runs have published, and it sends that to whoever subscribes.
    async fn clear(&self, mount_point: &str) {
        self.retained.borrow_mut().remove_device(mount_point);
        let is_above_a_device = self.devices.borrow().keys().any(|other| pattern::are_related(mount_point, other));
        let Some(client) = self.client.borrow().clone() else { return };
        self.clearing.borrow_mut().insert(mount_point.into());
        let values = self.topics.below(mount_point, if is_above_a_device { AVAILABILITY } else { "#" });
        let node = node_id(&self.topics, mount_point);
        let entities = self.topics.discovery_prefix.as_ref().map(|prefix| format!("{prefix}/+/{node}/+/config"));
        for filter in entities.into_iter().chain([values]) {
            client.subscribe(&filter, QoS::AtMostOnce).await.ok();
            client.unsubscribe(filter).await.ok();
        }
    }
}
