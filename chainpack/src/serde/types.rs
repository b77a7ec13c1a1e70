//! `Serialize` and `Deserialize` for this crate's own types.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;

use serde::de::{Error, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::ENCODED;
use crate::{DateTime, Decimal, Value, cpon};

pub(super) fn nearest_double(Decimal { mantissa, exponent }: Decimal) -> f64 {
    // A Double holds both of these exactly, so one division or multiplication rounds correctly.
    if mantissa.unsigned_abs() <= 1 << 53 && exponent.unsigned_abs() <= 15 {
        let power = 10_u64.pow(exponent.unsigned_abs()) as f64;
        return if exponent < 0 { mantissa as f64 / power } else { mantissa as f64 * power };
    }
    format!("{mantissa}e{exponent}").parse().unwrap_or(f64::NAN)
}

struct Bytes<'a>(&'a [u8]);

impl Serialize for Bytes<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

/// Hexadecimal.
impl fmt::Display for Bytes<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if !serializer.is_human_readable() {
            return serializer.serialize_newtype_struct(ENCODED, &Bytes(&self.to_chainpack()));
        }
        match self {
            Self::Null => serializer.serialize_unit(),
            Self::Bool(value) => serializer.serialize_bool(*value),
            Self::Int(value) => serializer.serialize_i64(*value),
            Self::UInt(value) => serializer.serialize_u64(*value),
            Self::Double(value) => serializer.serialize_f64(*value),
            Self::Decimal(value) => serializer.serialize_f64(nearest_double(*value)),
            Self::DateTime(time) => serializer.collect_str(time),
            Self::String(text) => serializer.serialize_str(text),
            Self::Blob(bytes) => serializer.collect_str(&Bytes(bytes)),
            Self::List(items) => items.serialize(serializer),
            Self::Map(map) => map.serialize(serializer),
            Self::IMap(map) => map.serialize(serializer),
            Self::Annotated(_) => self.plain().serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match deserializer.is_human_readable() {
            true => deserializer.deserialize_any(Plain),
            false => deserializer.deserialize_newtype_struct(ENCODED, Encoded),
        }
    }
}

struct Encoded;

impl<'de> Visitor<'de> for Encoded {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ChainPack bytes")
    }

    fn visit_bytes<E: Error>(self, bytes: &[u8]) -> Result<Value, E> {
        Value::from_chainpack(bytes).map_err(E::custom)
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        deserializer.deserialize_bytes(self)
    }
}

struct Plain;

macro_rules! visit {
    ($($method:ident($type:ty)),*) => {$(
        fn $method<E>(self, value: $type) -> Result<Value, E> {
            Ok(value.into())
        }
    )*};
}

impl<'de> Visitor<'de> for Plain {
    type Value = Value;

    visit!(visit_bool(bool), visit_i64(i64), visit_f64(f64), visit_str(&str));

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an SHV value")
    }

    /// Text formats report every positive number as unsigned, but SHV's usual integer is Int.
    fn visit_u64<E>(self, value: u64) -> Result<Value, E> {
        Ok(value.try_into().map_or(Value::UInt(value), Value::Int))
    }

    fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Value, E> {
        Ok(Value::Blob(bytes.into()))
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_none<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_some<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        deserializer.deserialize_any(self)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<Value, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = access.next_element()? {
            items.push(item);
        }
        Ok(Value::List(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Value, A::Error> {
        let mut map = BTreeMap::<String, Value>::new();
        while let Some((key, item)) = access.next_entry()? {
            map.insert(key, item);
        }
        Ok(Value::Map(map))
    }
}

impl Serialize for Decimal {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Value::Decimal(*self).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Decimal {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let number = match *Value::deserialize(deserializer)?.plain() {
            Value::Double(double) => format!("{double:e}").parse().unwrap_or_default(),
            ref other => other.clone(),
        };
        match (&number, number.as_int()) {
            (Value::Decimal(decimal), _) => Ok(*decimal),
            (_, Some(whole)) => Ok(Self::new(whole, 0)),
            _ => Err(Error::custom("expected a finite number")),
        }
    }
}

impl Serialize for DateTime {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Value::DateTime(*self).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for DateTime {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Value::deserialize(deserializer)?.plain() {
            Value::DateTime(time) => Some(*time),
            other => other.as_str().and_then(cpon::date::from_text),
        }
        .ok_or_else(|| Error::custom("expected a DateTime"))
    }
}
