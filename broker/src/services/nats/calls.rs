//! Requests on `shv.NAME.call`.

use std::cell::RefCell;
use std::collections::HashMap;

use async_nats::{Client, Message};
use bytes::Bytes;
use shvhub_protocol::ErrorCode;

use crate::client::{self, Call, Caller};
use crate::pattern;
use crate::services::json::{self, Failure};
use crate::services::{bridge, request};

pub(super) const CALLS_AT_ONCE: usize = 1024;
/// A device that hangs must leave room for the calls to the others.
const CALLS_TO_ONE_DEVICE: usize = 128;

pub(super) struct Calls<'a> {
    link: &'a Caller,
    /// For each device that is mounted, how many calls to it are open.
    open: RefCell<HashMap<String, usize>>,
}

/// Counts among a device's open calls until it is dropped.
struct OpenCall<'a> {
    calls: &'a Calls<'a>,
    mount_point: String,
}

impl Drop for OpenCall<'_> {
    fn drop(&mut self) {
        if let Some(count) = self.calls.open.borrow_mut().get_mut(&self.mount_point) {
            *count = count.saturating_sub(1);
        }
    }
}

/// Gives the call with its path.
fn parse(payload: Bytes) -> Result<(String, Call), Failure> {
    let fields: serde_json::Value =
        serde_json::from_slice(&payload).map_err(|error| request::invalid(format!("not valid JSON: {error}")))?;
    let path = fields["path"].as_str().unwrap_or_default().trim_matches('/').to_owned();
    if bridge::is_own_session(&path) {
        return Err(request::not_found().into());
    }
    Ok((path, json::parse_call(fields).map_err(request::invalid)?))
}

impl<'a> Calls<'a> {
    pub(super) fn new(link: &'a Caller) -> Self {
        Self { link, open: RefCell::default() }
    }

    pub(super) fn on_mounted(&self, mount_point: String) {
        self.open.borrow_mut().entry(mount_point).or_default();
    }

    pub(super) fn on_left(&self, mount_point: &str) {
        self.open.borrow_mut().remove(mount_point);
    }

    /// `None` for a path that is no device's, where the broker answers by itself.
    fn begin(&self, path: &str) -> Result<Option<OpenCall<'_>>, Failure> {
        let mut open = self.open.borrow_mut();
        for mount_point in pattern::prefixes(path) {
            let Some(count) = open.get_mut(mount_point) else { continue };
            if *count >= CALLS_TO_ONE_DEVICE {
                return Err(Failure::new(ErrorCode::TRY_AGAIN_LATER, "too many calls wait for this device"));
            }
            *count += 1;
            return Ok(Some(OpenCall { calls: self, mount_point: mount_point.into() }));
        }
        Ok(None)
    }

    async fn make(&self, payload: Bytes, most_bytes: usize) -> Result<Vec<u8>, Failure> {
        let (path, call) = parse(payload)?;
        let _open = self.begin(&path)?;
        let response = self.link.call_for_response(call).await?;
        let text = json::result(client::result_of(&response)?)?;
        if text.len() > most_bytes {
            return Err(Failure::new(ErrorCode::METHOD_CALL_EXCEPTION, "the result is over the server's max_payload"));
        }
        Ok(text)
    }

    pub(super) async fn answer(&self, client: &Client, Message { payload, reply, .. }: Message) {
        let outcome = self.make(payload, client.max_payload()).await;
        let text = outcome.unwrap_or_else(|failure| failure.to_json().to_string().into());
        if let Some(reply) = reply {
            client.publish(reply, text.into()).await.ok();
        }
    }
}
