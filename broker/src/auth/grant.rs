//! What every kind of login comes to, and whether it still holds.

use std::sync::Arc;

use super::ledger::{Key, RecordId};
use super::rights::{Part, Rights, Rules, Source};
use super::schemes::Signed;
use super::users::Password;
use super::{ADMIN_SOCKET_USER, Admission, Authenticator, Denial, Entrance};
use crate::config::{Role, UnknownDevices};
use crate::store::Sha256;

#[derive(Clone)]
pub(crate) struct Grant {
    pub(crate) user: Arc<str>,
    pub(crate) rights: Arc<Rights>,
    pub(crate) basis: Basis,
}

/// What a grant rests on.
#[derive(Clone)]
pub(crate) enum Basis {
    /// The peer is on a listener that needs no credentials.
    Listener,
    Password(Password),
    Certificate,
    /// A `[[connect]]` entry.
    Connect,
    /// A part of this program, with these roles or else with every right.
    Service(Option<Vec<String>>),
    Session(Sha256),
    Signed(Arc<Signed>),
    /// A good proof for the enrolment token with this ID, from a device that is not recorded yet.
    Enrolling {
        token_id: Arc<str>,
        proof: Sha256,
    },
    /// A recorded device, with the hash of the proof or credential that it showed, unless its line sufficed.
    Device {
        id: Arc<str>,
        secret: Option<Sha256>,
    },
    /// Let in by `unknownDevices = "allow"`.
    Allowed,
    /// With the hash of the credential that approval would make good.
    Quarantined(Option<Sha256>),
    /// For this connection only.
    Approved,
}

impl Grant {
    /// For the audit log.
    pub(crate) fn method(&self) -> &'static str {
        match &self.basis {
            Basis::Listener => "listener",
            Basis::Password(_) => "password",
            Basis::Certificate => "certificate",
            Basis::Connect => "connect",
            Basis::Service(_) => "service",
            Basis::Session(_) => "session",
            Basis::Signed(signed) => signed.kind,
            Basis::Enrolling { .. } | Basis::Device { .. } => "device",
            Basis::Allowed => "allowed",
            Basis::Quarantined(_) => "quarantine",
            Basis::Approved => "approved",
        }
    }

    /// What `token revoke` takes.
    pub(crate) fn token_id(&self) -> Option<String> {
        match &self.basis {
            Basis::Session(hash) => Some(super::short_id(hash)),
            Basis::Signed(signed) => Some(signed.claims.id.clone()),
            _ => None,
        }
    }

    /// The token that proves itself, if the grant rests on one.
    pub(crate) fn signed_token(&self) -> Option<&str> {
        if let Basis::Signed(signed) = &self.basis { Some(&signed.text) } else { None }
    }

    /// Until the configuration changes, only a change of these records or its expiry can end the grant.
    pub(crate) fn records(&self) -> impl Iterator<Item = RecordId> + use<> {
        let user = || Key::User(self.user.to_string());
        let keys = match &self.basis {
            Basis::Password(_) | Basis::Certificate => [Some(user()), None],
            Basis::Session(hash) => [Some(Key::Session(*hash)), Some(user())],
            Basis::Signed(signed) => [Some(Key::Token(signed.claims.id.clone())), signed.claims.is_users.then(user)],
            Basis::Enrolling { token_id, .. } => [Some(Key::Enrolment(token_id.to_string())), None],
            Basis::Device { id, .. } => [Some(Key::Device(id.to_string())), None],
            Basis::Listener | Basis::Connect | Basis::Allowed | Basis::Quarantined(_) | Basis::Approved => [None, None],
            Basis::Service(_) => [None, None],
        };
        keys.into_iter().flatten().map(|key| RecordId::of(&key))
    }

    pub(crate) fn awaits_approval_of(&self, credential: &str) -> bool {
        // The length first, so that a long text is not hashed for every waiting device.
        matches!(self.basis, Basis::Quarantined(Some(hash)) if credential.len() < 64 && hash == super::sha256(credential))
    }

    #[cfg(test)]
    pub(crate) fn without_rights(user: &str) -> Self {
        Self {
            user: user.into(),
            rights: Arc::new(Rights::new(Vec::new(), Default::default())),
            basis: Basis::Listener,
        }
    }

    /// The grant for work that goes on after its user has signed out, which revokes the session token.
    pub(crate) fn outlasting_sign_out(&self) -> Self {
        match self.basis {
            // A certificate's grant rests on nothing but its user.
            Basis::Session(_) => Self { basis: Basis::Certificate, ..self.clone() },
            _ => self.clone(),
        }
    }

    /// Whether anybody could have got it, under any name.
    pub(crate) fn is_unproven(&self) -> bool {
        matches!(self.basis, Basis::Quarantined(_) | Basis::Allowed)
    }

    pub(crate) fn is_service(&self) -> bool {
        matches!(self.basis, Basis::Service(_))
    }

    pub(crate) fn is_quarantined(&self) -> bool {
        matches!(self.basis, Basis::Quarantined(_))
    }
}

fn every_right() -> Arc<Rights> {
    let rules = Rules::new(vec!["admin".into()], [&Role::administrator()]);
    Arc::new(Rights::of(Arc::new(rules)))
}

