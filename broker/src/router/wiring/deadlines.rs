//! From a timer to the part of the router that has waited for it.

use std::time::Instant;

use super::Router;
use super::parts::context;
use crate::auth::Now;
use crate::router::chain::pings;
use crate::router::message::LinkId;
use crate::router::session::claim;
use crate::router::session::deadlines::{self, Deadlines, Due};
use crate::router::tables::Subscriber;
use crate::router::traffic::progress;

/// When more timers than this are due together, the rest are a chore.
const FIRED_AT_ONCE: usize = 32;

impl Router {
    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        [self.timers.next_deadline(), self.calls.sweep_at(), self.links.drop_spares_at(), self.waiting.retry_at()]
            .into_iter()
            .flatten()
            .min()
    }

    /// Acts on the deadlines up to `due_by`. The input that came before that time must have been
    /// [received](Self::receive), or peers are blamed for a silence that was the broker's.
    pub(crate) fn tick(&mut self, due_by: Instant, now: Now) {
        self.clocks = now;
        self.timers.advance(due_by);
        self.fire_some_timers();
        if self.timers.take_clock_check(due_by) {
            self.review().review_changes();
        }
        if self.calls.sweep_at().is_some_and(|at| at <= due_by) {
            self.responses().fail_timed_out();
        }
        if self.waiting.retry_at().is_some_and(|at| at <= due_by) {
            self.waiting.retry_now();
        }
        if self.links.drop_spares_at().is_some_and(|at| at <= due_by) {
            self.links.drop_spares();
        }
        self.finish();
    }

    pub(super) fn fire_some_timers(&mut self) {
        for _ in 0..FIRED_AT_ONCE {
            let Some((link, due_by)) = self.timers.take_due() else { return };
            if let Some((_, due)) = self.earliest_deadline(link).filter(|&(at, _)| at <= due_by) {
                self.on_due(link, due);
            }
            self.links.recheck(link);
            self.finish();
        }
    }

    pub(super) fn arm(&mut self, link: LinkId) {
        if let Some((at, _)) = self.earliest_deadline(link) {
            self.timers.arm(link, at);
        }
    }

    fn earliest_deadline(&self, link: LinkId) -> Option<(Instant, Due)> {
        let Self { links, logins, sessions, subscriptions, children, .. } = self;
        Deadlines { links, logins, sessions, subscriptions, children }.earliest(link)
    }

    fn on_due(&mut self, link: LinkId, due: Due) {
        let (context, now) = (context!(self), self.clocks.monotonic);
        let Self { links, logins, sessions, budgets, .. } = self;
        match due {
            Due::Stall => deadlines::on_stall(links, budgets, link),
            Due::Probe => claim::on_probe_timeout(context, logins, links, link),
            Due::Login => deadlines::on_login_timeout(context, logins, links, link),
            Due::Subscription => {
                if let Some(subscriber) = Subscriber::of(link, sessions, links) {
                    self.subscriptions.remove_first_to_expire(budgets, &mut self.agenda, subscriber);
                }
            }
            Due::Child => self.child_brokers().on_timer(link),
            Due::Ping => pings::send(sessions, links, budgets, link, now),
            Due::Pacer => links.ping_for_pacer(link, now),
            Due::Progress => progress::report(sessions, links, &mut self.calls, budgets, link, now),
            Due::Watchdog => deadlines::on_silence(context, sessions, links, link),
        }
    }
}
