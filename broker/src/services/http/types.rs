//! The console's questions about types, which the broker answers itself so that one parser serves all.
//!
//! Each has a `type`. Alone it asks for an outline of the type. With `show`, a value in CPON, it asks
//! for that as people read it. With `read`, what a form holds, it asks for the value in CPON.

use serde_json::{Value as Json, json};
use shvhub_chainpack::Value;

use crate::types::{Given, Type};

/// Each byte of a value can bring a name or a unit as long as the whole description, so the product of the two is limited.
const MAX_COST: usize = 8 << 20;
/// A value takes far more memory than its text.
const LONGEST_SHOWN: usize = 64 * 1024;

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
    let check_cost = |size: usize| match description.len().saturating_mul(size) <= MAX_COST {
        true => Ok(()),
        false => Err("the value is too large for so long a type".to_owned()),
    };
    if let Some(cpon) = question["show"].as_str() {
        if cpon.len() > LONGEST_SHOWN {
            return Err("the value is too large to be shown with its type".into());
        }
        check_cost(cpon.len())?;
        let value: Value = cpon.parse().map_err(|error| format!("not valid CPON: {error}"))?;
        return Ok(json!({ "text": kind.show(&value), "editable": kind.editable(&value) }));
    }
    match question.get("read") {
        Some(form) => {
            check_cost(form.to_string().len())?;
            Ok(kind.read(&given(form), None)?.to_string().into())
        }
        None => Ok(json!({ "outline": kind.outline(), "allowed": kind.allowed() })),
    }
}

#[test]
fn a_long_unit_is_not_repeated_for_thousands_of_numbers() {
    let description = format!("[i{}]", "u".repeat(8000));
    let show = |count| answer(&description, &json!({ "show": format!("[{}]", vec!["1"; count].join(",")) }));
    assert!(show(10).unwrap()["text"].as_str().unwrap().starts_with("[1 uuu"));
    assert!(show(10_000).unwrap_err().contains("too large"));
}
