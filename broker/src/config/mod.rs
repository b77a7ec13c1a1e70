//! The configuration, as checked values. `load` reads it from TOML.

pub(crate) mod doubts;
mod limits;
mod load;
mod mount_rule;
mod section;
mod services;
#[cfg(test)]
mod tests;
mod tokens;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use shvhub_protocol::Access;
use shvhub_protocol::login::HexDigest;

pub(crate) use self::limits::Limits;
#[cfg(feature = "sealed")]
pub(crate) use self::mount_rule::one_name;
pub(crate) use self::mount_rule::{MountRule, MountTemplate, check_mount_point};
pub(crate) use self::section::parse_duration;
pub(crate) use self::services::{BridgeSettings, HistorySettings, MqttSettings, NatsSettings};
pub(crate) use self::tokens::*;
use crate::url::{Address, ConnectUrl, ListenUrl};

#[derive(Clone, Default)]
pub(crate) struct Config {
    /// Goes into the UserId of requests.
    pub(crate) name: String,
    /// `None` if the file does not say.
    pub(crate) listen: Option<Vec<ListenUrl>>,
    pub(crate) state_dir: Option<PathBuf>,
    pub(crate) users: BTreeMap<String, User>,
    pub(crate) roles: BTreeMap<String, Role>,
    pub(crate) autosetup: Vec<Autosetup>,
    pub(crate) connect: Vec<Connect>,
    pub(crate) http: Option<HttpSettings>,
    pub(crate) history: Option<HistorySettings>,
    pub(crate) mqtt: Option<MqttSettings>,
    pub(crate) nats: Option<NatsSettings>,
    /// The files of the public keys that firmware may be signed with.
    pub(crate) update_keys: Vec<PathBuf>,
    pub(crate) login: LoginSettings,
    pub(crate) limits: Limits,
    pub(crate) enrolment: EnrolmentSettings,
    pub(crate) tokens: TokenSettings,
    /// There is no file, and so there is the user `admin` with a stored password.
    pub(crate) has_default_admin: bool,
    /// Things that load, but do not do what their author is likely to expect.
    pub(crate) warnings: Vec<String>,
}

#[derive(Clone)]
pub(crate) struct User {
    pub(crate) password_hash: HexDigest,
    pub(crate) roles: Vec<String>,
}

#[derive(Clone, Default)]
pub(crate) struct Role {
    /// Valid `PATH:METHOD` patterns.
    pub(crate) access: Vec<(Access, String)>,
    pub(crate) mount_points: Vec<String>,
}

impl Role {
    pub(crate) fn administrator() -> Self {
        Self { access: vec![(Access::ADMIN, "**:*".into())], mount_points: vec!["*".into()] }
    }
}

#[derive(Clone)]
pub(crate) struct Autosetup {
    /// Empty for every role.
    pub(crate) roles: Vec<String>,
    /// Empty for every device ID.
    pub(crate) device_ids: Vec<String>,
    pub(crate) mount_point: Option<MountTemplate>,
    pub(crate) subscriptions: Vec<String>,
}

impl Autosetup {
    pub(crate) fn is_for_any_of(&self, roles: &[String]) -> bool {
        self.roles.is_empty() || self.roles.iter().any(|role| roles.contains(role))
    }
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct HttpSettings {
    pub(crate) address: Address,
    pub(crate) public_metrics: bool,
}

impl HttpSettings {
    /// What `listeners` calls it.
    pub(crate) const LABEL: &str = "http";
}

/// A connection that this broker makes, to a parent or to a child.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Connect {
    pub(crate) url: ConnectUrl,
    /// What the other side may do here.
    pub(crate) roles: Vec<String>,
    /// Where its tree appears in ours.
    pub(crate) mount_point: Option<String>,
    pub(crate) subscriptions: Vec<String>,
    /// The subtree that it sees as our root.
    pub(crate) export: Option<String>,
}

#[derive(Clone, Copy)]
pub(crate) struct LoginSettings {
    pub(crate) retry_delay: Duration,
    pub(crate) session_lifetime: Duration,
    /// For a connection to complete its login.
    pub(crate) timeout: Duration,
    pub(crate) idle_timeout: Duration,
    pub(crate) max_idle_timeout: Duration,
}

impl Default for LoginSettings {
    fn default() -> Self {
        Self {
            retry_delay: Duration::from_secs(60),
            session_lifetime: Duration::from_hours(30 * 24),
            timeout: Duration::from_secs(10),
            idle_timeout: Duration::from_secs(180),
            max_idle_timeout: Duration::from_hours(24),
        }
    }
}

impl Config {
    /// The role of a user who is given none. It need not be defined, and then grants nothing.
    pub(crate) const DEFAULT_ROLE: &str = "default";

    pub(crate) fn check_role(&self, name: &str) -> anyhow::Result<()> {
        if name == Self::DEFAULT_ROLE || self.roles.contains_key(name) {
            return Ok(());
        }
        match crate::text::nearest(name, self.roles.keys().map(String::as_str)) {
            Some(nearest) => anyhow::bail!("there is no [role.{name}]; the nearest is `{nearest}`"),
            None => anyhow::bail!("there is no [role.{name}]; define it in the configuration"),
        }
    }

    pub(crate) const DEFAULT_ADMIN: &str = "admin";

    pub(crate) fn without_file() -> Self {
        Self {
            roles: [(Self::DEFAULT_ADMIN.into(), Role::administrator())].into(),
            has_default_admin: true,
            ..Self::default()
        }
    }

    /// The key `role`.
    fn read_roles(&self, section: &section::Section<'_>) -> anyhow::Result<Vec<String>> {
        let roles = section.names("role", |role| self.check_role(role))?;
        Ok(if roles.is_empty() { vec![Self::DEFAULT_ROLE.into()] } else { roles })
    }

    /// Whether any `[[autosetup]]` rule is for a peer with these roles.
    fn can_mount_by_id(&self, roles: &[String]) -> bool {
        self.autosetup.iter().any(|rule| rule.is_for_any_of(roles))
    }

    fn listener_labels(&self) -> Vec<String> {
        self.listen.iter().flatten().map(ListenUrl::label).chain([HttpSettings::LABEL.into()]).collect()
    }

    pub(crate) fn check_listener(&self, url: &ListenUrl) -> anyhow::Result<()> {
        url.anonymous_roles.iter().flatten().try_for_each(|role| self.check_role(role))
    }
}
