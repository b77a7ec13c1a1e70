//! The bridge to NATS: signals on subjects, calls as requests, and the history into a stream.

mod calls;
mod position;
mod stream;

use anyhow::{Context, Result};
use async_nats::{Client, ConnectOptions, Event, Subject};
use bytes::{Bytes, BytesMut};
use futures_util::StreamExt;
use tokio::sync::{mpsc, watch};
use tokio::task::coop;
use tokio::time::sleep;
use tracing::warn;

use self::calls::{CALLS_AT_ONCE, Calls};
use self::stream::Feed;
use super::bridge::{self, pause_after, push_escaped};
use super::json;
use super::link::{Arrival, Status};
use super::supervisor::Surroundings;
use crate::client::Inbox;
use crate::config::{BridgeSettings, Config};
use crate::pattern;
use crate::server::tls_client_config;

/// So many messages wait for the server. The rest wait in the router, which keeps each property's newest.
const QUEUE_LENGTH: usize = 512;
/// The server closes the connection at a longer line.
const LONGEST_SUBJECT: usize = 3000;
const BLOCK_SIZE: usize = 16 * 1024;

/// `shv.NAME.KIND`, followed by the names of `path`.
fn subject(gateway: &str, kind: &str, path: &str) -> String {
    let mut subject = String::from("shv");
    extend_subject(&mut subject, [gateway, kind]);
    extend_subject(&mut subject, pattern::segments(path));
    subject
}

fn extend_subject<'a>(subject: &mut String, names: impl IntoIterator<Item = &'a str>) {
    for name in names {
        subject.push('.');
        push_escaped(subject, name, |letter| matches!(letter, '.' | '*' | '>') || letter.is_whitespace());
    }
}

/// Messages that wait for the server share blocks of memory, which is cheaper than an allocation for each.
#[derive(Default)]
struct Blocks(BytesMut);

impl Blocks {
    fn copy(&mut self, bytes: &[u8]) -> Bytes {
        if bytes.len() > BLOCK_SIZE {
            return Bytes::copy_from_slice(bytes);
        }
        if bytes.len() > self.0.capacity() {
            self.0 = BytesMut::with_capacity(BLOCK_SIZE);
        }
        self.0.extend_from_slice(bytes);
        self.0.split().freeze()
    }
}

/// The client while it is connected.
type Connected = watch::Sender<Option<Client>>;

pub(super) async fn run(mut surroundings: Surroundings) {
    while let Some(settings) = surroundings.settings(|config| config.nats.clone()).await {
        let (gate, name) = (surroundings.gate.clone(), &settings.bridge.gateway);
        let status = Status::new(&gate, settings.bridge.urls[0].to_string());
        let stream = settings.stream.as_deref().filter(|_| surroundings.config().history.is_some());
        let (link, inbox) = surroundings.open(bridge::service("nats", &settings.bridge, &["*:*"])).await;
        let connected = Connected::new(None);
        let calls = Calls::new(&link);
        let feed = stream.map(|stream| Feed::new(&link, &gate, &settings.bridge, stream, &surroundings.folder));
        let feed_stream = async {
            match &feed {
                Some(feed) => feed.keep_running(&connected).await,
                None => std::future::pending().await,
            }
        };
        let state = |config: &Config| {
            config.nats.clone().map(|it| (bridge::circumstances(&it.bridge, config), it, config.history.is_some()))
        };
        let has_link = tokio::select! {
            () = pass_signals(inbox, name, &connected, &calls) => false,
            () = keep_connected(&settings.bridge, &calls, &connected, &status) => true,
            () = feed_stream => true,
            () = bridge::outdated(&mut surroundings.config, state) => true,
        };
        if !has_link && !surroundings.pause().await {
            return;
        }
    }
}

