//! Tokens coming to an end, by revocation or by time; for every kind.

use std::sync::Arc;

use shvhub_protocol::login::ENROLMENT_ID_LENGTH;
use subtle::ConstantTimeEq;
use tracing::info;

use super::ledger::Key;
use super::schemes::Signed;
use super::{AUDIT, Authenticator, Denial, sha256, short_id};
use crate::store::{Change, DeviceRecord, Mark, Sha256, TokenRecord, TokenState};

/// What a text was found to be.
pub(super) enum Found {
    Session(Sha256),
    Enrolment(String),
    /// A device's proof or credential.
    DeviceSecret(String, Sha256),
    Signed(Arc<Signed>),
    /// The ID of a token that proves itself, and that the broker has a record of.
    Id(String),
}

impl Found {
    pub(super) fn id(&self) -> String {
        match self {
            Self::Session(hash) | Self::DeviceSecret(_, hash) => short_id(hash),
            Self::Enrolment(id) | Self::Id(id) => id.clone(),
            Self::Signed(signed) => signed.claims.id.clone(),
        }
    }
}

impl Authenticator {
    /// IDs are no secret, so they count only from an operator.
    pub(super) fn find(&self, text: &str, by_operator: bool) -> Result<Found, Denial> {
        let hash = sha256(text);
        if self.ledger.sessions.contains_key(&hash) {
            return Ok(Found::Session(hash));
        }
        if let Some(device) = self.ledger.devices_by_secret.get(&hash) {
            return Ok(Found::DeviceSecret(device.clone(), hash));
        }
        if let Some((id, record)) =
            text.get(..ENROLMENT_ID_LENGTH).and_then(|id| self.ledger.enrolments.get_key_value(id))
            && (bool::from(record.token.as_bytes().ct_eq(text.as_bytes())) || (by_operator && text == id))
        {
            return Ok(Found::Enrolment(id.clone()));
        }
        let mut start = Sha256::default();
        if by_operator && hex::decode_to_slice(text, &mut start[..8]).is_ok() {
            let is_it = |hash: &Sha256| hash[..8] == start[..8];
            let session = self.ledger.sessions.range(start..).next().map(|(hash, _)| *hash);
            let session = session.filter(is_it).map(Found::Session);
            let device = self.ledger.devices_by_secret.range(start..).next().filter(|(hash, _)| is_it(hash));
            let recorded = Some(short_id(&start)).filter(|id| self.ledger.tokens.contains_key(id)).map(Found::Id);
            let found = session.or(device.map(|(hash, id)| Found::DeviceSecret(id.clone(), *hash))).or(recorded);
            return found.ok_or(Denial::because("no recorded or logged-in token has that ID; give the token itself"));
        }
        self.open_signed(text).map(Found::Signed)
    }

    /// Returns the token's ID if this call revoked it. Only a genuine token takes room, and only once.
    pub(crate) fn revoke(&mut self, text: &str, by_operator: bool) -> Result<Option<String>, Denial> {
        let revoked = match self.find(text, by_operator) {
            Ok(found) => self.revoke_found(found, by_operator)?,
            Err(_) if !by_operator => None,
            Err(denial) => Some(self.unsaved_revocation(text).ok_or(denial)?),
        };
        self.revoked_unsaved.extend(revoked.clone());
        Ok(revoked)
    }

    /// The ID of a token that is forgotten here, and whose revocation the disk has not taken.
    fn unsaved_revocation(&self, text: &str) -> Option<String> {
        let as_id = text.get(..ENROLMENT_ID_LENGTH).unwrap_or(text);
        let spellings = [as_id.into(), as_id.to_ascii_lowercase(), short_id(&sha256(text))];
        spellings.into_iter().find(|id| self.revoked_unsaved.contains(id))
    }

    fn revoke_found(&mut self, found: Found, by_operator: bool) -> Result<Option<String>, Denial> {
        let id = found.id();
        let record = match found {
            Found::Session(hash) => {
                self.ledger.withdraw(Change::Session(hash, None));
                return Ok(Some(id));
            }
            Found::Enrolment(_) => {
                self.end_enrolment(&id);
                return Ok(Some(id));
            }
            Found::DeviceSecret(device, _) => {
                // All of them, or the one that is left would get it a new one.
                let record =
                    DeviceRecord { proof: None, credential: None, line: None, ..self.ledger.devices[&device].clone() };
                self.ledger.withdraw(Change::Device(device, Some(record)));
                return Ok(Some(id));
            }
            Found::Signed(signed) => signed.record(TokenState::Valid),
            Found::Id(_) => self.ledger.tokens[&id].clone(),
        };
        let known = self.ledger.tokens.get(&id).cloned();
        if known.is_none() && !self.make_room_for(&record.user) && !by_operator {
            return Err(Denial::open("the broker holds too many tokens to record this one (limits.tokens)"));
        }
        let record = known.unwrap_or(record);
        if record.state == TokenState::Revoked {
            return Ok(Some(id).filter(|id| by_operator && self.revoked_unsaved.contains(id)));
        }
        self.ledger.withdraw(Change::Token(id.clone(), Some(TokenRecord { state: TokenState::Revoked, ..record })));
        self.end_offspring(&id);
        Ok(Some(id))
    }