impl Authenticator {
    /// Whether what the grant rests on is still there. Returns when that ends by itself.
    pub(crate) fn standing(&mut self, grant: &Grant) -> Result<i64, Denial> {
        let expires_ms = match &grant.basis {
            Basis::Password(_) | Basis::Certificate => {
                self.user(&grant.user).map(|_| i64::MAX).ok_or(Denial::UNKNOWN_USER)?
            }
            Basis::Session(hash) => self.check_session(hash)?.expires_ms,
            Basis::Signed(signed) => return self.check_signed(signed, false),
            Basis::Enrolling { token_id, .. } => {
                self.ledger.enrolments.get(&**token_id).ok_or(Denial::REVOKED)?.expires_ms
            }
            Basis::Device { id, secret } => self.check_device(id, secret.as_ref())?,
            Basis::Listener | Basis::Connect | Basis::Allowed | Basis::Quarantined(_) | Basis::Approved => i64::MAX,
            Basis::Service(_) => i64::MAX,
        };
        if self.clock.now_ms() < expires_ms { Ok(expires_ms) } else { Err(Denial::EXPIRED) }
    }

    /// The same for a login that is not complete, and so also ends with a new password.
    pub(crate) fn standing_of_login(&mut self, grant: &Grant) -> Result<i64, Denial> {
        if let Basis::Password(shown) = grant.basis {
            self.check_same_password(&grant.user, shown)?;
        }
        self.standing(grant)
    }

    /// The grant as the present configuration gives it.
    pub(crate) fn renew(&mut self, grant: &Grant, entrance: Entrance<'_>) -> Result<Grant, Denial> {
        if let Basis::Password(shown) = grant.basis {
            self.check_same_user(&grant.user, shown)?;
        }
        let basis = match &grant.basis {
            Basis::Signed(signed) => Basis::Signed(self.open_signed(&signed.text)?),
            Basis::Connect => return Ok(self.grant_roles(&grant.user, grant.rights.roles.clone())),
            Basis::Service(roles) => return Ok(self.grant_service(&grant.user, roles.clone())),
            other => other.clone(),
        };
        self.grant(grant.user.clone(), basis, entrance)
    }

    pub(crate) fn grant_service(&mut self, name: &str, roles: Option<Vec<String>>) -> Grant {
        let rights = roles.clone().map_or_else(every_right, |roles| self.of_roles(roles).1);
        Grant { user: name.into(), rights, basis: Basis::Service(roles) }
    }

    pub(super) fn grant(&mut self, user: Arc<str>, basis: Basis, entrance: Entrance<'_>) -> Result<Grant, Denial> {
        let config = self.config.clone();
        let (listeners, mode) = match &basis {
            Basis::Session(hash) if self.check_session(hash)?.parent.is_some() => {
                (Some(&config.tokens.shared_key.as_ref().ok_or(Denial::INVALID)?.listeners), None)
            }
            Basis::Listener | Basis::Password(_) | Basis::Certificate | Basis::Session(_) => (None, None),
            Basis::Signed(signed) => (Some(&signed.listeners), None),
            Basis::Allowed => (Some(&config.enrolment.listeners), Some(UnknownDevices::Allow)),
            Basis::Quarantined(_) => (Some(&config.enrolment.listeners), Some(UnknownDevices::Quarantine)),
            _ => (Some(&config.enrolment.listeners), None),
        };
        if listeners.is_some_and(|listeners| !listeners.include(entrance.label)) {
            return Err(Denial::because("that kind of login is not allowed on this listener"));
        }
        if mode.is_some_and(|mode| mode != config.enrolment.unknown_devices) {
            return Err(Denial::NO_CREDENTIALS);
        }
        let rights = self.rights(&user, &basis, entrance.admission)?;
        let grant = Grant { user, rights, basis };
        self.standing(&grant).map(|_| grant)
    }

    pub(super) fn rights(&mut self, user: &str, basis: &Basis, admission: &Admission) -> Result<Arc<Rights>, Denial> {
        let roles = match (basis, admission) {
            (Basis::Listener, Admission::Anonymous(roles)) => Some(roles.clone()),
            (Basis::Listener, _) => return (user == ADMIN_SOCKET_USER).then(every_right).ok_or(Denial::NO_CREDENTIALS),
            (Basis::Signed(signed), _) if !signed.claims.is_users => {
                let parts = signed.claims.parts.iter().map(|part| self.resolve(part)).collect();
                return Ok(Arc::new(Rights::new(parts, signed.claims.terms.clone())));
            }
            (Basis::Password(_) | Basis::Certificate | Basis::Session(_) | Basis::Signed(_), _) => {
                Some(self.user(user).ok_or(Denial::UNKNOWN_USER)?.roles)
            }
            (Basis::Quarantined(_), _) => {
                return Ok(Arc::new(Rights::quarantined(self.config.limits.login_message_size)));
            }
            (Basis::Enrolling { token_id, .. }, _) => {
                self.ledger.enrolments.get(&**token_id).map(|token| token.roles.clone())
            }
            (Basis::Device { id, .. }, _) => self.ledger.devices.get(&**id).and_then(|device| device.roles.clone()),
            (Basis::Allowed | Basis::Approved | Basis::Connect | Basis::Service(_), _) => None,
        };
        Ok(self.of_roles(roles.unwrap_or_else(|| self.config.enrolment.roles.clone())).1)
    }

    fn resolve(&mut self, part: &Part<Vec<String>>) -> Part {
        let source = match &part.source {
            Source::Roles(roles) => Source::Roles(self.of_roles(roles.clone()).0),
            Source::Level(level) => Source::Level(*level),
        };
        Part { source, scope: part.scope.clone() }
    }

    /// Shared by everyone with the same roles.
    pub(super) fn of_roles(&mut self, roles: Vec<String>) -> (Arc<Rules>, Arc<Rights>) {
        let build = |roles: &Vec<String>| {
            let rules =
                Arc::new(Rules::new(roles.clone(), roles.iter().filter_map(|name| self.config.roles.get(name))));
            (rules.clone(), Arc::new(Rights::of(rules)))
        };
        self.by_roles.entry(roles).or_insert_with_key(build).clone()
    }
}
