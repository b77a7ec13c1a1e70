//! What is done between messages, when no table is in use.

use super::Router;
use super::parts::context;
use crate::pattern;
use crate::router::chain::{export, pings};
use crate::router::counters::Counter;
use crate::router::service::LeaveReason;
use crate::router::tables::{Cause, FollowUp};

impl Router {
    /// Every event ends with this, so that the server finds the output and the next deadline complete.
    #[inline]
    pub(super) fn finish(&mut self) {
        self.finish_signal_run();
        self.settle();
        while let Some(link) = self.links.next_to_recheck() {
            self.links.pace(link, self.clocks.monotonic);
            self.arm(link);
        }
    }

    #[inline]
    pub(super) fn finish_signal_run(&mut self) {
        if self.signal_run.is_open() {
            self.signal_run.finish(context!(self), &mut self.links, &mut self.budgets);
        }
    }

    /// Does what was put off while a message was being routed.
    #[inline]
    pub(super) fn settle(&mut self) {
        while self.agenda.has_follow_ups()
            || self.links.has_closing()
            || self.logins.has_ready()
            || self.is_short_of_memory()
        {
            self.take_a_step();
        }
    }

    /// Unlike `settle`, this ends no session and begins none.
    pub(super) fn do_follow_ups(&mut self) {
        while let Some(follow_up) = self.agenda.next_follow_up() {
            self.follow_up(follow_up);
        }
    }

    #[inline]
    fn is_short_of_memory(&self) -> bool {
        self.budgets.is_nearly_full(self.config.limits.total_queue_size)
    }

    #[inline(never)]
    fn take_a_step(&mut self) {
        self.finish_signal_run();
        if let Some(follow_up) = self.agenda.next_follow_up() {
            self.follow_up(follow_up);
        } else if let Some(closing) = self.links.next_closing() {
            self.counters.add(Counter::QueueDrops, closing.is_overflow.into());
            self.ending().expel(closing.link, &LeaveReason::Expelled(closing.reason));
        } else if let Some(link) = self.logins.next_ready() {
            self.admissions().resume(link);
        } else {
            self.ending().expel_largest_holder();
        }
    }

    fn follow_up(&mut self, follow_up: FollowUp) {
        match follow_up {
            FollowUp::Dial(link) => self.dialler().say_hello(link),
            FollowUp::AdmitService(link) => self.services().admit(link),
            FollowUp::TellOfMount(link) => self.services().tell_of_mount(link),
            FollowUp::TellOfLeaving { mount_point, reason } => self.services().tell_of_leaving(&mount_point, &reason),
            FollowUp::KeepPinging(link) => {
                pings::schedule(&mut self.sessions, &mut self.links, link, self.clocks.monotonic)
            }
            FollowUp::Install(installation) => self.installer().install(*installation),
            FollowUp::MountChanged { mount_point, parent, exists } => {
                self.announce_mount(&mount_point, &parent, exists)
            }
            FollowUp::SubscriptionChanged { demand, is_added } => self.child_brokers().pass_on(&demand, is_added),
            FollowUp::AskIfBroker { link, used_plain_login } => {
                self.child_brokers().ask_if_broker(link, used_plain_login)
            }
            FollowUp::FailCalls(calls) => self.responses().fail_all(&calls, Cause::DeviceLeft),
            FollowUp::ReviewSessions => self.review().review_changes(),
        }
    }

    fn announce_mount(&mut self, mount_point: &str, parent: &str, exists: bool) {
        let child = pattern::below(parent, mount_point).and_then(|rest| pattern::segments(rest).next());
        self.signals().announce(parent, child.unwrap_or_default(), exists, false);

        let config = self.config.clone();
        for (root, child) in export::roots_below(&config, parent, mount_point) {
            self.signals().announce(root, child, exists, true);
        }
    }
}
