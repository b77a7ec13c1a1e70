//! Keeping the link to another broker alive.

use std::time::{Duration, Instant};

use shvhub_chainpack::Value;

use crate::router::message::{LinkId, own_ids};
use crate::router::tables::{Budgets, Links, Sessions};

const PERIOD: Duration = Duration::from_secs(10);

pub(in crate::router) fn schedule(sessions: &mut Sessions, links: &mut Links, to: LinkId, now: Instant) {
    if sessions.get(to).is_some() {
        sessions.schedule_ping(to, now + PERIOD);
        links.recheck(to);
    }
}

pub(in crate::router) fn send(
    sessions: &mut Sessions,
    links: &mut Links,
    budgets: &mut Budgets,
    to: LinkId,
    now: Instant,
) {
    let link = &links[to];
    // Later pings to a peer that is silent must not put its watchdog off again and again.
    let is_first_unanswered = now <= link.last_message() + PERIOD;
    if link.transit().is_some() && is_first_unanswered {
        sessions.expect_ping_answer(to, now + PERIOD + link.exchange_time(now));
    }
    schedule(sessions, links, to, now);
    links.ask(budgets, to, own_ids::PING, ".app", "ping", &Value::Null);
}
