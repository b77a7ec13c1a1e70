//! Messages that set a property or call a method.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use rumqttc::QoS;
use serde_json::json;
use shvhub_chainpack::Value;
use shvhub_protocol::ErrorCode;
use tokio::time::Instant;

use super::Bridge;
use crate::client::discovery::{methods, named, type_of};
use crate::client::file::may_pass;
use crate::client::{Call, Failure};
use crate::services::bridge::is_own_session;
use crate::services::json;
use crate::services::request::{invalid, not_found, refusal};
use crate::types::{Given, Type};

const LARGEST_COMMAND: usize = 64 * 1024;
const WAITING_COMMANDS: usize = 1024;
/// A device that hangs must leave room for the commands to the others.
const WAITING_FOR_ONE_DEVICE: usize = 128;
const COMMANDS_AT_ONCE: usize = 256;
/// A switch must not move long after somebody asked for it.
const LONGEST_WAIT: Duration = Duration::from_secs(30);

pub(super) struct Command {
    pub(super) path: String,
    /// `None` for `…/set`.
    pub(super) method: Option<String>,
    pub(super) payload: bytes::Bytes,
}

impl Command {
    fn method(&self) -> &str {
        self.method.as_deref().unwrap_or("set")
    }

    fn describe_failure(&self, failure: Failure) -> String {
        let mut report = json::Failure::from(failure).to_json();
        report["method"] = json!(self.method());
        report.to_string()
    }
}

struct Waiting {
    mount_point: String,
    since: Instant,
    command: Command,
}

/// Commands for one device are carried out in order, and those for different devices at once.
#[derive(Default)]
pub(super) struct Queue {
    waiting: VecDeque<Waiting>,
    /// The mount points of the commands that are being carried out.
    busy: BTreeSet<String>,
}

impl Queue {
    fn has_room_for(&self, mount_point: &str) -> bool {
        let own = self.waiting.iter().filter(|waiting| waiting.mount_point == mount_point);
        self.waiting.len() < WAITING_COMMANDS && own.count() < WAITING_FOR_ONE_DEVICE
    }

    fn begin_next(&mut self) -> Option<Waiting> {
        if self.busy.len() >= COMMANDS_AT_ONCE {
            return None;
        }
        let place = self.waiting.iter().position(|waiting| !self.busy.contains(&waiting.mount_point))?;
        let next = self.waiting.remove(place)?;
        self.busy.insert(next.mount_point.clone());
        Some(next)
    }
}

/// JSON where it is that, and otherwise a bare word such as `on`.
fn given(text: &str) -> Given {
    match serde_json::from_str::<Value>(text) {
        // As a word, a number keeps its decimal digits.
        Ok(Value::Double(_)) => Given::Word(text.trim().into()),
        Ok(value) => Given::from(&value),
        Err(_) => Given::Word(text.into()),
    }
}

impl Bridge {
    /// Gives the result as JSON.
    async fn call(&self, path: &str, method: &str, payload: &[u8]) -> Result<serde_json::Value, Failure> {
        if !self.export.contains(path) || is_own_session(path) {
            return Err(not_found());
        }
        let text = str::from_utf8(payload).map_err(|_| invalid("the message is not UTF-8"))?;
        let methods = match self.link.call(path, "dir", Value::Null).await {
            // Without its type, the value would go unchecked and in the wrong form.
            Err(failure) if may_pass(&failure) => return Err(failure),
            outcome => methods(&outcome.unwrap_or_default()),
        };
        let [takes, gives] =
            ["param", "result"].map(|part| named(&methods, method).map(|it| type_of(it, part)).unwrap_or_default());
        let present = match method == "set" && takes.has_fields() {
            true => self.link.call(path, "get", Value::Null).await.ok(),
            false => None,
        };
        let read = |given| takes.read(&given, present.as_ref());
        // Text may happen to look like JSON of another type.
        let as_text = |problem| match takes {
            Type::String(_) if !text.starts_with('"') => read(Given::Word(text.into())),
            _ => Err(problem),
        };
        let param = read(given(text)).or_else(as_text).map_err(invalid)?;
        Ok(gives.named_json(&self.link.make(Call::new(path, method, &param).with_user_id()).await?))
    }

    async fn carry_out(&self, command: &Command, since: Instant) -> Result<(), Failure> {
        if since.elapsed() > LONGEST_WAIT {
            return Err(refusal(ErrorCode::TRY_AGAIN_LATER, "the command has waited too long, and was not sent"));
        }
        let Command { path, method, payload } = command;
        let result = self.call(path, command.method(), payload).await?;
        if let Some(method) = method {
            self.publish(self.topics.of_method(path, "$result", method), false, result.to_string().into()).await;
        } else if let Ok(value) = self.link.call(path, "get", Value::Null).await {
            // Not every property signals its changes.
            self.on_value(path, &value, false).await;
        }
        Ok(())
    }

    fn check(&self, command: &Command, mount_point: &str) -> Result<(), Failure> {
        if command.payload.is_empty() {
            // That is also how a retained command is removed, which must not carry it out.
            return Err(invalid("an empty message calls nothing; send null for no parameter"));
        }
        if command.payload.len() > LARGEST_COMMAND {
            return Err(invalid(format!("a command has at most {} KiB", LARGEST_COMMAND / 1024)));
        }
        if !self.commands.borrow().has_room_for(mount_point) {
            return Err(refusal(ErrorCode::TRY_AGAIN_LATER, "too many commands wait"));
        }
        Ok(())
    }

    /// It never waits, as the connection's loop calls it.
    pub(super) fn add_command(&self, command: Command) {
        let mount_point = self.device_of(&command.path).unwrap_or_default().to_owned();
        if let Err(failure) = self.check(&command, &mount_point) {
            let topic = self.topics.below(&command.path, "$error");
            if let Some(client) = &*self.client.borrow() {
                client.try_publish(topic, QoS::AtMostOnce, false, command.describe_failure(failure)).ok();
            }
            return;
        }
        self.commands.borrow_mut().waiting.push_back(Waiting { mount_point, since: Instant::now(), command });
        self.command_added.notify_one();
    }

    /// Never returns.
    pub(super) async fn obey(&self) {
        let mut running = FuturesUnordered::new();
        loop {
            while let Some(Waiting { mount_point, since, command }) = self.commands.borrow_mut().begin_next() {
                running.push(async move {
                    if let Err(failure) = self.carry_out(&command, since).await {
                        let report = command.describe_failure(failure);
                        self.publish(self.topics.below(&command.path, "$error"), false, report.into()).await;
                    }
                    self.commands.borrow_mut().busy.remove(&mount_point);
                });
            }
            tokio::select! {
                () = self.command_added.notified() => {}
                Some(()) = running.next() => {}
            }
        }
    }
}
