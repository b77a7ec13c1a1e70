//! Links opening and closing, and sessions ending.

use std::time::{Duration, Instant};

use shvhub_protocol::framing::serial;
use tracing::{debug, info, warn};

use super::inbox::Inbox;
use super::link::{Link, Session, State, Traffic};
use super::login::Login;
use super::outbox::Outbox;
use super::transit::Transit;
use super::{Action, LinkId, Now, Origin, PortRequest, Router};

/// How many connections may be on their way in while the broker has its fill of clients.
const STRANGER_HEADROOM: usize = 1024;
/// Enough for a real client to have logged in.
const STRANGER_GRACE: Duration = Duration::from_millis(500);
/// Room for a few messages, however slow the line.
const LEAST_LINE_BUDGET: usize = 512;

impl Router {
    pub(crate) fn open(&mut self, origin: Origin, now: Now) -> LinkId {
        self.now = now;
        let limits = &self.config.limits;
        let line_budget = |rate| ((rate as f64 * limits.line_queue_time.as_secs_f64()) as usize).max(LEAST_LINE_BUDGET);
        let budget = origin.listener.line_bytes_per_second.map_or(limits.queue_size, line_budget);
        let (is_line, framing) = (origin.is_line(), origin.listener.framing);
        debug!(from = %origin, "connected");
        let is_on_bus = origin.is_on_bus();
        let transit = origin.listener.line_bytes_per_second.map(|speed| Box::new(Transit::new(speed, now.monotonic)));
        let id = self.links.insert(Link {
            state: State::Login(Box::new(Login::new(now.monotonic, self.login_deadline(&origin)))),
            origin,
            epoch: 0,
            inbox: Inbox::new(framing),
            outbox: Outbox::new(framing, budget),
            transit,
            pacer: None,
            traffic: Traffic::default(),
            last_byte: now.monotonic,
            last_message: now.monotonic,
            retry_at: None,
            wake_at: None,
            dirty: false,
            doomed: false,
            in_transport: 0,
            reckoned: 0,
        });
        if is_on_bus {
            self.bus_links.insert(id);
        }
        if is_line {
            self.line_opened(id);
            self.restart_line(id, serial::OPENING);
        }
        self.await_login(id);
        if self.links.len() > self.descriptors.min(self.config.limits.clients + STRANGER_HEADROOM) {
            self.displace_stranger(Duration::ZERO, Some(id));
        }
        self.settle();
        id
    }

    /// The system has no descriptor for a connection that waits to be accepted.
    pub(crate) fn make_room(&mut self, now: Now) {
        self.now = now;
        for _ in 0..16 {
            self.displace_stranger(STRANGER_GRACE, None);
        }
    }

    /// The transport has ended.
    pub(crate) fn closed(&mut self, id: LinkId, reason: &str, now: Now) {
        self.now = now;
        if self.links.contains_key(id) {
            self.end_session(id, reason);
            self.line_closed(id, reason);
            self.forget(id);
            self.settle();
        }
    }

    /// Ends every session. Devices on lines are told, so they are back as soon as the broker is.
    pub(crate) fn shut_down(&mut self, now: Now) {
        self.now = now;
        let is_device = |id: &LinkId| self.links[*id].session().is_some_and(|session| session.mount_point.is_some());
        let (devices, others): (Vec<_>, Vec<_>) = self.links.keys().partition(is_device);
        // Devices first, so that their callers are still there to be told.
        for id in devices.into_iter().chain(others) {
            self.close(id, "the broker is shutting down");
        }
    }

    /// Ends the link itself, even that of a line.
    pub(crate) fn close(&mut self, id: LinkId, reason: &str) {
        self.expel(id, reason);
        if let Some(mut link) = self.forget(id) {
            self.lines.remove(&link.origin.listener.name);
            link.outbox.replace(serial::OPENING);
            self.actions.push_back(Action::Close(id, link.outbox.into_pending()));
        }
    }

    /// How many sessions there can be, and what sets that figure.
    pub(super) fn client_capacity(&self) -> (usize, &'static str) {
        // A few descriptors stay free, so that the next peer can still be told why it is refused.
        let by_descriptors = self.descriptors.saturating_sub(4);
        match self.config.limits.clients {
            configured if configured <= by_descriptors => (configured, "limits.clients"),
            _ => (by_descriptors, "the limit on open file descriptors"),
        }
    }

    /// Ends the link's session once the message in hand has been dealt with.
    pub(super) fn doom(&mut self, id: LinkId, reason: impl Into<String>) {
        if let Some(link) = self.links.get_mut(id)
            && !std::mem::replace(&mut link.doomed, true)
        {
            self.doomed.push_back((id, reason.into()));
        }
    }

