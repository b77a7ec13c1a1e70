//! Sessions ending, and links closing.

use shvhub_protocol::framing::serial;
use tracing::{debug, info};

use super::opening::Opening;
use crate::auth::ADMIN_SOCKET_USER;
use crate::router::action::{Action, PortRequest};
use crate::router::context::Context;
use crate::router::counters::Counter;
use crate::router::message::LinkId;
use crate::router::service::LeaveReason;
use crate::router::tables::{
    Accounts, Agenda, Budgets, Calls, Children, FollowUp, Health, Lines, Links, Logins, Mounts, Resource, Session,
    Sessions, Subscriber, Subscriptions, Timers,
};

/// A peer that has not logged in and holds more than this is dropped before any that has.
const MUCH_BEFORE_LOGIN: usize = 1024;

/// A session has a part in nearly every table, so its end has too.
pub(in crate::router) struct Ending<'a> {
    pub(in crate::router) context: Context<'a>,
    pub(in crate::router) logins: &'a mut Logins,
    pub(in crate::router) sessions: &'a mut Sessions,
    pub(in crate::router) mounts: &'a mut Mounts,
    pub(in crate::router) calls: &'a mut Calls,
    pub(in crate::router) subscriptions: &'a mut Subscriptions,
    pub(in crate::router) children: &'a mut Children,
    pub(in crate::router) accounts: &'a mut Accounts,
    pub(in crate::router) links: &'a mut Links,
    pub(in crate::router) budgets: &'a mut Budgets,
    pub(in crate::router) lines: &'a mut Lines,
    pub(in crate::router) health: &'a mut Health,
    pub(in crate::router) timers: &'a mut Timers,
    pub(in crate::router) agenda: &'a mut Agenda,
}

impl Ending<'_> {
    /// The transport has ended.
    pub(in crate::router) fn on_closed(&mut self, id: LinkId, reason: &str) {
        if self.links.get(id).is_none() {
            return;
        }
        self.end_session(id, &LeaveReason::LinkEnded(reason.into()));
        let link = &self.links[id];
        if link.origin().is_line() {
            self.lines.note_closed(&link.origin().listener.name, *link.traffic(), link.retry_at(), reason);
        }
        self.forget(id);
    }

    /// Never answered with a reset: two peers that did so would not stop.
    pub(in crate::router) fn on_reset(&mut self, id: LinkId) {
        self.end_session(id, &LeaveReason::Reset);
        if self.links[id].origin().is_line() {
            // Ends the frame that may have been half sent.
            self.opening().restart_line(id, &[serial::ATX]);
        }
        self.opening().await_login(id);
    }

    /// Ends the session at the broker's wish: a socket is closed, and a line is reset.
    pub(in crate::router) fn expel(&mut self, id: LinkId, reason: &LeaveReason) {
        let Some(origin) = self.links.get(id).map(|link| link.origin()) else { return };
        let (is_line, had_session) = (origin.is_line(), self.sessions.get(id).is_some());
        if !had_session && !is_line {
            info!(from = %origin, "closed before login: {reason}");
        }
        // A login that has run out of time was most often refused, which says more.
        if let Some(problems) = self.lines.join_problems(origin).filter(|problems| had_session || !problems.is_known())
        {
            problems.set(Some(&format!("the broker ended its session: {reason}")));
        }

        self.end_session(id, reason);
        if is_line {
            self.opening().restart_line(id, serial::OPENING);
            self.opening().await_login(id);
        } else {
            self.close_link(id);
        }
    }

    /// Ends the link itself, even that of a line. Its device is told, so that it is back as soon as the port is.
    pub(in crate::router) fn close(&mut self, id: LinkId, reason: &LeaveReason) {
        self.expel(id, reason);
        if let Some(link) = self.links.get(id) {
            self.lines.forget(&link.origin().listener.name);
            self.close_link(id);
        }
    }

    /// Drops the peer that holds the most, so that those who hold little never meet the total limit.
    pub(in crate::router) fn expel_largest_holder(&mut self) {
        // Peers that have not logged in go first, however small their limits keep them.
        let rank = |&(_, bytes, has_user): &(LinkId, usize, bool)| (!has_user && bytes > MUCH_BEFORE_LOGIN, bytes);
        let Some((id, bytes, _)) = self.budgets.holders(Resource::Bytes).max_by_key(rank) else { return };
        debug!(bytes, of_its_user = self.budgets.of_user(id, Resource::Bytes), "the buffers are nearly full");
        self.links.abandon_frame(self.budgets, id);
        self.context.count(Counter::QueueDrops);
        let total = self.context.limits().total_queue_size;
        let cause = format!("it holds the most of the broker's buffers (limits.totalQueueSize is {total})");
        self.expel(id, &LeaveReason::Expelled(cause));
    }

    fn opening(&mut self) -> Opening<'_> {
        let Self { context, logins, links, budgets, lines, agenda, .. } = self;
        Opening { context: *context, logins, links, budgets, lines, agenda }
    }

    /// Takes the link back to before its login, with nothing carried over.
    fn end_session(&mut self, id: LinkId, reason: &LeaveReason) {
        self.links.end_session(self.budgets, id);
        self.timers.note_session_expiry(id, i64::MAX);
        let origin = self.links[id].origin();
        // A line starts each try with a reset, which must not hide why the last one has failed.
        if self.sessions.get(id).is_some() || !origin.is_line() {
            self.health.report_uplink(origin, Some(&reason.to_string()), self.context.now());
        }
        if let Some(subscriber) = Subscriber::of(id, self.sessions, self.links) {
            self.subscriptions.remove_all(self.budgets, subscriber);
        }
        let Some(session) = self.sessions.remove(self.budgets, id) else { return };
        self.log_end(id, &session, reason);

        self.children.remove(id);
        if let Some((account, before)) = session.account() {
            self.accounts.charge(account, before, self.links[id].traffic());
        }
        if session.holds_ports {
            self.agenda.ask_server(Action::Port(PortRequest::ClientLeft(session.client)));
        }
        let unanswered = self.calls.remove_peer(self.budgets, id);
        if !unanswered.is_empty() {
            self.agenda.follow_up(FollowUp::FailCalls(unanswered));
        }
        self.mounts.remove_service(id);
        let identity = session.identity();
        if let Some(mount_point) = session.mount_point {
            self.agenda.follow_up(FollowUp::TellOfLeaving { mount_point: mount_point.clone(), reason: reason.clone() });
            self.logins.note_holder_gone(id, &mount_point);
            let parent = self.mounts.remove(&mount_point, id, &identity).into();
            self.agenda.follow_up(FollowUp::MountChanged { mount_point, parent, exists: false });
        }
    }

    fn log_end(&self, id: LinkId, session: &Session, reason: &LeaveReason) {
        let (client, user, mount) = (session.client, &*session.grant.user, session.mount_point.as_deref());
        // Every command that an operator types is a session; those are no news.
        if user == ADMIN_SOCKET_USER || session.grant.is_service() {
            debug!(client, "session ended: {reason}");
        } else {
            info!(client, user, mount, from = %self.links[id].origin(), "session ended: {reason}");
        }
    }

    fn close_link(&mut self, id: LinkId) {
        let last_bytes = self.forget(id);
        self.agenda.ask_server(Action::Close(id, last_bytes));
    }

    /// Returns what still waited to be sent.
    fn forget(&mut self, id: LinkId) -> Vec<u8> {
        self.timers.cancel(id);
        self.logins.remove(id);
        self.links.remove(self.budgets, id)
    }
}
