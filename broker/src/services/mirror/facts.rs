//! A device's own words about itself, cut to a size that any number of devices may have.

use std::cmp::Reverse;

use shvhub_chainpack::{Raw, Value};

/// The property with the alerts, below a mount point.
pub(super) const ALERTS: &str = ".device/alerts";
pub(in crate::services) const MAX_TEXT: usize = 200;
const MAX_ALERTS: usize = 16;
/// So many entries of a device's list of alerts are looked at.
const MAX_ALERTS_READ: usize = 4096;

pub(in crate::services) fn shortened(text: &str) -> Box<str> {
    text[..text.floor_char_boundary(MAX_TEXT)].into()
}

/// `None` unless the value is a String. What is not UTF-8 in it is replaced.
pub(super) fn text_of(value: Raw<'_>) -> Option<Box<str>> {
    let bytes = value.as_str_bytes()?;
    // A letter that the cut goes through lies beyond what is kept.
    Some(shortened(&String::from_utf8_lossy(&bytes[..bytes.len().min(MAX_TEXT + 4)])))
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::services) struct Alert {
    id: Box<str>,
    level: i64,
}

impl Alert {
    /// The gravest of a value of `.device/alerts`.
    pub(in crate::services) fn gravest(alerts: Raw<'_>) -> Vec<Self> {
        let read = |alert: Raw<'_>| {
            let field = |number, name| alert.int_field(number).or_else(|| alert.field(name));
            Some(Self { id: text_of(field(2, "id")?)?, level: field(1, "level")?.as_int()?.clamp(0, 63) })
        };
        let mut alerts = Vec::from_iter(alerts.items().into_iter().flatten().take(MAX_ALERTS_READ).filter_map(read));
        alerts.sort_by_key(|alert| Reverse(alert.level));
        alerts.truncate(MAX_ALERTS);
        alerts.shrink_to_fit();
        alerts
    }

    pub(in crate::services) fn describe(&self) -> Value {
        Value::map([("id", (*self.id).into()), ("level", self.level.into())])
    }
}
