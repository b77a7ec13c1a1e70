//! Users, their passwords and their session tokens. Of a token only the hash is kept.

use std::sync::Arc;

use rand::RngExt;
use shvhub_protocol::login::{HexDigest, password_hash, proof};
use subtle::ConstantTimeEq;

use super::schemes::Claims;
use super::{Authenticator, Credentials, Denial, sha256};
use crate::config::Config;
use crate::store::{Change, SessionRecord, Sha256, UserRecord};

/// The nonces that a link was given and has not used up.
#[derive(Clone, Default)]
pub(crate) struct Nonces {
    pub(crate) current: Option<String>,
    pub(crate) before_reset: Option<String>,
}

/// The password that a login was checked against.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Password {
    hash: HexDigest,
    /// A user in the configuration is another than the one of the same name in the state.
    is_configured: bool,
}

/// Ties a session token to the user's password, and to the shared key that it was given for, if any.
fn password_check(token_hash: &Sha256, user: &UserRecord, shared_key: &[u8]) -> Sha256 {
    sha256([&token_hash[..], &user.password_hash, shared_key].concat())
}

impl Authenticator {
    pub(super) fn password_of(&self, name: &str) -> Result<Password, Denial> {
        let hash = self.user(name).ok_or(Denial::UNKNOWN_USER)?.password_hash;
        Ok(Password { hash, is_configured: self.config.users.contains_key(name) })
    }

    /// A session outlasts a new password, but gets nothing of another user with the same name.
    pub(super) fn check_same_user(&self, name: &str, shown: Password) -> Result<(), Denial> {
        let present = self.password_of(name)?;
        if shown.is_configured == present.is_configured || shown.hash == present.hash {
            return Ok(());
        }
        Err(Denial::because("another user has taken its user's name"))
    }

    pub(super) fn check_same_password(&self, name: &str, shown: Password) -> Result<(), Denial> {
        if self.password_of(name)?.hash == shown.hash {
            Ok(())
        } else {
            Err(Denial::because("the password has changed"))
        }
    }

    fn shared_keys(&self) -> &[Vec<u8>] {
        self.config.tokens.shared_key.as_ref().map_or(&[], |settings| &settings.keys)
    }

    /// The configuration's, or else the store's.
    pub(super) fn user(&self, name: &str) -> Option<UserRecord> {
        if let Some(user) = self.config.users.get(name) {
            return Some(UserRecord { password_hash: user.password_hash, roles: user.roles.clone() });
        }
        match self.ledger.default_admin.filter(|_| self.config.has_default_admin && name == Config::DEFAULT_ADMIN) {
            Some(password_hash) => Some(UserRecord { password_hash, roles: vec![Config::DEFAULT_ADMIN.into()] }),
            None => self.ledger.users.get(name).cloned(),
        }
    }

    /// An unknown user costs the same work as a known one, so timing does not tell them apart.
    fn check_password(
        &self,
        name: &str,
        sent: &[u8],
        expected: impl Fn(&HexDigest) -> HexDigest,
    ) -> Result<Arc<str>, Denial> {
        let stored = self.user(name).map(|user| user.password_hash);
        let matches = bool::from(expected(&stored.unwrap_or([0; 40])).ct_eq(sent));
        stored.ok_or(Denial::UNKNOWN_USER)?;
        if matches { Ok(name.into()) } else { Err(Denial::because("wrong password")) }
    }

    /// Whether the password is empty, and that is not the user's real one.
    pub(super) fn is_stand_in_for_none(&self, credentials: &Credentials<'_>, nonces: &Nonces) -> bool {
        let empty = password_hash(b"");
        let is_empty = match (credentials, &nonces.current) {
            (Credentials::Plain { password, .. }, _) => password.is_empty(),
            (Credentials::Sha1 { proof: sent, .. }, Some(nonce)) => proof(nonce.as_bytes(), &empty) == **sent,
            _ => false,
        };
        is_empty && credentials.user().and_then(|name| self.user(name)).is_none_or(|user| user.password_hash != empty)
    }

    pub(super) fn check_plain(&self, user: &str, password: &[u8]) -> Result<Arc<str>, Denial> {
        self.check_password(user, &password_hash(password), |hash| *hash)
    }

    pub(super) fn check_sha1(&self, user: &str, sent: &[u8], nonces: &Nonces) -> Result<Arc<str>, Denial> {
        let check = |nonce: &String| {
            self.check_password(user, &sent.to_ascii_lowercase(), |hash| proof(nonce.as_bytes(), hash))
        };
        check(nonces.current.as_ref().ok_or(Denial::open("a SHA1 login needs `hello` first"))?).map_err(|denial| {
            // The answer to an earlier `hello` was still on the wire when the device started over.
            let is_stale = nonces.before_reset.iter().any(|old| check(old).is_ok());
            if is_stale { Denial::open("the nonce is from before the reset; start again with `hello`") } else { denial }
        })
    }

