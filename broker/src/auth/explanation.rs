//! Which rule gives a user its level for a method.

use std::sync::Arc;

use shvhub_chainpack::Value;
use shvhub_protocol::Access;

use super::rights::Source;
use super::{Authenticator, Rights};
use crate::pattern::{Index, Ri};

fn name_of(level: Access) -> &'static str {
    level.round_down().map_or("", |(_, name)| name)
}

fn matches(pattern: &str, path: &str, method: &str) -> bool {
    let (mut index, mut is_found) = (Index::default(), false);
    Ri::parse_rule(pattern).into_iter().for_each(|ri| index.insert(ri, ()));
    index.matches(path, &[method], |()| is_found = true);
    is_found
}

impl Authenticator {
    /// For a user with a password, or an enrolled device under its name `device-ID`.
    pub(crate) fn rights_of_user(&mut self, name: &str) -> Option<Arc<Rights>> {
        let of_device = || {
            let record = self.ledger.devices.get(name.strip_prefix("device-")?)?;
            Some(record.roles.clone().unwrap_or_else(|| self.config.enrolment.roles.clone()))
        };
        let roles = self.user(name).map(|user| user.roles).or_else(of_device)?;
        Some(self.of_roles(roles).1)
    }

    /// Every rule that matches, with its level.
    fn matching_rules(&self, rights: &Rights, path: &str, method: &str) -> Vec<(Access, String)> {
        let mut found = Vec::new();
        for part in rights.parts_at(path) {
            let place = part.scope.as_ref().map_or("everywhere", |scope| &scope.description);
            let roles = match &part.source {
                Source::Level(level) => {
                    found.push((*level, format!("its token grants {} {place}", name_of(*level))));
                    continue;
                }
                Source::Roles(rules) => &rules.roles,
            };
            for (name, role) in roles.iter().filter_map(|name| self.config.roles.get_key_value(name)) {
                let rules = role.access.iter().filter(|(_, pattern)| matches(pattern, path, method));
                found.extend(
                    rules.map(|(level, it)| (*level, format!("[role.{name}] has access.{} = {it:?}", name_of(*level)))),
                );
            }
        }
        found.sort_by_key(|&(level, _)| std::cmp::Reverse(level));
        found
    }

    pub(crate) fn explain(&self, rights: &Rights, path: &str, method: &str) -> Value {
        let level = rights.level_for_request(path, method);
        let mut rules = self.matching_rules(rights, path, method).into_iter();
        let reason = match (level, rules.next()) {
            (Some(level), Some((by_rule, rule))) if by_rule > level => {
                format!("{rule}, but its token allows at most {}", name_of(level))
            }
            (Some(_), Some((_, rule))) => rule,
            (Some(_), None) if rights.is_only_passing(path, method) => {
                "it is on the way to what its token grants".into()
            }
            (Some(_), None) => "every user may call that".into(),
            (None, _) if rights.roles.is_empty() => "it has no role, and no token that grants that".into(),
            (None, _) => format!("no access rule of its roles matches; they are {}", rights.roles.join(", ")),
        };
        Value::map([
            ("access", level.map(name_of).into()),
            ("accessLevel", Value::Int(level.map_or(0, |level| level.level().into()))),
            ("reason", reason.into()),
            ("otherRules", rules.map(|(_, rule)| rule).collect()),
        ])
    }
}
