//! The console's WebSocket: calls and signals as JSON, over a session of the user's own.

use std::io;
use std::sync::{Arc, PoisonError};

use hyper::upgrade::{OnUpgrade, Upgraded};
use hyper_util::rt::TokioIo;
use serde_json::Value as Json;
use shvhub_protocol::{Body, ErrorCode, Message};
use tokio::sync::Mutex;

use crate::services::json::{self, Failure};

use super::browsing::{self, Browsing, Open, Question, Step};
use super::web::{LARGEST_CALL, TIMEOUT};
use super::{offload, types};
use crate::client::{self, Call, Client, MemoryAccount, Receiver, Sender};
use crate::server::{self, Stream};
use crate::url::Framing;

impl Stream for TokioIo<Upgraded> {}

/// Both directions of the bridge send to both sides.
struct Senders {
    to_browser: Mutex<Sender>,
    to_router: Mutex<Sender>,
    account: MemoryAccount,
    browsing: SharedBrowsing,
}

/// A large answer is read on another thread.
type SharedBrowsing = Arc<std::sync::Mutex<Browsing>>;

fn lock(browsing: &SharedBrowsing) -> std::sync::MutexGuard<'_, Browsing> {
    browsing.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Senders {
    async fn send(&self, to: &Mutex<Sender>, payload: Vec<u8>) -> io::Result<()> {
        let payload = self.account.hold(payload);
        // A reader that has stopped would otherwise keep its socket after its session has ended.
        to.lock().await.send(payload, TIMEOUT).await?;
        Ok(())
    }
}

pub(super) async fn bridge(upgrade: OnUpgrade, client: Client) -> io::Result<()> {
    let upgraded = upgrade.await.map_err(io::Error::other)?;
    let mut browser = server::text_web_socket(Box::new(TokioIo::new(upgraded)));
    browser.limit_messages(LARGEST_CALL);

    let account = client.account().clone();
    let (from_browser, to_browser) = client::split(account.count(browser), Framing::Block, LARGEST_CALL, &account);
    let (from_router, to_router) = client.into_halves();
    let senders = Senders {
        to_browser: Mutex::new(to_browser),
        to_router: Mutex::new(to_router),
        account,
        browsing: Arc::default(),
    };
    tokio::select! {
        ended = pass_calls(from_browser, &senders) => ended,
        ended = pass_news(from_router, &senders) => ended,
        () = senders.account.evicted() => Ok(()),
    }
}

enum Request {
    Call(i64, Call),
    Browse(i64, Question),
    /// It needs no device, and this is the answer.
    Answered(Json),
}

fn parse_request(text: &[u8]) -> io::Result<Request> {
    let request: Json = serde_json::from_slice(text)?;
    let id = request["id"].as_i64().ok_or(io::ErrorKind::InvalidData)?;
    if let Some(question) = Question::read(&request) {
        return Ok(Request::Browse(id, question));
    }
    let outcome = match request["type"].as_str() {
        Some(description) => types::answer(description, &request),
        None => match json::parse_call(request) {
            Ok(call) => return Ok(Request::Call(id, call)),
            Err(problem) => Err(problem),
        },
    };
    Ok(Request::Answered(answer_with(id, outcome.map_err(|problem| Failure::new(ErrorCode::INVALID_PARAM, problem)))))
}

fn answer_with(id: i64, outcome: Result<Json, impl Into<Failure>>) -> Json {
    let mut answer = match outcome {
        Ok(result) => serde_json::json!({ "result": result }),
        Err(failure) => failure.into().to_json(),
    };
    answer["id"] = id.into();
    answer
}

async fn pass_calls(mut from_browser: Receiver, senders: &Senders) -> io::Result<()> {
    loop {
        match offload::convert(from_browser.receive().await?, parse_request).await? {
            Request::Call(id, call) => senders.send(&senders.to_router, call.payload(id)).await?,
            Request::Browse(id, question) => {
                let step = lock(&senders.browsing).ask(id, question);
                match step {
                    Step::Call(call) => senders.send(&senders.to_router, call.payload(id)).await?,
                    Step::Answered(outcome) => {
                        senders.send(&senders.to_browser, answer_with(id, outcome).to_string().into()).await?;
                    }
                }
            }
            Request::Answered(answer) => senders.send(&senders.to_browser, answer.to_string().into()).await?,
        }
    }
}

enum Reaction {
    Refuse(Vec<u8>),
    Show(Vec<u8>),
    Ignore,
}

/// `None` unless the message ends a call that was made for a question about the tree.
fn answer_question(message: &Message<'_>, browsing: &SharedBrowsing) -> Option<Json> {
    let answer = match message.body {
        Body::Response(result) => Ok(result),
        Body::Error(error) => Err(error.into()),
        _ => return None,
    };
    let id = message.header.request_id?;
    let open = lock(browsing).take_open(id)?;
    let outcome = match open {
        Open::Methods => answer.map(browsing::describe_methods),
        Open::Listing { number, place } => lock(browsing).on_listing(number, place, answer),
    };
    Some(answer_with(id, outcome))
}

fn react_to(payload: &[u8], browsing: &SharedBrowsing) -> Reaction {
    match Message::parse(payload) {
        Ok(Message { header, body: Body::Request(_) | Body::Abort(_), .. }) => {
            Reaction::Refuse(client::refusal_of_request(&header))
        }
        Ok(message) if let Some(answer) = answer_question(&message, browsing) => {
            Reaction::Show(answer.to_string().into())
        }
        Ok(message) => Reaction::Show(json::describe(&message)),
        Err(_) => Reaction::Ignore,
    }
}

async fn pass_news(mut from_router: Receiver, senders: &Senders) -> io::Result<()> {
    loop {
        let browsing = senders.browsing.clone();
        match offload::convert(from_router.receive().await?, move |payload| react_to(payload, &browsing)).await {
            Reaction::Refuse(refusal) => senders.send(&senders.to_router, refusal).await?,
            Reaction::Show(news) => senders.send(&senders.to_browser, news).await?,
            Reaction::Ignore => {}
        }
    }
}
