//! Work that one part of the router leaves for another, or for the server.
//!
//! Follow-ups are done in order, and before the next message. So no part has to call another, and
//! no table changes while a message is being routed through it.

use std::collections::VecDeque;

use super::calls::WayBack;
use super::subscriptions::Demand;
use crate::auth::{Authenticator, Now};
use crate::router::action::Action;
use crate::router::message::LinkId;
use crate::router::service::LeaveReason;

/// What a new session gets once its place is known to be free.
pub(in crate::router) struct Installation {
    pub(in crate::router) link: LinkId,
    pub(in crate::router) mount_point: Option<String>,
    /// The place has a counter in it, and so cannot be found by its rule.
    pub(in crate::router) is_counted: bool,
    pub(in crate::router) subscriptions: Vec<String>,
    pub(in crate::router) used_plain_login: bool,
}

pub(in crate::router) enum FollowUp {
    /// The broker has to log in on this link.
    Dial(LinkId),
    AdmitService(LinkId),
    KeepPinging(LinkId),
    Install(Box<Installation>),
    /// `parent` is the deepest node that exists both before and after.
    MountChanged {
        mount_point: String,
        parent: String,
        exists: bool,
    },
    /// The session has been mounted, or has turned out to be a broker.
    TellOfMount(LinkId),
    TellOfLeaving {
        mount_point: String,
        reason: LeaveReason,
    },
    SubscriptionChanged {
        demand: Demand,
        is_added: bool,
    },
    AskIfBroker {
        link: LinkId,
        used_plain_login: bool,
    },
    /// Their device has left.
    FailCalls(Vec<WayBack>),
    /// The wall clock has been read, or a token, a device or a user may be gone.
    ReviewSessions,
}

#[derive(Default)]
pub(in crate::router) struct Agenda {
    follow_ups: VecDeque<FollowUp>,
    actions: VecDeque<Action>,
}

impl Agenda {
    pub(in crate::router) fn follow_up(&mut self, follow_up: FollowUp) {
        self.follow_ups.push_back(follow_up);
    }

    #[inline]
    pub(in crate::router) fn has_follow_ups(&self) -> bool {
        !self.follow_ups.is_empty()
    }

    pub(in crate::router) fn next_follow_up(&mut self) -> Option<FollowUp> {
        self.follow_ups.pop_front()
    }

    /// For work that depends on which tokens have expired. The sessions are looked at afterwards.
    pub(in crate::router) fn read_clock(&mut self, auth: &mut Authenticator, now: Now) {
        auth.observe(now);
        self.follow_up(FollowUp::ReviewSessions);
    }

    pub(in crate::router) fn ask_server(&mut self, action: Action) {
        self.actions.push_back(action);
    }

    #[inline]
    pub(in crate::router) fn next_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }
}
