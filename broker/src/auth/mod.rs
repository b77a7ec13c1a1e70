//! Who a peer is, what it may do, and where it is mounted.

mod catalogue;
mod clock;
mod denial;
mod devices;
mod explanation;
mod fields;
mod grant;
mod ledger;
mod placement;
mod request;
mod revocation;
mod rights;
mod schemes;
mod stored_users;
mod throttle;
mod users;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use rand::rngs::StdRng;
use sha2::Digest;
use shvhub_chainpack::Value;

use self::clock::Clock;
pub(crate) use self::clock::Now;
pub(crate) use self::denial::Denial;
pub(crate) use self::fields::Fields;
pub(crate) use self::grant::{Basis, Grant};
use self::ledger::Ledger;
pub(crate) use self::ledger::RecordId;
pub(crate) use self::placement::Placement;
pub(crate) use self::request::{Credentials, LoginRequest};
pub(crate) use self::rights::Rights;
use self::rights::Rules;
use self::schemes::Scheme;
pub(crate) use self::throttle::Throttle;
pub(crate) use self::users::Nonces;
use crate::config::{Config, RevocationLists};
use crate::store::{Change, Mark, Sha256};

pub(crate) const ADMIN_SOCKET_USER: &str = "admin-socket";
/// The `tracing` target of logins, refusals and administrative changes.
pub(crate) const AUDIT: &str = "audit";

const STALE_MARK_MS: i64 = 45 * 24 * 3_600_000;

/// What a listener asks of its peers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Admission {
    Credentials,
    /// No credentials; these roles.
    Anonymous(Vec<String>),
    /// No credentials and every right: the file mode of the admin socket is the check.
    Administrator,
}

/// Where a peer comes in.
#[derive(Clone, Copy)]
pub(crate) struct Entrance<'a> {
    pub(crate) admission: &'a Admission,
    /// What the configuration calls the listener.
    pub(crate) label: &'a str,
    /// The serial line, or the place on a bus.
    pub(crate) line: Option<&'a str>,
    /// The name in a client certificate that TLS has verified.
    pub(crate) certified: Option<&'a str>,
}

/// What a login that is about to succeed has changed.
#[derive(Default)]
pub(crate) struct Settlement {
    /// For the answer.
    pub(crate) token: Option<String>,
    /// The answer waits for the disk.
    pub(crate) waits: bool,
    /// And the login fails if the disk does.
    pub(crate) depends_on_disk: bool,
}

pub(crate) struct Authenticator {
    config: Arc<Config>,
    by_roles: HashMap<Vec<String>, (Arc<Rules>, Arc<Rights>)>,
    schemes: Vec<Box<dyn Scheme>>,
    clock: Clock,
    /// The session tokens that were given while a step of the clock was in doubt, with their ends.
    issued_in_doubt: Vec<(Sha256, Instant)>,
    /// The IDs of the tokens whose revocation is not known to be on the disk.
    revoked_unsaved: HashSet<String>,
    pub(crate) ledger: Ledger,
    pub(crate) revocation_lists: RevocationLists,
    pub(crate) throttle: Throttle,
    pub(crate) random: StdRng,
}

fn sha256(bytes: impl AsRef<[u8]>) -> Sha256 {
    sha2::Sha256::digest(bytes).into()
}

/// Names a token without giving it away.
fn short_id(hash: &Sha256) -> String {
    hex::encode(&hash[..8])
}

impl Authenticator {
    pub(crate) fn new(config: Arc<Config>, stored: Vec<Change>, random: StdRng, now: Now) -> Self {
        let ledger = Ledger::new(stored);
        let mut authenticator = Self {
            config: config.clone(),
            by_roles: HashMap::new(),
            schemes: Vec::new(),
            clock: Clock::new(ledger.mark(Mark::Clock), now),
            issued_in_doubt: Vec::new(),
            revoked_unsaved: HashSet::new(),
            ledger,
            revocation_lists: RevocationLists::default(),
            throttle: Throttle::default(),
            random,
        };
        authenticator.configure(config);
        authenticator.tie_old_sessions_to_a_key();
        // A start without a configuration knows none of its users, which does not mean that they are gone.
        if !authenticator.config.has_default_admin {
            authenticator.drop_orphaned_sessions();
        }
        authenticator
    }

    pub(crate) fn configure(&mut self, config: Arc<Config>) {
        self.schemes = schemes::configured(&config.tokens);
        self.revocation_lists =
            config.tokens.sealed.as_ref().map(|sealed| sealed.revocations.clone()).unwrap_or_default();
        self.by_roles.clear();
        self.config = config;
    }

    /// Call this before anything that depends on the time. Returns the time that tokens are judged by.
    pub(crate) fn observe(&mut self, now: Now) -> i64 {
        if self.clock.observe(now) {
            self.follow_clock();
        }
        if self.clock.doubted_ms() == 0 {
            self.issued_in_doubt.clear();
        }
        self.record_expiries();
        // This is the time to go by after a start with a clock that is not set.
        let stored = self.ledger.mark(Mark::Clock);
        if stored != 0 && self.clock.believed_ms() - stored > STALE_MARK_MS {
            self.ledger.withdraw(Change::Mark(Mark::Clock, self.clock.believed_ms()));
        }
        self.clock.now_ms()
    }

