//! Making a value of its type from what was given, or saying what is allowed.

use std::collections::BTreeMap;

use shvhub_chainpack::Value;

use super::number::{decimal_text, is_below, parse_decimal, rescaled};
use super::{Field, Given, Layout, Limits, Type};

fn in_words<T: Copy + PartialEq>(limits: Limits<T>, text: impl Fn(T) -> String) -> String {
    match (limits.least, limits.most) {
        (Some(least), Some(most)) if least == most => format!(" exactly {}", text(least)),
        (Some(least), Some(most)) => format!(" from {} to {}", text(least), text(most)),
        (Some(least), None) => format!(" at least {}", text(least)),
        (None, Some(most)) => format!(" at most {}", text(most)),
        (None, None) => String::new(),
    }
}

fn counted(what: &str, limits: Limits<i128>, items: &str) -> String {
    match in_words(limits, |count| count.to_string()) {
        range if range.is_empty() => what.into(),
        range => format!("{what} of{} {items}", range.replace(" from", "")),
    }
}

fn parse_integer(text: &str) -> Option<i128> {
    let of_cpon = || text.parse::<Value>().ok()?.as_int().map(i128::from);
    let of_decimal = || Some(rescaled(parse_decimal(text)?, 0)?.mantissa.into());
    text.parse().ok().or_else(of_cpon).or_else(of_decimal)
}

impl Type {
    /// What it allows, to follow the word "expected".
    pub(crate) fn allowed(&self) -> String {
        let number = |what: &str, range: String| match (self.unit(), range.is_empty()) {
            ("", _) => format!("{what}{range}"),
            (unit, true) => format!("{what} in {unit}"),
            (unit, false) => format!("{what}{range} {unit}"),
        };
        match self {
            Self::Any => "any value".into(),
            Self::Null => "null".into(),
            Self::Bool => "true or false".into(),
            Self::Int { is_unsigned, limits, .. } => {
                let limits = Limits { least: limits.least.or(is_unsigned.then_some(0)), ..*limits };
                number("a whole number", in_words(limits, |limit| limit.to_string()))
            }
            Self::Enum(names) => format!("one of {}", Vec::from_iter(names.iter().map(|it| &*it.1)).join(", ")),
            Self::Double { .. } => number("a number", String::new()),
            Self::Decimal { limits, places, .. } => {
                let step = places.map(|places| decimal_text(shvhub_chainpack::Decimal::new(1, -places)));
                let steps = step.map(|step| format!(", in steps of {step}")).unwrap_or_default();
                number("a number", in_words(*limits, decimal_text)) + &steps
            }
            Self::String(length) => counted("text", *length, "characters"),
            Self::Blob(length) => counted("hexadecimal digits for a blob", *length, "bytes"),
            Self::DateTime => "a time such as 2030-01-31T12:00:00Z".into(),
            Self::List(item, length) => format!("{}, each {}", counted("a list", *length, "items"), item.allowed()),
            Self::IMap(item) => format!("NUMBER=VALUE pairs, each value {}", item.allowed()),
            Self::Map(item) => format!("NAME=VALUE pairs, each value {}", item.allowed()),
            Self::Record(_, fields) => Vec::from_iter(fields.iter().map(|field| format!("{}=…", field.name))).join(","),
            Self::OneOf(choices) => Vec::from_iter(choices.iter().map(Self::allowed)).join(", or "),
        }
    }

    /// Whether fields that are left out can be taken from the present value.
    pub(crate) fn has_fields(&self) -> bool {
        matches!(self, Self::Record(..)) || matches!(self, Self::OneOf(choices) if choices.iter().any(Self::has_fields))
    }

