//! The bridge to NATS: signals on subjects, and calls as requests. `stream` adds the history.

pub(super) mod connection;
pub(super) mod stream;
mod subjects;

use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use shvhub_protocol::ErrorCode;

use self::subjects::{extend_subject, subject};
use super::bridge::{self, Place, Places, pause_after};
use super::host::{Context, Event, Health, RecentLosses, Service, Signal, StatusRow};
use super::json::{self, Failure};
use super::mirror::Mirror;
use crate::client::{self, Answer, Call, Timeout};
use crate::config::{BridgeSettings, Config};
use crate::pattern;
use crate::router::ServiceSession;

/// So much waits for the server. The rest waits in the router, which keeps each property's newest value.
const MAX_ON_ITS_WAY: usize = 256 * 1024;
/// Replies cannot wait there, and are dropped from here on.
const MAX_WITH_REPLIES: usize = 16 << 20;
/// The server closes the connection at a longer line.
const LONGEST_SUBJECT: usize = 3000;
const BLOCK_SIZE: usize = 16 * 1024;

pub(super) struct Message {
    /// It is UTF-8.
    pub(super) subject: Bytes,
    pub(super) payload: Bytes,
}

impl Message {
    /// About how much memory it takes while it waits.
    pub(super) fn weight(&self) -> usize {
        self.subject.len() + self.payload.len() + size_of::<Self>()
    }
}

pub(super) enum Command {
    /// Makes a connection after the pause, and takes requests on the subject.
    Connect {
        pause: Duration,
        requests: String,
    },
    Publish(Message),
}

pub(super) enum Report {
    /// Once it has had a connection, the library reconnects by itself, also to other servers of the cluster.
    /// `max_payload` is the server's, and `None` while there is no connection.
    State {
        max_payload: Option<usize>,
        problem: Option<String>,
    },
    /// No connection could be made, or the library has given up.
    Failed(String),
    /// So much of the [weight](Message::weight) of what was published is out.
    Taken(usize),
    Request {
        payload: Bytes,
        reply_to: Option<Bytes>,
    },
    /// The library has dropped a request, as they came too fast.
    RequestDropped,
}

pub(super) struct OpenCall {
    place: Place,
    reply_to: Option<Bytes>,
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

pub(super) struct Nats {
    settings: BridgeSettings,
    health: Health,
    /// `None` while there is no connection.
    max_payload: Option<usize>,
    failures: usize,
    on_its_way: usize,
    places: Places,
    blocks: Blocks,
    /// `shv.NAME.signal`, which is so long, followed by the path of the latest signal.
    signal_subject: (usize, String),
    too_large: RecentLosses,
    dropped_signals: RecentLosses,
    dropped_calls: RecentLosses,
}

fn parse(payload: &[u8]) -> Result<Call, Failure> {
    let fields = serde_json::from_slice(payload).map_err(|error| format!("not valid JSON: {error}"));
    let call = fields.and_then(json::parse_call).map_err(client::Failure::invalid)?;
    if bridge::is_own_session(call.path()) {
        return Err(client::Failure::not_found().into());
    }
    Ok(call)
}

impl Nats {
    fn connect(&self, pause: Duration, context: &mut Context<Self>) {
        context.submit(Command::Connect { pause, requests: subject(&self.settings.gateway, "call", "") });
    }

    fn publish(&mut self, message: Message, context: &mut Context<Self>) {
        self.on_its_way += message.weight();
        context.submit(Command::Publish(message));
    }

    fn on_signal(&mut self, signal: &Signal<'_>, context: &mut Context<Self>) {
        let Some(max_payload) = self.max_payload else { return self.dropped_signals.add(1, context.now()) };
        let (start_of_path, subject) = &mut self.signal_subject;
        subject.truncate(*start_of_path);
        extend_subject(subject, pattern::segments(signal.path));
        let fits = subject.len() <= LONGEST_SUBJECT && signal.value.bytes().len() <= max_payload;
        let Some(text) =
            fits.then(|| json::signal(signal.header, signal.value)).filter(|text| text.len() <= max_payload)
        else {
            return self.too_large.add(1, context.now());
        };
        let message = Message { subject: self.blocks.copy(subject.as_bytes()), payload: self.blocks.copy(&text) };
        self.publish(message, context);
    }

    fn on_request(&mut self, payload: &[u8], reply_to: Option<Bytes>, context: &mut Context<Self>, mirror: &Mirror) {
        let call = match parse(payload) {
            Ok(call) => call,
            Err(failure) => return self.reply(reply_to, Err(failure), context),
        };
        match self.places.take(call.path().trim_matches('/'), payload.len(), mirror) {
            Some(place) => context.call(call, Timeout::LONG, OpenCall { place, reply_to }),
            None => {
                self.dropped_calls.add(1, context.now());
                let busy = Failure::new(ErrorCode::TRY_AGAIN_LATER, "too many calls wait for this device");
                self.reply(reply_to, Err(busy), context);
            }
        }
    }

