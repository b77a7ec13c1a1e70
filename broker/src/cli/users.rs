//! `user`.

use std::io::{IsTerminal, Read};

use anyhow::{Result, ensure};
use clap::Subcommand;
use shvhub_chainpack::Value;
use shvhub_protocol::login::password_hash;

use super::broker::Broker;
use super::output::{self, Output};
use crate::text;

const NODE: &str = ".broker/users";

#[derive(Subcommand)]
pub(super) enum User {
    /// Add a user; the password comes from a prompt or standard input
    Add {
        name: String,
        /// Can be repeated
        #[arg(long)]
        role: Vec<String>,
    },
    /// Change a password, which ends the user's session tokens
    Passwd { name: String },
    /// Remove a user, and end its sessions and tokens
    Remove { name: String },
    /// List the users of the configuration and of the state
    List,
}

/// Only the hash is sent.
fn ask_for_password() -> Result<(&'static str, Value)> {
    let password = if std::io::stdin().is_terminal() {
        let password = rpassword::prompt_password("Password: ")?;
        ensure!(password == rpassword::prompt_password("Again: ")?, "the passwords differ");
        password
    } else {
        let mut bytes = Vec::new();
        std::io::stdin().read_to_end(&mut bytes)?;
        text::decode(&bytes)?.lines().next().unwrap_or_default().into()
    };
    if let Some(oddity) = text::oddity_of_secret(&password) {
        output::note(&format!("warning: the password {oddity}"));
    }
    Ok(("sha1pass", String::from_utf8_lossy(&password_hash(password.as_bytes())).into_owned().into()))
}

impl User {
    pub(super) async fn run(self, broker: &mut Broker, output: Output) -> Result<()> {
        let done = match &self {
            Self::Add { role, .. } if role.is_empty() => "Added, with the role `default`; --role gives others.",
            Self::Add { .. } => "Added.",
            Self::Passwd { .. } => "The password is changed.",
            Self::Remove { .. } | Self::List => "Removed.",
        };
        let (method, param) = match self {
            Self::Add { name, role } => {
                ("add", Value::map([("name", name.into()), ("role", role.into_iter().collect()), ask_for_password()?]))
            }
            Self::Passwd { name } => ("setPassword", Value::map([("name", name.into()), ask_for_password()?])),
            Self::Remove { name } => ("remove", name.into()),
            Self::List => {
                let users = broker.call(NODE, "list", Value::Null).await?;
                return output.list(&users, &[("USER", "name"), ("ROLES", "roles"), ("FROM", "source")]);
            }
        };
        broker.call(NODE, method, param).await?;
        output::note(done);
        Ok(())
    }
}
