//! `[tokens.sealed]`

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Error, Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;

use super::{Config, Listeners, RevocationLists, Section};
use crate::config::check_mount_point;
use crate::text;

#[derive(Clone)]
pub(crate) enum PathPart {
    Name(String),
    /// `{label}`
    Label(String),
}

#[derive(Clone)]
pub(crate) struct SealedRule {
    /// An empty list matches every token.
    pub(crate) applications: Vec<String>,
    pub(crate) owners: Vec<String>,
    pub(crate) producers: Vec<String>,
    pub(crate) roles: Vec<String>,
    /// Empty for the whole tree.
    pub(crate) path: Vec<PathPart>,
}

#[derive(Clone)]
pub(crate) struct SealedSettings {
    pub(crate) aes_key: Vec<u8>,
    pub(crate) hash_key: Vec<u8>,
    pub(crate) rules: Vec<SealedRule>,
    /// Where no rule applies.
    pub(crate) fallback: Option<SealedRule>,
    pub(crate) revocation_dir: Option<PathBuf>,
    pub(crate) revocation_period: Duration,
    /// As they were when the configuration was read.
    pub(crate) revocations: RevocationLists,
    pub(crate) listeners: Listeners,
}

impl SealedSettings {
    pub(super) const KEYS: &[&str] = &[
        "aesKey",
        "aesKeyFile",
        "hashKey",
        "hashKeyFile",
        "role",
        "path",
        "rule",
        "revocationDir",
        "revocationPeriod",
        "listeners",
    ];

    pub(super) fn read(section: &Section<'_>, config: &Config) -> Result<Self> {
        let rules = section.table_list("rule", &["application", "owner", "producer", "role", "path"])?;
        let revocations =
            section.parsed("revocationDir", |path| RevocationLists::read(&section.source.folder().join(path)))?;
        Ok(Self {
            aes_key: read_key(section, "aesKey", &[16, 24, 32])?,
            hash_key: read_key(section, "hashKey", &[16])?,
            rules: rules.iter().map(|rule| read_rule(rule, config)).collect::<Result<_>>()?,
            fallback: section.has("role").then(|| read_rule(section, config)).transpose()?,
            revocation_dir: section.path("revocationDir")?,
            revocation_period: section
                .duration("revocationPeriod", Duration::from_secs(1))?
                .unwrap_or(Duration::from_mins(1)),
            revocations: revocations.unwrap_or_default(),
            listeners: Listeners::read(section, config)?,
        })
    }
}

/// In lower case with hyphens, however it is written.
pub(crate) fn parse_uuid(text: &str) -> Result<String> {
    let digits = text.replace('-', "").to_ascii_lowercase();
    ensure!(digits.len() == 32 && digits.bytes().all(|digit| digit.is_ascii_hexdigit()), "expected a UUID");
    Ok([0..8, 8..12, 12..16, 16..20, 20..32].map(|group| &digits[group]).join("-"))
}

fn read_key(section: &Section<'_>, name: &str, lengths: &[usize]) -> Result<Vec<u8>> {
    let decode = |text: &str| {
        let key = match text.trim().split_once(':') {
            Some(("hex", digits)) => hex::decode(digits).ok(),
            Some(("base64", digits)) => STANDARD_NO_PAD.decode(digits.trim_end_matches('=')).ok(),
            _ => None,
        };
        key.filter(|key| lengths.contains(&key.len()))
            .with_context(|| format!("expected hex:… or base64:… of {lengths:?} bytes"))
    };
    let from_file = |path: &str| decode(&text::read_file(&section.source.folder().join(path))?);
    let key = section.parsed(name, decode)?.xor(section.parsed(&format!("{name}File"), from_file)?);
    key.ok_or_else(|| section.error(name, format!("give one of `{name}` and `{name}File`")))
}

fn read_rule(section: &Section<'_>, config: &Config) -> Result<SealedRule> {
    let parse_path = |text: &str| {
        let part = |name: &str| match name.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')) {
            Some(label) => Ok(PathPart::Label(label.into())),
            None if name.contains(['{', '}']) => Err(Error::msg("a {label} stands for one whole name")),
            None => Ok(PathPart::Name(name.into())),
        };
        check_mount_point(text).map_err(Error::msg)?.split('/').map(part).collect()
    };
    Ok(SealedRule {
        applications: section.names("application", |_| Ok(()))?,
        owners: section.list("owner", parse_uuid)?.unwrap_or_default(),
        producers: section.list("producer", parse_uuid)?.unwrap_or_default(),
        roles: config.read_roles(section)?,
        path: section.parsed("path", parse_path)?.unwrap_or_default(),
    })
}