    pub(super) fn check_session(&self, hash: &Sha256) -> Result<&SessionRecord, Denial> {
        let record =
            self.ledger.sessions.get(hash).ok_or(Denial::because("the token has been revoked or has expired"))?;
        let user = self.user(&record.user).ok_or(Denial::because("the token's user is gone"))?;
        let is_tied_to = |key: &[u8]| password_check(hash, &user, key) == record.password_check;
        match record.parent {
            None if !is_tied_to(&[]) => Err(Denial::because("the token's user has a new password")),
            Some(_) if !self.shared_keys().iter().any(|key| is_tied_to(key)) => {
                Err(Denial::because("the token's user has a new password, or its shared key is gone"))
            }
            _ => Ok(record),
        }
    }

    /// The first release did not note which shared key a session token was given for. The oldest key
    /// is the next to be replaced, so no such token outlasts its real one.
    pub(super) fn tie_old_sessions_to_a_key(&mut self) {
        let Some(key) = self.shared_keys().last() else { return };
        let mut changes = Vec::new();
        for (hash, record) in self.ledger.sessions.iter().filter(|(_, record)| record.parent.is_some()) {
            if let Some(user) =
                self.user(&record.user).filter(|user| password_check(hash, user, &[]) == record.password_check)
            {
                let tied = SessionRecord { password_check: password_check(hash, &user, key), ..record.clone() };
                changes.push(Change::Session(*hash, Some(tied)));
            }
        }
        changes.into_iter().for_each(|change| self.ledger.withdraw(change));
    }

    /// A session token that was given under a stepped clock lasts as long as it should have,
    /// whatever the clock does next.
    pub(super) fn follow_clock(&mut self) {
        for (hash, expires_at) in &self.issued_in_doubt {
            if let Some(record) = self.ledger.sessions.get(hash).cloned() {
                let moved = SessionRecord { expires_ms: self.clock.ms_at(*expires_at), ..record };
                self.ledger.amend(Change::Session(*hash, Some(moved)));
            }
        }
    }

    /// So that they stay gone if the user comes back with the same password.
    pub(crate) fn drop_orphaned_sessions(&mut self) {
        self.drop_orphans(self.ledger.sessions.keys().copied().collect());
    }

    pub(super) fn drop_orphaned_sessions_of(&mut self, user: &str) {
        let held = self.ledger.sessions_by_user.get(user).into_iter().flatten();
        self.drop_orphans(held.map(|&(_, hash)| hash).collect());
    }

    fn drop_orphans(&mut self, mut orphans: Vec<Sha256>) {
        orphans.retain(|hash| self.check_session(hash).is_err());
        orphans.into_iter().for_each(|hash| self.ledger.withdraw(Change::Session(hash, None)));
    }

    pub(crate) fn is_session_token(&self, token: &str) -> bool {
        self.ledger.sessions.contains_key(&sha256(token))
    }

    /// Past the limit, the user's oldest token goes.
    pub(super) fn issue_session(&mut self, name: &str, parent: Option<&Claims>) -> Result<String, Denial> {
        let user = self.user(name).ok_or(Denial::UNKNOWN_USER)?;
        let held =
            self.ledger.sessions_by_user.get(name).filter(|held| held.len() >= self.config.limits.session_tokens);
        if let Some(&(_, oldest)) = held.and_then(|held| held.first()) {
            self.ledger.put(Change::Session(oldest, None));
        }
        let token = hex::encode(self.random.random::<[u8; 24]>());
        let (hash, expires_ms) =
            (sha256(&token), self.clock.now_ms() + self.config.login.session_lifetime.as_millis() as i64);
        let password_check = password_check(&hash, &user, parent.map_or(&[], |claims| &claims.key));
        let parent = parent.map(|claims| claims.id.clone());
        let record = SessionRecord { user: name.into(), password_check, parent, expires_ms };
        if self.clock.doubted_ms() != 0 {
            if self.issued_in_doubt.len() > 2 * self.ledger.sessions.len() {
                self.issued_in_doubt.retain(|(hash, _)| self.ledger.sessions.contains_key(hash));
            }
            self.issued_in_doubt.push((hash, self.clock.read_at() + self.config.login.session_lifetime));
        }
        self.ledger.put(Change::Session(hash, Some(record)));
        Ok(token)
    }
}
