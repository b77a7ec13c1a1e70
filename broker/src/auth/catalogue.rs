//! Tokens and devices as an operator sees them: creating, listing and inspecting.

use anyhow::{Context, Result, anyhow, ensure};
use rand::distr::{Alphanumeric, SampleString};
use shvhub_chainpack::{DateTime, Value};
use shvhub_protocol::login::ENROLMENT_ID_LENGTH;

use super::revocation::Found;
use super::rights::{Mounting, Part, Rights, Source};
use super::{Admission, Authenticator, Basis, Denial, Fields, short_id};
use crate::store::{Change, DeviceRecord, EnrolmentRecord, SessionRecord, TokenRecord, TokenState};

type Facts = Vec<(&'static str, Value)>;

/// Null for never.
fn time(unix_millis: i64) -> Value {
    const YEAR_10_000: i64 = 253_402_300_800_000;
    DateTime::from_unix_millis(unix_millis).filter(|_| (0..YEAR_10_000).contains(&unix_millis)).into()
}

fn names(names: &[String]) -> Value {
    names.iter().map(String::as_str).collect()
}

fn session_facts(record: &SessionRecord) -> Facts {
    vec![("kind", "session".into()), ("user", record.user.as_str().into()), ("expires", time(record.expires_ms))]
}

fn token_facts(record: &TokenRecord) -> Facts {
    vec![
        ("kind", record.kind.as_str().into()),
        ("user", record.user.as_str().into()),
        ("expires", time(record.expires_ms)),
    ]
}

fn enrolment_facts(record: &EnrolmentRecord) -> Facts {
    vec![
        ("kind", "enrol".into()),
        ("roles", names(&record.roles)),
        ("usesLeft", record.uses_left.map(i64::from).into()),
        ("validFrom", time(record.from_ms)),
        ("expires", time(record.expires_ms)),
        ("managed", record.managed.into()),
    ]
}

fn rights_facts(rights: &Rights) -> Facts {
    let describe = |part: &Part| {
        let place = part.scope.as_ref().map_or("everywhere", |scope| &scope.description);
        match &part.source {
            Source::Roles(rules) => format!("the roles {} {place}", rules.roles.join(", ")),
            Source::Level(level) => format!("{} {place}", level.round_down().map_or("", |(_, name)| name)),
        }
    };
    let mount_point = if let Mounting::At(path) = &rights.terms.mounting { Some(path.as_str()) } else { None };
    vec![
        ("roles", names(&rights.roles)),
        ("grants", rights.parts.iter().map(describe).collect()),
        ("atMost", rights.terms.ceiling.round_down().map(|(_, name)| name).into()),
        ("mountPoint", mount_point.into()),
    ]
}

fn describe(id: String, facts: Facts, verdict: Result<(), Denial>) -> Value {
    let verdict =
        [("valid", verdict.is_ok().into()), ("problem", verdict.err().map(|denial| denial.to_string()).into())];
    Value::map(facts.into_iter().chain(verdict).chain([("id", id.into())]))
}

fn sorted_by(fields: [&str; 2], mut rows: Vec<Value>) -> Value {
    fn key<'a>(row: &'a Value, fields: [&str; 2]) -> [Option<&'a str>; 2] {
        fields.map(|name| row.field(name)?.as_str())
    }
    rows.sort_unstable_by(|a, b| key(a, fields).cmp(&key(b, fields)));
    Value::List(rows)
}

fn verdict_of(state: TokenState) -> Result<(), Denial> {
    match state {
        TokenState::Valid => Ok(()),
        TokenState::Revoked => Err(Denial::REVOKED),
        TokenState::Expired => Err(Denial::EXPIRED),
    }
}

impl Authenticator {
    /// Returns the new token's ID and the token.
    pub(crate) fn create_token(&mut self, mut fields: Fields) -> Result<(String, String)> {
        let kind = fields.required("kind")?;
        if kind == "enrol" {
            return self.create_enrolment(fields);
        }
        ensure!(["jwt", "sealed", "shared-key"].contains(&kind.as_str()), "`kind` is enrol, jwt, sealed or shared-key");
        let scheme = self.schemes.iter().find(|scheme| scheme.kind() == kind);
        let scheme = scheme.with_context(|| format!("{kind} tokens are off; configure their keys under [tokens]"))?;
        let token = scheme.create(&mut fields, self.clock.now_ms(), &mut self.random)?;
        fields.finish()?;
        let signed = self.open_signed(&token).and_then(|signed| {
            self.rights(&signed.claims.user, &Basis::Signed(signed.clone()), &Admission::Credentials).map(|_| signed)
        });
        let signed = signed.map_err(|denial| anyhow!("that token would not work: {denial}"))?;
        ensure!(self.make_room_for(&signed.claims.user), "the broker holds too many tokens (limits.tokens)");
        // The same fields within the same instant can give a token that has been revoked already.
        ensure!(self.check_signed(&signed, false).is_ok(), "that token is revoked; try again");
        self.ledger.put(Change::Token(signed.claims.id.clone(), Some(signed.record(TokenState::Valid))));
        Ok((signed.claims.id.clone(), token))
    }