/// Returns when the link has ended. Signals are dropped while there is no connection.
async fn pass_signals(mut inbox: Inbox, gateway: &str, connected: &Connected, calls: &Calls<'_>) {
    let mut changes = connected.subscribe();
    let (mut client, mut too_large) = (None::<Client>, 0_u64);
    let mut blocks = Blocks::default();
    let mut subject = subject(gateway, "signal", "");
    let start_of_path = subject.len();
    while let Ok(payload) = inbox.next().await {
        if changes.has_changed().unwrap_or(false) {
            client = changes.borrow_and_update().clone();
        }
        let arrival = Arrival::read(&payload);
        let (Some(client), Some(Arrival::Signal(signal))) = (&client, &arrival) else {
            match arrival {
                Some(Arrival::Mounted(mount)) => calls.on_mounted(mount.mount_point),
                Some(Arrival::Left { mount_point, .. }) => calls.on_left(mount_point),
                _ => {}
            }
            coop::consume_budget().await;
            continue;
        };
        subject.truncate(start_of_path);
        extend_subject(&mut subject, pattern::segments(signal.path));
        let fits = subject.len() <= LONGEST_SUBJECT && payload.len() <= client.max_payload();
        let text = fits.then(|| json::signal(&signal.header, signal.value));
        let Some(text) = text.filter(|text| text.len() <= client.max_payload()) else {
            too_large += 1;
            too_large.is_power_of_two().then(|| warn!(subject, dropped = too_large, "a signal is too large for NATS"));
            continue;
        };
        let Ok(subject) = Subject::from_utf8(blocks.copy(subject.as_bytes())) else { continue };
        // The connection's task gets its turn when the queue is full or no signal waits, and so writes many at once.
        tokio::select! {
            biased;
            _ = coop::unconstrained(client.publish(subject, blocks.copy(&text))) => {}
            _ = changes.changed() => changes.mark_changed(),
        }
    }
}

async fn connect(settings: &BridgeSettings, events: mpsc::Sender<Event>) -> Result<Client> {
    let mut options = ConnectOptions::new().name(format!("shvhub {}", settings.gateway)).no_echo();
    options = options.client_capacity(QUEUE_LENGTH).subscription_capacity(QUEUE_LENGTH);
    options = options.ping_interval(std::time::Duration::from_secs(10));
    options = options.reconnect_delay_callback(|attempt| pause_after(attempt / 3) / if attempt <= 3 { 10 } else { 1 });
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

/// After the first connection, the library reconnects by itself, also to other servers of the cluster. Never returns.
async fn keep_connected(settings: &BridgeSettings, calls: &Calls<'_>, connected: &Connected, status: &Status) {
    status.report_connecting().await;
    for failures in 0.. {
        let session = async {
            let (sender, mut events) = mpsc::channel(16);
            let client = connect(settings, sender).await?;
            let requests = client.subscribe(subject(&settings.gateway, "call", "")).await?;
            let follow = async {
                while let Some(event) = events.recv().await {
                    let problem = match event {
                        Event::Connected => None,
                        Event::Disconnected => Some("the connection is lost".into()),
                        Event::Closed => return,
                        Event::SlowConsumer(_) | Event::LameDuckMode | Event::Draining => continue,
                        other => Some(other.to_string()),
                    };
                    let is_connected = client.connection_state() == async_nats::connection::State::Connected;
                    connected.send_replace(is_connected.then(|| client.clone()));
                    status.report(problem).await;
                }
            };
            tokio::select! {
                () = follow => {}
                () = requests.for_each_concurrent(CALLS_AT_ONCE, |request| calls.answer(&client, request)) => {}
            }
            anyhow::Ok(())
        };
        let cause = session.await.err().map_or("it was closed".into(), |error| error.to_string());
        connected.send_replace(None);
        status.report(Some(format!("there is no connection: {cause}"))).await;
        sleep(pause_after(failures)).await;
    }
}

#[test]
fn a_name_is_one_token_whatever_it_holds() {
    assert_eq!(subject("g.w", "signal", "a b/*/>/%2A/.app"), "shv.g%2Ew.signal.a%20b.%2A.%3E.%252A.%2Eapp");
}
