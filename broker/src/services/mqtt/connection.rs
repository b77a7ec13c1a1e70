//! Keeping the connection to the MQTT server up, and what arrives on it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use rumqttc::{AsyncClient, Event, EventLoop, LastWill, MqttOptions, Packet, Publish, QoS, SubscribeFilter, Transport};
use tokio::sync::mpsc;
use tokio::time::sleep;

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
    pub(super) async fn keep_connected(
        &self,
        settings: &BridgeSettings,
        status: &Status,
        commands: mpsc::Sender<Command>,
    ) {
        let mut failures = 0;
        status.report_connecting().await;
        loop {
            let session = async {
                let (client, mut events) = self.connect(settings)?;
                loop {
                    match events.poll().await? {
                        Event::Incoming(Packet::ConnAck(_)) => {
                            failures = 0;
                            let filters = self.topics.filters().into_iter();
                            client.try_subscribe_many(
                                filters.map(|filter| SubscribeFilter::new(filter, QoS::AtMostOnce)),
                            )?;
                            self.client.replace(Some(client.clone()));
                            self.add_chore(Chore::PublishAll { is_new_connection: true });
                            status.report(None).await;
                        }
                        Event::Incoming(Packet::Publish(message)) => self.on_message(message, &commands),
                        _ => {}
                    }
                }
            };
            let Err(error): Result<std::convert::Infallible> = session.await;
            self.client.take();
            status.report(Some(format!("there is no connection: {error}"))).await;
            sleep(pause_after(failures)).await;
            failures += 1;
        }
    }

    fn on_message(&self, Publish { topic, payload, retain, .. }: Publish, commands: &mpsc::Sender<Command>) {
        // The server marks a message as retained only when it is an old one, sent for a new subscription.
        let (path, method) = match (self.topics.meaning(&topic), retain) {
            (Meaning::Set(path), false) if !payload.is_empty() => (path, None),
            (Meaning::Call(path, method), false) => (path, Some(method)),
            (Meaning::HomeAssistantStatus, false) if payload == "online" => {
                return self.add_chore(Chore::PublishAll { is_new_connection: false });
            }
            (Meaning::Availability(mount_point), true) if !self.is_being_cleared(&topic) => {
                return self.add_chore(Chore::Reconcile(mount_point));
            }
            (_, true) if self.is_being_cleared(&topic) => return self.add_chore(Chore::Clear(topic)),
            _ => return,
        };
        if let Err(refused) = commands.try_send(Command { path, method, payload }) {
            let topic = self.topics.below(&refused.into_inner().path, "$error");
            let report = r#"{"error":{"code":13,"message":"too many commands wait"}}"#;
            self.client.borrow().as_ref().map(|client| client.try_publish(topic, QoS::AtMostOnce, false, report));
        }
    }
}