    fn create_enrolment(&mut self, mut fields: Fields) -> Result<(String, String)> {
        let record = EnrolmentRecord {
            token: Alphanumeric.sample_string(&mut self.random, 48),
            roles: fields.names("role")?,
            uses_left: fields
                .take("count", "a number from 1", |value| value.as_int()?.try_into().ok().filter(|&count| count > 0))?,
            from_ms: fields.time_ms("validFrom")?.unwrap_or(i64::MIN),
            expires_ms: fields.time_ms("validTo")?.unwrap_or(i64::MAX),
            managed: fields.take("managed", "a Bool", Value::as_bool)?.unwrap_or(false),
        };
        fields.finish()?;
        ensure!(!record.roles.is_empty(), "`role` is required");
        record.roles.iter().try_for_each(|role| self.config.check_role(role))?;
        ensure!(record.from_ms < record.expires_ms, "the validity ends before it begins");
        ensure!(
            self.ledger.enrolments.len() < self.config.limits.tokens,
            "the broker holds too many tokens (limits.tokens)"
        );
        let (id, token) = (record.token[..ENROLMENT_ID_LENGTH].to_owned(), record.token.clone());
        self.ledger.put(Change::Enrolment(id.clone(), Some(record)));
        Ok((id, token))
    }

    /// Those that have not expired.
    pub(crate) fn list_tokens(&self) -> Value {
        let enrolments = self
            .ledger
            .enrolments
            .iter()
            .map(|(id, it)| describe(id.clone(), enrolment_facts(it), self.check_usable(it)));
        let tokens = self
            .ledger
            .tokens
            .iter()
            .filter(|(_, it)| it.state != TokenState::Expired && it.expires_ms > self.clock.now_ms());
        let tokens = tokens.map(|(id, it)| describe(id.clone(), token_facts(it), verdict_of(it.state)));
        let sessions = self
            .ledger
            .sessions
            .iter()
            .map(|(hash, it)| describe(short_id(hash), session_facts(it), self.check_session(hash).map(drop)));
        sorted_by(["kind", "id"], enrolments.chain(tokens).chain(sessions).collect())
    }

    pub(crate) fn inspect_token(&mut self, text: &str) -> Value {
        let found = match self.find(text, true) {
            Ok(found) => found,
            Err(denial) => return Value::map([("valid", false.into()), ("problem", denial.to_string().into())]),
        };
        let id = found.id();
        let (mut facts, user, basis) = match found {
            Found::Enrolment(_) => {
                let record = &self.ledger.enrolments[&id];
                return describe(id, enrolment_facts(record), self.check_usable(record));
            }
            Found::Id(_) => {
                let record = &self.ledger.tokens[&id];
                return describe(id, token_facts(record), verdict_of(record.state));
            }
            Found::Session(hash) => {
                let record = &self.ledger.sessions[&hash];
                (session_facts(record), record.user.clone(), Basis::Session(hash))
            }
            Found::DeviceSecret(device, hash) => {
                let expires = time(self.check_device(&device, Some(&hash)).unwrap_or(i64::MAX));
                let facts = vec![("kind", "device".into()), ("deviceId", device.as_str().into()), ("expires", expires)];
                (facts, String::new(), Basis::Device { id: device.into(), secret: Some(hash) })
            }
            Found::Signed(signed) => {
                (token_facts(&signed.record(TokenState::Valid)), signed.claims.user.clone(), Basis::Signed(signed))
            }
        };
        let verdict = self.rights(&user, &basis, &Admission::Credentials).and_then(|rights| {
            facts.extend(rights_facts(&rights));
            match &basis {
                Basis::Signed(signed) => self.check_signed(signed, true),
                _ => self.standing(&super::Grant { user: user.into(), rights, basis }),
            }
        });
        describe(id, facts, verdict.map(drop))
    }

    pub(crate) fn list_devices(&self) -> Value {
        let describe = |(id, record): (&String, &DeviceRecord)| {
            let admitted_by = match record {
                DeviceRecord { proof: Some(_), .. } => "proof",
                DeviceRecord { line: Some(line), .. } => line,
                DeviceRecord { credential: Some(_), .. } => "credential",
                _ => "nothing",
            };
            Value::map([
                ("deviceId", id.as_str().into()),
                ("roles", names(record.roles.as_ref().unwrap_or(&self.config.enrolment.roles))),
                ("token", record.token_id.as_deref().into()),
                ("managed", record.managed.into()),
                ("admittedBy", admitted_by.into()),
                ("since", time(record.since_ms)),
            ])
        };
        sorted_by(["token", "deviceId"], self.ledger.devices.iter().map(describe).collect())
    }
}
