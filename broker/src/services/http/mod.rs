//! The web console, `POST /rpc` and metrics. All of it is a client of the router, with the rights
//! of whoever asks. Nothing here logs a request, since its path can hold a token.

mod assets;
mod browsing;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzz;

mod metrics;
mod offload;
mod sign_in;
mod socket;
mod types;

mod session;
mod web;

use std::convert::Infallible;
use std::time::Duration;

use hyper::body::Bytes;
use hyper::header::{self, HeaderName};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{StatusCode, Version};
use hyper_util::rt::{TokioIo, TokioTimer};
use shvhub_chainpack::Value;
use shvhub_protocol::ErrorCode;
use tokio::sync::Mutex;

use self::session::HttpSession;
use self::web::{LARGEST_CALL, Refusal, Request, Response};
use super::json;
use crate::client::{self, Call, Failure};
use crate::server::{self, HttpConnection};

/// Longer than the usual pause between scrapes, so that those share a connection and a login.
const IDLE_TIME: Duration = Duration::from_secs(70);

pub(super) async fn serve(connection: HttpConnection) {
    let HttpConnection { stream, origin, settings, gate } = connection;
    let session = &HttpSession::new(origin, settings, gate);
    let service = service_fn(|request| async move {
        let outcome = answer(session, request).await;
        Ok::<_, Infallible>(outcome.unwrap_or_else(Refusal::into_response))
    });
    let mut server = http1::Builder::new();
    server.timer(TokioTimer::new()).header_read_timeout(IDLE_TIME).max_buf_size(32 * 1024);
    tokio::select! {
        _ = server.serve_connection(TokioIo::new(stream), service).with_upgrades() => {}
        () = session.evicted() => {}
    }
}

/// `None` if there is no such page.
fn allowed_methods(path: &str) -> Option<&'static str> {
    match path {
        "/rpc" => Some("POST"),
        "/session" => Some("GET, POST, DELETE"),
        "/socket" => Some("GET"),
        "/healthz" | "/metrics" => Some("GET, HEAD"),
        _ if path.starts_with("/login/") => Some("GET"),
        _ => assets::find(path).map(|_| "GET, HEAD"),
    }
}

async fn answer(session: &HttpSession, request: Request) -> Result<Response, Refusal> {
    let (method, uri) = (request.method().clone(), request.uri().clone());
    // RFC 9112, section 3.2.
    if request.version() == Version::HTTP_11 && request.headers().get_all(header::HOST).iter().count() != 1 {
        return Err(Refusal::invalid(StatusCode::BAD_REQUEST, "a request has one `Host` header"));
    }
    if !method.is_safe() || uri.path() == "/socket" {
        web::check_origin(&request)?;
    }
    match (method.as_str(), uri.path()) {
        ("GET" | "HEAD", "/healthz") => {
            session.open().await.call(Call::new("", "hello", &Value::Null)).await?;
            Ok(web::respond(StatusCode::OK, "text/plain", "ok\n"))
        }
        ("GET" | "HEAD", "/metrics") => {
            let text = gather_metrics(session, &request).await?;
            Ok(web::respond(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", text))
        }
        ("POST", "/rpc") => call(session, request).await,
        ("GET", "/session") => Ok(sign_in::check(session, &request).await),
        ("POST", "/session") => sign_in::by_password(session, request).await,
        ("DELETE", "/session") => sign_in::sign_out(session, &request).await,
        ("GET", "/socket") => open_socket(session, request).await,
        ("GET", path) if let Some(token) = path.strip_prefix("/login/") => {
            // Any page could otherwise use up an address's tries with a few images.
            if request.headers().get("sec-fetch-dest").is_some_and(|purpose| purpose != "document") {
                return Err(Refusal::invalid(StatusCode::FORBIDDEN, "open this link as a page"));
            }
            Ok(sign_in::by_link(session, token, uri.query().unwrap_or_default()).await)
        }
        ("GET" | "HEAD", path) if let Some((media_type, content)) = assets::find(path) => {
            Ok(web::respond(StatusCode::OK, media_type, content))
        }
        (_, path) if let Some(allowed) = allowed_methods(path) => {
            let refusal = Refusal::invalid(StatusCode::METHOD_NOT_ALLOWED, format!("use {allowed}"));
            Ok(web::with(refusal.into_response(), header::ALLOW, allowed))
        }
        _ => Err(Refusal::invalid(StatusCode::NOT_FOUND, "there is no such page")),
    }
}

async fn call(session: &HttpSession, request: Request) -> Result<Response, Refusal> {
    let (token, mut client) = session.authorise(&request).await?;
    let account = client.account().clone();
    let mut body = account.hold(Vec::new());
    web::read_body(request, LARGEST_CALL, |bytes| body.extend(bytes)).await?;
    let parse = |body: &[u8]| {
        json::parse_call(web::parse_json(body)?).map_err(|problem| Refusal::invalid(StatusCode::BAD_REQUEST, problem))
    };
    let call = offload::convert(body, parse).await?;

    let outcome = client.call_for_response(call).await;
    // Ending the session also ends a call that is still open.
    if !matches!(outcome, Err(Failure::NoAnswer(_))) {
        session.keep(token, client).await;
    }
    let text = offload::convert(outcome?, |response| json::result(client::result_of(response)?)).await?;
    let mut answer = account.hold(text);
    answer.extend(b"\n");
    Ok(web::respond(StatusCode::OK, "application/json", Bytes::from_owner(answer)))
}

async fn gather_metrics(session: &HttpSession, request: &Request) -> Result<String, Refusal> {
    if session.settings().public_metrics {
        // One at a time, as anybody can ask.
        static TURN: Mutex<()> = Mutex::const_new(());
        let _turn = TURN.lock().await;
        return Ok(metrics::gather(&mut session.log_in_for_metrics().await?).await?);
    }
    let (token, mut client) = session.authorise(request).await?;
    let outcome = metrics::gather(&mut client).await;
    session.keep(token, client).await;
    outcome.map_err(|failure| match failure {
        Failure::Refused { code: ErrorCode::METHOD_NOT_FOUND, .. } => Refusal::invalid(
            StatusCode::FORBIDDEN,
            "metrics need the level ssrv for .broker:counters, .broker:lines and .broker/tokens:traffic",
        ),
        _ => failure.into(),
    })
}

async fn open_socket(session: &HttpSession, mut request: Request) -> Result<Response, Refusal> {
    let accepted = tungstenite::handshake::server::create_response_with_body(&request, Default::default);
    let accepted = match accepted {
        Ok(accepted) => accepted,
        Err(error) => {
            let (status, headers) = server::refusal_of_upgrade(&error);
            let with = |response, &(name, value)| web::with(response, HeaderName::from_static(name), value);
            return Ok(headers.iter().fold(Refusal::invalid(status, error).into_response(), with));
        }
    };
    let client = sign_in::resume(session, &request).await?;
    tokio::spawn(socket::bridge(hyper::upgrade::on(&mut request), client));
    Ok(accepted)
}
