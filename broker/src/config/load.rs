//! From TOML to [`Config`]. The format is a superset of pyshvbroker's.

use std::cell::RefCell;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Error, Result, ensure};
use shvhub_protocol::Access;
use shvhub_protocol::login::password_hash;
use toml::de::DeTable;

use super::section::{Section, Source};
use super::{
    Autosetup, Config, Connect, HttpSettings, Limits, LoginSettings, MountTemplate, Role, User, check_mount_point,
    doubts,
};
use crate::pattern::Ri;
use crate::text;
use crate::url::{Address, ConnectUrl, ListenUrl, parse_sha1};

impl Config {
    pub(crate) fn load(path: &Path) -> Result<Self> {
        Self::parse(&text::read_file(path)?, path)
    }

    /// `path` is where the text is from: errors name it, and relative paths start at its folder.
    pub(crate) fn parse(text: &str, path: &Path) -> Result<Self> {
        let source = Source { path, text, warnings: &RefCell::default() };
        let document = DeTable::parse(text)
            .map_err(|error| source.syntax_error(error.span().unwrap_or(0..0).start, error.message()))?;
        let known = [
            "name",
            "listen",
            "stateDir",
            "user",
            "role",
            "autosetup",
            "connect",
            "login",
            "limits",
            "enrolment",
            "tokens",
            "http",
            "history",
            "mqtt",
            "nats",
            "update",
        ];
        let top = Section::root(source, document.get_ref(), &known)?;

        let mut config =
            Self { name: top.string("name")?.unwrap_or_default(), state_dir: top.path("stateDir")?, ..Self::default() };
        for (name, section) in top.named_tables("role", &["access", "mountPoints"])? {
            config.roles.insert(name, read_role(&section)?);
        }
        for section in top.table_list("autosetup", &["role", "deviceId", "mountPoint", "subscriptions"])? {
            config.autosetup.push(read_autosetup(&section, &config)?);
        }
        for (name, section) in top.named_tables("user", &["password", "passwordFile", "sha1pass", "role"])? {
            let user = read_user(&section, &config)?;
            config.users.insert(name, user);
        }
        for section in top.table_list("connect", &["url", "role", "mountPoint", "subscriptions", "export"])? {
            config.connect.push(read_connect(&section, &config)?);
        }
        config.listen = top.list("listen", |text| {
            let url = ListenUrl::parse(text, source.folder())?;
            config.check_listener(&url)?;
            top.warn_of_lookalike("listen", text.trim());
            top.warn("listen", doubts::of_address(text, &url.address));
            top.warn("listen", doubts::of_anonymous_role(&url, &config));
            Ok(url)
        })?;
        if let Some(section) =
            top.table("login", &["retryDelay", "sessionLifetime", "timeout", "idleTimeout", "maxIdleTimeout"])?
        {
            config.login = read_login(&section)?;
        }
        if let Some(section) = top.table("limits", Limits::KEYS)? {
            config.limits = Limits::read(&section)?;
        }
        if let Some(section) = top.table("http", &["listen", "publicMetrics"])? {
            config.http = read_http(&section, &config)?;
        }
        super::tokens::read(&top, &mut config)?;
        super::services::read(&top, &mut config)?;
        config.warnings = source.warnings.take();
        Ok(config)
    }
}

/// pyshvbroker loads any text as a pattern, so one that can match nothing is left out with a warning.
fn read_patterns(section: &Section<'_>, key: &str, parse: fn(&str) -> Result<Ri<'_>, &str>) -> Result<Vec<String>> {
    let mut patterns = section.names(key, |_| Ok(()))?;
    patterns.retain(|pattern| {
        let doubt = match parse(pattern) {
            Ok(ri) => doubts::of_pattern(ri).map(|doubt| format!("`{pattern}` will hardly match: {doubt}")),
            Err(_) if !pattern.contains(':') => {
                Some(format!("`{pattern}` matches nothing, as it names no method; write `{pattern}:*` for all"))
            }
            Err(problem) => Some(format!("`{pattern}` grants nothing: {problem}")),
        };
        section.warn(key, doubt);
        parse(pattern).is_ok()
    });
    Ok(patterns)
}

fn parse_access_rule(text: &str) -> Result<Ri<'_>, &str> {
    match Ri::parse_rule(text)? {
        Ri { signal: Some(_), .. } => {
            Err("access is by PATH:METHOD, and covers the method's signals; write a colon in the path as `?`")
        }
        ri => Ok(ri),
    }
}

fn read_subscriptions(section: &Section<'_>) -> Result<Vec<String>> {
    read_patterns(section, "subscriptions", |text| Ri::parse(text))
}

fn read_role(section: &Section<'_>) -> Result<Role> {
    let mut role = Role { access: Vec::new(), mount_points: section.names("mountPoints", |_| Ok(()))? };
    let has_stand_in = role.mount_points.iter().any(|pattern| pattern.contains('%'));
    section.warn("mountPoints", has_stand_in.then_some("these are patterns, in which `%` stands for nothing; use `*`"));

    let level_names: Vec<_> = Access::named().map(|(_, name)| name).collect();
    let Some(access) = section.table("access", &level_names)? else { return Ok(role) };
    for (level, key) in Access::named() {
        let patterns = read_patterns(&access, key, parse_access_rule)?;
        role.access.extend(patterns.into_iter().map(|pattern| (level, pattern)));
    }
    Ok(role)
}

