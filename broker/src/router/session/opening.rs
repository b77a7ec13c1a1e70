//! A link that is new, or whose session is over, and that waits for a login.

use std::time::Duration;

use shvhub_protocol::framing::serial;
use tracing::{debug, warn};

use crate::router::action::Action;
use crate::router::context::Context;
use crate::router::counters::Counter;
use crate::router::message::LinkId;
use crate::router::origin::Origin;
use crate::router::tables::{Agenda, Budgets, FollowUp, Lines, Links, Logins};

pub(in crate::router) struct Opening<'a> {
    pub(in crate::router) context: Context<'a>,
    pub(in crate::router) logins: &'a mut Logins,
    pub(in crate::router) links: &'a mut Links,
    pub(in crate::router) budgets: &'a mut Budgets,
    pub(in crate::router) lines: &'a mut Lines,
    pub(in crate::router) agenda: &'a mut Agenda,
}

impl Opening<'_> {
    pub(in crate::router) fn open(&mut self, origin: Origin) -> LinkId {
        debug!(from = %origin, "connected");
        let (listener, is_line) = (origin.listener.clone(), origin.is_line());
        let link = self.links.insert(self.budgets, origin, self.context.limits(), self.context.now());
        if is_line {
            let line = self.lines.note_open(&listener.name, link);
            self.links.inherit(link, line.traffic, line.retry_at);
            self.restart_line(link, serial::OPENING);
        }
        self.await_login(link);
        if listener.service.is_some() {
            self.agenda.follow_up(FollowUp::AdmitService(link));
        } else if self.links.count() - self.links.count_services() > self.budgets.link_capacity(self.context.limits()) {
            self.displace_unauthenticated(Duration::ZERO, Some(link));
        }
        link
    }

    pub(super) fn restart_line(&mut self, link: LinkId, opening: &[u8]) {
        self.links.restart_line(self.budgets, link, opening, self.context.now());
        self.agenda.ask_server(Action::DiscardOutput(link));
    }

    pub(super) fn await_login(&mut self, link: LinkId) {
        let (origin, now) = (self.links[link].origin(), self.context.now());
        // A line waits for its device for as long as it takes.
        let deadline = (!origin.is_line()).then(|| now + self.context.config.login.timeout);
        self.logins.begin(link, now, deadline, !origin.is_privileged());
        if origin.is_outgoing() {
            self.agenda.follow_up(FollowUp::Dial(link));
        }
        self.links.recheck(link);
    }

    /// Closes the oldest socket that has had `grace` to log in, and has not.
    pub(in crate::router) fn displace_unauthenticated(&mut self, grace: Duration, spared: Option<LinkId>) {
        let Some(oldest) = self.logins.oldest_displaceable(grace, self.context.now(), spared) else { return };
        self.context.count(Counter::UnauthenticatedDisplaced);
        let (_, cause) = self.budgets.session_capacity(self.context.limits());
        warn!("connections are at their limit ({cause}); dropping those that have not logged in");
        self.links.close_soon(oldest, "a newer connection needs its place");
    }
}
