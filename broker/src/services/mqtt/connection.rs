//! Keeping the connection to the MQTT server up, and what arrives on it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use rumqttc::{AsyncClient, Event, EventLoop, LastWill, MqttOptions, Packet, Publish, QoS, SubscribeFilter, Transport};
use tokio::time::{Instant, sleep};

use super::chores::Chore;
use super::commands::Command;
use super::topics::{AVAILABILITY, Meaning};
use super::{Bridge, OFFLINE};
use crate::config::BridgeSettings;
use crate::server::tls_client_config;
use crate::services::bridge::pause_after;
use crate::services::link::Status;

/// So many messages wait for the server. The rest wait in the router, which keeps each property's newest.
const QUEUE_LENGTH: usize = 256;
const LARGEST_PACKET: usize = 32 << 20;
const KEEP_ALIVE: Duration = Duration::from_secs(15);
/// A connection that ends sooner counts as a failed try, so that the pauses grow.
const STEADY_TIME: Duration = Duration::from_secs(10);
const CAUSES_OF_AN_EARLY_END: &str =
    "; if it keeps ending at once, another gateway has the same name, or the server refuses a message for its size";

/// A server may deliver a message once for each subscription that matches, and those of a sweep overlap the usual ones.
#[derive(Default)]
struct Doubles {
    subscriptions: usize,
    last: Option<Publish>,
}

impl Doubles {
    fn is_double(&mut self, message: &Publish) -> bool {
        let before = std::mem::replace(&mut self.last, (self.subscriptions > 1).then(|| message.clone()));
        self.subscriptions > 1 && before.as_ref() == Some(message)
    }
}

impl Bridge {
    fn connect(&self, settings: &BridgeSettings) -> Result<(AsyncClient, EventLoop)> {
        let url = &settings.urls[0];
        let host = if url.net.host.contains(':') { format!("[{}]", url.net.host) } else { url.net.host.clone() };
        let mut options = MqttOptions::new(self.topics.of("").replace('/', "-"), host, url.net.port);
        options.set_keep_alive(KEEP_ALIVE).set_max_packet_size(LARGEST_PACKET, LARGEST_PACKET);
        options.set_last_will(LastWill::new(self.topics.below("", AVAILABILITY), OFFLINE, QoS::AtLeastOnce, true));
        if let Some((user, password)) = &url.login {
            options.set_credentials(user, password);
        }
        if let Some(files) = settings.tls() {
            options
                .set_transport(Transport::Tls(rumqttc::TlsConfiguration::Rustls(Arc::new(tls_client_config(files)?))));
        }
        Ok(AsyncClient::new(options, QUEUE_LENGTH))
    }

    /// Each connection has a clean session, so that no command waits on the server for the next. Never returns.
    pub(super) async fn keep_connected(&self, settings: &BridgeSettings, status: &Status) {
        let mut failures = 0;
        status.report_connecting().await;
        loop {
            let mut connected_at = None;
            let mut doubles = Doubles::default();
            let session = async {
                let (client, mut events) = self.connect(settings)?;
                loop {
                    match events.poll().await? {
                        Event::Incoming(Packet::ConnAck(_)) => {
                            connected_at = Some(Instant::now());
                            let filters = self.topics.filters().into_iter();
                            client.try_subscribe_many(
                                filters.map(|filter| SubscribeFilter::new(filter, QoS::AtMostOnce)),
                            )?;
                            self.client.replace(Some(client.clone()));
                            self.add_chore(Chore::PublishAll { is_new_connection: true });
                            status.report(None).await;
                        }
                        Event::Incoming(Packet::SubAck(_)) => doubles.subscriptions += 1,
                        Event::Incoming(Packet::UnsubAck(_)) => {
                            doubles.subscriptions = doubles.subscriptions.saturating_sub(1);
                        }
                        Event::Incoming(Packet::Publish(message)) if !doubles.is_double(&message) => {
                            self.on_message(message);
                        }
                        _ => {}
                    }
                }
            };
            let Err(error): Result<std::convert::Infallible> = session.await;
            self.client.take();
            let was_steady = connected_at.map(|at| at.elapsed() >= STEADY_TIME);
            if was_steady == Some(true) {
                failures = 0;
            }
            let causes = if was_steady == Some(false) { CAUSES_OF_AN_EARLY_END } else { "" };
            status.report(Some(format!("there is no connection: {error}{causes}"))).await;
            sleep(pause_after(failures)).await;
            failures += 1;
        }
    }

    fn on_message(&self, Publish { topic, payload, retain, .. }: Publish) {
        let meaning = self.topics.meaning(&topic);
        // The server marks a message as retained only when it is an old one, sent for a new subscription.
        if retain {
            return self.on_retained(topic, meaning);
        }
        match meaning {
            Meaning::Set(path) if !payload.is_empty() => self.add_command(Command { path, method: None, payload }),
            Meaning::Call(path, method) => self.add_command(Command { path, method: Some(method), payload }),
            Meaning::HomeAssistantStatus if payload == "online" => {
                self.add_chore(Chore::PublishAll { is_new_connection: false });
            }
            _ => {}
        }
    }

    fn on_retained(&self, topic: String, meaning: Meaning) {
        let owner = self.sweeps.borrow().owner_of(&topic);
        match (meaning, owner) {
            // What others have published is theirs.
            (Meaning::Set(_) | Meaning::Call(..), _) => {}
            (Meaning::Availability(mount_point), owner) if owner.as_ref() != Some(&mount_point) => {
                self.add_chore(Chore::Reconcile(mount_point));
            }
            (_, Some(mount_point)) => self.add_chore(Chore::Clear { mount_point, topic }),
            (_, None) => {}
        }
    }
}
