//! `[enrolment]` and `[tokens.*]`.
#![cfg_attr(not(all(feature = "jwt", feature = "sealed", feature = "shared-key")), allow(dead_code))]

mod jwt;
mod revocation_lists;
mod sealed;

use std::time::Duration;

use anyhow::{Result, bail, ensure};

pub(crate) use self::jwt::JwtSettings;
#[cfg(feature = "jwt")]
pub(crate) use self::jwt::PublicKey;
pub(crate) use self::revocation_lists::RevocationLists;
pub(crate) use self::sealed::SealedSettings;
#[cfg(feature = "sealed")]
pub(crate) use self::sealed::{PathPart, SealedRule, parse_uuid};
use super::Config;
use super::section::Section;
use crate::text;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum UnknownDevices {
    #[default]
    Refuse,
    Quarantine,
    Allow,
}

/// The listeners on which a scheme works, by their option `name` or their URL.
#[derive(Clone, Default)]
pub(crate) struct Listeners(Option<Vec<String>>);

impl Listeners {
    pub(crate) fn include(&self, label: &str) -> bool {
        self.0.as_ref().is_none_or(|labels| labels.iter().any(|listed| listed == label))
    }

    fn read(section: &Section<'_>, config: &Config) -> Result<Self> {
        let labels = section.list("listeners", |label| Ok(label.to_owned()))?;
        let known: Vec<_> = config.listener_labels();
        for label in labels.iter().flatten().filter(|label| !known.contains(label)) {
            let problem = format!("no listener in this file is `{label}`; give one the URL option name={label}");
            section.warn("listeners", Some(problem));
        }
        Ok(Self(labels))
    }
}

#[derive(Clone, Default)]
pub(crate) struct EnrolmentSettings {
    pub(crate) unknown_devices: UnknownDevices,
    pub(crate) roles: Vec<String>,
    pub(crate) listeners: Listeners,
}

#[derive(Clone)]
pub(crate) struct SharedKeySettings {
    pub(crate) keys: Vec<Vec<u8>>,
    pub(crate) max_age: Duration,
    pub(crate) listeners: Listeners,
}

#[derive(Clone, Default)]
pub(crate) struct TokenSettings {
    pub(crate) jwt: Option<JwtSettings>,
    pub(crate) sealed: Option<SealedSettings>,
    pub(crate) shared_key: Option<SharedKeySettings>,
}

pub(super) fn read(top: &Section<'_>, config: &mut Config) -> Result<()> {
    if let Some(section) = top.table("enrolment", &["unknownDevices", "role", "listeners"])? {
        config.enrolment = read_enrolment(&section, config)?;
    }
    let Some(tokens) = top.table("tokens", &["jwt", "sealed", "sharedKey"])? else { return Ok(()) };
    let scheme = |key, is_built: bool, known| match tokens.table(key, known)? {
        Some(_) if !is_built => Err(tokens.error(key, "this shvhub was built without that feature")),
        section => Ok(section),
    };
    if let Some(section) = scheme("jwt", cfg!(feature = "jwt"), JwtSettings::KEYS)? {
        config.tokens.jwt = Some(JwtSettings::read(&section, config)?);
    }
    if let Some(section) = scheme("sealed", cfg!(feature = "sealed"), SealedSettings::KEYS)? {
        config.tokens.sealed = Some(SealedSettings::read(&section, config)?);
    }
    if let Some(section) =
        scheme("sharedKey", cfg!(feature = "shared-key"), &["keys", "keyFiles", "maxAge", "listeners"])?
    {
        let keys = read_keys(&section)?;
        if keys.is_empty() {
            return Err(section.error("keys", "give `keys` or `keyFiles`"));
        }
        let max_age = section.duration("maxAge", Duration::from_secs(1))?.unwrap_or(Duration::from_mins(5));
        config.tokens.shared_key =
            Some(SharedKeySettings { keys, max_age, listeners: Listeners::read(&section, config)? });
    }
    Ok(())
}

fn read_enrolment(section: &Section<'_>, config: &Config) -> Result<EnrolmentSettings> {
    let unknown_devices = section.parsed("unknownDevices", |word| match word {
        "refuse" => Ok(UnknownDevices::Refuse),
        "quarantine" => Ok(UnknownDevices::Quarantine),
        "allow" => Ok(UnknownDevices::Allow),
        _ => bail!("expected refuse, quarantine or allow"),
    })?;
    let (unknown_devices, roles) = (unknown_devices.unwrap_or_default(), config.read_roles(section)?);
    if unknown_devices != UnknownDevices::Refuse && !config.can_mount_by_id(&roles) {
        section.warn("role", Some("no [[autosetup]] rule is for this role, so those devices will not be mounted"));
    }
    Ok(EnrolmentSettings { unknown_devices, roles, listeners: Listeners::read(section, config)? })
}

/// `keys`, then `keyFiles`.
fn read_keys(section: &Section<'_>) -> Result<Vec<Vec<u8>>> {
    let checked = |key: Vec<u8>| {
        ensure!(!key.is_empty(), "a key cannot be empty");
        ensure!(
            !key.starts_with(b"-----BEGIN"),
            "that is a PEM key, not a shared secret; public keys go in `publicKeys`"
        );
        let as_text = str::from_utf8(&key).ok().filter(|text| !text.contains(|c: char| c.is_control() && c != '\n'));
        let name = if section.has("keys") { "keys" } else { "keyFiles" };
        section.warn(name, as_text.and_then(text::oddity_of_secret).map(|oddity| format!("a key {oddity}")));
        Ok(key)
    };
    let from_file = |path: &str| {
        let bytes = text::read_bytes(&section.source.folder().join(path))?;
        // One line of text may have been through an editor. Anything else is taken byte for byte.
        let line = text::decode(&bytes).ok().map(|text| text.trim_end_matches('\n').to_owned());
        let line = line.filter(|line| !line.contains(char::is_control));
        checked(line.map_or_else(|| bytes.strip_suffix(b"\n").unwrap_or(&bytes).into(), String::into_bytes))
    };
    let keys = [section.list("keys", |key| checked(key.into()))?, section.list("keyFiles", from_file)?];
    Ok(keys.into_iter().flatten().flatten().collect())
}
