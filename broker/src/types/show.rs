//! A value for people: with its unit and its names, and in ordinary decimal numbers.

use shvhub_chainpack::Value;

use super::number::{decimal_text, double_text};
use super::{Field, Layout, Type};

impl Field {
    /// Its part of a record's value.
    pub(super) fn find(&self, layout: Layout, record: &Value) -> Option<Value> {
        match (layout, record.plain()) {
            (Layout::Tuple, Value::List(items)) => items.get(usize::try_from(self.key).ok()?).cloned(),
            (Layout::Struct, _) => record.int_field(self.key).cloned(),
            (Layout::KeyStruct, _) => record.field(&self.name).cloned(),
            (Layout::Bitfield, &Value::UInt(bits)) => {
                let (least, width) = self.kind.bits()?;
                let number = ((u128::from(bits) >> self.key) & ((1 << width) - 1)) as u64;
                Some(match self.kind {
                    Type::Bool => Value::Bool(number == 1),
                    Type::Enum(_) => Value::Int(number as i64),
                    _ => Value::UInt(number.saturating_add(least)),
                })
            }
            _ => None,
        }
    }
}

impl Type {
    /// The choice that describes `value`. That is `Any` for a value that its description does not
    /// cover, so that nothing of it is hidden or given a wrong name.
    pub(super) fn choice_for(&self, value: &Value) -> &Self {
        let is_named = |fields: &[Field], name: &String| fields.iter().any(|field| field.name == *name);
        let suits = match (self, value.plain()) {
            (Self::OneOf(choices), _) => {
                let suitable = choices.iter().map(|choice| choice.choice_for(value)).find(|it| **it != Self::Any);
                return suitable.unwrap_or(&Self::Any);
            }
            (Self::Enum(names), _) => names.iter().any(|&(number, _)| value.as_int() == Some(number)),
            (Self::Int { .. } | Self::Double { .. } | Self::Decimal { .. }, number) => {
                matches!(number, Value::Int(_) | Value::UInt(_) | Value::Double(_) | Value::Decimal(_))
            }
            (Self::Record(Layout::Tuple, fields), Value::List(items)) => items.len() <= fields.len(),
            (Self::Record(Layout::Struct, fields), Value::IMap(map)) => {
                map.keys().all(|&key| fields.iter().any(|field| field.key == key))
            }
            (Self::Record(Layout::KeyStruct, fields), Value::Map(map)) => map.keys().all(|name| is_named(fields, name)),
            (Self::Record(Layout::Bitfield, _), Value::UInt(_)) | (Self::List(..), Value::List(_)) => true,
            (Self::IMap(_), Value::IMap(_)) | (Self::Map(_), Value::Map(_)) => true,
            _ => false,
        };
        if suits { self } else { &Self::Any }
    }

    /// The type of the items of a List or a map.
    pub(super) fn item(&self) -> &Self {
        match self {
            Self::List(item, _) | Self::IMap(item) | Self::Map(item) => item,
            _ => &Self::Any,
        }
    }

    pub(crate) fn unit(&self) -> &str {
        match self {
            Self::Int { unit, .. } | Self::Double { unit } | Self::Decimal { unit, .. } => unit.trim(),
            _ => "",
        }
    }

    pub(crate) fn show(&self, value: &Value) -> String {
        let kind = self.choice_for(value);
        let listed = |entries: Vec<String>| entries.join(", ");
        let number = match (kind, value.plain()) {
            (Self::Enum(names), _) => {
                let name = names.iter().find(|&&(number, _)| value.as_int() == Some(number));
                return name.map(|(_, name)| name.clone()).unwrap_or_default();
            }
            (Self::Record(layout, fields), _) => {
                let entry = |field: &Field| {
                    let part = field.find(*layout, value).filter(|part| !part.is_null())?;
                    Some(format!("{}: {}", field.name, field.kind.show(&part)))
                };
                return format!("{{{}}}", listed(fields.iter().filter_map(entry).collect()));
            }
            (_, Value::List(items)) => {
                return format!("[{}]", listed(items.iter().map(|item| kind.item().show(item)).collect()));
            }
            (_, Value::Map(map)) => {
                let entry = |(key, item): (&String, _)| format!("{}: {}", Value::from(&**key), kind.item().show(item));
                return format!("{{{}}}", listed(map.iter().map(entry).collect()));
            }
            (_, Value::IMap(map)) => {
                let entry = |(key, item)| format!("{key}: {}", kind.item().show(item));
                return format!("{{{}}}", listed(map.iter().map(entry).collect()));
            }
            (_, Value::DateTime(time)) => return time.to_string(),
            (_, Value::UInt(number)) => number.to_string(),
            (_, &Value::Double(number)) => double_text(number),
            (_, &Value::Decimal(number)) => decimal_text(number),
            (_, other) => other.to_string(),
        };
        format!("{number} {}", kind.unit()).trim_end().into()
    }
}
