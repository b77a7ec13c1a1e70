//! Sessions as `.broker` describes them.

use std::time::Instant;

use shvhub_chainpack::{Raw, Value};

use super::parts::Nodes;
use crate::router::message::LinkId;
use crate::router::tables::{Links, Session, Sessions, Subscriptions};

const USUAL_ROWS: usize = 100;
const MOST_ROWS: usize = 1000;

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

    /// One page of the sessions, mounted ones first and by their place, so that a list of
    /// thousands can be watched at little cost.
    pub(super) fn find(&self, param: Raw<'_>) -> Value {
        let number =
            |name| param.field(name).and_then(|value| value.decode::<u32>().ok()).map(|number| number as usize);
        let offset = number("offset").unwrap_or(0);
        let end = offset.saturating_add(number("limit").unwrap_or(USUAL_ROWS).min(MOST_ROWS));
        let text = param.field("filter").and_then(Raw::as_str).unwrap_or_default();

        let text = &text.to_lowercase();

        let listed = self.sessions.iter().filter(|(_, session)| !session.grant.is_service());
        let mut found: Vec<_> = listed.clone().filter(|&(link, session)| self.mentions(link, session, text)).collect();
        let order = |&(_, session): &(LinkId, &'a Session)| {
            (session.mount_point.is_none(), session.mount_point.as_deref(), session.client)
        };
        let matching = found.len();
        if end < matching {
            found.select_nth_unstable_by_key(end, order);
            found.truncate(end);
        }
        found.sort_unstable_by_key(order);

        let rows = found.into_iter().skip(offset).map(|(link, session)| Value::map(self.describe(link, session)));
        let mounted = self.sessions.iter().filter(|(_, session)| session.mount_point.is_some());
        Value::map([
            ("total", Value::Int(listed.count() as i64)),
            ("mounted", Value::Int(mounted.count() as i64)),
            ("matching", Value::Int(matching as i64)),
            ("rows", rows.collect()),
        ])
    }
}
