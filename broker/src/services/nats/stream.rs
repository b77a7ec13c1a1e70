//! The records of the history, into a JetStream stream, each exactly once.
//!
//! A message ID stops doubles only for a while. So each message also names the one before it on its
//! subject, and the server refuses it otherwise. That allows one message on its way for each subject,
//! which is why the records are spread over several.

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use async_nats::jetstream::context::PublishErrorKind;
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::{Config, Info, LastRawMessageErrorKind, Stream};
use async_nats::{Client, jetstream};
use bytes::Bytes;
use futures_util::future::try_join_all;
use serde_json::{Value as Json, json};
use shvhub_chainpack::Value;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::position::{FILE_NAME, Position};
use super::{Connected, subject};
use crate::client::Caller;
use crate::client::discovery::names;
use crate::config::BridgeSettings;
use crate::pattern::Paths;
use crate::server::Gate;
use crate::services::bridge::pause_after;
use crate::services::link::Status;

const LANES: i64 = 32;
/// The IDs of one page span at most so many. A page is stored whole before the next is begun.
const PAGE: i64 = 4096;
const PAUSE: Duration = Duration::from_secs(1);
/// A message's headers count toward the server's limits.
const ROOM_FOR_HEADERS: usize = 1024;

/// The records whose IDs leave the same remainder.
struct Lane {
    subject: String,
    last_id: i64,
    /// The stream's number of its last message, or 0.
    last_sequence: u64,
}

/// A record as JSON.
struct Record {
    id: i64,
    text: Bytes,
}

/// Where records go, while there is a connection.
struct Target {
    context: jetstream::Context,
    stream: Stream,
    /// What each message ID begins with.
    name: String,
}

pub(super) struct Feed<'a> {
    link: &'a Caller,
    gateway: &'a str,
    export: Paths,
    stream_name: &'a str,
    status: Status,
    position_file: PathBuf,
    position: RefCell<Option<Position>>,
}

fn describe(record: &Value, id: i64) -> Json {
    let text = |key, default| record.int_field(key).and_then(Value::as_str).unwrap_or(default);
    let kind = record.int_field(0).and_then(Value::as_int);
    let (time, value) = (record.int_field(1), record.int_field(5).unwrap_or(&Value::Null));
    match kind {
        Some(3) => json!({ "id": id, "time": time, "type": "timeJump", "seconds": record.int_field(60) }),
        Some(4) => json!({ "id": id, "time": time, "type": "timeAmbiguity" }),
        _ => json!({
            "id": id, "time": time, "type": if kind == Some(2) { "keep" } else { "normal" },
            "path": text(2, ""), "signal": text(3, "chng"), "source": text(4, "get"),
            "result": value, "cpon": value.to_string(), "userId": record.int_field(7),
        }),
    }
}

/// A record that the server would refuse would hold up all after it, so it goes without its value.
fn text_of(mut record: Json, most_bytes: usize) -> Bytes {
    let text = record.to_string();
    if text.len() <= most_bytes {
        return text.into();
    }
    for key in ["result", "cpon", "userId"] {
        record[key] = Json::Null;
    }
    record["tooLarge"] = true.into();
    record.to_string().into()
}

fn largest_record(client: &Client, stream: &Info) -> usize {
    let of_stream = usize::try_from(stream.config.max_message_size).ok().filter(|&size| size > 0);
    client.max_payload().min(of_stream.unwrap_or(usize::MAX)).saturating_sub(ROOM_FOR_HEADERS)
}

async fn find_end(stream: &Stream, subject: String) -> Result<Lane> {
    match stream.get_last_raw_message_by_subject(&subject).await {
        Ok(last) => {
            let id = serde_json::from_slice::<Json>(&last.payload).ok().and_then(|record| record["id"].as_i64());
            let last_id = id.with_context(|| format!("another program publishes on {subject}"))?;
            Ok(Lane { subject, last_id, last_sequence: last.sequence })
        }
        Err(error) if error.kind() == LastRawMessageErrorKind::NoMessageFound => {
            Ok(Lane { subject, last_id: -1, last_sequence: 0 })
        }
        Err(error) => Err(error.into()),
    }
}

impl Target {
    /// A stream that has been made anew, or has lost its end, needs records that the lanes count as stored.
    async fn check_that_it_reaches(&self, sequence: u64) -> Result<()> {
        let now = self.stream.get_info().await?;
        let is_same = now.created == self.stream.cached_info().created;
        ensure!(is_same && now.state.last_sequence >= sequence, "the stream has been replaced");
        Ok(())
    }
}

