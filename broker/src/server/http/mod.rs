//! The web console, `POST /rpc` and metrics. All of it is a client of the router, with the rights
//! of whoever asks. Nothing here logs a request, since its path can hold a token.

mod assets;
mod json;
mod metrics;
mod session;
mod sign_in;
mod socket;
mod tab;
mod transcript;
mod web;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hyper::body::Bytes;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{StatusCode, header};
use hyper_util::rt::{TokioIo, TokioTimer};
use shvhub_chainpack::Value;
use shvhub_protocol::ErrorCode;
use subtle::ConstantTimeEq;
use tokio::sync::{Mutex, Notify, mpsc};

use self::json::{Call, Failure};
use self::session::{Session, by_token};
use self::web::{Refusal, Request, Response};
use super::Stream;
use super::event::Event;
use crate::auth::Admission;
use crate::config::HttpSettings;
use crate::router::{Listener, Origin};

const LARGEST_CALL: usize = 1 << 20;
const REQUEST_TIME: Duration = Duration::from_secs(30);
/// Longer than the usual pause between scrapes, so that those share a connection and a login.
const IDLE_TIME: Duration = Duration::from_secs(70);

/// One HTTP connection.
struct Visitor {
    origin: Origin,
    settings: HttpSettings,
    events: mpsc::Sender<Event>,
    eviction: Arc<Notify>,
    progress: Arc<Notify>,
    /// The session of its last request with a token, and that token.
    kept: Mutex<Option<(String, Session)>>,
}

pub(super) async fn serve(
    stream: Box<dyn Stream>,
    origin: Origin,
    settings: HttpSettings,
    events: mpsc::Sender<Event>,
) {
    let (eviction, progress) = Default::default();
    let visitor = &Visitor { origin, settings, events, eviction, progress, kept: Mutex::default() };
    let service = service_fn(|request| async move {
        let outcome = visitor.answer_in_time(request).await;
        Ok::<_, Infallible>(outcome.unwrap_or_else(Refusal::into_response))
    });
    let mut server = http1::Builder::new();
    server.timer(TokioTimer::new()).header_read_timeout(IDLE_TIME).max_buf_size(32 * 1024);
    tokio::select! {
        _ = server.serve_connection(TokioIo::new(stream), service).with_upgrades() => {}
        () = visitor.eviction.notified() => {}
    }
}

impl Visitor {
    /// The time starts anew whenever the device, or its slow line, reports progress.
    async fn answer_in_time(&self, request: Request) -> Result<Response, Refusal> {
        let mut answer = std::pin::pin!(self.answer(request));
        loop {
            let progress = self.progress.notified();
            tokio::select! {
                outcome = &mut answer => return outcome,
                () = progress => {}
                () = tokio::time::sleep(REQUEST_TIME) => {
                    let failure = Failure::new(ErrorCode::METHOD_CALL_EXCEPTION, "no answer within 30 s");
                    return Err(Refusal(StatusCode::GATEWAY_TIMEOUT, failure));
                }
            }
        }
    }

    async fn answer(&self, request: Request) -> Result<Response, Refusal> {
        let (method, uri) = (request.method().clone(), request.uri().clone());
        if !method.is_safe() || uri.path() == "/socket" {
            web::check_origin(&request)?;
        }
        match (method.as_str(), uri.path()) {
            ("GET" | "HEAD", "/healthz") => {
                self.open().await.call(Call::new("", "hello", Value::Null)).await?;
                Ok(web::respond(StatusCode::OK, "text/plain", "ok\n"))
            }
            ("GET", "/metrics") => Ok(web::respond(
                StatusCode::OK,
                "text/plain; version=0.0.4; charset=utf-8",
                self.metrics(&request).await?,
            )),
            ("POST", "/rpc") => self.call(request).await,
            ("GET", "/session") => Ok(self.check_sign_in(&request).await),
            ("POST", "/session") => self.sign_in(request).await,
            ("DELETE", "/session") => self.sign_out(&request).await,
            ("GET", "/socket") => self.open_socket(request).await,
            ("GET", path) if let Some(token) = path.strip_prefix("/login/") => {
                // Any page could otherwise use up an address's tries with a few images.
                if request.headers().get("sec-fetch-dest").is_some_and(|purpose| purpose != "document") {
                    return Err(Refusal::invalid(StatusCode::FORBIDDEN, "open this link as a page"));
                }
                Ok(self.sign_in_by_link(token, uri.query().unwrap_or_default()).await)
            }
            ("GET" | "HEAD", path) if let Some((media_type, content)) = assets::find(path) => {
                Ok(web::respond(StatusCode::OK, media_type, content))
            }
            (_, "/rpc") => Err(Refusal::invalid(StatusCode::METHOD_NOT_ALLOWED, "use POST")),
            _ => Err(Refusal::invalid(StatusCode::NOT_FOUND, "there is no such page")),
        }
    }

