//! The connection to the NATS servers.

use std::task::{Context, Poll};
use std::time::Duration;

use anyhow::{Context as _, Result};
use async_nats::connection::State;
use async_nats::{Client, ConnectOptions, Event, Subject, Subscriber};
use bytes::Bytes;
use futures_util::StreamExt;
use tokio::sync::mpsc::{self, Sender, UnboundedReceiver};
use tokio::sync::watch;
use tokio::task::coop;
use tokio::time::sleep;

use super::{Command, Message, Nats, Report};
use crate::config::BridgeSettings;
use crate::server::tls_client_config;
use crate::services::bridge::pause_after;
use crate::services::dialing::{read_tls_files, with_jitter};
use crate::services::host::Backend;
use crate::services::host::backends::Connection;

/// So many messages wait in the library, in each direction.
const QUEUE_LENGTH: usize = 512;

/// The client while it is connected, which the stream's backend uses too.
pub(in crate::services) type SharedClient = watch::Sender<Option<Client>>;

pub(in crate::services) struct NatsServer {
    settings: BridgeSettings,
    tls_files: Vec<Option<Vec<u8>>>,
    shared: SharedClient,
    connection: Option<Connection<Message, Report>>,
}

impl NatsServer {
    pub(in crate::services) fn new(settings: &BridgeSettings, shared: SharedClient) -> Self {
        Self { settings: settings.clone(), tls_files: read_tls_files(settings), shared, connection: None }
    }
}

impl Drop for NatsServer {
    fn drop(&mut self) {
        self.shared.send_replace(None);
    }
}

impl Backend<Nats> for NatsServer {
    fn submit(&mut self, command: Command) {
        match command {
            Command::Connect { pause, requests } => {
                let (settings, shared) = (self.settings.clone(), self.shared.clone());
                self.connection = Some(Connection::spawn(move |outgoing, reports| async move {
                    sleep(with_jitter(pause)).await;
                    let outcome = run(&settings, requests, &shared, outgoing, &reports).await;
                    shared.send_replace(None);
                    let cause = outcome.err().map_or("it was closed".into(), |error| error.to_string());
                    reports.send(Report::Failed(cause)).await.ok();
                }));
            }
            Command::Publish(message) => {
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
        read_tls_files(&self.settings) != self.tls_files
    }
}

async fn connect(settings: &BridgeSettings, events: Sender<Event>) -> Result<Client> {
    let mut options = ConnectOptions::new().name(format!("shvhub {}", settings.gateway)).no_echo();
    options = options.client_capacity(QUEUE_LENGTH).subscription_capacity(QUEUE_LENGTH);
    options = options.ping_interval(Duration::from_secs(10));
    options = options
        .reconnect_delay_callback(|attempt| with_jitter(pause_after(attempt / 3)) / if attempt <= 3 { 10 } else { 1 });
    options = options.event_callback(move |event| {
        let events = events.clone();
        async move { drop(events.send(event).await) }
    });
    let first = &settings.urls[0];
    if let Some((user, password)) = first.login.clone() {
        options = options.user_and_password(user, password);
    }
    if let Some(token) = first.token.clone() {
        options = options.token(token);
    }
    if let Some(credentials) = &first.credentials {
        options = options.credentials(credentials).context("`credsFile` is no credentials file of NATS")?;
    }
    if let Some(files) = settings.tls() {
        options = options.require_tls(true).tls_client_config(tls_client_config(files)?);
    }
    Ok(options.connect(Vec::from_iter(settings.urls.iter().map(ToString::to_string))).await?)
}

/// Returns when the library has given up.
async fn run(
    settings: &BridgeSettings,
    subject_of_requests: String,
    shared: &SharedClient,
    outgoing: UnboundedReceiver<Vec<Message>>,
    reports: &Sender<Report>,
) -> Result<()> {
    let (sender, events) = mpsc::channel(16);
    let client = connect(settings, sender).await?;
    let requests = client.subscribe(subject_of_requests).await?;
    tokio::select! {
        () = follow_state(&client, events, shared, reports) => {}
        () = pass_requests_on(requests, reports) => {}
        () = publish(&client, outgoing, reports) => {}
    }
    Ok(())
}

async fn follow_state(
    client: &Client,
    mut events: mpsc::Receiver<Event>,
    shared: &SharedClient,
    reports: &Sender<Report>,
) {
    while let Some(event) = events.recv().await {
        let problem = match event {
            Event::Connected => None,
            Event::Disconnected => Some("the connection is lost".into()),
            Event::Closed => return,
            Event::SlowConsumer(_) => {
                reports.send(Report::RequestDropped).await.ok();
                continue;
            }
            Event::LameDuckMode | Event::Draining => continue,
            other => Some(other.to_string()),
        };
        let is_connected = client.connection_state() == State::Connected;
        shared.send_replace(is_connected.then(|| client.clone()));
        reports.send(Report::State { max_payload: is_connected.then(|| client.max_payload()), problem }).await.ok();
    }
}

async fn pass_requests_on(mut requests: Subscriber, reports: &Sender<Report>) {
    while let Some(request) = requests.next().await {
        let reply_to = request.reply.map(|subject| Bytes::copy_from_slice(subject.as_bytes()));
        reports.send(Report::Request { payload: request.payload, reply_to }).await.ok();
    }
}

async fn publish(client: &Client, mut outgoing: UnboundedReceiver<Vec<Message>>, reports: &Sender<Report>) {
    while let Some(batch) = outgoing.recv().await {
        let weight = batch.iter().map(Message::weight).sum();
        for Message { subject, payload } in batch {
            let Ok(subject) = Subject::from_utf8(subject) else { continue };
            // The library's task gets its turn when the queue is full or the batch is over, and so writes many at once.
            coop::unconstrained(client.publish(subject, payload)).await.ok();
        }
        reports.send(Report::Taken(weight)).await.ok();
    }
}