    /// Fields that `given` leaves out keep what they have in `present`.
    pub(crate) fn read(&self, given: &Given, present: Option<&Value>) -> Result<Value, String> {
        let mismatch = || format!("expected {}", self.allowed());
        match (self, given) {
            (Self::Any, _) => Ok(given.untyped()),
            (Self::OneOf(choices), _) => {
                // Text takes anything, so it comes last.
                let (texts, others): (Vec<_>, Vec<_>) = choices.iter().partition(|it| matches!(it, Self::String(_)));
                let is_text = matches!(given.untyped(), Value::String(_)) && !matches!(given, Given::Word(_));
                let order = if is_text { [texts, others] } else { [others, texts] };
                order.concat().iter().find_map(|choice| choice.read(given, present).ok()).ok_or_else(mismatch)
            }
            (Self::List(..) | Self::IMap(_) | Self::Map(_) | Self::Record(..), Given::Word(text)) => {
                match Given::container(text) {
                    Given::Word(_) => Err(mismatch()),
                    // A lone `null` is no container of one item.
                    Given::List(items) if items.len() == 1 && text.trim() == "null" => Err(mismatch()),
                    container => self.read(&container, present),
                }
            }
            (Self::List(item, length), Given::List(items)) if length.contains(items.len() as i128) => {
                let read = |(index, given)| item.read(given, None).map_err(|why| format!("item {}: {why}", index + 1));
                items.iter().enumerate().map(read).collect::<Result<_, _>>().map(Value::List)
            }
            (Self::List(..), Given::Fields(none)) if none.is_empty() => self.read(&Given::List(Vec::new()), None),
            (Self::Map(item) | Self::IMap(item), Given::Fields(fields)) => {
                let (mut by_name, mut by_number) = (BTreeMap::new(), BTreeMap::new());
                for (key, given) in fields {
                    let value = item.read(given, None).map_err(|why| format!("{key}: {why}"))?;
                    match self {
                        Self::Map(_) => by_name.insert(key.clone(), value),
                        _ => by_number.insert(key.parse().map_err(|_| mismatch())?, value),
                    };
                }
                Ok(if matches!(self, Self::Map(_)) { Value::Map(by_name) } else { Value::IMap(by_number) })
            }
            (Self::Record(layout, fields), Given::List(items)) if items.len() <= fields.len() => {
                let named = fields.iter().zip(items).map(|(field, item)| (field.name.clone(), item.clone()));
                read_record(*layout, fields, &Vec::from_iter(named), present)
            }
            (Self::Record(layout, fields), Given::Fields(given)) => read_record(*layout, fields, given, present),
            _ => self.read_scalar(given).ok_or_else(mismatch),
        }
    }

    fn read_scalar(&self, given: &Given) -> Option<Value> {
        match (self, given.untyped()) {
            (Self::Null, Value::Null) => return Some(Value::Null),
            (Self::DateTime, time @ Value::DateTime(_)) => return Some(time),
            (Self::Double { .. }, double @ Value::Double(_)) => return Some(double),
            (Self::Blob(length), Value::Blob(bytes)) => {
                return length.contains(bytes.len() as i128).then_some(Value::Blob(bytes));
            }
            _ => {}
        }
        let text = given.text()?;
        let word = text.trim();
        let number = word.strip_suffix(self.unit()).unwrap_or(word).trim_end();
        match self {
            Self::Bool => match word.to_ascii_lowercase().as_str() {
                "true" | "on" | "yes" | "1" => Some(true.into()),
                "false" | "off" | "no" | "0" => Some(false.into()),
                _ => None,
            },
            Self::Int { is_unsigned, limits, .. } => {
                let number = parse_integer(number).filter(|&number| limits.contains(number))?;
                if *is_unsigned {
                    number.try_into().ok().map(Value::UInt)
                } else {
                    number.try_into().ok().map(Value::Int)
                }
            }
            Self::Enum(names) => {
                let by_name = names.iter().find(|(_, name)| name == word);
                let in_any_case = || names.iter().find(|(_, name)| name.eq_ignore_ascii_case(word));
                let by_number = || names.iter().find(|(number, _)| parse_integer(word) == Some((*number).into()));
                Some(Value::Int(by_name.or_else(in_any_case).or_else(by_number)?.0))
            }
            Self::Double { .. } => number.parse().ok().filter(|it: &f64| it.is_finite()).map(Value::Double),
            Self::Decimal { limits, places, .. } => {
                let number = parse_decimal(number)?;
                let is_outside = limits.least.is_some_and(|least| is_below(number, least))
                    || limits.most.is_some_and(|most| is_below(most, number));
                places.map_or(Some(number), |places| rescaled(number, -places)).filter(|_| !is_outside).map(Into::into)
            }
            Self::String(length) => length.contains(text.chars().count() as i128).then(|| text.into()),
            Self::Blob(length) => {
                hex::decode(word).ok().filter(|it| length.contains(it.len() as i128)).map(Value::Blob)
            }
            Self::DateTime => format!("d\"{word}\"").parse().ok().filter(|it| matches!(it, Value::DateTime(_))),
            _ => None,
        }
    }
}

