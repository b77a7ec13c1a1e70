//! What is known of one device.

use shvhub_chainpack::{DateTime, Value};

const HOUR_MS: i64 = 3_600_000;
/// The times of so many drops are kept.
const KEPT_DROPS: usize = 16;
/// A device that has dropped so often within an hour is flapping.
const FLAPPING: usize = 3;
const MOST_ALERTS: usize = 16;
/// Most of the text is a device's.
pub(super) const LONGEST_TEXT: usize = 200;

pub(super) fn shortened(text: &str) -> Box<str> {
    text[..text.floor_char_boundary(LONGEST_TEXT)].into()
}

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Alert {
    id: Box<str>,
    level: i64,
}

impl Alert {
    /// The gravest of a value of `.device/alerts`.
    pub(super) fn gravest(alerts: &Value) -> Vec<Self> {
        let read = |alert: &Value| {
            let field = |number, name| alert.int_field(number).or(alert.field(name));
            Some(Self { id: shortened(field(2, "id")?.as_str()?), level: field(1, "level")?.as_int()?.clamp(0, 63) })
        };
        let mut alerts: Vec<_> = alerts.as_list().unwrap_or_default().iter().filter_map(read).collect();
        alerts.sort_by_key(|alert| -alert.level);
        alerts.truncate(MOST_ALERTS);
        alerts.shrink_to_fit();
        alerts
    }
}

#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Device {
    pub(super) device_id: Option<Box<str>>,
    pub(super) is_online: bool,
    /// When it came, or left.
    pub(super) since_ms: i64,
    /// Why it left the last time.
    pub(super) reason: Option<Box<str>>,
    pub(super) address: Option<Box<str>>,
    pub(super) line: Option<Box<str>>,
    pub(super) name: Option<Box<str>>,
    pub(super) version: Option<Box<str>>,
    pub(super) label: Option<Box<str>>,
    pub(super) alerts: Vec<Alert>,
    drops: i64,
    dropped_at_ms: Vec<i64>,
}

impl Device {
    pub(super) fn note_drop(&mut self, now_ms: i64) {
        self.drops += 1;
        self.dropped_at_ms.retain(|&at| (now_ms - HOUR_MS..=now_ms).contains(&at));
        self.dropped_at_ms.drain(..self.dropped_at_ms.len().saturating_sub(KEPT_DROPS - 1));
        self.dropped_at_ms.push(now_ms);
    }

    pub(super) fn drops(&self) -> i64 {
        self.drops
    }

    fn recent_drops(&self, now_ms: i64) -> usize {
        self.dropped_at_ms.iter().filter(|at| (now_ms - HOUR_MS..=now_ms).contains(at)).count()
    }

    pub(super) fn is_flapping(&self, now_ms: i64) -> bool {
        self.recent_drops(now_ms) >= FLAPPING
    }

    /// `text` is in lower case.
    pub(super) fn mentions(&self, text: &str) -> bool {
        let texts = [&self.device_id, &self.address, &self.name, &self.version, &self.label];
        texts.into_iter().flatten().any(|own| own.to_lowercase().contains(text))
    }

    pub(super) fn describe(&self, mount_point: &str, now_ms: i64) -> Value {
        let alert = |alert: &Alert| Value::map([("id", (*alert.id).into()), ("level", alert.level.into())]);
        Value::map([
            ("mountPoint", mount_point.into()),
            ("deviceId", self.device_id.as_deref().into()),
            ("online", self.is_online.into()),
            ("since", DateTime::from_unix_millis(self.since_ms).into()),
            ("seconds", ((now_ms - self.since_ms).max(0) / 1000).into()),
            ("reason", self.reason.as_deref().into()),
            ("drops", self.drops.into()),
            ("recentDrops", Value::Int(self.recent_drops(now_ms) as i64)),
            ("flapping", self.is_flapping(now_ms).into()),
            ("address", self.address.as_deref().into()),
            ("line", self.line.as_deref().into()),
            ("name", self.name.as_deref().into()),
            ("version", self.version.as_deref().into()),
            ("label", self.label.as_deref().into()),
            ("alerts", self.alerts.iter().map(alert).collect()),
        ])
    }

    /// Stored files have this form, so a key must keep its meaning.
    pub(super) fn to_stored(&self) -> Vec<u8> {
        let mut stored = self.describe("", self.since_ms);
        if let Value::Map(fields) = &mut stored {
            let derived = ["mountPoint", "seconds", "recentDrops", "flapping"];
            fields.retain(|key, value| !value.is_null() && !derived.contains(&key.as_str()));
            fields.insert("droppedAt".into(), self.dropped_at_ms.iter().copied().collect());
        }
        stored.to_chainpack()
    }

    pub(super) fn from_stored(bytes: &[u8]) -> Self {
        let stored = Value::from_chainpack(bytes).unwrap_or_default();
        let field = |key| stored.field(key).unwrap_or(&Value::Null);
        let text = |key| field(key).as_str().map(Into::into);
        Self {
            device_id: text("deviceId"),
            is_online: field("online").as_bool() == Some(true),
            since_ms: if let Value::DateTime(time) = field("since") { time.unix_millis() } else { 0 },
            reason: text("reason"),
            address: text("address"),
            line: text("line"),
            name: text("name"),
            version: text("version"),
            label: text("label"),
            alerts: Alert::gravest(field("alerts")),
            drops: field("drops").as_int().unwrap_or(0),
            dropped_at_ms: field("droppedAt").as_list().unwrap_or_default().iter().filter_map(Value::as_int).collect(),
        }
    }
}