impl Lane {
    async fn store(&mut self, target: &Target, record: &Record) -> Result<()> {
        while record.id > self.last_id {
            let message = PublishMessage::build().payload(record.text.clone());
            let message = message.message_id(format!("{}:{}", target.name, record.id));
            let message = message.expected_last_subject_sequence(self.last_sequence);
            match target.context.send_publish(self.subject.clone(), message).await?.await {
                Ok(stored) => (self.last_id, self.last_sequence) = (record.id, stored.sequence),
                Err(error) if error.kind() == PublishErrorKind::WrongLastSequence => {
                    // The stream's limits may have removed the lane's last message.
                    let end = find_end(&target.stream, self.subject.clone()).await?;
                    if end.last_sequence != 0 || self.last_sequence == 0 {
                        return Err(error.into());
                    }
                    target.check_that_it_reaches(self.last_sequence).await?;
                    self.last_sequence = 0;
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}

async fn store_page(target: &Target, lanes: &mut [Lane], page: &[Record]) -> Result<()> {
    if page.is_empty() {
        return Ok(());
    }
    target.check_that_it_reaches(lanes.iter().map(|lane| lane.last_sequence).max().unwrap_or(0)).await?;
    let store_own = async |(number, lane): (i64, &mut Lane)| {
        for record in page.iter().filter(|record| record.id % LANES == number) {
            lane.store(target, record).await?;
        }
        Ok(())
    };
    try_join_all((0..).zip(lanes).map(store_own)).await.map(drop)
}

impl<'a> Feed<'a> {
    pub(super) fn new(
        link: &'a Caller,
        gate: &Gate,
        settings: &'a BridgeSettings,
        stream_name: &'a str,
        state_folder: &Path,
    ) -> Self {
        let position_file = state_folder.join(FILE_NAME);
        Self {
            link,
            gateway: &settings.gateway,
            export: Paths::new(settings.export.iter().map(String::as_str)),
            stream_name,
            status: Status::new(gate, format!("stream {stream_name}")),
            position: RefCell::new(Position::read(&position_file)),
            position_file,
        }
    }

    /// Never returns.
    pub(super) async fn keep_running(&self, connected: &Connected) {
        let mut changes = connected.subscribe();
        for failures in 0.. {
            let Some(client) = changes.wait_for(Option::is_some).await.ok().and_then(|client| client.clone()) else {
                break;
            };
            let Err(error) = self.run(client).await;
            self.status.report(Some(format!("records wait in the history: {error}"))).await;
            sleep(pause_after(failures.min(3))).await;
        }
    }

    /// Goes on from where the stream ends. After any failure, that is looked up anew.
    async fn run(&self, client: Client) -> Result<std::convert::Infallible> {
        let server = client.server_info();
        let config = Config {
            name: self.stream_name.into(),
            subjects: vec!["shv.*.history.>".into()],
            num_replicas: if server.cluster.is_some() { 3 } else { 1 },
            ..Config::default()
        };
        let context = jetstream::new(client.clone());
        let stream = context.get_or_create_stream(config).await?;
        let log =
            names(&self.link.call(".history/.records", "ls", Value::Null).await?).pop().context("there is no log")?;
        let lanes =
            (0..LANES).map(|lane| find_end(&stream, subject(self.gateway, "history", &format!("{log}/{lane}"))));
        let mut lanes = try_join_all(lanes).await?;

        let info = stream.cached_info();
        let remembered = self.position.borrow().clone().filter(|position| position.applies_to(&log, info));
        let mut position = remembered.unwrap_or_else(|| Position::at_start(&log, info));
        let newest_id = lanes.iter().map(|lane| lane.last_id).max().unwrap_or(0);
        position.next_id = position.next_id.max(newest_id - PAGE);

        let most_bytes = largest_record(&client, info);
        let node = format!(".history/.records/{log}");
        let target = Target { context, stream, name: subject(self.gateway, &log, "") };
        loop {
            let (page, next_id) = self.fetch(&node, position.next_id, most_bytes).await?;
            store_page(&target, &mut lanes, &page).await?;
            self.status.report(None).await;
            if next_id == position.next_id {
                sleep(PAUSE).await;
                continue;
            }
            position.next_id = next_id;
            position.sequence = lanes.iter().map(|lane| lane.last_sequence).fold(position.sequence, u64::max);
            self.remember(position.clone()).await;
        }
    }

    /// A disk that fails must not stop the records, which the stream itself mostly keeps from doubling.
    async fn remember(&self, position: Position) {
        self.position.replace(Some(position.clone()));
        let file = self.position_file.clone();
        spawn_blocking(move || position.write(&file)).await.ok();
    }

    /// The next page, and the ID after it.
    async fn fetch(&self, node: &str, offset: i64, most_bytes: usize) -> Result<(Vec<Record>, i64)> {
        let span = self.link.call(node, "span", Value::Null).await?;
        let end_of_log = span.as_list().and_then(|ends| ends.get(1)?.as_int()).context("the log has no span")?;
        if offset >= end_of_log {
            return Ok((Vec::new(), offset));
        }
        let result = self.link.call(node, "fetch", Value::from_iter([offset, 1 << 60])).await?;
        let records = result.as_list().unwrap_or_default();
        if records.is_empty() {
            // The rest of the log is hidden from the role, and need not be searched again.
            return Ok((Vec::new(), end_of_log));
        }

        let (mut page, mut next_id, mut end) = (Vec::new(), offset, None);
        for record in records {
            let id = record.int_field(9).and_then(Value::as_int).unwrap_or(next_id);
            if id >= *end.get_or_insert(id + PAGE) {
                break;
            }
            next_id = id + 1;
            if record.int_field(2).and_then(Value::as_str).is_none_or(|path| self.export.contains(path)) {
                page.push(Record { id, text: text_of(describe(record, id), most_bytes) });
            }
        }
        Ok((page, next_id))
    }
}
