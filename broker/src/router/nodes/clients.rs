//! Sessions as `.broker` describes them.

use std::time::Instant;

use shvhub_chainpack::{Raw, Value};

use super::parts::Nodes;
use crate::router::message::{LinkId, Refusal};
use crate::router::tables::{Links, Session, Sessions, Subscriptions};

const USUAL_ROWS: usize = 100;
const MOST_ROWS: usize = 1000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum SortKey {
    MountPoint,
    User,
    Origin,
    IdleTime,
}

impl SortKey {
    fn named(field: Option<&str>) -> Result<Self, Refusal> {
        match field {
            None | Some("" | "mountPoint") => Ok(Self::MountPoint),
            Some("userName") => Ok(Self::User),
            Some("client") => Ok(Self::Origin),
            Some("idleTime") => Ok(Self::IdleTime),
            Some(_) => Err(Refusal::invalid("`sort` is mountPoint, userName, client or idleTime")),
        }
    }
}

pub(super) struct Clients<'a> {
    sessions: &'a Sessions,
    links: &'a Links,
    subscriptions: &'a Subscriptions,
    now: Instant,
}

impl<'a> Clients<'a> {
    pub(super) fn of(nodes: &'a Nodes<'_>) -> Self {
        Self {
            sessions: nodes.sessions,
            links: nodes.links,
            subscriptions: nodes.subscriptions,
            now: nodes.context.now(),
        }
    }

    /// A Map, as every other broker gives, though the specification's prose says IMap.
    pub(super) fn info(&self, link: LinkId) -> Value {
        let Some(session) = self.sessions.get(link) else { return Value::Null };
        Value::map(self.describe(link, session).into_iter().chain([("subscriptions", self.subscriptions(link))]))
    }

    /// Each pattern with the seconds that it has left.
    pub(super) fn subscriptions(&self, link: LinkId) -> Value {
        let seconds_left = |at: Instant| at.saturating_duration_since(self.now).as_secs_f64().ceil() as i64;
        Value::map(self.subscriptions.of(link).map(|(pattern, expiry)| (pattern, expiry.map(seconds_left).into())))
    }

    fn describe(&self, id: LinkId, session: &Session) -> [(&'static str, Value); 10] {
        let link = &self.links[id];
        [
            ("clientId", session.client.into()),
            ("userName", (*session.grant.user).into()),
            ("mountPoint", session.mount_point.as_deref().into()),
            ("deviceId", session.device_id.as_deref().into()),
            ("role", session.grant.rights.roles.join("-").into()),
            ("client", link.origin().to_string().into()),
            ("idleTime", Value::Int((self.now - link.last_message()).as_millis() as i64)),
            ("idleTimeMax", Value::Int(session.idle_timeout.as_millis() as i64)),
            ("queuedBytes", Value::Int(link.queued_bytes() as i64)),
            ("droppedSignals", Value::Int(session.dropped_signals as i64)),
        ]
    }

    fn mentions(&self, link: LinkId, session: &Session, text: &str) -> bool {
        let listener = self.links[link].origin().listener.name.as_str();
        let names =
            [session.mount_point.as_deref(), session.device_id.as_deref(), Some(&session.grant.user), Some(listener)];
        text.is_empty() || names.into_iter().flatten().any(|name| name.to_lowercase().contains(text))
    }

    /// Sessions that are equal in `key` follow one another by mount point, and those without one come last.
    fn rank(&self, key: SortKey, link: LinkId, session: &'a Session) -> impl Ord + use<'a> {
        let link = &self.links[link];
        let origin = link.origin();
        let user = (key == SortKey::User).then_some(&*session.grant.user);
        let place = (key == SortKey::Origin).then_some((origin.listener.name.as_str(), origin.peer));
        let idle_time = (key == SortKey::IdleTime).then(|| self.now - link.last_message());
        let mount_point = session.mount_point.as_deref();
        (user, place, idle_time, mount_point.is_none(), mount_point, session.client)
    }

    /// One page of the sessions, so that a list of thousands can be watched at little cost.
    pub(super) fn find(&self, param: Raw<'_>) -> Result<Value, Refusal> {
        let key = SortKey::named(param.field("sort").and_then(Raw::as_str))?;
        let is_descending = param.field("descending").and_then(Raw::as_bool) == Some(true);
        let number =
            |name| param.field(name).and_then(|value| value.decode::<u32>().ok()).map(|number| number as usize);
        let offset = number("offset").unwrap_or(0);
        let end = offset.saturating_add(number("limit").unwrap_or(USUAL_ROWS).min(MOST_ROWS));
        let text = param.field("filter").and_then(Raw::as_str).unwrap_or_default().to_lowercase();

        let listed = self.sessions.iter().filter(|(_, session)| !session.grant.is_service());
        let found = listed.clone().filter(|&(link, session)| self.mentions(link, session, &text));
        let mut found: Vec<_> = found.map(|(link, session)| (self.rank(key, link, session), link, session)).collect();
        found.sort_unstable_by(|one, other| one.0.cmp(&other.0));
        if is_descending {
            found.reverse();
        }
        let matching = found.len();

        let page = found.into_iter().take(end).skip(offset);
        let rows = page.map(|(_, link, session)| Value::map(self.describe(link, session)));
        let mounted = self.sessions.iter().filter(|(_, session)| session.mount_point.is_some());
        Ok(Value::map([
            ("total", Value::Int(listed.count() as i64)),
            ("mounted", Value::Int(mounted.count() as i64)),
            ("matching", Value::Int(matching as i64)),
            ("rows", rows.collect()),
        ]))
    }
}
