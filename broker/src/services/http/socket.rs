//! The console's WebSocket: calls and signals as JSON, over a session of the user's own.

use std::io;

use hyper::upgrade::{OnUpgrade, Upgraded};
use hyper_util::rt::TokioIo;
use serde_json::Value as Json;
use shvhub_protocol::{Body, ErrorCode, Message};
use tokio::sync::Mutex;

use crate::services::json::{self, Failure};

use super::web::{LARGEST_CALL, PATIENCE};
use super::{meaning, offload};
use crate::client::{self, Call, Client, Receiver, Sender, Tab};
use crate::server::{self, Stream};
use crate::url::Framing;

impl Stream for TokioIo<Upgraded> {}

/// Both directions of the bridge send to both sides.
struct Senders {
    to_browser: Mutex<Sender>,
    to_router: Mutex<Sender>,
    tab: Tab,
}

impl Senders {
    async fn send(&self, to: &Mutex<Sender>, payload: Vec<u8>) -> io::Result<()> {
        let payload = self.tab.hold(payload);
        // A reader that has stopped would otherwise keep its socket after its session has ended.
        to.lock().await.send(payload, PATIENCE).await?;
        Ok(())
    }
}

pub(super) async fn bridge(upgrade: OnUpgrade, client: Client) -> io::Result<()> {
    let upgraded = upgrade.await.map_err(io::Error::other)?;
    let mut browser = server::text_web_socket(Box::new(TokioIo::new(upgraded)));
    browser.limit_messages(LARGEST_CALL);

    let tab = client.tab().clone();
    let (from_browser, to_browser) = client::split(tab.count(browser), Framing::Block, LARGEST_CALL, &tab);
    let (from_router, to_router) = client.into_halves();
    let senders = Senders { to_browser: Mutex::new(to_browser), to_router: Mutex::new(to_router), tab };
    tokio::select! {
        ended = pass_calls(from_browser, &senders) => ended,
        ended = pass_news(from_router, &senders) => ended,
        () = senders.tab.evicted() => Ok(()),
    }
}

enum Request {
    Call(i64, Call),
    /// It needs no device, and this is the answer.
    Answered(Json),
}

fn parse_request(text: &[u8]) -> io::Result<Request> {
    let request: Json = serde_json::from_slice(text)?;
    let id = request["id"].as_i64().ok_or(io::ErrorKind::InvalidData)?;
    let outcome = match request["type"].as_str() {
        Some(description) => meaning::answer(description, &request),
        None => match json::parse_call(request) {
            Ok(call) => return Ok(Request::Call(id, call)),
            Err(problem) => Err(problem),
        },
    };
    let mut answer = match outcome {
        Ok(result) => serde_json::json!({ "result": result }),
        Err(problem) => Failure::new(ErrorCode::INVALID_PARAM, problem).to_json(),
    };
    answer["id"] = id.into();
    Ok(Request::Answered(answer))
}

async fn pass_calls(mut from_browser: Receiver, senders: &Senders) -> io::Result<()> {
    loop {
        match offload::convert(from_browser.receive().await?, parse_request).await? {
            Request::Call(id, call) => senders.send(&senders.to_router, call.into_payload(id)).await?,
            Request::Answered(answer) => senders.send(&senders.to_browser, answer.to_string().into()).await?,
        }
    }
}

enum Reaction {
    Refuse(Vec<u8>),
    Show(Vec<u8>),
    Ignore,
}

fn react_to(payload: &[u8]) -> Reaction {
    match Message::parse(payload) {
        Ok(Message { header, body: Body::Request(_) | Body::Abort(_), .. }) => {
            Reaction::Refuse(client::refusal_of_request(&header))
        }
        Ok(message) => Reaction::Show(json::describe(&message)),
        Err(_) => Reaction::Ignore,
    }
}

async fn pass_news(mut from_router: Receiver, senders: &Senders) -> io::Result<()> {
    loop {
        match offload::convert(from_router.receive().await?, react_to).await {
            Reaction::Refuse(refusal) => senders.send(&senders.to_router, refusal).await?,
            Reaction::Show(news) => senders.send(&senders.to_browser, news).await?,
            Reaction::Ignore => {}
        }
    }
}