    /// What has to be written. The time goes with it, as it is seldom worth a write of its own.
    pub(crate) fn take_batch(&mut self) -> Vec<Change> {
        if self.ledger.has_news() || self.ledger.has_unsaved_withdrawals() {
            self.ledger.put(Change::Mark(Mark::Clock, self.clock.believed_ms()));
        }
        self.ledger.take_batch()
    }

    /// The outcome of the last batch.
    pub(crate) fn saved(&mut self, has_succeeded: bool) {
        self.ledger.saved(has_succeeded);
        if !self.revoked_unsaved.is_empty() && !self.ledger.has_unsaved_withdrawals() {
            self.revoked_unsaved.clear();
        }
    }

    pub(crate) fn workflows(&self, label: &str) -> Value {
        let enrols = !self.ledger.enrolments.is_empty() && self.config.enrolment.listeners.include(label);
        let schemes = self.schemes.iter().filter(|scheme| scheme.listeners().include(label));
        let kinds = enrols.then_some("enrol").into_iter().chain(schemes.map(|scheme| scheme.kind()));
        let standard = ["PLAIN", "SHA1", "TOKEN"].map(Value::from);
        standard.into_iter().chain(kinds.map(|kind| Value::map([("type", kind.into())]))).collect()
    }

    pub(crate) fn verify(
        &mut self,
        entrance: Entrance<'_>,
        login: &LoginRequest<'_>,
        nonces: &Nonces,
    ) -> Result<Grant, Denial> {
        // Many clients cannot leave credentials out, so those for the same user are not looked at.
        let is_meant = |&name: &&str| {
            login.credentials.user().map_or(matches!(login.credentials, Credentials::None), |user| user == name)
        };
        let certified = entrance.certified.filter(is_meant).filter(|name| self.user(name).is_some());
        // Where none are needed, credentials are not looked at: many clients cannot leave them out,
        // and checking them with no penalty for a miss would let passwords be guessed at speed.
        let (user, basis) = match (entrance.admission, &login.credentials) {
            (Admission::Anonymous(_), _) => ("anonymous".into(), Basis::Listener),
            (Admission::Administrator, _) => (ADMIN_SOCKET_USER.into(), Basis::Listener),
            _ if let Some(name) = certified => (name.into(), Basis::Certificate),
            (_, Credentials::None) => self.identify_without_credentials(login.device_id, entrance)?,
            // pySHV cannot leave credentials out. It sends the name of its system's user, and an empty password.
            (_, credentials)
                if self.is_stand_in_for_none(credentials, nonces)
                    && let Ok(identity) = self.identify_without_credentials(login.device_id, entrance) =>
            {
                identity
            }
            (_, Credentials::Plain { user, password }) => {
                (self.check_plain(user, password)?, Basis::Password(self.password_of(user)?))
            }
            (_, Credentials::Sha1 { user, proof }) => {
                (self.check_sha1(user, proof, nonces)?, Basis::Password(self.password_of(user)?))
            }
            (_, Credentials::Token(token)) => self.identify_token(token, login.device_id, entrance)?,
        };
        self.grant(user, basis, entrance)
    }

    /// For the other side of a connection that this broker has made.
    pub(crate) fn grant_roles(&mut self, user: &str, roles: Vec<String>) -> Grant {
        Grant { user: devices::user_name(user).into(), rights: self.of_roles(roles).1, basis: Basis::Connect }
    }

    fn identify_token(
        &mut self,
        token: &str,
        device_id: Option<&str>,
        entrance: Entrance<'_>,
    ) -> Result<(Arc<str>, Basis), Denial> {
        let hash = sha256(token);
        if let Some(session) = self.ledger.sessions.get(&hash) {
            return Ok((session.user.as_str().into(), Basis::Session(hash)));
        }
        if let Some(outcome) = self.identify_device(token, hash, device_id, entrance) {
            return outcome;
        }
        if crate::text::bare_token(token) != token {
            return Err(Denial::because("the token has white space or quotes around it"));
        }
        let signed = self.open_signed(token)?;
        self.check_signed(&signed, true)?;
        Ok((signed.claims.user.as_str().into(), Basis::Signed(signed)))
    }

    /// Makes the changes that a login needs, once nothing else stands in its way.
    pub(crate) fn settle(
        &mut self,
        grant: &mut Grant,
        device_id: Option<&str>,
        wants_session: bool,
    ) -> Result<Settlement, Denial> {
        self.standing(grant)?;
        let parent = match &grant.basis {
            Basis::Signed(signed) if signed.claims.is_users => Some(&signed.claims),
            _ => None,
        };
        if wants_session && (parent.is_some() || matches!(grant.basis, Basis::Password(_))) {
            return Ok(Settlement {
                token: Some(self.issue_session(&grant.user, parent)?),
                waits: true,
                depends_on_disk: true,
            });
        }
        self.settle_device(&mut grant.basis, device_id, wants_session)
    }
}
