//! What is stored: tables of records, each under a key.

use shvhub_protocol::login::HexDigest;

pub(crate) type Sha256 = [u8; 32];

/// The new content of one key; `None` removes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    /// By the token's hash.
    Session(Sha256, Option<SessionRecord>),
    Token(String, Option<TokenRecord>),
    Enrolment(String, Option<EnrolmentRecord>),
    Device(String, Option<DeviceRecord>),
    User(String, Option<UserRecord>),
    /// The password of the user that a broker without a configuration makes.
    DefaultAdmin(Option<HexDigest>),
    Mark(Mark, i64),
}

/// Moments in Unix milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Mark {
    /// A reading of the wall clock that was believed.
    Clock,
    /// Tokens that expire by then are refused, as records of them have been dropped.
    Horizon,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct SessionRecord {
    pub(crate) user: String,
    /// A hash of the token's hash with the password's, so that a new password ends old tokens.
    pub(crate) password_check: Sha256,
    /// The ID of the shared-key token that it was given for.
    pub(crate) parent: Option<String>,
    pub(crate) expires_ms: i64,
}

/// A token that proves itself, and that the broker has made, revoked or seen expired.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct TokenRecord {
    pub(crate) kind: String,
    pub(crate) user: String,
    pub(crate) expires_ms: i64,
    pub(crate) state: TokenState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TokenState {
    Valid,
    Revoked,
    Expired,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct EnrolmentRecord {
    /// Whole, since a proof can only be checked against the token itself.
    pub(crate) token: String,
    pub(crate) roles: Vec<String>,
    /// `None` for no limit.
    pub(crate) uses_left: Option<u32>,
    pub(crate) from_ms: i64,
    pub(crate) expires_ms: i64,
    pub(crate) managed: bool,
}

/// A device that has enrolled or been approved. With no proof, credential or line it is barred.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct DeviceRecord {
    /// `None` for whatever `enrolment.role` is.
    pub(crate) roles: Option<Vec<String>>,
    pub(crate) token_id: Option<String>,
    /// It goes with its token.
    pub(crate) managed: bool,
    pub(crate) proof: Option<Sha256>,
    pub(crate) credential: Option<Sha256>,
    pub(crate) line: Option<String>,
    pub(crate) since_ms: i64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct UserRecord {
    pub(crate) password_hash: HexDigest,
    pub(crate) roles: Vec<String>,
}