    fn text_of(&self, answer: Answer<'_>) -> Result<Vec<u8>, Failure> {
        let fits = |size| self.max_payload.is_some_and(|max_payload| size <= max_payload);
        let text = answer.map(|result| fits(result.bytes().len()).then(|| json::result(result)))?.transpose()?;
        let too_large =
            || Failure::new(ErrorCode::METHOD_CALL_EXCEPTION, "the result is over the server's max_payload");
        text.filter(|text| fits(text.len())).ok_or_else(too_large)
    }

    fn reply(&mut self, reply_to: Option<Bytes>, outcome: Result<Vec<u8>, Failure>, context: &mut Context<Self>) {
        let Some(subject) = reply_to else { return };
        if self.max_payload.is_none() || self.on_its_way > MAX_WITH_REPLIES {
            return self.dropped_calls.add(1, context.now());
        }
        let text = outcome.unwrap_or_else(|failure| failure.to_json().to_string().into());
        self.publish(Message { subject, payload: text.into() }, context);
    }

    fn on_report(&mut self, report: Report, context: &mut Context<Self>, mirror: &Mirror) {
        match report {
            Report::State { max_payload, problem } => {
                (self.max_payload, self.failures) = (max_payload, 0);
                self.health = problem.map_or(Health::Working, Health::Failing);
            }
            Report::Failed(cause) => {
                (self.max_payload, self.on_its_way) = (None, 0);
                self.health = Health::Failing(format!("there is no connection: {cause}"));
                self.connect(pause_after(self.failures), context);
                self.failures += 1;
            }
            Report::Taken(weight) => self.on_its_way = self.on_its_way.saturating_sub(weight),
            Report::Request { payload, reply_to } => self.on_request(&payload, reply_to, context, mirror),
            Report::RequestDropped => self.dropped_calls.add(1, context.now()),
        }
    }
}

impl Service for Nats {
    type Shared = Mirror;
    type Settings = BridgeSettings;
    type Purpose = OpenCall;
    type Command = Command;
    type Report = Report;

    fn settings(config: &Config) -> Option<BridgeSettings> {
        config.nats.as_ref().map(|nats| nats.bridge.clone())
    }

    fn start(settings: BridgeSettings, context: &mut Context<Self>, _: &mut Mirror) -> Self {
        let signal_subject = subject(&settings.gateway, "signal", "");
        let nats = Self {
            settings,
            health: Health::Connecting,
            max_payload: None,
            failures: 0,
            on_its_way: 0,
            places: Places::default(),
            blocks: Blocks::default(),
            signal_subject: (signal_subject.len(), signal_subject),
            too_large: RecentLosses::default(),
            dropped_signals: RecentLosses::default(),
            dropped_calls: RecentLosses::default(),
        };
        nats.connect(Duration::ZERO, context);
        nats
    }

    /// Calls from outside go over this session, so it has its role and nothing more.
    fn session(&self, _: &Mirror) -> ServiceSession {
        let subscriptions = self.settings.export.iter().map(|path| format!("{path}:*:*")).collect();
        ServiceSession { subscriptions, max_response_size: 8 << 20, ..bridge::session("nats", &self.settings) }
    }

    fn on_event(&mut self, event: Event<'_, Self>, context: &mut Context<Self>, mirror: &mut Mirror) {
        match event {
            Event::Signal(signal) => self.on_signal(&signal, context),
            Event::Missed(missed) => self.dropped_signals.add(missed.count, context.now()),
            Event::Report(report) => self.on_report(report, context, mirror),
            Event::Answer(OpenCall { place, reply_to }, answer) => {
                self.places.give_back(place);
                self.reply(reply_to, self.text_of(answer), context);
            }
            _ => {}
        }
    }

    fn takes_input(&self) -> bool {
        self.max_payload.is_none() || self.on_its_way < MAX_ON_ITS_WAY
    }

    fn status(&self, now: Instant, _: &Mirror) -> Vec<StatusRow> {
        let row = StatusRow { name: self.settings.urls[0].to_string(), health: self.health.clone() };
        let warnings = [
            self.too_large.warning("nats", "signals were dropped, as they are too large for the server", now),
            self.dropped_signals.warning("nats", "signals were dropped, as the server was away or slow", now),
            self.dropped_calls.warning("nats", "calls were refused or their replies dropped, as too many waited", now),
        ];
        [row].into_iter().chain(warnings.into_iter().flatten()).collect()
    }
}