    fn end_enrolment(&mut self, id: &str) {
        self.end_offspring(id);
        self.ledger.withdraw(Change::Enrolment(id.into(), None));
    }

    fn end_offspring(&mut self, token_id: &str) {
        for key in self.ledger.offspring_of(token_id) {
            match key {
                Key::Session(hash) => self.ledger.withdraw(Change::Session(hash, None)),
                Key::Device(id) => self.ledger.withdraw(Change::Device(id, None)),
                _ => {}
            }
        }
    }

    /// Returns whether another token of this user can be recorded. A revocation cannot be forgotten
    /// to make room, so a user with few records may go beyond a total that others have used up.
    pub(super) fn make_room_for(&mut self, user: &str) -> bool {
        let limit = self.config.limits.tokens;
        let has_few = self.ledger.count_tokens_of(user) < limit.div_ceil(100);
        self.make_room() || (has_few && self.ledger.tokens.len() < 2 * limit)
    }

    /// Returns whether another token can be recorded. The horizon stands in for records that go.
    fn make_room(&mut self) -> bool {
        if self.ledger.tokens.len() < self.config.limits.tokens {
            return true;
        }
        let oldest = self.ledger.refused.first().filter(|&&(expires_ms, _)| expires_ms <= self.clock.certain_ms());
        let Some((expires_ms, id)) = oldest.cloned() else { return false };
        self.ledger.withdraw(Change::Mark(Mark::Horizon, expires_ms.max(self.ledger.mark(Mark::Horizon))));
        self.ledger.withdraw(Change::Token(id, None));
        true
    }

    /// Returns when sessions that rest on the token end.
    pub(super) fn check_signed(&mut self, signed: &Signed, is_login: bool) -> Result<i64, Denial> {
        let (claims, lists) = (&signed.claims, &self.revocation_lists);
        let state = self.ledger.tokens.get(&claims.id).map(|record| record.state);
        let is_listed = claims.application.as_ref().is_some_and(|name| lists.applications.contains(name));
        if state == Some(TokenState::Revoked) || is_listed || lists.idents.contains(&claims.id) {
            return Err(Denial::REVOKED);
        }
        if claims.is_users && !is_login {
            return self.user(&claims.user).map(|_| i64::MAX).ok_or(Denial::UNKNOWN_USER);
        }
        if !self.clock.is_set() {
            return Err(Denial::open("the broker's clock is not set, so it cannot tell whether the token has expired"));
        }
        let is_known = state == Some(TokenState::Expired) || claims.expires_ms <= self.ledger.mark(Mark::Horizon);
        if is_known || self.clock.now_ms() >= claims.expires_ms {
            if !is_known && claims.expires_ms <= self.clock.certain_ms() && self.make_room() {
                self.ledger.withdraw(Change::Token(claims.id.clone(), Some(signed.record(TokenState::Expired))));
            }
            return Err(if claims.is_users { Denial::because("the token is too old") } else { Denial::EXPIRED });
        }
        if is_login && self.clock.now_ms() < claims.from_ms { Err(Denial::NOT_YET) } else { Ok(claims.expires_ms) }
    }

    /// When the next stored token expires.
    pub(crate) fn next_expiry_ms(&self) -> i64 {
        self.ledger.expiring.first().map_or(i64::MAX, |&(expires_ms, _)| expires_ms)
    }

    /// Makes it final, so that a clock that is set back revives nothing.
    pub(super) fn record_expiries(&mut self) {
        let certain_ms = self.clock.certain_ms();
        while let Some((_, key)) =
            self.ledger.expiring.first().filter(|&&(expires_ms, _)| expires_ms <= certain_ms).cloned()
        {
            match key {
                Key::Session(hash) => self.ledger.withdraw(Change::Session(hash, None)),
                Key::Enrolment(id) => {
                    info!(target: AUDIT, token = id, managed = self.ledger.enrolments[&id].managed, "an enrolment token has expired");
                    self.end_enrolment(&id);
                }
                Key::Token(id) => {
                    let record = TokenRecord { state: TokenState::Expired, ..self.ledger.tokens[&id].clone() };
                    self.ledger.withdraw(Change::Token(id, Some(record)));
                }
                _ => return,
            }
        }
    }
}
