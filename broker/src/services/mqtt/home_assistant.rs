//! Home Assistant's discovery messages, made from type descriptions.

use serde_json::{Value as Json, json};
use sha2::{Digest, Sha256};
use shvhub_chainpack::Raw;

use super::topics::{AVAILABILITY, Topics};
use crate::pattern;
use crate::types::{Type, to_double};

/// What Home Assistant allows in a state.
const LONGEST_STATE: i128 = 255;
/// It takes 1 to 100 for a number that has no range.
const FAR: f64 = 1e9;

/// What a property's value is, which decides its entity where its type does not.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Shape {
    Bool,
    Number,
    #[default]
    Other,
}

impl Shape {
    pub(super) fn of(value: Raw<'_>) -> Self {
        let is_whole = value.as_int().is_some() || value.as_uint().is_some();
        match value.as_bool() {
            Some(_) => Self::Bool,
            None if is_whole || value.as_double().is_some() || value.as_decimal().is_some() => Self::Number,
            None => Self::Other,
        }
    }
}

pub(super) struct Property<'a> {
    pub(super) kind: &'a Type,
    /// What `set` takes, if the bridge may call that.
    pub(super) setter: Option<Type>,
    pub(super) shape: Shape,
}

/// Only letters, digits, `_` and `-`. The hash keeps apart names that differ in other characters.
fn identifier(text: &str) -> String {
    let plain = text.chars().map(|letter| if letter.is_ascii_alphanumeric() { letter } else { '_' });
    format!("{}-{}", String::from_iter(plain.take(48)), hex::encode(&Sha256::digest(text)[..6]))
}

/// The node ID under which all entities of a device are announced.
pub(super) fn node_id(topics: &Topics, mount_point: &str) -> String {
    identifier(&topics.of(mount_point))
}

fn device_class(unit: &str) -> Option<&'static str> {
    Some(match unit {
        "°C" | "°F" => "temperature",
        "V" | "mV" => "voltage",
        "A" | "mA" => "current",
        "W" | "kW" => "power",
        "Wh" | "kWh" => "energy",
        "Hz" => "frequency",
        "Pa" | "hPa" | "kPa" | "bar" | "mbar" => "pressure",
        _ => return None,
    })
}

/// A type that may also be Null is announced as what it is otherwise.
fn without_null(kind: &Type) -> &Type {
    match kind {
        Type::OneOf(choices) if let [Type::Null, other] | [other, Type::Null] = &choices[..] => other,
        _ => kind,
    }
}

/// The least, the most and the step.
fn range(kind: &Type) -> Option<(Option<f64>, Option<f64>, f64)> {
    Some(match kind {
        Type::Int { is_unsigned, limits, .. } => {
            (limits.least.or(is_unsigned.then_some(0)).map(|it| it as f64), limits.most.map(|it| it as f64), 1.0)
        }
        Type::Decimal { limits, places, .. } => {
            (limits.least.map(to_double), limits.most.map(to_double), 10_f64.powi(-places.unwrap_or(3).min(3)))
        }
        Type::Double { .. } => (None, None, 0.001),
        _ => return None,
    })
}

fn component_of(Property { kind, setter, shape }: &Property<'_>) -> (&'static str, Json) {
    let (kind, setter) = (without_null(kind), setter.as_ref().map(without_null));
    let (as_text, from_text) = ("{{ value_json }}", "{{ value | tojson }}");
    let unit = Some(kind.unit()).filter(|unit| !unit.is_empty());
    match (kind, setter) {
        (_, Some(Type::Bool)) => ("switch", json!({ "payload_on": "true", "payload_off": "false" })),
        (_, Some(Type::Enum(names))) => {
            let options = Vec::from_iter(names.iter().map(|(_, name)| name));
            ("select", json!({ "options": options, "value_template": as_text, "command_template": from_text }))
        }
        (_, Some(Type::String(length))) => {
            let [least, most] = [length.least.unwrap_or(0), length.most.unwrap_or(LONGEST_STATE)]
                .map(|it| it.min(LONGEST_STATE) as i64);
            ("text", json!({ "min": least, "max": most, "value_template": as_text, "command_template": from_text }))
        }
        (_, Some(setter)) if let Some((least, most, step)) = range(setter) => {
            let (least, most) = (least.unwrap_or(-FAR), most.unwrap_or(FAR));
            ("number", json!({ "min": least, "max": most, "step": step, "unit_of_measurement": unit }))
        }
        _ if *kind == Type::Bool || *shape == Shape::Bool => {
            ("binary_sensor", json!({ "payload_on": "true", "payload_off": "false" }))
        }
        _ if range(kind).is_some() || (*shape == Shape::Number && *kind == Type::Any) => {
            let class = unit.and_then(device_class);
            let state = if class == Some("energy") { "total" } else { "measurement" };
            (
                "sensor",
                json!({ "unit_of_measurement": unit, "device_class": class, "state_class": state, "value_template": as_text }),
            )
        }
        _ => ("sensor", json!({ "value_template": "{{ (value_json if value_json is string else value)[:255] }}" })),
    }
}

/// Makes the topics and the messages for the entities of one device.
pub(super) struct Announcer<'a> {
    pub(super) topics: &'a Topics,
    pub(super) mount_point: &'a str,
    /// What `.app` says.
    pub(super) model: Option<&'a str>,
    pub(super) version: Option<&'a str>,
}

impl Announcer<'_> {
    pub(super) fn property(&self, path: &str, property: &Property<'_>) -> Option<(String, String)> {
        let (component, mut config) = component_of(property);
        config["state_topic"] = self.topics.of(path).into();
        if !component.ends_with("sensor") {
            config["command_topic"] = self.topics.below(path, "set").into();
        }
        self.complete(component, pattern::below(self.mount_point, path)?, config)
    }

    pub(super) fn button(&self, path: &str, method: &str) -> Option<(String, String)> {
        let config = json!({ "command_topic": self.topics.of_method(path, "$call", method), "payload_press": "null" });
        self.complete("button", &format!("{}:{method}", pattern::below(self.mount_point, path)?), config)
    }

    fn complete(&self, component: &str, name: &str, mut config: Json) -> Option<(String, String)> {
        let (node, object) = (node_id(self.topics, self.mount_point), identifier(name));
        let (model, version) = (self.model, self.version);
        let mut device =
            json!({ "identifiers": [node], "name": self.mount_point, "model": model, "sw_version": version });
        device.as_object_mut()?.retain(|_, value| !value.is_null());
        config.as_object_mut()?.retain(|_, value| !value.is_null());
        config["device"] = device;
        config["name"] = Some(name.replace(['/', ':'], " ").trim()).filter(|name| !name.is_empty()).into();
        config["unique_id"] = format!("{node}-{object}").into();
        config["availability"] =
            ["", self.mount_point].map(|path| json!({ "topic": self.topics.below(path, AVAILABILITY) })).into();
        config["availability_mode"] = "all".into();
        Some((
            format!("{}/{component}/{node}/{object}/config", self.topics.discovery_prefix.as_ref()?),
            config.to_string(),
        ))
    }
}
