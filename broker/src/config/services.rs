//! `[history]`, `[mqtt]`, `[nats]` and `[update]`.

use std::time::Duration;

use anyhow::{Error, Result, ensure};

use super::Config;
use super::section::Section;
use crate::pattern::Ri;
use crate::text;
use crate::url::{BridgeUrl, Protocol, TlsFiles};

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct HistorySettings {
    /// Valid patterns of signals.
    pub(crate) record: Vec<String>,
    pub(crate) max_size: usize,
    pub(crate) max_age: Option<Duration>,
    pub(crate) commit_interval: Duration,
}

impl Default for HistorySettings {
    fn default() -> Self {
        Self {
            record: vec!["**:*:*".into()],
            max_size: 256 << 20,
            max_age: None,
            commit_interval: Duration::from_secs(10),
        }
    }
}

/// What both bridges have.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct BridgeSettings {
    /// The broker's name, which is part of every topic and subject.
    pub(crate) gateway: String,
    /// There is at least one.
    pub(crate) urls: Vec<BridgeUrl>,
    pub(crate) roles: Vec<String>,
    /// Patterns of paths.
    pub(crate) export: Vec<String>,
}

impl BridgeSettings {
    pub(crate) fn tls(&self) -> Option<&TlsFiles> {
        self.urls[0].net.tls.as_ref()
    }
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct MqttSettings {
    pub(crate) bridge: BridgeSettings,
    /// Where Home Assistant looks for entities. `None` announces none.
    pub(crate) discovery_prefix: Option<String>,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct NatsSettings {
    pub(crate) bridge: BridgeSettings,
    /// The JetStream stream for the history. `None` sends no records.
    pub(crate) stream: Option<String>,
}

pub(super) fn read(top: &Section<'_>, config: &mut Config) -> Result<()> {
    let table = |name: &str, is_built: bool, keys: &[&str]| match top.has(name) && !is_built {
        true => Err(top.error(name, format!("this shvhub was built without the feature `{name}`"))),
        false => top.table(name, keys),
    };
    if let Some(section) =
        table("history", cfg!(feature = "history"), &["record", "maxSize", "maxAge", "commitInterval"])?
    {
        config.history = Some(read_history(&section)?);
    }
    if let Some(section) = table("mqtt", cfg!(feature = "mqtt"), &["url", "role", "export", "discoveryPrefix"])? {
        config.mqtt = Some(read_mqtt(&section, config)?);
    }
    if let Some(section) = table("nats", cfg!(feature = "nats"), &["url", "role", "export", "stream"])? {
        config.nats = Some(read_nats(&section, config)?);
    }
    if let Some(section) = table("update", cfg!(feature = "update"), &["keyFiles"])? {
        let readable = |name: &str| {
            let path = section.source.folder().join(name);
            text::read_bytes(&path).map(|_| path)
        };
        config.update_keys = section.list("keyFiles", readable)?.unwrap_or_default();
    }
    Ok(())
}

fn read_history(section: &Section<'_>) -> Result<HistorySettings> {
    let default = HistorySettings::default();
    let check = |pattern: &str| {
        ensure!(pattern.contains(':'), "a pattern names signals; write `{pattern}:*:*` for all of them");
        Ri::parse_signal(pattern).map(drop).map_err(Error::msg)
    };
    let interval = section.duration("commitInterval", Duration::from_millis(100))?;
    Ok(HistorySettings {
        record: if section.has("record") { section.names("record", check)? } else { default.record },
        max_size: section.size("maxSize", 256 << 10..=usize::MAX)?.unwrap_or(default.max_size),
        max_age: section.duration("maxAge", Duration::from_secs(1))?,
        commit_interval: interval.unwrap_or(default.commit_interval),
    })
}

fn read_bridge(section: &Section<'_>, protocol: Protocol, config: &Config) -> Result<BridgeSettings> {
    let urls = section.list("url", |text| BridgeUrl::parse(protocol, text, section.source.folder()))?;
    let urls = urls.filter(|urls| !urls.is_empty()).ok_or_else(|| section.error("url", "this key is required"))?;
    if config.name.is_empty() {
        return Err(
            section.error("url", "a bridge needs the key `name` at the top of the file, to tell gateways apart")
        );
    }
    if !section.has("role") {
        return Err(section.error("role", "this key is required, as the bridge can do only what its role allows"));
    }
    let check = |path: &str| {
        ensure!(
            !path.ends_with(":*") && !path.ends_with(":get"),
            "these patterns are of paths alone, as in `plant/**`"
        );
        Ri::parse_signal(&format!("{path}:*:*")).map(drop).map_err(Error::msg)
    };
    let export = if section.has("export") { section.names("export", check)? } else { vec!["**".into()] };
    let is_narrow = export.iter().any(|path| !path.contains('*'));
    section.warn("export", is_narrow.then_some("a path without a wildcard is one node; add `/**` for all below it"));
    Ok(BridgeSettings { gateway: config.name.clone(), urls, roles: config.read_roles(section)?, export })
}

/// An empty name turns something off.
fn name_or(section: &Section<'_>, key: &str, default: &str, forbidden: &str) -> Result<Option<String>> {
    let name = section.string(key)?.unwrap_or(default.into());
    if name.contains(|letter: char| forbidden.contains(letter) || letter.is_whitespace() || letter.is_control()) {
        return Err(section.error(key, format!("it cannot hold white space or any of `{forbidden}`")));
    }
    Ok(Some(name).filter(|name| !name.is_empty()))
}

fn read_mqtt(section: &Section<'_>, config: &Config) -> Result<MqttSettings> {
    let bridge = read_bridge(section, Protocol::Mqtt, config)?;
    if bridge.urls.len() > 1 {
        return Err(section.error("url", "MQTT takes one URL"));
    }
    Ok(MqttSettings { bridge, discovery_prefix: name_or(section, "discoveryPrefix", "homeassistant", "+#")? })
}

fn read_nats(section: &Section<'_>, config: &Config) -> Result<NatsSettings> {
    let bridge = read_bridge(section, Protocol::Nats, config)?;
    Ok(NatsSettings { bridge, stream: name_or(section, "stream", "SHV", ".*>/\\")? })
}