    async fn open(&self) -> Session {
        Session::open(self.origin.clone(), &self.events, self.eviction.clone(), self.progress.clone()).await
    }

    async fn log_in(&self, token: &str) -> Result<Session, Refusal> {
        let mut session = self.open().await;
        session.log_in(by_token(token), false).await.map_err(Refusal::of_login)?;
        Ok(session)
    }

    /// By the header alone: no other site can make a browser send that.
    async fn authorise(&self, request: &Request) -> Result<(String, Session), Refusal> {
        let given = web::header(request, header::AUTHORIZATION).and_then(|value| value.split_once(' '));
        let given = given.filter(|(scheme, _)| ["token", "bearer"].contains(&scheme.to_ascii_lowercase().as_str()));
        let missing = || {
            Refusal::of_login(Failure::new(ErrorCode::LOGIN_REQUIRED, "send the header `Authorization: Bearer TOKEN`"))
        };
        let token = given.ok_or_else(missing)?.1.trim();
        if let Some((kept, mut session)) = self.kept.lock().await.take()
            // Its session would outlast a shared-key token, which has to be young at every request.
            && !token.to_ascii_lowercase().starts_with(&hex::encode("Salted__"))
            && bool::from(kept.as_bytes().ct_eq(token.as_bytes()))
            && session.call(Call::new(".app", "ping", Value::Null)).await.is_ok()
        {
            return Ok((kept, session));
        }
        Ok((token.into(), self.log_in(token).await?))
    }

    async fn call(&self, request: Request) -> Result<Response, Refusal> {
        let (token, mut session) = self.authorise(&request).await?;
        let mut body = session.tab.hold(Vec::new());
        web::read_body(request, LARGEST_CALL, |bytes| body.extend(bytes)).await?;
        let call = Call::parse(web::parse_json(body)?)
            .map_err(|problem| Refusal::invalid(StatusCode::BAD_REQUEST, problem))?;
        let answer = session.call_with(call, json::result).await.map(|text| session.tab.hold(text));
        *self.kept.lock().await = Some((token, session));
        let mut answer = answer?;
        answer.extend(b"\n");
        Ok(web::respond(StatusCode::OK, "application/json", Bytes::from_owner(answer)))
    }

    async fn metrics(&self, request: &Request) -> Result<String, Refusal> {
        if self.settings.public_metrics {
            // One at a time, as anybody can ask.
            static TURN: Mutex<()> = Mutex::const_new(());
            let _turn = TURN.lock().await;
            let inside = Origin::new(Arc::new(Listener::new("metrics".into(), Admission::Administrator)), None);
            let mut session = Session::open(inside, &self.events, self.eviction.clone(), self.progress.clone()).await;
            session.log_in(Value::Null, false).await?;
            return Ok(metrics::gather(&mut session).await?);
        }
        let (token, mut session) = self.authorise(request).await?;
        let outcome = metrics::gather(&mut session).await;
        *self.kept.lock().await = Some((token, session));
        outcome.map_err(|failure| match failure.code {
            ErrorCode::METHOD_NOT_FOUND => {
                Refusal::invalid(StatusCode::FORBIDDEN, "metrics need the level ssrv on .broker/**")
            }
            _ => failure.into(),
        })
    }
}
