//! The console's questions about types, which the broker answers itself so that one parser serves all.
//!
//! Each has a `type`. Alone it asks for an outline of the type. With `show`, a value in CPON, it asks
//! for that as people read it. With `read`, what a form holds, it asks for the value in CPON.

use serde_json::{Value as Json, json};
use shvhub_chainpack::Value;

use crate::types::{Given, Type};

/// A text field holds what somebody has typed, and no JSON string.
fn given(form: &Json) -> Given {
    match form {
        Json::String(text) => Given::Word(text.clone()),
        Json::Object(fields) => Given::Fields(fields.iter().map(|(name, part)| (name.clone(), given(part))).collect()),
        _ => Given::Scalar(Value::Null),
    }
}

pub(super) fn answer(description: &str, question: &Json) -> Result<Json, String> {
    let kind = Type::of(description);
    if let Some(cpon) = question["show"].as_str() {
        let value: Value = cpon.parse().map_err(|error| format!("not valid CPON: {error}"))?;
        return Ok(json!({ "text": kind.show(&value), "editable": kind.editable(&value) }));
    }
    match question.get("read") {
        Some(form) => Ok(kind.read(&given(form), None)?.to_string().into()),
        None => Ok(json!({ "outline": kind.outline(), "allowed": kind.allowed() })),
    }
}
