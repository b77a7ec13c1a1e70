//! Tokens that prove themselves. A scheme only reads and writes its format; time, revocation and
//! audit are the same for all.

#[cfg(feature = "jwt")]
mod anchored;
#[cfg(feature = "jwt")]
mod jwt;
#[cfg(feature = "sealed")]
mod sealed;
#[cfg(feature = "shared-key")]
mod shared_key;

use std::sync::Arc;

use rand::rngs::StdRng;

use super::rights::{Part, Terms};
use super::{Authenticator, Denial, Fields};
use crate::config::{Listeners, TokenSettings};
use crate::store::{TokenRecord, TokenState};

const LONGEST_TOKEN: usize = 8192;
const LONGEST_USER: usize = 256;

/// What a genuine token says.
#[derive(Default)]
pub(crate) struct Claims {
    /// The same for every spelling of the token.
    pub(super) id: String,
    pub(super) user: String,
    pub(super) from_ms: i64,
    /// The first moment at which it is no longer valid.
    pub(super) expires_ms: i64,
    /// It stands in for a user's password: the rights are that user's, and a session outlasts it.
    pub(super) is_users: bool,
    /// The key that it was made with, if sessions outlast it.
    pub(super) key: Vec<u8>,
    pub(super) parts: Vec<Part<Vec<String>>>,
    pub(super) terms: Terms,
    /// What a revocation list can ban it by.
    pub(super) application: Option<String>,
}

pub(crate) struct Signed {
    /// Kept to check it against new keys.
    pub(super) text: String,
    pub(super) kind: &'static str,
    pub(super) listeners: Listeners,
    pub(super) claims: Claims,
}

impl Signed {
    pub(super) fn record(&self, state: TokenState) -> TokenRecord {
        TokenRecord {
            kind: self.kind.into(),
            user: self.claims.user.clone(),
            expires_ms: self.claims.expires_ms,
            state,
        }
    }
}

pub(super) trait Scheme: Send {
    fn kind(&self) -> &'static str;
    fn listeners(&self) -> &Listeners;
    /// `None` unless the token is in this format and made with one of the keys.
    fn open(&self, token: &str) -> Option<Result<Claims, Denial>>;
    fn create(&self, fields: &mut Fields, now_ms: i64, random: &mut StdRng) -> anyhow::Result<String>;
}

#[cfg_attr(not(any(feature = "jwt", feature = "sealed", feature = "shared-key")), allow(unused))]
pub(super) fn configured(settings: &TokenSettings) -> Vec<Box<dyn Scheme>> {
    let mut schemes: Vec<Box<dyn Scheme>> = Vec::new();
    #[cfg(feature = "jwt")]
    schemes.extend(settings.jwt.clone().map(|scheme| Box::new(scheme) as _));
    #[cfg(feature = "sealed")]
    schemes.extend(settings.sealed.clone().map(|scheme| Box::new(scheme) as _));
    #[cfg(feature = "shared-key")]
    schemes.extend(settings.shared_key.clone().map(|scheme| Box::new(scheme) as _));
    schemes
}

/// Matching takes time in proportion to the path and the pattern, and no more.
#[cfg(any(feature = "jwt", feature = "sealed"))]
fn compile(pattern: &str) -> Result<regex_lite::Regex, Denial> {
    let regex = regex_lite::RegexBuilder::new(pattern).size_limit(16 * 1024).build();
    regex.map_err(|error| format!("a pattern in the token cannot be used: {error}").into())
}

impl Authenticator {
    pub(super) fn open_signed(&self, token: &str) -> Result<Arc<Signed>, Denial> {
        let mut schemes = self.schemes.iter().filter(|_| token.len() <= LONGEST_TOKEN);
        let (scheme, claims) = schemes.find_map(|scheme| Some((scheme, scheme.open(token)?))).ok_or(Denial::INVALID)?;
        let claims = claims?;
        if claims.user.len() > LONGEST_USER {
            return Err(Denial::because("the token's user name is too long"));
        }
        Ok(Arc::new(Signed { text: token.into(), kind: scheme.kind(), listeners: scheme.listeners().clone(), claims }))
    }

    /// Whether checking this text takes public-key arithmetic, which no peer may ask for without end.
    pub(crate) fn is_costly(&self, token: &str) -> bool {
        self.config.tokens.jwt.as_ref().is_some_and(|jwt| !jwt.public_keys.is_empty()) && token.split('.').count() == 3
    }
}
