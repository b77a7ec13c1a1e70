//! Messages that set a property or call a method.

use std::collections::{BTreeSet, VecDeque};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use serde_json::json;
use shvhub_chainpack::Value;
use tokio::sync::mpsc;

use super::Bridge;
use crate::client::discovery::{methods, named, type_of};
use crate::client::{Call, Failure};
use crate::services::bridge::is_own_session;
use crate::services::json;
use crate::services::request::{invalid, not_found};
use crate::types::Given;

pub(super) const WAITING_COMMANDS: usize = 256;
const COMMANDS_AT_ONCE: usize = 16;

pub(super) struct Command {
    pub(super) path: String,
    /// `None` for `…/set`.
    pub(super) method: Option<String>,
    pub(super) payload: bytes::Bytes,
}

/// JSON where it is that, and otherwise a bare word such as `on`.
fn given(payload: &[u8]) -> Result<Given, Failure> {
    let text = str::from_utf8(payload).map_err(|_| invalid("the message is not UTF-8"))?;
    Ok(match serde_json::from_str::<Value>(text) {
        // As a word, a number keeps its decimal digits.
        Ok(Value::Double(_)) => Given::Word(text.trim().into()),
        Ok(value) => Given::from(&value),
        Err(_) if text.is_empty() => Given::Scalar(Value::Null),
        Err(_) => Given::Word(text.into()),
    })
}

impl Bridge {
    /// Gives the result as JSON.
    async fn call(&self, path: &str, method: &str, payload: &[u8]) -> Result<serde_json::Value, Failure> {
        if !self.export.contains(path) || is_own_session(path) {
            return Err(not_found());
        }
        let methods = methods(&self.link.call(path, "dir", Value::Null).await.unwrap_or_default());
        let [takes, gives] =
            ["param", "result"].map(|part| named(&methods, method).map(|it| type_of(it, part)).unwrap_or_default());
        let present = match method == "set" && takes.has_fields() {
            true => self.link.call(path, "get", Value::Null).await.ok(),
            false => None,
        };
        let param = takes.read(&given(payload)?, present.as_ref()).map_err(invalid)?;
        Ok(gives.named_json(&self.link.make(Call::new(path, method, &param).with_user_id()).await?))
    }

    async fn carry_out(&self, Command { path, method, payload }: Command) {
        match (self.call(&path, method.as_deref().unwrap_or("set"), &payload).await, method) {
            (Ok(result), Some(method)) => {
                self.publish(self.topics.of_method(&path, "$result", &method), false, result.to_string().into()).await;
            }
            // Not every property signals its changes.
            (Ok(_), None) => {
                if let Ok(value) = self.link.call(&path, "get", Value::Null).await {
                    self.on_value(&path, &value, false).await;
                }
            }
            (Err(failure), method) => {
                let mut report = json::Failure::from(failure).to_json();
                report["method"] = json!(method.as_deref().unwrap_or("set"));
                self.publish(self.topics.below(&path, "$error"), false, report.to_string().into()).await;
            }
        }
    }

    /// Commands for one device are carried out in order, and those for different devices at once.
    pub(super) async fn obey(&self, mut commands: mpsc::Receiver<Command>) {
        let (mut waiting, mut busy, mut running) =
            (VecDeque::<(String, Command)>::new(), BTreeSet::new(), FuturesUnordered::new());
        loop {
            while running.len() < COMMANDS_AT_ONCE
                && let Some(place) = waiting.iter().position(|(device, _)| !busy.contains(device))
                && let Some((device, command)) = waiting.remove(place)
            {
                busy.insert(device.clone());
                running.push(async move {
                    self.carry_out(command).await;
                    device
                });
            }
            tokio::select! {
                Some(command) = commands.recv(), if waiting.len() < WAITING_COMMANDS => {
                    waiting.push_back((self.device_of(&command.path).unwrap_or_default().into(), command));
                }
                Some(device) = running.next() => drop(busy.remove(&device)),
                else => return,
            }
        }
    }
}
