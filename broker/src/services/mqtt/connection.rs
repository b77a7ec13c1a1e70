//! The connection to the MQTT server.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use rumqttc::{AsyncClient, Event, EventLoop, LastWill, MqttOptions, Packet, Publish, QoS, SubscribeFilter, Transport};
use tokio::sync::mpsc::{Sender, UnboundedReceiver};
use tokio::time::sleep;

use super::commands::MAX_COMMAND;
use super::topics::{AVAILABILITY, Topics};
use super::{Command, Mqtt, OFFLINE, Outgoing, Report, Settings};
use crate::config::MqttSettings;
use crate::server::tls_client_config;
use crate::services::dialing::{read_tls_files, with_jitter};
use crate::services::host::Backend;
use crate::services::host::backends::Connection;

/// So many messages wait in the library.
const QUEUE_LENGTH: usize = 256;
const LARGEST_PACKET: usize = 32 << 20;
const KEEP_ALIVE: Duration = Duration::from_secs(15);
/// The bridge hears of progress after so much.
const REPORTED_WEIGHT: usize = 64 * 1024;

pub(in crate::services) struct MqttServer {
    settings: MqttSettings,
    tls_files: Vec<Option<Vec<u8>>>,
    connection: Option<Connection<Outgoing, Report>>,
}

impl MqttServer {
    pub(in crate::services) fn new(Settings { mqtt, .. }: &Settings) -> Self {
        Self { settings: mqtt.clone(), tls_files: read_tls_files(&mqtt.bridge), connection: None }
    }
}

impl Backend<Mqtt> for MqttServer {
    fn submit(&mut self, command: Command) {
        match command {
            Command::Connect { pause, filters } => {
                let settings = self.settings.clone();
                self.connection = Some(Connection::spawn(move |outgoing, reports| async move {
                    sleep(with_jitter(pause)).await;
                    let Err(error) = run(&settings, filters, outgoing, &reports).await;
                    reports.send(Report::Failed(error.to_string())).await.ok();
                }));
            }
            Command::Send(message) => {
                if let Some(connection) = &mut self.connection {
                    connection.send(message);
                }
            }
        }
    }

    fn poll_report(&mut self, context: &mut Context<'_>) -> Poll<Report> {
        self.connection.as_mut().map_or(Poll::Pending, |connection| connection.poll_report(context))
    }

    fn is_outdated(&self) -> bool {
        read_tls_files(&self.settings.bridge) != self.tls_files
    }
}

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

fn options(settings: &MqttSettings) -> Result<MqttOptions> {
    let (url, topics) = (&settings.bridge.urls[0], Topics::new(settings));
    let host = if url.net.host.contains(':') { format!("[{}]", url.net.host) } else { url.net.host.clone() };
    let mut options = MqttOptions::new(topics.of("").replace('/', "-"), host, url.net.port);
    options.set_keep_alive(KEEP_ALIVE).set_max_packet_size(LARGEST_PACKET, LARGEST_PACKET);
    options.set_last_will(LastWill::new(topics.below("", AVAILABILITY), OFFLINE, QoS::AtLeastOnce, true));
    if let Some((user, password)) = &url.login {
        options.set_credentials(user, password);
    }
    if let Some(files) = settings.bridge.tls() {
        options.set_transport(Transport::Tls(rumqttc::TlsConfiguration::Rustls(Arc::new(tls_client_config(files)?))));
    }
    Ok(options)
}

/// Returns when the connection has ended.
async fn run(
    settings: &MqttSettings,
    filters: Vec<String>,
    outgoing: UnboundedReceiver<Vec<Outgoing>>,
    reports: &Sender<Report>,
) -> Result<Infallible> {
    let (client, events) = AsyncClient::new(options(settings)?, QUEUE_LENGTH);
    client.try_subscribe_many(filters.into_iter().map(|filter| SubscribeFilter::new(filter, QoS::AtMostOnce)))?;
    tokio::select! {
        biased;
        ended = receive(events, reports) => ended,
        ended = send(&client, outgoing, reports) => ended,
    }
}

async fn receive(mut events: EventLoop, reports: &Sender<Report>) -> Result<Infallible> {
    let mut doubles = Doubles::default();
    loop {
        let report = match events.poll().await? {
            Event::Incoming(Packet::ConnAck(_)) => Report::Connected,
            Event::Incoming(Packet::SubAck(_)) => {
                doubles.subscriptions += 1;
                continue;
            }
            Event::Incoming(Packet::UnsubAck(_)) => {
                doubles.subscriptions = doubles.subscriptions.saturating_sub(1);
                continue;
            }
            Event::Incoming(Packet::Publish(message)) if !doubles.is_double(&message) => {
                // A copy does not keep the library's whole buffer. One byte too many shows that a command is too large.
                let payload = Bytes::copy_from_slice(&message.payload[..message.payload.len().min(MAX_COMMAND + 1)]);
                Report::Message { topic: message.topic, payload, is_retained: message.retain }
            }
            _ => continue,
        };
        reports.send(report).await.ok();
    }
}

async fn send(
    client: &AsyncClient,
    mut outgoing: UnboundedReceiver<Vec<Outgoing>>,
    reports: &Sender<Report>,
) -> Result<Infallible> {
    while let Some(batch) = outgoing.recv().await {
        let mut taken = 0;
        for message in batch {
            taken += message.weight();
            match message {
                Outgoing::Publish { topic, payload, is_retained } => {
                    client.publish_bytes(topic, QoS::AtMostOnce, is_retained, payload).await?;
                }
                Outgoing::AskForRetained(filter) => {
                    client.subscribe(&filter, QoS::AtMostOnce).await?;
                    client.unsubscribe(filter).await?;
                }
            }
            if taken >= REPORTED_WEIGHT {
                reports.send(Report::Taken(std::mem::take(&mut taken))).await.ok();
            }
        }
        reports.send(Report::Taken(taken)).await.ok();
    }
    std::future::pending().await
}
