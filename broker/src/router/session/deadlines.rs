//! What a link waits for, and what becomes of one that has been silent for too long.

use std::time::{Duration, Instant};

use shvhub_protocol::framing::STALL_MILLIS;

use crate::router::context::Context;
use crate::router::counters::Counter;
use crate::router::message::LinkId;
use crate::router::tables::{Budgets, Children, Link, Links, Logins, Session, Sessions, Subscriptions};

/// Of those that are due at the same time, the one that is listed first goes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::router) enum Due {
    Stall,
    Probe,
    Login,
    Subscription,
    Child,
    Ping,
    Pacer,
    Progress,
    Watchdog,
}

pub(in crate::router) struct Deadlines<'a> {
    pub(in crate::router) links: &'a Links,
    pub(in crate::router) logins: &'a Logins,
    pub(in crate::router) sessions: &'a Sessions,
    pub(in crate::router) subscriptions: &'a Subscriptions,
    pub(in crate::router) children: &'a Children,
}

impl Deadlines<'_> {
    pub(in crate::router) fn earliest(&self, id: LinkId) -> Option<(Instant, Due)> {
        let link = &self.links[id];
        // A bus loses no bytes, and has a lease of its own.
        let can_stall = link.is_in_frame() && !link.origin().is_on_bus();
        let stall = can_stall.then(|| link.last_byte() + Duration::from_millis(STALL_MILLIS.into()));

        let Some(session) = self.sessions.get(id) else {
            return first_of([
                (stall, Due::Stall),
                (self.logins.candidate(id).and_then(|candidate| candidate.claim.deadline()), Due::Probe),
                (self.logins.deadline(id).map(|at| link.allow_for_line(at)), Due::Login),
            ]);
        };
        first_of([
            (stall, Due::Stall),
            (self.subscriptions.next_expiry(id), Due::Subscription),
            (self.children.deadline(id).map(|at| link.allow_for_line(at)), Due::Child),
            (session.ping_at, Due::Ping),
            (link.pacer_deadline(), Due::Pacer),
            (link.transit().and_then(|transit| transit.check_at()), Due::Progress),
            (Some(watchdog(link, session)), Due::Watchdog),
        ])
    }
}

fn first_of<const N: usize>(deadlines: [(Option<Instant>, Due); N]) -> Option<(Instant, Due)> {
    deadlines.into_iter().filter_map(|(at, due)| Some((at?, due))).min()
}

fn watchdog(link: &Link, session: &Session) -> Instant {
    // Between brokers, one message on a thin link can take longer than the watchdog.
    let is_broker_in_frame = session.ping_at.is_some() && link.is_in_frame();
    let last_sign_of_life = if is_broker_in_frame { link.last_byte() } else { link.last_message() };
    let deadline = last_sign_of_life + session.idle_timeout;
    link.allow_for_line(deadline.max(session.ping_answer_due.unwrap_or(deadline)))
}

/// A line finds the start of the next frame by itself, which a socket cannot.
pub(in crate::router) fn on_stall(links: &mut Links, budgets: &mut Budgets, link: LinkId) {
    if links[link].origin().is_line() {
        links.abandon_frame(budgets, link);
    } else {
        links.close_soon(link, "it stopped in the middle of a frame");
    }
}

pub(in crate::router) fn on_login_timeout(context: Context<'_>, logins: &Logins, links: &mut Links, link: LinkId) {
    if logins.ignores_answers(link) {
        return links.close_soon(link, "its login was refused");
    }
    if links[link].origin().is_outgoing() {
        return links.close_soon(link, "the other broker has not let us in");
    }
    context.count(Counter::LoginTimeouts);
    links.close_soon(link, "it did not log in within login.timeout");
}

pub(in crate::router) fn on_silence(context: Context<'_>, sessions: &Sessions, links: &mut Links, link: LinkId) {
    let silence = sessions.get(link).map(|session| session.idle_timeout).unwrap_or_default();
    context.count(Counter::WatchdogDrops);
    links.close_soon(link, format!("idle watchdog: nothing heard for {silence:?}"));
}
