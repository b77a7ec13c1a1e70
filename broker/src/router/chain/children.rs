//! Finding out which mounted peers are brokers, and passing subscriptions on to those.

use std::time::{Duration, Instant};

use shvhub_chainpack::Value;
use shvhub_protocol::ErrorCode;
use tracing::{debug, warn};

use super::pings;
use crate::pattern::Ri;
use crate::router::context::Context;
use crate::router::message::{Answer, LinkId, own_ids};
use crate::router::tables::{Agenda, Budgets, Children, Demand, FollowUp, Links, Position, Sessions, Subscriptions};
use crate::url::Window;

const PATIENCE: Duration = Duration::from_secs(10);
/// shv-libs4c throws away what arrives together with the answer to its PLAIN login.
const PAUSE_AFTER_PLAIN: Duration = Duration::from_millis(100);
/// How many subscriptions are counted for a new child in one step.
const COUNTED_AT_ONCE: usize = 64;
/// What shvbroker answers when its rules deny a method. No device sends that code.
const ACCESS_DENIED: ErrorCode = ErrorCode(9);

pub(in crate::router) struct ChildBrokers<'a> {
    pub(in crate::router) context: Context<'a>,
    pub(in crate::router) subscriptions: &'a Subscriptions,
    pub(in crate::router) sessions: &'a mut Sessions,
    pub(in crate::router) children: &'a mut Children,
    pub(in crate::router) links: &'a mut Links,
    pub(in crate::router) budgets: &'a mut Budgets,
    pub(in crate::router) agenda: &'a mut Agenda,
}

fn mount_point(sessions: &Sessions, link: LinkId) -> Option<&str> {
    sessions.get(link)?.mount_point.as_deref()
}

/// A broker's own subscriptions are not passed back to it, nor those of a peer with no right there.
fn is_for(demand: &Demand, child: LinkId, mount_point: &str) -> bool {
    demand.subscriber != child && demand.rights.may_reach(mount_point)
}

impl ChildBrokers<'_> {
    pub(in crate::router) fn ask_if_broker(&mut self, link: LinkId, used_plain_login: bool) {
        if mount_point(self.sessions, link).is_none() {
            return;
        }
        self.children.add_undecided(link, self.context.now() + PAUSE_AFTER_PLAIN);
        if !used_plain_login {
            self.on_timer(link);
        }
        self.links.recheck(link);
    }

    fn answer_due(&self, link: LinkId) -> Instant {
        let now = self.context.now();
        now + PATIENCE + self.links[link].exchange_time(now)
    }

    pub(in crate::router) fn on_timer(&mut self, link: LinkId) {
        if let Some(child) = self.children.broker_mut(link) {
            child.repeat();
            self.tell(link);
        } else if self.children.take_probe(link, self.answer_due(link)) {
            self.links.ask(self.budgets, link, own_ids::PROBE, ".broker", "ls", &Value::Null);
        }
    }

    /// Returns whether the answer was expected.
    pub(in crate::router) fn on_answer(&mut self, link: LinkId, request_id: i64, answer: Answer<'_>) -> bool {
        if request_id == own_ids::PROBE {
            self.on_probe_answer(link, answer);
            return true;
        }
        let Some(child) = self.children.broker_mut(link) else { return false };
        let Some(pattern) = child.take_answered(request_id) else { return false };
        if let Err(error) = answer
            && child.note_refusal(&pattern)
        {
            let mount = mount_point(self.sessions, link);
            warn!(mount, pattern, "a mounted broker refused a subscription: {}", error.message());
        }
        self.tell(link);
        true
    }

    fn on_probe_answer(&mut self, link: LinkId, answer: Answer<'_>) {
        if self.children.is_broker(link) || mount_point(self.sessions, link).is_none() {
            return;
        }
        let is_surely_broker =
            self.links[link].origin().is_outgoing() || answer.is_err_and(|error| error.code() == ACCESS_DENIED);
        match answer.ok().and_then(|names| names.items()) {
            Some(mut names) => self.adopt(link, names.any(|name| name.as_str() == Some("clients"))),
            None if is_surely_broker => self.adopt(link, false),
            None => self.children.remove(link),
        }
    }

    fn adopt(&mut self, link: LinkId, is_shv2: bool) {
        let Some(mount) = mount_point(self.sessions, link) else { return };
        debug!(mount, "the mounted peer is a broker");
        self.children.add_broker(link, mount, is_shv2);
        self.agenda.follow_up(FollowUp::TellOfMount(link));
        // A broker runs on a host, whose system buffers all that a line can bring.
        self.links.set_window(link, Window::Unlimited, self.context.now());
        // So that a child whose own pings wait behind a large message still hears from us.
        pings::schedule(self.sessions, self.links, link, self.context.now());
    }

    pub(in crate::router) fn recount_all(&mut self) {
        self.children.brokers().into_iter().for_each(|link| self.recount(link));
    }

    /// Works out anew what a child has to send, and tells it the difference.
    fn recount(&mut self, link: LinkId) {
        let share = self.children.share();
        let Some((child, mount_point)) = self.children.broker_mut(link).zip(mount_point(self.sessions, link)) else {
            return;
        };
        let demands = self.subscriptions.near(mount_point, Position::default(), self.sessions);
        child.recount(demands.filter(|demand| is_for(demand, link, mount_point)).map(|demand| demand.pattern), share);
        self.children.note_counted(link, None);
        self.tell(link);
    }

    /// Takes a step with a new child, which has to be told of the subscriptions that were here before it.
    pub(in crate::router) fn count_some(&mut self) {
        let Some(link) = self.children.first_uncounted() else { return };
        let after = self.children.broker_mut(link).and_then(|child| child.counted_up_to().cloned());
        let mount_point = mount_point(self.sessions, link).unwrap_or_default();
        let demands = self.subscriptions.near(mount_point, after.unwrap_or_default(), self.sessions);
        let demands: Vec<_> = demands.take(COUNTED_AT_ONCE).collect();

        let up_to = demands.get(COUNTED_AT_ONCE - 1).map(|last| last.position.clone());
        self.children.note_counted(link, up_to);
        demands.iter().for_each(|demand| self.count(link, demand, true));
        self.tell(link);
    }

    pub(in crate::router) fn pass_on(&mut self, demand: &Demand, is_added: bool) {
        for link in self.children.near(demand.position.anchor()) {
            self.count(link, demand, is_added);
            self.tell(link);
        }
    }

    fn count(&mut self, link: LinkId, demand: &Demand, is_added: bool) {
        let share = self.children.share();
        if let Some(child) = self.children.broker_mut(link)
            && child.counted_up_to().is_none_or(|last| demand.position <= *last)
            && is_for(demand, link, child.mount_point())
            && let Ok(ri) = Ri::parse_signal(&demand.pattern)
        {
            child.count(ri, is_added, share);
        }
    }

    fn tell(&mut self, link: LinkId) {
        while let Some(request) = self.children.broker_mut(link).and_then(|child| child.next_request()) {
            self.links.ask(self.budgets, link, request.id, request.path, request.method, &request.param);
        }
        let due = self.answer_due(link);
        if let Some(child) = self.children.broker_mut(link) {
            child.plan_repeat(due);
            self.links.recheck(link);
        }
    }
}