fn read_user(section: &Section<'_>, config: &Config) -> Result<User> {
    let hash = |key, password: &str| {
        let oddity = if password.is_empty() { Some("is empty") } else { text::oddity_of_secret(password) };
        section.warn(key, oddity.map(|oddity| format!("the password {oddity}")));
        password_hash(password.as_bytes())
    };
    let from_file = |path: &str| {
        let content = text::read_file(&section.source.folder().join(path))?;
        let password = content.trim_end_matches('\n');
        ensure!(!password.is_empty(), "the file is empty");
        Ok(hash("passwordFile", password))
    };
    let hashes = [
        section.parsed("password", |password| Ok(hash("password", password)))?,
        section.parsed("passwordFile", from_file)?,
        section.parsed("sha1pass", |text| parse_sha1(text).context("expected 40 hexadecimal digits"))?,
    ];
    let [password_hash] = hashes.into_iter().flatten().collect::<Vec<_>>()[..] else {
        return Err(section.error("password", "give exactly one of `password`, `passwordFile` and `sha1pass`"));
    };
    let user = User { password_hash, roles: config.read_roles(section)? };
    section.warn("role", doubts::of_user_without_role(&user, config).filter(|_| !section.has("role")));
    Ok(user)
}

fn read_autosetup(section: &Section<'_>, config: &Config) -> Result<Autosetup> {
    let rule = Autosetup {
        roles: section.names("role", |role| config.check_role(role))?,
        device_ids: section.names("deviceId", |_| Ok(()))?,
        mount_point: section.parsed("mountPoint", |text| MountTemplate::parse(text).map_err(Error::msg))?,
        subscriptions: read_subscriptions(section)?,
    };
    let template = section.string("mountPoint")?;
    section.warn_of_lookalike("mountPoint", template.as_deref().unwrap_or_default());
    let doubt = template.as_deref().and_then(doubts::of_mount_template);
    section.warn("mountPoint", doubt.or_else(|| doubts::of_autosetup(&rule, template.as_deref(), &config.autosetup)));
    Ok(rule)
}

fn read_connect(section: &Section<'_>, config: &Config) -> Result<Connect> {
    let url = section.parsed("url", |text| {
        let url = ConnectUrl::parse(text, section.source.folder())?;
        section.warn("url", doubts::of_address(text, &url.address));
        Ok(url)
    })?;
    let path = |key| section.parsed(key, |text| check_mount_point(text).map(Into::into).map_err(Error::msg));
    let connect = Connect {
        url: url.ok_or_else(|| section.error("url", "this key is required"))?,
        roles: config.read_roles(section)?,
        mount_point: path("mountPoint")?,
        subscriptions: read_subscriptions(section)?,
        export: path("export")?,
    };
    section.warn("url", connect.url.warning());
    section.warn("url", connect.url.oddity.as_ref());
    section.warn("url", doubts::of_connect(&connect, config));
    Ok(connect)
}

fn read_http(section: &Section<'_>, config: &Config) -> Result<Option<HttpSettings>> {
    let parse = |text: &str| {
        ensure!(cfg!(feature = "console"), "this shvhub was built without the feature `console`");
        let mut address = Address::parse_http(text, section.source.folder())?;
        if let Address::Net(net) = &mut address
            && let Some(tls) = net.tls.as_mut().filter(|tls| tls.identity.is_none())
        {
            let shared = config.listen.iter().flatten().find_map(|url| url.address.net()?.tls.clone());
            *tls = shared.context("https needs a TLS listener to share files with, or the options `cert` and `key`")?;
        }
        Ok(address)
    };
    section.warn("listen", (!section.has("listen")).then_some("without this key there is no console"));
    let public_metrics = section.flag("publicMetrics")?;
    Ok(section.parsed("listen", parse)?.map(|address| HttpSettings { address, public_metrics }))
}

fn read_login(section: &Section<'_>) -> Result<LoginSettings> {
    let default = LoginSettings::default();
    let time = |key, default| anyhow::Ok(section.duration(key, Duration::from_secs(1))?.unwrap_or(default));
    let settings = LoginSettings {
        retry_delay: section.duration("retryDelay", Duration::ZERO)?.unwrap_or(default.retry_delay),
        session_lifetime: time("sessionLifetime", default.session_lifetime)?,
        timeout: time("timeout", default.timeout)?,
        idle_timeout: time("idleTimeout", default.idle_timeout)?,
        max_idle_timeout: time("maxIdleTimeout", default.max_idle_timeout)?,
    };
    let is_cut = section.has("idleTimeout") && settings.idle_timeout > settings.max_idle_timeout;
    section.warn("idleTimeout", is_cut.then_some("it is cut down to `maxIdleTimeout`; raise that too"));
    Ok(settings)
}
