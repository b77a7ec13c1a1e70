//! The records of the history, into a JetStream stream, each exactly once.
//!
//! A message ID stops doubles only for a while. So each message also names the one before it on its
//! subject, and the server refuses it otherwise. That allows one message on its way for each subject,
//! which is why the records are spread over several.

use std::time::Duration;

use anyhow::{Context, Result};
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::{Config, LastRawMessageErrorKind, Stream};
use async_nats::{Client, jetstream};
use futures_util::future::try_join_all;
use serde_json::{Value as Json, json};
use shvhub_chainpack::Value;
use tokio::time::sleep;

use super::{Connected, subject};
use crate::client::Caller;
use crate::client::discovery::names;
use crate::pattern::Paths;
use crate::server::Gate;
use crate::services::bridge::pause_after;
use crate::services::link::Status;

const LANES: i64 = 32;
/// The IDs of one page span at most so many. A page is stored whole before the next is begun.
const PAGE: i64 = 4096;
const PAUSE: Duration = Duration::from_secs(1);

/// The records whose IDs leave the same remainder.
struct Lane {
    subject: String,
    last_id: i64,
    /// The stream's number of its last message, or 0.
    last_sequence: u64,
}

struct Feed<'a> {
    link: &'a Caller,
    gateway: &'a str,
    export: Paths,
    stream_name: &'a str,
    status: Status,
}

/// Never returns.
pub(super) async fn run(
    link: &Caller,
    gate: &Gate,
    connected: &Connected,
    gateway: &str,
    export: &[String],
    stream_name: &str,
) {
    let (status, export) =
        (Status::new(gate, format!("stream {stream_name}")), Paths::new(export.iter().map(String::as_str)));
    let (feed, mut changes) = (Feed { link, gateway, export, stream_name, status }, connected.subscribe());
    for failures in 0.. {
        let Some(client) = changes.wait_for(Option::is_some).await.ok().and_then(|client| client.clone()) else {
            break;
        };
        let Err(error) = feed.run(client).await;
        feed.status.report(Some(format!("records wait in the history: {error}"))).await;
        sleep(pause_after(failures.min(3))).await;
    }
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

impl Lane {
    async fn store(&mut self, context: &jetstream::Context, name: &str, records: Vec<&(i64, Json)>) -> Result<()> {
        for (id, record) in records {
            if *id > self.last_id {
                let message =
                    PublishMessage::build().payload(record.to_string().into()).message_id(format!("{name}:{id}"));
                let message = message.expected_last_subject_sequence(self.last_sequence);
                let stored = context.send_publish(self.subject.clone(), message).await?.await?;
                (self.last_id, self.last_sequence) = (*id, stored.sequence);
            }
        }
        Ok(())
    }
}

impl Feed<'_> {
    /// Goes on from where the stream ends. After any failure, that is looked up anew.
    async fn run(&self, client: Client) -> Result<std::convert::Infallible> {
        let server = client.server_info();
        let config = Config {
            name: self.stream_name.into(),
            subjects: vec!["shv.*.history.>".into()],
            num_replicas: if server.cluster.is_some() { 3 } else { 1 },
            ..Config::default()
        };
        let context = jetstream::new(client);
        let stream = context.get_or_create_stream(config).await?;
        let log =
            names(&self.link.call(".history/.records", "ls", Value::Null).await?).pop().context("there is no log")?;
        let lanes =
            (0..LANES).map(|lane| find_end(&stream, subject(self.gateway, "history", &format!("{log}/{lane}"))));
        let mut lanes = try_join_all(lanes).await?;

        let (node, name) = (format!(".history/.records/{log}"), subject(self.gateway, &log, ""));
        let mut next_id = (lanes.iter().map(|lane| lane.last_id).max().unwrap_or(0) - PAGE).max(0);
        loop {
            let (records, end) = self.fetch(&node, next_id).await?;
            let (context, name) = (&context, &name);
            let of_lane = |number| Vec::from_iter(records.iter().filter(|(id, _)| id % LANES == number));
            try_join_all((0..).zip(&mut lanes).map(|(number, lane)| lane.store(context, name, of_lane(number))))
                .await?;
            self.status.report(None).await;
            if std::mem::replace(&mut next_id, end) == end {
                sleep(PAUSE).await;
            }
        }
    }

    /// The next page, and the ID after it.
    async fn fetch(&self, node: &str, offset: i64) -> Result<(Vec<(i64, Json)>, i64)> {
        let result = self.link.call(node, "fetch", Value::from_iter([offset, 1 << 60])).await?;
        let (mut page, mut next_id, mut end) = (Vec::new(), offset, None);
        for record in result.as_list().unwrap_or_default() {
            let id = record.int_field(9).and_then(Value::as_int).unwrap_or(next_id);
            if id >= *end.get_or_insert(id + PAGE) {
                break;
            }
            next_id = id + 1;
            if record.int_field(2).and_then(Value::as_str).is_none_or(|path| self.export.contains(path)) {
                page.push((id, describe(record, id)));
            }
        }
        Ok((page, next_id))
    }
}
