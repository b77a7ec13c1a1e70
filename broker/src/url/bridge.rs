//! The URL of an MQTT or NATS server.

use std::fmt;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::options::Options;
use super::{Address, Net};
use crate::text;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Protocol {
    Mqtt,
    Nats,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct BridgeUrl {
    pub(crate) net: Net,
    /// A user and its password.
    pub(crate) login: Option<(String, String)>,
    pub(crate) token: Option<String>,
    /// What a NATS credentials file holds.
    pub(crate) credentials: Option<String>,
}

impl BridgeUrl {
    pub(crate) fn parse(protocol: Protocol, text: &str, base: &Path) -> Result<Self> {
        let [plain, secure] = match protocol {
            Protocol::Mqtt => [("mqtt", 1883), ("mqtts", 8883)],
            Protocol::Nats => [("nats", 4222), ("tls", 4222)],
        };
        let (place, query) = text.trim().split_once('?').unwrap_or((text.trim(), ""));
        let (given, rest) = place.split_once("://").unwrap_or_default();
        let known = [plain, secure].into_iter().find(|(scheme, _)| given.eq_ignore_ascii_case(scheme));
        let (scheme, port) = known.with_context(|| format!("the URL starts with {}:// or {}://", plain.0, secure.0))?;

        let mut options = Options::parse(query)?;
        let net = Net::parse(scheme, port, rest, base, &mut options)?;
        let from_file = |path: String| anyhow::Ok(text::read_file(&base.join(path))?.trim_end_matches('\n').to_owned());
        let user = options.take("user");
        let mut secret = |name, file| options.take(name).map(Ok).or(options.take(file).map(from_file)).transpose();
        let password = secret("password", "passwordFile")?;
        let (token, credentials) = match protocol {
            Protocol::Mqtt => (None, None),
            Protocol::Nats => (secret("token", "tokenFile")?, options.take("credsFile").map(from_file).transpose()?),
        };
        options.finish()?;
        ensure!(user.is_some() || password.is_none(), "a password needs its user, as in {scheme}://USER@HOST");
        Ok(Self { net, login: user.map(|user| (user, password.unwrap_or_default())), token, credentials })
    }
}

/// The place alone, without secrets.
impl fmt::Display for BridgeUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Address::Net(Box::new(self.net.clone())).fmt(f)
    }
}