    /// Ends the session at the broker's wish: a socket is closed, a line is reset.
    pub(super) fn expel(&mut self, id: LinkId, reason: &str) {
        let Some(link) = self.links.get_mut(id) else { return };
        // Nothing is queued for it while it goes.
        link.doomed = true;
        if link.session().is_none() && !link.origin.is_line() {
            info!(from = %link.origin, "closed before login: {reason}");
        }
        // A login that has run out of time was most often refused, which says more.
        let had_session = link.session().is_some();
        if let Some(problems) = self.join_problems(id).filter(|problems| had_session || !problems.is_known()) {
            problems.set(Some(&format!("the broker ended its session: {reason}")));
        }
        self.end_session(id, reason);
        if self.links[id].origin.is_line() {
            self.restart_line(id, serial::OPENING);
            self.await_login(id);
        } else if let Some(link) = self.forget(id) {
            self.actions.push_back(Action::Close(id, link.outbox.into_pending()));
        }
    }

    /// Never answered with a reset: two peers that did so would not stop.
    pub(super) fn on_reset(&mut self, id: LinkId) {
        self.end_session(id, "the peer reset the session");
        let link = &mut self.links[id];
        if link.origin.is_line() {
            // Ends the frame that may have been half sent.
            self.restart_line(id, &[serial::ATX]);
        } else {
            link.outbox.forget_collapsed();
            link.reckon(&mut self.buffered_bytes);
        }
        self.await_login(id);
    }

    fn restart_line(&mut self, id: LinkId, opening: &[u8]) {
        let link = &mut self.links[id];
        link.outbox.replace(opening);
        if let Some(transit) = &mut link.transit {
            transit.limit_unsent(0, self.now.monotonic);
        }
        link.reckon(&mut self.buffered_bytes);
        (link.doomed, link.dirty) = (false, true);
        self.dirty.push(id);
        self.actions.push_back(Action::DiscardOutput(id));
    }

    /// A line waits for its device for as long as it takes.
    fn login_deadline(&self, origin: &Origin) -> Option<Instant> {
        (!origin.is_line()).then(|| self.now.monotonic + self.config.login.timeout)
    }

    fn await_login(&mut self, id: LinkId) {
        let link = &self.links[id];
        if let State::Login(login) = &link.state
            && !link.origin.is_privileged()
        {
            self.strangers.insert((login.since, id));
        } else if link.origin.is_outgoing() {
            self.dial(id);
        }
        self.arm(id);
    }

    fn displace_stranger(&mut self, grace: Duration, spared: Option<LinkId>) {
        let oldest =
            self.strangers.iter().find(|&&(since, id)| since + grace <= self.now.monotonic && Some(id) != spared);
        if let Some(&(_, id)) = oldest {
            self.counters.strangers_displaced += 1;
            warn!(
                "connections are at their limit ({}); dropping those that have not logged in",
                self.client_capacity().1
            );
            self.expel(id, "a newer connection needs its place");
        }
    }

    /// Takes the link back to before its login, with nothing carried over.
    fn end_session(&mut self, id: LinkId, reason: &str) {
        let fresh = Login::new(self.now.monotonic, self.login_deadline(&self.links[id].origin));
        let link = &mut self.links[id];
        link.epoch = link.epoch.wrapping_add(1);
        if let Some(pacer) = link.pacer.take() {
            let losses = pacer.losses(true);
            link.traffic.unanswered_calls += losses.unanswered_calls;
            link.traffic.overruns += losses.overruns;
        }
        if let Some(login) = link.login_mut() {
            return login.restart();
        }
        if let State::Active(session) = std::mem::replace(&mut link.state, State::Login(Box::new(fresh))) {
            let Session { client, grant, mount_point, .. } = &*session;
            let mount = mount_point.as_deref();
            // Every command that an operator types is a session; those are no news.
            if grant.user.as_ref() == crate::auth::ADMIN_SOCKET_USER {
                debug!(client, "session ended: {reason}");
            } else {
                info!(client, user = &*grant.user, mount, from = %link.origin, "session ended: {reason}");
            }
            self.dissolve(id, *session);
        }
    }

    fn dissolve(&mut self, id: LinkId, session: Session) {
        self.clients.remove(&session.client);
        self.quarantined.remove(&id);
        self.children.remove(&id);
        if session.holds_ports {
            self.actions.push_back(Action::Port(PortRequest::ClientLeft(session.client)));
        }
        self.accounts.charge(&session, &self.links[id].traffic);
        self.release_claim(id, &session);
        self.unsubscribe_all(id, &session);
        self.fail_all(session.owed, "the device left before it answered");
        if let Some(path) = session.mount_point {
            let (parent, name) = self.mounts.remove(&path);
            self.announce(parent, name, false, false);
            self.announce_to_exports(&path, parent, false);
        }
    }

    fn forget(&mut self, id: LinkId) -> Option<Link> {
        let link = self.links.remove(id)?;
        self.buffered_bytes -= link.reckoned;
        self.bus_links.remove(&id);
        if let Some(wake_at) = link.wake_at {
            self.timers.remove(&(wake_at, id));
        }
        if let State::Login(login) = &link.state {
            self.strangers.remove(&(login.since, id));
        }
        Some(link)
    }
}
