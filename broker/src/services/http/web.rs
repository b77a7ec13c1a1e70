//! Reading requests and making responses, with the headers that keep browsers safe.

use std::time::Duration;

use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::StatusCode;
use hyper::body::{Bytes, Incoming};
use hyper::header::{self, HeaderName, HeaderValue};
use serde_json::Value as Json;
use shvhub_protocol::ErrorCode;
use tokio::time::{Instant, timeout_at};

use crate::client;
use crate::services::json::Failure;

/// How long a request's body may take, and how long a call may go without news.
pub(super) const TIMEOUT: Duration = Duration::from_secs(30);
pub(super) const LARGEST_CALL: usize = 1 << 20;

pub(super) type Request = hyper::Request<Incoming>;
pub(super) type Response = hyper::Response<Full<Bytes>>;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'self'; frame-ancestors 'none'; require-trusted-types-for 'script'";

/// A request that is answered with an error.
pub(super) struct Refusal(pub(super) StatusCode, pub(super) Failure);

/// The seconds in a message that ends like "try again in 42 s".
fn seconds_to_wait(message: &str) -> Option<u64> {
    message.strip_suffix(" s")?.rsplit_once("try again in ")?.1.parse().ok()
}

impl Refusal {
    pub(super) fn invalid(status: StatusCode, message: impl ToString) -> Self {
        Self(status, Failure::new(ErrorCode::INVALID_PARAM, message))
    }

    pub(super) fn of_login(failure: Failure) -> Self {
        let is_delay = failure.code == ErrorCode::TRY_AGAIN_LATER;
        Self(if is_delay { StatusCode::TOO_MANY_REQUESTS } else { StatusCode::UNAUTHORIZED }, failure)
    }

    pub(super) fn into_response(self) -> Response {
        let response = json(self.0, &self.1.to_json());
        match self.0 {
            // RFC 6750, section 3: a request without a token gets no error code.
            StatusCode::UNAUTHORIZED if self.1.code == ErrorCode::LOGIN_REQUIRED => {
                with(response, header::WWW_AUTHENTICATE, "Bearer")
            }
            StatusCode::UNAUTHORIZED => with(response, header::WWW_AUTHENTICATE, r#"Bearer error="invalid_token""#),
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
                with(response, header::RETRY_AFTER, &seconds_to_wait(&self.1.message).unwrap_or(1).to_string())
            }
            StatusCode::REQUEST_TIMEOUT => with(response, header::CONNECTION, "close"),
            _ => response,
        }
    }
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        let status = match failure.code {
            ErrorCode::METHOD_NOT_FOUND => StatusCode::NOT_FOUND,
            ErrorCode::INVALID_PARAM => StatusCode::BAD_REQUEST,
            ErrorCode::TRY_AGAIN_LATER => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::BAD_GATEWAY,
        };
        Self(status, failure)
    }
}

impl From<client::Failure> for Refusal {
    fn from(failure: client::Failure) -> Self {
        match failure {
            client::Failure::NoAnswer(_) => Self(StatusCode::GATEWAY_TIMEOUT, failure.into()),
            _ => Failure::from(failure).into(),
        }
    }
}

pub(super) fn respond(status: StatusCode, media_type: &str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    let headers = [
        (header::CONTENT_TYPE, media_type),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    headers.into_iter().fold(response, |response, (name, value)| with(response, name, value))
}

pub(super) fn json(status: StatusCode, body: &Json) -> Response {
    respond(status, "application/json", format!("{body}\n"))
}

pub(super) fn redirect(to: &str) -> Response {
    with(respond(StatusCode::SEE_OTHER, "text/plain", ""), header::LOCATION, to)
}

pub(super) fn with(mut response: Response, name: HeaderName, value: &str) -> Response {
    response.headers_mut().extend(HeaderValue::from_str(value).map(|value| (name, value)));
    response
}

pub(super) fn header(request: &Request, name: HeaderName) -> Option<&str> {
    request.headers().get(name).map(|value| value.to_str().unwrap_or_default())
}

/// Browsers name the page that makes a request; scripts name none.
pub(super) fn check_origin(request: &Request) -> Result<(), Refusal> {
    let is_ours =
        |origin: &str| origin.split_once("://").is_some_and(|(_, host)| Some(host) == header(request, header::HOST));
    match header(request, header::ORIGIN).is_none_or(is_ours) {
        true => Ok(()),
        false => Err(Refusal::invalid(StatusCode::FORBIDDEN, "requests from pages of another origin are refused")),
    }
}

pub(super) async fn read_body(request: Request, limit: usize, mut keep: impl FnMut(&[u8])) -> Result<(), Refusal> {
    let mut body = Limited::new(request.into_body(), limit);
    let deadline = Instant::now() + TIMEOUT;
    let too_slow = |_| Refusal::invalid(StatusCode::REQUEST_TIMEOUT, "the body has not come within 30 s");
    while let Some(frame) = timeout_at(deadline, body.frame()).await.map_err(too_slow)? {
        let frame = frame.map_err(|error| match error.is::<LengthLimitError>() {
            true => Refusal::invalid(StatusCode::PAYLOAD_TOO_LARGE, format!("the body is over {limit} bytes")),
            false => Refusal::invalid(StatusCode::BAD_REQUEST, "the body is cut short or malformed"),
        })?;
        frame.data_ref().into_iter().for_each(|bytes| keep(bytes));
    }
    Ok(())
}

pub(super) fn parse_json(body: impl AsRef<[u8]>) -> Result<Json, Refusal> {
    serde_json::from_slice(body.as_ref())
        .map_err(|error| Refusal::invalid(StatusCode::BAD_REQUEST, format!("not valid JSON: {error}")))
}
