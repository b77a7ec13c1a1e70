//! SHV messages as JSON, for `POST /rpc`, the console and NATS.

use std::fmt::Display;

use serde_json::{Value as Json, json};
use shvhub_chainpack::{Raw, Value};
use shvhub_protocol::{Body, ErrorCode, Header, Message};

use super::json_writer::{push_string, write_value};
use crate::client::{self, Call};

const FIELDS: [&str; 5] = ["id", "path", "method", "param", "cpon"];

pub(crate) fn parse_call(mut request: Json) -> Result<Call, String> {
    let fields = request.as_object().ok_or(r#"expected an object such as {"path":".app","method":"name"}"#)?;
    if let Some(name) = fields.keys().find(|name| !FIELDS.contains(&name.as_str())) {
        return Err(format!("`{name}` has no meaning; a call has `path`, `method`, and `param` or `cpon`"));
    }
    let param = request.get_mut("param").map(Json::take).unwrap_or_default();
    let path = if request["path"].is_null() { Some("") } else { request["path"].as_str() };
    let param: Value = match (&request["cpon"], param) {
        (Json::Null, param) => serde_json::from_value(param).map_err(|error| error.to_string())?,
        (Json::String(cpon), Json::Null) => cpon.parse().map_err(|error| format!("not valid CPON: {error}"))?,
        _ => return Err("give either `param`, or `cpon` as a string".into()),
    };
    let method = request["method"].as_str().ok_or("`method` is required")?;
    let path = path.ok_or("`path` is a string")?;
    Raw::new(&param.to_chainpack()).map_err(|error| format!("the parameter is not valid: {error}"))?;
    // It always asks for the UserId to be filled in, as some methods insist on one.
    Ok(Call::new(path, method, &param).with_user_id())
}

/// An error as HTTP and the console show it.
#[derive(Debug)]
pub(crate) struct Failure {
    pub(crate) code: ErrorCode,
    pub(crate) message: String,
}

impl Failure {
    pub(crate) fn new(code: ErrorCode, message: impl ToString) -> Self {
        Self { code, message: message.to_string() }
    }

    pub(crate) fn to_json(&self) -> Json {
        json!({ "error": { "code": self.code.0, "message": self.message } })
    }
}

impl From<client::Failure> for Failure {
    fn from(failure: client::Failure) -> Self {
        match failure {
            client::Failure::Refused { code, message } => Self { code, message },
            client::Failure::Interrupted { message, .. } => Self::new(ErrorCode::METHOD_CALL_EXCEPTION, message),
            client::Failure::TooCostly => Self::new(ErrorCode::METHOD_CALL_EXCEPTION, failure),
            client::Failure::NoAnswer(timeout) => {
                Self::new(ErrorCode::METHOD_CALL_EXCEPTION, format!("no answer within {} s", timeout.as_secs()))
            }
            client::Failure::Unreadable(error) => unreadable(error),
            client::Failure::Link(_) => Self::new(ErrorCode::TRY_AGAIN_LATER, "the broker has ended the session"),
        }
    }
}

fn unreadable(error: impl Display) -> Failure {
    Failure::new(ErrorCode::METHOD_CALL_EXCEPTION, format!("the value cannot be shown: {error}"))
}

pub(crate) fn result(value: Raw<'_>) -> Result<Vec<u8>, Failure> {
    write_value(value).map_err(unreadable)
}

/// Adds a field to the text of an object that has others. `write` appends the JSON of its value.
fn add_field(object: &mut Vec<u8>, name: &str, write: impl FnOnce(&mut Vec<u8>)) {
    object.pop();
    object.extend_from_slice(b",\"");
    object.extend_from_slice(name.as_bytes());
    object.extend_from_slice(b"\":");
    write(object);
    object.push(b'}');
}

pub(crate) fn signal(header: &Header<'_>, value: Raw<'_>) -> Vec<u8> {
    let in_its_place =
        |Failure { message, .. }| json!({ "result": message, "cpon": Value::from(&*message).to_string() });
    let mut object = result(value).unwrap_or_else(|failure| in_its_place(failure).to_string().into());
    let names = [
        ("path", header.path),
        ("signal", header.method.unwrap_or(b"chng")),
        ("source", header.source.unwrap_or(b"get")),
    ];
    for (name, text) in names {
        add_field(&mut object, name, |object| push_string(object, text));
    }
    object
}

/// A response, a Delay or a signal, for the console.
pub(crate) fn describe(Message { header, body, .. }: &Message<'_>) -> Vec<u8> {
    let outcome = match *body {
        Body::Signal(value) => return signal(header, value),
        Body::Response(value) => result(value),
        Body::Error(error) => Err(client::Failure::from(error).into()),
        _ => Ok(br#"{"delayed":true}"#.into()),
    };
    let mut object = outcome.unwrap_or_else(|failure| failure.to_json().to_string().into());
    add_field(&mut object, "id", |object| object.extend(json!(header.request_id).to_string().bytes()));
    object
}
