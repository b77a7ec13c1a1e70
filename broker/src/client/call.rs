//! A call, the ways in which it can fail, and what else can arrive meanwhile.

use std::time::Duration;
use std::{fmt, io};

use shvhub_chainpack::{Encode, Raw, Value, Writer};
use shvhub_protocol::{Access, Envelope, ErrorCode, Header, RemoteError};

use crate::router::Interruption;

/// The text of an error is for people, so a device cannot make it as large as a result.
const LONGEST_ERROR: usize = 16 * 1024;

/// How long a call may take.
#[derive(Clone, Copy)]
pub(crate) struct Timeout {
    /// Without an answer or a Delay.
    pub(crate) silence: Duration,
    /// In all, however many Delays come.
    pub(crate) total: Duration,
}

impl Timeout {
    /// For a question that any device answers at once.
    pub(crate) const QUICK: Self = Self { silence: Duration::from_secs(10), total: Duration::from_secs(30) };
    pub(crate) const USUAL: Self = Self { silence: Duration::from_secs(30), total: Duration::from_mins(2) };
    /// For a call that somebody has asked for, whose method may work for long.
    pub(crate) const LONG: Self = Self { silence: Duration::from_secs(30), total: Duration::from_mins(10) };
}

#[derive(Clone)]
pub(crate) struct Call {
    path: String,
    method: String,
    /// In ChainPack, which takes far less room than a tree.
    body: Vec<u8>,
    has_user_id: bool,
    /// What the UserId begins with, if the call has one.
    earlier_users: String,
    access: Option<Access>,
}

impl Call {
    pub(crate) fn new(path: &str, method: &str, param: &Value) -> Self {
        let mut body = Writer::new(Vec::new());
        body.imap();
        if *param != Value::Null {
            param.encode(body.small_int(1));
        }
        body.end();
        Self {
            path: path.into(),
            method: method.into(),
            body: body.into_sink(),
            has_user_id: false,
            earlier_users: String::new(),
            access: None,
        }
    }

    pub(crate) fn path(&self) -> &str {
        &self.path
    }

    pub(crate) fn method(&self) -> &str {
        &self.method
    }

    pub(crate) fn has_user_id(&self) -> bool {
        self.has_user_id
    }

    /// Has the broker tell the device who calls, which some methods insist on.
    pub(crate) fn with_user_id(self) -> Self {
        Self { has_user_id: true, ..self }
    }

    /// Makes the call with no higher level than this.
    pub(crate) fn with_access(self, access: Access) -> Self {
        Self { access: Some(access), ..self }
    }

    /// Names these users first, if the device is told who calls.
    pub(crate) fn on_behalf_of(self, users: &str) -> Self {
        Self { earlier_users: users.into(), ..self }
    }

    pub(super) fn is_hello(&self) -> bool {
        self.path.is_empty() && self.method == "hello"
    }

    pub(crate) fn payload(&self, request_id: i64) -> Vec<u8> {
        let mut payload = Writer::new(Vec::new());
        let mut head = Envelope::begin(&mut payload).request_id(request_id).method(&self.method).path(&self.path);
        if self.has_user_id {
            head = head.user_id(&self.earlier_users);
        }
        if let Some(access) = self.access {
            head = head.access_level(access);
        }
        head.encoded_body(&self.body);
        payload.into_sink()
    }
}

/// A result as it has arrived. Read it in place, or with [`decode`](super::decode).
pub(crate) type Answer<'a> = Result<Raw<'a>, Failure>;

/// After any but `Link`, the client can be used again.
#[derive(Debug)]
pub(crate) enum Failure {
    /// The answer was an error.
    Refused {
        code: ErrorCode,
        message: String,
    },
    /// A broker has answered in the device's place.
    Interrupted {
        cause: Interruption,
        message: String,
    },
    /// The call was given up after so long.
    NoAnswer(Duration),
    Unreadable(shvhub_chainpack::Error),
    /// The result would take too much memory to decode.
    TooCostly,
    Link(io::Error),
}

impl Failure {
    pub(crate) fn refused(code: ErrorCode, message: impl ToString) -> Self {
        Self::Refused { code, message: message.to_string() }
    }

    pub(crate) fn invalid(message: impl ToString) -> Self {
        Self::refused(ErrorCode::INVALID_PARAM, message)
    }

    pub(crate) fn failed(message: impl ToString) -> Self {
        Self::refused(ErrorCode::METHOD_CALL_EXCEPTION, message)
    }

    pub(crate) fn later(message: impl ToString) -> Self {
        Self::refused(ErrorCode::TRY_AGAIN_LATER, message)
    }

    pub(crate) fn not_found() -> Self {
        Self::refused(ErrorCode::METHOD_NOT_FOUND, "no such method, or no access to it")
    }

    /// `None` unless the answer was an error.
    pub(crate) fn code(&self) -> Option<ErrorCode> {
        match self {
            Self::Refused { code, .. } => Some(*code),
            Self::Interrupted { .. } => Some(ErrorCode::METHOD_CALL_EXCEPTION),
            _ => None,
        }
    }

    /// Whether there is no such path or method, or no access to it.
    pub(crate) fn is_not_found(&self) -> bool {
        self.code() == Some(ErrorCode::METHOD_NOT_FOUND)
    }

    /// Whether the device was busy or away, so that the same request may work later.
    pub(crate) fn is_transient(&self) -> bool {
        match self {
            Self::Refused { code, .. } => *code == ErrorCode::TRY_AGAIN_LATER,
            Self::Interrupted { cause, .. } => *cause != Interruption::Rejected,
            Self::NoAnswer(_) | Self::Link(_) => true,
            Self::Unreadable(_) | Self::TooCostly => false,
        }
    }

    /// Whether the call has ended only because its time was over.
    pub(crate) fn is_silence(&self) -> bool {
        matches!(self, Self::NoAnswer(_) | Self::Interrupted { cause: Interruption::TimedOut, .. })
    }

    /// Whether the device has answered, but with something that cannot be taken.
    pub(crate) fn is_unusable_result(&self) -> bool {
        matches!(self, Self::Interrupted { cause: Interruption::Rejected, .. } | Self::Unreadable(_) | Self::TooCostly)
    }
}

impl From<RemoteError<'_>> for Failure {
    fn from(error: RemoteError<'_>) -> Self {
        let message = error.message();
        let message = message[..message.floor_char_boundary(LONGEST_ERROR)].into();
        match Interruption::of(error) {
            Some(cause) => Self::Interrupted { cause, message },
            None => Self::Refused { code: error.code(), message },
        }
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
            Self::Interrupted { message, .. } => write!(f, "{}: {message}", ErrorCode::METHOD_CALL_EXCEPTION),
            Self::TooCostly => f.write_str("the result is too large to be decoded"),
            Self::NoAnswer(timeout) => write!(f, "no answer within {timeout:?}"),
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
