//! Finding out which mounted peers are brokers, and passing subscriptions on to those.

use std::time::{Duration, Instant};

use shvhub_chainpack::Value;
use shvhub_protocol::ErrorCode;
use tracing::{debug, warn};

use super::pings;
use crate::auth::Rights;
use crate::pattern::Ri;
use crate::router::context::Context;
use crate::router::message::{Answer, LinkId, own_ids};
use crate::router::tables::{Budgets, Children, Links, Sessions, Subscriber, Subscriptions};
use crate::url::Window;

const PATIENCE: Duration = Duration::from_secs(10);
/// shv-libs4c throws away what arrives together with the answer to its PLAIN login.
const PAUSE_AFTER_PLAIN: Duration = Duration::from_millis(100);
/// What shvbroker answers when its rules deny a method. No device sends that code.
const ACCESS_DENIED: ErrorCode = ErrorCode(9);

pub(in crate::router) struct ChildBrokers<'a> {
    pub(in crate::router) context: Context<'a>,
    pub(in crate::router) subscriptions: &'a Subscriptions,
    pub(in crate::router) sessions: &'a mut Sessions,
    pub(in crate::router) children: &'a mut Children,
    pub(in crate::router) links: &'a mut Links,
    pub(in crate::router) budgets: &'a mut Budgets,
}

fn mount_point(sessions: &Sessions, link: LinkId) -> Option<&str> {
    sessions.get(link)?.mount_point.as_deref()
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
        debug!(mount = mount_point(self.sessions, link), "the mounted peer is a broker");
        self.children.add_broker(link, is_shv2);
        // A broker runs on a host, whose system buffers all that a line can bring.
        self.links.set_window(link, Window::Unlimited, self.context.now());
        self.recount(link);
        // So that a child whose own pings wait behind a large message still hears from us.
        pings::schedule(self.sessions, self.links, link, self.context.now());
    }

    pub(in crate::router) fn recount_all(&mut self) {
        self.children.brokers().into_iter().for_each(|link| self.recount(link));
    }

    /// Works out anew what a child has to send, and tells it the difference.
    fn recount(&mut self, link: LinkId) {
        let Some((child, mount_point)) = self.children.broker_mut(link).zip(mount_point(self.sessions, link)) else {
            return;
        };
        let others = self.subscriptions.links().filter(|&other| other != link);
        let subscribers = others.filter_map(|other| Subscriber::of(other, self.sessions, self.links));
        let entitled = subscribers.filter(|subscriber| subscriber.rights.may_reach(mount_point));
        child.recount(entitled.flat_map(|subscriber| self.subscriptions.in_tree(subscriber)), mount_point);
        self.tell(link);
    }

    /// A broker's own subscriptions are not passed back to it, nor those of a peer with no right there.
    pub(in crate::router) fn pass_on(&mut self, subscriber: LinkId, rights: &Rights, pattern: &str, is_added: bool) {
        let Ok(ri) = Ri::parse_signal(pattern) else { return };
        for link in self.children.brokers().into_iter().filter(|&link| link != subscriber) {
            if let Some((child, mount_point)) = self.children.broker_mut(link).zip(mount_point(self.sessions, link))
                && rights.may_reach(mount_point)
            {
                child.count(ri, mount_point, is_added);
                self.tell(link);
            }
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
