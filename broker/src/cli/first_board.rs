//! `serve PORT...`: boards on the named ports get in with no configuration and no credentials.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::advice::{self, Program};
use super::output;
use crate::config::{Autosetup, Config, MountTemplate, Role};
use crate::url::{Address, ListenUrl};

/// The role of those boards. It grants nothing.
const ROLE: &str = "served-port";
const MOUNT_POINT: &str = "devices/%d";

/// `text` is a port's path, or a `serial:` or `rs485:` URL.
pub(super) fn parse_port(text: &str) -> Result<ListenUrl> {
    let url = ListenUrl::parse(&as_url(text), Path::new(""))?;
    ensure!(
        matches!(url.address, Address::Serial(..) | Address::Rs485(..)),
        "{} is no serial port, and only those are served without credentials; give other URLs with --listen",
        url.address
    );
    ensure!(url.anonymous_roles.is_none(), "these ports give no rights; for `anonymousRole` use --listen");
    Ok(ListenUrl { anonymous_roles: Some(vec![ROLE.into()]), ..url })
}

/// A path under `by-path` holds colons, so only a plain word before the first one is a scheme.
fn as_url(text: &str) -> String {
    let has_scheme = text.split_once(':').is_some_and(|(word, _)| word.chars().all(|c| c.is_ascii_alphanumeric()));
    if has_scheme { text.into() } else { format!("serial:{text}") }
}

pub(super) fn add_to(config: &mut Config, ports: &[String]) -> Result<()> {
    ensure!(!config.roles.contains_key(ROLE), "serving a port needs the role name `{ROLE}` for itself");
    config.roles.insert(ROLE.into(), Role::default());
    let rule = Autosetup {
        roles: vec![ROLE.into()],
        device_ids: Vec::new(),
        mount_point: MountTemplate::parse(MOUNT_POINT).ok(),
        subscriptions: Vec::new(),
    };
    config.autosetup.insert(0, rule);
    for port in ports {
        let url = parse_port(port).context("cannot serve that port")?;
        config.listen.get_or_insert_default().push(url);
    }
    Ok(())
}

/// `has_default_admin` says that there is no configuration file to hold the users.
pub(super) fn print_advice(
    ports: &[String],
    addresses: &[Address],
    program: &Program,
    has_default_admin: bool,
) -> Result<()> {
    let names = ports.iter().map(|port| Ok(parse_port(port)?.address.to_string())).collect::<Result<Vec<_>>>()?;
    let mut text = format!(
        "
No credentials are asked for on {}.
Whatever is plugged in there is mounted at devices/ID, by its device ID, and gets no further rights.
In another terminal, try:

  {program} tree
  {program} lines    # says why a board does not appear
",
        names.join(", ")
    );
    if let Some(console) = advice::console(addresses) {
        text += &format!("\nThe web console is at {console}\n");
        if has_default_admin {
            text += &format!("Sign in as admin. If its password is lost, run: {program} user passwd admin\n");
        }
    }
    text.lines().chain(["Press Ctrl-C to stop."]).try_for_each(output::line)
}
