//! A call, the ways in which it can fail, and what else can arrive meanwhile.

use std::time::Duration;
use std::{fmt, io};

use shvhub_chainpack::{Encode, Raw, Value, Writer};
use shvhub_protocol::{Envelope, ErrorCode, Header, RemoteError};

/// The text of an error is for people, so a device cannot make it as large as a result.
const LONGEST_ERROR: usize = 16 * 1024;

pub(crate) struct Call {
    path: String,
    method: String,
    /// In ChainPack, which takes far less room than a tree.
    body: Vec<u8>,
    has_user_id: bool,
}

impl Call {
    pub(crate) fn new(path: &str, method: &str, param: &Value) -> Self {
        let mut body = Writer::new(Vec::new());
        body.imap();
        if *param != Value::Null {
            param.encode(body.small_int(1));
        }
        body.end();
        Self { path: path.into(), method: method.into(), body: body.into_sink(), has_user_id: false }
    }

    /// Has the broker tell the device who calls, which some methods insist on.
    pub(crate) fn with_user_id(self) -> Self {
        Self { has_user_id: true, ..self }
    }

    pub(super) fn is_hello(&self) -> bool {
        self.path.is_empty() && self.method == "hello"
    }

    pub(crate) fn into_payload(self, request_id: i64) -> Vec<u8> {
        let mut payload = Writer::new(Vec::new());
        let mut head = Envelope::begin(&mut payload).request_id(request_id).method(&self.method).path(&self.path);
        if self.has_user_id {
            head = head.user_id("");
        }
        head.encoded_body(&self.body);
        payload.into_sink()
    }
}

/// After any but `Link`, the client can be used again.
#[derive(Debug)]
pub(crate) enum Failure {
    /// The answer was an error.
    Refused {
        code: ErrorCode,
        message: String,
    },
    /// Nothing was heard of the call for so long.
    NoAnswer(Duration),
    Unreadable(shvhub_chainpack::Error),
    Link(io::Error),
}

impl Failure {
    /// Whether there is no such path or method, or no access to it.
    pub(crate) fn is_not_found(&self) -> bool {
        matches!(self, Self::Refused { code: ErrorCode::METHOD_NOT_FOUND, .. })
    }
}

impl From<RemoteError<'_>> for Failure {
    fn from(error: RemoteError<'_>) -> Self {
        let message = error.message();
        Self::Refused { code: error.code(), message: message[..message.floor_char_boundary(LONGEST_ERROR)].into() }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Link(error)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused { code, message } => write!(f, "{code}: {message}"),
            Self::NoAnswer(patience) => write!(f, "no answer within {patience:?}"),
            Self::Unreadable(error) => write!(f, "the result cannot be decoded: {error}"),
            Self::Link(error) => error.fmt(f),
        }
    }
}

impl std::error::Error for Failure {}

pub(crate) struct Signal {
    pub(crate) path: String,
    pub(crate) source: String,
    pub(crate) name: String,
    pub(crate) value: Value,
}

impl Signal {
    pub(super) fn new(header: &Header<'_>, value: Raw<'_>) -> Self {
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Self {
            path: text(header.path),
            source: text(header.source.unwrap_or(b"get")),
            name: text(header.method.unwrap_or(b"chng")),
            value: value.decode().unwrap_or_else(|error| format!("(unreadable: {error})").into()),
        }
    }
}

/// The payload that answers a request to a client.
pub(crate) fn refusal_of_request(request: &Header<'_>) -> Vec<u8> {
    let mut payload = Writer::new(Vec::new());
    Envelope::reply(&mut payload, request).error(ErrorCode::METHOD_NOT_FOUND, "this client has no nodes");
    payload.into_sink()
}
