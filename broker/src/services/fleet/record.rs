//! What the fleet remembers of one device.

use std::sync::Arc;

use shvhub_chainpack::{DateTime, Raw, Value};

use super::moment::{Moment, Now};
use crate::services::mirror::Alert;

const HOUR_MS: i64 = 3_600_000;
/// The times of so many drops are kept.
const KEPT_DROPS: usize = 16;
/// A device that has dropped so often within an hour is flapping.
const FLAPPING: usize = 3;
/// The reason of a device that was mounted when the broker stopped.
pub(super) const BROKER_STOPPED: &str = "the broker stopped";

/// The [`Register`](super::register::Register) lends these out for reading, and notes every change.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Record {
    pub(super) device_id: Option<Box<str>>,
    /// The user whose share it uses. It is empty in a file of an earlier release.
    pub(super) owner: Arc<str>,
    pub(super) is_online: bool,
    /// When it came, or left.
    pub(super) since: Moment,
    /// Why it left the last time.
    pub(super) reason: Option<Box<str>>,
    pub(super) address: Option<Box<str>>,
    pub(super) line: Option<Arc<str>>,
    pub(super) name: Option<Box<str>>,
    pub(super) version: Option<Box<str>>,
    pub(super) label: Option<Box<str>>,
    pub(super) alerts: Vec<Alert>,
    drops: i64,
    dropped_at: Vec<Moment>,
}

impl Record {
    pub(super) fn new(owner: Arc<str>, since: Moment) -> Self {
        Self {
            device_id: None,
            owner,
            is_online: false,
            since,
            reason: None,
            address: None,
            line: None,
            name: None,
            version: None,
            label: None,
            alerts: Vec::new(),
            drops: 0,
            dropped_at: Vec::new(),
        }
    }

    pub(super) fn note_drop(&mut self, now: Now) {
        self.drops += 1;
        self.dropped_at.push(now.moment());
        self.keep_the_latest_drops();
    }

    fn keep_the_latest_drops(&mut self) {
        self.dropped_at.drain(..self.dropped_at.len().saturating_sub(KEPT_DROPS));
    }

    pub(super) fn drops(&self) -> i64 {
        self.drops
    }

    fn recent_drops(&self, now: Now) -> usize {
        self.dropped_at.iter().filter(|at| at.known_age_ms(now).is_some_and(|age| age <= HOUR_MS)).count()
    }

    pub(super) fn is_flapping(&self, now: Now) -> bool {
        self.recent_drops(now) >= FLAPPING
    }

    /// For a device that was mounted before its stored record could be read.
    pub(super) fn inherit(&mut self, stored: Self) {
        self.drops += stored.drops;
        self.dropped_at.splice(..0, stored.dropped_at);
        self.keep_the_latest_drops();
        self.label = stored.label;
        self.reason = self.reason.take().or(stored.reason);
        self.name = self.name.take().or(stored.name);
        self.version = self.version.take().or(stored.version);
    }

    /// `text` is in lower case.
    pub(super) fn mentions(&self, text: &str) -> bool {
        let texts = [&self.device_id, &self.address, &self.name, &self.version, &self.label];
        texts.into_iter().flatten().any(|own| own.to_lowercase().contains(text))
    }

    /// The fields that are both shown and stored.
    fn facts(&self, now: Now) -> [(&'static str, Value); 11] {
        [
            ("deviceId", self.device_id.as_deref().into()),
            ("online", self.is_online.into()),
            ("since", DateTime::from_unix_millis(self.since.wall_ms(now)).into()),
            ("reason", self.reason.as_deref().into()),
            ("drops", self.drops.into()),
            ("address", self.address.as_deref().into()),
            ("line", self.line.as_deref().into()),
            ("name", self.name.as_deref().into()),
            ("version", self.version.as_deref().into()),
            ("label", self.label.as_deref().into()),
            ("alerts", self.alerts.iter().map(Alert::describe).collect()),
        ]
    }

    pub(super) fn describe(&self, mount_point: &str, now: Now) -> Value {
        let derived = [
            ("mountPoint", mount_point.into()),
            ("seconds", (self.since.age_ms(now) / 1000).into()),
            ("recentDrops", Value::Int(self.recent_drops(now) as i64)),
            ("flapping", self.is_flapping(now).into()),
        ];
        Value::map(self.facts(now).into_iter().chain(derived))
    }

    /// Stored files have this form, so a key must keep its meaning.
    pub(super) fn to_stored(&self, now: Now) -> Vec<u8> {
        let only_stored = [
            ("droppedAt", self.dropped_at.iter().map(|at| at.wall_ms(now)).collect()),
            ("owner", (*self.owner).into()),
        ];
        Value::map(self.facts(now).into_iter().chain(only_stored).filter(|(_, value)| !value.is_null())).to_chainpack()
    }

    pub(super) fn from_stored(bytes: &[u8], now: Now) -> Self {
        let stored = Raw::new(bytes).unwrap_or_default();
        let field = |key| stored.field(key).unwrap_or_default();
        let text = |key| field(key).as_str().map(Box::from);
        let dropped_at = field("droppedAt").items().into_iter().flatten().filter_map(Raw::as_int);
        let (since, reason) = match field("online").as_bool() {
            // The last run has ended without notice, and it is not known when.
            Some(true) => (now.start_of_run(), Some(BROKER_STOPPED.into())),
            _ => {
                let wall_ms = field("since").as_date_time().map_or(0, DateTime::unix_millis);
                (Moment::EarlierRun { wall_ms }, text("reason"))
            }
        };
        Self {
            device_id: text("deviceId"),
            owner: field("owner").as_str().unwrap_or_default().into(),
            is_online: false,
            since,
            reason,
            address: text("address"),
            line: field("line").as_str().map(Arc::from),
            name: text("name"),
            version: text("version"),
            label: text("label"),
            alerts: Alert::gravest(field("alerts")),
            drops: field("drops").as_int().unwrap_or(0),
            dropped_at: dropped_at.map(|wall_ms| Moment::EarlierRun { wall_ms }).collect(),
        }
    }
}
