//! `check`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;
use rustix::process::{Gid, Uid, geteuid};
use rustix::thread::{set_thread_gid, set_thread_groups, set_thread_uid};

use super::output;
use crate::config::Config;
use crate::url::DEFAULT_LISTEN;
use crate::{server, system_users};

/// The Debian package runs the broker as this user.
const SERVICE_USER: &str = "shvhub";

#[derive(Args)]
pub(super) struct Check {
    /// The configuration
    #[arg(long, short, value_name = "FILE")]
    config: PathBuf,
    /// As root, also check that this user can read every file [default: shvhub, if there is such a user]
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
}

/// Runs `work` with the rights of another user. On Linux each thread has its own.
fn as_user<T: Send>(user: &system_users::User, work: impl FnOnce() -> T + Send) -> Result<T> {
    let groups: Vec<_> = user.groups.iter().map(|&group| Gid::from_raw(group)).collect();
    let switched = || {
        set_thread_groups(&groups)?;
        set_thread_gid(groups[0])?;
        set_thread_uid(Uid::from_raw(user.id))?;
        anyhow::Ok(work())
    };
    std::thread::scope(|scope| scope.spawn(switched).join()).ok().context("the check has failed")?
}

impl Check {
    /// What would keep the broker from starting as the service's user.
    fn problem_for_service(&self) -> Result<Option<String>> {
        let name = self.user.as_deref().unwrap_or(SERVICE_USER);
        let user = system_users::find_user(name);
        if self.user.is_some() {
            anyhow::ensure!(user.is_some(), "this system has no user `{name}`");
            anyhow::ensure!(geteuid().is_root(), "only root can check what another user can read; use sudo");
        }
        let Some(user) = user.filter(|_| geteuid().is_root()) else { return Ok(None) };

        let is_for_service = self.user.is_some() || self.config.canonicalize()?.starts_with("/etc");
        let text = crate::text::read_file(&self.config)?;
        let outcome = as_user(&user, || {
            let config = if is_for_service { Config::load(&self.config) } else { Config::parse(&text, &self.config) };
            server::check(&config?)
        })?;
        let group = crate::system_users::group_name(user.groups[0]).unwrap_or_else(|| user.groups[0].to_string());
        let advice =
            format!("give it the file with `chgrp {group} FILE && chmod 640 FILE`, and a way through its folders");
        Ok(outcome.err().map(|error| format!("as the user {name}, the broker would not start: {error:#}; {advice}")))
    }

    pub(super) fn run(self) -> Result<()> {
        let config = Config::load(&self.config)?;
        server::check(&config)?;
        for warning in config.warnings.iter().chain(&self.problem_for_service()?) {
            output::note(&format!("warning: {warning}"));
        }
        sum_up(&self.config, config)
    }
}

fn sum_up(path: &Path, config: Config) -> Result<()> {
    let list = |names: Vec<String>| if names.is_empty() { "none".into() } else { names.join(", ") };
    let listen = config.listen.map(|urls| list(urls.iter().map(|url| url.address.to_string()).collect()));
    let connect = list(config.connect.iter().map(|to| to.url.address.to_string()).collect());
    output::line(&format!("{} is valid", path.display()))?;
    output::line(&format!("  listen: {}", listen.as_deref().unwrap_or(DEFAULT_LISTEN)))?;
    if let Some(http) = &config.http {
        output::line(&format!("  http: {}", http.address))?;
    }
    output::line(&format!("  connect: {connect}"))?;
    output::line(&format!("  users: {}", list(config.users.into_keys().collect())))?;
    output::line(&format!("  roles: {}", list(config.roles.into_keys().collect())))?;
    output::line(&format!("  autosetup rules: {}", config.autosetup.len()))
}
