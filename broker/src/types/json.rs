//! Types and values as JSON, for the console's controls and for MQTT.

use serde_json::{Value as Json, json};
use shvhub_chainpack::Value;

use super::number::to_double;
use super::{Field, Limits, Type};

const MAX_BYTES_OF_NAMES: usize = 4 << 20;
const BYTES_OF_A_FIELD: usize = 128;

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

    /// With the names of enums and of fields in place of their numbers. `None` if that takes too much memory, as a
    /// device can have a long name repeated for each byte of its value.
    pub(crate) fn named_json(&self, value: &Value) -> Option<Json> {
        let mut budget = MAX_BYTES_OF_NAMES;
        self.named_json_within(value, &mut budget)
    }

    fn named_json_within(&self, value: &Value, budget: &mut usize) -> Option<Json> {
        Some(match (self.choice_for(value), value.plain()) {
            (kind @ Self::Enum(_), _) => {
                let name = kind.show(value);
                *budget = budget.checked_sub(name.len())?;
                name.into()
            }
            (Self::Record(layout, fields), _) => {
                let mut object = serde_json::Map::new();
                *budget = budget.checked_sub(fields.len())?;
                for field in fields {
                    let Some(part) = field.find(*layout, value) else { continue };
                    *budget = budget.checked_sub(field.name.len() + BYTES_OF_A_FIELD)?;
                    object.insert(field.name.clone(), field.kind.named_json_within(&part, budget)?);
                }
                Json::Object(object)
            }
            (kind, Value::List(items)) => {
                items.iter().map(|item| kind.item().named_json_within(item, budget)).collect::<Option<_>>()?
            }
            (_, plain) => serde_json::to_value(plain).unwrap_or_default(),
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
