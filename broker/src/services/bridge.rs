//! What the bridges to MQTT and to NATS have in common.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use shvhub_protocol::Access;

use super::mirror::Mirror;
use crate::auth::Rights;
use crate::config::{BridgeSettings, Config};
use crate::pattern;
use crate::router::ServiceSession;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// Calls from outside share so many places and bytes, and one device may have so many places.
const SHARED_PLACES: usize = 1024;
const SHARED_BYTES: usize = 16 << 20;
const PLACES_OF_A_DEVICE: usize = 128;
/// Whatever others hold, each device has so many places for calls of up to this size.
const RESERVED_PLACES: usize = 4;
const SMALL_CALL: usize = 2048;

pub(super) fn session(user: &'static str, settings: &BridgeSettings) -> ServiceSession {
    ServiceSession { roles: Some(settings.roles.clone()), ..ServiceSession::new(user) }
}

/// The pause after so many failed tries.
pub(super) fn pause_after(failures: usize) -> Duration {
    LONGEST_PAUSE.min(FIRST_PAUSE * (1 << failures.min(8)))
}

/// A bridge's rights, which a reload can change without touching the bridge's own table.
#[derive(Clone)]
pub(super) struct Role {
    rules: Vec<Option<Vec<(Access, String)>>>,
    pub(super) rights: Arc<Rights>,
}

impl Role {
    pub(super) fn of(settings: &BridgeSettings, config: &Config) -> Self {
        let rules = settings.roles.iter().map(|role| config.roles.get(role).map(|role| role.access.clone()));
        Self { rules: rules.collect(), rights: Arc::new(Rights::of_roles(config, &settings.roles)) }
    }
}

impl PartialEq for Role {
    fn eq(&self, other: &Self) -> bool {
        self.rules == other.rules
    }
}

/// A call's claim on [`Places`]. Give it back when the call has ended.
pub(super) struct Place {
    /// It is empty for a path at which the broker answers by itself.
    pub(super) mount_point: Arc<str>,
    size: usize,
}

/// The calls from outside that are open or waiting. However many devices hang, the others can be called.
#[derive(Default)]
pub(super) struct Places {
    by_device: BTreeMap<Arc<str>, usize>,
    count: usize,
    bytes: usize,
}

impl Places {
    /// `None` if there is no room for a call of this size to this path.
    pub(super) fn take(&mut self, path: &str, size: usize, mirror: &Mirror) -> Option<Place> {
        let device = mirror.device_of(path).filter(|device| device.is_online());
        let mount_point = device.map(|device| device.mount().mount_point.clone()).unwrap_or_default();
        let own = self.by_device.get(&mount_point).copied().unwrap_or(0);
        let is_shared = own < PLACES_OF_A_DEVICE && self.count < SHARED_PLACES && self.bytes < SHARED_BYTES;
        let is_reserved = own < RESERVED_PLACES && size <= SMALL_CALL;
        if !is_shared && !is_reserved {
            return None;
        }
        self.by_device.insert(mount_point.clone(), own + 1);
        self.count += 1;
        self.bytes += size;
        Some(Place { mount_point, size })
    }

    pub(super) fn give_back(&mut self, Place { mount_point, size }: Place) {
        self.count -= 1;
        self.bytes -= size;
        if let Some(own) = self.by_device.remove(&mount_point).filter(|&own| own > 1) {
            self.by_device.insert(mount_point, own - 1);
        }
    }
}

/// Every client may call these, but there they would change the bridge's own session.
pub(super) fn is_own_session(path: &str) -> bool {
    [".broker/currentClient", ".broker/app"].iter().any(|node| pattern::below(node, path.trim_matches('/')).is_some())
}

/// Writes each byte of a letter that `is_special` takes as `%XX`, and so too `%` and what cannot be printed.
pub(super) fn push_escaped(out: &mut String, name: &str, is_special: impl Fn(char) -> bool) {
    let is_plain = |byte: u8| byte.is_ascii_graphic() && byte != b'%' && !is_special(byte.into());
    if name.bytes().all(is_plain) {
        return out.push_str(name);
    }
    for letter in name.chars() {
        // MQTT servers close the connection at a Unicode non-character.
        let is_non_character = (0xfdd0..=0xfdef).contains(&u32::from(letter)) || u32::from(letter) & 0xfffe == 0xfffe;
        if letter == '%' || letter.is_control() || is_non_character || is_special(letter) {
            out.extend(letter.encode_utf8(&mut [0; 4]).bytes().map(|byte| format!("%{byte:02X}")));
        } else {
            out.push(letter);
        }
    }
}
