//! The router itself. It owns the tables, and passes each event to the part that deals with it.

mod chores;
mod deadlines;
mod dispatch;
mod follow_ups;
#[cfg(any(test, feature = "fuzzing"))]
mod invariants;
mod outcomes;
mod parts;

use std::sync::Arc;
use std::time::Duration;

use rand::rngs::StdRng;
use shvhub_protocol::rs485::Status;

use super::action::Action;
use super::counters::Counters;
use super::message::LinkId;
use super::origin::{Listener, Origin};
use super::service::LeaveReason;
use super::tables::{
    Accounts, Agenda, Budgets, Calls, Children, Health, Lines, Links, Logins, Mounts, PartKind, PortStatus, Principals,
    RequestRoutes, Sessions, SignalRoutes, Subscriptions, Timers, Waiting,
};
use super::traffic::signal_run::SignalRun;
use crate::auth::{Authenticator, Now};
use crate::config::Config;
use crate::store::Change;

/// Enough for a real client to have logged in.
const LOGIN_GRACE: Duration = Duration::from_millis(500);
/// How many connections give way at once when the system is out of descriptors.
const DISPLACED_AT_ONCE: usize = 16;

pub(crate) struct Router {
    config: Arc<Config>,
    clocks: Now,
    counters: Counters,
    auth: Authenticator,

    accounts: Accounts,
    agenda: Agenda,
    budgets: Budgets,
    calls: Calls,
    children: Children,
    health: Health,
    lines: Lines,
    links: Links,
    logins: Logins,
    mounts: Mounts,
    principals: Principals,
    request_routes: RequestRoutes,
    sessions: Sessions,
    signal_routes: SignalRoutes,
    signal_run: SignalRun,
    subscriptions: Subscriptions,
    timers: Timers,
    waiting: Waiting,
}

impl Router {
    /// `descriptors` is how many sockets the system lets the broker hold.
    pub(crate) fn new(config: Arc<Config>, stored: Vec<Change>, random: StdRng, descriptors: usize, now: Now) -> Self {
        let mut router = Self {
            auth: Authenticator::new(config.clone(), stored, random, now),
            links: Links::new(&config.limits),
            budgets: Budgets::new(descriptors),
            config,
            clocks: now,
            counters: Counters::default(),
            accounts: Accounts::default(),
            agenda: Agenda::default(),
            calls: Calls::default(),
            children: Children::default(),
            health: Health::default(),
            lines: Lines::default(),
            logins: Logins::default(),
            mounts: Mounts::default(),
            principals: Principals::default(),
            request_routes: RequestRoutes::default(),
            sessions: Sessions::default(),
            signal_routes: SignalRoutes::default(),
            signal_run: SignalRun::default(),
            subscriptions: Subscriptions::default(),
            timers: Timers::default(),
            waiting: Waiting::default(),
        };
        router.review().review_changes();
        router
    }

    pub(crate) fn open(&mut self, origin: Origin, now: Now) -> LinkId {
        self.clocks = now;
        let link = self.opening().open(origin);
        self.finish();
        link
    }

    /// The system has no descriptor for a connection that waits to be accepted.
    pub(crate) fn make_room(&mut self, now: Now) {
        self.clocks = now;
        for _ in 0..DISPLACED_AT_ONCE {
            self.opening().displace_unauthenticated(LOGIN_GRACE, None);
            self.finish();
        }
    }

    /// The transport has ended.
    pub(crate) fn closed(&mut self, link: LinkId, reason: &str, now: Now) {
        self.clocks = now;
        self.ending().on_closed(link, reason);
        self.finish();
    }

    /// Ends every session. Devices on lines are told, so they are back as soon as the broker is.
    pub(crate) fn shut_down(&mut self, now: Now) {
        self.clocks = now;
        self.waiting.retry_now();
        let is_device = |&link: &LinkId| self.sessions.get(link).is_some_and(|session| session.mount_point.is_some());
        let (devices, others): (Vec<_>, Vec<_>) = self.links.ids().into_iter().partition(is_device);
        // Devices first, so that their callers are still there to be told.
        for link in devices.into_iter().chain(others) {
            self.ending().close(link, &LeaveReason::Shutdown);
            self.do_follow_ups();
        }
    }

    #[inline]
    pub(crate) fn next_action(&mut self) -> Option<Action> {
        if let Some(action) = self.agenda.next_action() {
            return Some(action);
        }
        self.waiting.start_write(self.auth.ledger.has_news()).then(|| Action::Save(self.auth.take_batch()))
    }

    /// How many links [`take_with_new_output`](Self::take_with_new_output) would give.
    #[inline]
    pub(crate) fn count_with_new_output(&self) -> usize {
        self.links.count_with_new_output()
    }

    /// Adds the links that have got output since the last call to `into`.
    pub(crate) fn take_with_new_output(&mut self, into: &mut Vec<LinkId>) {
        self.links.take_with_new_output(into);
    }

    /// The bytes that can be written now, in order. No slice is empty.
    #[inline]
    pub(crate) fn output(&self, link: LinkId) -> impl Iterator<Item = &[u8]> {
        self.links.get(link).into_iter().flat_map(|link| link.output_slices())
    }

    pub(crate) fn written(&mut self, link: LinkId, count: usize, now: Now) {
        self.clocks = now;
        self.links.note_written(&mut self.budgets, link, count, now.monotonic);
        self.finish();
    }

    /// How much of the message that is arriving is here already.
    pub(crate) fn partial_input(&self, link: LinkId) -> usize {
        self.links.get(link).map_or(0, |link| link.partial_input())
    }

    /// What the transport cannot pass on yet counts like any other buffer.
    #[inline]
    pub(crate) fn held_by_transport(&mut self, link: LinkId, size: usize) {
        if self.links.set_held_by_transport(&mut self.budgets, link, size) {
            self.finish();
        }
    }

    /// The largest message that the link may send now.
    #[inline]
    pub(crate) fn message_limit(&self, link: LinkId) -> usize {
        let limits = &self.config.limits;
        match self.sessions.get(link) {
            Some(session) => limits.message_size.min(session.grant.rights.terms.message_size),
            None => limits.login_message_size,
        }
    }

    /// `None` says that it works.
    pub(crate) fn report(&mut self, kind: PartKind, listener: &Arc<Listener>, problem: Option<&str>, now: Now) {
        self.health.report(kind, listener, problem, now.monotonic);
    }

    /// The port cannot be opened.
    pub(crate) fn line_down(&mut self, name: &str, problem: &str) {
        self.lines.note_down(name, problem);
    }

    /// The port is closed, and stays so for another program.
    pub(crate) fn line_released(&mut self, name: &str) {
        self.lines.note_released(name);
    }

    /// A port that a pattern had found is gone, or a pattern that had found none now has.
    pub(crate) fn forget_line(&mut self, name: &str) {
        self.lines.forget(name);
    }

    pub(crate) fn port_status(&mut self, name: &str, status: PortStatus) {
        self.lines.note_port_status(name, status);
    }

    pub(crate) fn bus_status(&mut self, name: &str, status: Status) {
        self.links.set_round(name, status.round);
        self.lines.note_bus_status(name, status);
    }
}
