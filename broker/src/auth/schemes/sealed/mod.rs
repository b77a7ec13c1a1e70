//! Warp 10's sealed tokens.

mod content;
mod envelope;
mod paths;
mod thrift;

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rand::rngs::StdRng;
use shvhub_chainpack::Value;
use shvhub_protocol::Access;

use self::content::{Content, Labels};
use super::{Claims, Scheme};
use crate::auth::devices::user_name;
use crate::auth::rights::{Mounting, Part, Source, Terms};
use crate::auth::{Denial, Fields};
use crate::config::{Listeners, SealedRule, SealedSettings, parse_uuid};

fn applies(rule: &SealedRule, content: &Content) -> bool {
    let meet = |wanted: &[String], held: &[String]| {
        wanted.is_empty() || held.is_empty() || held.iter().any(|it| wanted.contains(it))
    };
    meet(&rule.applications, &content.applications)
        && meet(&rule.owners, &content.owners)
        && meet(&rule.producers, &content.producers)
}

fn terms(content: &Content) -> Result<Terms, Denial> {
    let limit = |name: &str| {
        let value = content.attributes.get(name).map_or(Ok(usize::MAX), |text| text.parse());
        value.map_err(|_| format!("the token's attribute `{name}` is not a number"))
    };
    Ok(Terms {
        ceiling: if content.is_write { Access::WRITE } else { Access::READ },
        mounting: if content.is_write { Mounting::ByRules } else { Mounting::Never },
        message_size: limit("shv.messageSize")?.max(1024),
        subscriptions: limit("shv.subscriptions")?,
        open_calls: limit("shv.openCalls")?,
        idle_timeout: Duration::from_secs(limit("shv.maxIdleTimeout")?.max(1) as u64),
        account: Some((content.billed.clone(), content.application.clone())),
    })
}

/// A write token gets the first rule that applies, and a read token all of them.
fn read_claims(settings: &SealedSettings, id: String, content: &Content) -> Result<Claims, Denial> {
    let mut rules: Vec<_> = settings.rules.iter().filter(|rule| applies(rule, content)).collect();
    rules.extend(settings.fallback.iter().filter(|_| rules.is_empty()).collect::<Vec<_>>());
    let (mut terms, mut parts) = (terms(content)?, Vec::new());
    let mut problem = Denial::because("no rule of [tokens.sealed] applies to the token");
    for rule in rules.into_iter().take(if content.is_write { 1 } else { usize::MAX }) {
        let scope = match content.is_write {
            true => Ok(paths::place(&rule.path, content)?.map(|(mount_point, scope)| {
                terms.mounting = Mounting::At(mount_point);
                scope
            })),
            false => paths::view(&rule.path, content),
        };
        match scope {
            Ok(scope) => parts.push(Part { source: Source::Roles(rule.roles.clone()), scope }),
            Err(denial) => problem = denial,
        }
    }
    if parts.is_empty() {
        return Err(problem);
    }
    Ok(Claims {
        id,
        user: user_name(&format!("{}@{}", content.billed, content.application)),
        from_ms: i64::MIN,
        expires_ms: content.expiry_ms.saturating_add(1),
        is_users: false,
        key: Vec::new(),
        parts,
        terms,
        application: Some(content.application.clone()),
    })
}

fn labels(fields: &mut Fields, name: &'static str) -> Result<Labels> {
    let read = |value: &Value| match value {
        Value::Map(entries) => entries.iter().map(|(key, value)| Some((key.clone(), value.as_str()?.into()))).collect(),
        _ => None,
    };
    Ok(fields.take(name, "a Map of Strings", read)?.unwrap_or_default())
}

impl Scheme for SealedSettings {
    fn kind(&self) -> &'static str {
        "sealed"
    }

    fn listeners(&self) -> &Listeners {
        &self.listeners
    }

    fn open(&self, token: &str) -> Option<Result<Claims, Denial>> {
        let content = thrift::read(&envelope::unseal(self, token)?).as_ref().and_then(Content::read);
        let id = hex::encode(envelope::hash(self, token.as_bytes()));
        Some(
            content
                .ok_or(Denial::because("the token's content is malformed"))
                .and_then(|content| read_claims(self, id, &content)),
        )
    }

    fn create(&self, fields: &mut Fields, now_ms: i64, _: &mut StdRng) -> Result<String> {
        let access = fields.required("access")?;
        ensure!(access == "read" || access == "write", "`access` is read or write");
        let (application, owner) =
            (fields.required("application")?, parse_uuid(&fields.required("owner")?).context("`owner`")?);
        let content = Content {
            is_write: access == "write",
            issued_ms: now_ms,
            expiry_ms: fields.expiry_ms(now_ms)?,
            applications: vec![application.clone()],
            application,
            owners: vec![owner.clone()],
            billed: owner,
            producers: fields
                .text("producer")?
                .iter()
                .map(|text| parse_uuid(text).context("`producer`"))
                .collect::<Result<_>>()?,
            labels: labels(fields, "labels")?,
            attributes: labels(fields, "attributes")?,
        };
        envelope::seal(self, &thrift::write(&content.write())).context("the token cannot be sealed")
    }
}
