//! Managing the users in the state store. Those of the configuration can only be listed.

use anyhow::{Context, Result, ensure};
use shvhub_chainpack::Value;
use shvhub_protocol::login::{HexDigest, password_hash};

use super::ledger::Key;
use super::{ADMIN_SOCKET_USER, Authenticator, Fields};
use crate::config::Config;
use crate::store::{Change, UserRecord};
use crate::text::is_unprintable;
use crate::url::parse_sha1;

fn password(fields: &mut Fields) -> Result<HexDigest> {
    let hashed = fields.take("sha1pass", "40 hexadecimal digits", |value| parse_sha1(value.as_str()?))?;
    let plain = fields.text("password")?.map(|password| password_hash(password.as_bytes()));
    let hash = hashed.xor(plain).context("give one of `password` and `sha1pass`")?;
    ensure!(hash != password_hash(b""), "the password is empty");
    Ok(hash)
}

impl Authenticator {
    fn is_default_admin(&self, name: &str) -> bool {
        self.config.has_default_admin && name == Config::DEFAULT_ADMIN
    }

    fn stored_user(&self, name: &str) -> Result<UserRecord> {
        ensure!(
            !self.config.users.contains_key(name),
            "that user is in the configuration file; change it there and reload"
        );
        self.ledger.users.get(name).cloned().context("there is no such user in the state; see `shvhub user list`")
    }

    /// Returns the user's name.
    pub(crate) fn add_user(&mut self, mut fields: Fields) -> Result<String> {
        let name = fields.required("name")?;
        let mut record = UserRecord { password_hash: password(&mut fields)?, roles: fields.names("role")? };
        fields.finish()?;
        let is_plain = name.len() <= 256 && !name.contains(|c| is_unprintable(c) || matches!(c, ':' | ';'));
        ensure!(
            is_plain && name != ADMIN_SOCKET_USER,
            "a name has at most 256 bytes, and no `:`, `;` or control character"
        );
        ensure!(self.user(&name).is_none(), "that user exists already");
        record.roles.iter().try_for_each(|role| self.config.check_role(role))?;
        record.roles.extend(record.roles.is_empty().then(|| Config::DEFAULT_ROLE.into()));
        self.ledger.put(Change::User(name.clone(), Some(record)));
        Ok(name)
    }

    /// Returns the user's name.
    pub(crate) fn set_password(&mut self, mut fields: Fields) -> Result<String> {
        let (name, password_hash) = (fields.required("name")?, password(&mut fields)?);
        fields.finish()?;
        self.ledger.put(match self.is_default_admin(&name) {
            true => Change::DefaultAdmin(Some(password_hash)),
            false => Change::User(name.clone(), Some(UserRecord { password_hash, ..self.stored_user(&name)? })),
        });
        self.drop_orphaned_sessions_of(&name);
        Ok(name)
    }

    pub(crate) fn remove_user(&mut self, name: &str) -> Result<()> {
        // A repeat of a removal that the disk has not taken.
        if !self.ledger.users.contains_key(name) && self.ledger.is_withdrawal_unsaved(&Key::User(name.into())) {
            return Ok(());
        }
        self.stored_user(name)?;
        self.ledger.withdraw(Change::User(name.into(), None));
        self.drop_orphaned_sessions_of(name);
        Ok(())
    }

    pub(crate) fn list_users(&self) -> Value {
        let mut names: Vec<_> = self.config.users.keys().chain(self.ledger.users.keys()).map(String::as_str).collect();
        names.push(Config::DEFAULT_ADMIN);
        names.sort_unstable();
        names.dedup();
        let describe = |name: &str| {
            let source = if self.config.users.contains_key(name) { "configuration" } else { "state" };
            let roles = self.user(name)?.roles.into_iter().collect();
            Some(Value::map([("name", name.into()), ("roles", roles), ("source", source.into())]))
        };
        names.into_iter().filter_map(describe).collect()
    }
}
