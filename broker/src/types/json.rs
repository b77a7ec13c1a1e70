//! Types and values as JSON, for the console's controls and for MQTT.

use serde_json::{Value as Json, json};
use shvhub_chainpack::Value;

use super::number::to_double;
use super::{Field, Limits, Type};

const MAX_BYTES_OF_JSON: usize = 8 << 20;
const BYTES_OF_A_FIELD: usize = 128;
/// So many names and fields may be compared for any value, and so many more for each of its parts.
const STEPS_FOR_A_VALUE: usize = 16 * 1024;
const STEPS_FOR_A_PART: usize = 512;

/// What is left of the memory and the time that one value may take.
struct Budget {
    bytes: usize,
    steps: usize,
}

impl Budget {
    fn spend_bytes(&mut self, bytes: usize) -> Option<()> {
        self.bytes = self.bytes.checked_sub(bytes)?;
        Some(())
    }

    fn spend_steps(&mut self, steps: usize) -> Option<()> {
        self.steps = self.steps.checked_sub(steps)?;
        Some(())
    }
}

/// The value and all that is in it, where long text counts as several.
fn count_parts(value: &Value) -> usize {
    1 + match value.plain() {
        Value::List(items) => items.iter().map(count_parts).sum(),
        Value::IMap(map) => map.values().map(count_parts).sum(),
        Value::Map(map) => map.iter().map(|(key, item)| key.len() / size_of::<Json>() + count_parts(item)).sum(),
        Value::String(text) => text.len() / size_of::<Json>(),
        Value::Blob(bytes) => bytes.len() / size_of::<Json>(),
        _ => 0,
    }
}

fn whole(limits: Limits<i128>) -> [Option<f64>; 2] {
    [limits.least, limits.most].map(|limit| limit.map(|limit| limit as f64))
}

impl Type {
    pub(crate) fn outline(&self) -> Json {
        let field = |field: &Field| json!({ "name": field.name, "key": field.key, "type": field.kind.outline() });
        let (kind, details) = match self {
            Self::Any => ("any", json!({})),
            Self::Null => ("null", json!({})),
            Self::Bool => ("bool", json!({})),
            Self::DateTime => ("time", json!({})),
            Self::Int { is_unsigned, limits, unit } => {
                (if *is_unsigned { "uint" } else { "int" }, json!({ "limits": whole(*limits), "unit": unit }))
            }
            Self::Enum(names) => ("enum", json!({ "names": names })),
            Self::Double { unit } => ("double", json!({ "unit": unit })),
            Self::Decimal { limits, places, unit } => {
                let limits = [limits.least, limits.most].map(|limit| limit.map(to_double));
                ("decimal", json!({ "limits": limits, "places": places, "unit": unit }))
            }
            Self::String(length) => ("string", json!({ "limits": whole(*length) })),
            Self::Blob(length) => ("blob", json!({ "limits": whole(*length) })),
            Self::List(item, length) => ("list", json!({ "item": item.outline(), "limits": whole(*length) })),
            Self::IMap(item) => ("imap", json!({ "item": item.outline() })),
            Self::Map(item) => ("map", json!({ "item": item.outline() })),
            Self::Record(layout, fields) => {
                let fields = Vec::from_iter(fields.iter().map(field));
                ("record", json!({ "layout": format!("{layout:?}"), "fields": fields }))
            }
            Self::OneOf(choices) => ("oneOf", json!({ "choices": Vec::from_iter(choices.iter().map(Self::outline)) })),
        };
        let mut outline = details;
        outline["kind"] = kind.into();
        outline
    }

    /// With the names of enums and of fields in place of their numbers. `None` if that takes too much memory or time,
    /// as a device can have a long name, or a long list of names, apply to each byte of its value.
    pub(crate) fn named_json(&self, value: &Value) -> Option<Json> {
        let steps = STEPS_FOR_A_VALUE + STEPS_FOR_A_PART * count_parts(value);
        self.named_json_within(value, &mut Budget { bytes: MAX_BYTES_OF_JSON, steps })
    }

    /// At most how many comparisons [`choice_for`](Self::choice_for) makes.
    fn steps_to_choose(&self, value: &Value) -> usize {
        match (self, value.plain()) {
            (Self::OneOf(choices), _) => choices.iter().map(|choice| choice.steps_to_choose(value)).sum(),
            (Self::Enum(names), _) => names.len(),
            (Self::Record(_, fields), Value::IMap(map)) => fields.len() * (1 + map.len()),
            (Self::Record(_, fields), Value::Map(map)) => fields.len() * (1 + map.len()),
            (Self::Record(_, fields), _) => fields.len(),
            _ => 1,
        }
    }

    fn named_json_within(&self, value: &Value, budget: &mut Budget) -> Option<Json> {
        budget.spend_steps(self.steps_to_choose(value))?;
        budget.spend_bytes(size_of::<Json>())?;
        Some(match (self.choice_for(value), value.plain()) {
            (kind @ Self::Enum(_), _) => {
                let name = kind.show(value);
                budget.spend_bytes(name.len())?;
                name.into()
            }
            (Self::Record(layout, fields), _) => {
                let mut object = serde_json::Map::new();
                for field in fields {
                    let Some(part) = field.find(*layout, value) else { continue };
                    budget.spend_bytes(field.name.len() + BYTES_OF_A_FIELD)?;
                    object.insert(field.name.clone(), field.kind.named_json_within(&part, budget)?);
                }
                Json::Object(object)
            }
            (kind, Value::List(items)) => {
                items.iter().map(|item| kind.item().named_json_within(item, budget)).collect::<Option<_>>()?
            }
            (_, plain) => {
                budget.spend_bytes((count_parts(plain) - 1) * size_of::<Json>())?;
                serde_json::to_value(plain).unwrap_or_default()
            }
        })
    }

    /// The parts of a record by name, as text that [`read`](Self::read) takes back; otherwise the value's own.
    pub(crate) fn editable(&self, value: &Value) -> Json {
        match (self.choice_for(value), value.as_str()) {
            (Self::Record(layout, fields), _) => {
                let entry =
                    |field: &Field| Some((field.name.clone(), field.kind.editable(&field.find(*layout, value)?)));
                Json::Object(fields.iter().filter_map(entry).collect())
            }
            (Self::Any, Some(text)) if *self != Self::Any => text.into(),
            (Self::Any, _) if *self == Self::Any => value.to_string().into(),
            (kind, _) => {
                let shown = kind.show(value);
                shown.strip_suffix(kind.unit()).unwrap_or(&shown).trim_end().into()
            }
        }
    }
}

#[test]
fn a_type_cannot_make_a_value_costly() {
    let ones = Value::from_iter([1; 30_000]);
    let list_of_names = |count| {
        let names = Vec::from_iter((0..count).map(|number| format!("n{number}")));
        Type::of(&format!("[i[{}]]", names.join(",")))
    };
    assert_eq!(list_of_names(300).named_json(&ones).unwrap()[0], "n1");
    assert_eq!(list_of_names(700).named_json(&ones), None);
    assert_eq!(Type::of(&format!("[{}]", ["b"; 1000].join("|"))), Type::of("[?]"));
}