fn read_record(
    layout: Layout,
    fields: &[Field],
    given: &[(String, Given)],
    present: Option<&Value>,
) -> Result<Value, String> {
    let is_named = |field: &Field, name: &str| {
        field.name.eq_ignore_ascii_case(name) || (layout == Layout::Struct && name.parse() == Ok(field.key))
    };
    if let Some((name, _)) = given.iter().find(|(name, _)| !fields.iter().any(|field| is_named(field, name))) {
        let names = Vec::from_iter(fields.iter().map(|field| field.name.as_str())).join(", ");
        return Err(format!("there is no field `{name}`; there are {names}"));
    }

    let mut parts = Vec::new();
    for field in fields {
        let before = present.and_then(|present| field.find(layout, present));
        let exact = given.iter().rfind(|(name, _)| *name == field.name);
        let is_another = |name: &str| fields.iter().any(|other| other.name == name);
        let part = match exact.or_else(|| given.iter().rfind(|(name, _)| is_named(field, name) && !is_another(name))) {
            Some((_, given)) => field.kind.read(given, before.as_ref()),
            None => before.map_or_else(|| field.kind.read(&Given::Scalar(Value::Null), None), Ok),
        };
        parts.push((field, part.map_err(|why| format!("{}: {why}", field.name))?));
    }

    let filled = parts.iter().filter(|(_, part)| !part.is_null());
    let record = match layout {
        Layout::Tuple => parts.into_iter().map(|(_, part)| part).collect(),
        Layout::Struct => Value::IMap(filled.map(|(field, part)| (field.key, part.clone())).collect()),
        Layout::KeyStruct => Value::map(filled.map(|(field, part)| (&field.name, part.clone()))),
        Layout::Bitfield => {
            Value::UInt(filled.map(|(field, part)| bits_of(field, part)).fold(0, |all, bits| all | bits))
        }
    };
    Ok(with_undescribed_parts(record, fields, present))
}

/// A device's value can have more than its type says. Nobody has asked to change that, so it stays.
fn with_undescribed_parts(mut record: Value, fields: &[Field], present: Option<&Value>) -> Value {
    match (&mut record, present.map(Value::plain)) {
        (Value::List(items), Some(Value::List(before))) => items.extend(before.iter().skip(fields.len()).cloned()),
        (Value::IMap(map), Some(Value::IMap(before))) => {
            let others = before.iter().filter(|(key, _)| !fields.iter().any(|field| field.key == **key));
            map.extend(others.map(|(key, part)| (*key, part.clone())));
        }
        (Value::Map(map), Some(Value::Map(before))) => {
            let others = before.iter().filter(|(name, _)| !fields.iter().any(|field| field.name == **name));
            map.extend(others.map(|(name, part)| (name.clone(), part.clone())));
        }
        (Value::UInt(bits), Some(Value::UInt(before))) => {
            let mask_of = |field: &Field| Some((((1_u128 << field.kind.bits()?.1) - 1) << field.key) as u64);
            *bits |= before & !fields.iter().filter_map(mask_of).fold(0, |all, mask| all | mask);
        }
        _ => {}
    }
    record
}

fn bits_of(field: &Field, part: &Value) -> u64 {
    let number = match *part {
        Value::Bool(flag) => flag.into(),
        Value::UInt(number) => number,
        _ => part.as_int().unwrap_or(0) as u64,
    };
    number.saturating_sub(field.kind.bits().map_or(0, |(least, _)| least)) << field.key
}
