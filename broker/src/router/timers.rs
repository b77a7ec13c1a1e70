//! One timer for each link, at its earliest deadline.
//!
//! Traffic only moves deadlines later, so it leaves the timer alone: the timer fires early, finds
//! nothing due, and is set anew.

use std::time::{Duration, Instant};

use shvhub_protocol::framing::STALL_MILLIS;

use super::link::{Link, Session, State};
use super::{LinkId, Now, Router};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Due {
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

/// Between brokers, one message on a thin link can take longer than the watchdog.
fn last_sign_of_life(link: &Link, session: &Session) -> Instant {
    if session.ping_at.is_some() && link.inbox.in_frame() { link.last_byte } else { link.last_message }
}

fn watchdog(link: &Link, session: &Session) -> Instant {
    let deadline = last_sign_of_life(link, session) + session.idle_timeout;
    link.allow_for_line(deadline.max(session.ping_answer_due.unwrap_or(deadline)))
}

fn earliest(link: &Link) -> Option<(Instant, Due)> {
    let mut earliest = None;
    let mut consider = |at: Option<Instant>, due| earliest = at.map(|at| (at, due)).into_iter().chain(earliest).min();

    // A bus loses no bytes, and has a lease of its own.
    if link.inbox.in_frame() && !link.origin.is_on_bus() {
        consider(Some(link.last_byte + Duration::from_millis(STALL_MILLIS.into())), Due::Stall);
    }
    match &link.state {
        State::Login(login) => {
            consider(login.probe_deadline(), Due::Probe);
            consider(login.deadline.map(|at| link.allow_for_line(at)), Due::Login);
        }
        State::Active(session) => {
            consider(session.subscriptions.next_expiry(), Due::Subscription);
            consider(session.kind.deadline().map(|at| link.allow_for_line(at)), Due::Child);
            consider(session.ping_at, Due::Ping);
            consider(Some(watchdog(link, session)), Due::Watchdog);
            if let Some(transit) = &link.transit {
                consider(transit.check_at(), Due::Progress);
                let pacer = link.pacer.as_ref();
                consider(pacer.and_then(|it| it.deadline(transit.sent_until(), link.traffic.frames_in)), Due::Pacer);
            }
        }
    }
    earliest
}

impl Router {
    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.timers.first().map(|&(at, _)| at).into_iter().chain(self.call_sweep).chain(self.clock_check).min()
    }

    /// Acts on the deadlines up to `due_by`. The input that came before that time must have been
    /// [received](Self::receive), or peers are blamed for a silence that was the broker's.
    pub(crate) fn tick(&mut self, due_by: Instant, now: Now) {
        self.now = now;
        while let Some(&(at, id)) = self.timers.first()
            && at <= due_by
        {
            self.timers.pop_first();
            self.links[id].wake_at = None;
            if let Some((_, due)) = earliest(&self.links[id]).filter(|&(at, _)| at <= due_by) {
                self.on_due(id, due);
                self.settle();
            }
            self.arm(id);
        }
        if self.clock_check.take_if(|at| *at <= due_by).is_some() {
            self.observe_clock();
            self.settle();
        }
        if self.call_sweep.is_some_and(|at| at <= due_by) {
            self.sweep_calls();
            self.settle();
        }
    }

    /// Call this whenever one of the link's deadlines may have come closer.
    pub(super) fn arm(&mut self, id: LinkId) {
        let Some(link) = self.links.get_mut(id) else { return };
        let Some((at, _)) = earliest(link).filter(|&(at, _)| link.wake_at.is_none_or(|armed| at < armed)) else {
            return;
        };
        if let Some(armed) = link.wake_at.replace(at) {
            self.timers.remove(&(armed, id));
        }
        self.timers.insert((at, id));
    }

    fn on_due(&mut self, id: LinkId, due: Due) {
        let link = &mut self.links[id];
        match due {
            Due::Stall if link.origin.is_line() => {
                link.traffic.broken_frames += 1;
                link.inbox.abandon_frame();
                link.reckon(&mut self.buffered_bytes);
            }
            Due::Stall => self.doom(id, "it stopped in the middle of a frame"),
            Due::Probe => self.on_probe_timeout(id),
            Due::Child => self.on_child_timer(id),
            Due::Ping => self.ping(id),
            Due::Pacer => self.on_pacer_timer(id),
            Due::Progress => self.report_progress(id),
            Due::Login if link.origin.is_outgoing() => self.doom(id, "the other broker has not let us in"),
            Due::Login => {
                self.counters.login_timeouts += 1;
                self.doom(id, "it did not log in within login.timeout");
            }
            Due::Subscription => self.expire_subscriptions(id),
            Due::Watchdog => {
                let silence = link.session().map(|session| session.idle_timeout).unwrap_or_default();
                self.counters.watchdog_drops += 1;
                self.doom(id, format!("idle watchdog: nothing heard for {silence:?}"));
            }
        }
    }
}
